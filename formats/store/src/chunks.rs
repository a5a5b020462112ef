//! Files of encoded chunks, and the mapped windows through which they are read.

use std::fs::File;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::{Mmap, MmapOptions};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::codec::{self, Decoder, Malformed, Value, Weights};
use crate::digest::{Digest, check_length, open_own};
use crate::output::{Draft, OwnFolder};
use crate::{Error, IoContext, Result, Rows};

/// The most lines in a chunk.
pub const MAX_LINES: usize = 1 << 16;

/// Where a chunk lies in its file and in the matrix.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Chunk {
    /// Its first byte.
    pub offset: u64,
    /// Its length in bytes.
    pub bytes: u64,
    /// The CRC-32 of those bytes.
    pub crc32: u32,
    /// Its first line: a cell in a row chunk, a feature in a column chunk.
    pub first: u32,
    /// How many lines it has.
    pub lines: u32,
    /// What its index 0 stands for: the first cell of a column chunk's tile.
    pub start: u32,
    /// Its indices are below this.
    pub width: u32,
    /// The most entries in one of its lines.
    pub longest: u32,
    /// Its entries.
    pub nonzeros: u64,
}

impl Chunk {
    /// The lines it holds.
    pub fn span(&self) -> Range<usize> {
        self.first as usize..self.first as usize + self.lines as usize
    }

    /// The cells or features that its indices refer to.
    pub fn across(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.width as usize
    }

    /// About what a pass spends on it, in nonzeros: each line costs as much as a few dozen.
    pub fn work(&self) -> u64 {
        self.nonzeros + 32 * u64::from(self.lines)
    }

    /// The byte after its last.
    pub fn end(&self) -> u64 {
        self.offset.saturating_add(self.bytes)
    }
}

/// The digest of the file that holds exactly these chunks.
pub fn digest_of(chunks: &[Chunk]) -> Digest {
    chunks.iter().fold(Digest::default(), |all, c| all.followed_by(Digest { bytes: c.bytes, crc32: c.crc32 }))
}

/// A chunk that has no place in a file yet.
pub struct Encoded {
    /// Its description; the owner fills in `first` and `start`.
    pub chunk: Chunk,
    bytes: Vec<u8>,
}

impl Encoded {
    /// Encodes sorted lines; see [`codec::encode`].
    pub fn new(ends: &[usize], indices: &[u32], values: &[f64], width: u32) -> Self {
        let bytes = codec::encode(ends, indices, values);
        let longest = ends.iter().scan(0, |start, &end| Some(end - std::mem::replace(start, end))).max();
        let chunk = Chunk {
            bytes: bytes.len() as u64,
            crc32: crc32fast::hash(&bytes),
            lines: ends.len() as u32,
            width,
            longest: longest.unwrap_or(0) as u32,
            nonzeros: indices.len() as u64,
            ..Chunk::default()
        };
        Self { chunk, bytes }
    }

    /// Encodes a batch of rows.
    pub fn of(rows: &Rows, width: u32) -> Self {
        Self::new(&rows.ends, &rows.indices, &rows.values, width)
    }
}

/// Appends chunks to a file.
pub struct ChunkWriter {
    draft: Draft,
    /// The chunks so far.
    pub chunks: Vec<Chunk>,
}

impl ChunkWriter {
    /// Writes to `draft`.
    pub fn new(draft: Draft) -> Self {
        Self { draft, chunks: Vec::new() }
    }

    /// Goes on with the work file `name` of `folder`, after the `chunks` that were saved of it.
    pub fn growing(folder: &OwnFolder, name: &str, chunks: Vec<Chunk>) -> Result<Self> {
        Ok(Self { draft: folder.growing_draft(name, digest_of(&chunks))?, chunks })
    }

    /// Forces the chunks so far to disk.
    pub fn sync(&mut self) -> Result<()> {
        self.draft.sync()
    }

    /// Opens the chunks so far for reading.
    pub fn written(&mut self) -> Result<ChunkFile> {
        let file = self.draft.reader()?;
        Ok(ChunkFile::of(self.draft.location(), file, self.chunks.clone()))
    }

    /// Appends a chunk's bytes.
    pub fn push_bytes(&mut self, chunk: Chunk, bytes: &[u8]) -> Result<()> {
        self.chunks.push(Chunk { offset: self.draft.digest().bytes, ..chunk });
        self.draft.append(bytes)
    }

    /// Appends a chunk whose place in the matrix is set.
    pub fn push(&mut self, encoded: &Encoded) -> Result<()> {
        self.push_bytes(encoded.chunk, &encoded.bytes)
    }

    /// Appends a chunk whose lines follow those of the last one.
    pub fn push_next(&mut self, encoded: &Encoded) -> Result<()> {
        let first = self.chunks.last().map_or(0, |c| c.first + c.lines);
        self.push_bytes(Chunk { first, ..encoded.chunk }, &encoded.bytes)
    }

    /// Opens the result for reading. Commit the draft to keep it.
    pub fn finish(mut self) -> Result<(ChunkFile, Draft)> {
        let file = self.draft.reader()?;
        Ok((ChunkFile::of(self.draft.path(), file, self.chunks), self.draft))
    }
}

/// A weight for each feature, and where the features lie in a file's chunks.
#[derive(Clone)]
pub(crate) enum FeatureWeights {
    AcrossLines(Arc<[f32]>),
    OfLines(Arc<[f32]>),
}

/// An open file of chunks.
#[derive(Clone)]
pub struct ChunkFile {
    path: PathBuf,
    file: Arc<File>,
    /// Its chunks, in file order and without gaps.
    pub chunks: Vec<Chunk>,
    /// Its decoders multiply the counts by these.
    pub(crate) weights: Option<FeatureWeights>,
}

impl ChunkFile {
    fn of(path: &Path, file: File, chunks: Vec<Chunk>) -> Self {
        Self { path: path.to_owned(), file: Arc::new(file), chunks, weights: None }
    }

    /// Opens `path` and checks that it is as long as `chunks` says.
    pub fn open(path: &Path, chunks: Vec<Chunk>) -> Result<Self> {
        let this = Self::of(path, open_own(path)?, chunks);
        this.check_length()?;
        Ok(this)
    }

    /// The length of the file.
    pub fn bytes(&self) -> u64 {
        self.chunks.last().map_or(0, Chunk::end)
    }

    /// Forces the file to disk.
    pub(crate) fn sync(&self) -> Result<()> {
        self.file.sync_all().writing(&self.path)
    }

    /// The number of lines.
    pub fn lines(&self) -> usize {
        self.chunks.last().map_or(0, |chunk| chunk.span().end)
    }

    /// The most lines in one chunk.
    pub fn most_lines(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.lines as usize).max().unwrap_or(0)
    }

    /// The lines of some adjacent chunks, which hold them whole.
    pub fn lines_of(&self, chunks: &Range<usize>) -> Range<usize> {
        let start = |index: usize| self.chunks.get(index).map_or(self.lines(), |chunk| chunk.span().start);
        start(chunks.start)..start(chunks.end)
    }

    /// Into how many chunks each line is cut.
    pub fn tiles(&self) -> usize {
        self.chunks.iter().take_while(|chunk| chunk.first == 0).count()
    }

    fn check_length(&self) -> Result<()> {
        check_length(&self.path, self.file.metadata().reading(&self.path)?.len(), self.bytes())
    }

    /// Maps a non-empty run of chunks and reads it into memory. Dropping the window releases it.
    pub fn map(&self, chunks: Range<usize>) -> Result<Window<'_>> {
        self.check_length()?;
        let offset = self.chunks[chunks.start].offset;
        let length = (self.chunks[chunks.end - 1].end() - offset) as usize;
        // SAFETY: chunk files are written once and replaced only by renaming, so the mapped bytes
        // do not change. The range was just checked against the file's length.
        let map = unsafe { MmapOptions::new().offset(offset).len(length).map(&*self.file) };
        let map = map.reading(&self.path)?;
        // Reading the pages here turns a disk error into a result instead of SIGBUS. Kernels before
        // 5.14 do not know the advice, and read on demand.
        #[cfg(target_os = "linux")]
        match map.advise(memmap2::Advice::PopulateRead) {
            Err(e) if e.kind() != std::io::ErrorKind::InvalidInput => return Err(e).reading(&self.path),
            Err(_) => drop(map.advise(memmap2::Advice::WillNeed)),
            Ok(()) => {}
        }
        Ok(Window { file: self, offset, map })
    }

    /// Decodes one whole chunk.
    pub fn rows(&self, index: usize) -> Result<Rows> {
        let window = self.map(index..index + 1)?;
        window.decoder(index)?.rows().map_err(|_| self.malformed(index))
    }

    /// The memory that each thread of a [`Self::scan`] takes: two decoded chunks and one mapped.
    pub fn scan_bytes_per_thread(&self) -> usize {
        let bytes =
            |c: &Chunk| 2 * (12 * c.nonzeros + 8 * u64::from(c.lines)) + c.bytes + 12 * u64::from(c.longest);
        self.chunks.iter().map(bytes).max().unwrap_or(0) as usize
    }

    /// Decodes every chunk and applies `map` in parallel, then `reduce` in file order. One wave of
    /// chunks, one per thread, is reduced while the next is mapped.
    pub fn scan<R: Send>(
        &self,
        map: impl Fn(&Chunk, Rows) -> R + Sync,
        reduce: impl FnMut(&Chunk, R) -> Result<()> + Send,
    ) -> Result<()> {
        self.scan_packed(0..self.chunks.len(), |chunk, decoder| Ok(map(chunk, decoder.rows()?)), reduce)
    }

    /// Like [`Self::scan`], but takes only these `chunks` and leaves the decoding to `map`.
    pub fn scan_packed<R: Send>(
        &self,
        chunks: Range<usize>,
        map: impl Fn(&Chunk, Decoder<f64>) -> std::result::Result<R, Malformed> + Sync,
        mut reduce: impl FnMut(&Chunk, R) -> Result<()> + Send,
    ) -> Result<()> {
        let wave = rayon::current_num_threads();
        let Range { start: first, end: count } = chunks;
        let mut mapped = Vec::new();
        let work = |index: usize| {
            let chunk = &self.chunks[index];
            let window = self.map(index..index + 1)?;
            Ok((chunk, map(chunk, window.decoder(index)?).map_err(|_| self.malformed(index))?))
        };
        for start in (first..count + wave).step_by(wave) {
            let (reduced, next) = rayon::join(
                || mapped.into_iter().try_for_each(|(chunk, result)| reduce(chunk, result)),
                || (start..count.min(start + wave)).into_par_iter().map(work).collect::<Result<Vec<_>>>(),
            );
            mapped = reduced.and(next)?;
        }
        Ok(())
    }

    /// The error for a chunk that passes its checksum but cannot be decoded.
    pub fn malformed(&self, index: usize) -> Error {
        Error::damaged(&self.path, format!("chunk {index} cannot be decoded"))
    }
}

/// Mapped chunks.
pub struct Window<'a> {
    file: &'a ChunkFile,
    offset: u64,
    map: Mmap,
}

impl Window<'_> {
    /// The bytes of a chunk in this window, once they match their checksum.
    pub fn bytes(&self, index: usize) -> Result<&[u8]> {
        let chunk = &self.file.chunks[index];
        let bytes = &self.map[(chunk.offset - self.offset) as usize..][..chunk.bytes as usize];
        if crc32fast::hash(bytes) == chunk.crc32 {
            return Ok(bytes);
        }
        let cause = format!("the checksum of chunk {index} (at byte {}) does not match", chunk.offset);
        Err(Error::damaged(&self.file.path, cause))
    }

    /// Starts decoding a chunk in this window.
    pub fn decoder<T: Value>(&self, index: usize) -> Result<Decoder<'_, T>> {
        let chunk = &self.file.chunks[index];
        let decoder = Decoder::new(self.bytes(index)?, chunk.lines as usize, chunk.width, chunk.longest)
            .map_err(|_| self.file.malformed(index))?;
        Ok(match &self.file.weights {
            None => decoder,
            Some(FeatureWeights::AcrossLines(all)) => {
                decoder.weighted(Weights::ByIndex(&all[chunk.across()]))
            }
            Some(FeatureWeights::OfLines(all)) => decoder.weighted(Weights::ByLine(&all[chunk.span()])),
        })
    }
}

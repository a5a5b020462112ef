//! A store: a folder with a matrix, its names, and the manifest that makes it whole.

use std::io::{Read, Seek};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::chunks::{Chunk, ChunkFile, MAX_LINES};
use crate::digest::Digest;
use crate::envelope::{self, Format, Reader};
use crate::matrix::{MAX_SIDE, Matrix, Totals};
pub use crate::output::kinds::{CELLS, COLUMNS, FEATURES, MANIFEST, ROWS};
use crate::output::kinds::{MANIFEST_MAGIC, STORE};
use crate::output::{Draft, OwnFolder};
use crate::transpose::WHOLE_COLUMNS;
use crate::{Error, IoContext, Result, Watch};

/// The envelope of a store's manifest.
pub const FORMAT: Format = Format { magic: MANIFEST_MAGIC, version: 1 };

/// How a store came to be.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Origin {
    /// The inputs (paths, sizes, times) and options, as JSON. Equal recipes give equal stores.
    pub recipe: String,
    /// What the conversion had to say about its inputs.
    pub notes: Vec<String>,
}

/// The contents of `manifest.bin`.
#[derive(Serialize, Deserialize)]
pub struct Manifest {
    totals: Totals,
    rows: Vec<Chunk>,
    columns: Vec<Chunk>,
    /// The digests of [`CELLS`] and [`FEATURES`].
    names: [Digest; 2],
    origin: Origin,
}

impl Manifest {
    /// Parses a manifest and checks that its chunks cover the matrix exactly.
    pub fn parse(source: impl Read + Seek, path: &Path) -> Result<Self> {
        let mut reader = Reader::open(source, path, FORMAT)?;
        let manifest: Self = reader.value()?;
        if manifest.is_consistent() { Ok(manifest) } else { Err(reader.damaged("its sizes do not add up")) }
    }

    fn is_consistent(&self) -> bool {
        let (cells, features) = (self.totals.cells.len(), self.totals.features.len());
        let packed = |chunks: &[Chunk]| {
            let sound = |c: &Chunk| {
                (1..=MAX_LINES).contains(&(c.lines as usize))
                    && c.bytes > 0
                    && c.longest <= c.width
                    && c.nonzeros <= u64::from(c.lines) * u64::from(c.longest)
            };
            chunks.iter().try_fold(0, |at, c| (c.offset == at && sound(c)).then(|| c.end())).is_some()
                && chunks.iter().try_fold(0, |sum, c| c.nonzeros.checked_add(sum))
                    == Some(self.totals.nonzeros)
        };
        let tiled = |range: &[Chunk]| {
            let same = |c: &Chunk| c.lines == range[0].lines && c.width as usize <= WHOLE_COLUMNS;
            range.iter().all(same) && covers(range.iter().map(Chunk::across), cells)
        };
        let ranges = || self.columns.chunk_by(|a, b| a.first == b.first);
        [cells, features].iter().all(|side| (1..=MAX_SIDE).contains(side))
            && packed(&self.rows)
            && packed(&self.columns)
            && self.rows.iter().all(|c| c.across() == (0..features))
            && covers(self.rows.iter().map(Chunk::span), cells)
            && covers(ranges().map(|range| range[0].span()), features)
            && ranges().all(|range| tiled(range) && Some(range.len()) == ranges().next().map(<[_]>::len))
    }
}

fn covers(mut spans: impl Iterator<Item = std::ops::Range<usize>>, length: usize) -> bool {
    spans.try_fold(0, |at, span| (span.start == at && !span.is_empty()).then_some(span.end)) == Some(length)
}

/// An open store.
pub struct Store {
    /// Its folder.
    pub folder: PathBuf,
    /// Its counts.
    pub matrix: Matrix,
    /// How it came to be.
    pub origin: Origin,
    names: [Digest; 2],
}

impl Store {
    /// Whether `path` is a store, finished or not.
    pub fn is_at(path: &Path) -> bool {
        STORE.is_at(path) || path.join(ROWS).exists() || path.join(".store.lock").exists()
    }

    /// Opens a store, checking its manifest and the lengths of its chunk files.
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(MANIFEST);
        if !path.exists() {
            std::fs::metadata(folder).reading(folder)?;
            return Err(if Self::is_at(folder) {
                let cause = format!("the store has no {MANIFEST}: its conversion did not finish");
                Error::input(folder, cause, "run the same `topicstream convert` command again")
            } else {
                Error::input(folder, "not a topicstream store", "make one with `topicstream convert`")
            });
        }
        let manifest = Manifest::parse(crate::digest::open_own(&path)?, &path)?;
        let matrix = Matrix {
            totals: manifest.totals,
            rows: ChunkFile::open(&folder.join(ROWS), manifest.rows)?,
            columns: ChunkFile::open(&folder.join(COLUMNS), manifest.columns)?,
        };
        Ok(Self { folder: folder.to_owned(), matrix, origin: manifest.origin, names: manifest.names })
    }

    /// Puts finished files in place. An older store stays whole until they are all on disk, and the
    /// manifest comes last, so no moment shows a mixture as a store.
    pub(crate) fn commit(
        folder: &OwnFolder,
        matrix: Matrix,
        chunk_files: [Draft; 2],
        name_files: [Draft; 2],
        origin: Origin,
    ) -> Result<()> {
        let names = name_files.each_ref().map(Draft::digest);
        let path = folder.path().join(MANIFEST);
        if let Ok(old) = crate::digest::open_own(&path).and_then(|file| Manifest::parse(file, &path)) {
            let [rows, columns] = [&old.rows, &old.columns].map(|chunks| crate::chunks::digest_of(chunks));
            let files = [(ROWS, rows), (COLUMNS, columns), (CELLS, old.names[0]), (FEATURES, old.names[1])];
            folder.vouch(files.map(|(name, digest)| (name.to_owned(), digest)).into())?;
        }
        let Matrix { totals, rows, columns } = matrix;
        let manifest = Manifest { totals, rows: rows.chunks, columns: columns.chunks, names, origin };
        let manifest = envelope::write(folder.draft(MANIFEST)?, FORMAT, &manifest)?;
        folder.replace_all(chunk_files.into_iter().chain(name_files).collect(), manifest)
    }

    /// The paths of [`CELLS`] and [`FEATURES`], once they match their checksums.
    pub fn name_tables(&self) -> Result<[PathBuf; 2]> {
        let paths = [CELLS, FEATURES].map(|name| self.folder.join(name));
        paths.iter().zip(self.names).try_for_each(|(path, digest)| digest.verify(path))?;
        Ok(paths)
    }

    /// Checks and decodes every byte of the store.
    pub fn verify(&self, watch: &Watch) -> Result<()> {
        self.name_tables()?;
        for (task, file) in
            [("verifying rows", &self.matrix.rows), ("verifying columns", &self.matrix.columns)]
        {
            file.scan(|_, _| (), |chunk, ()| watch.step(task, chunk.end() as usize, file.bytes() as usize))?;
        }
        Ok(())
    }
}

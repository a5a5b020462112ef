//! A part: one input as canonical row chunks and tables of names, in the work folder of a store. It is
//! saved as it grows, so that a later process reads only what is left.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use topicstream_store::Result;
use topicstream_store::chunks::{Chunk, ChunkFile, digest_of};
use topicstream_store::digest::Digest;
use topicstream_store::envelope::{self, Format};
use topicstream_store::output::{Draft, OwnFolder};

use super::sort::SortedRuns;
use super::stamp::Stamp;

/// A part need not outlive a release: one that cannot read it reads the input again.
const FORMAT: Format = Format { magic: b"TSPART\0\0", version: 2 };
/// A finished part up to this size is not synced, since checking it on a rerun costs less.
const LARGEST_UNSYNCED: u64 = 64 << 20;

/// The files of one part.
#[derive(Clone)]
pub(crate) struct PartFiles<'a> {
    pub folder: &'a OwnFolder,
    /// What their names start with.
    pub stem: String,
}

impl PartFiles<'_> {
    pub fn name(&self, extension: &str) -> String {
        format!("{}.{extension}", self.stem)
    }

    pub fn path(&self, extension: &str) -> PathBuf {
        self.folder.work().path(&self.name(extension))
    }

    pub fn draft(&self, extension: &str) -> Result<Draft> {
        self.folder.work().draft(&self.name(extension))
    }
}

/// The tables of names that a reader has left.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Names {
    pub cells: usize,
    pub features: usize,
    pub digests: [Digest; 2],
    /// The numbers of the rows that were listed with the features, but are none.
    pub not_features: Vec<usize>,
}

/// How far an input has been read.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Record {
    /// The input's files and the options that it is read with.
    pub identity: String,
    pub stamps: Vec<Stamp>,
    /// Where the reader is to go on, in a unit of its own choosing.
    pub position: usize,
    pub chunks: Vec<Chunk>,
    pub runs: SortedRuns,
    pub duplicates: u64,
    /// What could tell entries of the same cell and feature apart, so that they must not be summed.
    pub doubts: Vec<String>,
    /// Set once the reader has ended. Its entries may still have to be sorted.
    pub names: Option<Names>,
    pub notes: Vec<String>,
    pub is_finished: bool,
}

impl Record {
    /// The saved record of a part with this identity, if its files are sound.
    pub fn load(files: &PartFiles, identity: &str) -> Option<Self> {
        let record: Self = envelope::load(&files.path("saved"), FORMAT).ok()?;
        let is_sound = |digest: Digest, extension| digest.verify(&files.path(extension)).is_ok();
        let has_names =
            |names: &Names| is_sound(names.digests[0], "cells") && is_sound(names.digests[1], "features");
        let has_chunks = record.is_synced() || is_sound(digest_of(&record.chunks), "chunks");
        (record.identity == identity && record.names.iter().all(has_names) && has_chunks).then_some(record)
    }

    /// Whether the chunks must be on disk before this record is.
    pub fn is_synced(&self) -> bool {
        !self.is_finished || self.chunks.last().is_some_and(|chunk| chunk.end() > LARGEST_UNSYNCED)
    }

    pub fn save(&self, files: &PartFiles) -> Result<()> {
        let draft = envelope::write(files.draft("saved")?, FORMAT, self)?;
        if self.is_synced() { draft.commit() } else { draft.commit_unsynced() }.map(drop)
    }
}

/// An input that has been read. Its files are opened only while in use: an atlas has thousands.
pub(crate) struct Part<'a> {
    /// What messages call the input.
    pub input: PathBuf,
    pub files: PartFiles<'a>,
    pub chunks: Vec<Chunk>,
    pub names: Names,
    pub stamps: Vec<Stamp>,
    pub notes: Vec<String>,
}

impl Part<'_> {
    pub fn rows(&self) -> Result<ChunkFile> {
        ChunkFile::open(&self.files.path("chunks"), self.chunks.clone())
    }

    pub fn cell_table(&self) -> PathBuf {
        self.files.path("cells")
    }

    pub fn feature_table(&self) -> PathBuf {
        self.files.path("features")
    }
}

/// Removes the parts that the first release left in `folder`, as far as their records prove them its own.
pub(crate) fn remove_first_release_parts(folder: &OwnFolder, work: &Path) -> Result<()> {
    // An identity, the chunks, and the digests of the three files; notes follow.
    type FirstRecord = (String, Vec<Chunk>, [Digest; 3]);
    for path in std::fs::read_dir(work).into_iter().flatten().flatten().map(|entry| entry.path()) {
        let is_record = path.extension().is_some_and(|extension| extension == "done");
        let record = is_record.then(|| envelope::load::<FirstRecord>(&path, Format { version: 1, ..FORMAT }));
        let Some(Ok((_, _, digests))) = record else { continue };
        for (extension, digest) in ["chunks", "cells", "features"].into_iter().zip(digests) {
            folder
                .outputs()
                .remove_own(&path.with_extension(extension), &|file| digest.verify(file).is_ok())?;
        }
        folder.outputs().remove_own(&path, &|_| true)?;
    }
    Ok(())
}

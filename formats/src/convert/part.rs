//! One input, read and saved so that a rerun need not read it again.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::Notes;
use crate::chunks::{Chunk, ChunkFile};
use crate::digest::Digest;
use crate::envelope::{self, Format};
use crate::labels::Feature;
use crate::output::OwnFolder;
use crate::read::{Input, ReadOptions, Sink};
use crate::store::Store;
use crate::{Error, IoContext, Result, Watch};

const FORMAT: Format = Format { magic: b"TSPART\0\0", version: 1 };

/// The full path, size and modification time of each file.
pub(super) fn stamps<'a>(files: impl IntoIterator<Item = &'a Path>) -> Result<Vec<String>> {
    let stamp = |path: &Path| {
        let metadata = path.metadata()?;
        let modified = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        Ok(format!("{} {} {modified}", path.canonicalize()?.display(), metadata.len()))
    };
    files.into_iter().map(|path| stamp(path).reading(path)).collect()
}

/// An input that has not been read.
pub(super) struct Source {
    pub path: PathBuf,
    input: Input,
    /// Changes whenever one of its files does.
    pub identity: Vec<String>,
}

impl Source {
    pub fn new(path: &Path, options: &ReadOptions) -> Result<Self> {
        if Store::is_at(path) {
            return Err(Error::input(path, "this is already a store", "convert the original files instead"));
        }
        let input = Input::detect(path, options)?;
        let identity = stamps(input.files().into_iter().chain(options.features.as_deref()))?;
        Ok(Self { path: path.to_owned(), input, identity })
    }

    pub fn files(&self) -> Vec<&Path> {
        self.input.files()
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    identity: String,
    chunks: Vec<Chunk>,
    /// The digests of the chunks, the cells and the features.
    digests: [Digest; 3],
    notes: Vec<String>,
}

/// An input that has been read. Its files are opened only while in use: an atlas has thousands.
pub(super) struct Part {
    pub input: PathBuf,
    pub chunks: Vec<Chunk>,
    /// The path of its files, less the extension.
    base: PathBuf,
}

const EXTENSIONS: [&str; 3] = ["chunks", "cells", "features"];

impl Part {
    /// Takes the finished part of `source` from `folder`, or else reads the source.
    pub fn obtain(
        source: &Source,
        folder: &OwnFolder,
        options: &ReadOptions,
        memory: usize,
        watch: &Watch,
        notes: &mut Notes,
    ) -> Result<Self> {
        let identity = serde_json::json!([source.identity, options]).to_string();
        let name = format!("{:08x}-{}", crc32fast::hash(identity.as_bytes()), identity.len());
        let base = folder.work_path(&name);
        let draft = |extension: &str| folder.work_draft(&format!("{name}.{extension}"));
        let files = EXTENSIONS.map(|extension| base.with_extension(extension));
        let whole = |record: &Record| {
            record.digests.iter().zip(&files).all(|(digest, path)| digest.verify(path).is_ok())
        };
        let record = match envelope::load::<Record>(&base.with_extension("done"), FORMAT) {
            Ok(record) if record.identity == identity && whole(&record) => {
                log::info!("{}: already read, skipping", source.path.display());
                record
            }
            _ => {
                let mut sink = Sink::new(&source.path, draft(EXTENSIONS[0])?, options, memory, watch);
                let labels = source.input.read(options, &mut sink)?;
                let write_names = || {
                    let cells = labels.cells.write(draft(EXTENSIONS[1])?)?;
                    Result::Ok([cells, Feature::write(&labels.features, draft(EXTENSIONS[2])?)?])
                };
                let (counts, names) = rayon::join(|| sink.finish(&labels), write_names);
                let ((writer, notes), [cells, features]) = (counts?, names?);
                let (file, chunks) = writer.finish()?;
                // Nothing is synced: a part that a power cut tore fails its digests and is read again.
                let digests =
                    [chunks.commit_unsynced()?, cells.commit_unsynced()?, features.commit_unsynced()?];
                let record = Record { identity, chunks: file.chunks, digests, notes };
                envelope::write(draft("done")?, FORMAT, &record)?.commit_unsynced()?;
                record
            }
        };
        record.notes.iter().for_each(|note| notes.about(&source.path, note));
        Ok(Self { input: source.path.clone(), chunks: record.chunks, base })
    }

    pub fn cells(&self) -> usize {
        self.chunks.last().map_or(0, |chunk| chunk.span().end)
    }

    pub fn rows(&self) -> Result<ChunkFile> {
        ChunkFile::open(&self.base.with_extension(EXTENSIONS[0]), self.chunks.clone())
    }

    pub fn cell_table(&self) -> PathBuf {
        self.base.with_extension(EXTENSIONS[1])
    }

    pub fn features(&self) -> Result<Vec<Feature>> {
        Feature::read(&self.base.with_extension(EXTENSIONS[2]))
    }
}

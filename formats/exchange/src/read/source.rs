//! An input that has not been read, and the choice of its reader.

use std::path::{Path, PathBuf};

use topicstream_store::digest::Digest;
use topicstream_store::output::OwnFolder;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, message, option};

use super::detect::Format;
use super::in_memory::{self, CountMatrix};
use super::options::ReadOptions;
use super::part::{Part, PartFiles, Record};
use super::sink::{Context, Sink};
use super::stamp::{self, SourceFile, Stamp};
use super::{delimited, h5, h5ad, loom, matrix_market, parquet, tenx};

/// The counts that a command works on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Counts<'a> {
    /// Files or folders in any format that topicstream reads, or one store.
    Paths(Vec<PathBuf>),
    /// A matrix in memory.
    InMemory(CountMatrix<'a>),
}

impl Counts<'_> {
    /// One file, folder or store.
    pub fn path(path: impl Into<PathBuf>) -> Self {
        Self::Paths(vec![path.into()])
    }
}

enum Kind<'a> {
    Files(Format),
    InMemory(CountMatrix<'a>),
}

pub(crate) struct Source<'a> {
    /// What messages call it.
    pub path: PathBuf,
    kind: Kind<'a>,
    /// The table that names its features, if the user gave one.
    feature_table: Option<PathBuf>,
    /// The path, size and modification time of each of its files.
    pub identity: Vec<String>,
}

impl<'a> Source<'a> {
    /// Detects the format of each input.
    pub fn all_of(counts: &Counts<'a>, options: &ReadOptions) -> Result<Vec<Self>> {
        let feature_table = options.features.clone();
        let paths = match counts {
            Counts::Paths(paths) if paths.is_empty() => {
                return Err(Error::setting("no input given", "name at least one file or folder"));
            }
            Counts::Paths(paths) => paths,
            Counts::InMemory(matrix) => {
                let identity = vec![matrix.identity()];
                return Ok(vec![Self {
                    path: in_memory::NAME.into(),
                    kind: Kind::InMemory(*matrix),
                    feature_table,
                    identity,
                }]);
            }
        };
        let source = |path: &PathBuf| {
            if Store::is_at(path) {
                return Err(Error::input(
                    path,
                    "this is already a store",
                    "convert the original files instead",
                ));
            }
            let kind = Kind::Files(Format::detect(path, options)?);
            let mut source =
                Self { path: path.clone(), kind, feature_table: feature_table.clone(), identity: Vec::new() };
            source.identity = source
                .files()
                .into_iter()
                .map(|f| Ok(SourceFile::of(f)?.to_line()))
                .collect::<Result<_>>()?;
            Ok(source)
        };
        paths.iter().map(source).collect()
    }

    /// Every file that will be read.
    pub fn files(&self) -> Vec<&Path> {
        let own = match &self.kind {
            Kind::Files(format) => format.files(),
            Kind::InMemory(_) => Vec::new(),
        };
        own.into_iter().chain(self.feature_table.as_deref()).collect()
    }

    /// Reads the input into a part of `folder`, apart from what an earlier process has saved there.
    pub fn read<'f>(&self, folder: &'f OwnFolder, context: Context<'f>) -> Result<Part<'f>> {
        let identity = serde_json::json!([self.identity, context.options]).to_string();
        let mut digest = Digest::default();
        digest.extend(identity.as_bytes());
        let files = PartFiles { folder, stem: format!("{:08x}-{}", digest.crc32, digest.bytes) };
        let record = match Record::load(&files, &identity) {
            Some(saved) if stamp::first_changed(&saved.stamps, context.watch)?.is_none() => {
                let state =
                    if saved.is_finished { "already read, skipping" } else { "partly read, continuing" };
                log::info!("{}: {state}", self.path.display());
                saved
            }
            _ => {
                // The part's files are about to be overwritten, so what was saved of them no longer holds.
                folder.outputs().remove_own(&files.path("saved"), &|_| true)?;
                let stamps = self.files().into_iter().map(|file| Stamp::take(file, context.watch));
                Record { identity, stamps: stamps.collect::<Result<_>>()?, ..Record::default() }
            }
        };
        let mut sink = Sink::new(&self.path, files, record, context)?;
        if sink.needs_reader() {
            self.run_reader(&mut sink)?;
            sink.end_reading()?;
        }
        sink.finish()
    }

    fn run_reader(&self, sink: &mut Sink) -> Result<()> {
        match &self.kind {
            Kind::Files(Format::Hdf5(path)) => read_hdf5(path, sink),
            _ if sink.options.layer.is_some() => Err(no_layers(&self.path)),
            Kind::Files(Format::Parquet(shards)) => parquet::read(shards, sink),
            Kind::Files(Format::MatrixMarket(files)) => matrix_market::read(files, sink),
            Kind::Files(Format::Delimited(path)) => delimited::read(path, sink),
            Kind::InMemory(matrix) => matrix.read(sink),
        }
    }
}

fn no_layers(path: &Path) -> Error {
    Error::input(
        path,
        "has no layers",
        message!["leave out ", option("layer"), "; it applies to h5ad and loom files"],
    )
}

fn read_hdf5(path: &Path, sink: &mut Sink) -> Result<()> {
    let root = h5::Node::open(path, sink.memory)?;
    let has = |names: &[&str]| names.iter().all(|name| root.has(name));
    if has(&["obs", "var"]) {
        h5ad::read(&root, sink)
    } else if has(&["matrix", "row_attrs", "col_attrs"]) {
        loom::read(&root, sink)
    } else if has(&["umi"]) && (has(&["barcode_idx", "feature_idx"]) || has(&["barcode", "gene"])) {
        let remedy = "use filtered_feature_bc_matrix.h5 from the same Cell Ranger output folder";
        Err(Error::input(path, "this is a molecule_info file, which lists molecules, not counts", remedy))
    } else if sink.options.layer.is_some() {
        Err(no_layers(path))
    } else {
        tenx::read(&root, sink)
    }
}

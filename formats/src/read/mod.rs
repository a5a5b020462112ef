//! Readers of count matrices.
//!
//! The contract of a reader: it streams the counts into a [`Sink`], either as whole cells in order or
//! as single entries in any order, holding about [`Sink::batch`] entries at a time. It stops early
//! once [`Sink::wants_more`] is false. It returns the [`Labels`] of all it has streamed. Sorting,
//! summing duplicates and checking values are the sink's work.

mod delimited;
mod h5;
mod h5ad;
mod ids;
mod long;
mod loom;
mod matrix_market;
mod orientation;
mod parquet;
mod sidecars;
mod sink;
mod sort;
mod tenx;

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::Serialize;

pub use self::orientation::Orientation;
pub(crate) use self::sink::Sink;
use crate::labels::{Cells, Feature};
use crate::{Error, IoContext, Result, text};

/// How to read an input, where its structure leaves a choice.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ReadOptions {
    /// The genome to read.
    pub genome: Option<String>,
    /// The layer of an h5ad or loom file.
    pub layer: Option<String>,
    /// A table that names the features of a Parquet or MatrixMarket input.
    pub features: Option<PathBuf>,
    /// What the rows of a table are.
    pub orientation: Option<Orientation>,
    /// The column of cell ids.
    pub cell_column: Option<String>,
    /// The column of feature ids.
    pub feature_column: Option<String>,
    /// The column of counts.
    pub count_column: Option<String>,
    /// Accept values that are not whole numbers.
    pub allow_fractional: bool,
}

/// What a reader knows besides the counts.
pub(crate) struct Labels {
    pub cells: Cells,
    pub features: Vec<Feature>,
    /// Other layers of the file that appear to hold counts.
    pub count_layers: Vec<String>,
}

impl Labels {
    fn new(cells: Cells, features: Vec<Feature>) -> Self {
        Self { cells, features, count_layers: Vec::new() }
    }
}

/// An input whose format is known.
pub(crate) enum Input {
    Hdf5(PathBuf),
    Parquet(Vec<PathBuf>),
    MatrixMarket(sidecars::Files),
    Delimited(PathBuf),
}

fn is_matrix_market(path: &Path) -> Result<bool> {
    let mut head = Vec::new();
    text::open(path)?.take(256).read_to_end(&mut head).map_err(|e| text::read_error(path, &e))?;
    Ok(head.trim_ascii_start().get(..14).is_some_and(|banner| banner.eq_ignore_ascii_case(b"%%MatrixMarket")))
}

/// The entries of a folder in natural order (2 before 10), without hidden and bookkeeping files.
fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).reading(folder)? {
        let entry = entry.reading(folder)?;
        if !entry.file_name().to_string_lossy().starts_with(['.', '_']) {
            paths.push(entry.path());
        }
    }
    paths.sort_by_cached_key(|path| {
        let runs =
            path.as_os_str().as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run.to_vec()))
            .collect::<Vec<_>>()
    });
    Ok(paths)
}

/// The Parquet files in `folder` and in its `key=value` partitions.
fn shards(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for path in entries(folder)? {
        if path.is_dir() {
            if path.file_name().is_some_and(|name| name.to_string_lossy().contains('=')) {
                found.extend(shards(&path)?);
            }
        // A shard that only its name marks as one is damaged, and must be reported, not skipped.
        } else if text::starts_with(&path, b"PAR1")? || path.extension().is_some_and(|e| e == "parquet") {
            found.push(path);
        }
    }
    Ok(found)
}

impl Input {
    /// Tells the format from the contents of a file or folder.
    pub fn detect(path: &Path, options: &ReadOptions) -> Result<Self> {
        let metadata = fs::metadata(path).reading(path)?;
        if metadata.is_dir() {
            return Self::detect_folder(path, options);
        }
        if !metadata.is_file() {
            return Err(Error::input(path, "not a regular file", "save the data to a file first"));
        }
        if metadata.len() == 0 {
            return Err(Error::malformed(path, "the file is empty"));
        }
        Ok(if h5::has_signature(path)? {
            Self::Hdf5(path.to_owned())
        } else if text::starts_with(path, b"PAR1")? {
            Self::Parquet(vec![path.to_owned()])
        } else if is_matrix_market(path)? {
            Self::MatrixMarket(sidecars::Files::beside(path, options)?)
        } else {
            Self::Delimited(path.to_owned())
        })
    }

    fn detect_folder(folder: &Path, options: &ReadOptions) -> Result<Self> {
        let entries = entries(folder)?;
        let names = |paths: &[&PathBuf]| {
            text::listing(
                &paths
                    .iter()
                    .map(|p| p.file_name().unwrap_or_default().to_string_lossy())
                    .collect::<Vec<_>>(),
            )
        };
        let mut matrices: Vec<&PathBuf> = Vec::new();
        for path in entries.iter().filter(|path| path.is_file()) {
            if is_matrix_market(path)? {
                matrices.push(path);
            }
        }
        if matrices.iter().any(|path| sidecars::stem(path) == "matrix") {
            matrices.retain(|path| sidecars::stem(path) == "matrix");
        }
        match matrices[..] {
            [] => {}
            [matrix] => return Ok(Self::MatrixMarket(sidecars::Files::beside(matrix, options)?)),
            _ => {
                let cause = format!("holds several matrices: {}", names(&matrices));
                return Err(Error::input(folder, cause, "name the matrix file or files to convert"));
            }
        }
        let mut shards = shards(folder)?;
        let table = options.features.as_ref().and_then(|table| table.canonicalize().ok());
        shards.retain(|shard| shard.canonicalize().ok() != table);
        if shards.is_empty() {
            let remedy = format!(
                "name a file or folder in it; it holds {}",
                names(&entries.iter().collect::<Vec<_>>())
            );
            return Err(Error::input(
                folder,
                "holds neither a MatrixMarket matrix nor Parquet shards",
                remedy,
            ));
        }
        Ok(Self::Parquet(shards))
    }

    /// Every file that will be read.
    pub fn files(&self) -> Vec<&Path> {
        match self {
            Self::Hdf5(path) | Self::Delimited(path) => vec![path],
            Self::Parquet(shards) => shards.iter().map(PathBuf::as_path).collect(),
            Self::MatrixMarket(files) => files.all(),
        }
    }

    /// Streams the counts into `sink`.
    pub fn read(&self, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
        match self {
            Self::Hdf5(path) => read_hdf5(path, options, sink),
            _ if options.layer.is_some() => Err(no_layers(self.files()[0])),
            Self::Parquet(shards) => parquet::read(shards, options, sink),
            Self::MatrixMarket(files) => matrix_market::read(files, options, sink),
            Self::Delimited(path) => delimited::read(path, options, sink),
        }
    }
}

fn no_layers(path: &Path) -> Error {
    Error::input(path, "has no layers", "leave out --layer; it applies to h5ad and loom files")
}

fn read_hdf5(path: &Path, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let root = h5::Node::open(path)?;
    let has = |names: &[&str]| names.iter().all(|name| root.has(name));
    if has(&["obs", "var"]) {
        h5ad::read(&root, options, sink)
    } else if has(&["matrix", "row_attrs", "col_attrs"]) {
        loom::read(&root, options, sink)
    } else if has(&["umi"]) && (has(&["barcode_idx", "feature_idx"]) || has(&["barcode", "gene"])) {
        let remedy = "use filtered_feature_bc_matrix.h5 from the same Cell Ranger output folder";
        Err(Error::input(path, "this is a molecule_info file, which lists molecules, not counts", remedy))
    } else if options.layer.is_some() {
        Err(no_layers(path))
    } else {
        tenx::read(&root, options, sink)
    }
}

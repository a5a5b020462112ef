//! Tells the format of a file or folder from its contents.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use topicstream_store::digest::starts_with;
use topicstream_store::{Error, IoContext, Result, listing};

use super::h5;
use super::options::ReadOptions;
use super::sidecars::{self, entries};
use crate::text;

/// The format of an input, and its files.
pub(crate) enum Format {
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

/// The Parquet files in `folder` and in its `key=value` partitions.
fn shards(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for path in entries(folder)? {
        if path.is_dir() {
            if path.file_name().is_some_and(|name| name.to_string_lossy().contains('=')) {
                found.extend(shards(&path)?);
            }
        // A shard that only its name marks as one is damaged, and must be reported, not skipped.
        } else if starts_with(&path, b"PAR1")? || path.extension().is_some_and(|e| e == "parquet") {
            found.push(path);
        }
    }
    Ok(found)
}

impl Format {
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
        } else if starts_with(path, b"PAR1")? {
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
            listing(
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
}

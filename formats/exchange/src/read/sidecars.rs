//! Finds the lists of cells and features that accompany a MatrixMarket file.

use std::cmp::Reverse;
use std::fs;
use std::path::{Path, PathBuf};

use topicstream_store::digest::Digest;
use topicstream_store::{Error, IoContext, Result, listing, message, option, output};

use super::options::{Orientation, ReadOptions};
use crate::text;

/// What the lists' names end in, the most trusted first. The last is alevin-fry's.
const CELL_WORDS: &[&str] = &["barcodes", "cell_metadata", "cells", "quants_mat_rows"];
const FEATURE_WORDS: &[&str] = &["features", "all_genes", "genes", "peaks", "quants_mat_cols"];

/// A matrix and its lists.
#[derive(Clone)]
pub(crate) struct Files {
    pub matrix: PathBuf,
    pub cells: Option<PathBuf>,
    pub features: Option<PathBuf>,
    /// The symbols that kb lists apart from the ids.
    pub symbols: Option<PathBuf>,
    /// Other files that could have been taken for the lists.
    pub passed_over: Vec<PathBuf>,
}

/// The entries of a folder in natural order (2 before 10), without hidden and bookkeeping files.
pub(super) fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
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

pub(super) fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// A file's path without its extension, and without that of any compression.
pub(super) fn without_extension(path: &Path) -> PathBuf {
    let is_compressed = path.extension().is_some_and(|end| end == "gz" || end == "zst")
        || file_name(path).ends_with(".zarr.zip");
    if is_compressed { path.with_extension("").with_extension("") } else { path.with_extension("") }
}

/// A file's name in lower case, without the usual extensions, and with `_` for any separator.
pub(super) fn stem(path: &Path) -> String {
    let name = file_name(path).to_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
    let name = [".mtx", ".tsv", ".csv", ".txt", ".bed"]
        .iter()
        .find_map(|end| name.strip_suffix(end))
        .unwrap_or(name);
    name.replace(['.', '-'], "_")
}

/// How much of its name a list that ends in `word` shares with the matrix; `None` if it is another's.
fn likeness(matrix: &str, list: &str, word: &str) -> Option<usize> {
    if matrix.contains("matrix") && list == matrix.replace("matrix", word) {
        return Some(usize::MAX);
    }
    let prefix = list.strip_suffix(word)?;
    // A GEO series may list the features once for all its samples.
    let is_of_series =
        FEATURE_WORDS.contains(&word) && prefix.starts_with("gse") && matrix.starts_with("gsm");
    format!("{matrix}_").starts_with(prefix).then_some(prefix.len() + 1).or(is_of_series.then_some(0))
}

/// The lists among `siblings` that may belong to `matrix`, the likeliest first. Equally likely ones must
/// agree, or the user has to choose with the option `name`.
fn candidates(
    matrix: &Path,
    siblings: &[PathBuf],
    words: &[&str],
    name: &'static str,
) -> Result<Vec<PathBuf>> {
    let own = stem(matrix);
    let rank = |path: &PathBuf| {
        let list = stem(path);
        let rank =
            (0..words.len()).filter_map(|at| Some((Reverse(likeness(&own, &list, words[at])?), at))).min()?;
        (path.is_file() && path != matrix && !file_name(path).contains(".mtx")).then(|| (rank, path.clone()))
    };
    let mut found: Vec<_> = siblings.iter().filter_map(rank).collect();
    // Of a list and its compressed copy, the copy is the one that came with the matrix.
    found.reverse();
    found.sort_by_key(|list| list.0);
    let tied: Vec<&PathBuf> =
        found.iter().take_while(|list| list.0 == found[0].0).map(|list| &list.1).collect();
    let contents = |path: &Path| Digest::of(text::open(path)?).map_err(|e| text::read_error(path, &e));
    for other in tied.iter().skip(1) {
        if contents(other)? != contents(tied[0])? {
            let cause = format!(
                "has several lists of {name} beside it: {}",
                listing(tied.iter().map(|path| file_name(path)))
            );
            return Err(Error::input(matrix, cause, message!["choose one with ", option(name)]));
        }
    }
    Ok(found.into_iter().map(|list| list.1).collect())
}

impl Files {
    /// Looks beside `matrix` for lists that share its prefix (`GSM1_barcodes.tsv`) or its suffix.
    pub fn beside(matrix: &Path, options: &ReadOptions) -> Result<Self> {
        let siblings = entries(output::parent(matrix))?;
        let mut passed_over = Vec::new();
        let mut choose = |given: &Option<PathBuf>, words, name| {
            let mut found = if let Some(given) = given {
                vec![given.clone()]
            } else {
                candidates(matrix, &siblings, words, name)?
            };
            passed_over.extend(found.drain(found.len().min(1)..));
            Result::Ok(found.pop())
        };
        let cells = choose(&options.cells, CELL_WORDS, "cells")?;
        let features = choose(&options.features, FEATURE_WORDS, "features")?;
        let symbols = features
            .as_deref()
            .and_then(|ids| siblings.iter().find(|path| stem(path) == stem(ids) + "_names").cloned());
        Ok(Self { matrix: matrix.to_owned(), cells, features, symbols, passed_over })
    }

    pub fn all(&self) -> Vec<&Path> {
        let lists = [&self.cells, &self.features, &self.symbols].into_iter().flatten();
        [&self.matrix].into_iter().chain(lists).map(PathBuf::as_path).collect()
    }

    pub fn is_from_alevin(&self) -> bool {
        stem(&self.matrix).ends_with("quants_mat")
    }

    /// The orientation that the tool which names its files this way writes.
    pub fn customary_orientation(&self) -> Option<Orientation> {
        let features = self.features.as_deref().map(stem)?;
        if features.ends_with("all_genes")
            || self.is_from_alevin()
            || (features == stem(&self.matrix) + "_genes" && !features.contains("matrix"))
        {
            return Some(Orientation::CellsByFeatures);
        }
        stem(&self.matrix).contains("matrix").then_some(Orientation::FeaturesByCells)
    }
}

//! Finds and reads the lists of barcodes and features that accompany a MatrixMarket file.

use std::fs;
use std::path::{Path, PathBuf};

use topicstream_store::digest::starts_with;
use topicstream_store::{IoContext, Result, output};

use super::ids::{ID_COLUMNS, NAME_COLUMNS, each_feature};
use super::options::{Orientation, ReadOptions};
use super::sink::Sink;
use crate::names::Feature;
use crate::table;
use crate::text::{KEY_COLUMNS, Records, TextTable};

const CELL_WORDS: &[&str] = &["barcodes", "cell_metadata", "cells"];
const FEATURE_WORDS: &[&str] = &["features", "all_genes", "genes", "peaks"];

/// A matrix and its lists.
pub(crate) struct Files {
    pub matrix: PathBuf,
    pub cells: Option<PathBuf>,
    pub features: Option<PathBuf>,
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

/// A file's name in lower case, without the usual extensions.
pub(super) fn stem(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = name.trim_end_matches(".gz");
    [".mtx", ".tsv", ".csv", ".txt"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name).to_owned()
}

impl Files {
    /// Looks beside `matrix` for lists that share its prefix (`GSM1_barcodes.tsv`) or its suffix.
    pub fn beside(matrix: &Path, options: &ReadOptions) -> Result<Self> {
        let siblings = entries(output::parent(matrix))?;
        let own = format!("{}.", stem(matrix));
        let find = |words: &[&str]| {
            let likeness = |path: &PathBuf| {
                let stem = stem(path);
                let shared = |word: &&str| match stem.strip_suffix(word) {
                    _ if own.contains("matrix") && format!("{stem}.") == own.replace("matrix", word) => {
                        Some(usize::MAX)
                    }
                    prefix => prefix.filter(|prefix| own.starts_with(prefix)).map(str::len),
                };
                words
                    .iter()
                    .filter_map(shared)
                    .max()
                    .filter(|_| path.is_file() && path.file_name() != matrix.file_name())
            };
            siblings
                .iter()
                .filter_map(|path| Some((likeness(path)?, path)))
                .max_by_key(|found| found.0)
                .map(|f| f.1.clone())
        };
        let features = options.features.clone().or_else(|| find(FEATURE_WORDS));
        Ok(Self { matrix: matrix.to_owned(), cells: find(CELL_WORDS), features })
    }

    pub fn all(&self) -> Vec<&Path> {
        [Some(&self.matrix), self.cells.as_ref(), self.features.as_ref()]
            .into_iter()
            .flatten()
            .map(PathBuf::as_path)
            .collect()
    }

    /// The orientation that the tool which names its files this way writes.
    pub fn customary_orientation(&self) -> Option<Orientation> {
        let features = self.features.as_deref().map(stem)?;
        if features.ends_with("all_genes") || features == format!("{}.genes", stem(&self.matrix)) {
            return Some(Orientation::CellsByFeatures);
        }
        stem(&self.matrix).contains("matrix").then_some(Orientation::FeaturesByCells)
    }
}

/// The records of a list; `None` if it has a header, that is, its first line starts with one of `words`.
fn headerless(path: &Path, words: &[&[&str]]) -> Result<Option<Records>> {
    if starts_with(path, b"PAR1")? {
        return Ok(None);
    }
    let is_word = |field: &str| words.concat().iter().any(|word| field.eq_ignore_ascii_case(word));
    let mut records = Records::open_names(path)?;
    let first = records.advance()?.and_then(|record| record.fields().find(|field| !field.is_empty()));
    if first.is_some_and(is_word) { Ok(None) } else { Records::open_names(path).map(Some) }
}

/// Passes the cells of a list on.
pub(super) fn name_cells(path: &Path, sink: &mut Sink) -> Result<()> {
    if let Some(mut records) = headerless(path, &[&KEY_COLUMNS, &["x"]])? {
        while let Some(record) = records.advance()? {
            sink.name_cell(record.fields().next().unwrap_or_default())?;
        }
        return Ok(());
    }
    let list = TextTable::open(path)?;
    let is_key = |name: &String| KEY_COLUMNS.iter().chain(&["x"]).any(|key| name.eq_ignore_ascii_case(key));
    let key = list.header.iter().position(is_key).unwrap_or(0);
    let others: Vec<usize> =
        (0..list.header.len()).filter(|&at| at != key && !list.header[at].is_empty()).collect();
    let mut rows = list.rows([key].into_iter().chain(others.iter().copied()).collect())?.peekable();
    while rows.peek().is_some() {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while bytes < table::BATCH_BYTES
            && let Some(row) = rows.next().transpose()?
        {
            bytes += row.iter().map(|field| field.len() + 2 * size_of::<String>()).sum::<usize>();
            batch.push(row);
        }
        let column = |at: usize| table::texts(batch.iter().map(|row| &row[at]));
        sink.name_cells(
            column(0),
            others.iter().zip(1..).map(|(&own, at)| (list.header[own].clone(), column(at))).collect(),
        )?;
    }
    Ok(())
}

/// Passes the features of a list on.
pub(super) fn name_features(path: &Path, sink: &mut Sink) -> Result<()> {
    let Some(mut records) = headerless(path, &[ID_COLUMNS, NAME_COLUMNS])? else {
        return each_feature(&TextTable::open(path)?, |feature| sink.name_feature(feature));
    };
    while let Some(record) = records.advance()? {
        let mut fields = record.fields();
        let [id, name, kind] = [(); 3].map(|()| fields.next().unwrap_or_default());
        sink.name_feature(Feature { name, kind, ..Feature::named(id) })?;
    }
    Ok(())
}

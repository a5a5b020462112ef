//! Finds and reads the lists of barcodes and features that accompany a MatrixMarket file.

use std::path::{Path, PathBuf};

use super::ids::{ID_COLUMNS, NAME_COLUMNS, features_of};
use super::{Orientation, ReadOptions};
use crate::labels::{Cells, Feature};
use crate::text::{self, Records};
use crate::text_table::TextTable;
use crate::{Result, output, table};

const CELL_WORDS: &[&str] = &["barcodes", "cell_metadata", "cells"];
const FEATURE_WORDS: &[&str] = &["features", "all_genes", "genes", "peaks"];

/// A matrix and its lists.
pub(crate) struct Files {
    pub matrix: PathBuf,
    pub cells: Option<PathBuf>,
    pub features: Option<PathBuf>,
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
        let siblings = super::entries(output::parent(matrix))?;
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

/// The rows of a list; `None` if it has a header, that is, its first line starts with one of `words`.
fn headerless(path: &Path, words: &[&[&str]]) -> Result<Option<Vec<Vec<String>>>> {
    if text::starts_with(path, b"PAR1")? {
        return Ok(None);
    }
    let rows = Records::open_names(path)?.collect()?;
    let is_word = |field: &String| words.concat().iter().any(|word| field.eq_ignore_ascii_case(word));
    Ok(Some(rows).filter(|rows| {
        !rows.first().is_some_and(|first| first.iter().find(|field| !field.is_empty()).is_some_and(is_word))
    }))
}

pub(super) fn read_cells(path: &Path) -> Result<Cells> {
    if let Some(rows) = headerless(path, &[&text::KEY_COLUMNS, &["x"]])? {
        return Ok(Cells::named(rows.iter().map(|row| &row[0])));
    }
    let mut columns = TextTable::read(path)?.columns;
    let is_key =
        |name: &str| text::KEY_COLUMNS.iter().chain(&["x"]).any(|key| name.eq_ignore_ascii_case(key));
    let names = columns.remove(columns.iter().position(|c| is_key(&c.0)).unwrap_or(0)).1;
    let annotations =
        columns.into_iter().filter(|c| !c.0.is_empty()).map(|(name, values)| (name, table::texts(values)));
    Ok(Cells { names: table::texts(names), annotations: annotations.collect() })
}

pub(super) fn read_features(path: &Path) -> Result<Vec<Feature>> {
    let Some(rows) = headerless(path, &[ID_COLUMNS, NAME_COLUMNS])? else {
        return Ok(features_of(&TextTable::read(path)?));
    };
    let column = |i: usize| rows.iter().map(|row| row.get(i).cloned().unwrap_or_default()).collect();
    Ok(Feature::from_columns([column(0), column(1), Vec::new(), column(2), Vec::new()]))
}

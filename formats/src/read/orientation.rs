//! Tells from its names whether a table has a row per cell or a row per feature.

use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;
use serde::Serialize;

use super::{Labels, Sink};
use crate::labels::{Cells, Feature};
use crate::{Error, Result};

/// What the rows of a table or a MatrixMarket file are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Orientation {
    /// A row per cell.
    CellsByFeatures,
    /// A row per feature.
    FeaturesByCells,
}

static CELL: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"[ACGT]{10}|^(?i:cell|barcode|sample|spot|gsm)s?[ _.-]?(\d|$|(?i:id|name))").unwrap()
});
static FEATURE: LazyLock<Regex> = LazyLock::new(|| {
    let prefix = r"(?i:gene|feature|peak|symbol)s?[ _.-]?(\d|$|(?i:id|name|symbol))";
    let accession = r"ENS[A-Z]*[GT]\d{6}|FBgn\d|WBGene\d|AT\dG\d{5}|chr\w+[:_-]\d+-\d+";
    Regex::new(&format!("^({prefix}|{accession})")).unwrap()
});
/// Genes that almost any expression table lists.
static COMMON_GENE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?i)(^|_)(ACTB|GAPDH|MALAT1|B2M|EEF1A1|A1BG|Xkr4|CD3E|CD79A|NKG7|LYZ|RP[LS]\d+|MT-\w+)$")
        .unwrap()
});

/// Whether a column with this header holds row names, even if they are numbers.
pub(super) fn heads_names(header: &str) -> bool {
    let is_role =
        (CELL.is_match(header) || FEATURE.is_match(header)) && !header.contains(|c: char| c.is_ascii_digit());
    ["", "id", "index"].contains(&header) || (is_role && header.len() < 16)
}

/// +1 if the names look like cells, −1 if like features, otherwise 0.
fn vote(names: &[String]) -> i32 {
    let most = |pattern: &Regex| 2 * names.iter().filter(|name| pattern.is_match(name)).count() > names.len();
    i32::from(most(&CELL)) - i32::from(most(&FEATURE) || names.iter().any(|name| COMMON_GENE.is_match(name)))
}

impl Orientation {
    /// Judges by the row names, the column names and the label above the row names.
    pub(super) fn infer(rows: &[String], columns: &[String], corner: &str) -> Option<Self> {
        match 2 * (vote(rows) - vote(columns)) + vote(&[corner.to_owned()]) {
            0 => None,
            1.. => Some(Self::CellsByFeatures),
            _ => Some(Self::FeaturesByCells),
        }
    }

    /// The error for a table whose orientation cannot be told.
    pub(super) fn unknown(path: &Path) -> Error {
        let remedy = "pass --orientation cells-by-features or --orientation features-by-cells";
        Error::input(path, "cannot tell whether the rows are cells or features", remedy)
    }

    /// Tells the user the orientation and `why`.
    pub(super) fn state(self, why: &str, sink: &mut Sink) {
        let rows = if self == Self::CellsByFeatures { "cells" } else { "features" };
        sink.note(format!("orientation: rows are {rows} ({why})"));
    }

    /// Passes one entry of the table on.
    pub(super) fn entry(self, row: usize, column: usize, value: f64, sink: &mut Sink) -> Result<()> {
        if self == Self::CellsByFeatures {
            sink.entry(row, column, value)
        } else {
            sink.entry(column, row, value)
        }
    }

    /// The labels of a table with these row and column names.
    pub(super) fn labels(self, rows: &[String], columns: &[String]) -> Labels {
        let (cells, features) = if self == Self::CellsByFeatures { (rows, columns) } else { (columns, rows) };
        Labels::new(Cells::named(cells), features.iter().map(|id| Feature::named(id)).collect())
    }
}

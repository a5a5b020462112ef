//! Tells from its names whether a table has a row per cell or a row per feature.

use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;
use topicstream_store::{Error, Result, message, option};

use super::options::Orientation::{self, CellsByFeatures, FeaturesByCells};
use super::sink::Sink;
use crate::names::Feature;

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

/// Judges by the row names, the column names and the label above the row names.
pub(super) fn infer(rows: &[String], columns: &[String], corner: &str) -> Option<Orientation> {
    match 2 * (vote(rows) - vote(columns)) + vote(&[corner.to_owned()]) {
        0 => None,
        1.. => Some(CellsByFeatures),
        _ => Some(FeaturesByCells),
    }
}

/// The error for a table whose orientation cannot be told.
pub(super) fn unknown(path: &Path) -> Error {
    let [first, second] =
        ["CellsByFeatures", "FeaturesByCells"].map(|value| option("orientation").set_to(value));
    Error::input(
        path,
        "cannot tell whether the rows are cells or features",
        message!["pass ", first, " or ", second],
    )
}

/// Tells the user the orientation and `why`.
pub(super) fn state(orientation: Orientation, why: &str, sink: &mut Sink) {
    let rows = if orientation == CellsByFeatures { "cells" } else { "features" };
    sink.note(format!("orientation: rows are {rows} ({why})"));
}

/// Turns (cells, features) into (rows, columns), or back.
pub(super) fn swap<T>(orientation: Orientation, (a, b): (T, T)) -> (T, T) {
    if orientation == CellsByFeatures { (a, b) } else { (b, a) }
}

/// Passes one entry of a table on.
#[inline]
pub(super) fn entry(
    orientation: Orientation,
    row: usize,
    column: usize,
    value: f64,
    sink: &mut Sink,
) -> Result<()> {
    let (cell, feature) = swap(orientation, (row, column));
    sink.entry(cell, feature, value)
}

/// Passes the name of a table's next row on.
pub(super) fn name_row(orientation: Orientation, name: &str, sink: &mut Sink) -> Result<()> {
    if orientation == CellsByFeatures {
        sink.name_cell(name)
    } else {
        sink.name_feature(Feature::named(name))
    }
}

/// Passes the names of a table's columns on.
pub(super) fn name_columns(orientation: Orientation, names: &[String], sink: &mut Sink) -> Result<()> {
    let transposed = swap(orientation, (FeaturesByCells, CellsByFeatures)).0;
    names.iter().try_for_each(|name| name_row(transposed, name, sink))
}

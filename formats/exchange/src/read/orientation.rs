//! Tells from its names whether a table has a row per cell or a row per feature.

use std::path::Path;

use topicstream_store::{Error, Result, message, option};

use super::evidence::vote;
use super::options::Orientation::{self, CellsByFeatures, FeaturesByCells};
use super::sink::Sink;

/// Judges by the row names, the column names and the label above the row names.
pub(super) fn infer(rows: &[String], columns: &[&String], corner: &str) -> Option<Orientation> {
    match 2 * (vote(rows) - vote(columns)) + vote(&[corner]) {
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

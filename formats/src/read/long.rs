//! The long form: one row per (cell, feature, count), in any order.

use std::path::Path;

use arrow_array::ArrayRef;

use super::ids::{FeatureIds, Ids};
use super::{Labels, ReadOptions, Sink};
use crate::labels::Cells;
use crate::{Error, Result, text};

const CELL: &[&str] = &["cell", "cell_id", "barcode", "soma_dim_0", "cells", "obs", "row", "i"];
const FEATURE: &[&str] =
    &["gene", "feature", "gene_id", "feature_id", "soma_dim_1", "genes", "var", "col", "j"];
const COUNT: &[&str] = &["count", "counts", "value", "soma_data", "umi", "x"];

/// The position of the column `given` by a flag, which must exist, or else of the first `known` one.
pub(super) fn find(
    names: &[String],
    given: Option<&String>,
    known: &[&str],
    path: &Path,
) -> Result<Option<usize>> {
    let Some(given) = given else {
        return Ok(known
            .iter()
            .find_map(|known| names.iter().position(|name| name.eq_ignore_ascii_case(known))));
    };
    let remedy = format!("its columns are {}", text::listing(names));
    let position = names.iter().position(|name| name == given);
    position.map(Some).ok_or_else(|| Error::input(path, format!("has no column {given:?}"), remedy))
}

/// The positions of the cell, feature and count columns, if `names` is a long table's header.
pub(super) fn columns(names: &[String], options: &ReadOptions, path: &Path) -> Result<Option<[usize; 3]>> {
    let cell = find(names, options.cell_column.as_ref(), CELL, path)?;
    let feature = find(names, options.feature_column.as_ref(), FEATURE, path)?;
    let count = find(names, options.count_column.as_ref(), COUNT, path)?;
    let flagged = options.feature_column.is_some() || options.count_column.is_some();
    match [cell, feature, count] {
        [Some(cell), Some(feature), Some(count)] => Ok(Some([cell, feature, count])),
        found if flagged || (names.len() <= 4 && found.iter().flatten().count() == 2) => {
            Err(unnamed(names, path))
        }
        _ => Ok(None),
    }
}

/// The error for a table that seems long but whose columns are not recognised.
pub(super) fn unnamed(names: &[String], path: &Path) -> Error {
    let cause =
        format!("cannot tell which of the columns {} hold cells, features and counts", text::listing(names));
    let remedy = "name them with --cell-column, --feature-column and --count-column; for a wide table pass --orientation";
    Error::input(path, cause, remedy)
}

/// Some rows of a long table.
pub(super) struct Batch<'a> {
    pub path: &'a Path,
    pub cells: ArrayRef,
    pub features: ArrayRef,
    pub counts: Vec<f64>,
}

/// Reads a long table of about `rows` rows twice: for its ids, then for its counts. `stream` is told
/// whether counts are wanted, and calls its visitor with batches until that returns false.
pub(super) fn read(
    stream: impl Fn(bool, &mut dyn FnMut(Batch) -> Result<bool>) -> Result<()>,
    rows: usize,
    options: &ReadOptions,
    sink: &mut Sink,
) -> Result<Labels> {
    let (mut cells, mut features) = (Ids::default(), FeatureIds::new(options)?);
    let mut done = 0;
    stream(false, &mut |batch| {
        cells.collect(&batch.cells, batch.path)?;
        features.collect(&batch.features, batch.path)?;
        done += batch.cells.len();
        sink.progress(done, 2 * rows).map(|()| true)
    })?;
    cells.sort();
    features.sort();
    stream(true, &mut |batch| {
        let places = cells
            .places(&batch.cells, batch.path)?
            .into_iter()
            .zip(features.places(&batch.features, batch.path)?);
        for ((cell, feature), &count) in places.zip(&batch.counts) {
            sink.entry(cell as usize, feature as usize, count)?;
        }
        done += batch.counts.len();
        sink.progress(done, 2 * rows).map(|()| sink.wants_more())
    })?;
    Ok(Labels::new(Cells::named(cells.names()), features.into_features()))
}

//! The long form: one row per (cell, feature, count), in any order.

use std::ops::ControlFlow;
use std::path::Path;

use arrow_array::ArrayRef;
use topicstream_store::{Error, Result, listing, message, option};

use super::ids::{FeatureIds, Ids};
use super::options::ReadOptions;
use super::sink::Sink;
use crate::table;

const CELL: &[&str] = &["cell", "cell_id", "barcode", "soma_dim_0", "cells", "obs", "row", "i"];
const FEATURE: &[&str] =
    &["gene", "feature", "gene_id", "feature_id", "soma_dim_1", "genes", "var", "col", "j"];
const COUNT: &[&str] = &["count", "counts", "value", "soma_data", "umi", "x"];

/// The position of the column `given` by the user, which must exist, or else of the first `known` one.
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
    let remedy = format!("its columns are {}", listing(names));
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
        format!("cannot tell which of the columns {} hold cells, features and counts", listing(names));
    let remedy = message![
        "name them with ",
        option("cell_column"),
        ", ",
        option("feature_column"),
        " and ",
        option("count_column"),
        "; for a wide table pass ",
        option("orientation"),
    ];
    Error::input(path, cause, remedy)
}

/// Some rows of a long table.
pub(super) struct Batch<'a> {
    pub path: &'a Path,
    pub cells: ArrayRef,
    pub features: ArrayRef,
    pub counts: ArrayRef,
}

/// A long table in some format.
pub(super) trait LongTable {
    /// The number of rows, or 0 if that is not known.
    fn rows(&self) -> usize;

    /// Calls `visit` with batches of the rows from number `first` on, until it breaks.
    fn each_batch(&self, first: usize, visit: &mut dyn FnMut(Batch) -> Result<ControlFlow<()>>)
    -> Result<()>;
}

/// Reads a long table twice: for its ids, then for its counts. The sink's position counts rows.
pub(super) fn read(table: &impl LongTable, sink: &mut Sink) -> Result<()> {
    let mut cells = Ids::new(sink.memory)?;
    let mut features = FeatureIds::new(sink)?;
    let mut done = 0;
    table.each_batch(0, &mut |batch| {
        cells.collect(&batch.cells, batch.path)?;
        features.collect(&batch.features, batch.path)?;
        done += batch.cells.len();
        sink.progress(done, table.rows()).map(ControlFlow::Continue)
    })?;
    cells.sort();
    cells.names().try_for_each(|name| sink.name_cell(&name))?;
    features.settle(sink)?;
    let shape = sink.named();
    sink.expect(shape.0, shape.1)?;
    table.each_batch(sink.position(), &mut |batch| {
        let places = cells
            .places(&batch.cells, batch.path)?
            .into_iter()
            .zip(features.places(&batch.features, batch.path)?);
        for ((cell, feature), count) in places.zip(table::as_floats(&batch.counts, batch.path)?) {
            sink.entry(cell as usize, feature as usize, count)?;
        }
        if !batch.counts.is_empty() {
            sink.reached(sink.position() + batch.counts.len(), table.rows())?;
        }
        Ok(sink.flow())
    })
}

//! The tables of a fit with batches: each cell's batch, and each feature's multiplier in each batch.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array};
use rayon::prelude::*;
use topicstream_engine::solver::Factor;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_exchange::table::{self, TableReader, TableWriter};
use topicstream_store::output::Draft;
use topicstream_store::output::kinds::{BATCHES, MULTIPLIERS};
use topicstream_store::{Error, Result, Watch};

use super::results::Results;
use super::state::Data;

/// Multipliers written or read at a time: 4 MB.
const BATCH_VALUES: usize = 1 << 19;

/// Writes `cell` and `batch`. The names come from the table `cells`.
pub fn write_batches(draft: Draft, cells: &Path, assignment: &CellGroups) -> Result<Draft> {
    let mut writer = TableWriter::parquet(draft);
    let mut left = &assignment.of_cell[..];
    for columns in TableReader::open(cells)?.batches(&["cell"], table::BATCH)? {
        let names = columns?.remove(0);
        let batches = left
            .split_off(..names.len())
            .unwrap_or_default()
            .iter()
            .map(|&batch| &assignment.names[batch as usize]);
        writer.write(vec![("cell".to_owned(), names), ("batch".to_owned(), table::texts(batches))])?;
    }
    writer.finish()
}

/// Writes the features' ids, and a column for each of the batches with these `names`. `multiplier` gives that of a
/// batch and a feature, unless the batch did not measure it.
pub fn write_multipliers(
    draft: Draft,
    features: &Path,
    names: &[String],
    multiplier: &(dyn Fn(usize, usize) -> Option<f64> + Sync),
    watch: &Watch,
) -> Result<Draft> {
    let features = TableReader::open(features)?;
    let key = table::unused_name("feature", |key| names.iter().any(|name| name == key));

    let mut writer = TableWriter::parquet(draft);
    let mut done = 0;
    for columns in features.batches(&["feature"], BATCH_VALUES / names.len())? {
        watch.step("writing the multipliers", done, features.rows())?;
        let ids = columns?.remove(0);
        let span = done..done + ids.len();
        let column = |(batch, name): (usize, &String)| {
            let values = span.clone().map(|feature| multiplier(batch, feature));
            (name.clone(), Arc::new(values.collect::<Float64Array>()) as ArrayRef)
        };
        let columns: Vec<_> = names.par_iter().enumerate().map(column).collect();
        writer.write([(key.clone(), ids)].into_iter().chain(columns).collect())?;
        done = span.end;
    }
    writer.finish()
}

/// The batch of each cell of a finished run.
pub fn read_assignment(results: &Results) -> Result<CellGroups> {
    let names = TableReader::open(&results.file(MULTIPLIERS)?)?.names().split_off(1);
    let places: HashMap<&str, u32> = names.iter().map(String::as_str).zip(0..).collect();
    let path = results.file(BATCHES)?;
    let mut of_cell = Vec::with_capacity(results.summary.header.data.cells);
    TableReader::open(&path)?.each_text("batch", |_, name| {
        of_cell.push(*places.get(name).ok_or_else(|| Error::damaged(&path, "it names an unknown batch"))?);
        Ok(())
    })?;
    Ok(CellGroups { unmeasured: vec![Vec::new(); names.len()], names, of_cell })
}

/// All the multipliers of a fit with batches, in memory.
pub struct Multipliers {
    pub batch_of_cell: Vec<u32>,
    /// A row for each feature, with 0 where a batch did not measure it.
    pub values: Factor<f32>,
}

impl Multipliers {
    /// The memory that reading those of `results` takes.
    pub fn bytes(Results { summary, .. }: &Results) -> usize {
        let Data { cells, features, .. } = summary.header.data;
        let bytes = |count: usize| 4 * cells + count * (table::BYTES_PER_COLUMN + 4 * features);
        summary.header.settings.batches.as_ref().map_or(0, |batches| bytes(batches.count))
    }

    /// `None` if the fit has no batches.
    pub fn read(results: &Results) -> Result<Option<Self>> {
        if results.summary.header.settings.batches.is_none() {
            return Ok(None);
        }
        let CellGroups { names, of_cell, .. } = read_assignment(results)?;
        let mut values = Factor::zeros(results.summary.header.data.features, names.len());
        each_multipliers(results, |feature, multipliers| {
            let slots = values.span_mut(feature..feature + 1).iter_mut();
            slots.zip(multipliers).for_each(|(slot, g)| *slot = g.unwrap_or(0.0) as f32);
        })?;
        Ok(Some(Self { batch_of_cell: of_cell, values }))
    }

    /// The batches of some `cells`, without their names.
    pub fn batches_of(&self, cells: &[usize]) -> CellGroups {
        let count = self.values.k();
        let mut unmeasured = vec![vec![0; self.values.rows().div_ceil(8)]; count];
        for (at, _) in self.values.values().iter().enumerate().filter(|entry| *entry.1 == 0.0) {
            unmeasured[at % count][at / count / 8] |= 1 << (at / count % 8);
        }
        let of_cell = cells.iter().map(|&cell| self.batch_of_cell[cell]).collect();
        CellGroups { names: vec![String::new(); count], of_cell, unmeasured }
    }

    /// That of a feature in a cell's batch.
    pub fn of(&self, feature: usize, cell: usize) -> f64 {
        self.values.row(feature)[self.batch_of_cell[cell] as usize].into()
    }
}

/// Calls `visit` with the number of each feature and its multipliers, in the batches that measured it.
pub fn each_multipliers(results: &Results, mut visit: impl FnMut(usize, &[Option<f64>])) -> Result<()> {
    let table = TableReader::open(&results.file(MULTIPLIERS)?)?;
    let names = table.names().split_off(1);
    let mut done = 0;
    for columns in table.batches(&names, BATCH_VALUES / names.len())? {
        let columns = columns?
            .iter()
            .map(|column| table::as_floats(column, &table.path))
            .collect::<Result<Vec<_>>>()?;
        for row in 0..columns[0].len() {
            visit(
                done,
                &columns.iter().map(|column| Some(column[row]).filter(|g| !g.is_nan())).collect::<Vec<_>>(),
            );
            done += 1;
        }
    }
    Ok(())
}

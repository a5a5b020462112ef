//! Writes the tables of a run from the part of a fit that an object holds.

use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array};
use topicstream_engine::solver::groups::CellGroups;
use topicstream_exchange::factors;
use topicstream_exchange::read::fitted::{Dense, HeldBatches};
use topicstream_exchange::table::{self, TableReader, TableWriter};
use topicstream_store::output::kinds::{BATCHES, CELLS, F, FEATURES, H, L, MULTIPLIERS, PROGRESS, W};
use topicstream_store::output::{Draft, OwnFolder};
use topicstream_store::store::NameTables;
use topicstream_store::{Result, Watch};

use super::part::Part;
use crate::run::batch_tables;
use crate::run::wire::Record;

fn multipliers(draft: Draft, names: &NameTables, batches: &HeldBatches) -> Result<Draft> {
    let key = table::unused_name("feature", |key| batches.names.iter().any(|name| name == key));
    let mut writer = TableWriter::parquet(draft);
    let mut rows = batches.multipliers.rows();
    for ids in TableReader::open(&names.features)?.batches(&["feature"], table::BATCH)? {
        let ids = ids?.remove(0);
        let rows: Vec<&[f64]> = rows.by_ref().take(ids.len()).collect();
        let column = |(batch, name): (usize, &String)| {
            let values: Float64Array =
                rows.iter().map(|row| Some(row[batch]).filter(|g| !g.is_nan())).collect();
            (name.clone(), Arc::new(values) as ArrayRef)
        };
        writer.write(
            [(key.clone(), ids)].into_iter().chain(batches.names.iter().enumerate().map(column)).collect(),
        )?;
    }
    writer.finish()
}

/// Every table that the part and the record have the numbers for.
pub fn drafts(
    folder: &OwnFolder,
    Part { fit, .. }: &Part,
    record: &Record,
    names: &NameTables,
    watch: &Watch,
) -> Result<Vec<(&'static str, Draft)>> {
    let k = fit.proportions.width;
    // Any scales give the same model.
    let scales = record.scales.clone().unwrap_or(vec![1.0; k]);
    let factor = |name: &'static str, dense: &Dense, scale: &(dyn Fn(usize, usize) -> f64 + Sync)| {
        let names = if [L, H].contains(&name) { &names.cells } else { &names.features };
        let fill = |row: usize, out: &mut [f64]| {
            (0..k).for_each(|topic| out[topic] = dense.values[row * k + topic] * scale(row, topic));
        };
        let rows = 0..dense.rows().len();
        Result::Ok((name, factors::write(folder.draft(name)?, names, &[rows], k, watch, &fill)?))
    };
    let mut drafts = vec![
        factor(L, &fit.proportions, &|_, _| 1.0)?,
        (CELLS, folder.draft(CELLS)?.copy_of(&names.cells)?),
        (FEATURES, folder.draft(FEATURES)?.copy_of(&names.features)?),
    ];
    if let Some(topics) = &fit.topics {
        drafts.push(factor(F, topics, &|_, _| 1.0)?);
        drafts.push(factor(W, topics, &|_, topic| scales[topic])?);
    }
    if let Some(sizes) = &fit.sizes {
        drafts.push(factor(H, &fit.proportions, &|cell, topic| sizes.values[cell] / scales[topic])?);
    }
    if let Some(batches) = &fit.batches {
        let of_cell = batches.of_cell.iter().flatten().copied().collect();
        let assignment = CellGroups { names: batches.names.clone(), of_cell, unmeasured: Vec::new() };
        drafts
            .push((BATCHES, batch_tables::write_batches(folder.draft(BATCHES)?, &names.cells, &assignment)?));
        drafts.push((MULTIPLIERS, multipliers(folder.draft(MULTIPLIERS)?, names, batches)?));
    }
    if let Some(text) = &record.progress {
        let mut progress = folder.draft(PROGRESS)?;
        progress.append(text.as_bytes())?;
        drafts.push((PROGRESS, progress));
    }
    Ok(drafts)
}

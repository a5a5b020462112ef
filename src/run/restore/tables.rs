//! Writes the tables of a run from the part of a fit that an object holds.

use topicstream_engine::solver::groups::CellGroups;
use topicstream_exchange::read::fitted::Dense;
use topicstream_exchange::{factors, weights};
use topicstream_store::output::kinds::{
    BATCHES, CELLS, F, FEATURES, GUIDED, GUIDED_GENES, H, L, MULTIPLIERS, PROGRESS, W, WEIGHTS,
};
use topicstream_store::output::{Draft, OwnFolder};
use topicstream_store::store::NameTables;
use topicstream_store::{Result, Watch};

use super::part::Part;
use crate::run::batch_tables;
use crate::run::wire::Record;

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
        Result::Ok((name, factors::write(folder.draft(name)?, names, &[rows], k, watch, &fill)?.finish()?))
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
    if let Some(own) = &fit.weights {
        drafts.push((
            WEIGHTS,
            weights::write(folder.draft(WEIGHTS)?, &names.features, own.values.iter().copied())?,
        ));
    }
    if let Some(sizes) = &fit.sizes {
        drafts.push(factor(H, &fit.proportions, &|cell, topic| sizes.values[cell] / scales[topic])?);
    }
    if let Some(batches) = &fit.batches {
        let of_cell = batches.of_cell.iter().flatten().copied().collect();
        let assignment = CellGroups { names: batches.names.clone(), of_cell, unmeasured: Vec::new() };
        drafts
            .push((BATCHES, batch_tables::write_batches(folder.draft(BATCHES)?, &names.cells, &assignment)?));
        let Dense { width, values } = &batches.multipliers;
        let multiplier = |batch: usize, feature: usize| {
            Some(values[feature * width + batch]).filter(|g: &f64| !g.is_nan())
        };
        let draft = folder.draft(MULTIPLIERS)?;
        drafts.push((
            MULTIPLIERS,
            batch_tables::write_multipliers(draft, &names.features, &batches.names, &multiplier, watch)?,
        ));
    }
    let guided = [GUIDED, GUIDED_GENES].into_iter().zip(record.guided.iter().flatten());
    for (name, text) in record.progress.iter().map(|text| (PROGRESS, text)).chain(guided) {
        let mut draft = folder.draft(name)?;
        draft.append(text.as_bytes())?;
        drafts.push((name, draft));
    }
    Ok(drafts)
}

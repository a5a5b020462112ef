//! Sums the cells into replicates: one for each sample in each condition.

use std::collections::BTreeSet;

use topicstream_engine::solver::{Factor, normalise};
use topicstream_exchange::names::{CellLabels, Levels};
use topicstream_exchange::table::parse_number;
use topicstream_store::memory::Held;
use topicstream_store::{Error, Result};

use super::options::ContrastOptions;
use crate::run::{Attempt, Results, batch_tables};

const UNUSED: u32 = u32::MAX;
/// More "samples" of one cell each than this are cells, not bulk libraries.
const MOST_LIBRARIES: usize = 200;

pub struct Samples {
    /// The names of the conditions that occur.
    pub conditions: Vec<String>,
    /// The conditions from the lowest up, if they are ordered categories.
    pub ranking: Vec<String>,
    pub condition_of: Vec<usize>,
    /// The cells that have a sample and a condition.
    pub cells: usize,
    /// The mean of each replicate's proportions.
    pub shares: Factor<f64>,
    /// The names of the covariates, and of the samples if they are paired.
    pub allowed_for: Vec<String>,
    categories: Vec<Vec<usize>>,
    numbers: Vec<Vec<f64>>,
    _held: Held,
}

/// The level of each replicate in one column, which all its cells must share.
fn level_of_each(levels: &Levels, replicate_of: &[u32], count: usize) -> Option<Vec<usize>> {
    let mut found = vec![None; count];
    for (cell, &replicate) in replicate_of.iter().enumerate().filter(|cell| *cell.1 != UNUSED) {
        let level = levels.of(cell)?;
        if *found[replicate as usize].get_or_insert(level) != level {
            return None;
        }
    }
    found.into_iter().collect()
}

/// Warns if the fit's multipliers have had the chance to take up the conditions.
fn check_batches(results: &Results, condition_of: impl Fn(usize) -> Option<usize>, by: &str) -> Result<()> {
    if results.summary.header.settings.batches.is_some() {
        let batches = batch_tables::read_assignment(results)?.of_cell;
        let pairs: BTreeSet<(u32, usize)> = batches
            .iter()
            .enumerate()
            .filter_map(|(cell, &batch)| Some((batch, condition_of(cell)?)))
            .collect();
        if pairs.iter().map(|pair| pair.0).collect::<BTreeSet<_>>().len() == pairs.len() {
            log::warn!(
                "each batch of the fit has one level of {by:?}, so what a level does to all cells is in the multipliers; only changes of composition are tested"
            );
        }
    }
    Ok(())
}

impl Samples {
    pub fn read(
        results: &Results,
        options: &ContrastOptions,
        Attempt { memory, watch, .. }: &Attempt,
    ) -> Result<Self> {
        let cells = results.summary.header.data.cells;
        let k = results.summary.k();
        let joining = options.cell_table.as_ref().map_or(0, |_| CellLabels::bytes_for_table(cells));
        let _cells = memory.hold(16 * cells + joining, "the cells' samples")?;
        let labels = |column: &str| results.labels(options.cell_table.as_deref(), column);
        let levels = |column: &str| Levels::read(&labels(column)?, cells, memory);
        let (conditions, ranking) = {
            let labels = labels(&options.by)?;
            (Levels::read(&labels, cells, memory)?, labels.ranking().unwrap_or_default())
        };
        let samples = levels(&options.sample)?;
        let mut pairs = Vec::with_capacity(cells);
        let pair_of = |cell: usize| Some((samples.of(cell)? as u32, conditions.of(cell)? as u32));
        let mut unlabelled = 0;
        results.each_cell(watch, |cell, _| {
            pair_of(cell).map_or_else(|| unlabelled += 1, |pair| pairs.push(pair))
        })?;
        if unlabelled > 0 {
            log::warn!("{unlabelled} cells without a condition or a sample are left out");
        }
        let labelled = pairs.len();
        pairs.sort_unstable();
        pairs.dedup();
        let count = pairs.len();
        if count == labelled && count > MOST_LIBRARIES {
            log::warn!(
                "each sample in {:?} is one cell; unless these are bulk libraries, they are not replicates",
                options.sample
            );
        }

        let _sums = memory.hold(count * (k + 8) * size_of::<f64>(), "the samples' shares")?;
        let mut shares = Factor::zeros(count, k);
        let mut replicate_of = vec![UNUSED; cells];
        results.each_cell(watch, |cell, row| {
            if let Some(replicate) = pair_of(cell).and_then(|pair| pairs.binary_search(&pair).ok()) {
                replicate_of[cell] = replicate as u32;
                shares.values_mut()[replicate * k..]
                    .iter_mut()
                    .zip(row)
                    .for_each(|(sum, share)| *sum += share);
            }
        })?;
        shares.update_rows(|_, row| normalise(row, 1.0));
        check_batches(results, |cell| conditions.of(cell), &options.by)?;

        let covariate = |column: &String| {
            let levels = levels(column)?;
            let cause =
                || format!("the covariate {column:?} is missing for some cells, or varies within a sample");
            let found = level_of_each(&levels, &replicate_of, count).ok_or_else(|| {
                Error::input(
                    &results.run,
                    cause(),
                    "give every sample one value, or leave out the samples without one",
                )
            })?;
            Result::Ok((found, levels))
        };
        let numbers = |column: &String| {
            let (found, levels) = covariate(column)?;
            let not_a_number = |name| {
                Error::input(
                    &results.run,
                    format!("the covariate {column:?} has the value {name:?}"),
                    "give it as a covariate of categories",
                )
            };
            found
                .iter()
                .map(|&level| &levels.names[level])
                .map(|name| {
                    parse_number(name).filter(|number| number.is_finite()).ok_or_else(|| not_a_number(name))
                })
                .collect()
        };
        let mut categories =
            options.covariates.iter().map(|column| Ok(covariate(column)?.0)).collect::<Result<Vec<_>>>()?;
        let mut allowed_for = [&options.covariates[..], &options.numeric_covariates].concat();
        if pairs.windows(2).any(|both| both[0].0 == both[1].0) {
            log::info!("some samples have several conditions, so each is compared with itself");
            categories.push(pairs.iter().map(|pair| pair.0 as usize).collect());
            allowed_for.push(options.sample.clone());
        }
        let present: Vec<u32> =
            pairs.iter().map(|pair| pair.1).collect::<BTreeSet<_>>().into_iter().collect();
        let columns = 3 * present.len()
            + allowed_for.len()
            + categories.iter().filter_map(|levels| levels.iter().max()).sum::<usize>();
        Ok(Self {
            _held: memory.hold(count * (k + columns.min(3 * count)) * size_of::<f64>(), "the design")?,
            conditions: present.iter().map(|&level| conditions.names[level as usize].clone()).collect(),
            condition_of: pairs.iter().map(|pair| present.partition_point(|&level| level < pair.1)).collect(),
            numbers: options.numeric_covariates.iter().map(numbers).collect::<Result<_>>()?,
            ranking,
            cells: labelled,
            shares,
            allowed_for,
            categories,
        })
    }

    /// The columns of the design that are only allowed for.
    pub fn nuisances(&self) -> impl Iterator<Item = Vec<f64>> {
        let indicators = self.categories.iter().flat_map(|levels| {
            let distinct: BTreeSet<&usize> = levels.iter().collect();
            distinct.into_iter().map(|level| levels.iter().map(|own| f64::from(own == level)).collect())
        });
        [vec![1.0; self.condition_of.len()]].into_iter().chain(self.numbers.iter().cloned()).chain(indicators)
    }
}

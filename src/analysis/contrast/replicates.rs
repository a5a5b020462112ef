//! Sums the cells into replicates: one for each sample in each condition, and in each group that is tested by itself.

use std::collections::BTreeSet;

use topicstream_engine::solver::Factor;
use topicstream_exchange::headers;
use topicstream_exchange::names::{CellLabels, Levels, SampleSheet};
use topicstream_exchange::table::parse_number;
use topicstream_store::memory::Held;
use topicstream_store::{Error, Result, listing};

use super::cautions::Cautions;
use super::found::ReplicateShares;
use super::options::ContrastOptions;
use crate::run::layout::Layout;
use crate::run::{Attempt, Results, batch_tables};

const UNUSED: u32 = u32::MAX;

/// The places of a replicate's labels among their names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Replicate {
    pub group: u32,
    pub sample: u32,
    pub condition: u32,
}

/// A column that is allowed for.
pub struct Covariate {
    pub name: String,
    /// Each replicate's level; `None` if some of its cells have none, or another.
    pub levels: Vec<Option<usize>>,
    /// The number that each level stands for, if the covariate is one of numbers.
    pub numbers: Option<Vec<f64>>,
}

pub struct Replicates {
    /// The groups are `None` if all cells are tested together.
    pub groups: Option<Levels>,
    pub samples: Levels,
    pub conditions: Levels,
    /// In sorted order. The other fields follow it.
    pub all: Vec<Replicate>,
    pub cells: Vec<usize>,
    /// The sums of the cells' proportions of the topics that were [fitted](crate::run::layout), and of their squares.
    pub sums: Factor<f64>,
    pub squares: Factor<f64>,
    pub covariates: Vec<Covariate>,
    pub cautions: Cautions,
    _held: Held,
}

/// The level that all the cells of each replicate share.
fn level_of_each(levels: &Levels, replicate_of: &[u32], count: usize) -> Vec<Option<usize>> {
    let mut found = vec![None; count];
    for (cell, &replicate) in replicate_of.iter().enumerate().filter(|cell| *cell.1 != UNUSED) {
        let so_far = found[replicate as usize].get_or_insert(levels.of(cell));
        so_far.take_if(|level| Some(*level) != levels.of(cell));
    }
    found.into_iter().map(Option::flatten).collect()
}

/// The number that each of the `names` stands for. Fails with one that is no number.
pub fn as_numbers(names: &[String]) -> std::result::Result<Vec<f64>, &String> {
    names.iter().map(|name| parse_number(name).filter(|number| number.is_finite()).ok_or(name)).collect()
}

/// Warns if the fit's multipliers have had the chance to take up the conditions.
fn check_batches(results: &Results, conditions: &Levels, by: &str, cautions: &Cautions) -> Result<()> {
    if results.summary.header.settings.batches.is_some() {
        let batches = batch_tables::read_assignment(results)?.of_cell;
        let pairs: BTreeSet<(u32, usize)> = batches
            .iter()
            .enumerate()
            .filter_map(|(cell, &batch)| Some((batch, conditions.of(cell)?)))
            .collect();
        if pairs.iter().map(|pair| pair.0).collect::<BTreeSet<_>>().len() == pairs.len() {
            cautions.warn(format!(
                "each batch of the fit has one level of {by:?}, so what a level does to all cells is in the multipliers; only changes of composition are tested"
            ));
        }
    }
    Ok(())
}

impl Replicates {
    /// The name of the group of the replicate at this place, if there are groups.
    pub fn group_of(&self, at: usize) -> Option<&str> {
        Some(&self.groups.as_ref()?.names[self.all[at].group as usize])
    }

    /// The replicate at this place, with the topics as they are reported.
    pub fn shares(&self, at: usize, layout: &Layout) -> ReplicateShares {
        let cells = self.cells[at];
        let sum = |topic: usize| {
            layout.source(topic).map_or(0.0, |own| self.sums.row(at)[own] / layout.parts(topic))
        };
        ReplicateShares {
            sample: self.samples.names[self.all[at].sample as usize].clone(),
            level: self.conditions.names[self.all[at].condition as usize].clone(),
            group: self.group_of(at).map(str::to_owned),
            cells,
            shares: (0..layout.k()).map(|topic| sum(topic) / cells as f64).collect(),
        }
    }

    pub fn read(
        results: &Results,
        options: &ContrastOptions,
        Attempt { memory, watch, .. }: &Attempt,
    ) -> Result<Self> {
        let cell_count = results.summary.header.data.cells;
        let layout = results.summary.header.layout();
        let k = layout.fitted();
        let joining = options.cell_table.as_ref().map_or(0, |_| CellLabels::bytes_for_table(cell_count));
        let _cells = memory.hold(20 * cell_count + joining, "the cells' samples")?;
        let labels = |column: &str| results.labels(options.cell_table.as_deref(), column);
        let samples = Levels::read(&labels(&options.sample)?, cell_count, memory)?;
        let open = |path| SampleSheet::open(path, &options.sample, &samples);
        let sheet = options.sample_table.as_deref().map(open).transpose()?;
        let levels = |column: &str| {
            let listed = sheet.as_ref().map(|sheet| sheet.levels(column, cell_count, memory)).transpose()?;
            listed.flatten().map_or_else(|| Levels::read(&labels(column)?, cell_count, memory), Ok)
        };
        if let Some((sheet, path)) = sheet.as_ref().zip(options.sample_table.as_ref()) {
            let wanted = options.columns().into_iter().filter(|&column| *column != options.sample);
            if !wanted.clone().any(|column| headers::named(sheet.header(), column).is_some()) {
                let remedy = format!("its columns are {}", listing(sheet.header()));
                return Err(Error::input(path, format!("has no column {}", listing(wanted)), remedy));
            }
        }
        let conditions = levels(&options.by)?;
        let groups = options.within.as_deref().map(levels).transpose()?;
        let cautions = Cautions::default();
        check_batches(results, &conditions, &options.by, &cautions)?;

        let replicate_of = |cell: usize| {
            let group = groups.as_ref().map_or(Some(0), |groups| groups.of(cell))? as u32;
            Some(Replicate {
                group,
                sample: samples.of(cell)? as u32,
                condition: conditions.of(cell)? as u32,
            })
        };
        let (mut all, mut unlabelled) = (Vec::with_capacity(cell_count), 0);
        results.each_cell(watch, |cell, _| {
            replicate_of(cell).map_or_else(|| unlabelled += 1, |own| all.push(own))
        })?;
        if unlabelled > 0 {
            let group =
                options.within.as_ref().map_or(String::new(), |within| format!(", or without {within:?},"));
            cautions.warn(format!("{unlabelled} cells without a condition or a sample{group} are left out"));
        }
        all.sort_unstable();
        all.dedup();
        all.shrink_to_fit();

        let count = all.len();
        let numbers = 2 * k + 2 * options.columns().len() + 16;
        let _held = memory.hold(count * numbers * size_of::<f64>(), "the samples' shares")?;
        let (mut sums, mut squares) = (Factor::zeros(count, k), Factor::zeros(count, k));
        let (mut cells, mut place_of) = (vec![0; count], vec![UNUSED; cell_count]);
        results.each_cell(watch, |cell, row| {
            let Some(at) = replicate_of(cell).and_then(|own| all.binary_search(&own).ok()) else { return };
            place_of[cell] = at as u32;
            cells[at] += 1;
            sums.span_mut(at..at + 1).iter_mut().zip(layout.pool(row)).for_each(|(sum, share)| *sum += share);
            squares
                .span_mut(at..at + 1)
                .iter_mut()
                .zip(layout.pool(row))
                .for_each(|(sum, share)| *sum += share * share);
        })?;

        let mut covariates = Vec::new();
        for (at, name) in options.covariates.iter().chain(&options.numeric_covariates).enumerate() {
            let levels = levels(name)?;
            let numbers = (at >= options.covariates.len()).then(|| as_numbers(&levels.names)).transpose();
            let numbers = numbers.map_err(|value| {
                let cause = format!("the covariate {name:?} has the value {value:?}");
                Error::input(&results.run, cause, "give it as a covariate of categories")
            })?;
            let levels = level_of_each(&levels, &place_of, count);
            covariates.push(Covariate { name: name.clone(), levels, numbers });
        }
        // The sheet borrows the samples.
        drop(sheet);
        Ok(Self { groups, samples, conditions, all, cells, sums, squares, covariates, cautions, _held })
    }
}

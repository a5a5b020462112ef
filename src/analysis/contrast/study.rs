//! Decides which replicates count and how they are compared, or says why they cannot be.

use std::collections::BTreeMap;
use std::path::Path;

use topicstream_exchange::headers;
use topicstream_exchange::table::parse_number;
use topicstream_store::{Error, Message, Result, listing, message, option};

use super::options::ContrastOptions;
use super::replicates::{Replicate, Replicates, as_numbers};

/// By default a replicate needs this many cells, or this share of the mean number in its group if that is less.
const MIN_CELLS: usize = 10;
const MIN_SHARE: f64 = 0.2;
/// More replicates of one cell each than this are cells, not bulk libraries.
const MOST_LIBRARIES: usize = 200;
/// A pairing may come from wrong labels if all but this share of the cells have their sample's main condition.
const STRAY_SHARE: f64 = 0.05;
/// What a reference level is usually called, the surest first.
const CONTROLS: [&str; 11] = [
    "control",
    "ctrl",
    "untreated",
    "unstimulated",
    "unstim",
    "vehicle",
    "dmso",
    "healthy",
    "normal",
    "baseline",
    "wt",
];

pub enum Comparison {
    /// Each condition with this one.
    Against(u32),
    /// A slope over the number that each condition stands for.
    Slope(Vec<f64>),
}

pub struct Study<'a> {
    pub replicates: &'a Replicates,
    pub options: &'a ContrastOptions,
    run: &'a Path,
    /// The places of the replicates that count, in sorted order.
    pub kept: Vec<usize>,
    /// Whether each sample is compared with itself.
    pub is_paired: bool,
    pub comparison: Comparison,
}

/// The places of the replicates that have cells enough.
fn large_enough(replicates: &Replicates, options: &ContrastOptions) -> Vec<usize> {
    let Replicates { all, cells, .. } = replicates;
    let places: Vec<usize> = (0..all.len()).collect();
    let (mut kept, mut small) = (Vec::new(), Vec::new());
    for group in places.chunk_by(|&a, &b| all[a].group == all[b].group) {
        let mean = group.iter().map(|&at| cells[at]).sum::<usize>() as f64 / group.len() as f64;
        let least = options.min_cells.unwrap_or(MIN_CELLS.min((MIN_SHARE * mean).ceil() as usize));
        group.iter().for_each(|&at| if cells[at] >= least { &mut kept } else { &mut small }.push(at));
    }
    if !small.is_empty() {
        let name = |&at: &usize| {
            let Replicate { sample, condition, .. } = all[at];
            let group = replicates.group_of(at).map_or(String::new(), |group| format!(", {group}"));
            let [sample, condition] = [
                &replicates.samples.names[sample as usize],
                &replicates.conditions.names[condition as usize],
            ];
            format!("{sample} in {condition}{group}: {}", cells[at])
        };
        replicates.cautions.warn(format!(
            "{} of {} replicates have too few cells and are left out (--min-cells): {}",
            small.len(),
            all.len(),
            listing(small.iter().map(name))
        ));
    }
    kept
}

impl<'a> Study<'a> {
    pub fn new(replicates: &'a Replicates, options: &'a ContrastOptions, run: &'a Path) -> Result<Self> {
        let kept = large_enough(replicates, options);
        let mut this =
            Self { replicates, options, run, kept, is_paired: false, comparison: Comparison::Against(0) };
        if this.kept.is_empty() {
            let cause = format!(
                "no sample in {:?} has cells enough with a label in {:?}",
                options.sample, options.by
            );
            return Err(this.refuse(cause, message!["check the labels, or lower ", option("min_cells")]));
        }
        this.comparison = this.comparison()?;
        this.is_paired = this.is_paired()?;
        this.check_covariates().map(|()| this)
    }

    pub fn refuse(&self, cause: String, remedy: Message) -> Error {
        Error::input(self.run, cause, remedy)
    }

    fn comparison(&self) -> Result<Comparison> {
        let ContrastOptions { by, sample, .. } = self.options;
        let Replicates { conditions, cells, .. } = self.replicates;
        let are_cells =
            self.kept.iter().filter(|&&at| cells[at] == 1).count() > MOST_LIBRARIES.max(self.kept.len() / 2);
        if are_cells && self.replicates.samples.names.len() <= MOST_LIBRARIES && self.options.continuous {
            let cause = format!("{by:?} varies from cell to cell, and cells are not replicates");
            return Err(self
                .refuse(cause, message!["give a column with one value for a sample, or cut it into a few"]));
        } else if are_cells {
            self.replicates.cautions.warn(format!(
                "most samples in {sample:?} are one cell; unless these are bulk libraries, they are not replicates"
            ));
        }
        if self.options.continuous {
            return as_numbers(&conditions.names).map(Comparison::Slope).map_err(|value| {
                let cause = format!("{by:?} has the value {value:?}, which is not a number");
                self.refuse(cause, message!["give numbers, or leave out ", option("continuous")])
            });
        }
        let place = match &self.options.reference {
            Some(given) => self.condition_called(given)?,
            None => self.usual_reference(),
        };
        Ok(Comparison::Against(place as u32))
    }

    fn condition_called(&self, given: &str) -> Result<usize> {
        let names = &self.replicates.conditions.names;
        // A column of floats spells 7 as "7.0".
        let by_value = |number| names.iter().position(|name| parse_number(name) == Some(number));
        headers::named(names, given).or_else(|| by_value(parse_number(given)?)).ok_or_else(|| {
            let cause = format!("{:?} has no level {given:?}", self.options.by);
            self.refuse(cause, message![format!("choose from {}", listing(names))])
        })
    }

    /// Of the conditions that occur: the lowest of ordered categories, or else one named like a control, or else the first.
    fn usual_reference(&self) -> usize {
        let Replicates { conditions, all, cautions, .. } = self.replicates;
        let names = &conditions.names;
        let used = || all.iter().map(|own| own.condition as usize);
        let called = |name: &String| used().find(|&level| names[level] == *name);
        let control = |control: &&str| used().find(|&level| names[level].eq_ignore_ascii_case(control));
        let lowest = self.options.ranking.iter().chain(&conditions.ranking).find_map(called);
        lowest.or_else(|| CONTROLS.iter().find_map(control)).unwrap_or_else(|| {
            let first = used().min().unwrap_or(0);
            cautions.warn(format!(
                "effects are against {:?}, which sorts first; --reference chooses another",
                names[first]
            ));
            first
        })
    }

    /// A study is paired if most samples have several conditions, or if the sample is a covariate. A few such samples
    /// must not put all the others out of the test, so that is refused.
    fn is_paired(&self) -> Result<bool> {
        let ContrastOptions { by, sample, .. } = self.options;
        let Replicates { all, cells, samples, .. } = self.replicates;
        let mut cells_of = BTreeMap::<u32, BTreeMap<u32, usize>>::new();
        for &at in &self.kept {
            *cells_of.entry(all[at].sample).or_default().entry(all[at].condition).or_default() += cells[at];
        }
        let (paired, single): (Vec<_>, Vec<_>) = cells_of.iter().partition(|own| own.1.len() > 1);
        let names = |some: &[(&u32, _)]| listing(some.iter().map(|own| &samples.names[*own.0 as usize]));
        if paired.is_empty() {
            return Ok(false);
        }
        if paired.len() <= single.len() && !self.options.covariates.contains(sample) {
            let cause = format!(
                "only {} of the {} samples in {sample:?} have cells in several levels of {by:?}: {}",
                paired.len(),
                cells_of.len(),
                names(&paired)
            );
            let remedy = message![
                "correct their labels, or change ",
                option("min_cells"),
                "; to compare only these, each with itself, give the samples as ",
                option("covariates")
            ];
            return Err(self.refuse(cause, remedy));
        }
        log::info!("the samples have several conditions, so each is compared with itself");
        if !single.is_empty() {
            self.replicates.cautions.warn(format!(
                "the samples {} have one level of {by:?}, and so add nothing to a paired test",
                names(&single)
            ));
        }
        let total: usize = paired.iter().flat_map(|own| own.1.values()).sum();
        let main: usize = paired.iter().filter_map(|own| own.1.values().max()).sum();
        if ((total - main) as f64) < STRAY_SHARE * total as f64 {
            self.replicates.cautions.warn(format!(
                "the pairing rests on {} of {total} cells, which differ from their samples in {by:?}; if they are mislabelled, raise --min-cells",
                total - main
            ));
        }
        Ok(true)
    }

    fn check_covariates(&self) -> Result<()> {
        let Replicates { covariates, all, samples, .. } = self.replicates;
        for covariate in covariates {
            if let Some(&at) = self.kept.iter().find(|&&at| covariate.levels[at].is_none()) {
                let sample = &samples.names[all[at].sample as usize];
                let cause = format!(
                    "the covariate {:?} is missing or varies within the sample {sample:?}",
                    covariate.name
                );
                return Err(self.refuse(
                    cause,
                    message!["give every sample one value, or leave out the samples without one"],
                ));
            }
        }
        Ok(())
    }

    /// The condition that the others are compared with; empty for a continuous one.
    pub fn reference(&self) -> String {
        match self.comparison {
            Comparison::Against(level) => self.replicates.conditions.names[level as usize].clone(),
            Comparison::Slope(_) => String::new(),
        }
    }

    /// The names of the covariates, and of the samples if they are paired.
    pub fn allowed_for(&self) -> Vec<String> {
        let ContrastOptions { sample, covariates, numeric_covariates, .. } = self.options;
        let pairing = (self.is_paired && !covariates.contains(sample)).then_some(sample);
        covariates.iter().chain(numeric_covariates).chain(pairing).cloned().collect()
    }
}

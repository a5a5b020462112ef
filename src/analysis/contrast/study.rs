//! Decides which replicates count and how they are compared, or says why they cannot be.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use topicstream_exchange::headers;
use topicstream_exchange::table::parse_number;
use topicstream_store::{Error, Message, Result, listing, message, option};

use super::linear::{Design, Flaw};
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
/// The level of an effect of a continuous condition.
const PER_UNIT: &str = "per unit";

enum Comparison {
    /// Each condition with this one.
    Against(u32),
    /// A slope over the number that each condition stands for.
    Slope(Vec<f64>),
}

pub struct Study<'a> {
    replicates: &'a Replicates,
    options: &'a ContrastOptions,
    run: &'a Path,
    /// The places of the replicates that count, in sorted order.
    pub kept: Vec<usize>,
    /// Whether each sample is compared with itself.
    is_paired: bool,
    comparison: Comparison,
}

/// The test of one group.
pub struct Test {
    /// The place of each row of the design among the replicates.
    pub rows: Vec<usize>,
    pub design: Design,
    /// What each column of interest is called.
    pub levels: Vec<String>,
}

/// Numbers the distinct values from 0, and returns each value's number and how many there are.
fn numbered(values: &[usize]) -> (Vec<usize>, usize) {
    let distinct: Vec<&usize> = values.iter().collect::<BTreeSet<_>>().into_iter().collect();
    (values.iter().map(|value| distinct.partition_point(|&other| other < value)).collect(), distinct.len())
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
            let Replicate { group, sample, condition } = all[at];
            let group = replicates.groups.iter().map(|groups| format!(", {}", groups.names[group as usize]));
            let [sample, condition] = [
                &replicates.samples.names[sample as usize],
                &replicates.conditions.names[condition as usize],
            ];
            format!("{sample} in {condition}{}: {}", group.collect::<String>(), cells[at])
        };
        log::warn!(
            "{} of {} replicates have too few cells and are left out (--min-cells): {}",
            small.len(),
            all.len(),
            listing(small.iter().map(name))
        );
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

    fn refuse(&self, cause: String, remedy: Message) -> Error {
        Error::input(self.run, cause, remedy)
    }

    fn comparison(&self) -> Result<Comparison> {
        let ContrastOptions { by, sample, .. } = self.options;
        let Replicates { conditions, all, cells, .. } = self.replicates;
        let are_cells =
            self.kept.iter().filter(|&&at| cells[at] == 1).count() > MOST_LIBRARIES.max(self.kept.len() / 2);
        if are_cells && self.replicates.samples.names.len() <= MOST_LIBRARIES && self.options.continuous {
            let cause = format!("{by:?} varies from cell to cell, and cells are not replicates");
            return Err(self
                .refuse(cause, message!["give a column with one value for a sample, or cut it into a few"]));
        } else if are_cells {
            log::warn!(
                "most samples in {sample:?} are one cell; unless these are bulk libraries, they are not replicates"
            );
        }
        if self.options.continuous {
            return as_numbers(&conditions.names).map(Comparison::Slope).map_err(|value| {
                let cause = format!("{by:?} has the value {value:?}, which is not a number");
                self.refuse(cause, message!["give numbers, or leave out ", option("continuous")])
            });
        }
        let present: Vec<u32> =
            self.kept.iter().map(|&at| all[at].condition).collect::<BTreeSet<_>>().into_iter().collect();
        let names: Vec<String> =
            present.iter().map(|&level| conditions.names[level as usize].clone()).collect();
        let place = match &self.options.reference {
            None => {
                let lowest =
                    conditions.ranking.iter().find_map(|level| names.iter().position(|name| name == level));
                let control =
                    |control: &&str| names.iter().position(|name| name.eq_ignore_ascii_case(control));
                lowest.or_else(|| CONTROLS.iter().find_map(control)).unwrap_or(0)
            }
            Some(given) => {
                // A column of floats spells 7 as "7.0".
                let by_value = |number| names.iter().position(|name| parse_number(name) == Some(number));
                headers::named(&names, given).or_else(|| by_value(parse_number(given)?)).ok_or_else(|| {
                    self.refuse(
                        format!("{by:?} has no level {given:?}"),
                        message![format!("choose from {}", listing(&names))],
                    )
                })?
            }
        };
        Ok(Comparison::Against(present[place]))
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
                "correct their labels, or raise ",
                option("min_cells"),
                "; to compare only these, each with itself, give the samples as ",
                option("covariates")
            ];
            return Err(self.refuse(cause, remedy));
        }
        log::info!("the samples have several conditions, so each is compared with itself");
        if !single.is_empty() {
            log::warn!(
                "the samples {} have one level of {by:?}, and so add nothing to a paired test",
                names(&single)
            );
        }
        let total: usize = paired.iter().flat_map(|own| own.1.values()).sum();
        let main: usize = paired.iter().filter_map(|own| own.1.values().max()).sum();
        if ((total - main) as f64) < STRAY_SHARE * total as f64 {
            log::warn!(
                "the pairing rests on {} of {total} cells, which differ from their samples in {by:?}; if they are mislabelled, raise --min-cells",
                total - main
            );
        }
        Ok(true)
    }

    fn check_covariates(&self) -> Result<()> {
        let is_flawed = |levels: &[Option<usize>]| self.kept.iter().any(|&at| levels[at].is_none());
        self.replicates.covariates.iter().find(|own| is_flawed(&own.levels)).map_or(Ok(()), |own| {
            Err(self.refuse(
                format!("the covariate {:?} is missing for some cells, or varies within a sample", own.name),
                message!["give every sample one value, or leave out the samples without one"],
            ))
        })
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

    /// The most columns that a design can have.
    pub fn most_columns(&self) -> usize {
        let Replicates { covariates, conditions, .. } = self.replicates;
        let levels = if self.options.continuous { 1 } else { conditions.names.len() };
        let widths = covariates.iter().map(|own| match own.numbers {
            Some(_) => 1,
            None => own.levels.iter().flatten().max().map_or(0, |last| last + 1),
        });
        levels + widths.sum::<usize>()
    }

    /// Keeps the `rows` whose conditions can be compared, and gives the name and the column of each effect.
    fn of_interest(&self, rows: &mut Vec<usize>) -> Result<Vec<(String, Vec<f64>)>> {
        let ContrastOptions { by, sample, within, .. } = self.options;
        let Replicates { all, conditions, .. } = self.replicates;
        let name = |level: &u32| conditions.names[*level as usize].clone();
        let mut sizes = BTreeMap::<u32, usize>::new();
        rows.iter().for_each(|&at| *sizes.entry(all[at].condition).or_default() += 1);
        if sizes.len() < 2 {
            let cause = format!("{by:?} has only the level {}", listing(sizes.keys().map(name)));
            return Err(self.refuse(cause, message!["name a column with several in ", option("by")]));
        }
        let reference = match &self.comparison {
            Comparison::Against(level) => level,
            Comparison::Slope(numbers) => {
                let column = rows.iter().map(|&at| numbers[all[at].condition as usize]);
                return Ok(vec![(PER_UNIT.to_owned(), column.collect())]);
            }
        };
        sizes.entry(*reference).or_default();
        let lone: Vec<u32> = sizes.iter().filter(|own| *own.1 < 2).map(|own| *own.0).collect();
        // A group may lack a condition, and still have others to compare.
        if !lone.is_empty() && (within.is_none() || lone.contains(reference) || sizes.len() - lone.len() < 2)
        {
            let cause = format!(
                "there are no replicates of {} in {by:?}: a condition needs at least two samples in {sample:?}",
                listing(lone.iter().map(name))
            );
            let remedy = if as_numbers(&conditions.names).is_ok() {
                message!["for a trend over these numbers, give ", option("continuous")]
            } else {
                message![
                    "add samples, or leave such a condition blank in a ",
                    option("cell_table"),
                    "; cells are not replicates"
                ]
            };
            return Err(self.refuse(cause, remedy));
        }
        rows.retain(|&at| !lone.contains(&all[at].condition));
        let column = |level: &u32| rows.iter().map(|&at| f64::from(all[at].condition == *level)).collect();
        let levels = sizes.keys().filter(|&level| level != reference && !lone.contains(level));
        Ok(levels.map(|level| (name(level), column(level))).collect())
    }

    /// The test of the replicates at these places, which are those of one group.
    pub fn test(&self, mut rows: Vec<usize>) -> Result<Test> {
        let (levels, of_interest) = self.of_interest(&mut rows)?.into_iter().unzip();
        let pairs =
            rows.iter().map(|&at| if self.is_paired { self.replicates.all[at].sample as usize } else { 0 });
        let (mut factors, mut nuisances) = (vec![numbered(&pairs.collect::<Vec<_>>())], Vec::new());
        for covariate in &self.replicates.covariates {
            let levels: Vec<usize> = rows.iter().filter_map(|&at| covariate.levels[at]).collect();
            match &covariate.numbers {
                Some(numbers) => nuisances.push(levels.iter().map(|&level| numbers[level]).collect()),
                None => factors.push(numbered(&levels)),
            }
        }
        factors.sort_by_key(|factor| factor.1);
        let (blocks, _) = factors.pop().expect("the pairs at least");
        for (levels, count) in factors {
            nuisances
                .extend((1..count).map(|level| levels.iter().map(|&own| f64::from(own == level)).collect()));
        }
        Ok(Test { rows, design: Design { blocks, nuisances, of_interest }, levels })
    }

    pub fn explain(&self, flaw: Flaw) -> Error {
        let allowed_for = self.allowed_for();
        let cause = match flaw {
            Flaw::Saturated if allowed_for.is_empty() => {
                let cause = format!("a trend over {:?} needs at least three samples", self.options.by);
                return self.refuse(cause, message!["add samples"]);
            }
            Flaw::Saturated => {
                format!("no replicates are left once {} are allowed for", listing(allowed_for))
            }
            Flaw::Confounded => format!("{:?} is confounded with {}", self.options.by, listing(allowed_for)),
        };
        self.refuse(
            cause,
            message!["leave out a covariate, or give one of numbers as ", option("numeric_covariates")],
        )
    }
}

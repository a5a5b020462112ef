//! The linear model that tests one group of replicates.

use std::collections::{BTreeMap, BTreeSet};

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result, listing, message, option};

use super::linear::{Design, Flaw};
use super::options::ContrastOptions;
use super::replicates::{Replicates, as_numbers};
use super::study::{Comparison, Study};

/// The level of an effect of a continuous condition.
const PER_UNIT: &str = "per unit";

/// The test of one group.
pub struct Test {
    /// The place of each row of the design among the replicates.
    pub rows: Vec<usize>,
    pub design: Design,
    /// What each column of interest is called.
    pub levels: Vec<String>,
    /// The conditions that have too few replicates in this group.
    pub untested: Vec<String>,
    /// Each row's sample, if every sample has a slope of its own. The samples are then the replicates, not the rows.
    pub clusters: Option<Vec<usize>>,
    _held: Held,
}

/// Numbers the distinct values from 0, and returns each value's number and how many there are.
fn numbered(values: &[usize]) -> (Vec<usize>, usize) {
    let distinct: Vec<&usize> = values.iter().collect::<BTreeSet<_>>().into_iter().collect();
    (values.iter().map(|value| distinct.partition_point(|&other| other < value)).collect(), distinct.len())
}

/// Numbers such as dates would otherwise look constant.
fn centred(numbers: impl Iterator<Item = f64> + Clone) -> Vec<f64> {
    let first = numbers.clone().next().unwrap_or(0.0);
    numbers.map(|number| number - first).collect()
}

impl Study<'_> {
    /// Keeps the `rows` whose samples have several, as only those count in a paired test.
    fn keep_pairs(&self, rows: &mut Vec<usize>) -> Result<()> {
        let ContrastOptions { by, sample, covariates, .. } = self.options;
        let all = &self.replicates.all;
        let (paired, single): (Vec<&[usize]>, Vec<_>) =
            rows.chunk_by(|&a, &b| all[a].sample == all[b].sample).partition(|own| own.len() > 1);
        if paired.len() < 2 || (paired.len() <= single.len() && !covariates.contains(sample)) {
            let cause =
                format!("too few samples in {sample:?} have cells enough in several levels of {by:?}");
            return Err(self.refuse(cause, message!["merge groups, or lower ", option("min_cells")]));
        }
        *rows = paired.concat();
        Ok(())
    }

    /// The conditions that are compared with the `reference`, and those that have too few of these `rows`.
    fn levels(&self, rows: &[usize], reference: u32) -> Result<[Vec<u32>; 2]> {
        let ContrastOptions { by, sample, within, .. } = self.options;
        let Replicates { all, conditions, .. } = self.replicates;
        let mut sizes = BTreeMap::from([(reference, 0)]);
        rows.iter().for_each(|&at| *sizes.entry(all[at].condition).or_default() += 1);
        let (lone, mut levels): (Vec<u32>, Vec<u32>) = sizes.keys().partition(|level| sizes[level] < 2);
        levels.retain(|&level| level != reference);
        // A group may lack a condition, and still have others to compare.
        if lone.is_empty() || (within.is_some() && !lone.contains(&reference) && !levels.is_empty()) {
            return Ok([levels, lone]);
        }
        let cause = format!(
            "there are no replicates of {} in {by:?}: a condition needs at least two samples in {sample:?}",
            listing(lone.iter().map(|&level| &conditions.names[level as usize]))
        );
        let remedy = if self.kept.len() < all.len() {
            message!["lower ", option("min_cells"), ", or leave such a condition blank in a table of labels"]
        } else if as_numbers(&conditions.names).is_ok() {
            message!["for a trend over these numbers, give ", option("continuous")]
        } else {
            message![
                "check the spelling, add samples, or leave such a condition blank in a table of labels; cells are not replicates"
            ]
        };
        Err(self.refuse(cause, remedy))
    }

    /// The test of the replicates at these places, which are those of one group.
    pub fn test(&self, mut rows: Vec<usize>, memory: &Memory) -> Result<Test> {
        let Replicates { all, conditions, covariates, .. } = self.replicates;
        let name = |level: &u32| conditions.names[*level as usize].clone();
        if self.is_paired {
            self.keep_pairs(&mut rows)?;
        }
        let [levels, lone] = match self.comparison {
            Comparison::Against(reference) => self.levels(&rows, reference)?,
            Comparison::Slope(_) => Default::default(),
        };
        rows.retain(|&at| !lone.contains(&all[at].condition));
        let first = all[rows[0]].condition;
        if rows.iter().all(|&at| all[at].condition == first) {
            let cause = format!("{:?} has only the level {:?}", self.options.by, name(&first));
            return Err(self.refuse(cause, message!["name a column with several in ", option("by")]));
        }
        let pair = |&at: &usize| if self.is_paired { all[at].sample as usize } else { 0 };
        let pairs = numbered(&rows.iter().map(pair).collect::<Vec<_>>());
        let clusters = (self.is_paired && self.options.continuous).then(|| pairs.0.clone());
        let (mut factors, mut nuisances) = (vec![pairs], Vec::new());
        for covariate in covariates {
            let levels: Vec<usize> = rows.iter().filter_map(|&at| covariate.levels[at]).collect();
            match &covariate.numbers {
                Some(numbers) => nuisances.push(centred(levels.iter().map(|&level| numbers[level]))),
                None => factors.push(numbered(&levels)),
            }
        }
        factors.sort_by_key(|factor| factor.1);
        factors.dedup();
        let (blocks, _) = factors.pop().expect("the pairs at least");
        let columns = levels.len() + nuisances.len() + factors.iter().map(|factor| factor.1).sum::<usize>();
        // The design is held beside the bases of two models.
        let _held = memory.hold(5 * rows.len() * (columns + 2) * size_of::<f64>(), "the design")?;
        for (levels, count) in factors {
            nuisances
                .extend((1..count).map(|level| levels.iter().map(|&own| f64::from(own == level)).collect()));
        }
        let conditions = || rows.iter().map(|&at| all[at].condition);
        let (levels, of_interest) = match &self.comparison {
            Comparison::Slope(numbers) => {
                (vec![PER_UNIT.to_owned()], vec![centred(conditions().map(|level| numbers[level as usize]))])
            }
            Comparison::Against(_) => levels
                .iter()
                .map(|level| (name(level), conditions().map(|own| f64::from(own == *level)).collect()))
                .unzip(),
        };
        let (design, untested) = (Design { blocks, nuisances, of_interest }, lone.iter().map(name).collect());
        Ok(Test { rows, design, levels, untested, clusters, _held })
    }

    pub fn explain(&self, flaw: Flaw) -> Error {
        let (by, allowed_for) = (&self.options.by, self.allowed_for());
        if allowed_for.is_empty() {
            let cause = format!("a trend over {by:?} needs at least three samples, whose values differ");
            return self.refuse(cause, message!["add samples"]);
        }
        let cause = match flaw {
            Flaw::Saturated => {
                format!("no replicates are left once {} are allowed for", listing(allowed_for))
            }
            Flaw::Confounded => format!("{by:?} is confounded with {}", listing(allowed_for)),
        };
        self.refuse(
            cause,
            message!["leave out a covariate, or give one of numbers as ", option("numeric_covariates")],
        )
    }
}

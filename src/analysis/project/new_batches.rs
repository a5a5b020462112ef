//! The multipliers of batches that a fit has not seen, with its topics held fixed.

use std::collections::BTreeMap;

use topicstream_engine::solver::method::LineWork;
use topicstream_engine::solver::passes::{Cursor, Passes};
use topicstream_engine::solver::whole_lines::{self, LinearTerms, Subproblems};
use topicstream_engine::solver::{Factor, Pair, normalise, weights};
use topicstream_engine::terms::batches::{Batches, Scale};
use topicstream_kernels::{Isa, Steps};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch, listing};

use super::sorted_cells::{self, FittedMultipliers, Mixture};

const STEPS: Steps = Steps { em: 2, sweeps: 4, skip_settled: true, newton: 2 };
/// The multipliers have converged when a pass moves less than this share of a batch's counts to any topic.
const TOLERANCE: f64 = 1e-4;
const MOST_PASSES: usize = 200;

/// What the cells' subproblems need of the multipliers.
pub struct NewBatches {
    batches: Batches,
    /// The sums of H in each batch, and the topics at the new cells' features, which give the free multipliers.
    usage: Factor<f64>,
    topics: Factor<f64>,
    /// The fit's multipliers, and the mixture of them that each batch of one kind has instead of free ones.
    held: Option<(FittedMultipliers, BTreeMap<usize, Mixture>)>,
    /// The linear terms of each batch's cells.
    terms: Factor<f64>,
    /// The same without any weights: the counts that a unit of each topic gives.
    sizes: Factor<f64>,
}

impl NewBatches {
    fn batch_of(&self, cell: usize) -> usize {
        self.batches.assignment.of_cell[cell] as usize
    }

    pub fn terms(&self, cell: usize) -> &[f64] {
        self.terms.row(self.batch_of(cell))
    }

    pub fn sizes(&self, cell: usize) -> &[f64] {
        self.sizes.row(self.batch_of(cell))
    }

    /// That of a feature of the new cells, or 0 if it does not count.
    pub fn multiplier(&self, cell: usize, feature: usize) -> f64 {
        let batch = self.batch_of(cell);
        match self.held.as_ref().and_then(|(fitted, mixtures)| Some((fitted, mixtures.get(&batch)?))) {
            Some((fitted, mixture)) => {
                self.batches.count(batch, feature).map_or(0.0, |_| fitted.mixed(feature, mixture))
            }
            None => self.batches.multiplier(&self.usage, &self.topics, batch, feature),
        }
    }
}

/// The new cells, while their multipliers are estimated.
struct Estimate<'a> {
    passes: Passes<'a>,
    watch: &'a Watch,
    batches: Batches,
    pair: Pair<f64>,
}

/// Whether no topic's `usage` in a batch is far from what the multipliers were `taken_at`.
fn has_settled(usage: &Factor<f64>, taken_at: &Factor<f64>) -> bool {
    (0..usage.rows()).all(|batch| {
        let total = usage.row(batch).iter().sum::<f64>().max(1.0);
        usage
            .row(batch)
            .iter()
            .zip(taken_at.row(batch))
            .all(|(now, asked)| (now - asked).abs() < TOLERANCE * total)
    })
}

impl Estimate<'_> {
    /// Fits H with each batch's linear `terms`, and returns its sums in each batch.
    fn pass(&mut self, terms: &Factor<f64>, number: usize) -> Result<Factor<f64>> {
        self.watch.show("estimating the new batches", number, 0);
        let subproblems = Subproblems {
            other: self.pair.w.as_stored(),
            sums: LinearTerms::PerGroup(terms, &self.batches.assignment.of_cell),
            work: LineWork::Published(STEPS),
            first_free: 0,
            pseudo: None,
            is_scored: false,
        };
        let rows = &self.passes.matrix.rows;
        whole_lines::solve(&self.passes, rows, subproblems, &mut self.pair.h, &mut Cursor::default())?
            .or_stopped()?;
        Ok(self.batches.assignment.usage(&self.pair.h))
    }

    fn sizes(&self, usage: &Factor<f64>, scale: Scale) -> Factor<f64> {
        self.batches.sizes_at_usage(self.passes.isa, usage, &self.pair.w, scale)
    }

    /// Alternates between H and free multipliers. Returns the usages that give those, and whether they converged.
    fn with_free_multipliers(&mut self) -> Result<(Factor<f64>, bool)> {
        let mut usage = self.batches.assignment.usage(&self.pair.h);
        // The multipliers and the compositions can nearly make up for each other, so plain alternation is
        // slow. The multipliers are taken at compositions that momentum has carried ahead.
        let mut ahead = usage.clone();
        let mut streak = 0.0;
        for pass in 1..=MOST_PASSES {
            let before =
                std::mem::replace(&mut usage, self.pass(&self.sizes(&ahead, Scale::Weighted), pass)?);
            if has_settled(&usage, &ahead) {
                return Ok((ahead, true));
            }
            let changes = usage.values().iter().zip(ahead.values()).zip(before.values());
            let is_on_course =
                changes.map(|((now, asked), before)| (now - asked) * (now - before)).sum::<f64>() > 0.0;
            streak = if is_on_course { streak + 1.0 } else { 0.0 };
            ahead.update_rows(|batch, row| {
                for ((slot, now), before) in row.iter_mut().zip(usage.row(batch)).zip(before.row(batch)) {
                    *slot = (now + streak / (streak + 3.0) * (now - before)).max(now / 4.0);
                }
            });
        }
        Ok((ahead, false))
    }

    /// Σ_j g_j w_jk for a batch that has this mixture.
    fn mixed_sizes(
        &self,
        batch: usize,
        (fitted, mixture): (&FittedMultipliers, &Mixture),
        scale: Scale,
    ) -> Vec<f64> {
        let (matrix, topics) = (self.passes.matrix, &self.pair.w);
        let mut sizes = vec![f64::MIN_POSITIVE; topics.k()];
        for j in (0..topics.rows()).filter(|&j| self.batches.count(batch, j).is_some()) {
            let factor = fitted.mixed(j, mixture)
                / if matches!(scale, Scale::Weighted) { 1.0 } else { matrix.weight(j) };
            sizes.iter_mut().zip(topics.row(j)).for_each(|(size, frequency)| *size += factor * frequency);
        }
        sizes
    }

    /// Alternates between H and the mixtures of `fitted` multipliers that the `sorted` batches get, starting from `usage`,
    /// and puts in their `terms`. Returns the mixtures, and whether they converged.
    fn with_mixtures(
        &mut self,
        sorted: &[usize],
        fitted: &FittedMultipliers,
        mut usage: Factor<f64>,
        terms: &mut Factor<f64>,
    ) -> Result<(BTreeMap<usize, Mixture>, bool)> {
        let mut mixtures = BTreeMap::new();
        for pass in 1..=MOST_PASSES {
            for &batch in sorted {
                self.watch.check()?;
                let (matrix, own) = (self.passes.matrix, (&self.batches, batch));
                let mixture = sorted_cells::best_mixture(matrix, own, fitted, &self.pair.w, usage.row(batch));
                let sizes = self.mixed_sizes(batch, (fitted, &mixture), Scale::Weighted);
                terms.span_mut(batch..batch + 1).copy_from_slice(&sizes);
                mixtures.insert(batch, mixture);
            }
            let (taken_at, found) = (usage.clone(), self.pass(terms, pass)?);
            sorted
                .iter()
                .for_each(|&batch| usage.span_mut(batch..batch + 1).copy_from_slice(found.row(batch)));
            if has_settled(&usage, &taken_at) {
                return Ok((mixtures, true));
            }
        }
        Ok((mixtures, false))
    }
}

fn warn_of_sorted_cells(names: &[String], sorted: &[usize], are_held: bool) {
    let which = match names.len() {
        1 => "the new cells are".to_owned(),
        _ => format!("the batches {} are each", listing(sorted.iter().map(|&at| &names[at]))),
    };
    let outcome = if are_held {
        "they get those of the fit's most similar batches, and any other batch effect stays in the proportions"
    } else {
        "those may take up part of the biology, and shift the proportions"
    };
    log::warn!(
        "{which} mostly of one kind of cell, as the topics see it, so multipliers cannot be told from composition; {outcome}"
    );
}

/// `topics` has a row for each feature of `matrix`, which is zero where the feature is not to count, and `shares` is
/// the composition of the fit, which each cell starts with.
pub fn estimate(
    matrix: &Matrix,
    batches: Batches,
    mut topics: Factor<f64>,
    shares: &[f64],
    fitted: Option<FittedMultipliers>,
    isa: Isa,
    watch: &Watch,
) -> Result<NewBatches> {
    weights::weigh(&mut topics, matrix);
    let h = Factor::from_rows(matrix.cells(), topics.k(), |cell, row: &mut [f64]| {
        row.copy_from_slice(shares);
        normalise(row, matrix.totals.cells[cell].max(1.0));
    });
    let pause = |_| watch.should_abandon();
    let mut estimate =
        Estimate { passes: Passes::alone(matrix, isa, &pause), watch, batches, pair: Pair { h, w: topics } };
    let (usage, mut has_converged) = estimate.with_free_multipliers()?;
    let [mut terms, mut sizes] =
        [Scale::Weighted, Scale::Unweighted].map(|scale| estimate.sizes(&usage, scale));
    let sorted = sorted_cells::batches_of_one_kind(matrix, &estimate.batches, &estimate.pair.h, shares);
    if !sorted.is_empty() {
        warn_of_sorted_cells(&estimate.batches.assignment.names, &sorted, fitted.is_some());
    }
    let mut held = None;
    if let Some(fitted) = fitted.filter(|_| !sorted.is_empty()) {
        let (mixtures, have_settled) = estimate.with_mixtures(&sorted, &fitted, usage.clone(), &mut terms)?;
        for (&batch, mixture) in &mixtures {
            let own = estimate.mixed_sizes(batch, (&fitted, mixture), Scale::Unweighted);
            sizes.span_mut(batch..batch + 1).copy_from_slice(&own);
        }
        has_converged = have_settled && (has_converged || sorted.len() == usage.rows());
        held = Some((fitted, mixtures));
    }
    if !has_converged {
        log::warn!("the multipliers of the new batches did not converge");
    }
    Ok(NewBatches { batches: estimate.batches, usage, topics: estimate.pair.w, held, terms, sizes })
}

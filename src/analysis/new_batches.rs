//! The multipliers of batches that a fit has not seen, with its topics held fixed.

use topicstream_engine::solver::passes::{Cursor, Passes};
use topicstream_engine::solver::whole_lines::{self, LinearTerms, Subproblems};
use topicstream_engine::solver::{Factor, Pair, normalise, weights};
use topicstream_engine::terms::batches::{Batches, Scale};
use topicstream_kernels::{Isa, Steps};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use super::sorted_cells::{self, FittedMultipliers};

const STEPS: Steps = Steps { em: 2, sweeps: 4, skip_settled: true, newton: 2, ..Steps::NONE };
/// The multipliers have converged when a pass moves less than this share of a batch's counts to any topic.
const TOLERANCE: f64 = 1e-4;
const MOST_PASSES: usize = 200;
/// A mixture has few numbers to find, and settles in a few passes.
const MOST_PASSES_WITH_MIXTURES: usize = 20;

/// What the cells' subproblems need of the multipliers.
pub struct NewBatches {
    pub batches: Batches,
    /// The sums of H in each batch, and the topics at the new cells' features, which give the multipliers.
    pub usage: Factor<f64>,
    pub topics: Factor<f64>,
    /// The linear terms of each batch's cells.
    pub terms: Factor<f64>,
    /// The same without any weights: the counts that a unit of each topic gives.
    pub sizes: Factor<f64>,
    pub has_converged: bool,
    /// The batches whose cells are all of one kind.
    pub of_one_kind: Vec<usize>,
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
            steps: STEPS,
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

    /// Alternates between H and the mixtures of `fitted` multipliers that the `sorted` batches get, and puts in their
    /// `terms` and their `usage`.
    fn with_mixtures(
        &mut self,
        sorted: &[usize],
        fitted: &FittedMultipliers,
        [terms, usage]: [&mut Factor<f64>; 2],
    ) -> Result<()> {
        for pass in 1..=MOST_PASSES_WITH_MIXTURES {
            let taken_at = usage.clone();
            for &batch in sorted {
                self.watch.check()?;
                let (matrix, own) = (self.passes.matrix, (&self.batches, batch));
                let found = sorted_cells::linear_terms(matrix, own, fitted, &self.pair.w, usage.row(batch));
                terms.span_mut(batch..batch + 1).copy_from_slice(&found);
            }
            let found = self.pass(terms, pass)?;
            sorted
                .iter()
                .for_each(|&batch| usage.span_mut(batch..batch + 1).copy_from_slice(found.row(batch)));
            if has_settled(usage, &taken_at) {
                break;
            }
        }
        Ok(())
    }
}

/// `topics` has a row for each feature of `matrix`, which is zero where the feature is not to count, and `shares` is
/// the composition of the fit, which each cell starts with.
pub fn estimate(
    matrix: &Matrix,
    batches: Batches,
    mut topics: Factor<f64>,
    shares: &[f64],
    fitted: Option<&FittedMultipliers>,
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
    let (mut usage, has_converged) = estimate.with_free_multipliers()?;
    let mut terms = estimate.sizes(&usage, Scale::Weighted);
    let of_one_kind = sorted_cells::batches_of_one_kind(matrix, &estimate.batches, &estimate.pair.h, shares);
    if let Some(fitted) = fitted.filter(|_| !of_one_kind.is_empty()) {
        estimate.with_mixtures(&of_one_kind, fitted, [&mut terms, &mut usage])?;
    }
    let sizes = estimate.sizes(&usage, Scale::Unweighted);
    let Estimate { batches, pair, .. } = estimate;
    Ok(NewBatches { batches, usage, topics: pair.w, terms, sizes, has_converged, of_one_kind })
}

//! The multipliers of batches that a fit has not seen, with its topics held fixed.

use topicstream_engine::solver::passes::{Cursor, Passes};
use topicstream_engine::solver::whole_lines::{self, LinearTerms, Subproblems};
use topicstream_engine::solver::{Factor, Pair, normalise, weights};
use topicstream_engine::terms::batches::{Batches, Scale};
use topicstream_kernels::{Isa, Steps};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

const STEPS: Steps = Steps { em: 2, sweeps: 4, skip_settled: true, newton: 2, ..Steps::NONE };
/// The multipliers have converged when a pass moves less than this share of a batch's counts to any topic.
const TOLERANCE: f64 = 1e-4;
const MOST_PASSES: usize = 200;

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
}

/// Alternates between H and the multipliers. `topics` has a row for each feature of `matrix`, which is
/// zero where the feature is not to count, and `shares` is the composition that each cell starts with.
pub fn estimate(
    matrix: &Matrix,
    batches: Batches,
    mut topics: Factor<f64>,
    shares: &[f64],
    isa: Isa,
    watch: &Watch,
) -> Result<NewBatches> {
    let k = topics.k();
    weights::weigh(&mut topics, matrix);
    let h = Factor::from_rows(matrix.cells(), k, |cell, row: &mut [f64]| {
        row.copy_from_slice(shares);
        normalise(row, matrix.totals.cells[cell].max(1.0));
    });
    let mut pair = Pair { h, w: topics };
    let mut usage = batches.assignment.usage(&pair.h);
    // The multipliers and the compositions can nearly make up for each other, so plain alternation is
    // slow. The multipliers are taken at compositions that momentum has carried ahead.
    let mut ahead = usage.clone();
    let mut streak = 0.0;
    let pause = |_| watch.should_abandon();
    let mut pass = 0;
    loop {
        pass += 1;
        watch.show("estimating the new batches", pass, 0);
        let terms = batches.sizes_at_usage(isa, &ahead, &pair.w, Scale::Weighted);
        let sums = LinearTerms::PerGroup(&terms, &batches.assignment.of_cell);
        let subproblems = Subproblems {
            other: pair.w.as_stored(),
            sums,
            steps: STEPS,
            first_free: 0,
            pseudo: None,
            is_scored: false,
        };
        whole_lines::solve(
            &Passes::alone(matrix, isa, &pause),
            &matrix.rows,
            subproblems,
            &mut pair.h,
            &mut Cursor::default(),
        )?
        .or_stopped()?;
        let before = std::mem::replace(&mut usage, batches.assignment.usage(&pair.h));
        let moved = |batch: usize| {
            let total = usage.row(batch).iter().sum::<f64>().max(1.0);
            usage
                .row(batch)
                .iter()
                .zip(ahead.row(batch))
                .map(|(now, asked)| (now - asked).abs() / total)
                .fold(0.0, f64::max)
        };
        let has_converged = (0..usage.rows()).all(|batch| moved(batch) < TOLERANCE);
        if has_converged || pass == MOST_PASSES {
            let sizes = batches.sizes_at_usage(isa, &ahead, &pair.w, Scale::Unweighted);
            return Ok(NewBatches { batches, usage: ahead, topics: pair.w, terms, sizes, has_converged });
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
}

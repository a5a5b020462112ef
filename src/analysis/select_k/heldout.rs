//! Splits counts at random into a part to fit and a part to predict.

use std::path::Path;

use rand::RngExt;
use rand_distr::{Binomial, Distribution};
use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Result, Rows, Watch};

use crate::kernels::{Isa, Real, Steps};
use crate::random::{Generator, Purpose, stream};
use crate::solver::passes::{Cursor, Passes};
use crate::solver::whole_lines::{self, Subproblems};
use crate::solver::{Factor, Pair, dot};

/// The share of a prediction that comes from the features' overall frequencies. A fit has exact
/// zeros, and without this a few counts that meet them would decide the score.
const SMOOTHING: f64 = 0.01;

/// Each feature's share of the counts, kept above zero.
pub fn feature_shares(matrix: &Matrix) -> Vec<f64> {
    let total = matrix.totals.total + 0.5 * matrix.features() as f64;
    matrix.totals.features.iter().map(|count| (count + 0.5) / total).collect()
}

/// Binomial thinning. Of Poisson counts it makes two independent Poisson matrices.
pub struct Split {
    pub train: Matrix,
    test: Matrix,
    fraction: f64,
}

fn held_out(count: f64, fraction: f64, rng: &mut Generator) -> f64 {
    let whole = match count as u64 {
        few @ 0..=8 => (0..few).filter(|_| rng.random_bool(fraction)).count() as u64,
        many => Binomial::new(many, fraction).expect("a probability").sample(rng),
    };
    whole as f64 + if count.fract() > 0.0 && rng.random_bool(fraction) { count.fract() } else { 0.0 }
}

impl Split {
    /// Holds out each count with probability `fraction`, in scratch files.
    pub fn new(
        matrix: &Matrix,
        fraction: f64,
        seed: u64,
        folder: &Path,
        memory: usize,
        watch: &Watch,
    ) -> Result<Self> {
        let writer = || ScratchMatrix::new(folder, matrix.features(), matrix.totals.nonzeros);
        let mut train = writer()?;
        let mut test = writer()?;
        let thin = |chunk: &Chunk, mut kept: Rows| {
            let mut held = kept.clone();
            let mut start = 0;
            for (cell, &end) in chunk.span().zip(&held.ends) {
                let mut rng = stream(seed, Purpose::Thinning, cell);
                for at in std::mem::replace(&mut start, end)..end {
                    held.values[at] = held_out(kept.values[at], fraction, &mut rng);
                    kept.values[at] -= held.values[at];
                }
            }
            kept.canonicalise();
            held.canonicalise();
            (kept, held)
        };
        matrix.rows.scan(thin, |chunk, (kept, held)| {
            watch.step("holding out counts", chunk.span().end, matrix.cells())?;
            train.push(&kept).and_then(|()| test.push(&held))
        })?;
        Ok(Self { train: train.finish(memory, watch)?, test: test.finish(memory, watch)?, fraction })
    }

    /// The Poisson log-likelihood of the held-out counts under a fit to the others.
    pub fn score<T: Real>(&self, fit: Pair<T>, isa: Isa, watch: &Watch) -> Result<f64> {
        let k = fit.h.k();
        let odds = self.fraction / (1.0 - self.fraction);
        let shares = feature_shares(&self.train);
        let widen = |factor: Factor<T>, scale: f64, extra: &(dyn Fn(usize) -> f64 + Sync)| {
            Factor::from_rows(factor.rows(), k + 1, |i, row| {
                row.iter_mut()
                    .zip(factor.row(i))
                    .for_each(|(slot, &value)| *slot = T::from_f64(scale * value.into()));
                row[k] = T::from_f64(extra(i));
            })
        };
        let mut h = widen(fit.h, odds * (1.0 - SMOOTHING), &|i| {
            odds * (SMOOTHING * self.train.totals.cells[i]).max(0.5)
        });
        let w = widen(fit.w, 1.0, &|j| shares[j]);
        let sums = w.column_sums();
        let mut cursor = Cursor::default();
        let totals = &self.test.totals;
        let subproblems = Subproblems {
            other: w.as_stored(),
            sums: &sums,
            steps: Steps::NONE,
            first_free: 0,
            pseudo: None,
            is_scored: true,
        };
        let passes = Passes { matrix: &self.test, isa, pause: &|_| watch.should_abandon() };
        whole_lines::solve(&passes, &self.test.rows, subproblems, &mut h, &mut cursor)?.or_stopped()?;
        Ok(totals.saturated_loglik - cursor.score.divergence + totals.total - dot(&h.column_sums(), &sums))
    }
}

//! Splits counts at random into a part to fit and a part to predict.

use std::path::Path;
use std::sync::Arc;

use rand::RngExt;
use rand_distr::{Binomial, Distribution};
use topicstream_engine::random::{Generator, Purpose, stream};
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::method::LineWork;
use topicstream_engine::solver::passes::{Cursor, Passes};
use topicstream_engine::solver::term::{Counts, Term};
use topicstream_engine::solver::whole_lines::{self, LinearTerms, Subproblems};
use topicstream_engine::solver::{Factor, Model, Pair, dot, normalise, weights};
use topicstream_engine::terms::batches::{Batches, Strength};
use topicstream_kernels::{Isa, Real, Steps};
use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::{Matrix, saturated_loglik};
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Result, Rows, Watch};

/// The share of a prediction that comes from the features' overall frequencies. A fit has exact
/// zeros, and without this a few counts that meet them would decide the score.
const SMOOTHING: f64 = 0.01;

/// Each feature's share of the counts, kept above zero, and with any `weights` on the scale of those.
pub fn feature_shares(matrix: &Matrix, weights: Option<&[f32]>) -> Vec<f64> {
    let weight = |feature: usize| weights.map_or(1.0, |weights| weights[feature].into());
    let counts = matrix.unweighted().totals.features.iter().enumerate();
    let mut shares: Vec<f64> = counts.map(|(feature, count)| (count + 0.5) * weight(feature)).collect();
    normalise(&mut shares, 1.0);
    shares
}

/// The two parts of the counts, with any weights.
pub struct Split {
    pub train: Matrix,
    test: Matrix,
    /// The batches of the part to fit, and of the part to predict.
    batches: Option<[Arc<Batches>; 2]>,
    fraction: f64,
    /// The score of a perfect prediction.
    saturated_loglik: f64,
}

fn held_out(count: f64, fraction: f64, rng: &mut Generator) -> f64 {
    let whole = match count as u64 {
        few @ 0..=8 => (0..few).filter(|_| rng.random_bool(fraction)).count() as u64,
        many => Binomial::new(many, fraction).expect("a probability").sample(rng),
    };
    whole as f64 + if count.fract() > 0.0 && rng.random_bool(fraction) { count.fract() } else { 0.0 }
}

/// Holds out each count with probability `fraction`, and returns the rest and those, in scratch files. Of Poisson counts
/// this makes two independent Poisson matrices.
pub fn thin(
    matrix: &Matrix,
    fraction: f64,
    seed: u64,
    folder: &Path,
    memory: usize,
    watch: &Watch,
) -> Result<[Matrix; 2]> {
    let writer = || ScratchMatrix::new(folder, matrix.features(), matrix.totals.nonzeros);
    let mut train = writer()?;
    let mut test = writer()?;
    let split = |chunk: &Chunk, mut kept: Rows| {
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
    matrix.rows.scan(split, |chunk, (kept, held)| {
        watch.step("holding out counts", chunk.span().end, matrix.cells())?;
        train.push(&kept).and_then(|()| test.push(&held))
    })?;
    Ok([train.finish(memory, watch)?, test.finish(memory, watch)?])
}

/// Σ ω (x log x − x − log x!), with ω the weight of each count's feature.
fn weighted_saturated_loglik(matrix: &Matrix, weights: &[f32], watch: &Watch) -> Result<f64> {
    let mut total = 0.0;
    let term =
        |(&feature, &count): (&u32, &f64)| f64::from(weights[feature as usize]) * saturated_loglik(count);
    let sum = |_: &Chunk, rows: Rows| rows.indices.iter().zip(&rows.values).map(term).sum::<f64>();
    matrix.rows.scan(sum, |_, sum| watch.check().map(|()| total += sum)).map(|()| total)
}

impl Split {
    /// Takes the parts that [`thin`] made with this `fraction`.
    pub fn new(
        [mut train, mut test]: [Matrix; 2],
        fraction: f64,
        weights: Option<&Arc<[f32]>>,
        batches: Option<(&CellGroups, Strength)>,
        watch: &Watch,
    ) -> Result<Self> {
        let mut saturated_loglik = test.totals.saturated_loglik;
        if let Some(weights) = weights {
            saturated_loglik = weighted_saturated_loglik(&test, weights, watch)?;
            train = weights::view(Counts { matrix: &train, slab: None, watch }, weights)?;
            test = weights::view(Counts { matrix: &test, slab: None, watch }, weights)?;
        }
        let both = |(assignment, strength): (&CellGroups, Strength)| {
            let of = |matrix| {
                Batches::new(Counts { matrix, slab: None, watch }, assignment.clone(), strength).map(Arc::new)
            };
            Result::Ok([of(&train)?, of(&test)?])
        };
        Ok(Self { batches: batches.map(both).transpose()?, train, test, fraction, saturated_loglik })
    }

    /// The model of the part to fit.
    pub fn model<T: Real>(&self) -> Model<T> {
        Model::new(self.batches.iter().map(|[train, _]| Arc::clone(train) as Arc<dyn Term<T>>).collect())
    }

    /// The Poisson log-likelihood of the held-out counts under a fit to the others, with any weights on its terms.
    pub fn score<T: Real>(&self, fit: Pair<T>, isa: Isa, watch: &Watch) -> Result<f64> {
        let k = fit.h.k();
        let odds = self.fraction / (1.0 - self.fraction);
        let shares = feature_shares(&self.train, self.train.weights().map(|weights| &weights[..]));
        let fitted = self.batches.as_ref().map(|[train, _]| (train.assignment.usage(&fit.h), fit.w.clone()));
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
            sums: LinearTerms::Shared(&sums),
            work: LineWork::Published(Steps::NONE),
            first_free: 0,
            pseudo: None,
            is_scored: true,
        };
        let pause = |_| watch.should_abandon();
        let passes = Passes::alone(&self.test, isa, &pause);
        whole_lines::solve(&passes, &self.test.rows, subproblems, &mut h, &mut cursor)?.or_stopped()?;
        let rates = match self.batches.as_ref().zip(fitted) {
            None => dot(&h.column_sums(), &sums),
            // The fitted multipliers scale the predictions: Σ (g e − c log g) takes the place of Σ e.
            Some(([train, test], (fitted_usage, fitted_w))) => {
                let usage = test.assignment.usage(&h);
                w.sum_rows(|feature, row| {
                    let term = |batch: usize| {
                        let g = train.multiplier(&fitted_usage, &fitted_w, batch, feature);
                        test.count(batch, feature).map(|count| {
                            g * dot(row, usage.row(batch)) - self.test.weight(feature) * count * libm::log(g)
                        })
                    };
                    (0..usage.rows()).filter_map(term).sum()
                })
            }
        };
        Ok(self.saturated_loglik - cursor.score.divergence.weighted + totals.total - rates)
    }
}

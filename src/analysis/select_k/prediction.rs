//! Scores topics on cells that were not fitted: their proportions come from half of the features, and predict the others.
//!
//! A count's own overdispersion is in no other count, so a topic that follows it gains nothing here.

use std::sync::Arc;

use topicstream_engine::search::Workspace;
use topicstream_engine::solver::method::{FIT_H, LineWork};
use topicstream_engine::solver::passes::{Cursor, Passes};
use topicstream_engine::solver::term::Counts;
use topicstream_engine::solver::whole_lines::{self, LinearTerms, Subproblems};
use topicstream_engine::solver::{Factor, Pair, dot, weights};
use topicstream_engine::terms::batches::Batches;
use topicstream_kernels::Isa;
use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Rows, Watch};

use crate::analysis::halves;

/// Every topic gets its part of these many counts of each feature, and of this share of the feature's total, since a fit has
/// exact zeros.
const PSEUDOCOUNT: f64 = 0.5;
const SMOOTHING: f64 = 0.01;
/// Proportions from few counts are noisy, so a prediction is blended with the overall frequencies. The best of these
/// shares of those is taken. Without that, sparse counts would seem to have no structure.
const BLENDS: [f64; 5] = [0.01, 0.05, 0.15, 0.35, 0.7];

/// A fit, as a predictor of other cells.
struct Predictor {
    /// Each topic's counts of each feature.
    topics: Factor<f32>,
    /// A column for each batch; one column of ones without batches.
    multipliers: Factor<f32>,
    /// For each half of the features, the topics' sums over it under each batch's multipliers.
    sums: [Factor<f64>; 2],
}

impl Predictor {
    /// `fit` is of the cells of `space`.
    fn new(space: &Workspace<f32>, fit: &Pair<f32>, sides: &[u8]) -> Self {
        let (matrix, k) = (space.matrix, fit.w.k());
        let (usages, shares) = (fit.h.column_sums(), fit.topic_shares());
        let topics = Factor::from_rows(matrix.features(), k, |feature, row: &mut [f32]| {
            let spread = PSEUDOCOUNT * matrix.weight(feature) + SMOOTHING * matrix.totals.features[feature];
            for (topic, slot) in row.iter_mut().enumerate() {
                *slot = (f64::from(fit.w.row(feature)[topic]) * usages[topic]
                    + spread * shares[topic].max(1e-9)) as f32;
            }
        });
        let batches = space.model.term::<Batches>().map(|own| (own, own.assignment.usage(&fit.h)));
        let count = batches.as_ref().map_or(1, |own| own.1.rows());
        let multipliers = Factor::from_rows(matrix.features(), count, |feature, row: &mut [f32]| {
            for (batch, slot) in row.iter_mut().enumerate() {
                *slot = batches
                    .as_ref()
                    .map_or(1.0, |(own, usage)| own.multiplier(usage, &fit.w, batch, feature) as f32);
            }
        });
        let sums = [0, 1].map(|side| {
            Factor::from_rows(count, k, |batch, sums: &mut [f64]| {
                sums.fill(f64::from(f32::MIN_POSITIVE).sqrt());
                for feature in (0..sides.len()).filter(|&feature| sides[feature] == side) {
                    let multiplier = f64::from(multipliers.row(feature)[batch]);
                    sums.iter_mut()
                        .zip(topics.row(feature))
                        .for_each(|(sum, &count)| *sum += multiplier * f64::from(count));
                }
            })
        });
        Self { topics, multipliers, sums }
    }

    /// The share that a feature is expected to have in its half, in a cell of this `batch` with usages that sum to 1 there.
    fn share(&self, feature: usize, batch: usize, usages: &[f64]) -> f64 {
        f64::from(self.multipliers.row(feature)[batch]) * dot(self.topics.row(feature), usages)
    }
}

/// The cells that a restart is scored on.
pub struct TestCells {
    matrix: Matrix,
    /// The same with only each half of the features, as the others have no weight.
    views: [Matrix; 2],
    sides: Vec<u8>,
    batch_of_cell: Vec<u32>,
    /// The fit with one topic, from which gains are measured.
    baseline: Predictor,
}

impl TestCells {
    /// The memory for this many `cells` of `matrix`.
    pub fn bytes(matrix: &Matrix, cells: usize, k: usize, batches: usize) -> usize {
        3 * weights::view_bytes(matrix) + 4 * matrix.features() * (k + 2 * batches + 8) + cells * (8 * k + 64)
    }

    /// `flat` is the fit of one topic to the `fitted` cells. The features are divided by the `seed`.
    pub fn new(
        matrix: Matrix,
        batch_of_cell: Vec<u32>,
        fitted: &Workspace<f32>,
        flat: &Pair<f32>,
        seed: u64,
    ) -> Result<Self> {
        let sides = halves::of_features(&fitted.matrix.totals.features, seed, 0);
        let view = |side: u8| {
            let weight =
                |(feature, &own): (usize, &u8)| if own == side { matrix.weight(feature) as f32 } else { 0.0 };
            let weights: Arc<[f32]> = sides.iter().enumerate().map(weight).collect();
            weights::view(Counts { matrix: matrix.unweighted(), slab: None, watch: fitted.watch }, &weights)
        };
        Ok(Self {
            views: [view(0)?, view(1)?],
            baseline: Predictor::new(fitted, flat, &sides),
            matrix,
            sides,
            batch_of_cell,
        })
    }

    /// The cells' usages, from one `side` of the features.
    fn usages(&self, predictor: &Predictor, side: usize, isa: Isa, watch: &Watch) -> Result<Factor<f32>> {
        let (view, sums) = (&self.views[side], &predictor.sums[side]);
        let mut h = Factor::from_rows(view.cells(), sums.k(), |cell, row: &mut [f32]| {
            let all: f64 = sums.row(self.batch_of_cell[cell] as usize).iter().sum();
            row.fill((view.totals.cells[cell] / all).max(1e-12) as f32);
        });
        let subproblems = Subproblems {
            other: predictor.topics.as_stored(),
            sums: LinearTerms::PerGroup(sums, &self.batch_of_cell),
            work: LineWork::Published(FIT_H),
            first_free: 0,
            pseudo: None,
            is_scored: false,
        };
        let pause = |_| watch.should_abandon();
        whole_lines::solve(
            &Passes::alone(view, isa, &pause),
            &view.rows,
            subproblems,
            &mut h,
            &mut Cursor::default(),
        )?
        .or_stopped()?;
        h.raise_to_floor();
        Ok(h)
    }

    /// What each cell's log-likelihood gains over one topic, under a `fit` to the `fitted` cells. Each half of the features is
    /// predicted from the other, given its total.
    pub fn gains(&self, fitted: &Workspace<f32>, fit: &Pair<f32>) -> Result<Vec<f32>> {
        let Workspace { isa, watch, .. } = *fitted;
        if fit.w.k() == 1 {
            return Ok(vec![0.0; self.matrix.cells()]);
        }
        let predictor = &Predictor::new(fitted, fit, &self.sides);
        let from_other_side =
            [self.usages(predictor, 1, isa, watch)?, self.usages(predictor, 0, isa, watch)?];
        let of_cell = |(cell, (features, counts)): (usize, (&[u32], &[f64]))| {
            let batch = self.batch_of_cell[cell] as usize;
            let usages = [0, 1].map(|side| {
                let own = from_other_side[side].row(cell);
                let total = dot(own, predictor.sums[side].row(batch));
                own.iter().map(|&usage| f64::from(usage) / total).collect::<Vec<_>>()
            });
            let flat = self.baseline.sums.each_ref().map(|sums| [sums.row(batch)[0].recip()]);
            let mut gains = [0.0; BLENDS.len()];
            for (&feature, count) in features.iter().zip(counts) {
                let (feature, side) = (feature as usize, usize::from(self.sides[feature as usize]));
                let ratio = predictor.share(feature, batch, &usages[side])
                    / self.baseline.share(feature, batch, &flat[side]);
                for (gain, blend) in gains.iter_mut().zip(BLENDS).filter(|_| ratio.is_finite()) {
                    *gain += count * f64::from(libm::logf((blend + (1.0 - blend) * ratio) as f32));
                }
            }
            gains
        };
        let mut gains = Vec::with_capacity(self.matrix.cells());
        let of_chunk =
            |chunk: &Chunk, rows: Rows| chunk.span().zip(rows.lines()).map(of_cell).collect::<Vec<_>>();
        self.matrix.rows.scan(of_chunk, |chunk, own| {
            gains.extend(own);
            watch.step("predicting the other half", chunk.span().end, self.matrix.cells())
        })?;
        let total = |blend: &usize| gains.iter().map(|own| own[*blend]).sum::<f64>();
        let best = (0..BLENDS.len()).max_by(|a, b| total(a).total_cmp(&total(b))).unwrap_or(0);
        Ok(gains.iter().map(|own| own[best] as f32).collect())
    }
}

//! What a variational fit holds besides its means, and their part of the loss.

use topicstream_kernels::Real;
use topicstream_kernels::variational::{GammaDivergence, relative_variance, stirling_remainder};
use topicstream_store::matrix::Matrix;

use super::gammas::{Side, Strengths};
use super::learning;
use crate::solver::factor::{Factor, block_rows};
use crate::solver::model::Model;
use crate::solver::pair::Pair;
use crate::solver::passes::Passes;

/// Before any pass, an entry's information is guessed to be this share of its expected counts.
const INFORMATIVE_SHARE: f64 = 0.5;

#[derive(Clone)]
pub struct Posterior<T> {
    /// The relative variance of each entry, as of the latest pass over its factor. It is not extrapolated: any variances give
    /// an upper bound of the loss, which the best ones reach.
    pub variances: Pair<T>,
    pub strengths: Strengths,
    /// Those with which the best pair was scored.
    pub best_strengths: Strengths,
}

/// The distributions of H and of W.
pub(super) fn sides<'a, T: Real>(
    strengths: &'a Strengths,
    model: &'a Model<T>,
    matrix: &'a Matrix,
) -> [Side<'a, T>; 2] {
    let gammas = model.gammas().expect("the model is variational");
    [
        Side::Cells { shapes: &strengths.cells, matrix },
        Side::Features { strength: strengths.features, gammas, pseudo: model.pseudo_cells(), matrix },
    ]
}

/// Sums `size` numbers over the blocks of `means`. `sum` gets a block's first line, its means, its shapes and its rates.
fn sum_blocks<T: Real>(
    means: &Factor<T>,
    side: Side<T>,
    size: usize,
    sum: impl Fn(usize, &[T], [Vec<T>; 2]) -> Vec<f64> + Sync,
) -> Vec<f64> {
    let k = means.k();
    means.sum_blocks(block_rows(k), size, &|first, values| {
        sum(first, values, side.shapes_and_rates(first..first + values.len() / k, k))
    })
}

/// The variances of `means` that no pass has seen. The first `known` topics have none.
fn guessed<T: Real>(means: &Factor<T>, other_sums: &[f64], side: Side<T>, known: usize) -> Factor<T> {
    let mut variances = means.clone();
    variances.update_rows(|line, row| {
        let [shapes, _] = side.shapes_and_rates(line..line + 1, row.len());
        for ((slot, shape), sum) in row.iter_mut().zip(shapes).zip(other_sums) {
            let information = shape.into() + INFORMATIVE_SHARE * (*slot).into() * sum;
            *slot = T::from_f64(relative_variance(information / side.weight(line)));
        }
        row[..known].fill(T::default());
    });
    variances
}

/// The divergence of a factor's entries from their priors, without those of the first `known` topics.
fn divergence<T: Real>(
    means: &Factor<T>,
    variances: &Factor<T>,
    side: Side<T>,
    known: usize,
    passes: &Passes,
) -> f64 {
    let k = means.k();
    let of_block = |first: usize, means: &[T], [mut shapes, mut ratios]: [Vec<T>; 2]| {
        let lines = first..first + means.len() / k;
        for ((rate, &mean), &shape) in ratios.iter_mut().zip(means).zip(&shapes) {
            *rate = *rate * mean / shape;
        }
        let mut variances = variances.span(lines.clone()).to_vec();
        let mut weights = vec![T::default(); means.len()];
        weights.chunks_mut(k).zip(lines).for_each(|(row, line)| row.fill(T::from_f64(side.weight(line))));
        // An entry with these values adds nothing.
        let neutral = [1.0, 1.0, relative_variance(1.0), 1.0].map(T::from_f64);
        for (table, value) in
            [&mut shapes, &mut ratios, &mut variances, &mut weights].into_iter().zip(neutral)
        {
            table.chunks_mut(k).filter(|_| known > 0).for_each(|row| row[..known].fill(value));
        }
        vec![passes.isa.divergence(GammaDivergence {
            shapes: &shapes,
            ratios: &ratios,
            variances: &variances,
            weights: &weights,
        })]
    };
    sum_blocks(means, side, 1, of_block)[0]
}

impl<T: Real> Posterior<T> {
    /// That of a fit which is about to begin from `pair`, with the `strengths` of an earlier one if there are any.
    pub fn new(pair: &Pair<T>, strengths: Option<Strengths>, model: &Model<T>, matrix: &Matrix) -> Self {
        let gammas = model.gammas().expect("the model is variational");
        let strengths = strengths.unwrap_or_else(|| learning::first_strengths(&pair.topic_shares(), gammas));
        let [cells, features] = sides(&strengths, model, matrix);
        let variances = Pair {
            h: guessed(&pair.h, &pair.w.column_sums(), cells, 0),
            w: guessed(&pair.w, &pair.h.column_sums(), features, model.known_topics()),
        };
        Self { variances, best_strengths: strengths.clone(), strengths }
    }

    /// What the loss of `pair` has besides the sums over the counts.
    ///
    /// A cell's total is in its prior's mean already, so its own part of the marginal likelihood is taken out again.
    /// That leaves the likelihood of Dirichlet proportions.
    pub fn penalty(&self, Pair { h, w }: &Pair<T>, model: &Model<T>, passes: &Passes) -> f64 {
        let [cells, features] = sides(&self.strengths, model, passes.matrix);
        let strength: f64 = self.strengths.cells.iter().sum();
        let totals = &passes.matrix.totals.cells;
        let of_totals = h.sum_rows(|cell, _| stirling_remainder(strength + totals[cell]));
        divergence(h, &self.variances.h, cells, 0, passes)
            + divergence(w, &self.variances.w, features, model.known_topics(), passes)
            + (of_totals - h.rows() as f64 * stirling_remainder(strength))
    }

    /// The factor z on each topic's usages, and 1/z on its frequencies, that is best for `pair`. It leaves the rates as they
    /// are, and minimises z Σ rate·h + Σ rate·w/z − (Σ shapes of h − Σ shapes of w) log z.
    pub fn best_scales(&self, Pair { h, w }: &Pair<T>, model: &Model<T>, matrix: &Matrix) -> Vec<f64> {
        let k = h.k();
        let of_block = |_, means: &[T], [shapes, rates]: [Vec<T>; 2]| {
            let mut sums = vec![0.0; 2 * k];
            let (of_shapes, of_rates) = sums.split_at_mut(k);
            for ((means, shapes), rates) in means.chunks(k).zip(shapes.chunks(k)).zip(rates.chunks(k)) {
                of_shapes.iter_mut().zip(shapes).for_each(|(sum, &shape)| *sum += shape.into());
                of_rates
                    .iter_mut()
                    .zip(means.iter().zip(rates))
                    .for_each(|(sum, (&b, &rate))| *sum += (b * rate).into());
            }
            sums
        };
        let [cells, features] = sides(&self.strengths, model, matrix);
        let (of_h, of_w) = (sum_blocks(h, cells, 2 * k, of_block), sum_blocks(w, features, 2 * k, of_block));
        let scale = |topic: usize| {
            let (excess, of_h, of_w) = (of_h[topic] - of_w[topic], of_h[k + topic], of_w[k + topic]);
            let root = (excess * excess + 4.0 * of_h * of_w).sqrt();
            if excess > 0.0 { (excess + root) / (2.0 * of_h) } else { 2.0 * of_w / (root - excess) }
        };
        (0..k).map(|topic| if topic < model.held() { 1.0 } else { scale(topic) }).collect()
    }

    /// Learns the strengths again from `pair`, if that is due after this many `iterations`.
    pub fn learn(&mut self, pair: &Pair<T>, iterations: u64, model: &Model<T>, matrix: &Matrix) {
        let Some(gammas) = model.gammas().filter(|_| learning::is_due(iterations)) else { return };
        let [_, side] = sides(&self.strengths, model, matrix);
        let of_features = || learning::of_features(side, pair, &self.variances.w, model.known_topics());
        self.strengths = Strengths {
            cells: learning::of_cells(&self.strengths.cells, pair, &self.variances.h, matrix),
            features: gammas.given_strength.unwrap_or_else(of_features),
        };
        let Strengths { cells, features } = &self.strengths;
        log::debug!(
            "the strengths are {:.3} for cells, and {features:.3} for features",
            cells.iter().sum::<f64>()
        );
    }
}

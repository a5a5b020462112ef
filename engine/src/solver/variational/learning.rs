//! Learns the strengths, by steps up the approximate marginal likelihood.
//!
//! The counts that each entry explains are held, not its mean. A mean that rests mostly on its prior would otherwise
//! keep that prior as it is.

use topicstream_kernels::Real;
use topicstream_kernels::variational::{information, relative_variance};
use topicstream_store::matrix::Matrix;

use super::gammas::{Gammas, Side, Strengths, sparsity};
use crate::solver::factor::{Factor, block_rows};
use crate::solver::pair::Pair;

/// The mean of α that a fit starts with.
const FIRST_MEAN_ALPHA: f64 = 0.25;
/// A topic with a smaller α could not come back into use.
const LEAST_ALPHA: f64 = 0.02;
/// The β that a fit starts with.
const FIRST_BETA: f64 = 0.4;
/// The least β, and the most of either strength.
const LEAST_BETA: f64 = 0.01;
const MOST: f64 = 1e4;

/// Whether the strengths are learned after this many `iterations`. The first time is early, so that short races have it.
pub fn is_due(iterations: u64) -> bool {
    iterations % 5 == 2
}

/// Those that a fit starts with, given each topic's share of the counts.
pub fn first_strengths(shares: &[f64], gammas: &Gammas) -> Strengths {
    let total = FIRST_MEAN_ALPHA * shares.len() as f64;
    Strengths {
        cells: shares.iter().map(|share| (share * total).max(LEAST_ALPHA)).collect(),
        features: gammas.given_strength.unwrap_or(FIRST_BETA),
    }
}

/// The least mean of α. Where counts are sparse, a weaker prior gives the posterior many modes, each with other topics in
/// use. The approximation follows just one, and so predicts worse, although the marginal likelihood would still rise.
fn least_mean_alpha(matrix: &Matrix, k: usize) -> f64 {
    (sparsity(&matrix.unweighted().totals, k, k) / 2.0).min(FIRST_MEAN_ALPHA)
}

/// The greatest mean of α, given the mean `evidence` that a cell's counts hold for each topic. The approximation lets every
/// entry vary on its own, which overrates the cost of a cell whose counts cannot tell some topics apart. Where many cells are
/// like that, it would prefer a far stronger prior than the true one, and draw the proportions towards their means.
fn most_mean_alpha(evidence: f64) -> f64 {
    (evidence / 8.0).clamp(FIRST_MEAN_ALPHA, MOST)
}

/// The values of `alpha`, which grow with its argument: at 1, or as near to that as their mean is within `bounds`.
fn with_mean_within<Alpha: Iterator<Item = f64>>(
    [least, most]: [f64; 2],
    alpha: impl Fn(f64) -> Alpha,
) -> Vec<f64> {
    let bounded = |push: f64| alpha(push).map(|own| own.max(LEAST_ALPHA));
    let mean = |push: f64| bounded(push).sum::<f64>() / alpha(push).count() as f64;
    let aim = mean(1.0).clamp(least, most);
    let [mut low, mut high]: [f64; 2] = [1.0 / 16.0, 16.0];
    for _ in 0..if aim == mean(1.0) { 0 } else { 40 } {
        let middle = (low * high).sqrt();
        *if mean(middle) >= aim { &mut high } else { &mut low } = middle;
    }
    bounded((low * high).sqrt()).collect()
}

/// A sum whose logarithms are taken of running products, since one for each entry would cost as much as a pass.
#[derive(Clone, Copy)]
struct Sum {
    total: f64,
    product: f64,
}

impl Sum {
    const ZERO: Self = Self { total: 0.0, product: 1.0 };

    /// Adds log `factor` + `rest`.
    fn add(&mut self, factor: f64, rest: f64) {
        self.total += rest;
        self.product *= factor;
        if !(1e-100..1e100).contains(&self.product) {
            *self = Self { total: self.value(), product: 1.0 };
        }
    }

    fn value(self) -> f64 {
        self.total + libm::log(self.product)
    }

    /// Adds the part of the derivative by its `shape` of an entry's log marginal likelihood that its counts give. `posterior` is
    /// the shape plus those counts, and `evidence` is Σ y γ².
    fn add_gain(&mut self, shape: f64, posterior: f64, evidence: f64) {
        self.add(posterior / shape, (relative_variance(shape) - relative_variance(shape + evidence)) / 2.0);
    }
}

/// What the shape plus the counts of an entry come to, if its shape moves from `old` to `new`. The correction for its
/// variance can leave that below the old shape, and it then moves in proportion.
fn moved(posterior: f64, old: f64, new: f64) -> f64 {
    posterior + (new - old) * (posterior / old).min(1.0)
}

/// α, from the `old` one. Each update multiplies it by the gain over the cost of raising it, as Minka's does for a Dirichlet.
pub fn of_cells<T: Real>(
    old: &[f64],
    Pair { h, w }: &Pair<T>,
    variances: &Factor<T>,
    matrix: &Matrix,
) -> Vec<f64> {
    let (k, totals, sizes) = (h.k(), &matrix.totals.cells, w.column_sums());
    let old_strength: f64 = old.iter().sum();
    let least_mean = least_mean_alpha(matrix, k);
    let update = |alpha: &[f64]| {
        let strength: f64 = alpha.iter().sum();
        let sums = h.sum_blocks(block_rows(k), 2 * k + 1, &|first, values| {
            let (mut gains, mut costs) = (vec![Sum::ZERO; k], vec![Sum::ZERO; k]);
            let (mut shared, mut telling) = (0.0, 0.0);
            for (row, cell) in values.chunks(k).zip(first..).filter(|&(_, cell)| totals[cell] > 0.0) {
                let total = totals[cell];
                shared += (relative_variance(strength) - relative_variance(strength + total)) / 2.0 - 1.0;
                for (topic, &c) in variances.row(cell).iter().enumerate() {
                    let posterior = row[topic].into() * (sizes[topic] + old_strength / total);
                    let posterior = moved(posterior, old[topic], alpha[topic]);
                    let widened = sizes[topic] * total + strength;
                    let evidence = (information(c.into()) - old[topic]).max(0.0);
                    // Counts that all topics explain alike give this much, and say nothing of the proportions.
                    telling += evidence - (posterior - alpha[topic]).powi(2) / total;
                    gains[topic].add_gain(alpha[topic], posterior, evidence);
                    costs[topic].add(widened / strength, 0.0);
                    shared += posterior / widened;
                }
            }
            let costs = costs.into_iter().map(|cost| cost.value() + shared);
            gains.into_iter().map(Sum::value).chain(costs).chain([telling]).collect()
        });
        let (gains, costs) = sums[..2 * k].split_at(k);
        let entries = (h.rows() - matrix.totals.empty_cells()) * k;
        let least_cost = costs.iter().copied().fold(f64::INFINITY, f64::min);
        let bounds = [least_mean, most_mean_alpha(sums[2 * k] / entries as f64)];
        // A Lagrange multiplier takes the same amount off every cost.
        let next = with_mean_within(bounds, |push| {
            let factor = move |(gain, cost): (&f64, &f64)| {
                gain / (cost - least_cost * (1.0 - push.recip())).max(f64::MIN_POSITIVE)
            };
            alpha
                .iter()
                .zip(gains.iter().zip(costs).map(factor))
                .map(|(own, factor)| own * factor.clamp(0.5, 2.0))
        });
        (next, bounds)
    };
    let (first, _) = update(old);
    let (second, _) = update(&first);
    let (third, bounds) = update(&second);
    // The updates soon share α out, but change its total only slowly. So that is taken to where they are heading (Aitken).
    let growth = |from: &[f64], to: &[f64]| libm::log(to.iter().sum::<f64>() / from.iter().sum::<f64>());
    let (before, last) = (growth(&first, &second), growth(&second, &third));
    let ratio = if before * last > 0.0 { (last / before).min(0.98) } else { 0.0 };
    let scale = libm::exp(last * ratio / (1.0 - ratio)).clamp(0.5, 2.0);
    with_mean_within(bounds, |push| third.iter().map(move |own| own * scale * push))
}

/// β, by a secant step from that of `side`. The first `known` topics say nothing of it, nor do those with pseudo-cells.
pub fn of_features<T: Real>(
    side: Side<T>,
    Pair { h, w }: &Pair<T>,
    variances: &Factor<T>,
    known: usize,
) -> f64 {
    let Side::Features { strength: old, gammas, pseudo, .. } = side else {
        unreachable!("it is the side of W")
    };
    let usages = h.column_sums();
    let is_free = |&topic: &usize| pseudo.is_none_or(|cells| cells.usages[topic] == 0.0);
    let topics: Vec<usize> = (known..w.k()).filter(is_free).collect();
    if topics.is_empty() {
        return old;
    }
    let derivative = |strength: f64| {
        w.sum_rows(|feature, row| {
            let weight = side.weight(feature);
            let [mean, shape] = gammas.features[feature].map(|own| own / weight);
            let (old, new) = (old * shape, strength * shape);
            let mut sum = Sum::ZERO;
            for &topic in &topics {
                let posterior = moved(row[topic].into() / weight * (usages[topic] + old / mean), old, new);
                let evidence = (information(variances.row(feature)[topic].into()) - old).max(0.0);
                let shrunk = posterior * new / (new + mean * usages[topic]);
                sum.add_gain(new, shrunk, evidence);
                sum.total += 1.0 - shrunk / new;
            }
            weight * shape * sum.value()
        })
    };
    let here = derivative(old);
    let factor: f64 = if here > 0.0 { 1.25 } else { 0.8 };
    let there = derivative(old * factor);
    // If the derivative does not shrink on the way, the longest step is taken.
    let steps = if there / here < 1.0 { here / (here - there) } else { f64::INFINITY };
    (old * libm::pow(factor, steps).clamp(0.5, 2.0)).clamp(LEAST_BETA, MOST)
}

//! The interval of each of a cell's proportions, from its marginal posterior.
//!
//! Where topics share genes, a count that one loses goes to another, and a proportion is far less certain than its own
//! curvature suggests. The inverse of the whole Hessian allows for that. But a posterior near 0 is far from normal, and
//! may have a second mode. So each topic's odds o get the density
//!
//! o^α (1 + o)^−(t + α₀) Π (1 − γ + γ o/ô)^y   for each unit of log o,
//!
//! in which γ is the share of a count that the topic explains at the estimate ô. The product is reduced to two values of γ
//! with the mean, the variance and the skewness of all. Those are drawn together until the curvature is that of the
//! inverse Hessian, and the density is then integrated on a grid.

use nalgebra::{DMatrix, DVector};
use topicstream_engine::solver::{Factor, dot, normalise};

use super::CellPrior;

/// The nonzeros whose products are summed at a time.
const SLICE: usize = 256;
/// The grid has this many points, within this many standard deviations of the estimate.
const POINTS: usize = 64;
const REACH: f64 = 7.0;
/// A bound within this many counts of 0 or of the whole cell is given as 0 or 1.
const NEGLIGIBLE_COUNTS: f64 = 0.01;

/// The memory that one cell takes, with `k` topics.
pub fn bytes_per_thread(k: usize) -> usize {
    8 * k * (4 * SLICE + 4 * k)
}

/// One cell, whose counts and `sizes` include any weights.
pub struct Cell<'a> {
    pub topics: &'a Factor<f64>,
    /// The counts that a unit of each topic gives.
    pub sizes: &'a [f64],
    pub features: &'a [u32],
    pub counts: &'a [f64],
}

/// The sums of γ over a cell's counts.
struct Shares {
    /// Σ y γ γᵀ.
    products: DMatrix<f64>,
    /// Σ y γ and Σ y γ³, for each topic.
    first: Vec<f64>,
    third: Vec<f64>,
}

/// The posterior of one topic's odds against all the others.
struct Marginal {
    alpha: f64,
    /// t + α₀.
    total: f64,
    log_estimate: f64,
    /// That of the log odds, as the inverse Hessian gives it.
    variance: f64,
    /// Two values of γ, and the counts that have each.
    classes: [(f64, f64); 2],
}

/// The two values, with their chances, that have this mean, variance and third central moment. `shrinkage` multiplies the variance.
fn two_points(mean: f64, variance: f64, third: f64, shrinkage: f64) -> [(f64, f64); 2] {
    let skew = third / variance;
    let width = (skew * skew + 4.0 * variance).sqrt();
    let point =
        |offset: f64| ((mean + shrinkage.sqrt() * offset).clamp(0.0, 1.0), 1.0 - offset.abs() / width);
    [point((skew + width) / 2.0), point((skew - width) / 2.0)]
}

impl Marginal {
    fn log_density(&self, log_odds: f64) -> f64 {
        let ratio = libm::exp(log_odds - self.log_estimate);
        let of_class = |&(share, counts): &(f64, f64)| counts * libm::log(1.0 - share + share * ratio);
        self.alpha * log_odds - self.total * libm::log1p(libm::exp(log_odds))
            + self.classes.iter().map(of_class).sum::<f64>()
    }

    /// The log odds below which lie these `chances`; infinite where that is beyond the grid. `others` is α₀ − α.
    fn quantiles(&self, chances: [f64; 2], others: f64) -> [f64; 2] {
        let limit = libm::log(self.total / NEGLIGIBLE_COUNTS);
        let (centre, reach) = (self.log_estimate.clamp(-limit, limit), REACH * self.variance.sqrt());
        let [start, end] = [(centre - reach).max(-limit), (centre + reach).min(limit)];
        let step = (end - start) / (POINTS - 1) as f64;
        let logs: [f64; POINTS] = std::array::from_fn(|point| self.log_density(start + step * point as f64));
        let peak = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let densities = logs.map(|log| libm::exp(log - peak));
        // Beyond the limits, the density falls as the prior's does.
        let mut below = [densities[0] / self.alpha; POINTS];
        for point in 1..POINTS {
            below[point] = below[point - 1] + step * (densities[point - 1] + densities[point]) / 2.0;
        }
        let whole = below[POINTS - 1] + densities[POINTS - 1] / others;
        chances.map(|chance| match below.partition_point(|&mass| mass < chance * whole) {
            0 => f64::NEG_INFINITY,
            POINTS => f64::INFINITY,
            next => {
                start
                    + step * (next as f64 - (below[next] - chance * whole) / (below[next] - below[next - 1]))
            }
        })
    }
}

impl Cell<'_> {
    fn shares(&self, proportions: &[f64]) -> Shares {
        let k = proportions.len();
        let mut sums = Shares { products: DMatrix::zeros(k, k), first: vec![0.0; k], third: vec![0.0; k] };
        for (features, counts) in self.features.chunks(SLICE).zip(self.counts.chunks(SLICE)) {
            let mut scaled = DMatrix::zeros(k, features.len());
            for ((column, &feature), &count) in scaled.as_mut_slice().chunks_mut(k).zip(features).zip(counts)
            {
                let row = self.topics.row(feature as usize);
                let (scale, root) = ((dot(row, proportions) + f64::MIN_POSITIVE).recip(), count.sqrt());
                for topic in 0..k {
                    let share = row[topic] * proportions[topic] * scale;
                    sums.first[topic] += count * share;
                    sums.third[topic] += count * share * share * share;
                    column[topic] = root * share;
                }
            }
            sums.products.gemm(1.0, &scaled, &scaled.transpose(), 1.0);
        }
        sums
    }

    /// The lower and the upper bounds of the cell's `proportions`, which they always contain. Each lies outside with the chance
    /// (1 − `level`)/2. Without counts they are 0 and 1.
    pub fn interval(&self, proportions: &[f64], prior: &CellPrior, level: f64) -> [Vec<f64>; 2] {
        let (k, counts) = (proportions.len(), self.counts.iter().sum::<f64>());
        let mut bounds = [vec![if k == 1 { 1.0 } else { 0.0 }; k], vec![1.0; k]];
        if counts == 0.0 || k == 1 {
            return bounds;
        }
        let Shares { products, first, third } = self.shares(proportions);
        let hessian = &products + DMatrix::from_diagonal(&DVector::from_column_slice(&prior.alpha));
        let Some(covariance) = hessian.cholesky().map(|factor| factor.inverse()) else { return bounds };
        // The topics' shares of the counts as they were fitted, with any weights, multipliers and prior.
        let mut fitted = prior.linear_terms(self.sizes, counts);
        fitted.iter_mut().zip(proportions).for_each(|(term, proportion)| *term *= proportion);
        normalise(&mut fitted, 1.0);
        let with_whole = &covariance * DVector::from_column_slice(&fitted);
        let of_whole = dot(with_whole.as_slice(), &fitted);
        let strength: f64 = prior.alpha.iter().sum();
        let log_odds = |share: f64| libm::log(share / (1.0 - share));
        for (topic, &share) in fitted.iter().enumerate() {
            let variance =
                (covariance[(topic, topic)] - 2.0 * with_whole[topic] + of_whole) / (1.0 - share).powi(2);
            // Rounding can swallow the variance of a topic that is all of a very deep cell.
            if !(variance > 0.0 && share > 0.0 && share < 1.0) {
                continue;
            }
            let (mean, square) = (first[topic] / counts, products[(topic, topic)] / counts);
            let spread = (square - mean * mean).max(1e-12 * square + 1e-100);
            let skewness = third[topic] / counts - 3.0 * mean * square + 2.0 * mean.powi(3);
            // The curvature is (t + α₀) x (1 − x) − Σ y γ (1 − γ), which grows with the variance of γ.
            let needed =
                variance.recip() - (counts + strength) * share * (1.0 - share) + counts * mean * (1.0 - mean);
            let points = two_points(mean, spread, skewness, (needed / (counts * spread)).clamp(0.0, 1.0));
            let marginal = Marginal {
                alpha: prior.alpha[topic],
                total: counts + strength,
                log_estimate: log_odds(share),
                variance,
                classes: points.map(|(share, chance)| (share, chance * counts)),
            };
            let ends = marginal.quantiles([0.5 - level / 2.0, 0.5 + level / 2.0], strength - marginal.alpha);
            let own = proportions[topic];
            let [lower, upper] =
                ends.map(|end| (1.0 + libm::exp(marginal.log_estimate - end - log_odds(own))).recip());
            (bounds[0][topic], bounds[1][topic]) = (lower.min(own), upper.max(own));
        }
        bounds
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn interval_of(topics: Vec<f64>, counts: [f64; 2]) -> [Vec<f64>; 2] {
        let topics = Factor::from_values(topics, 2).unwrap();
        let prior = CellPrior { alpha: vec![1.0; 2], means: vec![0.5; 2] };
        let share = (counts[0] + 1.0) / (counts[0] + counts[1] + 2.0);
        Cell { topics: &topics, sizes: &[1.0; 2], features: &[0, 1], counts: &counts }.interval(
            &[share, 1.0 - share],
            &prior,
            0.9,
        )
    }

    #[test]
    fn topics_without_shared_features_have_the_quantiles_of_a_beta_distribution() {
        // Beta(1, n + 1) has the quantiles 1 − (1 − p)^(1/(n + 1)).
        let [lower, upper] = interval_of(vec![1.0, 0.0, 0.0, 1.0], [0.0, 19.0]);
        let [low, high] = [0.95_f64, 0.05].map(|rest| 1.0 - rest.powf(1.0 / 20.0));
        assert!(
            (lower[0] / low - 1.0).abs() < 0.03 && (upper[0] / high - 1.0).abs() < 0.03,
            "{lower:?} {upper:?}"
        );
        assert!((lower[1] + upper[0] - 1.0).abs() < 1e-3);
    }

    #[test]
    fn equal_topics_keep_the_interval_of_the_prior_at_any_depth() {
        let [lower, upper] = interval_of(vec![0.5; 4], [5000.0, 5000.0]);
        assert!((lower[0] - 0.05).abs() < 0.005 && (upper[0] - 0.95).abs() < 0.005, "{lower:?} {upper:?}");
    }
}

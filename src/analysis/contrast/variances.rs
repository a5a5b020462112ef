//! How precise each replicate is, and what the topics' variances say of each other.

use statrs::function::gamma::digamma;

use super::linear::LinearModel;

/// Replicates whose variance is within this factor of the least weigh the same. The variances are estimates, and
/// following their small differences would add more noise than it removes.
const EQUAL_WITHIN: f64 = 2.0;
/// A topic that is constant would have a logarithm of −∞. It is given this share of the median variance, as in limma.
const LEAST_VARIANCE: f64 = 1e-5;

/// The weight of each replicate's value, whose variance is τ² between samples plus `per_cell` over its `cells`.
/// τ² is DerSimonian and Laird's estimate, from the model `by_cells`, whose weights are the cells.
pub fn weights(values: &[f64], cells: &[f64], per_cell: f64, by_cells: &LinearModel) -> Vec<f64> {
    let excess = (by_cells.fit(values).variance - per_cell) * by_cells.freedom as f64;
    let between = (excess / by_cells.residual_weight()).max(f64::MIN_POSITIVE);
    let variance = |cells: &f64| between + per_cell / cells;
    let least = cells.iter().map(variance).fold(f64::INFINITY, f64::min);
    cells.iter().map(|cells| (EQUAL_WITHIN * least / variance(cells)).min(1.0)).collect()
}

/// The slope of the digamma function.
fn trigamma(x: f64) -> f64 {
    if x < 20.0 {
        return trigamma(x + 1.0) + x.powi(-2);
    }
    x.powi(-1) + x.powi(-2) / 2.0 + x.powi(-3) / 6.0 - x.powi(-5) / 30.0 + x.powi(-7) / 42.0
}

/// Draws the topics' residual variances towards each other as limma does (Smyth 2004), and returns their degrees of
/// freedom. Shares sum to 1, so a topic can borrow no more than the freedom of K − 2 others.
pub fn moderate(variances: &mut [f64], freedom: f64) -> f64 {
    let k = variances.len() as f64;
    let mut sorted = variances.to_vec();
    sorted.sort_by(f64::total_cmp);
    let least = LEAST_VARIANCE * sorted[sorted.len() / 2];
    if k < 3.0 || least == 0.0 {
        return freedom;
    }
    // The logarithm of a variance with f degrees of freedom has this bias, and a variance of trigamma(f/2).
    let bias = |freedom: f64| digamma(freedom / 2.0) - (freedom / 2.0).ln();
    let logarithms = || variances.iter().map(|variance| variance.max(least).ln());
    let mean = logarithms().sum::<f64>() / k;
    let spread =
        logarithms().map(|own| (own - mean).powi(2)).sum::<f64>() / (k - 1.0) - trigamma(freedom / 2.0);
    let (mut low, mut borrowed) = (0.0, (k - 2.0) * freedom);
    for _ in 0..60 {
        let middle = (low + borrowed) / 2.0;
        *(if trigamma(middle / 2.0) > spread { &mut low } else { &mut borrowed }) = middle;
    }
    let prior = (mean - bias(freedom) + bias(borrowed)).exp();
    variances.iter_mut().for_each(|own| *own = (borrowed * prior + freedom * *own) / (borrowed + freedom));
    freedom + borrowed
}

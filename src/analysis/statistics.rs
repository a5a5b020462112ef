//! P-values, false discovery rates, and the arithmetic that several analyses share.

use std::f64::consts::SQRT_2;

use nalgebra::{DMatrix, DVector};
use topicstream_engine::solver::Factor;
use topicstream_kernels::Real;

/// The place of the largest of `values`.
pub fn largest(values: &[f64]) -> usize {
    (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)
}

/// A feature's term of the divergence of a topic from the `overall` frequencies, if the topic has more of it.
pub fn excess(own: f64, overall: f64) -> Option<f64> {
    (own > overall && overall > 0.0).then(|| own * (own / overall).ln() - own + overall)
}

/// The inverse of the topics' inner products, in which each feature is divided by its `overall` frequency, or left out if that is 0.
pub fn inverse_gram<T: Real>(topics: &Factor<T>, overall: impl Iterator<Item = f64>) -> DMatrix<f64> {
    let mut gram = DMatrix::zeros(topics.k(), topics.k());
    let mut row = DVector::zeros(topics.k());
    for (values, all) in topics.values().chunks(topics.k()).zip(overall).filter(|feature| feature.1 > 0.0) {
        row.iter_mut().zip(values).for_each(|(slot, &value)| *slot = value.into());
        gram.syger(all.recip(), &row, &row, 1.0);
    }
    gram.fill_upper_triangle_with_lower_triangle();
    invert(gram)
}

/// The inverse of a symmetric matrix that may be singular to rounding.
pub fn invert(mut matrix: DMatrix<f64>) -> DMatrix<f64> {
    let scales = matrix.diagonal().map(|d| d.max(f64::MIN_POSITIVE).sqrt().recip());
    let scales = &scales * scales.transpose();
    matrix.component_mul_assign(&scales);
    let ridged =
        |ridge: f64| (&matrix + DMatrix::identity(matrix.nrows(), matrix.nrows()) * ridge).cholesky();
    let inverse = [1e-12, 1e-6, 1.0].into_iter().find_map(ridged).map(|factor| factor.inverse());
    inverse.unwrap_or_else(|| DMatrix::identity(matrix.nrows(), matrix.nrows())).component_mul(&scales)
}

/// The chance that a standard normal variable is above `z`.
pub fn normal_tail(z: f64) -> f64 {
    libm::erfc(z / SQRT_2) / 2.0
}

/// The chance that a variable of mean 0, variance 1 and this skewness is above `z`, by a shifted gamma
/// distribution.
pub fn skewed_tail(z: f64, skewness: f64) -> f64 {
    if skewness < 0.01 {
        return normal_tail(z);
    }
    let shape = 4.0 / skewness.powi(2);
    statrs::function::gamma::checked_gamma_ur(shape, shape + z * shape.sqrt()).unwrap_or(1.0)
}

/// The two-sided p-value of Student's t.
pub fn student_p(t: f64, freedom: f64) -> f64 {
    statrs::function::beta::checked_beta_reg(freedom / 2.0, 0.5, freedom / (freedom + t * t)).unwrap_or(1.0)
}

/// The t whose two-sided p-value is `p`.
pub fn student_quantile(p: f64, freedom: f64) -> f64 {
    (freedom * (statrs::function::beta::inv_beta_reg(freedom / 2.0, 0.5, p).recip() - 1.0)).sqrt()
}

/// Benjamini–Hochberg false discovery rates.
pub fn false_discovery_rates(p_values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut rates: Vec<f64> = p_values.collect();
    let count = rates.len();
    let mut order: Vec<usize> = (0..count).collect();
    order.sort_by(|&a, &b| rates[b].total_cmp(&rates[a]));
    let mut least = 1.0_f64;
    for (weaker, at) in order.into_iter().enumerate() {
        least = least.min(rates[at] * count as f64 / (count - weaker) as f64);
        rates[at] = least;
    }
    rates
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tails_and_rates_have_their_textbook_values() {
        assert!((student_p(4.302653, 2.0) - 0.05).abs() < 1e-6);
        assert!((student_quantile(0.05, 2.0) - 4.302653).abs() < 1e-5);
        assert!((student_quantile(0.05, 1e5) - 1.959988).abs() < 1e-4);
        // An exponential variable has skewness 2.
        assert!((skewed_tail(2.0, 2.0) - (-3.0_f64).exp()).abs() < 1e-9);
        let rates = false_discovery_rates([0.05, 0.01, 1.0].into_iter());
        assert!(rates.iter().zip([0.075, 0.03, 1.0]).all(|(a, b)| (a - b).abs() < 1e-12), "{rates:?}");
    }
}

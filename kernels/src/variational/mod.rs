//! The arithmetic of a variational fit, in which each entry of H and W has a Gamma prior and a Gamma posterior.
//!
//! An entry is held as its posterior mean b and its *relative variance* c, the variance divided by b². With
//! γ_k = h_k w_k/μ the share of a count that topic k explains, the rate μ has the relative variance v = Σ γ_k² (c_h + c_w),
//! and the expected log μ is log μ − v/2 to second order. So the loss gains ½ Σ y v, and each entry's divergence from its prior.
//!
//! The best c follows from the entry's *information* s: its prior's shape plus Σ y γ². [`relative_variance`] gives it.

mod divergence;
mod lines;
mod step;
mod sums;

pub use self::divergence::GammaDivergence;
pub use self::lines::{AddUncertainTile, DescendUncertain, StepUncertain};
pub use self::step::Subproblems;
pub use self::sums::UncertainRows;

/// The constant of Gosper's formula, log Γ(s) ≈ s log s − s + ½ log(2π (s + ⅙)/s²), which holds for all s > 0.
const GOSPER: f64 = 1.0 / 6.0;

/// log Γ(s) − s log s + s, less a constant.
pub fn stirling_remainder(s: f64) -> f64 {
    0.5 * libm::log((s + GOSPER) / (s * s))
}

/// −2 times the derivative of [`stirling_remainder`]. It is about 1/s for a large s, and 2/s for a small one.
pub fn relative_variance(s: f64) -> f64 {
    (s + 2.0 * GOSPER) / (s * (s + GOSPER))
}

/// The inverse of [`relative_variance`].
pub fn information(c: f64) -> f64 {
    let linear = 1.0 - GOSPER * c;
    (linear + (linear * linear + 8.0 * GOSPER * c).sqrt()) / (2.0 * c)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_formulas_agree_with_the_gamma_function_and_with_each_other() {
        for s in [1e-3, 0.05, 0.4, 1.0, 7.0, 1e5] {
            let exact = libm::lgamma(s) - s * libm::log(s) + s - 0.5 * std::f64::consts::TAU.ln();
            assert!((stirling_remainder(s) - exact).abs() < 0.03 / (1.0 + s), "{s}");
            let slope = (stirling_remainder(s * 1.0001) - stirling_remainder(s * 0.9999)) / (0.0002 * s);
            assert!((-2.0 * slope / relative_variance(s) - 1.0).abs() < 1e-6, "{s}");
            assert!((information(relative_variance(s)) / s - 1.0).abs() < 1e-9, "{s}");
        }
    }
}

//! The Newton step on one feature's rates, and the gain that is still to be had.

use nalgebra::{DMatrix, DVector};
use topicstream_kernels::newton::Row;

use super::fold_changes::PSEUDOCOUNT;

/// One step leaves at least this share of a rate. The quadratic model cannot see that the loss is
/// infinite where a count meets a zero rate.
const LEAST_SHARE: f64 = 0.02;
/// The model is minimised until what it still promises is below this share of its whole promise.
const PRECISION: f64 = 0.02;
/// Each refinement can shrink a rate tenfold, so these many reach any rate that the step may.
const MOST_REFINEMENTS: usize = 12;

/// The memory for the matrices of one step or test.
pub fn bytes(k: usize) -> usize {
    6 * k * k * size_of::<f64>()
}

/// The loss around some rates: a quadratic for the counts, and the exact barrier of the pseudocounts.
pub struct Model<'a> {
    pub rates: &'a [f64],
    /// The exposure of each topic.
    pub sums: &'a [f64],
    pub slopes: &'a [f64],
    /// The packed lower triangle.
    pub hessian: &'a [f64],
}

impl Model<'_> {
    fn entry(&self, p: usize, q: usize) -> f64 {
        self.hessian[p.max(q) * (p.max(q) + 1) / 2 + p.min(q)]
    }

    /// The Newton direction at `at` for the rates that `is_free`, and the gain that it promises.
    fn direction(&self, at: &[f64], is_free: impl Fn(usize, f64) -> bool) -> (DVector<f64>, f64) {
        let k = at.len();
        let descent = DVector::from_fn(k, |p, _| {
            let curved: f64 = (0..k).map(|q| self.entry(p, q) * (at[q] - self.rates[q])).sum();
            self.slopes[p] - self.sums[p] - curved + PSEUDOCOUNT / at[p]
        });
        let diagonal = |p: usize| self.entry(p, p) + PSEUDOCOUNT / (at[p] * at[p]);
        // Scaling gives the matrix a unit diagonal, and takes out the rates that are not free.
        let scales =
            DVector::from_fn(k, |p, _| if is_free(p, descent[p]) { diagonal(p).sqrt().recip() } else { 0.0 });
        let factor = |ridge: f64| {
            DMatrix::from_fn(k, k, |p, q| {
                if p == q { 1.0 + ridge } else { self.entry(p, q) * scales[p] * scales[q] }
            })
            .cholesky()
        };
        let mut direction = descent.component_mul(&scales);
        if let Some(factor) = [1e-12, 1e-6, 1.0].into_iter().find_map(factor) {
            factor.solve_mut(&mut direction);
        }
        direction.component_mul_assign(&scales);
        let gain = direction.dot(&descent) / 2.0;
        (direction, gain)
    }

    /// A full Newton step, and the gain in log-likelihood that it promises.
    pub fn full_step(&self) -> (DVector<f64>, f64) {
        self.direction(self.rates, |_, _| true)
    }

    /// The rates after a `step`.
    pub fn after(&self, step: &DVector<f64>) -> Vec<f64> {
        self.rates.iter().zip(step).map(|(rate, change)| (rate + change).max(LEAST_SHARE * rate)).collect()
    }

    /// The rates at the model's minimum. Coordinate descent comes near it cheaply, and Newton steps
    /// finish the work where topics are alike.
    pub fn minimum(&self, promised_gain: f64) -> Vec<f64> {
        let k = self.rates.len();
        let mut at = self.rates.to_vec();
        let topics: Vec<u16> = (0..k as u16).collect();
        Row { b: &mut at, sums: self.sums, pseudo: Some(&vec![PSEUDOCOUNT; k]), first_free: 0 }.newton_step(
            self.slopes,
            &topics,
            self.hessian,
        );
        let least = |p: usize| LEAST_SHARE * self.rates[p];
        for _ in 0..MOST_REFINEMENTS {
            let (direction, gain) = self.direction(&at, |p, descent| descent > 0.0 || at[p] > least(p));
            if gain <= PRECISION * promised_gain {
                break;
            }
            let length = (0..k)
                .filter(|&p| direction[p] < 0.0)
                .map(|p| -0.9 * at[p] / direction[p])
                .fold(1.0, f64::min);
            at.iter_mut().zip(&direction).for_each(|(rate, change)| *rate += length * change);
        }
        at
    }
}

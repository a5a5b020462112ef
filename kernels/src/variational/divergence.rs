//! How far the posteriors of some entries lie from their priors.

use super::GOSPER;
use crate::Kernel;
use crate::lanes::{Lanes, Scalar, numbers_mut};

/// The kernel. All its fields have a number for each entry. An entry adds
///
/// a (r − 1 − log r) − ω (S(s) − S(a/ω)) − c (ω s − a)/2,
///
/// where a is its prior's shape, r its mean over its prior's mean, ω its weight, S [`super::stirling_remainder`], and s the
/// [`super::information`] of its relative variance c. If that is the best c, the last part cancels its share of ½ Σ y v.
pub struct GammaDivergence<'a, T> {
    pub shapes: &'a [T],
    pub ratios: &'a [T],
    pub variances: &'a [T],
    pub weights: &'a [T],
}

/// The vector of `values` from `start` on, filled up with `padding`.
#[inline(always)]
fn vector<L: Lanes>(l: L, values: &[L::T], start: usize, padding: f64) -> L::V {
    let mut vector = [l.constant(padding)];
    match values.get(start..start + L::N) {
        Some(whole) => numbers_mut::<L>(&mut vector).copy_from_slice(whole),
        None => numbers_mut::<L>(&mut vector)[..values.len() - start].copy_from_slice(&values[start..]),
    }
    vector[0]
}

impl<T: Scalar> Kernel<T> for GammaDivergence<'_, T> {
    type Output = f64;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(self, l: L) -> f64 {
        let [half, one, gosper] = [l.constant(0.5), l.constant(1.0), l.constant(GOSPER)];
        let mut total = 0.0;
        // Short stretches keep single-precision sums accurate.
        for stretch in (0..self.shapes.len()).step_by(16 * L::N) {
            let mut sum = l.constant(0.0);
            for start in (stretch..self.shapes.len()).step_by(L::N).take(16) {
                let shape = vector(l, self.shapes, start, 1.0);
                let ratio = vector(l, self.ratios, start, 1.0);
                let c = vector(l, self.variances, start, super::relative_variance(1.0));
                let weight = vector(l, self.weights, start, 1.0);
                let linear = l.sub(one, l.mul(gosper, c));
                let root = l.sqrt(l.fma(linear, linear, l.mul(l.constant(8.0 * GOSPER), c)));
                let s = l.div(l.add(linear, root), l.add(c, c));
                let own = l.div(shape, weight);
                let growth = l.div(s, own);
                let narrowing = l.div(l.mul(l.mul(growth, growth), l.add(own, gosper)), l.add(s, gosper));
                let of_variance = l.sub(l.ln(narrowing), l.mul(c, l.sub(s, own)));
                sum = l.fma(shape, l.sub(l.sub(ratio, one), l.ln(ratio)), sum);
                sum = l.fma(l.mul(half, weight), of_variance, sum);
            }
            total += l.sum(sum).into();
        }
        total
    }
}

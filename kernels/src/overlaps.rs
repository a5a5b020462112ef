//! How much the topics of a factor overlap. All the lines of a pass take the shape of their Hessians from this.

use super::Kernel;
use super::lanes::{Lanes, Scalar, numbers, numbers_mut};

/// Rows of the overlaps that are multiplied together, so that their sums fill the registers.
pub const TOGETHER: usize = 8;
/// Smaller cosines, and smaller shares of a row, are raised to these, which keeps products clear of slow denormal numbers.
const LEAST_COSINE: f64 = 1e-6;
const LEAST_SHARE: f64 = 1e-9;
/// Rows whose products are added at once, so that the sums pass through memory less often.
const ROWS_AT_ONCE: usize = 8;

/// The kernel that returns the K × K sum of p pᵀ/Σp over some rows, where p is a row times `scales`. Only the lower
/// triangle is whole.
pub struct Products<'a, T> {
    pub rows: &'a [T],
    /// The numbers from the start of one row to the next.
    pub stride: usize,
    pub scales: &'a [T],
}

impl<T: Scalar> Kernel<T> for Products<'_, T> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(self, l: L) -> Vec<f64> {
        let Self { rows, stride, scales } = self;
        let k = scales.len();
        let vectors = k.div_ceil(L::N);
        let zero = l.constant(0.0);
        let mut sums = vec![zero; k * vectors];
        let mut shares = vec![zero; ROWS_AT_ONCE * vectors];
        for rows in rows.chunks(ROWS_AT_ONCE * stride) {
            let mut inverse_totals = [T::default(); ROWS_AT_ONCE];
            for ((row, shares), inverse) in
                rows.chunks(stride).zip(shares.chunks_mut(vectors)).zip(&mut inverse_totals)
            {
                for ((share, &value), &scale) in numbers_mut::<L>(shares).iter_mut().zip(row).zip(scales) {
                    *share = value * scale;
                }
                let mut total = l.constant(1e-20);
                for &share in &*shares {
                    total = l.add(total, share);
                }
                let total = l.sum(total);
                *inverse = T::from_f64(1.0) / total;
                let least = l.splat(total * T::from_f64(LEAST_SHARE));
                for share in shares {
                    *share = l.max(*share, least);
                }
            }
            for (p, sums) in sums.chunks_mut(vectors).enumerate() {
                let mut weights = [zero; ROWS_AT_ONCE];
                for (at, weight) in weights.iter_mut().enumerate() {
                    *weight = l.splat(numbers::<L>(&shares)[at * vectors * L::N + p] * inverse_totals[at]);
                }
                for (part, sum) in sums[..=p / L::N].iter_mut().enumerate() {
                    for (at, &weight) in weights.iter().enumerate() {
                        *sum = l.fma(weight, shares[at * vectors + part], *sum);
                    }
                }
            }
        }
        sums.chunks(vectors).flat_map(|row| &numbers::<L>(row)[..k]).map(|&sum| sum.into()).collect()
    }
}

/// The cosines between the topics of a factor, in which each row counts inversely to its size. That is the
/// expected Hessian, scaled to a diagonal of ones, of a line that uses all topics alike.
#[derive(Default)]
pub struct Overlaps<T> {
    k: usize,
    /// For each block of [`TOGETHER`] rows, and each column, those rows' entries.
    blocks: Vec<[T; TOGETHER]>,
}

impl<T: Scalar> Overlaps<T> {
    /// From the sums of [`Products`], whose scales made each topic sum to 1.
    pub fn new(sums: &[f64], k: usize) -> Self {
        let scales: Vec<f64> = (0..k).map(|p| sums[p * k + p].max(1e-30).sqrt().recip()).collect();
        let mut blocks = vec![[T::default(); TOGETHER]; k.div_ceil(TOGETHER) * k];
        for p in 0..k {
            for q in 0..k {
                let cosine = sums[p.max(q) * k + p.min(q)] * scales[p] * scales[q];
                let cosine = if p == q { 1.0 } else { cosine.clamp(LEAST_COSINE, 1.0) };
                blocks[p / TOGETHER * k + q][p % TOGETHER] = T::from_f64(cosine);
            }
        }
        Self { k, blocks }
    }

    pub(crate) fn k(&self) -> usize {
        self.k
    }

    /// The entries in column `q` of the block of rows that starts at `first`.
    #[inline(always)]
    pub(crate) fn column(&self, first: usize, q: usize) -> &[T; TOGETHER] {
        &self.blocks[first / TOGETHER * self.k + q]
    }

    /// The block of rows that starts at `first`, times a vector `z` in each lane.
    #[inline(always)]
    pub(crate) fn times<L: Lanes<T = T>>(&self, l: L, first: usize, z: &[L::V]) -> [L::V; TOGETHER] {
        let mut sums = [l.constant(0.0); TOGETHER];
        for (entries, &z) in self.blocks[first / TOGETHER * self.k..].iter().zip(z) {
            for (sum, &entry) in sums.iter_mut().zip(entries) {
                *sum = l.fma(l.splat(entry), z, *sum);
            }
        }
        sums
    }
}

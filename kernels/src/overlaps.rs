//! How much the topics of a factor overlap. All the lines of a pass take the shape of their Hessians from this.

use super::lanes::{Lanes, Scalar};

/// Rows of the overlaps that are multiplied together, so that their sums fill the registers.
pub const TOGETHER: usize = 8;
/// A topic with less than this share of a row adds nothing worth the time.
const NEGLIGIBLE: f64 = 1e-6;

/// Adds Σ p pᵀ/Σp over some `rows` to the K × K `sums`, where p is a row times `scales`. Only the lower triangle is
/// summed. A row may have more numbers than there are topics.
#[inline(always)]
pub fn add_products<'a, T: Scalar>(rows: impl Iterator<Item = &'a [T]>, scales: &[T], sums: &mut [T]) {
    let k = scales.len();
    let mut shares = vec![T::default(); k];
    for row in rows {
        let mut total = T::from_f64(1e-30);
        for ((share, &value), &scale) in shares.iter_mut().zip(row).zip(scales) {
            *share = value * scale;
            total = total + *share;
        }
        let least = total * T::from_f64(NEGLIGIBLE);
        for (p, &share) in shares.iter().enumerate() {
            if share > least {
                let weight = share / total;
                for (sum, &other) in sums[p * k..][..=p].iter_mut().zip(&shares) {
                    *sum = *sum + weight * other;
                }
            }
        }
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
    /// From the sums of [`add_products`], whose scales made each topic sum to 1.
    pub fn new<S: Scalar>(sums: &[S], k: usize) -> Self {
        let scales: Vec<f64> = (0..k).map(|p| sums[p * k + p].into().max(1e-30).sqrt().recip()).collect();
        let mut blocks = vec![[T::default(); TOGETHER]; k.div_ceil(TOGETHER) * k];
        for p in 0..k {
            for q in 0..k {
                let cosine = sums[p.max(q) * k + p.min(q)].into() * scales[p] * scales[q];
                let cosine = if p == q { 1.0 } else { cosine.clamp(NEGLIGIBLE, 1.0) };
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

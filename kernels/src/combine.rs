//! A weighted sum of some rows of a factor, in double precision.

use super::lanes::{Lanes, Scalar};
use super::{FixedRows, Kernel};

/// The kernel that adds the rows at `indices`, each times its weight, to `sums`. Every instruction set gives the same bits.
pub struct Combine<'a, T> {
    pub other: FixedRows<'a, T>,
    pub indices: &'a [u32],
    pub weights: &'a [f64],
    pub sums: &'a mut [f64],
}

impl<T: Scalar> Kernel<T> for Combine<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<L: Lanes<T = T>>(self, _: L) {
        const TOGETHER: usize = 8;
        let Self { other: FixedRows { values, k, stride, .. }, indices, weights, sums } = self;
        for (indices, weights) in indices.chunks(64).zip(weights.chunks(64)) {
            for (sums, first) in sums[..k].chunks_mut(TOGETHER).zip((0..).step_by(TOGETHER)) {
                // A row's last part runs on into the next row, and those sums are dropped.
                let mut part = [0.0; TOGETHER];
                part[..sums.len()].copy_from_slice(sums);
                for (&index, weight) in indices.iter().zip(weights) {
                    let row = &values[index as usize * stride + first..][..TOGETHER];
                    for place in 0..TOGETHER {
                        part[place] += weight * row[place].into();
                    }
                }
                sums.copy_from_slice(&part[..sums.len()]);
            }
        }
    }
}

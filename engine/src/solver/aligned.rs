//! A copy of a factor whose rows each start on a cache line. A vector that straddles two lines takes two loads.
//!
//! Sums over the copy round differently, so whether one is made depends on the counts and K alone.
//!
//! It saves 13% at K = 50. Tiles of features that fit the second-level cache were slower.

use rayon::prelude::*;
use topicstream_kernels::{FixedRows, Real, SPARE};

use super::factor::{Factor, block_rows};

const CACHE_LINE: usize = 64;
/// A copy pays for itself if the rows are read this many times each.
const READS_PER_ROW: u64 = 12;

pub struct AlignedRows<T> {
    values: Vec<T>,
    /// The place of the first row.
    start: usize,
    rows: usize,
    k: usize,
}

/// The numbers from the start of one row to the next, with `k` topics of `size` bytes each.
fn stride(k: usize, size: usize) -> usize {
    k.next_multiple_of(CACHE_LINE / size)
}

/// The memory for a copy of up to this many `rows` and `k` topics, in a pass over this many `nonzeros`.
pub fn bytes(rows: usize, k: usize, size: usize, nonzeros: u64) -> usize {
    (rows.min((nonzeros / READS_PER_ROW) as usize) + 4) * stride(k, size).min(2 * k) * size
}

impl<T: Real> AlignedRows<T> {
    /// `None` if a pass over this many `nonzeros` would not gain, or if the rows are so short that most of the copy would be padding.
    pub fn of(factor: &Factor<T>, nonzeros: u64) -> Option<Self> {
        let (rows, k) = (factor.rows(), factor.k());
        let stride = stride(k, size_of::<T>());
        if nonzeros < READS_PER_ROW * rows as u64 || stride > 2 * k {
            return None;
        }
        let mut values: Vec<T> = bytemuck::zeroed_vec(rows * stride + SPARE + CACHE_LINE / size_of::<T>());
        let start = values.as_ptr().align_offset(CACHE_LINE);
        let blocks = factor.values().par_chunks(block_rows(k) * k);
        values[start..].par_chunks_mut(block_rows(k) * stride).zip(blocks).for_each(|(to, from)| {
            to.chunks_mut(stride).zip(from.chunks(k)).for_each(|(to, from)| to[..k].copy_from_slice(from))
        });
        Some(Self { values, start, rows, k })
    }

    pub fn all_rows(&self) -> FixedRows<'_, T> {
        FixedRows::spaced(&self.values[self.start..], self.rows, self.k, stride(self.k, size_of::<T>()))
    }
}

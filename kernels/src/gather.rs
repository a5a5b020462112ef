//! Copies rows of the other factor into a panel, transposing them.

use std::hint::black_box;

use super::FixedRows;
use super::lanes::{Lanes, MOST_LANES};

/// The rows to copy: those at `indices`, in order, and row 0 once these run out.
#[derive(Clone, Copy)]
pub struct Source<'a, L: Lanes> {
    pub lanes: L,
    pub other: &'a FixedRows<'a, L::T>,
    pub indices: &'a [u32],
}

/// Fills `length` vectors of each topic's row of `out`. The rows are `stride` apart, and their number
/// is padded to a multiple of four.
#[inline(always)]
pub fn gather<L: Lanes>(source: Source<L>, out: &mut [L::V], stride: usize, length: usize) {
    // Raising every value takes a quarter of the vector operations, so it is compiled out if it can be.
    match source.other.floor {
        Some(floor) => fill::<L, true>(source, source.lanes.splat(floor), out, stride, length),
        None => fill::<L, false>(source, source.lanes.constant(0.0), out, stride, length),
    }
}

#[inline(always)]
fn fill<L: Lanes, const RAISE: bool>(
    Source { lanes, other, indices }: Source<L>,
    floor: L::V,
    out: &mut [L::V],
    stride: usize,
    length: usize,
) {
    let k = other.k;
    let base = other.values.as_ptr();
    assert!((k.next_multiple_of(4) - 1) * stride + length <= out.len());
    let mut offsets = [0; MOST_LANES];
    let offsets = &mut offsets[..L::N];
    for at in 0..length {
        match indices.get(at * L::N..(at + 1) * L::N) {
            Some(whole) => offsets.copy_from_slice(whole),
            None => {
                for (lane, offset) in offsets.iter_mut().enumerate() {
                    *offset = indices.get(at * L::N + lane).copied().unwrap_or(0);
                }
            }
        }
        for offset in offsets.iter_mut() {
            *offset = (*offset).min(other.last_row) * other.stride as u32;
        }
        let mut topic = 0;
        // SAFETY: the offsets are those of rows up to `last_row`, and no block reaches more than three
        // numbers past a row, which `FixedRows` has to spare. The length of `out` was checked above.
        // 16 lanes exist only where AVX-512 was detected.
        unsafe {
            macro_rules! block {
                ($vectors:expr) => {
                    for vector in $vectors {
                        *out.get_unchecked_mut(topic * stride + at) =
                            if RAISE { lanes.max(vector, floor) } else { vector };
                        topic += 1;
                    }
                };
            }
            // Hiding each block's base keeps the compiler from adding the topic to every offset.
            #[cfg(target_arch = "x86_64")]
            while L::N == 16 && topic + 4 < k {
                block!(super::x86::gather8::<L::T, L::V>(black_box(base.add(topic)), offsets));
            }
            while topic < k {
                let base = if L::N == 16 { black_box(base.add(topic)) } else { base.add(topic) };
                block!(lanes.gather4(base, offsets));
            }
        }
    }
}

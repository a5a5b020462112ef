//! The least that an iteration must do with each nonzero: one rate, and its terms in the slopes of its
//! cell and of its feature. Benchmarks use this pass as the floor that iterations are compared with.

use topicstream_store::codec::{Decoder, Malformed};

use super::lanes::{Lanes, lanes_mut};
use super::{FLOOR, Kernel};

/// Nonzeros whose rates are taken before their slopes, so that their rows are still in the first-level cache.
const SLICE: usize = 64;

/// Rows of `k` numbers, each padded with zeros to whole vectors.
fn padded<L: Lanes>(lanes: L, values: &[L::T], k: usize) -> Vec<L::V> {
    let vector = |part: &[L::T]| {
        let mut vector = lanes.constant(0.0);
        lanes_mut::<L>(&mut vector)[..part.len()].copy_from_slice(part);
        vector
    };
    values.chunks(k).flat_map(|row| row.chunks(L::N)).map(vector).collect()
}

/// The kernel, over some chunks of rows. It returns Σ h ∂/∂h and Σ w ∂/∂w of Σ x log λ, each of which
/// equals the sum of the counts.
pub struct FusedPass<'a> {
    pub k: usize,
    pub w: &'a [f32],
    /// Each chunk, with its rows of H.
    pub chunks: Box<dyn Iterator<Item = (Decoder<'a, f32>, &'a [f32])> + 'a>,
}

#[inline(always)]
fn add_line<L: Lanes>(
    l: L,
    (indices, counts): (&[u32], &[L::T]),
    h: &[L::V],
    w: &[L::V],
    cell: &mut [L::V],
    features: &mut [L::V],
) {
    let width = h.len();
    let mut ratios = [L::T::default(); SLICE];
    for (indices, counts) in indices.chunks(SLICE).zip(counts.chunks(SLICE)) {
        for (rate, &j) in ratios.iter_mut().zip(indices) {
            let mut sum = l.constant(FLOOR);
            for (&w, &h) in w[j as usize * width..][..width].iter().zip(h) {
                sum = l.fma(w, h, sum);
            }
            *rate = l.sum(sum);
        }
        for (ratio, &count) in ratios.iter_mut().zip(counts) {
            *ratio = count / *ratio;
        }
        for (part, (&h, slope)) in h.iter().zip(&mut *cell).enumerate() {
            let mut sum = l.constant(0.0);
            for (&ratio, &j) in ratios.iter().zip(indices) {
                let at = j as usize * width + part;
                sum = l.fma(w[at], l.splat(ratio), sum);
                features[at] = l.fma(h, l.splat(ratio), features[at]);
            }
            *slope = l.add(*slope, sum);
        }
    }
}

#[inline(always)]
fn dot<L: Lanes>(l: L, a: &[L::V], b: &[L::V]) -> f64 {
    let mut sum = 0.0;
    for (&a, &b) in a.iter().zip(b) {
        sum += l.sum(l.mul(a, b)).into();
    }
    sum
}

impl Kernel<f32> for FusedPass<'_> {
    type Output = Result<[f64; 2], Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = f32>>(self, l: L) -> Self::Output {
        let width = self.k.div_ceil(L::N);
        let w = padded(l, self.w, self.k);
        let mut features = vec![l.constant(0.0); w.len()];
        let mut cell = vec![l.constant(0.0); width];
        let mut by_cell = 0.0;
        for (mut decoder, h) in self.chunks {
            for h in padded(l, h, self.k).chunks(width) {
                cell.fill(l.constant(0.0));
                // A width that the compiler knows lets it unroll the loop over a row.
                match width {
                    1 => add_line(l, decoder.line()?, &h[..1], &w, &mut cell, &mut features),
                    2 => add_line(l, decoder.line()?, &h[..2], &w, &mut cell, &mut features),
                    3 => add_line(l, decoder.line()?, &h[..3], &w, &mut cell, &mut features),
                    _ => add_line(l, decoder.line()?, h, &w, &mut cell, &mut features),
                }
                by_cell += dot(l, h, &cell);
            }
        }
        Ok([by_cell, dot(l, &w, &features)])
    }
}

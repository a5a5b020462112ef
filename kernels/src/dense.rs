//! A Newton step on every line of a small dense matrix, one line to a lane.
//!
//! All lines meet the same rows of the other factor, so nothing is gathered and nothing is summed across
//! lanes. Topics are taken in groups, which keeps the cost linear in K.

use std::ops::Range;

use super::Kernel;
use super::lanes::{Lanes, lanes_mut};

/// Lines are stored in blocks of this many, the most lanes of any instruction set.
pub const BLOCK: usize = 16;
/// Rows of a factor are padded with zeros to a multiple of this, the width of a tile of the Hessian.
pub const TILE: usize = 4;
/// The least value of a factor, for counts whose mean is 1. Its square is far from denormal numbers.
pub const FLOOR: f64 = 1e-7;
/// A step leaves at least this share of an entry, since the quadratic model overshoots towards zero.
const LEAST_SHARE: f64 = 0.1;
/// The most topics in one Newton step.
const GROUP: usize = 32;
/// Sweeps over the quadratic model. These cost about a tenth as much as its Hessian.
const SWEEPS: usize = 10;
/// Positions whose weights and rows stay in the first-level cache while all tiles are summed.
const SLICE: usize = 64;

/// The counts of some lines, and the factor that is held fixed.
#[derive(Clone, Copy)]
pub struct DenseLines<'a> {
    /// For each block of lines, and each position along them, the [`BLOCK`] lines' counts.
    pub counts: &'a [f32],
    /// A padded row for each position.
    pub other: &'a [f32],
    pub k: usize,
}

/// The kernel. It returns each line's half deviance before the step.
pub struct DenseStep<'a> {
    pub lines: DenseLines<'a>,
    /// A padded row for each line.
    pub unknowns: &'a mut [f32],
    /// The share of the Newton step that is taken.
    pub length: f32,
    /// Topics before this one are left as they are.
    pub first_free: usize,
    pub pseudo: Option<DensePseudoCounts<'a>>,
}

/// Counts that each line has in single topics. The losses that the kernel returns leave them out.
#[derive(Clone, Copy)]
pub struct DensePseudoCounts<'a> {
    /// A padded row for each line.
    pub counts: &'a [f32],
    /// What they add to each topic's column sum.
    pub usages: &'a [f32],
}

/// The sums of one group of topics.
struct Sums<L: Lanes> {
    size: usize,
    /// Σ y a/μ.
    slopes: Vec<L::V>,
    /// Σ y a aᵀ/μ², row after row. Only the tiles on and below the diagonal are summed.
    hessian: Vec<L::V>,
}

impl<L: Lanes<T = f32>> Sums<L> {
    /// Adds to the `ROWS` × [`TILE`] entries from (`top`, `left`) on. `weights` holds y/μ and y/μ², and
    /// `rows` starts at the group's first topic.
    #[inline(always)]
    fn add_tile<const ROWS: usize, const SLOPES: bool>(
        &mut self,
        l: L,
        weights: &[[L::V; 2]],
        rows: &[f32],
        stride: usize,
        top: usize,
        left: usize,
    ) {
        assert!((weights.len() - 1) * stride + (top + ROWS).max(left + TILE) <= rows.len());
        let mut tile = [[l.constant(0.0); TILE]; ROWS];
        let mut slopes = [l.constant(0.0); ROWS];
        for (at, &[ratio, weight]) in weights.iter().enumerate() {
            for p in 0..ROWS {
                // SAFETY: the assertion covers the last position's row, and so all before it.
                unsafe {
                    let a = l.splat(*rows.get_unchecked(at * stride + top + p));
                    let scaled = l.mul(a, weight);
                    #[expect(
                        clippy::needless_range_loop,
                        reason = "fixed ranges let the tile stay in registers"
                    )]
                    for q in 0..TILE {
                        tile[p][q] =
                            l.fma(scaled, l.splat(*rows.get_unchecked(at * stride + left + q)), tile[p][q]);
                    }
                    if SLOPES {
                        slopes[p] = l.fma(a, ratio, slopes[p]);
                    }
                }
            }
        }
        for p in 0..ROWS {
            self.slopes[top + p] = l.add(self.slopes[top + p], slopes[p]);
            for (sum, &term) in self.hessian[(top + p) * self.size + left..].iter_mut().zip(&tile[p]) {
                *sum = l.add(*sum, term);
            }
        }
    }

    #[inline(always)]
    fn add<const ROWS: usize>(&mut self, l: L, weights: &[[L::V; 2]], rows: &[f32], stride: usize) {
        for top in (0..self.size).step_by(ROWS) {
            self.add_tile::<ROWS, true>(l, weights, rows, stride, top, 0);
            for left in (TILE..top + ROWS).step_by(TILE) {
                self.add_tile::<ROWS, false>(l, weights, rows, stride, top, left);
            }
        }
    }

    /// Adds p/b to the slopes and p/b² to the Hessian's diagonal, for the pseudo-counts p.
    #[inline(always)]
    fn add_pseudo_counts(&mut self, l: L, pseudo: &[L::V], b: &[L::V]) {
        for (p, (&count, &b)) in pseudo.iter().zip(b).enumerate() {
            let slope = l.div(count, b);
            self.slopes[p] = l.add(self.slopes[p], slope);
            self.hessian[p * self.size + p] = l.add(self.hessian[p * self.size + p], l.div(slope, b));
        }
    }

    /// Moves `b` towards the minimum of the bent quadratic model, by coordinate descent. Its first `held` entries stay.
    #[inline(always)]
    fn step(&mut self, l: L, b: &mut [L::V], column_sums: &[f32], length: f32, held: usize) {
        let size = self.size;
        let zero = l.constant(0.0);
        let three = l.constant(3.0);
        let [mut bends, mut residuals, mut least, mut inverses, mut steps] = [[zero; GROUP]; 5];
        for p in 0..b.len() {
            for q in 0..p {
                self.hessian[q * size + p] = self.hessian[p * size + q];
            }
            let slope = self.slopes[p];
            let sum = l.splat(column_sums[p]);
            // A rational function that is close to √(s/u) near 1, and stays between ⅓ and 3.
            bends[p] = l.div(l.fma(three, slope, sum), l.fma(three, sum, slope));
            residuals[p] = l.mul(l.sub(slope, sum), bends[p]);
            least[p] =
                l.div(l.sub(l.max(l.mul(b[p], l.constant(LEAST_SHARE)), l.constant(FLOOR)), b[p]), bends[p]);
            inverses[p] = if p < held { zero } else { l.div(l.constant(1.0), self.hessian[p * size + p]) };
        }
        for _ in 0..SWEEPS {
            for p in 0..b.len() {
                let step = l.max(l.fma(residuals[p], inverses[p], steps[p]), least[p]);
                let back = l.sub(std::mem::replace(&mut steps[p], step), step);
                for (residual, &entry) in residuals.iter_mut().zip(&self.hessian[p * size..][..b.len()]) {
                    *residual = l.fma(entry, back, *residual);
                }
            }
        }
        for (p, b) in b.iter_mut().enumerate() {
            *b = l.max(l.fma(l.mul(steps[p], bends[p]), l.splat(length), *b), l.constant(FLOOR));
        }
    }
}

/// Adds Σ a b over `topics` to each of `rates`.
#[inline(always)]
fn add_rates<L: Lanes<T = f32>>(
    l: L,
    rates: &mut [L::V],
    rows: &[f32],
    stride: usize,
    topics: Range<usize>,
    b: &[L::V],
) {
    for (rate, row) in rates.iter_mut().zip(rows.chunks(stride)) {
        let mut sums = [*rate, l.constant(0.0), l.constant(0.0), l.constant(0.0)];
        for (a, b) in row[topics.clone()].as_chunks::<TILE>().0.iter().zip(b.as_chunks::<TILE>().0) {
            for i in 0..TILE {
                sums[i] = l.fma(l.splat(a[i]), b[i], sums[i]);
            }
        }
        *rate = l.max(l.add(l.add(sums[0], sums[1]), l.add(sums[2], sums[3])), l.constant(FLOOR * FLOOR));
    }
}

/// Puts one of the padded `rows` in each lane of `out`.
#[inline(always)]
fn load_rows<L: Lanes<T = f32>>(rows: &[f32], out: &mut [L::V]) {
    for (lane, row) in rows.chunks(out.len()).enumerate() {
        out.iter_mut().zip(row).for_each(|(vector, &value)| lanes_mut::<L>(vector)[lane] = value);
    }
}

impl Kernel<f32> for DenseStep<'_> {
    type Output = Vec<f32>;

    #[inline(always)]
    fn run<L: Lanes<T = f32>>(self, l: L) -> Vec<f32> {
        let DenseLines { counts, other, k } = self.lines;
        let stride = k.next_multiple_of(TILE);
        let width = other.len() / stride;
        let group = stride.div_ceil(stride.div_ceil(GROUP)).next_multiple_of(TILE);
        let zero = l.constant(0.0);
        let tiny = l.constant(FLOOR * FLOOR);
        let mut column_sums = vec![0.0; stride];
        if let Some(pseudo) = self.pseudo {
            column_sums[..k].copy_from_slice(pseudo.usages);
        }
        for row in other.chunks(stride) {
            column_sums.iter_mut().zip(row).for_each(|(sum, a)| *sum += a);
        }
        let mut sums = Sums::<L> { size: 0, slopes: vec![zero; group], hessian: vec![zero; group * group] };
        let mut rates = vec![zero; width];
        let [mut b, mut changes, mut pseudo] = [(); 3].map(|()| vec![zero; stride]);
        let mut weights = [[zero; 2]; SLICE];
        let mut losses = Vec::new();
        for (unknowns, first) in self.unknowns.chunks_mut(L::N * stride).zip((0..).step_by(L::N)) {
            let counts = &counts[first / BLOCK * BLOCK * width + first % BLOCK..];
            b[..k].fill(l.constant(FLOOR));
            load_rows::<L>(unknowns, &mut b);
            if let Some(all) = self.pseudo {
                load_rows::<L>(&all.counts[first * stride..][..unknowns.len()], &mut pseudo);
            }
            changes.copy_from_slice(&b);
            rates.fill(zero);
            let mut changed = 0..stride;
            let mut loss = zero;
            for start in (0..k).step_by(group) {
                let topics = start..stride.min(start + group);
                sums.size = topics.len();
                sums.slopes.fill(zero);
                sums.hessian.fill(tiny);
                for (rates, at) in rates.chunks_mut(SLICE).zip((0..).step_by(SLICE)) {
                    let rows = &other[at * stride..];
                    add_rates(l, rates, rows, stride, changed.clone(), &changes[changed.clone()]);
                    for ((weight, &rate), counts) in
                        weights.iter_mut().zip(&*rates).zip(counts[at * BLOCK..].chunks(BLOCK))
                    {
                        let y: L::V = bytemuck::pod_read_unaligned(bytemuck::cast_slice(&counts[..L::N]));
                        let ratio = l.quotient(y, rate);
                        *weight = [ratio, l.rough_quotient(ratio, rate)];
                        if start == 0 {
                            loss = l.add(loss, l.fma(y, l.ln(l.max(ratio, tiny)), l.sub(rate, y)));
                        }
                    }
                    // AVX-512 has the registers for a tile of four rows, and the others for two.
                    match L::N {
                        16 => sums.add::<4>(l, &weights[..rates.len()], &rows[start..], stride),
                        _ => sums.add::<2>(l, &weights[..rates.len()], &rows[start..], stride),
                    }
                }
                changes[topics.clone()].copy_from_slice(&b[topics.clone()]);
                let unpadded = &mut b[start..k.min(topics.end)];
                if self.pseudo.is_some() {
                    sums.add_pseudo_counts(l, &pseudo[start..], unpadded);
                }
                sums.step(
                    l,
                    unpadded,
                    &column_sums[start..],
                    self.length,
                    self.first_free.saturating_sub(start),
                );
                for topic in topics.clone() {
                    changes[topic] = l.sub(b[topic], changes[topic]);
                }
                changed = topics;
            }
            for (lane, row) in unknowns.chunks_mut(stride).enumerate() {
                row.iter_mut().zip(&mut b).for_each(|(slot, b)| *slot = lanes_mut::<L>(b)[lane]);
            }
            losses.extend_from_slice(&lanes_mut::<L>(&mut loss)[..unknowns.len() / stride]);
        }
        losses
    }
}

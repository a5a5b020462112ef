//! A quasi-Newton step on every line of a small dense matrix, one line to a lane.
//!
//! All lines meet the same rows of the other factor, so nothing is gathered and nothing is summed across lanes.

use super::lanes::{Lanes, lane, lanes_mut};
use super::overlaps::{Overlaps, Products};
use super::quasi_newton::{Step, StepRule, Topic};
use super::{Kernel, LineValues};

/// Lines are stored in blocks of this many, the most lanes of any instruction set.
pub const BLOCK: usize = 16;
/// Rows of a factor are padded with zeros to a multiple of this many topics, which are summed together.
pub const TILE: usize = 4;
/// The least value of a factor, for counts whose mean is 1. Its square is far from denormal numbers.
pub const FLOOR: f64 = 1e-7;
/// Positions whose rates are taken together, and those whose rows stay in the first-level cache meanwhile.
const TOGETHER: usize = 8;
const SLICE: usize = 32;

/// The kernel that prepares a factor to be held fixed.
pub struct HoldFixed<'a> {
    /// A padded row for each position along the lines.
    pub rows: &'a [f32],
    pub k: usize,
}

/// What that returns.
pub struct FixedColumns {
    positions: usize,
    /// For each slice of the positions, each topic's values and their squares. Positions beyond the last are zeros.
    columns: Vec<[f32; SLICE]>,
    squares: Vec<[f32; SLICE]>,
    overlaps: Overlaps<f32>,
    /// The linear term of the lines' subproblems, which starts as the factor's column sums.
    pub sums: Vec<f32>,
}

impl Kernel<f32> for HoldFixed<'_> {
    type Output = FixedColumns;

    #[inline(always)]
    fn run<L: Lanes<T = f32>>(self, l: L) -> FixedColumns {
        let Self { rows, k } = self;
        let stride = k.next_multiple_of(TILE);
        let positions = rows.len() / stride;
        let mut sums = vec![0.0; k];
        let mut columns = vec![[0.0; SLICE]; positions.div_ceil(SLICE) * stride];
        for (at, row) in rows.chunks(stride).enumerate() {
            for ((sum, column), &a) in sums.iter_mut().zip(&mut columns[at / SLICE * stride..]).zip(row) {
                *sum += a;
                column[at % SLICE] = a;
            }
        }
        let mut squares = columns.clone();
        for a in squares.as_flattened_mut() {
            *a *= *a;
        }
        let scales: Vec<f32> = sums.iter().map(|sum| sum.recip()).collect();
        let products = Products { rows, stride, scales: &scales }.run(l);
        FixedColumns { positions, columns, squares, overlaps: Overlaps::new(&products, k), sums }
    }
}

/// The kernel that steps some lines. If it `is_scored`, it returns each one's half deviance before the step, without
/// pseudo-counts. With few topics, the logarithms for that take as long as the sums.
pub struct DenseStep<'a> {
    /// For each block of lines, and each position along them, the [`BLOCK`] lines' counts.
    pub counts: &'a [f32],
    pub other: &'a FixedColumns,
    /// A padded row for each line.
    pub unknowns: &'a mut [f32],
    pub damping: f64,
    /// Topics before this one are left as they are.
    pub first_free: usize,
    /// Counts that each line has in single topics, shaped like `unknowns`.
    pub pseudo: Option<&'a [f32]>,
    pub is_scored: bool,
}

/// μ at each position of a slice. `columns` holds each topic's values there.
#[inline(always)]
fn set_rates<L: Lanes<T = f32>>(
    l: L,
    columns: &[[f32; SLICE]],
    topics: &[Topic<L::V>],
    rates: &mut [L::V; SLICE],
) {
    for first in (0..SLICE).step_by(TOGETHER) {
        let mut sums = [l.constant(FLOOR * FLOOR); TOGETHER];
        for (column, topic) in columns.iter().zip(topics) {
            for (sum, &a) in sums.iter_mut().zip(&column[first..first + TOGETHER]) {
                *sum = l.fma(l.splat(a), topic.b, *sum);
            }
        }
        rates[first..first + TOGETHER].copy_from_slice(&sums);
    }
}

/// Adds a slice to the slopes and diagonals. `weights` holds y/μ and y/μ² at each position.
#[inline(always)]
fn add_sums<L: Lanes<T = f32>>(
    l: L,
    [columns, squares]: [&[[f32; SLICE]]; 2],
    weights: &[[L::V; 2]; SLICE],
    topics: &mut [Topic<L::V>],
) {
    let tiles = columns.as_chunks::<TILE>().0.iter().zip(squares.as_chunks::<TILE>().0);
    for (topics, (columns, squares)) in topics.chunks_mut(TILE).zip(tiles) {
        let mut sums = [[l.constant(0.0); 2]; TILE];
        for (at, &[ratio, curvature]) in weights.iter().enumerate() {
            for (p, [slope, diagonal]) in sums.iter_mut().enumerate() {
                *slope = l.fma(l.splat(columns[p][at]), ratio, *slope);
                *diagonal = l.fma(l.splat(squares[p][at]), curvature, *diagonal);
            }
        }
        for (topic, [slope, diagonal]) in topics.iter_mut().zip(sums) {
            topic.slope = l.add(topic.slope, slope);
            topic.diagonal = l.add(topic.diagonal, diagonal);
        }
    }
}

impl Kernel<f32> for DenseStep<'_> {
    type Output = Vec<f32>;

    #[inline(always)]
    fn run<L: Lanes<T = f32>>(self, l: L) -> Vec<f32> {
        let Self { counts, first_free, damping, .. } = self;
        let FixedColumns { positions: width, columns, squares, overlaps, sums } = self.other;
        let k = sums.len();
        let stride = k.next_multiple_of(TILE);
        let zero = l.constant(0.0);
        let rule = StepRule { overlaps, first_free, damping };
        let mut step = Step::new(l, k);
        step.set_terms(0..L::N, LineValues::Shared(sums), None);
        let mut rates = [zero; SLICE];
        let mut weights = [[zero; 2]; SLICE];
        let mut losses = Vec::new();
        for (unknowns, first) in self.unknowns.chunks_mut(L::N * stride).zip((0..).step_by(L::N)) {
            let counts = &counts[first / BLOCK * BLOCK * width + first % BLOCK..];
            for (p, topic) in step.topics.iter_mut().enumerate() {
                (topic.b, topic.slope, topic.diagonal) = (l.constant(1.0), zero, zero);
                for (place, row) in unknowns.chunks(stride).enumerate() {
                    lanes_mut::<L>(&mut topic.b)[place] = row[p];
                    if let Some(pseudo) = self.pseudo {
                        lanes_mut::<L>(&mut topic.pseudo_count)[place] = pseudo[(first + place) * stride + p];
                    }
                }
            }
            let mut loss = zero;
            for (slice, (columns, squares)) in columns.chunks(stride).zip(squares.chunks(stride)).enumerate()
            {
                set_rates(l, columns, &step.topics, &mut rates);
                let positions = SLICE.min(width - slice * SLICE);
                for (at, (weight, &rate)) in weights.iter_mut().zip(&rates[..positions]).enumerate() {
                    let y = &counts[(slice * SLICE + at) * BLOCK..][..L::N];
                    let y: L::V = bytemuck::pod_read_unaligned(bytemuck::cast_slice(y));
                    let ratio = l.quotient(y, rate);
                    *weight = [ratio, l.rough_quotient(ratio, rate)];
                    if self.is_scored {
                        let log = l.ln(l.max(ratio, l.constant(FLOOR * FLOOR)));
                        loss = l.add(loss, l.fma(y, log, l.sub(rate, y)));
                    }
                }
                weights[positions..].fill([zero; 2]);
                add_sums(l, [columns, squares], &weights, &mut step.topics);
            }
            step.take(rule, FLOOR);
            for (place, row) in unknowns.chunks_mut(stride).enumerate() {
                for (slot, topic) in row.iter_mut().zip(&step.topics) {
                    *slot = lane::<L>(&topic.next, place);
                }
                losses.extend(self.is_scored.then_some(lane::<L>(&loss, place)));
            }
        }
        losses
    }
}

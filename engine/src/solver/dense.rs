//! Fits a matrix that is small enough to be held densely.

use rayon::prelude::*;
use topicstream_kernels::Isa;
use topicstream_kernels::dense::{BLOCK, DenseStep, FLOOR, FixedColumns, HoldFixed, TILE};

use super::factor::Factor;
use super::pair::Pair;

/// The fit has settled when this many iterations together gain less than the tolerance.
const WINDOW: usize = 3;
/// An extrapolated entry keeps at least this share of its value.
const GUARD: f32 = 0.3;
/// Steps are damped four times more while they fail to gain. Beyond the most, only rounding is left.
const LEAST_DAMPING: f64 = 0.02;
const MOST_DAMPING: f64 = 10.0;
/// The lines of one parallel task.
const TASK: usize = 4 * BLOCK;

/// The fields of [`DenseStep`] that say how all the lines are stepped.
#[derive(Clone, Copy)]
struct Rule<'a> {
    damping: f64,
    first_free: usize,
    pseudo: Option<&'a [f32]>,
    is_scored: bool,
}

const PLAIN: Rule = Rule { damping: LEAST_DAMPING, first_free: 0, pseudo: None, is_scored: true };

/// The lines of one orientation, as [`DenseStep`] describes them.
struct Lines {
    count: usize,
    blocks: Vec<f32>,
}

impl Lines {
    fn new(count: usize, width: usize, value: impl Fn(usize, usize) -> f32) -> Self {
        let entry = |at: usize| {
            let line = at / (BLOCK * width) * BLOCK + at % BLOCK;
            if line < count { value(line, at / BLOCK % width) } else { 0.0 }
        };
        Self { count, blocks: (0..count.next_multiple_of(BLOCK) * width).map(entry).collect() }
    }

    fn step(&self, isa: Isa, other: &FixedColumns, unknowns: &mut [f32], rule: Rule) -> Vec<f32> {
        let Rule { damping, first_free, pseudo, is_scored } = rule;
        let stride = unknowns.len() / self.count;
        let width = self.blocks.len() / self.count.next_multiple_of(BLOCK);
        let step = |(task, unknowns): (usize, &mut [f32])| {
            let counts = &self.blocks[task * TASK * width..];
            let pseudo = pseudo.map(|pseudo| &pseudo[task * TASK * stride..]);
            isa.dense_step(DenseStep { counts, other, unknowns, damping, first_free, pseudo, is_scored })
        };
        unknowns.par_chunks_mut(TASK * stride).enumerate().flat_map_iter(step).collect()
    }
}

/// What the model's terms ask of W, with a row for each column of the matrix.
#[derive(Clone, Copy)]
pub struct Constraints<'a> {
    /// How many leading topics keep their shape.
    pub held: usize,
    /// The counts of a pseudo-cell for each topic.
    pub pseudo: Option<&'a Factor<f32>>,
}

/// The best usage of each pseudo-cell for the padded `w`, and half the deviance of those from `held` on.
fn fit_pseudo_cells(counts: &[f32], w: &[f32], k: usize, held: usize) -> (Vec<f32>, f64) {
    let entries = |topic: usize| {
        let pairs = counts[topic..].iter().zip(&w[topic..]).step_by(k.next_multiple_of(TILE));
        pairs.map(|(&count, &w)| (f64::from(count), f64::from(w)))
    };
    let usage = |topic| {
        entries(topic).map(|entry| entry.0).sum::<f64>() / entries(topic).map(|entry| entry.1).sum::<f64>()
    };
    let usages: Vec<f64> = (0..k).map(usage).collect();
    let loss = |topic: usize| {
        entries(topic).map(|(count, w)| count * libm::log(count / (usages[topic] * w))).sum::<f64>()
    };
    (usages.iter().map(|&usage| usage as f32).collect(), (held..k).map(loss).sum())
}

/// The factor with padded rows, and with each topic multiplied by its scale.
fn pad(factor: &Factor<f32>, scales: &[f64]) -> Vec<f32> {
    let stride = factor.k().next_multiple_of(TILE);
    let mut padded = vec![0.0; factor.rows() * stride];
    for (slots, row) in padded.chunks_mut(stride).zip(factor.values().chunks(factor.k())) {
        slots
            .iter_mut()
            .zip(row)
            .zip(scales)
            .for_each(|((slot, &value), scale)| *slot = (f64::from(value) * scale).max(FLOOR) as f32);
    }
    padded
}

fn unpad(padded: &[f32], k: usize, scale: f32) -> Factor<f32> {
    let stride = k.next_multiple_of(TILE);
    Factor::from_rows(padded.len() / stride, k, |line, row| {
        row.iter_mut().zip(&padded[line * stride..]).for_each(|(slot, value)| *slot = value * scale)
    })
}

/// Replaces `before` by `now`, and carries `now` on by β times their difference. Padding stays zero.
fn extrapolate(now: &mut [f32], before: &mut [f32], beta: f32) {
    for (now, before) in now.iter_mut().zip(before) {
        let ahead = *now + beta * (*now - std::mem::replace(before, *now));
        *now = if ahead > GUARD * *now { ahead } else { GUARD * *now };
    }
}

/// When a fit ends.
#[derive(Clone, Copy)]
pub struct Effort {
    pub most_iterations: usize,
    pub tolerance: f64,
}

/// A fit, and half its deviance with that of any pseudo-cells.
#[derive(Clone)]
pub struct DenseFit {
    pub pair: Pair<f32>,
    pub loss: f64,
}

/// A matrix in both orientations, scaled to a mean of 1.
pub struct DenseMatrix {
    rows: Lines,
    columns: Lines,
    mean: f64,
}

impl DenseMatrix {
    /// `counts` holds rows of `columns` counts, not all zero.
    pub fn new(counts: &[f32], columns: usize) -> Self {
        let rows = counts.len() / columns;
        let mean = counts.iter().map(|&count| f64::from(count)).sum::<f64>() / counts.len() as f64;
        let value = |i: usize, j: usize| (f64::from(counts[i * columns + j]) / mean) as f32;
        Self {
            rows: Lines::new(rows, columns, value),
            columns: Lines::new(columns, rows, |j, i| value(i, j)),
            mean,
        }
    }

    /// The numbers of rows and of columns.
    pub fn shape(&self) -> (usize, usize) {
        (self.rows.count, self.columns.count)
    }

    pub fn count(&self, row: usize, column: usize) -> f32 {
        self.rows.blocks[(row / BLOCK * self.columns.count + column) * BLOCK + row % BLOCK] * self.mean as f32
    }

    /// The rows' totals, and the columns' shares.
    pub fn fit_with_one_topic(&self) -> Pair<f32> {
        let (rows, columns) = self.shape();
        let h = Factor::from_rows(rows, 1, |i, row| row[0] = (0..columns).map(|j| self.count(i, j)).sum());
        let mut w =
            Factor::from_rows(columns, 1, |j, row| row[0] = (0..rows).map(|i| self.count(i, j)).sum());
        w.normalise_columns();
        Pair { h, w }
    }

    /// H and W as the kernel takes them, with each topic's two means equal.
    fn pad(&self, Pair { h, w }: &Pair<f32>) -> [Vec<f32>; 2] {
        let shape = self.columns.count as f64 / self.rows.count as f64;
        let balance = |(h, w): (f64, f64)| {
            (h.max(f64::MIN_POSITIVE.sqrt()) / w.max(f64::MIN_POSITIVE.sqrt()) * shape).sqrt()
        };
        let balances = h.column_sums().into_iter().zip(w.column_sums()).map(balance);
        let root = self.mean.sqrt();
        let (for_h, for_w): (Vec<f64>, Vec<f64>) =
            balances.map(|balance| ((balance * root).recip(), balance / root)).unzip();
        [pad(h, &for_h), pad(w, &for_w)]
    }

    /// How badly each row, and each column, is fitted.
    pub fn misfits(&self, isa: Isa, pair: &Pair<f32>) -> [Vec<f32>; 2] {
        let k = pair.h.k();
        let [mut h, mut w] = self.pad(pair);
        let [fixed_h, fixed_w] = [&h, &w].map(|rows| isa.hold_fixed(HoldFixed { rows, k }));
        [(&self.rows, fixed_w, &mut h), (&self.columns, fixed_h, &mut w)]
            .map(|(lines, other, unknowns)| lines.step(isa, &other, unknowns, PLAIN))
    }

    /// Steps H and then W, from a point that Nesterov's momentum has carried ahead. The loss is taken
    /// between the two steps. An iteration that does not gain is undone, and the momentum starts again.
    pub fn fit(&self, isa: Isa, start: &Pair<f32>, constraints: Constraints, effort: Effort) -> DenseFit {
        let k = start.h.k();
        let Constraints { held, pseudo } = constraints;
        let pseudo = pseudo.map(|counts| pad(counts, &vec![self.mean.recip(); k]));
        let mut best = self.pad(start);
        let mut ahead = best.clone();
        let mut losses: Vec<f64> = Vec::new();
        let mut streak = 0.0;
        let mut damping = LEAST_DAMPING;
        for _ in 0..effort.most_iterations {
            let [h, w] = &mut ahead;
            self.rows.step(
                isa,
                &isa.hold_fixed(HoldFixed { rows: w, k }),
                h,
                Rule { damping, is_scored: false, ..PLAIN },
            );
            let (usages, penalty) =
                pseudo.as_ref().map(|counts| fit_pseudo_cells(counts, w, k, held)).unwrap_or_default();
            let mut fixed_h = isa.hold_fixed(HoldFixed { rows: h, k });
            fixed_h.sums.iter_mut().zip(usages).for_each(|(sum, usage)| *sum += usage);
            let columns = self.columns.step(
                isa,
                &fixed_h,
                w,
                Rule { damping, first_free: held, pseudo: pseudo.as_deref(), ..PLAIN },
            );
            let loss = (columns.into_iter().map(f64::from).sum::<f64>() + penalty) * self.mean;
            if !losses.last().is_none_or(|&last| loss < last) {
                damping *= if streak <= 1.0 { 4.0 } else { 1.0 };
                if damping > MOST_DAMPING {
                    break;
                }
                streak = 0.0;
                ahead.clone_from(&best);
                continue;
            }
            ahead
                .iter_mut()
                .zip(&mut best)
                .for_each(|(now, before)| extrapolate(now, before, streak / (streak + 2.0)));
            streak += 1.0;
            damping = (damping / 2.0).max(LEAST_DAMPING);
            losses.push(loss);
            if losses.len() > WINDOW && losses[losses.len() - 1 - WINDOW] - loss < effort.tolerance {
                break;
            }
        }
        let [h, w] = best.map(|padded| unpad(&padded, k, self.mean.sqrt() as f32));
        DenseFit { pair: Pair { h, w }, loss: losses[losses.len() - 1] }
    }
}

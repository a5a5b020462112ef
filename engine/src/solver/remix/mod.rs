//! A Newton step along the directions in which iterations crawl.
//!
//! Adding a little of one topic to another, and taking as much from its usage, leaves H Wᵀ as it is: W
//! becomes W (I + E), and H becomes H (I + E)⁻ᵀ. An iteration moves one factor at a time, so it can take
//! only tiny steps of this kind. Yet all that resists them is that entries at zero cannot follow.
//!
//! So the K × K *mixing* E is solved for on its own. Its gradient (the *force*) comes from the last step of W, and its
//! Hessian (the *resistance*) from the zeros in a sample of the cells and features. Neither needs a pass over the counts.

mod resistance;
mod sample;

use nalgebra::DMatrix;
use rayon::prelude::*;
use topicstream_kernels::{FLOOR, Isa, Real};

use self::resistance::Resistance;
use self::sample::{Sample, TASK};
use super::factor::{Factor, dot, raise};
use super::pair::Pair;

/// The most topics for which a remix is made, since its memory grows with their square.
pub const MOST_REMIXED: usize = 64;
/// The most cells and features in the samples.
const CELLS: usize = 2048;
const FEATURES: usize = 4096;
/// A ridge, as a share of the Hessian's diagonal with H held. It keeps the step finite where no entry is zero.
const RIDGE: f64 = 1e-4;
/// The conjugate gradients end after this many steps, or once the squared residual has shrunk to this share.
const MOST_STEPS: usize = 60;
const RESIDUAL: f64 = 1e-3;
/// No topic gains or loses more than this share of its counts to any one other.
const MOST_MIXED: f64 = 0.2;
/// No entry changes by more than this factor. Larger changes leave the quadratic model, and cost the next
/// iteration more to mend than they gain.
const MOST_CHANGE: f64 = 1.3;

/// The K × K matrix to which `add` has added for each of `lines`. It sees the matrix column after column.
fn sum<L: Sync>(k: usize, lines: &[L], add: impl Fn(&L, &mut [f64]) + Sync) -> DMatrix<f64> {
    let part = |lines: &[L]| {
        let mut part = DMatrix::zeros(k, k);
        lines.iter().for_each(|line| add(line, part.as_mut_slice()));
        part
    };
    let parts: Vec<_> = lines.par_chunks(TASK).map(part).collect();
    parts.iter().fold(DMatrix::zeros(k, k), |sum, part| sum + part)
}

/// Solves `resist`(E) = `force` by conjugate gradients. `diagonal` is that of the linear map `resist`.
fn balance(
    mut force: DMatrix<f64>,
    diagonal: &DMatrix<f64>,
    resist: impl Fn(&DMatrix<f64>) -> DMatrix<f64>,
) -> DMatrix<f64> {
    // The diagonal of E only rescales the topics, so it stays zero.
    force.fill_diagonal(0.0);
    let mut mixing = DMatrix::zeros(force.nrows(), force.ncols());
    let mut direction = force.component_div(diagonal);
    let mut residual = force.dot(&direction);
    let enough = RESIDUAL * residual;
    for _ in 0..MOST_STEPS {
        if residual <= enough {
            break;
        }
        let mut response = resist(&direction);
        response.fill_diagonal(0.0);
        let length = residual / direction.dot(&response);
        mixing += &direction * length;
        force -= response * length;
        let steepest = force.component_div(diagonal);
        let before = std::mem::replace(&mut residual, force.dot(&steepest));
        direction = steepest + direction * (residual / before);
    }
    mixing
}

/// A sampled feature's part in the force on the mixing.
struct Pull<'a> {
    row: &'a [f32],
    /// Its Hessian times its last step. A Newton step solves Hessian · step = −gradient, so this is minus its gradient.
    slopes: Vec<f64>,
    /// Its Hessian's diagonal.
    curvatures: Vec<f64>,
}

impl Pull<'_> {
    /// Adds each of `scales` times the row, raised to `power`, to a column of `sums`.
    fn add_to(&self, sums: &mut [f64], scales: &[f64], power: i32) {
        for (column, scale) in sums.chunks_mut(scales.len()).zip(scales) {
            column
                .iter_mut()
                .zip(self.row)
                .for_each(|(sum, &value)| *sum += scale * f64::from(value).powi(power));
        }
    }
}

/// The mixing E, for topics that sum to 1. Column k says how much of each topic is added to topic k.
pub struct Remix(DMatrix<f64>);

impl Remix {
    /// The memory that finding one takes.
    pub fn shared_bytes(k: usize) -> usize {
        (CELLS + FEATURES) * (4 * k * k + 56 * k + 256)
    }

    /// The memory that a thread takes for a panel, and for the Hessians of a task.
    pub fn bytes_per_thread(k: usize) -> usize {
        4 * FEATURES * (k + 8) + (8 * TASK + 64) * k * k
    }

    /// The remix that an iteration calls for, which has moved W from that of `start` to `solved`. The H of
    /// `start` must be the best for its W. `totals` holds each cell's counts. `None` if rounding spoils it.
    pub fn after_step<T: Real>(
        start: &Pair<T>,
        solved: &Factor<T>,
        totals: &[f64],
        isa: Isa,
    ) -> Option<Self> {
        let k = solved.k();
        let topic_sums = start.w.column_sums();
        let to_shares: Vec<f64> = topic_sums.iter().map(|sum| sum.recip()).collect();
        let sizes = start.topic_sizes();
        let filled = totals.iter().map(|&total| f64::from(total > 0.0));
        let cells = Sample::of(&start.h, &topic_sums, filled, CELLS);
        let shares = (0..solved.rows()).map(|j| dot(solved.row(j), &to_shares));
        let features = Sample::of(solved, &to_shares, shares, FEATURES);

        let of_cell = |place, hessian| Resistance::new(cells.rows.row(place), cells.weights[place], hessian);
        let of_cells = cells.map_hessians(&features, &vec![1.0; k], isa, of_cell);
        let of_feature = |place: usize, hessian: Vec<f64>| {
            let row = features.rows.row(place);
            let [from, to] = [&start.w, solved].map(|w| w.row(features.numbers[place]));
            let step: Vec<f64> = (0..k).map(|p| (to[p] - from[p]).into() * to_shares[p]).collect();
            let slopes = hessian.chunks(k).map(|entries| dot(entries, &step)).collect();
            let curvatures = hessian.iter().step_by(k + 1).copied().collect();
            (Pull { row, slopes, curvatures }, Resistance::new(row, features.weights[place], hessian))
        };
        let (pulls, of_features): (Vec<_>, Vec<_>) =
            features.map_hessians(&cells, &sizes, isa, of_feature).into_iter().unzip();

        let force = sum(k, &pulls, |pull, sums| pull.add_to(sums, &pull.slopes, 1));
        let ridge = sum(k, &pulls, |pull, sums| pull.add_to(sums, &pull.curvatures, 2)) * RIDGE;
        // Cells are mixed by the transpose of what mixes the features, and the other way.
        let diagonal = sum(k, &of_features, Resistance::add_diagonal)
            + sum(k, &of_cells, Resistance::add_diagonal).transpose()
            + &ridge;
        let mixing = balance(force, &diagonal, |mixing| {
            let transposed = mixing.transpose();
            sum(k, &of_features, |line, force| line.add_force(mixing.as_slice(), force))
                + sum(k, &of_cells, |line, force| line.add_force(transposed.as_slice(), force)).transpose()
                + ridge.component_mul(mixing)
        });
        let moved = mixing.map_with_location(|from, to, share| share * (sizes[to] / sizes[from]).max(1.0));
        let shortened = mixing * (MOST_MIXED / moved.amax()).min(1.0);
        shortened.iter().all(|share| share.is_finite()).then_some(Self(shortened))
    }

    /// Mixes the topics of `pair`, and their usage so as to keep its rates.
    pub fn apply<T: Real>(&self, pair: &mut Pair<T>) {
        let sums = pair.w.column_sums();
        let forward =
            self.0.map_with_location(|from, to, share| share * sums[to] / sums[from] + f64::from(from == to));
        let Some(back) = forward.transpose().try_inverse() else { return };
        for (factor, mixing) in [(&mut pair.w, forward), (&mut pair.h, back)] {
            factor.update_rows(|_, row| {
                let mut before = [T::default(); MOST_REMIXED];
                before[..row.len()].copy_from_slice(row);
                for (value, column) in row.iter_mut().zip(mixing.as_slice().chunks(sums.len())) {
                    let old: f64 = (*value).into();
                    let mixed = dot(&before, column).max(old / MOST_CHANGE).min(old * MOST_CHANGE);
                    *value = raise(T::from_f64(mixed), T::from_f64(FLOOR));
                }
            });
        }
    }
}

#[cfg(test)]
mod tests;

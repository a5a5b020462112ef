//! A small dense matrix that stands in for the counts: similar cells are summed, and so are similar features.
//!
//! Sums of Poisson counts are Poisson, with the sums of the rows of H and W as their factors. So the
//! stand-in has the model's form, and its optima lie near those of the counts.

use topicstream_store::matrix::Totals;
use topicstream_store::{Result, Rows, Watch};

use super::cluster::{self, Grouping};
use super::spectral;
use crate::kernels::Real;
use crate::solver::dense::DenseMatrix;
use crate::solver::passes::Passes;
use crate::solver::{Factor, Pair, dot};

/// The share of each row that a lifted factor spreads over all topics. The members of a group differ, so
/// none may start at zero because its group is.
const DOUBT: f64 = 0.02;

/// How large the stand-ins are at most.
#[derive(Clone, Copy)]
pub struct Size {
    /// The rows of the coarse one, and of the fine one.
    pub rows: usize,
    pub fine_rows: usize,
    pub columns: usize,
    /// The spectral directions in which cells and features are compared.
    pub dimensions: usize,
}

impl Size {
    /// For a pilot of this shape, from a matrix with this many `nonzeros`. More rows rank optima better,
    /// while more columns change little.
    pub fn of(cells: usize, features: usize, k: usize, nonzeros: f64) -> Self {
        let rows = (24 * k).clamp(128, (4 * k).max(1024)).min(cells);
        let columns = (12 * k + 16).clamp(96, (3 * k).max(512)).min(features);
        // A stand-in must be much smaller than the counts to be worth its while, but have room for the topics.
        let scale = (nonzeros / 8.0 / (rows * columns) as f64).sqrt().min(1.0);
        let shrunk = |side: usize| ((side as f64 * scale) as usize).max(3 * k + 16).min(side);
        let rows = shrunk(rows);
        Self {
            rows,
            fine_rows: (6 * rows).min(cells),
            columns: shrunk(columns),
            dimensions: (2 * k).clamp(16, 64).next_multiple_of(4),
        }
    }

    /// The memory for the stand-ins of a pilot with this many cells and features, and for making them.
    pub fn shared_bytes(self, lines: usize, k: usize) -> usize {
        let optima = 2 * super::explore::TRIALS * (self.fine_rows + 3 * self.columns) * k;
        16 * (self.rows + self.fine_rows) * self.columns + lines * (8 * self.dimensions + 32) + 4 * optima
    }

    /// The memory that a thread takes for a trial, or to carry a fit from one stand-in to the other.
    pub fn bytes_per_thread(self, lines: usize, k: usize) -> usize {
        4 * (k + 20) * (8 * (self.fine_rows + self.columns) + lines)
            + 64 * self.fine_rows
            + 32 * (k + 16).pow(2)
    }
}

pub struct StandIn {
    pub matrix: DenseMatrix,
    cells: Grouping,
    features: Grouping,
}

/// Two stand-ins with the same columns.
pub struct StandIns {
    pub coarse: StandIn,
    pub fine: StandIn,
}

impl StandIns {
    /// The matrix must have some counts.
    pub fn new(passes: &Passes, size: Size, seed: u64, watch: &Watch) -> Result<Self> {
        let matrix = passes.matrix;
        let [cells, features] = spectral::embed(passes, size.dimensions, seed)?;
        let ([coarse, fine], [features]) = rayon::join(
            || cluster::group(&cells, &matrix.totals.cells, [size.rows, size.fine_rows]),
            || cluster::group(&features, &matrix.totals.features, [size.columns]),
        );
        let width = features.groups;
        let mut counts = vec![0.0; fine.groups * width];
        let sum_features = |_: &_, rows: Rows| {
            let mut sums = Rows::default();
            let mut line = vec![0.0; width];
            for (indices, values) in rows.lines() {
                indices
                    .iter()
                    .zip(values)
                    .for_each(|(&j, value)| line[features.of[j as usize] as usize] += value);
                for &j in indices {
                    let group = features.of[j as usize];
                    if line[group as usize] > 0.0 {
                        sums.push(group, std::mem::take(&mut line[group as usize]));
                    }
                }
                sums.end_line();
            }
            sums
        };
        matrix.rows.scan(sum_features, |chunk, rows| {
            for (cell, (columns, values)) in chunk.span().zip(rows.lines()) {
                let sums = &mut counts[fine.of[cell] as usize * width..][..width];
                columns.iter().zip(values).for_each(|(&column, value)| sums[column as usize] += value);
            }
            watch.check()
        })?;
        // Each fine group lies within one coarse group.
        let mut parents = vec![0; fine.groups];
        (0..matrix.cells())
            .filter(|&cell| matrix.totals.cells[cell] > 0.0)
            .for_each(|cell| parents[fine.of[cell] as usize] = coarse.of[cell] as usize);
        let mut coarse_counts = vec![0.0; coarse.groups * width];
        for (row, parent) in counts.chunks(width).zip(parents) {
            coarse_counts[parent * width..].iter_mut().zip(row).for_each(|(sum, count)| *sum += count);
        }
        Ok(Self {
            coarse: StandIn {
                matrix: DenseMatrix::new(&coarse_counts, width),
                cells: coarse,
                features: features.clone(),
            },
            fine: StandIn { matrix: DenseMatrix::new(&counts, width), cells: fine, features },
        })
    }
}

/// Gives each member its group's row, scaled to expect the member's total. `weights` holds the column
/// sums of the other factor.
fn lift<T: Real>(grouped: &Factor<f32>, weights: &[f64], grouping: &Grouping, totals: &[f64]) -> Factor<T> {
    let sums = grouped.column_sums();
    let all = dot(&sums, weights);
    Factor::from_rows(totals.len(), grouped.k(), |line, row| {
        let group = grouping.of[line] as usize;
        for ((slot, &value), sum) in row.iter_mut().zip(grouped.row(group)).zip(&sums) {
            *slot = T::from_f64(
                totals[line]
                    * ((1.0 - DOUBT) * f64::from(value) / dot(grouped.row(group), weights)
                        + DOUBT * sum / all),
            );
        }
    })
}

impl StandIn {
    /// A fit of the matrix that the stand-in was made from, as a start for the stand-in.
    pub fn sum(&self, Pair { h, w }: &Pair<f32>) -> Pair<f32> {
        let sum = |factor: &Factor<f32>, grouping: &Grouping| {
            let mut sums = Factor::zeros(grouping.groups, factor.k());
            for (row, &group) in factor.values().chunks(factor.k()).zip(&grouping.of) {
                sums.values_mut()[group as usize * factor.k()..]
                    .iter_mut()
                    .zip(row)
                    .for_each(|(sum, value)| *sum += value);
            }
            sums
        };
        Pair { h: sum(h, &self.cells), w: sum(w, &self.features) }
    }

    /// A fit of the stand-in, as a start for the matrix that it was made from.
    pub fn lift<T: Real>(&self, Pair { h, w }: &Pair<f32>, totals: &Totals) -> Pair<T> {
        Pair {
            h: lift(h, &w.column_sums(), &self.cells, &totals.cells),
            w: lift(w, &h.column_sums(), &self.features, &totals.features),
        }
    }
}

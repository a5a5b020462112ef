//! A small dense matrix that stands in for the counts: similar cells are summed, and so are similar features.
//!
//! Sums of Poisson counts are Poisson, with the sums of the rows of H and W as their factors. So the
//! stand-in has the model's form, and its optima lie near those of the counts.

use topicstream_kernels::Real;
use topicstream_store::matrix::Totals;
use topicstream_store::{Result, Rows, Watch};

use super::cluster::{self, Grouping};
use super::spectral;
use crate::solver::dense::DenseMatrix;
use crate::solver::passes::Passes;
use crate::solver::{Factor, Pair, dot};

/// The share of each row that a lifted factor spreads over all topics. The members of a group differ, so
/// none may start at zero because its group is.
const DOUBT: f64 = 0.02;

/// The fine stand-in has this many times the entries of the coarse one, and at most so many times its
/// rows or its columns.
const FINER: usize = 9;
const MOST_FINER_SIDE: usize = 6;
/// The coarse stand-in has at most one entry for this many nonzeros, or it would not be worth its while.
const NONZEROS_PER_ENTRY: f64 = 20.0;

/// The rows and columns of a stand-in.
#[derive(Clone, Copy)]
pub struct Shape {
    pub rows: usize,
    pub columns: usize,
}

impl Shape {
    pub fn entries(self) -> usize {
        self.rows * self.columns
    }
}

/// How large the stand-ins are at most.
#[derive(Clone, Copy)]
pub struct Size {
    pub coarse: Shape,
    pub fine: Shape,
    /// The spectral directions in which cells and features are compared.
    pub dimensions: usize,
}

impl Size {
    /// For a pilot of this shape, from a matrix with this many `nonzeros`.
    pub fn of(cells: usize, features: usize, k: usize, nonzeros: f64) -> Self {
        let rows = (24 * k).clamp(128, (4 * k).max(1024)).min(cells);
        let columns = (12 * k + 16).clamp(96, (3 * k).max(512)).min(features);
        let scale = (nonzeros / NONZEROS_PER_ENTRY / (rows * columns) as f64).sqrt().min(1.0);
        // However small it is made, it must have room for the topics.
        let shrunk = |side: usize| ((side as f64 * scale) as usize).max(3 * k + 16).min(side);
        let coarse = Shape { rows: shrunk(rows), columns: shrunk(columns) };
        // Summing features hides the topics that change many of them a little, so columns come first.
        let columns = (MOST_FINER_SIDE * coarse.columns).min(features);
        let rows = (FINER * coarse.entries() / columns).min(MOST_FINER_SIDE * coarse.rows).min(cells);
        Self { coarse, fine: Shape { rows, columns }, dimensions: (2 * k).clamp(16, 64).next_multiple_of(4) }
    }

    /// The memory for the stand-ins of a pilot with this many cells and features, and for making them.
    pub fn shared_bytes(self, lines: usize, k: usize) -> usize {
        let Self { coarse, fine, dimensions } = self;
        let optima = 2 * super::explore::TRIALS * (fine.rows + 2 * fine.columns) * k;
        12 * (coarse.entries() + fine.entries()) + lines * (8 * dimensions + 32) + 4 * optima
    }

    /// The memory that a thread takes for a trial, or to carry a fit from one stand-in to the other.
    pub fn bytes_per_thread(self, lines: usize, k: usize) -> usize {
        let Shape { rows, columns } = self.fine;
        4 * (k + 20) * (8 * (rows + columns) + lines) + 64 * rows.max(columns) + 32 * (k + 16).pow(2)
    }
}

pub struct StandIn {
    pub matrix: DenseMatrix,
    cells: Grouping,
    features: Grouping,
}

/// Two stand-ins. Each row or column of the fine one lies within one of the coarse one.
pub struct StandIns {
    pub coarse: StandIn,
    pub fine: StandIn,
}

impl StandIns {
    /// The matrix must have some counts.
    pub fn new(passes: &Passes, size: Size, seed: u64, watch: &Watch) -> Result<Self> {
        let matrix = passes.matrix;
        let [cells, features] = spectral::embed(passes, size.dimensions, seed)?;
        let ([coarse, fine], [coarse_features, features]) = rayon::join(
            || cluster::group(&cells, &matrix.totals.cells, [size.coarse.rows, size.fine.rows]),
            || cluster::group(&features, &matrix.totals.features, [size.coarse.columns, size.fine.columns]),
        );
        let width = features.groups;
        let mut counts = vec![0.0_f32; fine.groups * width];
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
                columns
                    .iter()
                    .zip(values)
                    .for_each(|(&column, value)| sums[column as usize] += *value as f32);
            }
            watch.check()
        })?;
        let rows = fine.within(&coarse, &matrix.totals.cells);
        let columns = features.within(&coarse_features, &matrix.totals.features);
        let mut coarse_counts = vec![0.0; coarse.groups * coarse_features.groups];
        for (counts, row) in counts.chunks(width).zip(rows) {
            let sums = &mut coarse_counts[row * coarse_features.groups..];
            counts.iter().zip(&columns).for_each(|(count, &column)| sums[column] += count);
        }
        Ok(Self {
            coarse: StandIn {
                matrix: DenseMatrix::new(&coarse_counts, coarse_features.groups),
                cells: coarse,
                features: coarse_features,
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fine_stand_in_gets_columns_first_and_rows_if_features_run_out() {
        let fine = |features| Size::of(10_000, features, 20, 1e8).fine;
        assert_eq!(
            [fine(30_000), fine(384)].map(|shape| (shape.rows, shape.columns)),
            [(720, 1536), (2880, 384)]
        );
    }

    #[test]
    fn the_fine_stand_in_is_never_the_smaller() {
        for (cells, features, k, nonzeros) in
            [(41, 16_773, 3, 6e5), (4, 4, 2, 9.0), (900, 50, 25, 1e3), (1 << 20, 9000, 999, 1e9)]
        {
            let Size { coarse, fine, .. } = Size::of(cells, features, k, nonzeros);
            assert!(
                (coarse.rows..=cells).contains(&fine.rows)
                    && (coarse.columns..=features).contains(&fine.columns)
            );
        }
    }
}

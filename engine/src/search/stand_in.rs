//! A small dense matrix that stands in for the counts: similar cells are summed, and so are similar features.
//!
//! Sums of Poisson counts are Poisson, with the sums of the rows of H and W as their factors. So the
//! stand-in has the model's form, and its optima lie near those of the counts.

use std::time::Instant;

use topicstream_kernels::Real;
use topicstream_store::matrix::Totals;
use topicstream_store::{Result, Rows, Watch};

use super::cluster::{self, Grouping};
use super::size::Size;
use super::spectral;
use super::stability::Columns;
use super::workspace::Workspace;
use crate::solver::dense::DenseMatrix;
use crate::solver::passes::Passes;
use crate::solver::term::Scratch;
use crate::solver::{Factor, Model, Pair, dot};

/// The share of each row that a lifted factor spreads over all topics. The members of a group differ, so
/// none may start at zero because its group is.
const DOUBT: f64 = 0.02;

pub struct StandIn {
    pub matrix: DenseMatrix,
    /// The fit with one topic: the rows' totals, and the columns' shares.
    pub flat: Pair<f32>,
    /// The model's held topics, and the counts of its pseudo-cells, summed like the features.
    pub held_topics: Option<Factor<f32>>,
    pub pseudo_counts: Option<Factor<f32>>,
    pub columns: Columns,
    cells: Grouping,
    features: Grouping,
}

/// Two stand-ins. Each row or column of the fine one lies within one of the coarse one.
pub struct StandIns {
    pub coarse: StandIn,
    pub fine: StandIn,
}

impl StandIns {
    /// Those of the cells of `space`. Any multipliers are first divided out, as they are under `fit`.
    pub fn of<T: Real>(space: &Workspace<T>, size: Size, seed: u64, fit: Option<&Pair<T>>) -> Result<Self> {
        let Workspace { matrix, model, scratch, memory, watch, .. } = *space;
        let began = Instant::now();
        let scratch = Scratch { folder: scratch, bytes: memory.spare(), watch };
        let corrected = model.multipliers().map(|own| own.divide_out(matrix, fit, scratch)).transpose()?;
        let pause = |_| watch.should_abandon();
        let passes =
            Passes { matrix: corrected.as_ref().map_or(matrix, |own| &own.matrix), ..space.passes(&pause) };
        let weights = corrected.as_ref().map(|own| &own.feature_weights[..]);
        Self::new(&passes, model, weights, size, seed, watch).inspect(|_| watch.allow_for_preparation(began))
    }

    /// The matrix must have some counts. `feature_weights` says if those of `model` have been scaled to make it.
    pub fn new<T: Real>(
        passes: &Passes,
        model: &Model<T>,
        feature_weights: Option<&[f64]>,
        size: Size,
        seed: u64,
        watch: &Watch,
    ) -> Result<Self> {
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
        let stand_in = |counts: &[f32], cells: Grouping, features: Grouping| {
            let summed = |table: &Factor<T>| sum_rows(table, &features, feature_weights);
            let matrix = DenseMatrix::new(counts, features.groups);
            let flat = matrix.fit_with_one_topic();
            let mut held_topics = model.held_topics().map(summed);
            held_topics.iter_mut().for_each(Factor::normalise_columns);
            let is_whole = |j: usize| feature_weights.is_none_or(|weights| weights[j] == 1.0);
            let columns = Columns {
                of_feature: features
                    .of
                    .iter()
                    .enumerate()
                    .map(|(j, &column)| is_whole(j).then_some(column))
                    .collect(),
                shares: flat.w.values().iter().map(|&share| f64::from(share)).collect(),
            };
            StandIn {
                matrix,
                columns,
                flat,
                held_topics,
                pseudo_counts: model.dense_pseudo_counts().map(summed),
                cells,
                features,
            }
        };
        Ok(Self {
            coarse: stand_in(&coarse_counts, coarse, coarse_features),
            fine: stand_in(&counts, fine, features),
        })
    }
}

/// The sum of the rows of `factor` in each group, with any `weights` on them.
fn sum_rows<T: Real>(factor: &Factor<T>, grouping: &Grouping, weights: Option<&[f64]>) -> Factor<f32> {
    let mut sums = Factor::zeros(grouping.groups, factor.k());
    for (line, &group) in grouping.of.iter().enumerate() {
        let weight = weights.map_or(1.0, |weights| weights[line]);
        let sums = &mut sums.values_mut()[group as usize * factor.k()..];
        sums.iter_mut()
            .zip(factor.row(line))
            .for_each(|(sum, &value)| *sum += (weight * value.into()) as f32);
    }
    sums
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
        let mut pair = Pair { h: sum_rows(h, &self.cells, None), w: sum_rows(w, &self.features, None) };
        self.held_topics.iter().for_each(|topics| pair.replace_first_topics(topics));
        pair
    }

    /// Topics of the matrix that the stand-in was made from, with each row shared equally among them.
    pub fn with_topics(&self, topics: &Factor<f32>) -> Pair<f32> {
        let mut pair = self.flat.select(&vec![0; topics.k()]);
        pair.h.scale(&vec![1.0 / topics.k() as f64; topics.k()]);
        pair.w = sum_rows(topics, &self.features, None);
        pair.w.normalise_columns();
        pair
    }

    /// A fit of the stand-in, as a start for the matrix that it was made from.
    pub fn lift<T: Real>(&self, Pair { h, w }: &Pair<f32>, totals: &Totals) -> Pair<T> {
        Pair {
            h: lift(h, &w.column_sums(), &self.cells, &totals.cells),
            w: lift(w, &h.column_sums(), &self.features, &totals.features),
        }
    }
}

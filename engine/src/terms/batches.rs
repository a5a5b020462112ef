//! The batch term: the rate of feature j in a cell of batch b is g_bj Σ_k h_ik w_jk.
//!
//! The multipliers g cancel from every sum over nonzeros, so they change only the linear terms of the
//! subproblems. They are always taken at their best for the H and W in hand, which leaves the state of
//! a fit, and its extrapolation, as they are without batches.
//!
//! A feature's weight multiplies the prior on its multipliers too, so they are those of the counts themselves.

use std::sync::Arc;

use rayon::prelude::*;
use topicstream_kernels::multipliers::{BLOCK, Block, Level, MultiplierSums, Totals, UNMEASURED, multiplier};
use topicstream_kernels::{FLOOR, Isa, Real};
use topicstream_store::Result;
use topicstream_store::matrix::Matrix;

use super::corrected::corrected;
use super::imbalance::Imbalance;
use super::levels::Levels;
use crate::search::route;
use crate::solver::group_counts::GroupCounts;
use crate::solver::groups::{CellGroups, usage_block_rows};
use crate::solver::term::{
    Corrected, Counts, Dimensions, Footprint, Loss, Multipliers, Outline, Point, Saved, Scratch, Subset, Term,
};
use crate::solver::{Factor, Pair, dot};

pub const KIND: &str = "batches";
/// The blocks of features are shared among this many tasks. It is fixed, so that sums do not depend on
/// the number of threads.
const TASKS: usize = 64;
/// The library size of a usual droplet.
const FULL_DEPTH: f64 = 3000.0;

/// How strongly the batch term acts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Strength {
    /// The counts α with which each multiplier is drawn towards 1.
    pub shrinkage: f64,
    /// The weight of the [`Imbalance`] in the loss.
    pub mixing: f64,
}

impl Strength {
    /// The weight of the imbalance on `matrix`. The imbalance grows with the library size, so the weight
    /// is multiplied by min(1, [`FULL_DEPTH`] / mean library size).
    fn mixing_on(&self, matrix: &Matrix) -> f64 {
        let filled = (matrix.cells() - matrix.totals.empty_cells()) as f64;
        self.mixing * (FULL_DEPTH * filled / matrix.totals.total).min(1.0)
    }
}

/// The batches of one matrix.
pub struct Batches {
    pub assignment: CellGroups,
    strength: Strength,
    /// The weight of the imbalance on this matrix.
    mixing: f64,
    counts: GroupCounts,
    /// For each block of features, the features' weights.
    weights: Vec<Block>,
    /// The weighted total of each feature that all batches measured.
    totals: Vec<Option<f64>>,
}

/// What each feature counts for in a sum over the features.
#[derive(Clone, Copy)]
pub enum Scale {
    Weighted,
    Unweighted,
}

impl Batches {
    /// The outline of `count` batches.
    pub fn outline(
        count: usize,
        strength: Strength,
        Dimensions { cells, features, k }: Dimensions,
    ) -> Outline {
        let block_rows = usage_block_rows(cells, count);
        let k = route::most_topics(k);
        let shared =
            count * features / 4 + 8 * cells + 24 * features + 8 * k * (2 * features + (TASKS + 8) * count);
        Outline {
            name: "the batches",
            corrects_stand_ins: true,
            has_guiding_penalty: strength.mixing > 0.0,
            block_rows: Some(block_rows),
            memory: Footprint {
                shared,
                for_subsample: shared,
                per_cell: (8 * k * count).div_ceil(block_rows),
                per_thread: 2 * (count + k) * size_of::<Block>(),
                counted_groups: count,
            },
            ..Outline::default()
        }
    }

    pub fn saved<T: Real>(assignment: CellGroups, Strength { shrinkage, mixing }: Strength) -> Saved<T> {
        Saved {
            kind: KIND.to_owned(),
            numbers: vec![shrinkage, mixing],
            groups: Some(assignment),
            table: None,
        }
    }

    /// Sums the counts of each batch, which takes a pass. With a slab, all the ranks do so together.
    pub fn new(counts: Counts, assignment: CellGroups, strength: Strength) -> Result<Self> {
        let matrix = counts.matrix;
        let counts = GroupCounts::sum(matrix, counts.slab, &assignment, counts.watch)?;
        let features = assignment.partly_measured(matrix.features()).zip(&matrix.totals.features);
        let totals =
            features.map(|(is_partly_measured, &total)| (!is_partly_measured).then_some(total)).collect();
        let mut weights = vec![[1.0; BLOCK]; matrix.features().div_ceil(BLOCK)];
        (0..matrix.features()).zip(weights.as_flattened_mut()).for_each(|(j, slot)| *slot = matrix.weight(j));
        Ok(Self { assignment, strength, mixing: strength.mixing_on(matrix), counts, weights, totals })
    }

    fn len(&self) -> usize {
        self.assignment.names.len()
    }

    /// A feature's unweighted count in a batch; `None` if it was not measured there.
    pub fn count(&self, batch: usize, feature: usize) -> Option<f64> {
        Some(self.counts.get(batch, feature)).filter(|&count| count != UNMEASURED)
    }

    /// One multiplier, or 0 if the feature was not measured. `usage` is from [`CellGroups::usage`].
    pub fn multiplier<T: Real>(
        &self,
        usage: &Factor<f64>,
        w: &Factor<T>,
        batch: usize,
        feature: usize,
    ) -> f64 {
        multiplier(
            self.counts.get(batch, feature),
            dot(w.row(feature), usage.row(batch)) / self.weights.as_flattened()[feature],
            self.strength.shrinkage,
        )
    }

    fn add_block<T: Real>(
        &self,
        isa: Isa,
        block: usize,
        usage: &Factor<f64>,
        w: &Factor<T>,
        scale: Scale,
        totals: Totals,
    ) {
        let weights = &self.weights[block];
        let mut by_topic = vec![[0.0; BLOCK]; w.k()];
        for (j, row) in w.span(block * BLOCK..w.rows().min((block + 1) * BLOCK)).chunks(w.k()).enumerate() {
            by_topic.iter_mut().zip(row).for_each(|(topic, &value)| topic[j] = value.into() / weights[j]);
        }
        let counts = &self.counts.of_block(block);
        isa.multiplier_sums(MultiplierSums {
            counts,
            w: &by_topic,
            usage: usage.values(),
            shrinkage: self.strength.shrinkage,
            weights: if matches!(scale, Scale::Weighted) { weights } else { &[1.0; BLOCK] },
            totals,
        });
    }

    /// Adds up `size` numbers over all blocks, in a fixed order.
    fn sum_blocks(&self, size: usize, add: impl Fn(usize, &mut [f64]) + Sync) -> Vec<f64> {
        let blocks = self.weights.len();
        let part = |task: usize| {
            let mut sums = vec![0.0; size];
            (task * blocks / TASKS..(task + 1) * blocks / TASKS).for_each(|block| add(block, &mut sums));
            sums
        };
        let parts: Vec<Vec<f64>> = (0..TASKS).into_par_iter().map(part).collect();
        (0..size).map(|at| parts.iter().map(|part| part[at]).sum()).collect()
    }

    /// The two sums of [`Totals::Loss`].
    fn losses<T: Real>(&self, isa: Isa, usage: &Factor<f64>, w: &Factor<T>, scale: Scale) -> Vec<f64> {
        self.sum_blocks(2, |block, sums| {
            self.add_block(isa, block, usage, w, scale, Totals::Loss(sums.try_into().expect("two sums")))
        })
    }

    /// Σ_j g_bj w_jk: the counts that a unit of each topic gives in each batch.
    pub fn sizes_at_usage<T: Real>(
        &self,
        isa: Isa,
        usage: &Factor<f64>,
        w: &Factor<T>,
        scale: Scale,
    ) -> Factor<f64> {
        let sums = self.sum_blocks(usage.values().len(), |block, sums| {
            self.add_block(isa, block, usage, w, scale, Totals::ByBatch(sums))
        });
        Factor::from_rows(self.len(), w.k(), |batch, row| {
            row.iter_mut().zip(&sums[batch * w.k()..]).for_each(|(slot, sum)| *slot = sum.max(FLOOR))
        })
    }

    /// The tie of the features' levels to their totals, if a prior pulls on a topic that is free.
    fn levels_at<'a, T: Real>(&'a self, at: Point<'a, T>) -> Option<Levels<'a, T>> {
        let Pair { h, w } = at.pair;
        (at.must_keep_levels && at.held < w.k()).then(|| Levels {
            counts: &self.totals,
            weights: self.weights.as_flattened(),
            shrinkage: self.len() as f64 * self.strength.shrinkage,
            w,
            usages: h.column_sums(),
        })
    }

    fn mixing_at<T>(&self, at: Point<T>) -> f64 {
        if at.is_guided { self.mixing } else { 0.0 }
    }
}

impl<T: Real> Term<T> for Batches {
    fn accepts(saved: &Saved<T>, dimensions: Dimensions) -> bool {
        let is_whole = |CellGroups { names, of_cell, unmeasured }: &CellGroups| {
            names.len() == unmeasured.len()
                && of_cell.len() == dimensions.cells
                && of_cell.iter().all(|&batch| (batch as usize) < names.len())
        };
        saved.numbers.len() == 2 && saved.groups.as_ref().is_some_and(is_whole)
    }

    fn from_saved(saved: &Saved<T>, counts: Counts) -> Result<Self> {
        let strength = Strength { shrinkage: saved.numbers[0], mixing: saved.numbers[1] };
        Self::new(counts, saved.groups.clone().expect("it has been accepted"), strength)
    }

    fn on_subsample(self: Arc<Self>, subset: Subset) -> Result<Arc<dyn Term<T>>> {
        Ok(Arc::new(Self::new(subset.counts, self.assignment.of_cells(subset.cells), self.strength)?))
    }

    /// With c a feature's count in a batch and e its expected count there, Σ (g e − c log g) takes the place
    /// of Σ e. The penalties are the shrinkage of g and the imbalance.
    fn add_to_loss(&self, at: Point<T>, loss: &mut Loss) {
        let Point { pair: Pair { h, w }, isa, .. } = at;
        let usage = self.assignment.usage(h);
        let sums = self.losses(isa, &usage, w, Scale::Weighted);
        loss.expected_counts = Some(sums[0]);
        loss.penalty += sums[1] + self.mixing_at(at) * Imbalance::of(&usage, &w.column_sums()).value;
        loss.penalty += self.levels_at(at).map_or(0.0, |levels| levels.penalty());
    }

    fn multipliers(&self) -> Option<&dyn Multipliers<T>> {
        Some(self)
    }
}

impl<T: Real> Multipliers<T> for Batches {
    fn groups(&self) -> &CellGroups {
        &self.assignment
    }

    fn unweighted_topic_sizes(&self, Point { pair, isa, .. }: Point<T>) -> Factor<f64> {
        self.sizes_at_usage(isa, &self.assignment.usage(&pair.h), &pair.w, Scale::Unweighted)
    }

    fn unweighted_expected_counts(&self, Point { pair, isa, .. }: Point<T>) -> f64 {
        self.losses(isa, &self.assignment.usage(&pair.h), &pair.w, Scale::Unweighted)[0]
    }

    fn cell_terms(&self, at: Point<T>) -> Factor<f64> {
        let Point { pair: Pair { h, w }, isa, .. } = at;
        let mixing = self.mixing_at(at);
        let usage = self.assignment.usage(h);
        let sums = w.column_sums();
        let imbalance = Imbalance::of(&usage, &sums);
        let mut terms = self.sizes_at_usage(isa, &usage, w, Scale::Weighted);
        terms.update_rows(|batch, row| {
            for ((term, sum), slope) in
                row.iter_mut().zip(&sums).zip(imbalance.slopes.chunks(w.k()).nth(batch).into_iter().flatten())
            {
                // Where a batch measured little of a topic, the penalty must not outweigh the data.
                *term = (*term + mixing * sum * slope).max(*term / 2.0);
            }
        });
        self.levels_at(at).inspect(|levels| levels.add_to_cell_terms(&mut terms));
        terms
    }

    fn feature_terms(&self, at: Point<T>, level: Level) -> Factor<f64> {
        let Point { pair: Pair { h, w }, isa, .. } = at;
        let mixing = self.mixing_at(at);
        let k = w.k();
        let usage = self.assignment.usage(h);
        let slopes = Imbalance::of(&usage, &w.column_sums()).slopes;
        let penalty = |topic: usize| {
            mixing
                * usage
                    .values()
                    .iter()
                    .zip(&slopes)
                    .skip(topic)
                    .step_by(k)
                    .map(|(s, slope)| s * slope)
                    .sum::<f64>()
        };
        let penalties: Vec<f64> = (0..k).map(penalty).collect();
        let mut terms = Factor::<f64>::zeros(w.rows(), k);
        terms.values_mut().par_chunks_mut(BLOCK * k).enumerate().for_each(|(block, rows)| {
            let mut sums = vec![[0.0; BLOCK]; k];
            self.add_block(isa, block, &usage, w, Scale::Weighted, Totals::ByFeature(&mut sums, level));
            for (j, row) in rows.chunks_mut(k).enumerate() {
                row.iter_mut().zip(&sums).zip(&penalties).for_each(|((slot, sum), penalty)| {
                    *slot = (sum[j] + penalty).max(sum[j] / 2.0).max(FLOOR)
                });
            }
        });
        self.levels_at(at).inspect(|levels| levels.add_to_feature_terms(&mut terms));
        terms
    }

    /// Without a fit, a multiplier is the ratio of the feature's frequency in the batch to that in all cells.
    fn divide_out(&self, matrix: &Matrix, fit: Option<&Pair<T>>, scratch: Scratch) -> Result<Corrected> {
        let one_topic = |totals: &[f64], all: f64| {
            Factor::from_rows(totals.len(), 1, |line, row| row[0] = T::from_f64(totals[line] / all))
        };
        let totals = &matrix.totals;
        let flat = Pair { h: one_topic(&totals.cells, 1.0), w: one_topic(&totals.features, totals.total) };
        let Pair { h, w } = fit.unwrap_or(&flat);
        let usage = self.assignment.usage(h);
        corrected(
            matrix,
            &self.assignment,
            |batch, feature| self.multiplier(&usage, w, batch, feature),
            scratch,
        )
    }
}

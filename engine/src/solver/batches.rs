//! The batch term: the rate of feature j in a cell of batch b is g_bj Σ_k h_ik w_jk.
//!
//! The multipliers g cancel from every sum over nonzeros, so they change only the linear terms of the
//! subproblems. They are always taken at their best for the H and W in hand, which leaves the state of
//! a fit, and its extrapolation, as they are without batches.

use rayon::prelude::*;
use topicstream_kernels::multipliers::{BLOCK, Block, Level, MultiplierSums, Totals, UNMEASURED, multiplier};
use topicstream_kernels::{FLOOR, Isa, Real};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use super::factor::{Factor, dot};
use super::imbalance::Imbalance;
use super::pair::Pair;
use super::sharing::{Slab, chunks_from};

/// The blocks of features are shared among this many tasks. It is fixed, so that sums do not depend on
/// the number of threads.
const TASKS: usize = 64;
/// The counts of a usual droplet. On cells ten times as deep, the full weight mixed batches worse.
const FULL_DEPTH: f64 = 3000.0;

/// The rows of H that are summed by batch in one task. They are few enough to reach little beyond a
/// slab, and enough that their sums are small beside them.
pub fn usage_block_rows(cells: usize, batches: usize) -> usize {
    cells.div_ceil(TASKS).min(1 << 13).max(16 * batches)
}

/// Which batch each cell is in, and what each batch measured.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub names: Vec<String>,
    pub of_cell: Vec<u32>,
    /// For each batch, a bit for each feature that it did not measure. Missing bits are 0.
    pub unmeasured: Vec<Vec<u8>>,
}

impl Assignment {
    pub fn is_unmeasured(&self, batch: usize, feature: usize) -> bool {
        self.unmeasured[batch].get(feature / 8).is_some_and(|bits| bits >> (feature % 8) & 1 == 1)
    }

    /// The assignment of some of the cells.
    pub fn of_cells(&self, cells: &[usize]) -> Self {
        Self {
            names: self.names.clone(),
            of_cell: cells.iter().map(|&cell| self.of_cell[cell]).collect(),
            unmeasured: self.unmeasured.clone(),
        }
    }

    /// The sums of the rows of `h` in each batch.
    pub fn usage<T: Real>(&self, h: &Factor<T>) -> Factor<f64> {
        let k = h.k();
        let part = |first: usize, rows: &[T]| {
            let mut sums = vec![0.0; self.names.len() * k];
            for (row, &batch) in rows.chunks(k).zip(&self.of_cell[first..]) {
                sums[batch as usize * k..].iter_mut().zip(row).for_each(|(sum, &value)| *sum += value.into());
            }
            sums
        };
        let mut usage = Factor::zeros(self.names.len(), k);
        let sums =
            h.sum_blocks(usage_block_rows(self.of_cell.len(), self.names.len()), self.names.len() * k, part);
        usage.values_mut().copy_from_slice(&sums);
        usage
    }
}

/// How strongly the batch term acts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Strength {
    /// The counts α with which each multiplier is drawn towards 1.
    pub shrinkage: f64,
    /// The weight of the [`Imbalance`] in the loss.
    pub mixing: f64,
}

impl Strength {
    /// The weight of the imbalance on `matrix`. The imbalance grows with the counts, and deep cells need
    /// no more of a push than cells of [`FULL_DEPTH`] do.
    pub fn mixing_on(&self, matrix: &Matrix) -> f64 {
        let filled = (matrix.cells() - matrix.totals.empty_cells()) as f64;
        self.mixing * (FULL_DEPTH * filled / matrix.totals.total).min(1.0)
    }
}

/// The batches of one matrix.
pub struct Batches {
    pub assignment: Assignment,
    pub strength: Strength,
    /// For each block of features, each batch's counts.
    counts: Vec<Block>,
}

impl Batches {
    /// The memory for all the `cells`, of which this process holds the rows of H of `held`.
    pub fn bytes(batches: usize, cells: usize, held: usize, features: usize, k: usize) -> usize {
        let tasks = TASKS.max(held / usage_block_rows(cells, batches));
        batches * (features.next_multiple_of(BLOCK) * 8 + features / 4)
            + 8 * cells
            + 8 * k * (2 * features + (tasks + 8) * batches)
    }

    pub fn bytes_per_thread(batches: usize, k: usize) -> usize {
        (batches + 2 * k) * size_of::<Block>()
    }

    /// Sums the counts of each batch, which takes a pass. With a `slab`, all the ranks do so together.
    pub fn new(
        matrix: &Matrix,
        slab: Option<&Slab>,
        assignment: Assignment,
        strength: Strength,
        watch: &Watch,
    ) -> Result<Self> {
        let batches = assignment.names.len();
        let mut counts = vec![[0.0; BLOCK]; matrix.features().div_ceil(BLOCK) * batches];
        // Multiples of this power of two add up exactly, so their order does not matter. Whole counts
        // are such multiples already.
        let largest = matrix.totals.features.iter().fold(1.0, |most: f64, &total| most.max(total));
        let unit = libm::exp2(libm::log2(largest).ceil() - 51.0).min(1.0);
        let exact =
            |value: f64| if value as u64 as f64 == value { value } else { (value / unit).round() * unit };
        matrix.rows.scan_packed(
            chunks_from(&matrix.rows.chunks, &slab.map_or(0..matrix.cells(), Slab::own)),
            |_, decoder| decoder.rows(),
            |chunk, rows| {
                for ((features, values), &batch) in rows.lines().zip(&assignment.of_cell[chunk.span()]) {
                    for (&j, value) in features.iter().zip(values) {
                        counts[j as usize / BLOCK * batches + batch as usize][j as usize % BLOCK] +=
                            exact(*value);
                    }
                }
                watch.step("summing the batches", chunk.span().end, matrix.cells())
            },
        )?;
        slab.iter().for_each(|slab| slab.team.add_up(counts.as_flattened_mut()));
        counts.par_iter_mut().enumerate().for_each(|(at, block)| {
            for (count, feature) in block.iter_mut().zip(at / batches * BLOCK..) {
                if feature >= matrix.features() || assignment.is_unmeasured(at % batches, feature) {
                    *count = UNMEASURED;
                }
            }
        });
        Ok(Self { assignment, strength, counts })
    }

    fn len(&self) -> usize {
        self.assignment.names.len()
    }

    /// A feature's count in a batch; `None` if it was not measured there.
    pub fn count(&self, batch: usize, feature: usize) -> Option<f64> {
        Some(self.counts[feature / BLOCK * self.len() + batch][feature % BLOCK])
            .filter(|&count| count != UNMEASURED)
    }

    /// One multiplier, or 0 if the feature was not measured. `usage` is from [`Assignment::usage`].
    pub fn multiplier<T: Real>(
        &self,
        usage: &Factor<f64>,
        w: &Factor<T>,
        batch: usize,
        feature: usize,
    ) -> f64 {
        multiplier(
            self.count(batch, feature).unwrap_or(UNMEASURED),
            dot(w.row(feature), usage.row(batch)),
            self.strength.shrinkage,
        )
    }

    fn add_block<T: Real>(&self, isa: Isa, block: usize, usage: &Factor<f64>, w: &Factor<T>, totals: Totals) {
        let mut by_topic = vec![[0.0; BLOCK]; w.k()];
        for (j, row) in w.span(block * BLOCK..w.rows().min((block + 1) * BLOCK)).chunks(w.k()).enumerate() {
            by_topic.iter_mut().zip(row).for_each(|(topic, &value)| topic[j] = value.into());
        }
        let counts = &self.counts[block * self.len()..][..self.len()];
        isa.multiplier_sums(MultiplierSums {
            counts,
            w: &by_topic,
            usage: usage.values(),
            shrinkage: self.strength.shrinkage,
            totals,
        });
    }

    /// Adds up `size` numbers over all blocks, in a fixed order.
    fn sum_blocks(&self, size: usize, add: impl Fn(usize, &mut [f64]) + Sync) -> Vec<f64> {
        let blocks = self.counts.len() / self.len();
        let part = |task: usize| {
            let mut sums = vec![0.0; size];
            (task * blocks / TASKS..(task + 1) * blocks / TASKS).for_each(|block| add(block, &mut sums));
            sums
        };
        let parts: Vec<Vec<f64>> = (0..TASKS).into_par_iter().map(part).collect();
        (0..size).map(|at| parts.iter().map(|part| part[at]).sum()).collect()
    }

    /// Σ_j g_bj w_jk: the counts that a unit of each topic gives in each batch.
    pub fn topic_sizes<T: Real>(&self, isa: Isa, usage: &Factor<f64>, w: &Factor<T>) -> Factor<f64> {
        let sums = self.sum_blocks(usage.values().len(), |block, sums| {
            self.add_block(isa, block, usage, w, Totals::ByBatch(sums))
        });
        Factor::from_rows(self.len(), w.k(), |batch, row| {
            row.iter_mut().zip(&sums[batch * w.k()..]).for_each(|(slot, sum)| *slot = sum.max(FLOOR))
        })
    }

    /// The linear term of a cell's subproblem, with a row for each batch.
    pub fn cell_terms<T: Real>(&self, isa: Isa, Pair { h, w }: &Pair<T>, mixing: f64) -> Factor<f64> {
        let usage = self.assignment.usage(h);
        let sums = w.column_sums();
        let imbalance = Imbalance::of(&usage, &sums);
        let mut terms = self.topic_sizes(isa, &usage, w);
        terms.update_rows(|batch, row| {
            for ((term, sum), slope) in
                row.iter_mut().zip(&sums).zip(imbalance.slopes.chunks(w.k()).nth(batch).into_iter().flatten())
            {
                // Where a batch measured little of a topic, the penalty must not outweigh the data.
                *term = (*term + mixing * sum * slope).max(*term / 2.0);
            }
        });
        terms
    }

    /// The linear term of each feature's subproblem.
    pub fn feature_terms<T: Real>(
        &self,
        isa: Isa,
        Pair { h, w }: &Pair<T>,
        mixing: f64,
        level: Level,
    ) -> Factor<f64> {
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
            self.add_block(isa, block, &usage, w, Totals::ByFeature(&mut sums, level));
            for (j, row) in rows.chunks_mut(k).enumerate() {
                row.iter_mut().zip(&sums).zip(&penalties).for_each(|((slot, sum), penalty)| {
                    *slot = (sum[j] + penalty).max(sum[j] / 2.0).max(FLOOR)
                });
            }
        });
        terms
    }

    /// What takes the place of the sum of all rates in the loss, Σ (g e − c log g), and the penalties.
    pub fn loss<T: Real>(&self, isa: Isa, Pair { h, w }: &Pair<T>, mixing: f64) -> (f64, f64) {
        let usage = self.assignment.usage(h);
        let sums = self.sum_blocks(2, |block, sums| {
            self.add_block(isa, block, &usage, w, Totals::Loss(sums.try_into().expect("two sums")))
        });
        (sums[0], sums[1] + mixing * Imbalance::of(&usage, &w.column_sums()).value)
    }
}

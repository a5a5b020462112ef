//! Gene scores: how far a feature's frequency in a topic is above its mean, in standard deviations between cells.
//!
//! That is cNMF's score, with the fit's frequencies in place of least-squares coefficients. Unlike a fold change against
//! the closest topic, it is high in every topic that shares a marker.

use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Rows, Watch};

use crate::run::batch_tables::Multipliers;

/// The mean and the standard deviation over the cells of each feature's count, once that is divided by the cell's size.
pub struct Spreads(Vec<[f64; 2]>);

impl Spreads {
    /// The memory that they and the cells' sizes take.
    pub fn bytes(matrix: &Matrix) -> usize {
        8 * matrix.cells() + 16 * matrix.features()
    }

    /// Takes a pass. A cell of size 0 is left out. With `multipliers` the counts are net of batch, and a feature counts
    /// only in the batches that measured it.
    pub fn estimate(
        matrix: &Matrix,
        sizes: &[f64],
        multipliers: Option<&Multipliers>,
        watch: &Watch,
    ) -> Result<Self> {
        let sum_chunk = |chunk: &Chunk, columns: Rows| -> Vec<[f64; 2]> {
            let sum_line = |((cells, counts), feature): ((&[u32], &[f64]), usize)| {
                let mut sums = [0.0; 2];
                for (&cell, count) in cells.iter().zip(counts) {
                    let cell = (chunk.start + cell) as usize;
                    let size = sizes[cell] * multipliers.map_or(1.0, |all| all.of(feature, cell));
                    let share = if size > 0.0 { count / size } else { 0.0 };
                    sums = [sums[0] + share, sums[1] + share * share];
                }
                sums
            };
            columns.lines().zip(chunk.span()).map(sum_line).collect()
        };
        let mut sums = vec![[0.0; 2]; matrix.features()];
        matrix.columns.scan(sum_chunk, |chunk, parts| {
            let totals = sums[chunk.span()].as_flattened_mut();
            totals.iter_mut().zip(parts.as_flattened()).for_each(|(sum, term)| *sum += term);
            watch.step("measuring the spread of the features", chunk.span().end, matrix.features())
        })?;
        let mut cells_of_batch = vec![0.0; multipliers.map_or(1, |all| all.values.k())];
        for cell in (0..sizes.len()).filter(|&cell| sizes[cell] > 0.0) {
            cells_of_batch[multipliers.map_or(0, |all| all.batch_of_cell[cell] as usize)] += 1.0;
        }
        for (feature, [first, second]) in sums.iter_mut().enumerate() {
            let measures = |batch: usize| multipliers.is_none_or(|all| all.values.row(feature)[batch] > 0.0);
            let measuring = cells_of_batch.iter().enumerate().filter(|batch| measures(batch.0));
            let cells = measuring.map(|batch| batch.1).sum::<f64>().max(1.0);
            let mean = *first / cells;
            (*first, *second) = (mean, (*second / cells - mean * mean).max(0.0).sqrt());
        }
        Ok(Self(sums))
    }

    pub fn deviation(&self, feature: usize) -> f64 {
        self.0[feature][1]
    }

    /// The score of a feature in a topic where it has this `frequency`. It is 0 for a feature that does not vary.
    pub fn score(&self, feature: usize, frequency: f64) -> f64 {
        let [mean, deviation] = self.0[feature];
        if deviation > 1e-6 * mean { (frequency - mean) / deviation } else { 0.0 }
    }
}

/// The features, those with the highest of the `scores` first.
pub fn ranking(scores: &[f64]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    order
}

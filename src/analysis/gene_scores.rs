//! Gene scores, as cNMF defines them: each feature's share of a cell's counts is standardised over the cells, and regressed
//! on the cells' proportions. Unlike a fold change against the closest topic, that is high in every topic that shares a marker.

use nalgebra::{DMatrix, DVector, DVectorView};
use topicstream_engine::solver::{Factor, dot};
use topicstream_kernels::{Combine, Isa, Real};
use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Rows, Watch};

use super::statistics::invert;
use crate::run::EMPTY_SIZE;
use crate::run::batch_tables::Multipliers;

/// A feature's row has the standard deviation of its share, and then its score in each topic. During the pass it has the
/// sum of the squared shares, and of the shares times each proportion.
pub struct GeneScores(Factor<f64>);

/// The sums over the cells of the products of their proportions, and of their proportions in each batch.
fn design<T: Real>(
    exposures: &Factor<T>,
    sizes: &[f64],
    multipliers: Option<&Multipliers>,
) -> (DMatrix<f64>, Factor<f64>) {
    let k = exposures.k();
    let mut gram = DMatrix::zeros(k, k);
    let mut by_batch = Factor::<f64>::zeros(multipliers.map_or(1, |all| all.values.k()), k);
    for (cell, size) in sizes.iter().enumerate().filter(|cell| *cell.1 > 0.0) {
        let shares = DVector::from_iterator(k, exposures.row(cell).iter().map(|&part| part.into() / size));
        gram.syger(1.0, &shares, &shares, 1.0);
        let batch = multipliers.map_or(0, |all| all.batch_of_cell[cell] as usize);
        by_batch.span_mut(batch..batch + 1).iter_mut().zip(&shares).for_each(|(sum, share)| *sum += share);
    }
    gram.fill_upper_triangle_with_lower_triangle();
    (gram, by_batch)
}

impl GeneScores {
    /// The memory that those of `k` topics take, and that each thread takes to find them.
    pub fn bytes(matrix: &Matrix, k: usize) -> [usize; 2] {
        let lines = matrix.columns.most_lines();
        let shared = 8 * (matrix.cells() + matrix.features() * (k + 1) + 5 * k * k);
        [
            shared,
            matrix.columns.scan_bytes_per_thread() + 16 * (lines * (k + 1) + matrix.cells().min(1 << 15)),
        ]
    }

    /// Takes a pass. A row of `exposures` holds a cell's proportions times its size. With `multipliers` the counts are net
    /// of batch, and a feature counts as average in the batches that did not measure it.
    pub fn estimate<T: Real>(
        matrix: &Matrix,
        exposures: &Factor<T>,
        multipliers: Option<&Multipliers>,
        watch: &Watch,
    ) -> Result<Self> {
        let k = exposures.k();
        let size =
            |row: &[T]| Some(row.iter().map(|&part| part.into()).sum()).filter(|&size| size >= EMPTY_SIZE);
        let sizes: Vec<f64> = exposures.values().chunks(k).map(|row| size(row).unwrap_or(0.0)).collect();
        let isa = Isa::choose()?;
        let sum_chunk = |chunk: &Chunk, columns: Rows| {
            let other = exposures.as_stored().rows(chunk.across());
            let mut weights = Vec::new();
            let mut sums = vec![0.0; chunk.span().len() * (k + 1)];
            for (((cells, counts), feature), sums) in
                columns.lines().zip(chunk.span()).zip(sums.chunks_mut(k + 1))
            {
                weights.clear();
                for (&cell, count) in cells.iter().zip(counts) {
                    let cell = (chunk.start + cell) as usize;
                    let size = sizes[cell] * multipliers.map_or(1.0, |all| all.of(feature, cell));
                    let share = if size > 0.0 { count / size } else { 0.0 };
                    sums[0] += share * share;
                    weights.push(if size > 0.0 { share / sizes[cell] } else { 0.0 });
                }
                isa.combine(Combine { other, indices: cells, weights: &weights, sums: &mut sums[1..] });
            }
            sums
        };
        let mut rows = Factor::<f64>::zeros(matrix.features(), k + 1);
        matrix.columns.scan(sum_chunk, |chunk, part| {
            rows.span_mut(chunk.span()).iter_mut().zip(part).for_each(|(sum, term)| *sum += term);
            watch.step("scoring the features", chunk.span().end, matrix.features())
        })?;
        let (gram, by_batch) = design(exposures, &sizes, multipliers);
        let inverse = invert(gram);
        rows.update_rows(|feature, row| {
            let measures =
                |batch: &usize| multipliers.is_none_or(|all| all.values.row(feature)[*batch] > 0.0);
            let usage = (0..by_batch.rows())
                .filter(measures)
                .fold(DVector::zeros(k), |sum, batch| sum + DVectorView::from(by_batch.row(batch)));
            // Proportions sum to 1, so their sums give the number of cells and the sum of the shares.
            let cells = f64::max(usage.sum(), 1.0);
            let mean = row[1..].iter().sum::<f64>() / cells;
            let deviation =
                Some((row[0] / cells - mean * mean).sqrt()).filter(|&deviation| deviation > 1e-6 * mean);
            let centred = DVectorView::from(&row[1..]) - usage * mean;
            row[0] = deviation.unwrap_or(0.0);
            for (score, weights) in row[1..].iter_mut().zip(inverse.as_slice().chunks(k)) {
                *score = deviation.map_or(0.0, |deviation| dot(weights, centred.as_slice()) / deviation);
            }
        });
        Ok(Self(rows))
    }

    /// The standard deviation of a feature's share of a cell's size.
    pub fn deviation(&self, feature: usize) -> f64 {
        self.0.row(feature)[0]
    }

    /// It is 0 for a feature that does not vary.
    pub fn score(&self, feature: usize, topic: usize) -> f64 {
        self.0.row(feature)[1 + topic]
    }

    /// Those of all the features in a topic.
    pub fn of_topic(&self, topic: usize) -> Vec<f64> {
        (0..self.0.rows()).map(|feature| self.score(feature, topic)).collect()
    }
}

/// The features, those with the highest of the `scores` first.
pub fn ranking(scores: &[f64]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..scores.len()).collect();
    order.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
    order
}

//! Which cells the topics are tested on, and which topics rest on only a few.

use topicstream_engine::search::subsample;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch};

use crate::analysis::statistics;
use crate::run::Results;

/// A larger matrix is sampled. The sample has this many cells for each topic, this many nonzeros, and the smallest topic's
/// share of it is worth this many cells.
const CELLS_PER_TOPIC: usize = 1000;
const NONZEROS: f64 = 2e7;
const CELLS_OF_SMALLEST: f64 = 100.0;
pub const MOST_CELLS: usize = 500_000;
/// Cells are few below both this number and this share of all.
const FEW_CELLS: f64 = 20.0;
const FEW_CELLS_SHARE: f64 = 0.05;

/// How the fit's cells use the topics that were fitted.
pub struct Usage {
    /// Each cell's largest topic.
    largest: Vec<u16>,
    /// For each topic, the sums of its proportions, of their squares and of their fourth powers.
    sums: Vec<[f64; 3]>,
}

impl Usage {
    pub fn read(results: &Results, watch: &Watch) -> Result<Self> {
        let layout = results.summary.header.layout();
        let k = layout.fitted();
        let (mut largest, mut sums) = (vec![0; results.summary.header.data.cells], vec![[0.0; 3]; k]);
        results.each_cell(watch, |cell, shares| {
            let shares = &layout.pool(shares).collect::<Vec<_>>();
            largest[cell] = statistics::largest(shares) as u16;
            for (sums, share) in sums.iter_mut().zip(shares) {
                sums.iter_mut().zip([1, 2, 4]).for_each(|(sum, power)| *sum += share.powi(power));
            }
        })?;
        Ok(Self { largest, sums })
    }

    fn cells(&self) -> f64 {
        self.sums.iter().map(|own| own[0]).sum()
    }

    pub fn rests_on_few_cells(&self, topic: usize) -> bool {
        let [_, squares, fourths] = self.sums[topic];
        squares * squares <= fourths * FEW_CELLS.min(FEW_CELLS_SHARE * self.cells())
    }

    /// The cells to test on, in the order of their largest topics, so that each half gets its part of a rare kind.
    pub fn sample(&self, matrix: &Matrix, seed: u64) -> Vec<usize> {
        // No sample would show a topic that is not worth one cell.
        let smallest =
            self.sums.iter().map(|own| own[0]).filter(|&sum| sum >= 1.0).fold(f64::INFINITY, f64::min);
        let share = (CELLS_OF_SMALLEST / smallest).max(NONZEROS / matrix.totals.nonzeros as f64);
        let wanted =
            ((share * self.cells()).ceil() as usize).max(CELLS_PER_TOPIC * self.sums.len()).min(MOST_CELLS);
        let mut cells = subsample::choose(matrix, wanted, seed);
        cells.sort_by_key(|&cell| self.largest[cell]);
        cells
    }
}

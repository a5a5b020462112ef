//! The first stage of a restart's trials, which fits half of the cells and predicts the other half.

use topicstream_engine::search::ladder::Ladder;
use topicstream_engine::search::route::Extent;
use topicstream_engine::search::subsample::{self, Subsample};
use topicstream_engine::search::{Workspace, start};
use topicstream_engine::solver::{Factor, Pair};
use topicstream_engine::terms::batches::Batches;
use topicstream_store::Result;
use topicstream_store::matrix::Matrix;

use super::prediction::TestCells;
use super::scores::HalfFit;
use crate::analysis::halves;

/// The most cells in both halves together.
pub const MOST_CELLS: usize = 50_000;

/// The cells that a restart fits, and those that it predicts. Restarts come in pairs, which swap them.
pub fn cells(matrix: &Matrix, seed: u64, restart: u64) -> [Vec<usize>; 2] {
    let mut sample = subsample::choose(matrix, MOST_CELLS, seed);
    // A single cell is in both.
    sample.extend_from_within(..usize::from(sample.len() == 1));
    let mut halves = halves::of_cells(&sample, seed, restart as usize / 2);
    halves.rotate_left(restart as usize % 2);
    halves
}

/// What the trials of one restart share.
pub struct Restart<'a> {
    /// All the cells, with the counts that are not held out.
    space: Workspace<'a, f32>,
    fitted: Subsample<f32>,
    tested: TestCells,
    ladder: Ladder,
}

impl<'a> Restart<'a> {
    /// The memory for up to `largest` topics of `matrix`.
    pub fn bytes(matrix: &Matrix, largest: usize, batches: usize) -> usize {
        let all = Extent::of(matrix);
        let cells = all.filled_cells.min(MOST_CELLS).div_ceil(2);
        Ladder::bytes(Extent { cells, filled_cells: cells, ..all }, matrix.features(), largest)
            + TestCells::bytes(matrix, cells, largest, batches)
    }

    /// `whole` has all the counts, with any weights. The predicted cells are taken from it.
    pub fn new(
        space: Workspace<'a, f32>,
        whole: &Matrix,
        [fitted, tested]: [Vec<usize>; 2],
        largest: usize,
        seed: u64,
    ) -> Result<Self> {
        let fitted = subsample::draw(&space, &fitted)?;
        let half = &Workspace { matrix: &fitted.matrix, model: &fitted.model, ..space };
        let ladder = Ladder::new(half, largest, seed)?;
        let batches = space.model.term::<Batches>();
        let batch_of_cell =
            batches.map_or(vec![0; tested.len()], |own| own.assignment.of_cells(&tested).of_cell);
        let matrix = subsample::copy(&Workspace { matrix: whole, ..space }, &tested)?;
        let tested = TestCells::new(matrix, batch_of_cell, half, &ladder.climb(half, None, 1)?, seed)?;
        Ok(Self { space, fitted, tested, ladder })
    }

    /// Fits `k` topics, from the fewer `below`. Returns also a start for all the cells.
    pub fn climb(&self, below: Option<&Factor<f32>>, k: usize) -> Result<(HalfFit, Pair<f32>)> {
        let half = &Workspace { matrix: &self.fitted.matrix, model: &self.fitted.model, ..self.space };
        let fit = self.ladder.climb(half, below, k)?;
        let gains = self.tested.gains(half, &fit)?;
        let usage = half.model.multipliers().map(|own| own.groups().usage(&fit.h));
        let groups = usage.zip(self.space.model.multipliers().map(|all| all.groups()));
        let mut topics = fit.w.clone();
        topics.normalise_columns();
        Ok((HalfFit { gains, topics }, start::grown(self.space.matrix, self.space.sharing, fit, groups)))
    }
}

//! Balanced weights: lower for abundant features, and higher for the markers of rare kinds of cell.
//!
//! They depend on the counts and any batches alone, so fits with any K and any seed share them. `docs/weights.md` has the evidence.

mod abundance;
mod rarity;

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::matrix::Matrix;

use crate::search::{Workspace, subsample};
use crate::solver::groups::CellGroups;
use crate::solver::passes::Passes;
use crate::solver::term::Counts;
use crate::solver::weights;

pub use self::rarity::DIMENSIONS;

/// Markers are looked for in at most this many cells. Their columns are then whole.
const MOST_CELLS: usize = 20_000;
const SEED: u64 = 0;

/// The number of cells that [`weights`] copies to scratch files, if any.
pub fn sampled_cells(matrix: &Matrix) -> Option<usize> {
    (matrix.cells() > MOST_CELLS).then_some(MOST_CELLS)
}

/// The memory that [`weights`] takes, besides that of passes and of building a sample.
pub fn bytes(matrix: &Matrix) -> usize {
    (matrix.cells().min(MOST_CELLS) + matrix.features()) * (12 * DIMENSIONS + 40)
}

/// The weight of each feature of a matrix that has some counts. All the ranks must call this together.
pub fn weights<T: Real>(space: &Workspace<T>, batches: Option<&CellGroups>) -> Result<Vec<f64>> {
    let Workspace { matrix, sharing, watch, .. } = *space;
    let mut weights = abundance::weights(matrix, batches, &sharing.team, watch)?;
    let chosen = sampled_cells(matrix).map(|count| subsample::choose(matrix, count, SEED));
    let sample = chosen.as_ref().map(|cells| subsample::copy(space, cells)).transpose()?;
    let of_sample = batches.zip(chosen).map(|(batches, cells)| batches.of_cells(&cells));
    let lowered: Arc<[f32]> = weights.iter().map(|&weight| (weight as f32).max(f32::MIN_POSITIVE)).collect();
    let view =
        weights::view(Counts { matrix: sample.as_ref().unwrap_or(matrix), slab: None, watch }, &lowered)?;
    let pause = |_| watch.should_abandon();
    let mut factors = rarity::factors(
        &Passes { matrix: &view, ..space.passes(&pause) },
        of_sample.as_ref().or(batches),
        SEED,
        watch,
    )?;
    // Where a batch did not measure a feature, its zeros would make it look like a marker of the other cells.
    let is_partly_measured =
        batches.into_iter().flat_map(|batches| batches.partly_measured(matrix.features()));
    factors.iter_mut().zip(is_partly_measured).filter(|own| own.1).for_each(|(factor, _)| *factor = 1.0);
    weights.iter_mut().zip(factors).for_each(|(weight, factor)| *weight *= factor);
    Ok(weights)
}

//! Counts with the batch effects divided out, from which stand-ins can sum cells across batches.

use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Result, Rows};

use crate::solver::groups::CellGroups;
use crate::solver::term::{Corrected, Scratch};

/// Dividing by a smaller multiplier would turn a stray count into a large one.
const LEAST_MULTIPLIER: f64 = 0.1;
/// The counts of a feature that some batch did not measure are scaled by this, so that its zeros there
/// do not look like a kind of cell.
const PARTLY_MEASURED: f64 = 1e-3;

/// Divides each count by the `multiplier` of its batch and its feature.
pub fn corrected(
    matrix: &Matrix,
    batches: &CellGroups,
    multiplier: impl Fn(usize, usize) -> f64 + Sync,
    Scratch { folder, bytes, watch }: Scratch,
) -> Result<Corrected> {
    let weight = |is_partly_measured| if is_partly_measured { PARTLY_MEASURED } else { 1.0 };
    let weights: Vec<f64> = batches.partly_measured(matrix.features()).map(weight).collect();
    let mut writer = ScratchMatrix::new(folder, matrix.features(), matrix.totals.nonzeros)?;
    let correct = |chunk: &Chunk, mut rows: Rows| {
        let mut start = 0;
        for (&end, &batch) in rows.ends.iter().zip(&batches.of_cell[chunk.span()]) {
            for at in std::mem::replace(&mut start, end)..end {
                let feature = rows.indices[at] as usize;
                let multiplier = multiplier(batch as usize, feature).max(LEAST_MULTIPLIER);
                // Single precision halves the scratch files.
                rows.values[at] = f64::from((rows.values[at] * weights[feature] / multiplier) as f32);
            }
        }
        rows.canonicalise();
        rows
    };
    matrix.rows.scan(correct, |_, rows| watch.check().and_then(|()| writer.push(&rows)))?;
    Ok(Corrected { matrix: writer.finish(bytes, watch)?, feature_weights: weights })
}

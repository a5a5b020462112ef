//! Counts with the batch effects divided out, from which stand-ins can sum cells across batches.

use topicstream_kernels::Real;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Result, Rows};

use super::workspace::Workspace;
use crate::solver::batches::Batches;
use crate::solver::{Factor, Pair};

/// Dividing by a smaller multiplier would turn a stray count into a large one.
const LEAST_MULTIPLIER: f64 = 0.1;
/// The counts of a feature that some batch did not measure are scaled by this, so that its zeros there
/// do not look like a kind of cell.
const PARTLY_MEASURED: f64 = 1e-3;

/// Divides each count by its multiplier under `fit`, or without one by the ratio of the feature's
/// frequency in its batch to that in all.
pub fn corrected<T: Real>(space: &Workspace, batches: &Batches, fit: Option<&Pair<T>>) -> Result<Matrix> {
    let totals = &space.matrix.totals;
    let flat = Pair {
        h: Factor::from_rows(totals.cells.len(), 1, |cell, row| row[0] = T::from_f64(totals.cells[cell])),
        w: Factor::from_rows(totals.features.len(), 1, |feature, row| {
            row[0] = T::from_f64(totals.features[feature] / totals.total)
        }),
    };
    let Pair { h, w } = fit.unwrap_or(&flat);
    let usage = batches.assignment.usage(h);
    let is_measured = |feature: usize| (0..usage.rows()).all(|batch| batches.count(batch, feature).is_some());
    let weights: Vec<f64> =
        (0..w.rows()).map(|feature| if is_measured(feature) { 1.0 } else { PARTLY_MEASURED }).collect();
    let mut writer = ScratchMatrix::new(space.scratch, w.rows(), totals.nonzeros)?;
    let correct = |chunk: &topicstream_store::chunks::Chunk, mut rows: Rows| {
        let mut start = 0;
        for (&end, &batch) in rows.ends.iter().zip(&batches.assignment.of_cell[chunk.span()]) {
            for at in std::mem::replace(&mut start, end)..end {
                let feature = rows.indices[at] as usize;
                let multiplier = batches.multiplier(&usage, w, batch as usize, feature).max(LEAST_MULTIPLIER);
                // Single precision halves the scratch files.
                rows.values[at] = f64::from((rows.values[at] * weights[feature] / multiplier) as f32);
            }
        }
        rows.canonicalise();
        rows
    };
    space.matrix.rows.scan(correct, |_, rows| space.watch.check().and_then(|()| writer.push(&rows)))?;
    writer.finish(space.memory.spare(), space.watch)
}

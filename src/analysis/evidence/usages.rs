//! Estimates each cell's proportions twice, from separate halves of the features.
//!
//! The estimates are by weighted least squares, without bounds, so they are linear in the counts. A bound at zero would
//! bias those of small cells upwards in both halves, and the halves would then agree about a topic that is only noise.

use nalgebra::DMatrix;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::{Factor, dot};
use topicstream_store::chunks::Chunk;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Rows, Watch};

use crate::analysis::statistics::inverse_gram;

/// The estimates from each half of the features. They have a row for each cell and a column for each topic, and a last
/// column of ones. Each row has been multiplied by a weight, which is lower for a cell with few counts in that half.
pub type Usages = [DMatrix<f32>; 2];

/// What a count of each feature adds to the estimates from its half, times the cell's total in that half.
fn contributions(topics: &Factor<f32>, frequencies: &[f64], sides: &[u8]) -> Factor<f32> {
    let k = topics.k();
    let inverses = [0, 1].map(|half| {
        inverse_gram(
            topics,
            sides.iter().zip(frequencies).map(|(&side, &own)| if side == half { own } else { 0.0 }),
        )
    });
    Factor::from_rows(topics.rows(), k, |feature, row: &mut [f32]| {
        for (slot, column) in row.iter_mut().zip(inverses[usize::from(sides[feature])].as_slice().chunks(k)) {
            *slot = (dot(topics.row(feature), column) / frequencies[feature]) as f32;
        }
    })
}

/// Takes a pass over `matrix`. The `topics` and the overall `frequencies` sum to 1, and `sides` gives each feature's half.
pub fn estimate(
    matrix: &Matrix,
    topics: &Factor<f32>,
    frequencies: &[f64],
    sides: &[u8],
    watch: &Watch,
) -> Result<Usages> {
    let k = topics.k();
    let contributions = contributions(topics, frequencies, sides);
    let usual_total = matrix.totals.total / matrix.cells() as f64 / 2.0;
    let of_cell = |(features, counts): (&[u32], &[f64])| {
        let mut halves = [vec![0.0; k + 1], vec![0.0; k + 1]];
        for (&feature, count) in features.iter().zip(counts) {
            let sums = &mut halves[usize::from(sides[feature as usize])];
            let own = contributions.row(feature as usize);
            sums.iter_mut().zip(own).for_each(|(sum, &part)| *sum += count * f64::from(part));
            sums[k] += count;
        }
        // Dividing by the total t gives proportions, and the weight is √(t/(t + the usual total)).
        halves.map(|sums| {
            let scale = if sums[k] > 0.0 { (sums[k] * (sums[k] + usual_total)).sqrt().recip() } else { 0.0 };
            sums.iter().map(|sum| (scale * sum) as f32).collect::<Vec<_>>()
        })
    };
    let mut usages = [(); 2].map(|()| DMatrix::zeros(matrix.cells(), k + 1));
    let of_chunk = |_: &Chunk, rows: Rows| rows.lines().map(of_cell).collect::<Vec<_>>();
    matrix.rows.scan(of_chunk, |chunk, cells| {
        for (cell, halves) in chunk.span().zip(cells) {
            usages.iter_mut().zip(halves).for_each(|(all, own)| all.row_mut(cell).copy_from_slice(&own));
        }
        watch.check()
    })?;
    Ok(usages)
}

/// Moves the mean of each batch to that of all the cells. Topics take up a part of a batch's effect, which the multipliers
/// then lack, and both halves of the features would agree on it.
pub fn align_batches(usages: &mut Usages, batches: &CellGroups) {
    for half in usages {
        let weights: Vec<f64> = half.column(half.ncols() - 1).iter().map(|&weight| weight.into()).collect();
        for mut column in half.column_iter_mut() {
            let mut sums = vec![[0.0, f64::MIN_POSITIVE]; batches.names.len()];
            for ((&usage, weight), &batch) in column.iter().zip(&weights).zip(&batches.of_cell) {
                let [sum, squares] = &mut sums[batch as usize];
                (*sum, *squares) = (*sum + weight * f64::from(usage), *squares + weight * weight);
            }
            let [sum, squares] = [0, 1].map(|at| sums.iter().map(|own| own[at]).sum::<f64>());
            for ((usage, weight), &batch) in column.iter_mut().zip(&weights).zip(&batches.of_cell) {
                let own = sums[batch as usize];
                *usage += (weight * (sum / squares - own[0] / own[1])) as f32;
            }
        }
    }
}

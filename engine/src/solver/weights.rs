//! Weights on the features.
//!
//! Multiplying feature j's part of the loss by ω_j is the same as fitting the counts ω_j x_ij with ω_j w_jk in place of
//! w_jk. So the engine fits a weighted view of the matrix like any other, and its W is on that scale. H is not changed.

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::chunks::Chunk;
use topicstream_store::codec::Decoder;
use topicstream_store::matrix::Matrix;

use super::factor::{Factor, block_rows, normalise};
use super::pair::Pair;
use super::sharing::{Slab, chunks_from};
use super::term::Counts;

/// The memory that a weighted view of `matrix` takes.
pub fn view_bytes(matrix: &Matrix) -> usize {
    let chunks = matrix.rows.chunks.len() + matrix.columns.chunks.len();
    16 * matrix.cells() + 20 * matrix.features() + 2 * chunks * size_of::<Chunk>()
}

/// The weighted view of some counts. Their cells' totals take a pass, which with a slab all the ranks make together.
pub fn view(Counts { matrix, slab, watch }: Counts, weights: &Arc<[f32]>) -> Result<Matrix> {
    let mut cells = vec![0.0; matrix.cells()];
    let totals = |chunk: &Chunk, mut decoder: Decoder<f64>| {
        let total = |(features, counts): (&[u32], &[f64])| {
            let terms = features.iter().zip(counts).map(|(&j, count)| count * f64::from(weights[j as usize]));
            terms.fold(0.0, |sum, term| sum + term)
        };
        chunk.span().map(|_| decoder.line().map(total)).collect()
    };
    let own = chunks_from(&matrix.rows.chunks, &slab.map_or(0..matrix.cells(), Slab::own));
    matrix.rows.scan_packed(own, totals, |chunk, totals: Vec<f64>| {
        cells[chunk.span()].copy_from_slice(&totals);
        watch.step("weighing the counts", chunk.span().end, matrix.cells())
    })?;
    slab.iter().for_each(|slab| slab.team.add_up(&mut cells));
    Ok(matrix.clone().weighted(Arc::clone(weights), cells))
}

/// Takes a table with a row for each feature from the scale of the counts to that of `matrix`.
pub fn weigh<T: Real>(table: &mut Factor<T>, matrix: &Matrix) {
    if matrix.weights().is_some() {
        table.update_rows(|j, row| {
            row.iter_mut().for_each(|value| *value = *value * T::from_f64(matrix.weight(j)))
        });
    }
}

/// The column sums of a `w` that was fitted to `matrix`, on the scale of the counts themselves.
pub fn unweighted_sums<T: Real>(w: &Factor<T>, matrix: &Matrix) -> Vec<f64> {
    if matrix.weights().is_none() {
        return w.column_sums();
    }
    let k = w.k();
    w.sum_blocks(block_rows(k), k, &|first, values| {
        let mut sums = vec![0.0; k];
        for (row, feature) in values.chunks(k).zip(first..) {
            let scale = matrix.weight(feature).recip();
            sums.iter_mut().zip(row).for_each(|(sum, &value)| *sum += scale * value.into());
        }
        sums
    })
}

/// Each topic's share of the expected counts, with any weights divided out.
pub fn unweighted_shares<T: Real>(Pair { h, w }: &Pair<T>, matrix: &Matrix) -> Vec<f64> {
    let mut shares: Vec<f64> =
        h.column_sums().iter().zip(unweighted_sums(w, matrix)).map(|(h, w)| h * w).collect();
    normalise(&mut shares, 1.0);
    shares
}

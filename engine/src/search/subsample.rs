//! Subsamples of the cells, as scratch matrices.

use std::sync::Arc;

use rand::RngExt;
use topicstream_kernels::Real;
use topicstream_store::chunks::{Chunk, ChunkFile, ChunkWriter, Encoded};
use topicstream_store::codec::Decoder;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::output::Draft;
use topicstream_store::{Result, Rows};

use super::workspace::Workspace;
use crate::random::{Purpose, stream};
use crate::solver::Model;
use crate::solver::sharing::chunks_from;
use crate::solver::team::Team;
use crate::solver::term::{Counts, Subset};

/// Some of the cells.
pub struct Subsample<T> {
    pub matrix: Matrix,
    pub model: Model<T>,
}

/// One cell from each of `count` equal stretches of the cells that have counts. So empty barcodes do
/// not change the choice, and a matrix that is sorted by sample or by kind of cell is covered evenly.
pub fn choose(matrix: &Matrix, count: usize, seed: u64) -> Vec<usize> {
    let mut filled = (0..matrix.cells()).filter(|&cell| matrix.totals.cells[cell] > 0.0).enumerate();
    let all = filled.clone().count();
    let count = count.min(all);
    let mut rng = stream(seed, Purpose::Subsample, count);
    let places = (0..count).map(|i| rng.random_range(i * all / count..(i + 1) * all / count));
    places.filter_map(|place| Some(filled.find(|cell| cell.0 == place)?.1)).collect()
}

/// Gives `writer` the rows that each rank has `picked`, in the order of the ranks.
fn gather(team: &Team, picked: &ChunkFile, writer: &mut ScratchMatrix) -> Result<()> {
    for root in 0..team.size() {
        let mut chunks = [picked.chunks.len()];
        team.broadcast(root, &mut chunks);
        for index in 0..chunks[0] {
            let rows = if root == team.rank() { picked.rows(index)? } else { Rows::default() };
            writer.push(&Rows {
                ends: team.broadcast_list(root, rows.ends),
                indices: team.broadcast_list(root, rows.indices),
                values: team.broadcast_list(root, rows.values),
            })?;
        }
    }
    Ok(())
}

/// Copies the `chosen` cells, with any weights. Every rank gets all of them.
pub fn copy<T>(
    &Workspace { matrix, sharing, scratch, memory, watch, .. }: &Workspace<T>,
    chosen: &[usize],
) -> Result<Matrix> {
    let filled = matrix.cells() - matrix.totals.empty_cells();
    let mut writer = ScratchMatrix::new(
        scratch,
        matrix.features(),
        matrix.totals.nonzeros / (filled / chosen.len()).max(1) as u64,
    )?;
    let pick = |chunk: &Chunk, mut decoder: Decoder<f64>| {
        let span = chunk.span();
        let mut picked = Rows::default();
        let mut next = span.start;
        let first = chosen.partition_point(|&cell| cell < span.start);
        for &cell in chosen[first..].iter().take_while(|&&cell| cell < span.end) {
            decoder.skip(cell - next)?;
            let (indices, values) = decoder.line()?;
            picked.extend(indices, values);
            picked.end_line();
            next = cell + 1;
        }
        Ok(picked)
    };
    let scan = |cells, take: &mut (dyn FnMut(Rows) -> Result<()> + Send)| {
        // Whole counts pack far better than weighted ones.
        let rows = &matrix.unweighted().rows;
        rows.scan_packed(chunks_from(&rows.chunks, &cells), pick, |chunk, rows| {
            watch.step("drawing a subsample", chunk.span().end, cells.end)?;
            if rows.ends.is_empty() { Ok(()) } else { take(rows) }
        })
    };
    if let Some(slab) = sharing.slab_of(matrix) {
        let mut picked = ChunkWriter::new(Draft::scratch(scratch)?);
        scan(slab.own(), &mut |rows| picked.push_next(&Encoded::of(&rows, matrix.features() as u32)))?;
        gather(&slab.team, &picked.written()?, &mut writer)?;
    } else {
        scan(0..matrix.cells(), &mut |rows| writer.push(&rows))?;
    }
    let mut drawn = writer.finish(memory.spare(), watch)?;
    if let Some(own) = matrix.weights() {
        let cells = chosen.iter().map(|&cell| matrix.totals.cells[cell]).collect();
        drawn = drawn.weighted(Arc::clone(own), cells);
    }
    Ok(drawn)
}

/// The `chosen` cells, with their model.
pub fn draw<T: Real>(space: &Workspace<T>, chosen: &[usize]) -> Result<Subsample<T>> {
    let Workspace { matrix, model, watch, .. } = *space;
    let drawn = copy(space, chosen)?;
    let counts = Counts { matrix: &drawn, slab: None, watch };
    let share = drawn.totals.total / matrix.totals.total;
    let model = model.on_subsample(Subset { counts, cells: chosen, share })?;
    Ok(Subsample { matrix: drawn, model })
}

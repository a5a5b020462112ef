//! Subsamples of the cells, as scratch matrices.

use std::path::Path;

use rand::RngExt;
use topicstream_store::chunks::Chunk;
use topicstream_store::codec::Decoder;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Result, Rows, Watch};

use crate::random::{Purpose, stream};

/// Draws one cell from each of `count` equal stretches of the cells that have counts. So empty barcodes do not
/// change it, and a matrix that is sorted by sample or by kind of cell is covered evenly.
pub fn draw(
    matrix: &Matrix,
    count: usize,
    seed: u64,
    folder: &Path,
    memory: usize,
    watch: &Watch,
) -> Result<Matrix> {
    let mut filled = (0..matrix.cells()).filter(|&cell| matrix.totals.cells[cell] > 0.0).enumerate();
    let all = filled.clone().count();
    let count = count.clamp(1, all.max(1));
    let mut rng = stream(seed, Purpose::Subsample, count);
    let chosen: Vec<usize> = (0..count.min(all))
        .map(|i| rng.random_range(i * all / count..(i + 1) * all / count))
        .filter_map(|place| Some(filled.find(|cell| cell.0 == place)?.1))
        .collect();
    let mut writer =
        ScratchMatrix::new(folder, matrix.features(), matrix.totals.nonzeros / (all / count).max(1) as u64)?;
    let pick = |chunk: &Chunk, mut decoder: Decoder<f64>| {
        let span = chunk.span();
        let mut picked = Rows::default();
        let mut next = span.start;
        let first = chosen.partition_point(|&cell| cell < span.start);
        for &cell in chosen[first..].iter().take_while(|&&cell| cell < span.end) {
            (next..cell).try_for_each(|_| decoder.line().map(drop))?;
            let (indices, values) = decoder.line()?;
            picked.extend(indices, values);
            picked.end_line();
            next = cell + 1;
        }
        Ok(picked)
    };
    matrix.rows.scan_packed(0, pick, |chunk, rows| {
        watch.step("drawing a subsample", chunk.span().end, matrix.cells()).and_then(|()| writer.push(&rows))
    })?;
    writer.finish(memory, watch)
}

//! Subsamples of the cells, as scratch matrices.

use std::path::Path;

use rand::RngExt;
use topicstream_store::chunks::Chunk;
use topicstream_store::codec::Decoder;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::ScratchMatrix;
use topicstream_store::{Result, Rows, Watch};

use crate::random::{Purpose, stream};

/// Draws one cell from each of `count` equal stretches of `matrix`.
pub fn draw(
    matrix: &Matrix,
    count: usize,
    seed: u64,
    folder: &Path,
    memory: usize,
    watch: &Watch,
) -> Result<Matrix> {
    let all = matrix.cells();
    let mut rng = stream(seed, Purpose::Subsample, count);
    let chosen: Vec<usize> =
        (0..count).map(|i| rng.random_range(i * all / count..(i + 1) * all / count)).collect();
    let mut writer =
        ScratchMatrix::new(folder, matrix.features(), matrix.totals.nonzeros / (all / count) as u64)?;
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
        watch.step("drawing a subsample", chunk.span().end, all).and_then(|()| writer.push(&rows))
    })?;
    writer.finish(memory, watch)
}

//! Builds a [`Matrix`] from rows.

use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::chunks::{ChunkWriter, Encoded, MAX_LINES};
use crate::matrix::{Matrix, PIECES, Totals, saturated_loglik};
use crate::output::Draft;
use crate::transpose::{ColumnFiles, transpose};
use crate::{Result, Rows, Watch};

/// The weight (entries plus lines) at which a row chunk is closed. The least amortises a job's
/// overhead, and the most keeps a decoded chunk at 3 MB.
const LEAST_CHUNK_WEIGHT: u64 = 1 << 12;
const MOST_CHUNK_WEIGHT: usize = 1 << 18;

/// The memory that building a matrix takes, besides a buffer for transposing that may have any size.
pub struct BuildMemory {
    /// For sums over cells and features.
    pub shared: usize,
    /// For the chunks that each thread reads, encodes or transposes.
    pub per_thread: usize,
}

impl BuildMemory {
    /// The need for a matrix of this shape.
    pub fn of(cells: usize, features: usize) -> Self {
        Self { shared: 8 * cells + 24 * features, per_thread: 48 * MOST_CHUNK_WEIGHT + 16 * features }
    }
}

/// What a [`RowWriter`] knows besides the chunks that it has written.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct RowSums {
    /// The rows of the chunk that is not yet full.
    open: Rows,
    pub totals: Totals,
    pub feature_nonzeros: Vec<u64>,
}

impl RowSums {
    pub fn new(features: usize) -> Self {
        let totals = Totals { features: vec![0.0; features], ..Totals::default() };
        Self { open: Rows::default(), totals, feature_nonzeros: vec![0; features] }
    }
}

/// Writes row chunks. They do not depend on how the rows are batched or on the number of threads.
pub(crate) struct RowWriter {
    pub out: ChunkWriter,
    pub sums: RowSums,
    chunk_weight: usize,
    closed: Vec<Rows>,
    /// [`saturated_loglik`] of the counts below 256, which are nearly all.
    small_counts: Vec<f64>,
}

impl RowWriter {
    /// `expected` is an estimate of the nonzeros, which sets the chunk size.
    pub fn new(out: ChunkWriter, sums: RowSums, expected: u64) -> Self {
        Self {
            out,
            sums,
            chunk_weight: (expected / PIECES).clamp(LEAST_CHUNK_WEIGHT, MOST_CHUNK_WEIGHT as u64) as usize,
            closed: Vec::new(),
            small_counts: (0..256).map(|x| saturated_loglik(f64::from(x))).collect(),
        }
    }

    /// Appends cells whose entries are sorted and above zero.
    pub fn push(&mut self, rows: &Rows) -> Result<()> {
        for (indices, values) in rows.lines() {
            let RowSums { open, totals, feature_nonzeros } = &mut self.sums;
            let mut total = 0.0;
            for (&feature, &value) in indices.iter().zip(values) {
                feature_nonzeros[feature as usize] += 1;
                totals.features[feature as usize] += value;
                total += value;
            }
            totals.cells.push(total);
            open.extend(indices, values);
            open.end_line();
            if open.weight() >= self.chunk_weight || open.ends.len() == MAX_LINES {
                let next = Rows::with_capacity(self.chunk_weight + self.chunk_weight / 8);
                self.closed.push(std::mem::replace(open, next));
                if self.closed.len() * self.chunk_weight >= rayon::current_num_threads() * MOST_CHUNK_WEIGHT {
                    self.flush()?;
                }
            }
        }
        Ok(())
    }

    /// Encodes and writes the chunks that are full.
    pub fn flush(&mut self) -> Result<()> {
        let width = self.sums.feature_nonzeros.len() as u32;
        let small_counts = &self.small_counts;
        let encode = |rows: Rows| {
            let mut saturated = 0.0;
            let mut squares = 0.0;
            for &x in &rows.values {
                let small = x as u8;
                let known = f64::from(small) == x;
                saturated += if known { small_counts[usize::from(small)] } else { saturated_loglik(x) };
                squares += x * x;
            }
            (Encoded::of(&rows, width), saturated, squares)
        };
        for (encoded, saturated, squares) in self.closed.par_drain(..).map(encode).collect::<Vec<_>>() {
            self.out.push_next(&encoded)?;
            self.sums.totals.nonzeros += encoded.chunk.nonzeros;
            self.sums.totals.saturated_loglik += saturated;
            self.sums.totals.squares += squares;
        }
        Ok(())
    }

    /// Writes the last rows.
    pub fn end(&mut self) -> Result<()> {
        if !self.sums.open.ends.is_empty() {
            self.closed.push(std::mem::take(&mut self.sums.open));
        }
        self.sums.totals.total = self.sums.totals.cells.iter().sum();
        self.flush()
    }
}

/// Builds a matrix in nameless files, which last only as long as the matrix.
pub struct ScratchMatrix {
    rows: RowWriter,
    folder: PathBuf,
}

impl ScratchMatrix {
    /// Starts a matrix in `folder`. `expected` is an estimate of the nonzeros, which sets the chunk size.
    pub fn new(folder: &Path, features: usize, expected: u64) -> Result<Self> {
        let out = ChunkWriter::new(Draft::scratch(folder)?);
        Ok(Self { rows: RowWriter::new(out, RowSums::new(features), expected), folder: folder.to_owned() })
    }

    /// Appends cells whose entries are sorted and above zero.
    pub fn push(&mut self, rows: &Rows) -> Result<()> {
        self.rows.push(rows)
    }

    /// Transposes, with a buffer of at most `spare` bytes.
    pub fn finish(mut self, spare: usize, watch: &Watch) -> Result<Matrix> {
        self.rows.end()?;
        let RowWriter { out, sums, .. } = self.rows;
        let rows = out.finish()?.0;
        let file = || Draft::scratch(&self.folder).map(ChunkWriter::new);
        let files = ColumnFiles { unordered: file()?, ordered: file()? };
        let columns = transpose(&rows, &sums.feature_nonzeros, files, spare, watch, &|_| watch.check())?;
        Ok(Matrix::new(sums.totals, rows, columns.finish()?.0))
    }
}

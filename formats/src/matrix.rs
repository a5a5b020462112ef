//! A count matrix on disk, in both orientations, and the writer that builds one.

use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::chunks::{ChunkFile, ChunkWriter, Encoded, MAX_LINES};
use crate::output::Draft;
use crate::{Result, Rows, Watch, transpose};

/// The most cells, and the most features, in a matrix.
pub const MAX_SIDE: usize = i32::MAX as usize;
/// Each orientation is cut into at least about this many pieces, to feed many threads.
pub(crate) const PIECES: u64 = 128;

const MAX_CHUNK_WEIGHT: usize = 1 << 18;

/// Sums over a matrix that never change.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// The number of entries above zero.
    pub nonzeros: u64,
    /// Σ x.
    pub total: f64,
    /// Σ (x log x − x − log x!): the log-likelihood of a perfect fit.
    pub saturated_loglik: f64,
    /// Σ x².
    pub squares: f64,
    /// Σ x for each cell.
    pub cells: Vec<f64>,
    /// Σ x for each feature.
    pub features: Vec<f64>,
}

impl Totals {
    /// How many cells have no counts.
    pub fn empty_cells(&self) -> usize {
        self.cells.iter().filter(|&&total| total == 0.0).count()
    }

    /// How many features have no counts.
    pub fn empty_features(&self) -> usize {
        self.features.iter().filter(|&&total| total == 0.0).count()
    }
}

/// Counts without names.
pub struct Matrix {
    /// Its sums.
    pub totals: Totals,
    /// Chunks of whole cells.
    pub rows: ChunkFile,
    /// Chunks of a range of features within a tile of cells; all the tiles of a range are adjacent.
    pub columns: ChunkFile,
}

impl Matrix {
    /// The number of cells.
    pub fn cells(&self) -> usize {
        self.totals.cells.len()
    }

    /// The number of features.
    pub fn features(&self) -> usize {
        self.totals.features.len()
    }

    /// Identifies the counts and their layout, wherever the files lie.
    pub fn fingerprint(&self) -> u64 {
        let hash = |file: &ChunkFile| {
            let words: Vec<u32> = file.chunks.iter().flat_map(|c| [c.crc32, c.lines, c.width]).collect();
            u64::from(crc32fast::hash(bytemuck::cast_slice(&words)))
        };
        hash(&self.rows) << 32 | hash(&self.columns)
    }
}

/// The log of the Poisson probability of `x` at rate `x`.
pub fn saturated_loglik(x: f64) -> f64 {
    if x > 0.0 { x * libm::log(x) - x - libm::lgamma(x + 1.0) } else { 0.0 }
}

/// Builds a [`Matrix`] from canonical rows. The result does not depend on how the rows are batched,
/// on the memory allowed or on the number of threads.
pub struct MatrixWriter {
    out: ChunkWriter,
    folder: PathBuf,
    chunk_weight: usize,
    open: Rows,
    closed: Vec<Rows>,
    totals: Totals,
    feature_nonzeros: Vec<u64>,
    small_counts: Vec<f64>,
}

impl MatrixWriter {
    /// Starts a matrix whose row chunks go to `rows`, with scratch files in `folder`. `expected` is
    /// an estimate of the nonzeros, which sets the chunk size.
    pub fn new(rows: Draft, folder: &Path, features: usize, expected: u64) -> Self {
        Self {
            out: ChunkWriter::new(rows),
            folder: folder.to_owned(),
            chunk_weight: (expected / PIECES).clamp(1 << 12, MAX_CHUNK_WEIGHT as u64) as usize,
            open: Rows::default(),
            closed: Vec::new(),
            totals: Totals { features: vec![0.0; features], ..Totals::default() },
            feature_nonzeros: vec![0; features],
            small_counts: (0..256).map(|x| saturated_loglik(f64::from(x))).collect(),
        }
    }

    /// Starts a matrix in nameless files, to be ended by [`Self::finish_scratch`].
    pub fn scratch(folder: &Path, features: usize, expected: u64) -> Result<Self> {
        Ok(Self::new(Draft::scratch(folder)?, folder, features, expected))
    }

    /// Appends cells.
    pub fn push(&mut self, rows: &Rows) -> Result<()> {
        for (indices, values) in rows.lines() {
            let mut total = 0.0;
            for (&feature, &value) in indices.iter().zip(values) {
                self.feature_nonzeros[feature as usize] += 1;
                self.totals.features[feature as usize] += value;
                total += value;
            }
            self.totals.cells.push(total);
            self.open.extend(indices, values);
            self.open.end_line();
            if self.open.weight() >= self.chunk_weight || self.open.ends.len() == MAX_LINES {
                let next = Rows::with_capacity(self.chunk_weight + self.chunk_weight / 8);
                self.closed.push(std::mem::replace(&mut self.open, next));
                if self.closed.len() * self.chunk_weight >= rayon::current_num_threads() * MAX_CHUNK_WEIGHT {
                    self.flush()?;
                }
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let (width, small_counts) = (self.feature_nonzeros.len() as u32, &self.small_counts);
        let encode = |rows: Rows| {
            let (mut saturated, mut squares) = (0.0, 0.0);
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
            self.totals.nonzeros += encoded.chunk.nonzeros;
            self.totals.saturated_loglik += saturated;
            self.totals.squares += squares;
        }
        Ok(())
    }

    /// Transposes into `columns`, holding at most about `memory` bytes. Returns the matrix and the
    /// drafts of its two files.
    pub fn finish(mut self, columns: Draft, memory: usize, watch: &Watch) -> Result<(Matrix, [Draft; 2])> {
        if !self.open.ends.is_empty() {
            self.closed.push(std::mem::take(&mut self.open));
        }
        self.flush()?;
        self.totals.total = self.totals.cells.iter().sum();
        let (rows, row_draft) = self.out.finish()?;
        let mut out = ChunkWriter::new(columns);
        transpose::transpose(&rows, &self.feature_nonzeros, &mut out, &self.folder, memory, watch)?;
        let (columns, column_draft) = out.finish()?;
        Ok((Matrix { totals: self.totals, rows, columns }, [row_draft, column_draft]))
    }

    /// Like [`Self::finish`], for a matrix that lasts only as long as the value.
    pub fn finish_scratch(self, memory: usize, watch: &Watch) -> Result<Matrix> {
        let columns = Draft::scratch(&self.folder)?;
        Ok(self.finish(columns, memory, watch)?.0)
    }
}

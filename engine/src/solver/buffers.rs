//! The memory that passes take besides the factors.

use topicstream_store::chunks::{Chunk, ChunkFile};
use topicstream_store::matrix::Matrix;

use super::aligned;
use super::factor::{block_rows, products_bytes};
use super::relay::RANGES_HELD;
use super::sharing::TILES_PER_STRIPE;
use crate::pipeline;

/// The most nonzeros of a line that a thread sets aside, to solve beside other lines.
const HELD_PER_LINE: usize = 128;

/// The bytes that passes over one matrix take.
pub struct PassBuffers {
    /// For the windows that are read ahead.
    pub shared: usize,
    /// For a window, a kernel, the lines set aside, and the sums of a job.
    pub per_thread: usize,
    /// For the sums that a rank relays, for each of its stripes.
    pub per_stripe: usize,
    /// What a thread takes besides if the counts are weighted: a line and those set aside, once more.
    pub for_weights: usize,
}

fn most(file: &ChunkFile, of: fn(&Chunk) -> u64) -> usize {
    file.chunks.iter().map(of).max().unwrap_or(0) as usize
}

fn most_of_both(matrix: &Matrix, of: fn(&Chunk) -> u64) -> usize {
    most(&matrix.rows, of).max(most(&matrix.columns, of))
}

impl PassBuffers {
    /// For kernels that take `working` bytes, hold `held` numbers of `size` bytes, and sum `per_column` for each column.
    fn with(matrix: &Matrix, working: usize, held: usize, size: usize, per_column: usize) -> Self {
        let sums = matrix.columns.most_lines() * per_column * 8;
        let job = most_of_both(matrix, |chunk| chunk.bytes) * matrix.columns.tiles().min(TILES_PER_STRIPE);
        let window =
            pipeline::window_bytes(job as u64).min(matrix.rows.bytes().max(matrix.columns.bytes())) as usize;
        Self {
            shared: pipeline::READ_AHEAD * window,
            // A job's sums can be in hand, waiting for their turn, and waiting to be finished.
            per_thread: window + working + held * (4 + size) + 3 * sums,
            per_stripe: RANGES_HELD * sums,
            for_weights: (held + 2 * most_of_both(matrix, |chunk| chunk.longest.into())) * size,
        }
    }

    /// For passes with panels of `k` topics of `size` bytes each, and Hessians of the columns over `hessian` topics.
    pub fn of(matrix: &Matrix, k: usize, size: usize, hessian: usize) -> Self {
        // Short lines share a panel of up to this many nonzeros, and a panel has 8 rows besides the topics.
        let panel = most_of_both(matrix, |chunk| chunk.longest.into()).max(2048) * (k + 8) * size;
        let set_aside =
            most_of_both(matrix, |chunk| chunk.nonzeros.min(u64::from(chunk.lines) * HELD_PER_LINE as u64));
        Self::with(matrix, panel, set_aside, size, k + hessian * (hessian + 1) / 2)
    }

    /// For quasi-Newton steps on `k` topics of `size` bytes each, and for products with as many columns.
    pub fn for_quasi_newton(matrix: &Matrix, k: usize, size: usize) -> Self {
        // Each lane holds a line with its rates, in vectors that may have twice the room that they need.
        let held = 2 * most_of_both(matrix, |chunk| chunk.nonzeros.min(17 * u64::from(chunk.longest)));
        let mut this = Self::with(matrix, held * size + 20 * 64 * k, held, size, 2 * k);
        this.shared += products_bytes(matrix.cells().max(matrix.features()), k);
        let whole_columns = if matrix.columns.tiles() == 1 { matrix.cells() } else { 0 };
        this.shared += aligned::bytes(matrix.features().max(whole_columns), k, size, matrix.totals.nonzeros);
        this
    }

    /// For the passes of a variational fit, whose sums and aligned copies are twice as wide. A chunk also has its lines'
    /// shapes and rates, and a block of a factor those and two more tables.
    pub fn for_variational(matrix: &Matrix, k: usize, size: usize) -> Self {
        let mut this = Self::for_quasi_newton(matrix, 2 * k, size);
        this.per_thread +=
            (2 * most_of_both(matrix, |chunk| chunk.lines.into()) + 4 * block_rows(k)) * k * size;
        this
    }

    /// What serves for either kind of pass.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        Self {
            shared: self.shared.max(other.shared),
            per_thread: self.per_thread.max(other.per_thread),
            per_stripe: self.per_stripe.max(other.per_stripe),
            for_weights: self.for_weights.max(other.for_weights),
        }
    }
}

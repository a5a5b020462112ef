//! The memory that passes take besides the factors.

use topicstream_store::chunks::{Chunk, ChunkFile};
use topicstream_store::matrix::Matrix;

use super::line_sums::HELD_PER_LINE;
use super::relay::RANGES_HELD;
use super::sharing::TILES_PER_STRIPE;
use crate::pipeline;

/// The bytes that passes over one matrix take.
pub struct PassBuffers {
    /// For the windows that are read ahead.
    pub shared: usize,
    /// For a window, a panel, the lines set aside, and the sums of a job.
    pub per_thread: usize,
    /// For the sums that a rank relays, for each of its stripes.
    pub per_stripe: usize,
    /// What a thread takes besides if the counts are weighted: a line and those set aside, once more.
    pub for_weights: usize,
}

impl PassBuffers {
    /// For `k` topics of `size` bytes each, and Hessians of the columns over `hessian` topics.
    pub fn of(matrix: &Matrix, k: usize, size: usize, hessian: usize) -> Self {
        let most =
            |file: &ChunkFile, of: fn(&Chunk) -> u64| file.chunks.iter().map(of).max().unwrap_or(0) as usize;
        let both = |of| most(&matrix.rows, of).max(most(&matrix.columns, of));
        // Short lines share a panel of up to this many nonzeros, and a panel has 8 rows besides the topics.
        let panel = both(|chunk| chunk.longest.into()).max(2048) * (k + 8) * size;
        let set_aside = both(|chunk| chunk.nonzeros.min(u64::from(chunk.lines) * HELD_PER_LINE as u64));
        let sums = most(&matrix.columns, |chunk| chunk.lines.into()) * (k + hessian * (hessian + 1) / 2) * 8;
        let job = both(|chunk| chunk.bytes) * matrix.columns.tiles().min(TILES_PER_STRIPE);
        let window =
            pipeline::window_bytes(job as u64).min(matrix.rows.bytes().max(matrix.columns.bytes())) as usize;
        Self {
            shared: pipeline::READ_AHEAD * window,
            // A job's sums can be in hand, waiting for their turn, and waiting to be finished.
            per_thread: window + panel + set_aside * (4 + size) + 3 * sums,
            per_stripe: RANGES_HELD * sums,
            for_weights: (set_aside + 2 * both(|chunk| chunk.longest.into())) * size,
        }
    }
}

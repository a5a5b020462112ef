//! The memory that a fit will need, worked out before anything is allocated.

use topicstream_exchange::table::TableWriter;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::BuildMemory;
use topicstream_store::{Error, Memory, Result, message, option};

use super::settings::Settings;
use crate::kernels::newton::MAX_TOPICS;
use crate::search::route::{self, Opening};
use crate::solver::buffers::PassBuffers;

/// The bytes for each purpose, and for each thread.
pub struct FitMemory {
    parts: Vec<(usize, &'static str)>,
    per_thread: usize,
}

impl FitMemory {
    pub fn of(matrix: &Matrix, settings: &Settings) -> Result<Self> {
        let cells = matrix.cells();
        let features = matrix.features();
        let k = settings.k;
        let opening = settings.route().opening;
        let most_topics = if opening == Some(Opening::Spectral) { route::start_topics(k) } else { k };
        // The kernels index the rows of W, or of a tile of H, with 32 bits.
        if features.max(1 << 15) * most_topics.max(64) > u32::MAX as usize {
            let cause = format!("{features} features times {k} topics is above the limit of 2^32");
            return Err(Error::setting(cause, message!["filter the features, or lower ", option("k")]));
        }
        let size = settings.precision.bytes();
        let copies =
            if settings.schedule.as_ref().is_none_or(|schedule| schedule.extrapolates()) { 3 } else { 2 };
        let pilot = route::pilot_cells(matrix, k);
        // A start has an engine's three pairs and the one that it is made from, beside the best start so far.
        let search = opening.map_or(0, |_| (pilot + features) * (4 * most_topics + k));
        let prior = settings.prior_shape.as_ref().map_or(0, |_| features * k);
        let hessian = if matrix.columns.tiles() > 1 { k.min(MAX_TOPICS) } else { 0 };
        let passes = PassBuffers::of(matrix, most_topics, size, hessian);
        let mut plan = Self {
            parts: vec![
                (((copies * (cells + features) * k).max(search) + prior) * size, "the factors"),
                (passes.shared, "reading ahead"),
                // L and H are written at once.
                (2 * TableWriter::bytes(cells.max(features), k), "writing the results"),
            ],
            per_thread: passes.per_thread,
        };
        if opening.is_some() && pilot < cells {
            plan = plan.with_scratch_matrices(BuildMemory::of(cells / 2, features));
        }
        Ok(plan)
    }

    /// Adds a further need.
    #[must_use]
    pub fn with(mut self, bytes: usize, purpose: &'static str) -> Self {
        self.parts.push((bytes, purpose));
        self
    }

    /// Adds the need of building matrices, during which no pass runs.
    #[must_use]
    pub fn with_scratch_matrices(self, build: BuildMemory) -> Self {
        Self {
            per_thread: self.per_thread.max(build.per_thread),
            ..self.with(build.shared, "scratch matrices")
        }
    }

    /// Holds the memory, or refuses, and runs `work` on as many threads as it allows.
    pub fn run<T: Send>(&self, memory: &Memory, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        memory.run_within(&self.parts, self.per_thread, work)
    }
}

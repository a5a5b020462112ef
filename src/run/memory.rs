//! The memory that a fit will need, worked out before anything is allocated.

use topicstream_engine::search::route::{self, Scale};
use topicstream_engine::solver::batches::Batches;
use topicstream_engine::solver::buffers::PassBuffers;
use topicstream_engine::solver::remix::Remix;
use topicstream_engine::solver::sharing::Sharing;
use topicstream_exchange::table::TableWriter;
use topicstream_kernels::newton::MAX_TOPICS;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::BuildMemory;
use topicstream_store::{Error, Memory, Result, message, option};

use super::batch_tables::BYTES_PER_COLUMN;
use super::settings::Settings;

/// An MPI library and its buffers.
const MPI_BYTES: usize = 30_000_000;

/// The bytes for each purpose, and for each thread.
pub struct FitMemory {
    parts: Vec<(usize, &'static str)>,
    per_thread: usize,
}

impl FitMemory {
    pub fn of(matrix: &Matrix, settings: &Settings, sharing: &Sharing) -> Result<Self> {
        let cells = matrix.cells();
        let held = sharing.slab.as_ref().map_or(cells, |slab| slab.held.len());
        let features = matrix.features();
        let k = settings.k;
        let route = settings.route();
        let scale = Scale::of(matrix, &route);
        let widest = scale.stand_in.map_or(k, |size| size.dimensions.max(k));
        // The kernels index the rows of W, or of a tile of H, with 32 bits.
        if features.max(1 << 15) * k.max(64) > u32::MAX as usize {
            let cause = format!("{features} features times {k} topics is above the limit of 2^32");
            return Err(Error::setting(cause, message!["filter the features, or lower ", option("k")]));
        }
        let size = settings.precision.bytes();
        let copies =
            if settings.schedule.as_ref().is_none_or(|schedule| schedule.extrapolates()) { 3 } else { 2 };
        let lines = scale.pilot + features;
        // The engine's three pairs and the one that it is made from lie beside those that are kept. A cut
        // holds two of the fits again in double precision.
        let racing = (lines * (4 + route::finalists(&route))).max((scale.largest_subsample() + features) * 5)
            * k
            * size;
        let exploring = scale.stand_in.map_or(0, |stand_in| {
            stand_in.shared_bytes(lines, k) + lines * k * size * (1 + route::finalists(&route))
        });
        let search = route.opening.map_or(0, |_| racing.max(exploring));
        let prior = settings.prior_shape.as_ref().map_or(0, |_| features * k);
        let hessian = if matrix.columns.tiles() > 1 { k.min(MAX_TOPICS) } else { 0 };
        let passes = PassBuffers::of(matrix, widest, size, hessian);
        let mut plan = Self {
            parts: vec![
                ((copies * (held + features) * k * size).max(search) + prior * size, "the factors"),
                (passes.shared, "reading ahead"),
                // L and H are written at once.
                (2 * TableWriter::bytes(cells.max(features), k), "writing the results"),
            ],
            per_thread: passes.per_thread
                + scale.stand_in.map_or(0, |stand_in| stand_in.bytes_per_thread(lines, k)),
        };
        if !sharing.team.is_alone() {
            // The total that is being passed on, and its copy, take as much as the sums of one stripe.
            let stripes = sharing.slab.as_ref().map_or(0, |slab| slab.stripes.len() + 1);
            plan = plan.with(MPI_BYTES + stripes * passes.per_stripe, "exchanges between ranks");
        }
        if matrix.columns.tiles() > 1 && scale.plan(cells, &route).remixes > 0 {
            plan = plan.with(Remix::shared_bytes(k), "remixing the topics");
            plan.per_thread += Remix::bytes_per_thread(k);
        }
        let has_subsamples = route.opening.is_some() && scale.pilot < cells;
        if let Some(count) = settings.batches.as_ref().map(|batches| batches.count) {
            // A subsample has sums of its own.
            let sums = Batches::bytes(count, cells, held, features, k) * (1 + usize::from(has_subsamples));
            plan = plan.with(sums + count * BYTES_PER_COLUMN, "the batches");
            plan.per_thread = (plan.per_thread + Batches::bytes_per_thread(count, k))
                .max(matrix.rows.scan_bytes_per_thread());
        }
        if has_subsamples || (scale.stand_in.is_some() && settings.batches.is_some()) {
            plan = plan.with_scratch_matrices(BuildMemory::of(scale.largest_subsample(), features));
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

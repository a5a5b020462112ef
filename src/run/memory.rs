//! The memory that a fit will need, worked out before anything is allocated.

use topicstream_engine::solver::buffers::PassBuffers;
use topicstream_engine::solver::term::Outline;
use topicstream_engine::solver::weights;
use topicstream_engine::{balance, guide};
use topicstream_exchange::table::TableWriter;
use topicstream_kernels::newton::MAX_TOPICS;
use topicstream_store::chunks::ChunkFile;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::BuildMemory;
use topicstream_store::{Error, Memory, Result, message, option};

use super::plan::Plan;
use super::weights::Weights;

/// An MPI library and its buffers.
const MPI_BYTES: usize = 30_000_000;

/// The search's tasks for one restart, as they are held while a checkpoint is written.
const BYTES_PER_RESTART: usize = 8000;

/// The bytes for each purpose, and for each thread.
pub struct FitMemory {
    parts: Vec<(usize, &'static str)>,
    per_thread: usize,
}

impl FitMemory {
    pub fn of(matrix: &Matrix, Plan { settings, terms, route, sharing }: &Plan) -> Result<Self> {
        let cells = matrix.cells();
        let held = sharing.slab.as_ref().map_or(cells, |slab| slab.held.len());
        let features = matrix.features();
        let k = settings.k;
        let is_balanced = settings.weights.as_ref().is_some_and(|weights| weights.0 == Weights::BALANCED);
        let dimensions = route.stand_in.map(|size| size.dimensions).into_iter();
        let widest = dimensions
            .chain(is_balanced.then_some(balance::DIMENSIONS))
            .fold(route.most_topics().max(k), usize::max);
        // The kernels index the rows of W, or of a tile of H, with 32 bits.
        if features.max(1 << 15) * route.most_topics().max(k).max(64).next_multiple_of(16) > u32::MAX as usize
        {
            let cause = format!("{features} features times {k} topics is above the limit of 2^32");
            return Err(Error::setting(cause, message!["filter the features, or lower ", option("k")]));
        }
        let size = settings.precision.bytes();
        let copies =
            if settings.schedule.as_ref().is_none_or(|schedule| schedule.extrapolates()) { 3 } else { 2 };
        // The variances are one more copy, and a pass over W joins its means and variances in two further ones.
        let variances =
            |cells: usize, k: usize| usize::from(settings.variational) * (cells + 3 * features) * k * size;
        let lines = route.pilot + features;
        let finalists = route.effort.finalists;
        // A race holds the finalists, a copy that waits to be crossed, the engine's three pairs, and two more while
        // topics are pruned.
        let racing = (lines * (route.k * finalists + 6 * route.most_topics()))
            .max((route.largest_subsample() + features) * 5 * route.k)
            * size;
        // This has one trial at a time. Further ones run beside it if there is room.
        let exploring = route.stand_in.map_or(0, |stand_in| {
            stand_in.shared_bytes(lines, route.k, route.effort.trials * (route.effort.moves + 1))
                + route.bytes_per_trial(features)
                + lines * route.k * size * (1 + finalists)
        });
        let racing =
            racing + variances(route.pilot, route.most_topics()).max(variances(route.largest_subsample(), k));
        let racing = racing + route.stand_in.map_or(0, |stand_in| stand_in.optima_bytes(features, route.k));
        // The free fit is still there while the sets are judged, and then the wider one.
        let judging = (route.gene_sets > 0).then(|| {
            let cells = route.largest_subsample();
            guide::bytes(cells, features, route.k, route.gene_sets)
                + (cells + features) * (3 * route.k + k) * size
        });
        let search = if route.has_search { racing.max(exploring).max(judging.unwrap_or(0)) } else { 0 };
        // The weights are found before there are any factors.
        let search = search.max(if is_balanced { balance::bytes(matrix) } else { 0 });
        let hessian = if matrix.columns.tiles() > 1 { k.min(MAX_TOPICS) } else { 0 };
        let (rowwise, panels) =
            (PassBuffers::for_quasi_newton(matrix, widest, size), PassBuffers::of(matrix, k, size, hessian));
        let passes = match route.stand_in {
            Some(_) => rowwise,
            None if settings.schedule.is_some() && !is_balanced => panels,
            // Random starts and the predictions of `select-k` take both kinds of pass.
            None => rowwise.or(panels),
        };
        let passes = if settings.variational {
            passes.or(PassBuffers::for_variational(matrix, route.most_topics().max(k), size))
        } else {
            passes
        };
        let mut needs = Self {
            parts: vec![
                ((copies * (held + features) * k * size + variances(held, k)).max(search), "the factors"),
                (passes.shared, "reading ahead"),
                (route.restarts as usize * BYTES_PER_RESTART, "the restarts"),
                // L and H are written at once.
                (2 * TableWriter::bytes(cells.max(features), k), "writing the results"),
            ],
            per_thread: passes.per_thread,
        };
        if !sharing.team.is_alone() {
            // The total that is being passed on, and its copy, take as much as the sums of one stripe.
            let stripes = sharing.slab.as_ref().map_or(0, |slab| slab.stripes.len() + 1);
            needs = needs.with(MPI_BYTES + stripes * passes.per_stripe, "exchanges between ranks");
        }
        for Outline { name, memory, .. } in terms {
            let copy = if route.draws_subsamples() { memory.for_subsample_of(matrix) } else { 0 };
            needs = needs.with(memory.shared_for(matrix) + copy + held * memory.per_cell, name);
            // A term may scan the counts when it is made.
            needs.per_thread =
                (needs.per_thread + memory.per_thread).max(matrix.rows.scan_bytes_per_thread());
        }
        if settings.weights.is_some() {
            // A subsample has a view of its own.
            needs = needs.with(
                weights::view_bytes(matrix) * (1 + usize::from(route.draws_subsamples())),
                "the weights",
            );
            let scans = [&matrix.rows, &matrix.columns].map(ChunkFile::scan_bytes_per_thread);
            needs.per_thread = scans.into_iter().fold(needs.per_thread + passes.for_weights, usize::max);
        }
        if route.gene_sets > 0 {
            needs.per_thread = needs.per_thread.max(guide::bytes_per_thread(matrix));
        }
        let sampled = balance::sampled_cells(matrix).filter(|_| is_balanced);
        if let Some(cells) = sampled.max(route.writes_matrices().then(|| route.largest_subsample())) {
            needs = needs.with_scratch_matrices(BuildMemory::of(cells, features));
        }
        Ok(needs)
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

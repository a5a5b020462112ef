//! Starts a run in its folder or continues it, and writes its results.

use std::borrow::Cow;
use std::path::Path;

use topicstream_engine::search::Workspace;
use topicstream_engine::solver::Model;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::passes::Passes;
use topicstream_engine::terms::gene_sets::GeneSets;
use topicstream_exchange::convert::{is_of_object, source_files};
use topicstream_kernels::{Isa, Real};
use topicstream_store::checkpoint::Checkpoints;
use topicstream_store::matrix::Matrix;
use topicstream_store::output::kinds::{
    BATCHES, CELLS, GUIDED, GUIDED_GENES, MULTIPLIERS, RUN, SUMMARY, WEIGHTS,
};
use topicstream_store::output::{Existing, Outputs, look_again};
use topicstream_store::store::Store;
use topicstream_store::{Error, IoContext, Result, message};

use super::attempt::Attempt;
use super::earlier::{Earlier, Matched};
use super::extension::ResumeOptions;
use super::folder::RunFolder;
use super::memory::FitMemory;
use super::options::FitOptions;
use super::plan::Plan;
use super::results::Results;
use super::settings::Settings;
use super::state::{Header, Phase, State};
use super::user_start::{self, StartReader};
use super::weights::Weights;
use super::{driver, gene_sets, locate, naming, tables, terms, weights, wire, with_precision};

/// A run records at most this many of its store's source files. The store itself lists them all.
const MOST_SOURCES: usize = 64;

/// A locked run folder. Each rank reads it and comes to the same decisions, but only the first changes it.
struct Run<'a> {
    folder: RunFolder,
    /// The folder as the user named it.
    name: &'a Path,
    attempt: &'a Attempt,
}

impl<'a> Run<'a> {
    fn lock(name: &'a Path, outputs: &Outputs, attempt: &'a Attempt) -> Result<Self> {
        Ok(Self { folder: RunFolder::lock(name, &RUN, outputs, &attempt.team)?, name, attempt })
    }

    /// Finds out before the work whether the results of a run with these settings can be written.
    fn check_writable(&self, settings: &Settings) -> Result<()> {
        self.folder.change(|own| {
            own.check_writable()?;
            own.check_files(settings.weights.iter().map(|_| WEIGHTS))?;
            own.check_files(settings.gene_sets.iter().flat_map(|_| [GUIDED, GUIDED_GENES]))?;
            own.check_files(settings.batches.iter().flat_map(|_| [BATCHES, MULTIPLIERS]))
        })
    }

    /// Waits for all the ranks, and fails unless they have all `found` the same.
    fn require_agreement(&self, found: String, what: &str, remedy: &str) -> Result<()> {
        let team = &self.attempt.team;
        match team.any(team.text_of_first(found.clone()) != found) {
            true => Err(Error::input(self.name, format!("the ranks differ in {what}"), remedy)),
            false => Ok(()),
        }
    }

    /// The ranks must agree on what they have read before the first changes any of it.
    fn require_same_view(&self, view: impl std::fmt::Debug) -> Result<()> {
        let remedy = "give all of them the same arguments, and a store and a run on a shared disk";
        self.require_agreement(
            format!("{view:?}"),
            "their settings, their counts or what they see here",
            remedy,
        )
    }

    fn has_results(&self) -> bool {
        self.folder.path.join(SUMMARY).exists()
    }

    /// The header of the run in the folder, if there is one. It must be the run that is being asked for.
    fn matching_header(&mut self, settings: &Settings, store: &Store) -> Result<Option<Header>> {
        let header = match self.folder.load_header()? {
            Some(header) => header,
            None if self.has_results() => wire::read_summary(&self.folder.path)?.header,
            None => return Ok(None),
        };
        locate::require_same_data(&header.data, store, self.name)?;
        let replace = message!["choose another folder, or pass ", Error::replacing(), " to replace it"];
        let [begun, asked] =
            [&header.settings, settings].map(|own| own.lineage.as_ref().map(|lineage| &lineage.fit));
        if begun != asked {
            let cause = match (begun, asked) {
                (None, _) => "holds a first fit of these cells, not an update",
                (_, None) => "holds an update, not a first fit of these cells",
                _ => "holds an update of another fit",
            };
            return Err(Error::input(self.name, cause, replace));
        }
        let differences = header.settings.differences(settings);
        if !differences.is_empty() {
            return Err(Error::different_settings(
                self.name,
                differences,
                message!["resume or extend it, ", replace],
            ));
        }
        let results_differ = Results::open(&self.folder.path)
            .is_ok_and(|results| results.has_names_of(store).is_ok_and(|has| !has));
        if results_differ || header.settings.has_other_names(settings) {
            return Err(Error::input(
                self.name,
                "was fitted to these counts under different names or annotations",
                replace,
            ));
        }
        Ok(Some(header))
    }

    /// Runs `state` to its end and writes the results, unless they are there already. `saved` is the
    /// header that is on disk, and `made` has the state's view of the counts and its model, if those exist already.
    fn complete<T: Real>(
        mut self,
        mut state: State<T>,
        saved: Option<Header>,
        made: Option<(Cow<Matrix>, Model<T>)>,
        store: &Store,
        plan: &Plan,
    ) -> Result<()> {
        let sharing = &plan.sharing;
        let matrix = &store.matrix;
        let Attempt { memory, team, .. } = self.attempt;
        let watch = &self.attempt.watch_in_step();
        let is_written = |summary: super::Summary| {
            summary.header.iterations == state.header.iterations && summary.converged == state.has_converged()
        };
        let is_done = state.is_finished() && wire::read_summary(&self.folder.path).is_ok_and(is_written);
        self.require_same_view((&state.header.settings, state.header.iterations, is_done))?;
        if is_done {
            log_finished(self.name);
            return self.folder.clear_spent_work();
        }
        self.check_writable(&state.header.settings)?;
        state.header.store = std::path::absolute(&store.folder).reading(&store.folder)?;
        state.header.sources = source_files(&store.origin.recipe).into_iter().take(MOST_SOURCES).collect();
        if team.any(saved.as_ref() != Some(&state.header)) {
            self.folder.save(&state)?;
        }
        let isa = state.kernels()?;
        let remedy =
            "use nodes of one kind, or name kernels that all have in TOPICSTREAM_KERNEL and start afresh";
        self.require_agreement(isa.name().to_owned(), "their kernels, which round differently", remedy)?;
        let ranks = if team.is_alone() { String::new() } else { format!("{} ranks of ", team.size()) };
        log::info!(
            "fitting {} topics to {} cells × {} features ({} nonzeros): {ranks}{} threads, {} kernels, {}",
            state.header.settings.free_topics(),
            matrix.cells(),
            matrix.features(),
            matrix.totals.nonzeros,
            rayon::current_num_threads(),
            isa.name(),
            state.header.settings.precision.name(),
        );
        plan.warn_of_overfitting(matrix);
        plan.describe(matrix, saved.is_some() && !matches!(state.phase, Phase::Searching(_)))
            .iter()
            .for_each(|line| log::debug!("{line}"));
        let (matrix, model) = &made.map_or_else(|| state.counts_and_model(matrix, sharing, watch), Ok)?;
        let scratch = &self.folder.path.clone();
        let space = Workspace { matrix, model, isa, sharing, scratch, memory, watch };
        match team.is_alone() {
            true => driver::run(&mut state, plan, &space, &mut self.folder),
            false => driver::run_together(&mut state, plan, &space, &mut self.folder, &self.attempt.watch),
        }?;
        let unhurried = Workspace { watch: &watch.without_deadline(), ..space };
        tables::write(&self.folder, &state, store, &unhurried)?.inspect(|summary| summary.log(self.name));
        self.folder.clear_spent_work()?;
        team.wait();
        look_again(&self.folder.path);
        if let Some(empty) = matrix.totals.describe_empty() {
            log::warn!("{empty} keep their rows, which carry no information");
        }
        Ok(())
    }
}

fn log_finished(folder: &Path) {
    log::info!("{}: already finished; the results are unchanged", folder.display());
}

/// What a new run is made from, besides its counts.
pub(super) struct Request<'a> {
    pub options: &'a FitOptions,
    /// The batch of each cell.
    pub assignment: Option<CellGroups>,
    pub sets: Option<GeneSets>,
    pub earlier: Option<&'a Earlier>,
}

fn begin<T: Real>(run: Run, store: &Store, request: Request, plan: &Plan) -> Result<()> {
    let Request { options, assignment, sets, earlier } = request;
    let Plan { settings, sharing, .. } = plan;
    let watch = run.attempt.watch_in_step();
    let pause = |_| watch.should_abandon();
    let weigh = |kind: &Weights| {
        let found = kind.of(store, assignment.as_ref(), sharing, &run.folder.path, run.attempt)?;
        let needs_scale = options.variational && kind.table().is_some();
        Ok(if needs_scale { weights::with_poisson_variance(&found, &store.matrix.totals) } else { found })
    };
    let names = earlier.map(|earlier| earlier.results.summary.names().clone()).unwrap_or_default();
    let earlier = earlier.map(|earlier| earlier.matched(store)).transpose()?;
    let weights =
        earlier.as_ref().map_or_else(|| options.weights.as_ref().map(weigh).transpose(), Matched::weights)?;
    let matrix = weights::view(&store.matrix, weights.as_ref(), sharing, &watch)?;
    let passes = Passes { sharing, ..Passes::alone(&matrix, Isa::choose()?, &pause) };
    let of_update = earlier.map(|earlier| earlier.terms(&matrix, options.k)).transpose()?;
    let terms = terms::read::<T>(options, store, &matrix, assignment, sets, of_update)?;
    let model = terms::model(&terms, &matrix, sharing, &watch)?;
    let phase = StartReader { options, settings, store, passes: &passes, memory: &run.attempt.memory }
        .first_phase(&terms, &model)?;
    let mut state = State::new(&matrix, settings.clone(), terms, phase)?;
    state.header.names = names;
    // Only now, with every input read and found good, does an earlier run give way.
    run.attempt.team.wait();
    run.check_writable(settings)?;
    run.folder.change(tables::remove)?;
    run.folder.clear_checkpoints()?;
    run.complete(state, None, Some((matrix, model)), store, plan)
}

fn proceed<T: Real>(mut run: Run, store: &Store, header: Header, plan: &Plan) -> Result<()> {
    let mut state = run.folder.load::<T>(&plan.sharing)?.ok_or_else(|| locate::no_checkpoint(run.name))?;
    log::info!("{}: resuming after {} iterations", run.name.display(), state.header.iterations);
    let names = naming::latest(&run.folder.path, &state.header);
    let header =
        Header { settings: header.settings, extension: header.extension, names, ..state.header.clone() };
    let saved = std::mem::replace(&mut state.header, header);
    run.complete(state, Some(saved), None, store, plan)
}

/// Goes on from the checkpoint, towards the end that `header` sets.
fn proceed_within_memory(run: Run, store: &Store, header: Header) -> Result<()> {
    let Attempt { memory, team, .. } = run.attempt;
    let plan = Plan::decide(&store.matrix, &header.settings, team);
    FitMemory::of(&store.matrix, &plan)?
        .run(memory, || with_precision!(header.settings.precision, proceed(run, store, header, &plan)))
}

/// Refuses a store in which there is nothing to fit.
pub fn require_counts(store: &Store) -> Result<()> {
    if store.matrix.totals.nonzeros == 0 {
        let remedy = "check the input, the layer and the filters";
        return Err(Error::input(&store.folder, "every count is zero, so there is nothing to fit", remedy));
    }
    Ok(())
}

/// Starts a run in `folder`, or continues the equal one that is there.
pub fn fit(
    store: &Store,
    folder: &Path,
    existing: Existing,
    options: &FitOptions,
    attempt: &Attempt,
) -> Result<()> {
    require_counts(store)?;
    store.name_tables()?;
    let assignment = options.batches.assign(store, &attempt.memory)?;
    let read_sets = |path| gene_sets::read(path, options, store, &attempt.memory);
    let (of_sets, sets) = options.gene_sets.as_deref().map(read_sets).transpose()?.unzip();
    let settings = Settings::for_store(options, store, assignment.as_ref(), of_sets)?;
    start_or_continue(
        store,
        folder,
        existing,
        settings,
        Request { options, assignment, sets, earlier: None },
        attempt,
    )
}

/// Starts the run with these `settings` in `folder`, or continues the equal one that is there.
pub(super) fn start_or_continue(
    store: &Store,
    folder: &Path,
    existing: Existing,
    settings: Settings,
    request: Request,
    attempt: &Attempt,
) -> Result<()> {
    let (matrix, options) = (&store.matrix, request.options);
    let outputs = locate::sparing_store_sources(
        Outputs::default().sparing(options.files()).sparing(&options.batches.cell_table),
        &store.folder,
    );
    let mut run = Run::lock(folder, &outputs, attempt)?;
    let begun = match existing {
        Existing::Keep => run.matching_header(&settings, store)?,
        _ if run.has_results() => None,
        // This may be the same command, requeued. Starting again could keep it from ever ending.
        _ => run.matching_header(&settings, store).ok().flatten(),
    };
    let has_checkpoint = run.folder.has_checkpoint();
    run.require_same_view((&settings, matrix.fingerprint(), begun.is_some(), has_checkpoint))?;
    if begun.is_some() && is_of_object(&store.origin) {
        run.folder.change(|own| tables::update_annotations(own, store))?;
    }
    match begun {
        Some(_) if !has_checkpoint => {
            log_finished(folder);
            Ok(())
        }
        Some(header) => {
            drop(request);
            proceed_within_memory(run, store, header)
        }
        None => {
            let plan = Plan::decide(matrix, &settings, &attempt.team);
            FitMemory::of(matrix, &plan)?
                .with(user_start::matching_bytes(options, matrix), "matching names")
                .with(request.earlier.map_or(0, |earlier| earlier.bytes(matrix)), "reading the earlier fit")
                .run(&attempt.memory, || {
                    with_precision!(settings.precision, begin(run, store, request, &plan))
                })
        }
    }
}

/// Continues or extends the run in `folder`.
pub fn resume(folder: &Path, options: &ResumeOptions, attempt: &Attempt) -> Result<()> {
    std::fs::metadata(folder).reading(folder)?;
    if Checkpoints::of(folder).files().is_empty() {
        return Err(locate::no_checkpoint(folder));
    }
    let mut run = Run::lock(folder, &Outputs::default(), attempt)?;
    let header = run.folder.load_header()?.ok_or_else(|| locate::no_checkpoint(folder))?;
    run.require_same_view(&header)?;
    let mut store = locate::open_store(options.store.as_deref(), &header, folder, &attempt.memory)?;
    // An object's store has the annotations of its first fit, and the results may have later ones.
    if is_of_object(&store.origin)
        && let Ok(results) = Results::open(folder)
        && results.has_names_of(&store).is_ok_and(|has| has)
    {
        store.annotate_with(results.file(CELLS)?, None)?;
    }
    proceed_within_memory(run, &store, options.apply(header, folder)?)
}

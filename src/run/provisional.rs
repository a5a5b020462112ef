//! Results taken from the checkpoint of a run that has not ended.

use std::path::Path;

use topicstream_engine::search::Workspace;
use topicstream_engine::solver::team::Team;
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::checkpoint::Checkpoints;
use topicstream_store::output::kinds::{RUN, SUMMARY};
use topicstream_store::output::{OutputFile, Outputs};
use topicstream_store::store::Store;

use super::attempt::Attempt;
use super::folder::RunFolder;
use super::memory::FitMemory;
use super::plan::Plan;
use super::results::Results;
use super::state::Phase;
use super::summary::Summary;
use super::{driver, locate, naming, tables, wire, with_precision};

/// Writes the best fit so far of `run` to the folder `into`.
fn write<T: Real>(
    run: &Path,
    store: &Store,
    into: &Path,
    plan: &Plan,
    Attempt { memory, watch, .. }: &Attempt,
) -> Result<Summary> {
    let mut state = Checkpoints::of(run)
        .load(|reader| wire::read_state::<T>(reader, None))?
        .ok_or_else(|| locate::no_checkpoint(run))?;
    state.header.names = naming::latest(run, &state.header);
    let sharing = &plan.sharing;
    let (matrix, model) = state.counts_and_model(&store.matrix, sharing, watch)?;
    let space = Workspace {
        matrix: &matrix,
        model: &model,
        isa: state.kernels()?,
        sharing,
        scratch: into,
        memory,
        watch,
    };
    let mut is_cut_short = false;
    while state.history.is_empty() {
        watch.check()?;
        if let Phase::Searching(search) = &mut state.phase
            && search.has_fit()
            && !std::mem::replace(&mut is_cut_short, true)
        {
            search.cut_short(store.matrix.cells(), plan.route.k, plan.route.gene_sets);
        }
        driver::step(&mut state, plan, &space, &|| watch.should_pause())?;
    }
    let folder = RunFolder::lock(into, &RUN, &Outputs::default(), &sharing.team)?;
    Ok(tables::write(&folder, &state, store, &space)?.expect("a lone process writes the summary"))
}

/// Opens the best fit so far. An unfinished run's tables are made from its checkpoint, in a temporary
/// folder beside `output`; the run itself is only read. `store` is where its store is, if that has moved.
pub fn open_latest(
    run: &Path,
    store: Option<&Path>,
    output: &OutputFile,
    attempt: &Attempt,
) -> Result<Results> {
    let finished = Results::open(run);
    let has_summary = run.join(SUMMARY).exists();
    let is_behind =
        |iterations| finished.as_ref().is_ok_and(|results| results.summary.header.iterations < iterations);
    let header = match Checkpoints::of(run).load(wire::read_header) {
        Ok(Some(header)) if !has_summary || is_behind(header.iterations) => header,
        Err(e) if !has_summary => return Err(e),
        _ => return finished,
    };
    log::warn!(
        "{}: the run has not finished; using its best fit after {} iterations",
        run.display(),
        header.iterations
    );
    let store = locate::open_store(store, &header, run, &attempt.memory)?;
    let folder = output.scratch()?;
    let plan = Plan::decide(&store.matrix, &header.settings, &Team::ALONE);
    let work =
        || with_precision!(header.settings.precision, write(run, &store, folder.path(), &plan, attempt));
    let summary = FitMemory::of(&store.matrix, &plan)?.run(&attempt.memory, work)?;
    Ok(Results { run: run.to_owned(), summary, provisional: Some(folder) })
}

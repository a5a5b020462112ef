//! Runs the trials that fall to this process.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use topicstream_engine::search::Workspace;
use topicstream_engine::solver::engine::Engine;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::sharing::ALONE;
use topicstream_engine::solver::team::Team;
use topicstream_engine::solver::{Model, Pair, weights};
use topicstream_kernels::{Isa, Real};
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::BuildMemory;
use topicstream_store::output::Outputs;
use topicstream_store::output::kinds::{SELECTION, TRIAL};
use topicstream_store::store::Store;
use topicstream_store::{Error, Result};

use super::conclusion;
use super::files::{self, TrialFolders};
use super::heldout::{self, Split};
use super::options::SelectKOptions;
use super::restart::{self, Restart};
use super::scores::{HalfFit, Selection, Trial};
use crate::run::folder::RunFolder;
use crate::run::memory::FitMemory;
use crate::run::plan::Plan;
use crate::run::settings::{Description, Settings};
use crate::run::state::{Phase, State};
use crate::run::{self, Attempt, FitOptions, Weights, driver, with_precision};

/// The iterations on all cells, after those on a half. A half of many cells comes so near that fewer will do.
const ITERATIONS: u64 = 6;
const ITERATIONS_ON_MANY: u64 = 2;
const MANY_CELLS: usize = 20_000;

/// What all the trials of a process share.
struct Trials<'a> {
    matrix: &'a Matrix,
    folders: &'a TrialFolders<'a>,
    assignment: Option<&'a CellGroups>,
    weights: Option<&'a Arc<[f32]>>,
    options: &'a SelectKOptions,
    attempt: &'a Attempt,
}

fn settings(
    options: &SelectKOptions,
    matrix: &Matrix,
    assignment: Option<&CellGroups>,
    k: usize,
    restart: u64,
) -> Result<Settings> {
    let mut fit = FitOptions {
        seed: Some(options.seed.wrapping_add(restart)),
        batches: options.batches.clone(),
        weights: options.weights.clone(),
        kkt_every: Some(u64::MAX),
        ..FitOptions::new(k)
    };
    let are_many = matrix.cells() - matrix.totals.empty_cells() > MANY_CELLS;
    fit.stopping.max_iterations = Some(if are_many { ITERATIONS_ON_MANY } else { ITERATIONS });
    Settings::new(&fit, matrix, assignment, None)
}

impl Trials<'_> {
    fn split(&self) -> Result<Split> {
        let Self { matrix, options, attempt: Attempt { memory, watch, .. }, .. } = *self;
        let began = Instant::now();
        let parts =
            heldout::thin(matrix, options.holdout, options.seed, self.folders.folder, memory.spare(), watch)?;
        let batches =
            self.assignment.zip(Some(options.batches.beside_weights(options.weights.is_some()).strength()));
        Split::new(parts, options.holdout, self.weights, batches, watch)
            .inspect(|_| watch.allow_for_preparation(began))
    }

    fn prepare<'s>(&'s self, split: &'s Split, model: &'s Model<f32>, restart: u64) -> Result<Restart<'s>> {
        let Self { matrix, options, folders, attempt: Attempt { memory, watch, .. }, .. } = *self;
        let began = Instant::now();
        let space = Workspace {
            matrix: &split.train,
            model,
            isa: Isa::choose()?,
            sharing: &ALONE,
            scratch: folders.folder,
            memory,
            watch,
        };
        let whole = run::weights::view(matrix, self.weights, &ALONE, watch)?;
        let cells = restart::cells(matrix, options.seed, restart);
        Restart::new(
            space,
            &whole,
            cells,
            folders.ks[folders.ks.len() - 1],
            options.seed.wrapping_add(restart),
        )
        .inspect(|_| watch.allow_for_preparation(began))
    }

    /// Does what is left of a trial. `climb` fits its half of the cells.
    fn run_trial<T: Real>(
        &self,
        split: &Split,
        mut folder: RunFolder,
        restart: u64,
        settings: Settings,
        climb: &mut dyn FnMut() -> Result<(HalfFit, Pair<f32>)>,
    ) -> Result<()> {
        let Attempt { memory, watch, .. } = self.attempt;
        let (matrix, k) = (&split.train, settings.k);
        let plan = Plan::decide(matrix, &settings, &Team::ALONE);
        let sharing = &plan.sharing;
        // Every attempt makes the split and its model again, so a trial saves no terms.
        let model = &split.model();
        // A folder of an earlier release has the second stage, or a part of it, without the first.
        let has_result = self.folders.trial(k, restart).is_ok();
        let mut state = if has_result { None } else { folder.load::<T>(sharing)? };
        let lacks_start = state.is_none() && !has_result;
        if lacks_start || self.folders.half(k, restart).is_err() {
            let (half, Pair { h, w }) = climb()?;
            if lacks_start {
                let start = Pair { h: h.cast(), w: w.cast() };
                drop((h, w));
                let phase = Phase::FittingProportions(Engine::new(start, model));
                folder.save(state.insert(State::new(matrix, settings, Vec::new(), phase)?))?;
            }
            folder.change(|own| files::write_half(own, &half))?;
            watch.note_advance();
        }
        let Some(mut state) = state else { return Ok(()) };
        let isa = state.kernels()?;
        let scratch = &folder.path.clone();
        driver::run(
            &mut state,
            &plan,
            &Workspace { matrix, model, isa, sharing, scratch, memory, watch },
            &mut folder,
        )?;
        let train_loglik = state.history[state.history.len() - 1].loglik;
        let fit = state.into_fit().expect("the fit has finished");
        let mut topics = fit.w.cast::<f32>();
        topics.normalise_columns();
        let heldout_loglik = split.score(fit, isa, &watch.without_deadline())?;
        let trial = Trial { train_loglik, heldout_loglik, topics };
        folder.change(|own| files::write_trial(own, &trial))?;
        watch.note_advance();
        folder.clear_checkpoints()
    }

    /// Runs the unfinished trials of a restart, up to any that another process is working on.
    fn run_restart(&self, split: &Split, restart: u64) -> Result<()> {
        let Self { folders, options, .. } = *self;
        let model = split.model();
        let mut prepared = None;
        for (place, &k) in folders.ks.iter().enumerate() {
            let own =
                match RunFolder::lock(&folders.of(k, restart), &TRIAL, &Outputs::default(), &Team::ALONE) {
                    _ if folders.is_done(k, restart) => continue,
                    Err(Error::Busy { .. }) => break,
                    lock => lock?,
                };
            if folders.trial(k, restart).is_ok() {
                log::info!("K = {k}, restart {}: adding the score on held-out cells", restart + 1);
            } else {
                let [number, all] =
                    [restart, options.restarts].map(|restarts| restarts as usize * folders.ks.len());
                log::info!("trial {} of {all}: K = {k}, restart {}", number + place + 1, restart + 1);
            }
            let settings = settings(options, self.matrix, self.assignment, k, restart)?;
            let climb = &mut || {
                let shared = match &mut prepared {
                    Some(shared) => shared,
                    none => none.insert(self.prepare(split, &model, restart)?),
                };
                let below =
                    folders.ks[..place].last().map(|&below| folders.half(below, restart)).transpose()?;
                shared.climb(below.as_ref().map(|own| &own.topics), k)
            };
            with_precision!(settings.precision, Self::run_trial(self, split, own, restart, settings, climb))?;
        }
        Ok(())
    }

    /// Returns whether all the trials are done, also those of other processes.
    fn run_own(&self) -> Result<bool> {
        let Self { folders, options, .. } = *self;
        let left = |restart: &u64| folders.ks.iter().filter(|&&k| !folders.is_done(k, *restart)).count();
        let own = (0..options.restarts).skip(options.share.index).step_by(options.share.of);
        let unfinished: Vec<u64> = own.filter(|restart| left(restart) > 0).collect();
        if !unfinished.is_empty() {
            let split = self.split()?;
            unfinished.into_iter().try_for_each(|restart| self.run_restart(&split, restart))?;
        }
        if options.share.index as u64 >= options.restarts {
            log::info!(
                "this task has nothing to fit: each takes whole restarts, and there are {}",
                options.restarts
            );
        }
        let pending: usize = (0..options.restarts).map(|restart| left(&restart)).sum();
        if pending > 0 {
            let all = options.restarts as usize * folders.ks.len();
            log::info!(
                "{pending} of {all} trials are left to other tasks; the last to finish writes the scores"
            );
        }
        Ok(pending == 0)
    }
}

fn needs(
    matrix: &Matrix,
    ks: &[usize],
    assignment: Option<&CellGroups>,
    options: &SelectKOptions,
) -> Result<FitMemory> {
    let largest = ks[ks.len() - 1];
    let build = BuildMemory::of(matrix.cells(), matrix.features());
    let mut plan = Plan::decide(matrix, &settings(options, matrix, assignment, largest, 0)?, &Team::ALONE);
    // The halves take the place of the search.
    (plan.route.has_search, plan.route.stand_in) = (false, None);
    let copies = plan.terms.iter().map(|term| 3 * term.memory.for_subsample_of(matrix)).sum();
    let weighing = |own: &Weights| 3 * weights::view_bytes(matrix) + own.reading_bytes(matrix.features());
    let for_halves = Restart::bytes(matrix, largest, assignment.map_or(1, |own| own.names.len()));
    Ok(FitMemory::of(matrix, &plan)?
        .with(copies, "the batches")
        .with(options.weights.as_ref().map_or(0, weighing), "the weights")
        .with(for_halves, "the halves of the cells")
        .with_scratch_matrices(BuildMemory { shared: 4 * build.shared, per_thread: 2 * build.per_thread })
        .with(conclusion::bytes(matrix, ks, options.restarts), "comparing restarts"))
}

/// Runs this process's unfinished trials. Returns the outcome once all the trials are done.
pub fn run(
    store: &Store,
    folder: &Path,
    options: &SelectKOptions,
    attempt: &Attempt,
) -> Result<Option<Selection>> {
    let matrix = &store.matrix;
    run::require_counts(store)?;
    let mut ks = options.ks.clone();
    ks.sort_unstable();
    ks.dedup();
    let assignment = options.batches.assign(store, &attempt.memory)?;
    let assignment = assignment.as_ref();
    needs(matrix, &ks, assignment, options)?.run(&attempt.memory, || {
        let folder = &Outputs::default().shared_folder(folder, &SELECTION)?;
        files::check_places(folder, &ks)?;
        let batches =
            assignment.map(|own| options.batches.beside_weights(options.weights.is_some()).settings(own));
        let described = options.weights.as_ref().map(Description::of_weights).transpose()?;
        files::join(
            folder,
            store,
            options.seed,
            options.holdout,
            batches.as_ref(),
            described.map(|own| own.0),
        )?;
        let weigh = |weights: &Weights| weights.of(store, assignment, &ALONE, folder, attempt);
        let weights = options.weights.as_ref().map(weigh).transpose()?;
        let folders = &TrialFolders { folder, ks: &ks, features: matrix.features() };
        let trials = Trials { matrix, folders, assignment, weights: weights.as_ref(), options, attempt };
        let conclude =
            || conclusion::draw(store, folders, weights.as_deref(), options, &attempt.without_deadline());
        trials.run_own()?.then(conclude).transpose()
    })
}

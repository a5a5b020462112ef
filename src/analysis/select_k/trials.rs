//! Runs the trials that fall to this process.

use std::path::Path;
use std::time::Instant;

use topicstream_engine::search::Workspace;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::sharing::ALONE;
use topicstream_engine::solver::team::Team;
use topicstream_engine::solver::weights;
use topicstream_kernels::Real;
use topicstream_store::matrix::Matrix;
use topicstream_store::matrix_writer::BuildMemory;
use topicstream_store::output::Outputs;
use topicstream_store::output::kinds::{SELECTION, TRIAL};
use topicstream_store::store::Store;
use topicstream_store::{Error, Result};

use super::files;
use super::heldout::{self, Split};
use super::scores::{KScore, Selection, Trial};
use crate::run::folder::RunFolder;
use crate::run::memory::FitMemory;
use crate::run::plan::Plan;
use crate::run::settings::{Description, Settings};
use crate::run::state::{Phase, State};
use crate::run::{Attempt, BatchOptions, FitOptions, MAX_K, Weights, driver, require, with_precision};

/// One of several processes' shares of some work: every `of`th item, from item number `index` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    /// This process's number, below `of`.
    pub index: usize,
    /// The number of processes.
    pub of: usize,
}

impl Share {
    /// All of the work.
    pub const WHOLE: Self = Self { index: 0, of: 1 };

    pub(crate) fn validate(self) -> Result<()> {
        require(self.index < self.of, "share", "an index below the number of processes")
    }
}

/// How to choose the number of topics.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SelectKOptions {
    /// The numbers of topics to try.
    pub ks: Vec<usize>,
    /// Fits of each, from different seeds. The default is 3.
    pub restarts: u64,
    /// The share of the counts to hold out. The default is 0.2.
    pub holdout: f64,
    /// The seed of the split and of the first restart. The default is 1.
    pub seed: u64,
    /// The trials that this process runs. By default all.
    pub share: Share,
    /// The batches whose effects are kept out of the topics.
    pub batches: BatchOptions,
    /// How much each feature counts, in the fits and in their held-out scores.
    pub weights: Option<Weights>,
}

impl SelectKOptions {
    /// Tries each of `ks`.
    pub fn new(ks: impl IntoIterator<Item = usize>) -> Self {
        Self {
            ks: ks.into_iter().collect(),
            restarts: 3,
            holdout: 0.2,
            seed: 1,
            share: Share::WHOLE,
            batches: BatchOptions::default(),
            weights: None,
        }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        require(!self.ks.is_empty(), "k", "at least one number of topics")?;
        let are_in_range = self.ks.iter().all(|k| (1..=MAX_K).contains(k));
        require(are_in_range, "k", &format!("whole numbers from 1 to {MAX_K}"))?;
        self.share.validate()?;
        self.batches.validate()
    }

    fn settings(
        &self,
        matrix: &Matrix,
        assignment: Option<&CellGroups>,
        k: usize,
        restart: u64,
    ) -> Result<Settings> {
        let seed = Some(self.seed.wrapping_add(restart));
        Settings::new(
            &FitOptions {
                seed,
                batches: self.batches.clone(),
                weights: self.weights.clone(),
                kkt_every: Some(u64::MAX),
                ..FitOptions::new(k)
            },
            matrix,
            assignment,
        )
    }
}

fn run_trial<T: Real>(
    split: &Split,
    mut folder: RunFolder,
    settings: Settings,
    Attempt { memory, watch, .. }: &Attempt,
) -> Result<()> {
    let matrix = &split.train;
    let plan = Plan::decide(matrix, &settings, &Team::ALONE);
    let sharing = &plan.sharing;
    // Every attempt makes the split and its model again, so a trial saves no terms.
    let model = &split.model();
    let mut state = match folder.load::<T>(sharing)? {
        Some(state) => state,
        None => State::new(
            matrix,
            settings,
            Vec::new(),
            Phase::unstarted(matrix, sharing, &plan.settings, model),
        )?,
    };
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

/// Runs this process's unfinished trials. Returns the outcome once all the trials are done.
pub fn run(
    store: &Store,
    folder: &Path,
    options: &SelectKOptions,
    attempt: &Attempt,
) -> Result<Option<Selection>> {
    let matrix = &store.matrix;
    let mut ks = options.ks.clone();
    ks.sort_unstable();
    ks.dedup();
    let largest = ks[ks.len() - 1];
    let build = BuildMemory::of(matrix.cells(), matrix.features());
    // The topics of all restarts of one K are compared, two at a time in double precision.
    let topics = matrix.features() * largest * (4 * options.restarts as usize + 16);
    let assignment = options.batches.assign(store, &attempt.memory)?;
    let assignment = assignment.as_ref();
    let plan = Plan::decide(matrix, &options.settings(matrix, assignment, largest, 0)?, &Team::ALONE);
    let held_out = plan.terms.iter().map(|term| term.memory.for_subsample).sum();
    let weighing = |own: &Weights| weights::view_bytes(matrix) + own.reading_bytes(matrix.features());
    let needs = FitMemory::of(matrix, &plan)?
        .with(held_out, "the batches")
        .with(options.weights.as_ref().map_or(0, weighing), "the weights")
        .with_scratch_matrices(BuildMemory { shared: 2 * build.shared, per_thread: 2 * build.per_thread })
        .with(topics, "comparing restarts");
    needs.run(&attempt.memory, || run_trials(store, folder, &ks, assignment, options, attempt))
}

fn run_trials(
    store: &Store,
    folder: &Path,
    ks: &[usize],
    assignment: Option<&CellGroups>,
    options: &SelectKOptions,
    attempt: &Attempt,
) -> Result<Option<Selection>> {
    let matrix = &store.matrix;
    let folder = &Outputs::default().shared_folder(folder, &SELECTION)?;
    let batch_options = options.batches.beside(options.weights.as_ref());
    files::join(
        folder,
        store,
        options.seed,
        options.holdout,
        assignment.map(|assignment| batch_options.settings(assignment)).as_ref(),
        options.weights.as_ref().map(Description::of_weights).transpose()?.map(|description| description.0),
    )?;
    let weigh = |weights: &Weights| weights.of(store, assignment, &ALONE, folder, attempt);
    let weights = options.weights.as_ref().map(weigh).transpose()?;
    let place = |k: usize, restart: u64| folder.join(format!("k{k}-restart{}", restart + 1));
    let read = |k, restart| files::read_trial(&place(k, restart), k, matrix.features());
    let trials: Vec<(usize, u64)> =
        ks.iter().flat_map(|&k| (0..options.restarts).map(move |restart| (k, restart))).collect();
    let mut split = None;
    for (number, &(k, restart)) in
        trials.iter().enumerate().skip(options.share.index).step_by(options.share.of)
    {
        let own = match RunFolder::lock(&place(k, restart), &TRIAL, &Outputs::default(), &Team::ALONE) {
            _ if read(k, restart).is_ok() => continue,
            Err(Error::Busy { .. }) => continue,
            lock => lock?,
        };
        if split.is_none() {
            let began = Instant::now();
            let parts = heldout::thin(
                matrix,
                options.holdout,
                options.seed,
                folder,
                attempt.memory.spare(),
                &attempt.watch,
            )?;
            let batches = assignment.zip(Some(batch_options.strength()));
            split = Some(Split::new(parts, options.holdout, weights.as_ref(), batches, &attempt.watch)?);
            attempt.watch.allow_for_preparation(began);
        }
        log::info!("trial {} of {}: K = {k}, restart {}", number + 1, trials.len(), restart + 1);
        let settings = options.settings(matrix, assignment, k, restart)?;
        with_precision!(
            settings.precision,
            run_trial(split.as_ref().expect("just made"), own, settings, attempt)
        )?;
    }
    let pending = trials.iter().filter(|&&(k, restart)| read(k, restart).is_err()).count();
    if pending > 0 {
        log::info!(
            "{pending} of {} trials are left to other tasks; the last to finish writes the scores",
            trials.len()
        );
        return Ok(None);
    }
    let shares = heldout::feature_shares(matrix, weights.as_deref());
    let score = |&k: &usize| {
        Ok(KScore::of(
            k,
            &(0..options.restarts).map(|restart| read(k, restart)).collect::<Result<Vec<_>>>()?,
            &shares,
        ))
    };
    let selection = Selection::new(ks.iter().map(score).collect::<Result<_>>()?);
    files::write_selection(folder, &selection)?;
    if ks.len() > 1 && ks.last() == Some(&selection.recommended_k) {
        log::warn!("the best K is the largest tried; a wider range in the same folder reuses these trials");
    }
    Ok(Some(selection))
}

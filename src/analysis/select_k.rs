//! Chooses K: fits a range of K from several starts, and scores each on held-out counts.
//!
//! Each (K, restart) is a trial with its own folder, lock and checkpoints, so any number of
//! processes can share the work, and a killed one loses little.

use std::path::Path;

use serde::{Deserialize, Serialize};
use topicstream_formats::checkpoint::{self, Checkpoints};
use topicstream_formats::digest::{open_own, starts_with};
use topicstream_formats::envelope::{self, Format, Reader, Writer};
use topicstream_formats::output::kinds::{
    self, PLAN, SCORE_TABLE, SCORES, TRIAL_MAGIC, TRIAL_RESULT as TRIAL_FILE,
};
use topicstream_formats::output::{Outputs, OwnFolder};
use topicstream_formats::store::Store;
use topicstream_formats::{ErrorKind, Result};

use super::heldout::{self, Split};
use super::stability;
use crate::fit::driver::Driver;
use crate::fit::settings::{self, Precision, Request, Settings};
use crate::fit::state::{Data, State};
use crate::fit::{self, memory, with_precision};
use crate::kernels::{Real, SPARE};
use crate::resources::Resources;
use crate::solver::{Factor, Model};

const TRIAL: Format = Format { magic: TRIAL_MAGIC, version: 1 };
const FORMAT: u32 = 1;

/// What all the trials in a folder share. The values of K and the restarts may grow later.
#[derive(Serialize, Deserialize)]
struct Shared {
    format: u32,
    data: Data,
    settings: SharedSettings,
}

#[derive(Serialize, Deserialize)]
struct SharedSettings {
    seed: u64,
    holdout: f64,
}

pub struct Search {
    pub ks: Vec<usize>,
    pub restarts: u64,
    pub seed: u64,
    /// The share of the counts to hold out.
    pub holdout: f64,
    /// This process's number, and how many share the work.
    pub task: (usize, usize),
}

/// The trials of one K.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Score {
    pub k: usize,
    pub heldout_loglik: f64,
    /// The standard error of that mean over the restarts.
    pub heldout_se: f64,
    pub train_loglik: f64,
    /// The mean similarity of the restarts' topics; 1 is identical. `None` with one restart.
    pub stability: Option<f64>,
}

/// The contents of `select-k.json`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Selection {
    format: u32,
    pub recommended_k: usize,
    pub scores: Vec<Score>,
}

/// Writes a file, in place of one that starts as it does.
fn write_line(path: &Path, text: &str) -> Result<()> {
    let is_own = |old: &Path| starts_with(old, &text.as_bytes()[..30]).unwrap_or(false);
    Outputs::default().own_file(path, &is_own)?.write(format!("{text}\n").as_bytes())
}

impl Selection {
    /// Reads the outcome from a `select-k` folder.
    pub fn read(folder: &Path) -> Result<Self> {
        envelope::load_json(&folder.join(SCORES), FORMAT)
    }

    /// Among the K within a standard error of the best held-out score, takes the most stable, and of
    /// equally stable ones the smallest.
    fn new(scores: Vec<Score>) -> Self {
        let best =
            scores.iter().max_by(|a, b| a.heldout_loglik.total_cmp(&b.heldout_loglik)).expect("some K");
        let close =
            scores.iter().filter(|score| score.heldout_loglik >= best.heldout_loglik - best.heldout_se);
        let chosen =
            close.min_by_key(|score| (-(100.0 * score.stability.unwrap_or(0.0)).round() as i64, score.k));
        Self { format: FORMAT, recommended_k: chosen.unwrap_or(best).k, scores }
    }

    /// The scores as TSV.
    pub fn table(&self) -> String {
        let line = |s: &Score| {
            let stability = s.stability.map_or("NA".to_owned(), |stability| format!("{stability:.4}"));
            format!(
                "\n{}\t{:.2}\t{:.2}\t{:.2}\t{stability}",
                s.k, s.heldout_loglik, s.heldout_se, s.train_loglik
            )
        };
        "k\theldout_loglik\theldout_se\ttrain_loglik\tstability".to_owned()
            + &self.scores.iter().map(line).collect::<String>()
    }
}

/// A finished trial.
struct Trial {
    /// On the training counts, and on the held-out ones.
    logliks: [f64; 2],
    topics: Factor<f32>,
}

impl Trial {
    fn read(path: &Path, k: usize, features: usize) -> Result<Self> {
        let mut reader = Reader::open(open_own(path)?, path, TRIAL)?;
        let (logliks, topics) = (reader.value()?, Factor::from_values(reader.array(SPARE)?, k));
        Ok(Self {
            logliks,
            topics: topics
                .filter(|t| t.rows() == features)
                .ok_or_else(|| reader.damaged("its topics are not valid"))?,
        })
    }
}

fn run_trial<T: Real>(
    split: &Split,
    folder: &OwnFolder,
    settings: Settings,
    spare: usize,
    resources: &Resources,
) -> Result<()> {
    let mut checkpoints = Checkpoints::of(folder.path());
    let mut state = match checkpoints.load(State::<T>::read)? {
        Some(state) => state,
        None => State::unstarted(&split.train, settings, Model::default())?,
    };
    let isa = state.kernels()?;
    Driver { matrix: &split.train, isa, resources, scratch: (folder.path(), spare) }.run(
        &mut state,
        folder,
        &mut checkpoints,
    )?;
    let fit = state.engine.take().expect("a finished fit").best;
    let mut topics = fit.w.cast::<f32>();
    topics.normalise_columns();
    let logliks = [state.history[state.history.len() - 1].loglik, split.score(fit, isa, &resources.watch)?];
    let mut writer = Writer::new(folder.draft(TRIAL_FILE)?, TRIAL)?;
    writer.value(&logliks).and_then(|()| writer.array(topics.values()))?;
    folder.commit(writer.seal()?)?;
    checkpoint::clear(folder)
}

impl Search {
    fn settings(&self, store: &Store, k: usize, restart: u64) -> Result<Settings> {
        let request = Request {
            k,
            seed: Some(self.seed.wrapping_add(restart)),
            restarts: Some(1),
            kkt_every: Some(u64::MAX),
            ..Request::default()
        };
        request.validate().and_then(|()| request.settle(&store.matrix))
    }

    /// Records what the trials share, or checks it against what is recorded.
    fn join(&self, store: &Store, folder: &Path) -> Result<()> {
        let settings = SharedSettings { seed: self.seed, holdout: self.holdout };
        let path = folder.join(PLAN);
        if path.exists() {
            let recorded: Shared = envelope::load_json(&path, FORMAT)?;
            fit::require_same_data(&recorded.data, store, folder)?;
            return settings::require_same(&recorded.settings, &settings, folder, "choose another folder");
        }

        write_line(
            &path,
            &format!(
                "{:#}",
                serde_json::json!(Shared { format: FORMAT, data: Data::of(&store.matrix), settings })
            ),
        )
    }

    /// Runs this task's unfinished trials. Returns the outcome once every task's trials are done.
    pub fn run(&self, store: &Store, folder: &Path, resources: &Resources) -> Result<Option<Selection>> {
        let (matrix, largest) = (&store.matrix, self.ks.iter().copied().max().expect("some K"));
        self.settings(store, self.ks[0], 0)?;
        let spare = memory::plan(matrix, &self.settings(store, largest, 0)?, resources)?;
        let folder = &Outputs::default().shared_folder(folder, &kinds::SELECTION)?;
        self.join(store, folder)?;
        let place = |k: usize, restart: u64| folder.join(format!("k{k}-restart{}", restart + 1));
        let read = |k, restart| Trial::read(&place(k, restart).join(TRIAL_FILE), k, matrix.features());
        let is_done = |&(k, restart): &(usize, u64)| read(k, restart).is_ok();
        let trials: Vec<(usize, u64)> =
            self.ks.iter().flat_map(|&k| (0..self.restarts).map(move |restart| (k, restart))).collect();
        let mut split = None;
        for (number, &(k, restart)) in
            trials.iter().enumerate().skip(self.task.0 % self.task.1).step_by(self.task.1)
        {
            let own = match Outputs::default().folder(&place(k, restart), &kinds::TRIAL) {
                Err(e) if e.kind() == ErrorKind::Busy => continue,
                Err(_) if is_done(&(k, restart)) => continue,
                lock => lock?,
            };
            if is_done(&(k, restart)) {
                continue;
            }
            let split = match &split {
                Some(split) => split,
                None => split.insert(Split::new(
                    matrix,
                    self.holdout,
                    self.seed,
                    folder,
                    spare,
                    &resources.watch,
                )?),
            };
            log::info!("trial {} of {}: K = {k}, restart {}", number + 1, trials.len(), restart + 1);
            let settings = self.settings(store, k, restart)?;
            with_precision!(settings.precision, run_trial(split, &own, settings, spare, resources))?;
        }
        let pending = trials.iter().filter(|trial| !is_done(trial)).count();
        if pending > 0 {
            log::info!(
                "{pending} of {} trials are left to other tasks; the last to finish writes the scores",
                trials.len()
            );
            return Ok(None);
        }
        let shares = heldout::feature_shares(matrix);
        let score = |&k: &usize| {
            Ok(score(
                k,
                &(0..self.restarts).map(|restart| read(k, restart)).collect::<Result<Vec<_>>>()?,
                &shares,
            ))
        };
        let selection = Selection::new(self.ks.iter().map(score).collect::<Result<_>>()?);
        write_line(&folder.join(SCORE_TABLE), &selection.table())?;
        write_line(&folder.join(SCORES), &format!("{:#}", serde_json::json!(selection)))?;
        Ok(Some(selection))
    }
}

fn score(k: usize, trials: &[Trial], shares: &[f64]) -> Score {
    let count = trials.len() as f64;
    let mean = |which: usize| trials.iter().map(|trial| trial.logliks[which]).sum::<f64>() / count;
    let squares: f64 = trials.iter().map(|trial| (trial.logliks[1] - mean(1)).powi(2)).sum();
    let pairs =
        trials.iter().enumerate().flat_map(|(i, a)| trials[..i].iter().map(move |b| (&a.topics, &b.topics)));
    let similarities: Vec<f64> = pairs.map(|(a, b)| stability::similarity(a, b, shares)).collect();
    Score {
        k,
        heldout_loglik: mean(1),
        heldout_se: (squares / (count - 1.0).max(1.0) / count).sqrt(),
        train_loglik: mean(0),
        stability: (trials.len() > 1).then(|| similarities.iter().sum::<f64>() / similarities.len() as f64),
    }
}

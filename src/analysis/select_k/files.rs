//! The files of a `select-k` folder. The types in [`v1`] are its format, and never change.

use std::path::Path;

use serde::de::DeserializeOwned;
use topicstream_engine::solver::Factor;
use topicstream_kernels::SPARE;
use topicstream_store::digest::{open_own, starts_with};
use topicstream_store::envelope::{self, Format, Reader, Writer};
use topicstream_store::output::kinds::{PLAN, SCORE_TABLE, SCORES, TRIAL_MAGIC, TRIAL_RESULT};
use topicstream_store::output::{Outputs, OwnFolder};
use topicstream_store::store::Store;
use topicstream_store::{Difference, Error, Result};

use super::scores::{KScore, Selection, Trial};
use crate::run::batch_options::BatchSettings;
use crate::run::state::Data;
use crate::run::{locate, wire};

const VERSION: u32 = 1;
const TRIAL: Format = Format { magic: TRIAL_MAGIC, version: VERSION };
/// Each text file's first bytes, up to this many, are the same whatever it holds.
const FIXED_OPENING: usize = 24;

mod v1 {
    use serde::{Deserialize, Serialize};

    /// What all the trials in a folder share. The values of K and the restarts may grow later.
    #[derive(Serialize, Deserialize)]
    pub struct Plan {
        pub format: u32,
        pub data: crate::run::wire::Data,
        pub settings: Settings,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Settings {
        pub seed: u64,
        pub holdout: f64,
        /// The first release had no batches.
        #[serde(default)]
        pub batches: Option<crate::run::wire::Batches>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        pub weights: Option<String>,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Score {
        pub k: usize,
        pub heldout_loglik: f64,
        pub heldout_se: f64,
        pub train_loglik: f64,
        pub stability: Option<f64>,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Selection {
        pub format: u32,
        pub recommended_k: usize,
        pub scores: Vec<Score>,
    }
}

fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    match envelope::load_json(path, VERSION)? {
        (1, json) => serde_json::from_value(json).map_err(|e| Error::damaged(path, e)),
        _ => unreachable!("other versions are refused"),
    }
}

fn write_text(path: &Path, text: &str) -> Result<()> {
    let is_own = |old: &Path| starts_with(old, &text.as_bytes()[..FIXED_OPENING]).unwrap_or(false);
    Outputs::default().own_file(path, &is_own)?.write(format!("{text}\n").as_bytes())
}

/// Records what the trials in `folder` share, or checks it against what is recorded.
pub fn join(
    folder: &Path,
    store: &Store,
    seed: u64,
    holdout: f64,
    batches: Option<&BatchSettings>,
    weights: Option<String>,
) -> Result<()> {
    let path = folder.join(PLAN);
    if !path.exists() {
        let plan = v1::Plan {
            format: VERSION,
            data: wire::Data::of(&Data::of(&store.matrix)),
            settings: v1::Settings { seed, holdout, batches: batches.map(wire::Batches::of), weights },
        };
        return write_text(&path, &format!("{:#}", serde_json::json!(plan)));
    }
    let v1::Plan { data, settings, .. } = read_json(&path)?;
    locate::require_same_data(&data.live(), store, folder)?;
    let describe = |batches: Option<&BatchSettings>| {
        batches.map_or("not given".to_owned(), |b| {
            format!(
                "{} with shrinkage {} and mixing {}",
                b.description, b.strength.shrinkage, b.strength.mixing
            )
        })
    };
    let given = |weights: Option<String>| weights.unwrap_or("not given".to_owned());
    let differences = [
        Difference::between("weights", given(settings.weights), given(weights)),
        Difference::between(
            "batch",
            describe(settings.batches.map(wire::Batches::live).as_ref()),
            describe(batches),
        ),
        Difference::between("seed", settings.seed, seed),
        Difference::between("holdout", settings.holdout, holdout),
    ];
    let differences: Vec<Difference> = differences.into_iter().flatten().collect();
    if differences.is_empty() {
        Ok(())
    } else {
        Err(Error::different_settings(folder, differences, "choose another folder"))
    }
}

pub fn write_selection(folder: &Path, selection: &Selection) -> Result<()> {
    let score = |&KScore { k, heldout_loglik, heldout_se, train_loglik, stability }: &KScore| v1::Score {
        k,
        heldout_loglik,
        heldout_se,
        train_loglik,
        stability,
    };
    let record = v1::Selection {
        format: VERSION,
        recommended_k: selection.recommended_k,
        scores: selection.scores.iter().map(score).collect(),
    };
    write_text(&folder.join(SCORE_TABLE), &selection.table())?;
    write_text(&folder.join(SCORES), &format!("{:#}", serde_json::json!(record)))
}

/// The outcome in a `select-k` folder, and the counts that it is about.
#[cfg(feature = "report")]
pub fn read_selection(folder: &Path) -> Result<(Selection, Data)> {
    let v1::Selection { recommended_k, scores, .. } = read_json(&folder.join(SCORES))?;
    let score = |v1::Score { k, heldout_loglik, heldout_se, train_loglik, stability }| KScore {
        k,
        heldout_loglik,
        heldout_se,
        train_loglik,
        stability,
    };
    let selection = Selection { recommended_k, scores: scores.into_iter().map(score).collect() };
    Ok((selection, read_json::<v1::Plan>(&folder.join(PLAN))?.data.live()))
}

/// A trial's file holds its two log-likelihoods, and then F.
pub fn write_trial(folder: &OwnFolder, trial: &Trial) -> Result<()> {
    let mut writer = Writer::new(folder.draft(TRIAL_RESULT)?, TRIAL)?;
    writer.value(&[trial.train_loglik, trial.heldout_loglik])?;
    writer.array(trial.topics.values())?;
    folder.commit(writer.seal()?)
}

pub fn read_trial(folder: &Path, k: usize, features: usize) -> Result<Trial> {
    let path = folder.join(TRIAL_RESULT);
    let mut reader = Reader::open(open_own(&path)?, &path, TRIAL)?;
    let [train_loglik, heldout_loglik] = reader.value()?;
    let topics = Factor::from_values(reader.array(SPARE)?, k).filter(|topics| topics.rows() == features);
    Ok(Trial {
        train_loglik,
        heldout_loglik,
        topics: topics.ok_or_else(|| reader.damaged("its topics are not valid"))?,
    })
}

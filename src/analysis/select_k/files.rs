//! The files of a `select-k` folder. The types in [`v1`] are its format. They only ever gain optional fields.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use topicstream_engine::solver::Factor;
use topicstream_exchange::factors;
use topicstream_exchange::table::{TableFormat, TableReader, TableWriter};
use topicstream_kernels::SPARE;
use topicstream_store::digest::{open_own, starts_with};
use topicstream_store::envelope::{self, Format, Reader, Writer};
use topicstream_store::output::kinds::{
    HALF_MAGIC, HALF_RESULT, PLAN, SCORE_TABLE, SCORES, TRIAL_MAGIC, TRIAL_RESULT,
};
use topicstream_store::output::{OutputFile, Outputs, OwnFolder};
use topicstream_store::store::Store;
use topicstream_store::{Difference, Error, Result, Watch};

use super::scores::{HalfFit, KScore, Selection, Trial};
use super::splits::{self, Topic};
use crate::run::batch_options::BatchSettings;
use crate::run::state::Data;
use crate::run::{locate, wire};

const VERSION: u32 = 1;
const TRIAL: Format = Format { magic: TRIAL_MAGIC, version: VERSION };
const HALF: Format = Format { magic: HALF_MAGIC, version: VERSION };
/// The key in the metadata of a table of topics that shows it to be one.
const TOPICS_KEY: &str = "topicstream.select-k";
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
        /// Releases before 0.4 had none of the rest.
        pub cell_gain: Option<f64>,
        pub cell_gain_se: Option<f64>,
        pub difference_se: Option<f64>,
        pub recurring: Option<usize>,
        #[serde(default)]
        pub topics: Vec<Topic>,
    }

    #[derive(Serialize, Deserialize)]
    pub struct Topic {
        pub share: f64,
        pub recurs: Option<bool>,
        pub top_features: Vec<String>,
        pub sources: Vec<(usize, f64)>,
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

fn splits_file(folder: &Path) -> Result<OutputFile> {
    let is_own = |old: &Path| starts_with(old, b"k\ttopic\tshare\trecurs\tsources\t").unwrap_or(false);
    Outputs::default().own_file(&folder.join("splits.tsv"), &is_own)
}

fn topics_file(folder: &Path, k: usize) -> Result<OutputFile> {
    let is_own = |old: &Path| TableReader::open(old).is_ok_and(|table| table.metadata(TOPICS_KEY).is_some());
    Outputs::default().own_file(&folder.join(format!("topics-{k}.parquet")), &is_own)
}

/// Finds out before the work whether a file of the user's is in the way of the tables.
pub fn check_places(folder: &Path, ks: &[usize]) -> Result<()> {
    splits_file(folder)?;
    ks.iter().try_for_each(|&k| topics_file(folder, k).map(drop))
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
    let topic =
        |Topic { share, recurs, top_features, sources }| v1::Topic { share, recurs, top_features, sources };
    let score = |(own, level): (&KScore, &Vec<Topic>)| v1::Score {
        k: own.k,
        heldout_loglik: own.heldout_loglik,
        heldout_se: own.heldout_se,
        train_loglik: own.train_loglik,
        stability: own.stability,
        cell_gain: Some(own.cell_gain),
        cell_gain_se: Some(own.cell_gain_se),
        difference_se: Some(own.difference_se),
        recurring: own.recurring,
        topics: level.iter().cloned().map(topic).collect(),
    };
    let record = v1::Selection {
        format: VERSION,
        recommended_k: selection.recommended_k,
        scores: selection.scores.iter().zip(&selection.levels).map(score).collect(),
    };
    let mut writer = TableWriter::new(splits_file(folder)?.draft()?, TableFormat::Tsv);
    writer.write(splits::columns(&selection.levels))?;
    writer.finish()?.commit()?;
    write_text(&folder.join(SCORE_TABLE), &selection.table())?;
    write_text(&folder.join(SCORES), &format!("{:#}", serde_json::json!(record)))
}

/// The outcome in a `select-k` folder, and the counts that it is about.
#[cfg(feature = "report")]
pub fn read_selection(folder: &Path) -> Result<(Selection, Data)> {
    let v1::Selection { recommended_k, scores, .. } = read_json(&folder.join(SCORES))?;
    let topic =
        |v1::Topic { share, recurs, top_features, sources }| Topic { share, recurs, top_features, sources };
    let parts = |own: v1::Score| {
        let score = KScore {
            k: own.k,
            heldout_loglik: own.heldout_loglik,
            heldout_se: own.heldout_se,
            train_loglik: own.train_loglik,
            stability: own.stability,
            cell_gain: own.cell_gain.unwrap_or(f64::NAN),
            cell_gain_se: own.cell_gain_se.unwrap_or(f64::NAN),
            difference_se: own.difference_se.unwrap_or(f64::NAN),
            recurring: own.recurring,
        };
        (score, own.topics.into_iter().map(topic).collect::<Vec<_>>())
    };
    let (scores, levels): (Vec<_>, Vec<_>) = scores.into_iter().map(parts).unzip();
    let sizes = std::iter::once(0).chain(levels.iter().map(Vec::len));
    let is_linked = |(level, below): (&Vec<Topic>, usize)| {
        level.iter().flat_map(|own| &own.sources).all(|source| source.0 < below)
    };
    if scores.is_empty() || !levels.iter().zip(sizes).all(is_linked) {
        return Err(Error::damaged(&folder.join(SCORES), "its scores are not valid"));
    }
    let selection = Selection { recommended_k, scores, levels };
    Ok((selection, read_json::<v1::Plan>(&folder.join(PLAN))?.data.live()))
}

/// A trial's file holds its two log-likelihoods, and then F.
pub fn write_trial(folder: &OwnFolder, trial: &Trial) -> Result<()> {
    let mut writer = Writer::new(folder.draft(TRIAL_RESULT)?, TRIAL)?;
    writer.value(&[trial.train_loglik, trial.heldout_loglik])?;
    writer.array(trial.topics.values())?;
    folder.commit(writer.seal()?)
}

/// The file of a fit to half of the cells holds the gains in the others, and then F.
pub fn write_half(folder: &OwnFolder, half: &HalfFit) -> Result<()> {
    let mut writer = Writer::new(folder.draft(HALF_RESULT)?, HALF)?;
    writer.array(&half.gains)?;
    writer.array(half.topics.values())?;
    folder.commit(writer.seal()?)
}

/// Writes `topics-K.parquet`, from which a run can start. `names` is the table of the features.
pub fn write_topics(folder: &Path, topics: &Factor<f64>, names: &Path, watch: &Watch) -> Result<()> {
    let fill = |feature: usize, row: &mut [f64]| row.copy_from_slice(topics.row(feature));
    let (draft, rows) = (topics_file(folder, topics.k())?.draft()?, 0..topics.rows());
    let mut writer = factors::write(draft, names, &[rows], topics.k(), watch, &fill)?;
    writer.set_metadata(TOPICS_KEY, VERSION.to_string());
    writer.finish()?.commit().map(drop)
}

/// The trials of a `select-k` folder.
pub struct TrialFolders<'a> {
    pub folder: &'a Path,
    /// In rising order.
    pub ks: &'a [usize],
    pub features: usize,
}

impl TrialFolders<'_> {
    pub fn of(&self, k: usize, restart: u64) -> PathBuf {
        self.folder.join(format!("k{k}-restart{}", restart + 1))
    }

    fn topics(&self, values: Vec<f32>, k: usize, path: &Path) -> Result<Factor<f32>> {
        let topics = Factor::from_values(values, k).filter(|topics| topics.rows() == self.features);
        topics.ok_or_else(|| Error::damaged(path, "its topics are not valid"))
    }

    pub fn trial(&self, k: usize, restart: u64) -> Result<Trial> {
        let path = self.of(k, restart).join(TRIAL_RESULT);
        let mut reader = Reader::open(open_own(&path)?, &path, TRIAL)?;
        let [train_loglik, heldout_loglik] = reader.value()?;
        Ok(Trial { train_loglik, heldout_loglik, topics: self.topics(reader.array(SPARE)?, k, &path)? })
    }

    pub fn half(&self, k: usize, restart: u64) -> Result<HalfFit> {
        let path = self.of(k, restart).join(HALF_RESULT);
        let mut reader = Reader::open(open_own(&path)?, &path, HALF)?;
        Ok(HalfFit { gains: reader.array(0)?, topics: self.topics(reader.array(SPARE)?, k, &path)? })
    }

    pub fn is_done(&self, k: usize, restart: u64) -> bool {
        self.trial(k, restart).is_ok() && self.half(k, restart).is_ok()
    }
}

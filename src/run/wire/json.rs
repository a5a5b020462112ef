//! The JSON records of version 1: a checkpoint's header, and a summary. Fields marked `default` came
//! after the first release, whose files lack them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use topicstream_engine::search::route::Opening;
use topicstream_engine::terms::batches::Strength;
use topicstream_exchange::read::SourceFile;
use topicstream_store::digest::Digest;

use crate::run::batch_options::BatchSettings;
use crate::run::gene_sets::{GeneSetSettings, STRENGTHS};
use crate::run::names::{ById, TopicNames};
use crate::run::options::{MAX_K, Precision};
use crate::run::settings::{self, Description, Origin};
use crate::run::{state, summary};

/// The counts that a run or a `select-k` folder belongs to.
#[derive(Serialize, Deserialize)]
pub struct Data {
    cells: usize,
    features: usize,
    nonzeros: u64,
    total: f64,
    fingerprint: String,
}

impl Data {
    pub fn of(data: &state::Data) -> Self {
        let state::Data { cells, features, nonzeros, total, fingerprint } = data.clone();
        Self { cells, features, nonzeros, total, fingerprint }
    }

    pub fn live(self) -> state::Data {
        let Self { cells, features, nonzeros, total, fingerprint } = self;
        state::Data { cells, features, nonzeros, total, fingerprint }
    }
}

/// The batches of a run or a `select-k` folder.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Batches {
    labels: String,
    count: usize,
    shrinkage: f64,
    mixing: f64,
}

impl Batches {
    pub fn of(BatchSettings { description, count, strength }: &BatchSettings) -> Self {
        Self {
            labels: description.clone(),
            count: *count,
            shrinkage: strength.shrinkage,
            mixing: strength.mixing,
        }
    }

    pub fn live(self) -> BatchSettings {
        BatchSettings {
            description: self.labels,
            count: self.count,
            strength: Strength { shrinkage: self.shrinkage, mixing: self.mixing },
        }
    }
}

#[derive(Serialize, Deserialize)]
struct GeneSets {
    description: String,
    names: Vec<String>,
    members: usize,
    strength: f64,
}

#[derive(Serialize, Deserialize)]
struct Lineage {
    fit: String,
    cells: usize,
    counts: Vec<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    prior_strength: Option<f64>,
    fingerprints: Vec<String>,
}

#[derive(Serialize, Deserialize)]
struct Settings {
    k: usize,
    seed: u64,
    precision: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    weights: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    variational: bool,
    schedule: Option<String>,
    init: String,
    restarts: u32,
    fixed_topics: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fixed_count: Option<usize>,
    prior_shape: Option<String>,
    prior_rate: Vec<f64>,
    tolerance: f64,
    kkt_tolerance: Option<f64>,
    until: Option<u64>,
    max_iterations: u64,
    kkt_every: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    batches: Option<Batches>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    gene_sets: Option<GeneSets>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    earlier: Option<Lineage>,
    #[serde(default)]
    asked: BTreeMap<String, String>,
}

impl Settings {
    fn of(live: &settings::Settings) -> Self {
        let live = live.clone();
        Self {
            k: live.k,
            seed: live.seed,
            precision: live.precision.name().to_owned(),
            weights: live.weights.map(|description| description.0),
            variational: live.variational,
            schedule: live.schedule.map(|schedule| schedule.to_string()),
            init: live.start.name().to_owned(),
            restarts: live.restarts,
            fixed_topics: live.fixed_topics.map(|description| description.0),
            fixed_count: live.fixed_count,
            prior_shape: live.prior_shape.map(|description| description.0),
            prior_rate: live.prior_rate,
            tolerance: live.tolerance,
            kkt_tolerance: live.kkt_tolerance,
            until: live.until,
            max_iterations: live.max_iterations,
            kkt_every: live.kkt_every,
            batches: live.batches.as_ref().map(Batches::of),
            gene_sets: live.gene_sets.map(|GeneSetSettings { description, names, members, strength }| {
                GeneSets { description, names, members, strength }
            }),
            earlier: live.lineage.map(
                |settings::Lineage { fit, cells, counts, prior_strength, fingerprints }| Lineage {
                    fit,
                    cells,
                    counts,
                    prior_strength,
                    fingerprints,
                },
            ),
            asked: live.asked,
        }
    }

    fn live(self, data: &Data) -> Option<settings::Settings> {
        // The first release did not record what was asked, so a value that its defaults could give counts as one.
        let defaults = [
            ("seed", self.seed == 1),
            ("precision", self.precision == "f32" || self.kkt_every == 10),
            (
                "start",
                self.init
                    == if self.schedule.is_some() || self.fixed_topics.is_some() {
                        "random"
                    } else {
                        "spectral"
                    },
            ),
            ("restarts", self.restarts <= 4),
            ("tolerance", self.tolerance == 1e-6 * data.nonzeros.max(10_000) as f64),
            ("max_iterations", self.max_iterations == 1000),
            ("kkt_every", self.kkt_every == 10 || (self.kkt_every == 1 && self.precision == "f64")),
        ];
        let own = [Opening::Spectral, Opening::Random]
            .map(Origin::Own)
            .into_iter()
            .find(|own| own.name() == self.init);
        let mut live = settings::Settings {
            k: self.k,
            seed: self.seed,
            precision: [Precision::F32, Precision::F64]
                .into_iter()
                .find(|precision| precision.name() == self.precision)?,
            weights: self.weights.map(Description),
            variational: self.variational,
            schedule: self.schedule.map(|text| text.parse()).transpose().ok()?,
            start: own.unwrap_or(Origin::User(Description(self.init))),
            restarts: self.restarts,
            fixed_topics: self.fixed_topics.map(Description),
            fixed_count: self.fixed_count.map(|count| count.min(self.k)),
            prior_shape: self.prior_shape.map(Description),
            prior_rate: self.prior_rate,
            tolerance: self.tolerance,
            kkt_tolerance: self.kkt_tolerance,
            until: self.until,
            max_iterations: self.max_iterations,
            kkt_every: self.kkt_every,
            batches: self.batches.map(Batches::live),
            gene_sets: self.gene_sets.map(|GeneSets { description, names, members, strength }| {
                GeneSetSettings { description, names, members, strength }
            }),
            lineage: self.earlier.map(|Lineage { fit, cells, counts, prior_strength, fingerprints }| {
                settings::Lineage { fit, cells, counts, prior_strength, fingerprints }
            }),
            asked: self.asked,
        };
        if live.asked.is_empty() {
            live.record_asked(&defaults);
        }
        Some(live)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Header {
    iterations: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    topic_stability: Vec<f64>,
    settings: Settings,
    kernel: String,
    store: String,
    data: Data,
    /// A path, a length and a modification time in each.
    #[serde(default)]
    sources: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    extension: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    topics_held_after: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    movement: Option<f64>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    guided: Vec<Option<usize>>,
    #[serde(default, skip_serializing_if = "ById::is_empty")]
    topic_names: ById,
    #[serde(default, skip_serializing_if = "ById::is_empty")]
    topic_colours: ById,
}

impl Header {
    pub fn of(live: &state::Header) -> Self {
        let [topic_names, topic_colours] = live.names.by_id();
        Self {
            topic_names,
            topic_colours,
            iterations: live.iterations,
            settings: Settings::of(&live.settings),
            kernel: live.kernel.clone(),
            store: live.store.to_string_lossy().into_owned(),
            data: Data::of(&live.data),
            sources: live.sources.iter().map(SourceFile::to_line).collect(),
            extension: live.extension,
            topics_held_after: live.topics_held_after,
            movement: live.movement,
            guided: live.guided.clone(),
            topic_stability: live.topic_stability.clone(),
        }
    }

    pub fn live(self) -> Option<state::Header> {
        let header = state::Header {
            names: TopicNames::from_ids([&self.topic_names, &self.topic_colours], self.settings.k).ok()?,
            settings: self.settings.live(&self.data)?,
            data: self.data.live(),
            store: self.store.into(),
            sources: self.sources.iter().filter_map(|line| SourceFile::from_line(line)).collect(),
            kernel: self.kernel,
            iterations: self.iterations,
            extension: self.extension,
            topics_held_after: self.topics_held_after,
            movement: self.movement,
            guided: self.guided,
            topic_stability: self.topic_stability,
        };
        let settings = &header.settings;
        let is_sound = settings.k <= MAX_K
            && header.checked_layout().is_some()
            && settings.fixed_count.is_none_or(|count| count <= settings.free_topics())
            && settings.lineage.iter().all(|own| (1..=settings.free_topics()).contains(&own.counts.len()))
            && settings.gene_sets.iter().all(|sets| STRENGTHS.contains(&sets.strength));
        is_sound.then_some(header)
    }
}

#[derive(Serialize, Deserialize)]
struct File {
    bytes: u64,
    crc32: u32,
}

#[derive(Serialize, Deserialize)]
struct Restoration {
    fitted: Data,
    shares: Vec<f64>,
    id: String,
    run: Option<String>,
    cache: Option<String>,
    /// The words for a part of the fit, for readers of the JSON.
    subset: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct Priors {
    alpha: Vec<f64>,
    means: Vec<f64>,
    beta: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Summary {
    format: u32,
    version: String,
    loglik: Option<f64>,
    loglik_multinom: Option<f64>,
    deviance: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    objective: Option<f64>,
    kkt: Option<f64>,
    converged: bool,
    finished: bool,
    recent_gain: Option<f64>,
    seconds: f64,
    empty_cells: usize,
    empty_features: usize,
    topic_shares: Vec<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    priors: Option<Priors>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    likeness_to_earlier: Vec<f64>,
    #[serde(flatten)]
    header: Header,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    restored: Option<Restoration>,
    #[serde(default)]
    files: BTreeMap<String, File>,
}

impl Summary {
    pub fn of(live: &summary::Summary, format: u32) -> Self {
        let subset = live.subset();
        let text = |path: PathBuf| path.to_string_lossy().into_owned();
        let live = live.clone();
        Self {
            format,
            version: live.version,
            loglik: live.likelihood.map(|own| own.loglik),
            loglik_multinom: live.likelihood.map(|own| own.loglik_multinom),
            deviance: live.likelihood.map(|own| own.deviance),
            objective: live.objective,
            kkt: live.kkt,
            converged: live.converged,
            finished: live.finished,
            recent_gain: live.recent_gain,
            seconds: live.seconds,
            empty_cells: live.empty_cells,
            empty_features: live.empty_features,
            topic_shares: live.topic_shares,
            priors: live.priors.map(|summary::Priors { alpha, means, beta }| Priors { alpha, means, beta }),
            likeness_to_earlier: live.likeness_to_earlier,
            header: Header::of(&live.header),
            restored: live.restored.map(|own| Restoration {
                fitted: Data::of(&own.fitted),
                shares: own.shares,
                id: own.id,
                run: own.run.map(text),
                cache: own.cache.map(text),
                subset,
            }),
            files: live
                .files
                .into_iter()
                .map(|(name, Digest { bytes, crc32 })| (name, File { bytes, crc32 }))
                .collect(),
        }
    }

    pub fn live(self) -> Option<summary::Summary> {
        Some(summary::Summary {
            version: self.version,
            likelihood: self.loglik.zip(self.loglik_multinom).zip(self.deviance).map(
                |((loglik, loglik_multinom), deviance)| summary::Likelihood {
                    loglik,
                    loglik_multinom,
                    deviance,
                },
            ),
            objective: self.objective,
            kkt: self.kkt,
            converged: self.converged,
            finished: self.finished,
            recent_gain: self.recent_gain,
            seconds: self.seconds,
            empty_cells: self.empty_cells,
            empty_features: self.empty_features,
            topic_shares: self.topic_shares,
            priors: self.priors.map(|Priors { alpha, means, beta }| summary::Priors { alpha, means, beta }),
            likeness_to_earlier: self.likeness_to_earlier,
            header: self.header.live()?,
            restored: self.restored.map(|own| summary::Restoration {
                fitted: own.fitted.live(),
                shares: own.shares,
                id: own.id,
                run: own.run.map(PathBuf::from),
                cache: own.cache.map(PathBuf::from),
            }),
            files: self
                .files
                .into_iter()
                .map(|(name, File { bytes, crc32 })| (name, Digest { bytes, crc32 }))
                .collect(),
        })
    }
}

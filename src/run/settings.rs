//! The options of a fit with every choice made, as a run records them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::Path;

use topicstream_engine::search::route::{Opening, TOLERANCE};
use topicstream_engine::solver::groups::CellGroups;
use topicstream_exchange::names::CellLabels;
use topicstream_exchange::{factors, names};
use topicstream_store::digest::Digest;
use topicstream_store::matrix::Matrix;
use topicstream_store::store::Store;
use topicstream_store::{Difference, Error, Result};

use super::batch_options::BatchSettings;
use super::gene_sets::GeneSetSettings;
use super::history;
use super::options::{FitOptions, Labels, Precision, PriorShape, Start};
use super::schedule::Schedule;
use super::weights::Weights;

/// Above this root mean square of the nonzeros, rounding in single precision would show in the
/// log-likelihood's last units.
const DEEP_COUNTS: f64 = 200.0;
/// From this many nonzeros times topics on, an iteration takes a good part of a second, and by default a fit ends
/// once its answer has settled. Fewer topics than [`CHEAP_TOPICS`] cost as much as that many.
const LARGE_FIT: u64 = 500_000_000;
const CHEAP_TOPICS: usize = 10;
/// Proportions have stopped moving once an iteration changes no topic's by more than this share of their spread.
/// Five such steps in one direction leave a correlation of 0.99.
const STILL: f64 = 0.028;
/// Real data converge in tens to hundreds of iterations, so this only ends a fit that crawls.
pub const MAX_ITERATIONS: u64 = 1000;
/// The KKT residual costs about two thirds of an iteration, so this spends a fifteenth of the time on it.
const KKT_EVERY: u64 = 10;
/// The key in [`Settings::asked`] of the names and labels that the user's tables were matched against. Earlier
/// releases have only the second, which also changes with every other annotation.
const NAMES: [&str; 2] = ["names_used", "names"];

/// Describes values that the user supplied, by their checksum if they are in a file. Equal
/// descriptions mean equal values, wherever the files lie.
#[derive(Clone, Debug, PartialEq)]
pub struct Description(pub String);

/// How a run was started.
#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    Own(Opening),
    User(Description),
}

impl Origin {
    pub fn name(&self) -> &str {
        match self {
            Self::Own(Opening::Spectral) => "spectral",
            Self::Own(Opening::Random) => "random",
            Self::User(description) => &description.0,
        }
    }
}

/// What an update knows of the cells that came before its own.
#[derive(Clone, Debug, PartialEq)]
pub struct Lineage {
    /// The [id](super::Summary::fit_id) of the fit that it builds on.
    pub fit: String,
    pub cells: usize,
    /// The counts that each of that fit's topics has explained in them.
    pub counts: Vec<f64>,
    /// The [strength](super::Summary::prior_strength_so_far) of the prior on their proportions, if the fit is variational.
    pub prior_strength: Option<f64>,
    /// Those of the counts of each earlier step.
    pub fingerprints: Vec<String>,
}

/// Everything that decides a run's results, besides the data. [`FitOptions`] describes the fields.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The topics of the results: the free ones, and one for each gene set.
    pub k: usize,
    pub seed: u64,
    pub precision: Precision,
    pub weights: Option<Description>,
    pub variational: bool,
    pub schedule: Option<Schedule>,
    pub start: Origin,
    pub restarts: u32,
    pub fixed_topics: Option<Description>,
    /// How many topics are fixed. Earlier releases did not record it, and made no search with any.
    pub fixed_count: Option<usize>,
    pub prior_shape: Option<Description>,
    pub prior_rate: Vec<f64>,
    pub gene_sets: Option<GeneSetSettings>,
    pub batches: Option<BatchSettings>,
    /// Set in an update.
    pub lineage: Option<Lineage>,
    pub tolerance: f64,
    pub kkt_tolerance: Option<f64>,
    /// Set by an extension: the default route ends here, whatever the stopping rules say.
    pub until: Option<u64>,
    pub max_iterations: u64,
    pub kkt_every: u64,
    /// Those of [`Self::values`] that the user chose when the run began. The others were defaults, which
    /// a later release may choose differently.
    pub asked: BTreeMap<String, String>,
}

/// A variational fit ends with a long tail, in which single cells turn from one mode to another and nothing else changes.
/// So its default tolerance is this many times a plain fit's.
const VARIATIONAL_LENIENCE: f64 = 40.0;

pub fn default_tolerance(nonzeros: u64, is_variational: bool) -> f64 {
    TOLERANCE * nonzeros.max(10_000) as f64 * if is_variational { VARIATIONAL_LENIENCE } else { 1.0 }
}

fn describe_file(path: &Path) -> Result<String> {
    let Digest { bytes, crc32 } = Digest::of_file(path)?;
    Ok(format!("file of {bytes} bytes, CRC {crc32:08x}"))
}

impl Description {
    /// That of a fit's weights.
    pub fn of_weights(weights: &Weights) -> Result<Self> {
        match weights.table() {
            None => Ok(Self(Weights::BALANCED.to_owned())),
            Some(path) if path.exists() => describe_file(path).map(Self),
            Some(path) => Err(Error::input(
                path,
                "there is no such table of weights",
                "give the path of one, or the word balanced",
            )),
        }
    }
}

fn count_fixed_topics(path: &Path, options: &FitOptions) -> Result<usize> {
    let mut count = options.fix.len();
    if count == 0 {
        factors::read(path, |batch| {
            count = batch.k;
            Ok(())
        })?;
    }
    Ok(count.min(options.k))
}

fn origin(options: &FitOptions) -> Result<Origin> {
    let (files, column) = match &options.start {
        Some(Start::Factors { h, w }) => (vec![("H", h.as_deref()), ("W", w.as_deref())], None),
        Some(Start::Labels(labels)) => (vec![("labels", labels.table())], labels.column()),
        Some(Start::Random) => return Ok(Origin::Own(Opening::Random)),
        None if options.schedule.is_some() => {
            return Ok(Origin::Own(Opening::Random));
        }
        Some(Start::Spectral) | None => return Ok(Origin::Own(Opening::Spectral)),
    };
    let mut parts = Vec::new();
    for (name, path) in files {
        parts.extend(path.map(describe_file).transpose()?.map(|file| format!("{name} from {file}")));
    }
    parts.extend(column.map(|column| format!("labels in column {column}")));
    Ok(Origin::User(Description(parts.join(", "))))
}

impl Settings {
    /// Makes the choices that `options` leave open.
    pub fn new(
        options: &FitOptions,
        matrix: &Matrix,
        assignment: Option<&CellGroups>,
        gene_sets: Option<GeneSetSettings>,
    ) -> Result<Self> {
        let totals = &matrix.totals;
        let is_deep = totals.squares > DEEP_COUNTS.powi(2) * totals.nonzeros as f64;
        let columns: String =
            options.fix.iter().map(|&topic| format!(" {}", factors::topic_id(topic))).collect();
        let shape = |shape: &PriorShape| match shape {
            PriorShape::Constant(shape) => Ok(shape.to_string()),
            PriorShape::Table(path) => describe_file(path),
        };
        let stopping = options.stopping;
        let mut settings = Self {
            k: options.k + gene_sets.as_ref().map_or(0, |sets| sets.names.len()),
            gene_sets,
            seed: options.seed.unwrap_or(1),
            precision: options.precision.unwrap_or(if is_deep { Precision::F64 } else { Precision::F32 }),
            weights: options.weights.as_ref().map(Description::of_weights).transpose()?,
            variational: options.variational,
            schedule: options.schedule.clone(),
            start: origin(options)?,
            restarts: options.restarts.unwrap_or(1),
            fixed_topics: options
                .fixed_topics
                .as_deref()
                .map(describe_file)
                .transpose()?
                .map(|file| Description(file + &columns)),
            fixed_count: options
                .fixed_topics
                .as_deref()
                .map(|path| count_fixed_topics(path, options))
                .transpose()?,
            prior_shape: options.prior_shape.as_ref().map(shape).transpose()?.map(Description),
            prior_rate: options.prior_rate.clone(),
            batches: assignment.map(|assignment| {
                options.batches.beside_weights(options.weights.is_some()).settings(assignment)
            }),
            tolerance: stopping.tolerance.unwrap_or(default_tolerance(totals.nonzeros, options.variational)),
            kkt_tolerance: stopping.kkt_tolerance,
            lineage: None,
            until: None,
            max_iterations: stopping.max_iterations.unwrap_or(MAX_ITERATIONS),
            kkt_every: options.kkt_every.unwrap_or(if options.precision == Some(Precision::F64) {
                1
            } else {
                KKT_EVERY
            }),
            asked: BTreeMap::new(),
        };

        settings.record_asked(&[
            ("seed", options.seed.is_none()),
            ("precision", options.precision.is_none()),
            ("start", options.start.is_none()),
            ("restarts", options.restarts.is_none()),
            ("gene_set_strength", options.gene_set_strength.is_none()),
            ("batch_shrinkage", options.batches.shrinkage.is_none()),
            ("batch_mixing", options.batches.mixing.is_none()),
            ("tolerance", stopping.tolerance.is_none()),
            ("max_iterations", stopping.max_iterations.is_none()),
            ("kkt_every", options.kkt_every.is_none()),
        ]);
        Ok(settings)
    }

    /// Like [`Self::new`], for options whose tables or labels are read against the names of `store`.
    pub fn for_store(
        options: &FitOptions,
        store: &Store,
        assignment: Option<&CellGroups>,
        gene_sets: Option<GeneSetSettings>,
    ) -> Result<Self> {
        let mut settings = Self::new(options, &store.matrix, assignment, gene_sets)?;
        if options.has_user_start() || !options.files().is_empty() {
            let tables = store.name_tables()?;
            let checksums =
                format!("{:08x}-{:08x}", names::checksum(&tables.cells)?, names::checksum(&tables.features)?);
            let mut used = names::checksum_of_names(&tables.cells, &tables.features)?;
            if let Some(Start::Labels(Labels::Annotation(column))) = &options.start {
                let labels = CellLabels::annotation(&tables.cells, column)?;
                used += &format!(
                    "-{:08x}",
                    names::checksum_of(&tables.cells, labels.annotation_name().as_slice())?
                );
            }
            settings.asked.extend(NAMES.map(str::to_owned).into_iter().zip([used, checksums]));
        }
        Ok(settings)
    }

    /// The settings of an update, which takes any `weights` from the earlier fit. It has a search only for new topics.
    #[must_use]
    pub fn for_update(mut self, lineage: Lineage, weights: Option<Description>) -> Self {
        if lineage.counts.len() == self.k {
            self.start = Origin::User(Description("the earlier topics".to_owned()));
        }
        Self { lineage: Some(lineage), weights, ..self }
    }

    /// Whether what is minimised differs so much from the likelihood that the results give it too.
    pub fn reports_objective(&self) -> bool {
        self.weights.is_some() || self.variational
    }

    /// The names of any gene sets, whose topics come last.
    pub fn set_names(&self) -> &[String] {
        self.gene_sets.as_ref().map_or(&[], |sets| &sets.names)
    }

    /// The topics that no gene set guides, with any fixed ones.
    pub fn free_topics(&self) -> usize {
        self.k.saturating_sub(self.set_names().len())
    }

    /// The topics that an update has taken over, which come first.
    pub fn earlier_topics(&self) -> usize {
        self.lineage.as_ref().map_or(0, |lineage| lineage.counts.len())
    }

    /// Fills [`Self::asked`]. `defaults` says, for each option that has a default, whether it was taken.
    pub(super) fn record_asked(&mut self, defaults: &[(&str, bool)]) {
        let values = self.values().into_iter().filter(|(name, _)| !defaults.contains(&(name, true)));
        self.asked = values.filter_map(|(name, value)| Some((name.to_owned(), value?))).collect();
    }

    /// The name of each option, and its value as text.
    fn values(&self) -> Vec<(&'static str, Option<String>)> {
        let text = |value: &dyn Display| Some(value.to_string());
        vec![
            ("k", text(&self.free_topics())),
            ("seed", text(&self.seed)),
            ("precision", text(&self.precision.name())),
            ("weights", self.weights.clone().map(|description| description.0)),
            ("variational", self.variational.then(|| "given".to_owned())),
            ("schedule", self.schedule.as_ref().map(Schedule::to_string)),
            ("start", text(&self.start.name())),
            ("restarts", text(&self.restarts)),
            ("fixed_topics", self.fixed_topics.clone().map(|description| description.0)),
            ("prior_shape", self.prior_shape.clone().map(|description| description.0)),
            ("prior_rate", (!self.prior_rate.is_empty()).then(|| format!("{:?}", self.prior_rate))),
            ("gene_sets", self.gene_sets.as_ref().map(|sets| sets.description.clone())),
            ("gene_set_strength", self.gene_sets.as_ref().map(|sets| sets.strength.to_string())),
            ("batch", self.batches.as_ref().map(|batches| batches.description.clone())),
            ("batch_shrinkage", self.batches.as_ref().map(|batches| batches.strength.shrinkage.to_string())),
            ("batch_mixing", self.batches.as_ref().map(|batches| batches.strength.mixing.to_string())),
            ("tolerance", text(&self.tolerance)),
            ("kkt_tolerance", self.kkt_tolerance.map(|most| most.to_string())),
            ("max_iterations", text(&self.max_iterations)),
            ("kkt_every", text(&self.kkt_every)),
        ]
    }

    /// How `now` differs from these recorded settings. An option agrees if it is asked for as it was
    /// then, or comes to the value that the run has.
    pub fn differences(&self, now: &Self) -> Vec<Difference> {
        let shown = |value: Option<String>| value.unwrap_or("not given".to_owned());
        let pairs = self.values().into_iter().zip(now.values());
        let asked_otherwise = pairs.filter(|((name, _), _)| self.asked.get(*name) != now.asked.get(*name));
        asked_otherwise
            .filter_map(|((name, was), (_, value))| Difference::between(name, shown(was), shown(value)))
            .collect()
    }

    /// Whether the user's tables or labels were read against other names than `now` would read them.
    pub fn has_other_names(&self, now: &Self) -> bool {
        NAMES
            .iter()
            .find_map(|&key| self.asked.get(key).zip(now.asked.get(key)))
            .is_some_and(|(then, now)| then != now)
    }

    /// Whether a fit of this many `nonzeros` is large, and its end has been left to the default.
    pub fn may_settle_early(&self, nonzeros: u64) -> bool {
        nonzeros.saturating_mul(self.k.max(CHEAP_TOPICS) as u64) >= LARGE_FIT
            && self.schedule.is_none()
            && self.tolerance == default_tolerance(nonzeros, self.variational)
            && !self.asked.contains_key("tolerance")
    }

    /// What such a fit may leave ungained. It grows with K, as the differences between seeds do.
    pub fn gain_to_come(&self) -> f64 {
        let topics = self.k as f64;
        self.tolerance * if self.variational { (topics / VARIATIONAL_LENIENCE).max(1.0) } else { topics }
    }

    /// Whether a fit of this many `nonzeros`, with these `losses` so far, has stopped improving. `movement` is that of
    /// [`super::state::Header`].
    pub fn has_settled(&self, losses: &[f64], movement: Option<f64>, nonzeros: u64) -> bool {
        let is_settling = match movement {
            Some(movement) => {
                let gain = self.gain_to_come();
                movement <= STILL
                    && (history::is_settling(losses, gain) || history::has_settled(losses, gain))
            }
            // Releases that did not measure it ended runs of this size by this rule.
            None => {
                nonzeros >= 50_000_000 && losses.len() > 3 && history::is_settling(losses, self.tolerance)
            }
        };
        history::has_settled(losses, self.tolerance) || (self.may_settle_early(nonzeros) && is_settling)
    }

    /// The iteration at which the run ends, if that does not depend on convergence.
    pub fn fixed_end(&self) -> Option<u64> {
        self.schedule.as_ref().map(Schedule::iterations).or(self.until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::wire::Record;

    #[test]
    fn a_large_fit_ends_early_only_by_default_and_only_once_its_proportions_are_still() {
        let nonzeros = 100_000_000;
        let mut settings = Record::unknown(9, 9, &[0.05; 20]).unwrap().summary.header.settings;
        settings.tolerance = TOLERANCE * nonzeros as f64;
        settings.asked.clear();
        let [near, far] = [[9000.0, 3000.0, 2000.0], [90_000.0, 30_000.0, 20_000.0]];
        assert!(settings.has_settled(&near, Some(0.01), nonzeros));
        assert!(!settings.has_settled(&far, Some(0.01), nonzeros));
        assert!(
            !settings.has_settled(&near, Some(0.1), nonzeros) && !settings.has_settled(&near, None, nonzeros)
        );
        let small = Settings { tolerance: TOLERANCE * 1e6, ..settings.clone() };
        assert!(!small.has_settled(&[9.0, 3.0, 2.0], Some(0.01), 1_000_000));
        settings.asked.insert("tolerance".to_owned(), "100".to_owned());
        assert!(!settings.has_settled(&near, Some(0.01), nonzeros));
    }
}

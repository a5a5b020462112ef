//! What is asked of a fit, and the settled form of it that a run records.

use std::fs::File;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use topicstream_formats::digest::Digest;
use topicstream_formats::matrix::Matrix;
use topicstream_formats::{Error, IoContext, Result};

use super::Schedule;

/// The most topics in a fit.
pub const MAX_K: usize = 4096;
/// Above this root mean square of the nonzeros, rounding in single precision would show in the
/// log-likelihood's last units.
const DEEP_COUNTS: f64 = 200.0;
/// The default tolerance, per nonzero.
const TOLERANCE: f64 = 1e-6;
const SPECTRAL: &str = "spectral";
const RANDOM: &str = "random";

/// The floating-point type of the factors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Precision {
    /// Single precision, with sums in double.
    F32,
    /// Double precision.
    F64,
}

/// A prior's parameter: one value, or a table with a row per feature and a column per topic.
#[derive(Clone, Debug)]
pub enum Shape {
    Constant(f64),
    Table(PathBuf),
}

/// Where a fit starts. With nothing set, the default start is used.
#[derive(Clone, Debug, Default)]
pub struct Start {
    pub random: bool,
    pub h: Option<PathBuf>,
    pub w: Option<PathBuf>,
    /// A table of cluster labels; with only a column, the store's own annotations.
    pub labels: Option<PathBuf>,
    pub label_column: Option<String>,
    /// A table of topics to hold fixed, and which of its columns (all, if empty).
    pub fixed: Option<PathBuf>,
    pub fixed_columns: Vec<usize>,
}

impl Start {
    pub fn has_labels(&self) -> bool {
        self.labels.is_some() || self.label_column.is_some()
    }

    pub fn is_given(&self) -> bool {
        self.h.is_some() || self.w.is_some() || self.has_labels() || self.fixed.is_some()
    }
}

/// What is asked; `None` leaves the choice to [`Request::settle`].
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub k: usize,
    pub seed: Option<u64>,
    pub precision: Option<Precision>,
    pub schedule: Option<Schedule>,
    pub start: Start,
    pub restarts: Option<u32>,
    pub prior_shape: Option<Shape>,
    /// One rate, or one per topic.
    pub prior_rate: Vec<f64>,
    pub limits: Limits,
    pub kkt_every: Option<u64>,
}

/// When the default route ends.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Limits {
    pub tolerance: Option<f64>,
    pub kkt_tolerance: Option<f64>,
    pub max_iterations: Option<u64>,
}

/// Everything that decides a run's results, besides the data. Field names are those of the flags.
/// Files are recorded by their contents, so they may move.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    pub k: usize,
    pub seed: u64,
    pub precision: Precision,
    pub schedule: Option<Schedule>,
    pub init: String,
    pub restarts: u32,
    pub fixed_topics: Option<String>,
    pub prior_shape: Option<String>,
    pub prior_rate: Vec<f64>,
    pub tolerance: f64,
    pub kkt_tolerance: Option<f64>,
    /// Set by `resume --iterations`: the default route ends here, whatever the stopping rules say.
    pub until: Option<u64>,
    pub max_iterations: u64,
    pub kkt_every: u64,
}

impl Settings {
    /// Whether the run takes the default route from a start of its own.
    pub fn is_routed(&self) -> bool {
        self.schedule.is_none() && self.fixed_topics.is_none() && [SPECTRAL, RANDOM].contains(&&*self.init)
    }

    pub fn is_spectral(&self) -> bool {
        self.init == SPECTRAL
    }

    /// The iteration at which the run ends, if that does not depend on convergence.
    pub fn fixed_end(&self) -> Option<u64> {
        self.schedule.as_ref().map(Schedule::iterations).or(self.until)
    }
}

fn contents(path: &Path) -> Result<String> {
    let digest = File::open(path).and_then(Digest::of).reading(path)?;
    Ok(format!("file of {} bytes, CRC {:08x}", digest.bytes, digest.crc32))
}

impl Request {
    /// Refuses what cannot work, whatever the data.
    pub fn validate(&self) -> Result<()> {
        if !(1..=MAX_K).contains(&self.k) {
            return Err(Error::setting(
                format!("K is {}", self.k),
                format!("choose between 1 and {MAX_K} topics"),
            ));
        }
        if let Some(Shape::Constant(shape)) =
            self.prior_shape.as_ref().filter(|s| matches!(s, Shape::Constant(a) if !(*a > 1.0 && *a < 1e9)))
        {
            return Err(Error::setting(
                format!("--prior-shape is {shape}"),
                "choose a number above 1, such as 1.1",
            ));
        }
        if ![0, 1, self.k].contains(&self.prior_rate.len()) {
            let cause = format!("--prior-rate has {} values", self.prior_rate.len());
            return Err(Error::setting(cause, format!("give one, or one for each of the {} topics", self.k)));
        }
        Ok(())
    }

    pub fn settle(&self, matrix: &Matrix) -> Result<Settings> {
        let (totals, start) = (&matrix.totals, &self.start);
        let is_deep = totals.squares > DEEP_COUNTS.powi(2) * totals.nonzeros as f64;
        let mut init = Vec::new();
        for (name, path) in [("H", &start.h), ("W", &start.w), ("labels", &start.labels)] {
            init.extend(
                path.as_deref().map(contents).transpose()?.map(|contents| format!("{name} from {contents}")),
            );
        }
        init.extend(start.label_column.iter().map(|column| format!("labels in column {column}")));
        if init.is_empty() {
            let is_random = start.random || self.schedule.is_some() || start.fixed.is_some();
            init.push(if is_random { RANDOM } else { SPECTRAL }.to_owned());
        }
        let columns: Vec<String> =
            start.fixed_columns.iter().map(|topic| format!(" k{}", topic + 1)).collect();
        let shape = |shape: &Shape| match shape {
            Shape::Constant(shape) => Ok(shape.to_string()),
            Shape::Table(path) => contents(path),
        };
        let mut settings = Settings {
            k: self.k,
            seed: self.seed.unwrap_or(1),
            precision: self.precision.unwrap_or(if is_deep { Precision::F64 } else { Precision::F32 }),
            schedule: self.schedule.clone(),
            init: init.join(", "),
            restarts: self.restarts.unwrap_or(1),
            fixed_topics: start
                .fixed
                .as_deref()
                .map(contents)
                .transpose()?
                .map(|file| file + &columns.concat()),
            prior_shape: self.prior_shape.as_ref().map(shape).transpose()?,
            prior_rate: self.prior_rate.clone(),
            tolerance: self.limits.tolerance.unwrap_or(TOLERANCE * totals.nonzeros.max(10_000) as f64),
            kkt_tolerance: self.limits.kkt_tolerance,
            until: None,
            max_iterations: self.limits.max_iterations.unwrap_or(1000),
            kkt_every: self.kkt_every.unwrap_or(if self.precision == Some(Precision::F64) { 1 } else { 10 }),
        };
        if self.restarts.is_none() && settings.is_routed() {
            settings.restarts = super::route::default_restarts(matrix, self.k);
        }
        Ok(settings)
    }
}

/// Refuses to continue the work in `folder`, begun with `recorded`, under other settings.
pub fn require_same(
    recorded: &impl Serialize,
    asked: &impl Serialize,
    folder: &Path,
    remedy: &str,
) -> Result<()> {
    let [recorded, asked] = [serde_json::json!(recorded), serde_json::json!(asked)];
    let differing = asked.as_object().into_iter().flatten().filter(|(name, value)| recorded[name] != **value);
    let describe = |(name, value): (&String, _)| {
        format!("{} was {}, now {value}", name.replace('_', "-"), recorded[name])
    };
    let differences: Vec<String> = differing.map(describe).collect();
    if differences.is_empty() {
        return Ok(());
    }
    Err(Error::input(
        folder,
        format!("was started with different settings: {}", differences.join("; ")),
        remedy,
    ))
}

//! What can be asked of a fit.

use std::path::{Path, PathBuf};

use topicstream_exchange::names::CellLabels;
use topicstream_store::{Error, Result, message, option};

use super::batch_options::BatchOptions;
use super::require::require;
use super::schedule::Schedule;
use super::weights::Weights;

/// The most topics in a fit.
pub const MAX_K: usize = 4096;

/// The floating-point type of the factors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// Single precision, with sums in double.
    F32,
    /// Double precision.
    F64,
}

impl Precision {
    pub(crate) fn name(self) -> &'static str {
        if self == Self::F32 { "f32" } else { "f64" }
    }

    pub(crate) fn bytes(self) -> usize {
        if self == Self::F32 { 4 } else { 8 }
    }
}

/// The shape of a Gamma prior on W. Every value must be above 1.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum PriorShape {
    /// The same for every feature and topic.
    Constant(f64),
    /// A table with a row per feature and a column per topic.
    Table(PathBuf),
}

/// Where a label for each cell comes from.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Labels {
    /// The cells' annotation of this name.
    Annotation(String),
    /// A table that has a column of cell names.
    Table {
        /// The table: CSV, TSV or Parquet.
        path: PathBuf,
        /// The column of labels; by default the first that does not hold the names.
        column: Option<String>,
    },
}

impl Labels {
    /// The labels that a table, a column, or both stand for. A column alone is an annotation.
    pub fn from_parts(table: Option<PathBuf>, column: Option<String>) -> Option<Self> {
        match table {
            Some(path) => Some(Self::Table { path, column }),
            None => column.map(Self::Annotation),
        }
    }

    pub(crate) fn table(&self) -> Option<&Path> {
        if let Self::Table { path, .. } = self { Some(path) } else { None }
    }

    pub(crate) fn column(&self) -> Option<&str> {
        match self {
            Self::Annotation(column) => Some(column),
            Self::Table { column, .. } => column.as_deref(),
        }
    }

    /// The memory that opening them takes.
    pub(crate) fn bytes(&self, cells: usize) -> usize {
        self.table().map_or(0, |_| CellLabels::bytes_for_table(cells))
    }

    /// Opens the labels of the cells in the table `cells`.
    pub(crate) fn open(&self, cells: &Path) -> Result<CellLabels> {
        match self {
            Self::Annotation(column) => CellLabels::annotation(cells, column),
            Self::Table { path, column } => CellLabels::from_table(cells, path, column.as_deref()),
        }
    }
}

/// Where a fit starts.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Start {
    /// From a search on sums of cells and of features that are close in spectral coordinates.
    Spectral,
    /// From random factors.
    Random,
    /// From tables of factors, of which at least one is given.
    Factors {
        /// H or L.
        h: Option<PathBuf>,
        /// W or F.
        w: Option<PathBuf>,
    },
    /// From a topic for each label.
    Labels(Labels),
}

/// When the default route ends. `None` keeps the default, or on resuming what the run has.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Stopping {
    /// Converged once five iterations gain less log-likelihood than this.
    pub tolerance: Option<f64>,
    /// Converged only with a KKT residual of at most this.
    pub kkt_tolerance: Option<f64>,
    /// The most iterations on all cells.
    pub max_iterations: Option<u64>,
}

/// What to fit. A field that is `None` or empty leaves the choice to topicstream.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FitOptions {
    /// The number of topics, besides those of any gene sets.
    pub k: usize,
    /// The same seed gives the same results. The default is 1.
    pub seed: Option<u64>,
    /// By default single, or double for counts as deep as those of bulk RNA-seq.
    pub precision: Option<Precision>,
    /// How much each feature counts. By default every count weighs the same.
    pub weights: Option<Weights>,
    /// Whether L and F are posterior means under priors that are learned from the counts, which suits sparse counts.
    pub variational: bool,
    /// Exactly the iterations to run, in place of the default route.
    pub schedule: Option<Schedule>,
    /// By default spectral, or random for a schedule.
    pub start: Option<Start>,
    /// How wide the default route's search is. The default is 1.
    pub restarts: Option<u32>,
    /// A table of topics to hold fixed, as the first of the fit.
    pub fixed_topics: Option<PathBuf>,
    /// Which topics of that table to take, counted from 0. By default all.
    pub fix: Vec<usize>,
    /// Makes the fit a MAP estimate under a Gamma prior on W.
    pub prior_shape: Option<PriorShape>,
    /// The prior's rate, or one for each topic. The default is 1.
    pub prior_rate: Vec<f64>,
    /// Gene sets, as [`enrich`](crate::commands::enrich) takes them. Each gets a topic after the `k` free ones.
    pub gene_sets: Option<PathBuf>,
    /// The pseudo-counts that hold such a topic to its program, for each count that the program has. The default is 200.
    pub gene_set_strength: Option<f64>,
    /// The batches whose effects are kept out of the topics.
    pub batches: BatchOptions,
    /// When the default route ends.
    pub stopping: Stopping,
    /// Measures the KKT residual every this many iterations.
    pub kkt_every: Option<u64>,
}

impl FitOptions {
    /// Fits `k` topics by the default route.
    pub fn new(k: usize) -> Self {
        Self {
            k,
            seed: None,
            precision: None,
            weights: None,
            variational: false,
            schedule: None,
            start: None,
            restarts: None,
            fixed_topics: None,
            fix: Vec::new(),
            prior_shape: None,
            prior_rate: Vec::new(),
            gene_sets: None,
            gene_set_strength: None,
            batches: BatchOptions::default(),
            stopping: Stopping::default(),
            kkt_every: None,
        }
    }

    /// Uses this seed instead of 1.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Uses this precision instead of choosing one from the depth of the counts.
    #[must_use]
    pub fn precision(self, precision: Precision) -> Self {
        Self { precision: Some(precision), ..self }
    }

    /// Weighs the features. [`Weights::Balanced`] suits most single-cell counts.
    #[must_use]
    pub fn weights(self, weights: Weights) -> Self {
        Self { weights: Some(weights), ..self }
    }

    /// Fits posterior means under learned priors, so that sparse counts are not overfitted.
    #[must_use]
    pub fn variational(self) -> Self {
        Self { variational: true, ..self }
    }

    /// Runs exactly these phases, such as `"em:10,cd+ex:30"`. Fails if they cannot be parsed.
    pub fn schedule(self, schedule: &str) -> Result<Self> {
        Ok(Self { schedule: Some(schedule.parse()?), ..self })
    }

    /// The tables of weights, starts, topics, priors and gene sets that the options name.
    pub(crate) fn files(&self) -> Vec<&Path> {
        let mut files: Vec<&Path> = self.fixed_topics.as_deref().into_iter().collect();
        files.extend(self.gene_sets.as_deref());
        files.extend(self.weights.as_ref().and_then(Weights::table));
        match &self.start {
            Some(Start::Factors { h, w }) => files.extend([h, w].into_iter().filter_map(Option::as_deref)),
            Some(Start::Labels(labels)) => files.extend(labels.table()),
            _ => {}
        }
        if let Some(PriorShape::Table(path)) = &self.prior_shape {
            files.push(path);
        }
        files
    }

    /// Whether the start is made from the user's files or labels.
    pub(super) fn has_user_start(&self) -> bool {
        matches!(self.start, Some(Start::Factors { .. } | Start::Labels(_)))
    }

    /// Refuses what cannot work, beyond the bounds and exclusions in the options' definitions.
    pub(crate) fn validate(&self) -> Result<()> {
        let k = self.k;
        require(
            self.start != Some(Start::Factors { h: None, w: None }),
            "start",
            "a table of H, of W or of both",
        )?;
        if let Some(PriorShape::Constant(shape)) = self.prior_shape {
            require(
                shape > 1.0 && shape < 1e9,
                "prior_shape",
                "a number above 1 and below 1e9, such as 1.1",
            )?;
        }
        let wanted = format!("one positive number, or one for each of the {k} topics");
        require([0, 1, k].contains(&self.prior_rate.len()), "prior_rate", &wanted)?;
        if self.schedule.is_some() && self.start == Some(Start::Spectral) {
            let cause =
                message![option("start").set_to("Spectral"), " cannot be combined with ", option("schedule")];
            return Err(Error::setting(cause, "leave one of them out"));
        }
        self.batches.validate()
    }
}

//! The commands that fit: `fit`, `resume`, `select-k`, and `simulate`, which gives them practice data.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::batches::FittedBatchArgs;
use super::input::RecipeArgs;
use super::job_array::ArrayArgs;
use super::{Force, print, values};
use crate::commands::{
    self, FitOptions, Labels, MAX_K, Precision, PriorShape, ResumeOptions, Schedule, SelectKOptions, Share,
    SimulateOptions, Start,
};
use crate::{Resources, Result};

#[derive(Clone, Copy, ValueEnum)]
enum Float {
    F32,
    F64,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Init {
    Spectral,
    Random,
}

#[derive(Args)]
#[command(next_help_heading = "Stopping")]
struct Stopping {
    /// Converged once five iterations gain less log-likelihood [default: a millionth of the nonzeros]
    #[arg(long, value_name = "GAIN", value_parser = values::not_negative)]
    tolerance: Option<f64>,
    /// Also require a KKT residual of at most this
    #[arg(long, value_name = "RESIDUAL", value_parser = values::not_negative)]
    kkt_tolerance: Option<f64>,
    /// End the default route after this many iterations on all cells [default: 1000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    max_iterations: Option<u64>,
}

impl Stopping {
    fn rules(&self) -> commands::Stopping {
        commands::Stopping {
            tolerance: self.tolerance,
            kkt_tolerance: self.kkt_tolerance,
            max_iterations: self.max_iterations,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Starting")]
struct Starting {
    /// The kind of start [default: spectral; random with --schedule]
    #[arg(long, conflicts_with_all = ["init_h", "init_w", "init_labels", "label_column"])]
    init: Option<Init>,
    /// Make the search for the best topics this many times wider [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    #[arg(conflicts_with_all = ["schedule", "init_h", "init_w", "init_labels", "label_column"])]
    restarts: Option<u32>,
    /// Start from this H: headerless TSV, or a run's H.parquet or L.parquet
    #[arg(long, value_name = "FILE")]
    init_h: Option<PathBuf>,
    /// Start from this W: headerless TSV, or a run's W.parquet or F.parquet
    #[arg(long, value_name = "FILE")]
    init_w: Option<PathBuf>,
    /// Start from clusters: a table of cell names and labels
    #[arg(long, value_name = "TABLE", conflicts_with_all = ["init_h", "init_w", "fixed_topics"])]
    init_labels: Option<PathBuf>,
    /// The column of that table; alone, the cell annotation to start from
    #[arg(long, value_name = "NAME", conflicts_with_all = ["init_h", "init_w", "fixed_topics"])]
    label_column: Option<String>,
    /// Hold the topics of this table (such as a run's F.parquet) fixed, as k1, k2, …
    #[arg(long, value_name = "FILE")]
    fixed_topics: Option<PathBuf>,
    /// Which of its topics to take, such as k1,k4 [default: all]
    #[arg(long, value_name = "TOPICS", value_delimiter = ',', value_parser = values::topic, requires = "fixed_topics")]
    fix: Vec<usize>,
}

/// What `fit` and `select-k` work on.
#[derive(Args)]
struct Source {
    /// A store, or inputs to convert as `convert` would
    #[arg(required = true, value_name = "STORE|INPUT")]
    inputs: Vec<PathBuf>,
    /// Where to keep the store made from inputs [default: beside the output]
    #[arg(long, value_name = "STORE")]
    store: Option<PathBuf>,
}

#[derive(Args)]
pub struct Fit {
    #[command(flatten)]
    source: Source,
    /// The number of topics
    #[arg(short, long = "topics", value_parser = values::up_to::<MAX_K>)]
    k: usize,
    /// The folder for results and checkpoints
    #[arg(short, long, value_name = "RUN")]
    output: PathBuf,
    #[command(flatten)]
    force: Force,
    /// Share the fit among the ranks of an MPI job
    #[arg(long)]
    pub mpi: bool,
    /// The same seed gives the same results on any number of threads and ranks [default: 1]
    #[arg(long)]
    seed: Option<u64>,
    /// The type of the factors [default: f32; f64 for counts as deep as bulk RNA-seq]
    #[arg(long)]
    precision: Option<Float>,
    /// Run exactly these phases of em, cd, em+ex and cd+ex, such as em:10,cd+ex:30
    #[arg(long, conflicts_with = "max_iterations")]
    schedule: Option<Schedule>,
    /// Measure the KKT residual, an extra pass, this often [default: 10; 1 with --precision f64]
    #[arg(long, value_name = "ITERATIONS", value_parser = clap::value_parser!(u64).range(1..))]
    kkt_every: Option<u64>,
    /// MAP fit with a Gamma prior on W (Dirichlet on F): its shape above 1, or a table of shapes
    #[arg(long, value_name = "A|FILE", value_parser = values::shape)]
    prior_shape: Option<PriorShape>,
    /// The prior's rate, or one per topic [default: 1]
    #[arg(long, value_name = "B", value_delimiter = ',', value_parser = values::positive, requires = "prior_shape")]
    prior_rate: Vec<f64>,
    #[command(flatten)]
    starting: Starting,
    #[command(flatten)]
    stopping: Stopping,
    #[command(flatten)]
    batches: FittedBatchArgs,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl Fit {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let Starting { init, restarts, init_h, init_w, init_labels, label_column, fixed_topics, fix } =
            self.starting;
        let start = match init {
            Some(Init::Spectral) => Some(Start::Spectral),
            Some(Init::Random) => Some(Start::Random),
            None if init_h.is_some() || init_w.is_some() => Some(Start::Factors { h: init_h, w: init_w }),
            None => Labels::from_parts(init_labels, label_column).map(Start::Labels),
        };
        let options = FitOptions {
            k: self.k,
            seed: self.seed,
            precision: self
                .precision
                .map(|float| if let Float::F32 = float { Precision::F32 } else { Precision::F64 }),
            schedule: self.schedule,
            start,
            restarts,
            fixed_topics,
            fix,
            prior_shape: self.prior_shape,
            prior_rate: self.prior_rate,
            batches: self.batches.options(),
            stopping: self.stopping.rules(),
            kkt_every: self.kkt_every,
        };
        let input = self.recipe.input(self.source.inputs, self.source.store);
        commands::fit(&input, &self.force.output(self.output), &options, resources).map(drop)
    }
}

#[derive(Args)]
pub struct Resume {
    run: PathBuf,
    /// Where the store is now, if it has moved
    #[arg(long)]
    store: Option<PathBuf>,
    /// Share the fit among the ranks of an MPI job
    #[arg(long)]
    pub mpi: bool,
    /// Extend the run by this many iterations
    #[arg(long, value_name = "N", conflicts_with = "schedule", value_parser = clap::value_parser!(u32).range(1..))]
    iterations: Option<u32>,
    /// Extend the run to this schedule, which must begin with its own
    #[arg(long)]
    schedule: Option<Schedule>,
    #[command(flatten)]
    stopping: Stopping,
}

impl Resume {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let options = ResumeOptions {
            store: self.store,
            iterations: self.iterations,
            schedule: self.schedule,
            stopping: self.stopping.rules(),
        };
        commands::resume(self.run, &options, resources).map(drop)
    }
}

#[derive(Args)]
pub struct SelectK {
    #[command(flatten)]
    source: Source,
    /// The values of K, such as 2:10, 5:50:5 or 4,8,16
    #[arg(short, long = "topics", value_name = "RANGE", value_parser = values::ks)]
    k: values::Ks,
    /// The folder for trials and scores
    #[arg(short, long, value_name = "FOLDER")]
    output: PathBuf,
    /// Fits of each K, from different seeds
    #[arg(long, default_value_t = 3, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1000))]
    restarts: u64,
    /// The share of the counts to hold out
    #[arg(long, default_value_t = 0.2, value_name = "SHARE", value_parser = values::fraction)]
    holdout: f64,
    /// The seed of the split and of the first restart
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    array: ArrayArgs,

    #[command(flatten)]
    batches: FittedBatchArgs,
    #[command(flatten)]
    recipe: RecipeArgs,
}

impl SelectK {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let share = self.array.share().unwrap_or(Share::WHOLE);
        let options = SelectKOptions {
            ks: self.k.0,
            restarts: self.restarts,
            holdout: self.holdout,
            seed: self.seed,
            share,
            batches: self.batches.options(),
        };
        let input = self.recipe.input(self.source.inputs, self.source.store);
        let Some(selection) = commands::select_k(&input, self.output, &options, resources)? else {
            return Ok(());
        };
        print(&format!("{}\nrecommended K: {}", selection.table(), selection.recommended_k))
    }
}

#[derive(Args)]
pub struct Simulate {
    /// The file to write: 10x HDF5 (.h5) or long-form Parquet (.parquet)
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// The number of cells
    #[arg(long, default_value_t = 2000, value_name = "N", value_parser = values::up_to::<{ i32::MAX as usize }>)]
    cells: usize,
    /// The number of features
    #[arg(long, default_value_t = 2000, value_name = "N", value_parser = values::up_to::<10_000_000>)]
    features: usize,
    /// The number of true topics
    #[arg(short, long = "topics", default_value_t = 5, value_parser = values::up_to::<MAX_K>)]
    k: usize,
    /// The mean total count of a cell
    #[arg(long, default_value_t = 1500.0, value_name = "COUNTS", value_parser = values::depth)]
    depth: f64,
    /// The same seed gives the same topics for any number of cells
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also write the true L.parquet and F.parquet to this folder
    #[arg(long, value_name = "FOLDER")]
    truth: Option<PathBuf>,
    #[command(flatten)]
    force: Force,
}

impl Simulate {
    pub fn run(self, resources: &Resources) -> Result<()> {
        let Self { output, cells, features, k, depth, seed, truth, force } = self;
        let output = force.output(output);
        commands::simulate(&output, &SimulateOptions { cells, features, k, depth, seed, truth }, resources)?;
        log::info!("wrote {}", output.path.display());
        Ok(())
    }
}

//! Topics to project on or to compare: those of a run, or a published table of programs.

use std::path::{Path, PathBuf};

use topicstream_engine::solver::{Factor, dot};
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::names::{Feature, features};
use topicstream_exchange::programs::Programs;
use topicstream_store::memory::Held;
use topicstream_store::output::Outputs;
use topicstream_store::output::kinds::{F, FEATURES};
use topicstream_store::{Error, Memory, Result};

use crate::run::{Results, locate};

/// A feature whose expected count in the whole fit is below this had no counts there.
const UNSEEN_COUNT: f64 = 1e-4;

pub enum Reference {
    Run(Box<Results>),
    Table(PathBuf),
}

enum Features {
    Table(PathBuf),
    /// An id and a symbol each.
    Listed(Vec<[String; 2]>),
}

/// The topics of a reference, in memory.
pub struct Topics {
    pub names: Vec<String>,
    /// F, whose columns sum to 1.
    pub frequencies: Factor<f64>,
    /// Each topic's share of the counts. A table's are equal.
    pub shares: Vec<f64>,
    /// The column sums that a table had. A run's are 1.
    pub sums: Vec<f64>,
    /// The weight of each feature, in a run that has weights.
    pub weights: Option<Vec<f32>>,
    /// The counts that they were fitted to. A table's are taken as unlimited.
    total: f64,
    features: Features,
    _held: Held,
}

impl Reference {
    pub fn open(path: &Path) -> Result<Self> {
        if path.is_file() {
            Ok(Self::Table(path.to_owned()))
        } else {
            Results::open(path).map(|results| Self::Run(Box::new(results)))
        }
    }

    pub fn path(&self) -> &Path {
        match self {
            Self::Run(results) => &results.run,
            Self::Table(path) => path,
        }
    }

    pub fn results(&self) -> Option<&Results> {
        if let Self::Run(results) = self { Some(results) } else { None }
    }

    /// Adds to `outputs` the protection of what it was made from.
    pub fn spare(&self, outputs: Outputs) -> Outputs {
        match self {
            Self::Run(results) => locate::sparing_run_sources(outputs, &results.run),
            Self::Table(path) => outputs.sparing([path]),
        }
    }

    /// Of a run with gene sets, it takes the topics that were fitted, each under the first name that it has.
    pub fn load(&self, memory: &Memory) -> Result<Topics> {
        let Some(results) = self.results() else { return Topics::of_table(self.path(), memory) };
        let (summary, layout) = (&results.summary, results.summary.header.layout());
        let copied = layout.copied();
        Ok(Topics {
            _held: memory.hold(
                summary.header.data.features * (summary.k() + copied + 1) * size_of::<f64>(),
                "the topics",
            )?,
            names: (0..layout.fitted()).map(|fitted| topic_id(layout.first_copy(fitted))).collect(),
            frequencies: layout.select(results.factor(F)?),
            shares: layout.pool(&summary.shares_so_far()).collect(),
            sums: vec![1.0; layout.fitted()],
            weights: results.weights()?,
            total: summary.counts_so_far().iter().sum(),
            features: Features::Table(results.file(FEATURES)?),
        })
    }
}

impl Topics {
    fn of_table(path: &Path, memory: &Memory) -> Result<Self> {
        let Programs { names, features, weights, held } = Programs::read(path, memory)?;
        let k = names.len();
        let mut frequencies = Factor::from_values(weights, k).expect("whole rows");
        let sums = frequencies.column_sums();
        if let Some(empty) = sums.iter().position(|&sum| sum == 0.0) {
            return Err(Error::input(
                path,
                format!("the program {:?} has only zeros", names[empty]),
                "remove it",
            ));
        }
        frequencies.normalise_columns();
        Ok(Self {
            names,
            frequencies,
            shares: vec![1.0 / k as f64; k],
            sums,
            weights: None,
            total: f64::MAX,
            features: Features::Listed(features),
            _held: held,
        })
    }

    pub fn each_feature(&self, visit: &mut dyn FnMut(usize, Feature)) -> Result<()> {
        match &self.features {
            Features::Table(path) => return features::each_of(path, visit),
            Features::Listed(listed) => listed
                .iter()
                .enumerate()
                .for_each(|(row, [id, name])| visit(row, Feature { name, ..Feature::named(id) })),
        }
        Ok(())
    }

    /// A feature's frequency in all the topics together.
    pub fn mean(&self, feature: usize) -> f64 {
        dot(self.frequencies.row(feature), &self.shares)
    }

    /// Whether the topics say nothing of a feature, because it had no counts where they were fitted.
    pub fn is_unseen(&self, feature: usize) -> bool {
        self.mean(feature) * self.total < UNSEEN_COUNT
    }
}

//! The public library interface. Whatever is here is kept in every later release.

use std::path::{Path, PathBuf};

use topicstream_formats::convert::{Conversion, Recipe};
use topicstream_formats::store::Store;
use topicstream_formats::{Result, factors};

use crate::fit::results::{self, Results};
use crate::fit::settings::{Precision, Request};
use crate::fit::{self, Extension};
use crate::resources::Resources;

/// Converts count files into a store, as `topicstream convert` does without flags. A store already
/// made from the same files is reused.
pub fn convert(inputs: &[impl AsRef<Path>], store: impl AsRef<Path>, resources: &Resources) -> Result<()> {
    let (inputs, store): (Vec<PathBuf>, _) =
        (inputs.iter().map(|input| input.as_ref().to_owned()).collect(), store.as_ref());
    resources.install(|| {
        Conversion::new(&inputs, &Recipe::default())?
            .run(store, resources.memory as usize, false, &resources.watch)
            .map(drop)
    })
}

/// What to fit.
#[derive(Clone, Debug)]
pub struct FitOptions(Request);

impl FitOptions {
    /// Fits `k` topics by the default route.
    pub fn new(k: usize) -> Self {
        Self(Request { k, ..Request::default() })
    }

    /// Uses this seed instead of 1.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        Self(Request { seed: Some(seed), ..self.0 })
    }

    /// Uses this precision instead of choosing one from the depth of the counts.
    #[must_use]
    pub fn precision(self, precision: Precision) -> Self {
        Self(Request { precision: Some(precision), ..self.0 })
    }

    /// Runs exactly these phases, such as `"em:10,cd+ex:30"`. Fails if they cannot be parsed.
    pub fn schedule(self, schedule: &str) -> Result<Self> {
        Ok(Self(Request { schedule: Some(schedule.parse()?), ..self.0 }))
    }
}

/// Fits a store into the folder `run`. If an equal fit was begun there, it is continued; if it has
/// finished, it is returned as it is.
pub fn fit(
    store: impl AsRef<Path>,
    run: impl AsRef<Path>,
    options: &FitOptions,
    resources: &Resources,
) -> Result<Fit> {
    let (store, run) = (store.as_ref(), run.as_ref());
    resources.install(|| fit::fit(&Store::open(store)?, run, &options.0, false, resources))?;
    Fit::open(topicstream_formats::output::resolve(run)?)
}

/// Continues the run in the folder `run` from its checkpoint.
pub fn resume(run: impl AsRef<Path>, resources: &Resources) -> Result<Fit> {
    let run = run.as_ref();
    resources.install(|| fit::resume(run, None, &Extension::default(), resources))?;
    Fit::open(run)
}

/// A finished run.
pub struct Fit(Results);

/// A matrix with a named row per cell or feature, and a column per topic.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Table {
    /// The name of each row.
    pub names: Vec<String>,
    /// The number of topics.
    pub k: usize,
    /// The values, row after row.
    pub values: Vec<f64>,
}

impl Fit {
    /// Opens the folder of a finished run.
    pub fn open(run: impl AsRef<Path>) -> Result<Self> {
        Results::open(run.as_ref()).map(Self)
    }

    /// The Poisson log-likelihood.
    pub fn loglik(&self) -> f64 {
        self.0.summary.loglik
    }

    /// Whether the stopping rules were met.
    pub fn converged(&self) -> bool {
        self.0.summary.converged
    }

    /// Loads L, whose rows are cells and sum to 1.
    pub fn proportions(&self) -> Result<Table> {
        self.table(results::L)
    }

    /// Loads F, whose rows are features and whose columns sum to 1.
    pub fn topics(&self) -> Result<Table> {
        self.table(results::F)
    }

    fn table(&self, name: &str) -> Result<Table> {
        let mut table = Table { names: Vec::new(), k: self.0.summary.settings.k, values: Vec::new() };
        factors::read(&self.0.file(name)?, |batch| {
            table.names.extend(batch.names);
            table.values.extend(batch.values);
            Ok(())
        })?;
        Ok(table)
    }
}

//! `fit`, `update` and `resume`, and the finished run that they return.

use std::path::{Path, PathBuf};

use topicstream_exchange::factors;
use topicstream_store::output::kinds::{F, L, RUN};
use topicstream_store::output::resolve;
use topicstream_store::{Error, Result, listing};

use super::options::{FitRequest, Options};
use super::places::{Input, Output};
use super::resources::Resources;
use crate::analysis::describe;
use crate::run::names::NamedTopic;
use crate::run::{self, Attempt, Earlier, FitOptions, Results, ResumeOptions, UpdateOptions};

/// Fits a topic model into the folder `output`. If an equal fit was begun there, it is continued; if it
/// has finished, it is returned as it is.
pub fn fit(input: &Input, output: &Output, options: &FitOptions, resources: &Resources) -> Result<Fit> {
    FitRequest::of(options.clone()).check()?;
    options.validate()?;
    resources.attempt(|attempt| {
        run::fit(&input.store_for(output, &RUN, attempt)?, &output.path, output.existing, options, attempt)?;
        Fit::open(resolve(&output.path)?).inspect(|fit| fit.warn_of_artefacts(attempt))
    })
}

/// Adds the cells of `input` to the finished fit in the folder `run`, without reading its counts. The result is a new run
/// in the folder `output`, with the proportions of the new cells, and topics that have learned from all. If an equal update
/// was begun there, it is continued.
pub fn update(
    run: impl AsRef<Path>,
    input: &Input,
    output: &Output,
    options: &UpdateOptions,
    resources: &Resources,
) -> Result<Fit> {
    options.clone().check()?;
    options.batches.validate()?;
    let results = Results::open(run.as_ref())?;
    run::require_updatable(&results, options)?;
    // A fitted object comes as a copy, and its own run must be kept too.
    let own_run = results.summary.restored.as_ref().and_then(|restored| restored.run.as_ref());
    for kept in [&results.run].into_iter().chain(own_run) {
        for place in [&output.path].into_iter().chain(&input.store) {
            if resolve(place)?.starts_with(resolve(kept)?) {
                let cause = format!("is part of {}, which an update never changes", kept.display());
                return Err(Error::input(place, cause, "choose a folder outside it"));
            }
        }
    }
    let earlier = Earlier { results, input: input.name(), matching: input.recipe.matching };
    resources.attempt(|attempt| {
        let store = input.store_for(output, &RUN, attempt)?;
        run::update(&earlier, &store, &output.path, output.existing, options, attempt)?;
        Fit::open(resolve(&output.path)?).inspect(|fit| fit.warn_of_artefacts(attempt))
    })
}

/// Continues the run in the folder `run` from its checkpoint, or extends it.
pub fn resume(run: impl AsRef<Path>, options: &ResumeOptions, resources: &Resources) -> Result<Fit> {
    let run = run.as_ref();
    options.clone().check()?;
    resources.attempt(|attempt| {
        run::resume(run, options, attempt)?;
        Fit::open(run).inspect(|fit| fit.warn_of_artefacts(attempt))
    })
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

/// The topic of a gene set.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct GuidedTopic {
    /// Its number, from 0.
    pub topic: usize,
    /// The set's name.
    pub gene_set: String,
    /// Whether the counts support the set. If not, no cell uses the topic.
    pub supported: bool,
}

impl Fit {
    /// Opens the folder of a finished run.
    pub fn open(run: impl AsRef<Path>) -> Result<Self> {
        Results::open(run.as_ref()).map(Self)
    }

    /// The run's folder.
    pub fn folder(&self) -> &Path {
        &self.0.run
    }

    /// The Poisson log-likelihood; NaN if the run was restored from an object without a record of its fit.
    pub fn loglik(&self) -> f64 {
        self.0.summary.likelihood.map_or(f64::NAN, |own| own.loglik)
    }

    /// Whether the stopping rules were met.
    pub fn converged(&self) -> bool {
        self.0.summary.converged
    }

    /// The number of iterations on all cells.
    pub fn iterations(&self) -> u64 {
        self.0.summary.header.iterations
    }

    /// Each topic's name, if [`name`](super::name) has given it one, and its colour.
    pub fn names(&self) -> Vec<NamedTopic> {
        self.0.summary.names().list(self.0.summary.k())
    }

    /// Each topic's share of all counts.
    pub fn topic_shares(&self) -> &[f64] {
        &self.0.summary.topic_shares
    }

    /// For each topic that no gene set guides, its mean cosine with its partners in the best optima that the search saw: 1 if it
    /// is the same in all. Empty if the fit had no search.
    pub fn topic_stability(&self) -> &[f64] {
        &self.0.summary.header.topic_stability
    }

    /// The topics of any gene sets. The files `guided.tsv` and `guided-genes.tsv` have the evidence.
    pub fn guided_topics(&self) -> Vec<GuidedTopic> {
        let summary = &self.0.summary;
        let guided = |topic: usize| {
            let gene_set = summary.gene_set_of(topic)?.to_owned();
            Some(GuidedTopic { topic, gene_set, supported: !summary.is_unsupported(topic) })
        };
        (0..summary.k()).filter_map(guided).collect()
    }

    /// Such as "80 of the 240 fitted cells", if the run was restored from a part of a fit.
    pub fn subset(&self) -> Option<String> {
        self.0.summary.subset()
    }

    /// Loads L, whose rows are cells and sum to 1.
    pub fn proportions(&self) -> Result<Table> {
        self.table(L)
    }

    /// Loads F, whose rows are features and whose columns sum to 1.
    pub fn topics(&self) -> Result<Table> {
        self.table(F)
    }

    /// The path of one of the run's result files, such as `"H.parquet"`, once it matches its checksum.
    pub fn file(&self, name: &str) -> Result<PathBuf> {
        if !self.0.has(name) && self.0.summary.restored.is_none() {
            let remedy = format!("choose from {}", listing(self.0.summary.files.keys()));
            return Err(Error::input(self.folder(), format!("has no result file {name:?}"), remedy));
        }
        self.0.file(name)
    }

    /// The results are whole by now, so nothing that goes wrong here may fail the fit.
    fn warn_of_artefacts(&self, attempt: &Attempt) {
        if attempt.team.rank() == 0
            && let Err(error) = describe::warn_of_captured_topics(&self.0, &attempt.without_deadline())
        {
            log::warn!("the topics have not been checked for artefacts: {error}");
        }
    }

    fn table(&self, name: &str) -> Result<Table> {
        let mut table = Table { names: Vec::new(), k: self.0.summary.k(), values: Vec::new() };
        factors::read(&self.0.file(name)?, |batch| {
            table.names.extend(batch.names);
            table.values.extend(batch.values);
            Ok(())
        })?;
        Ok(table)
    }
}

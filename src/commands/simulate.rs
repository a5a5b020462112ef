//! `simulate`.

use std::path::PathBuf;

use topicstream_store::Result;
use topicstream_store::output::Outputs;
use topicstream_store::output::kinds::{F, L};

use super::options::Options;
use super::places::Output;
use super::resources::Resources;
use crate::analysis::simulate::{self, SimulateOptions};

/// What a simulation wrote.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Simulated {
    /// The counts, and then the true L and F if they were asked for.
    pub files: Vec<PathBuf>,
}

/// Draws counts from known topics, into a 10x HDF5 (`.h5`) or long-form Parquet (`.parquet`) file.
pub fn simulate(output: &Output, options: &SimulateOptions, resources: &Resources) -> Result<Simulated> {
    options.clone().check()?;
    let outputs = Outputs::default();
    let file = output.file(&outputs)?;
    let truth_files = |folder: &PathBuf| {
        Result::Ok([
            outputs.file(&folder.join(L), output.existing)?,
            outputs.file(&folder.join(F), output.existing)?,
        ])
    };
    let truth = options.truth.as_ref().map(truth_files).transpose()?;
    resources
        .attempt(|attempt| simulate::simulate(options, &file, truth.as_ref(), &attempt.without_deadline()))?;
    Ok(Simulated {
        files: [&file].into_iter().chain(truth.iter().flatten()).map(|file| file.path().to_owned()).collect(),
    })
}

//! The commonest commands, without their options.

use std::path::Path;

use topicstream_store::Result;

use super::{Counts, Fit, FitOptions, Input, Output, Recipe, Resources, ResumeOptions};

/// Converts count files into a store. A store already made from the same files is reused.
pub fn convert(inputs: &[impl AsRef<Path>], store: impl AsRef<Path>, resources: &Resources) -> Result<()> {
    let counts = Counts::Paths(inputs.iter().map(|input| input.as_ref().to_owned()).collect());
    super::convert(&counts, &Output::new(store.as_ref()), &Recipe::default(), resources).map(drop)
}

/// Fits a store into the folder `run`. If an equal fit was begun there, it is continued; if it has
/// finished, it is returned as it is.
pub fn fit(
    store: impl AsRef<Path>,
    run: impl AsRef<Path>,
    options: &FitOptions,
    resources: &Resources,
) -> Result<Fit> {
    super::fit(&Input::new(Counts::path(store.as_ref())), &Output::new(run.as_ref()), options, resources)
}

/// Continues the run in the folder `run` from its checkpoint.
pub fn resume(run: impl AsRef<Path>, resources: &Resources) -> Result<Fit> {
    super::resume(run, &ResumeOptions::default(), resources)
}

//! The commands that pass a fit between a run and an object that holds it: `restore`, and the matching of rows.

use std::path::Path;

use topicstream_exchange::read::Counts;
use topicstream_store::output::resolve;
use topicstream_store::{Error, Result};

use super::fit::Fit;
use super::places::{Input, Output};
use super::resources::Resources;
use super::{Recipe, RestoreOptions};
use crate::run;

/// Rebuilds a run in the folder `output` from an AnnData that holds a fit, with the cells, features and labels that
/// it has now. Every analysis takes that run, but it has no checkpoint to resume from.
///
/// The input is one h5ad file or Zarr store, or a matrix that is annotated by such a file. Of its recipe, only the
/// layer and `allow_fractional` apply. Only markers need the counts, so a file without them serves too.
pub fn restore(
    input: &Input,
    output: &Output,
    options: &RestoreOptions,
    resources: &Resources,
) -> Result<Fit> {
    let mut usable = Recipe::default();
    usable.read.layer.clone_from(&input.recipe.read.layer);
    usable.read.allow_fractional = input.recipe.read.allow_fractional;
    if input.recipe != usable || input.store.is_some() {
        return Err(Error::setting(
            "a fit is restored as the AnnData holds it",
            "leave out the filters and the store",
        ));
    }
    resources.attempt(|attempt| {
        let attempt = attempt.streaming().without_deadline();
        run::restore::restore(
            &input.counts,
            &input.recipe,
            (&output.path, output.existing),
            options,
            &attempt,
        )
    })?;
    Fit::open(resolve(&output.path)?)
}

/// For each cell and each feature of an object, its row in a run or a store. The bindings put results into objects
/// with this. Not part of the public API.
#[doc(hidden)]
pub fn match_rows(folder: &Path, object: &Counts, resources: &Resources) -> Result<[Vec<Option<u32>>; 2]> {
    resources.attempt(|attempt| run::rows::find(folder, object, &attempt.streaming().without_deadline()))
}

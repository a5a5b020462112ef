//! `select-k`.

use std::path::Path;

use topicstream_store::Result;
use topicstream_store::output::kinds::SELECTION;

use super::options::Options;
use super::places::{Input, Output};
use super::resources::Resources;
use crate::analysis::select_k::{self, SelectKOptions, Selection};

/// Recommends a number of topics, from held-out counts and restarts. Trials that `folder` holds already
/// are not repeated. Returns `None` if other processes still have trials to finish.
pub fn select_k(
    input: &Input,
    folder: impl AsRef<Path>,
    options: &SelectKOptions,
    resources: &Resources,
) -> Result<Option<Selection>> {
    let output = Output::new(folder.as_ref());
    options.clone().check()?;
    options.validate()?;
    resources.attempt(|attempt| {
        select_k::run(&input.store_for(&output, &SELECTION, attempt)?, &output.path, options, attempt)
    })
}

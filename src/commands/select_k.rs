//! `select-k`.

use std::path::Path;

use topicstream_store::Result;
use topicstream_store::output::kinds::SELECTION;

use super::options::Options;
use super::places::{Input, Output};
use super::resources::Resources;
use crate::analysis::select_k::{self, SelectKOptions, Selection};

/// Recommends a number of topics, by how well each predicts held-out cells. `folder` gets a table of topics for each K, from
/// which a fit can start. Trials that it holds already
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
        let selection =
            select_k::run(&input.store_for(&output, &SELECTION, attempt)?, &output.path, options, attempt)?;
        #[cfg(feature = "report")]
        selection.iter().try_for_each(|selection| crate::report::write_splits(&output.path, selection))?;
        Ok(selection)
    })
}

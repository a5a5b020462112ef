//! `name` and `suggest-names`.

use std::path::Path;

use topicstream_exchange::gene_sets::GeneSets;
use topicstream_exchange::table::TableFormat;
use topicstream_store::Result;
use topicstream_store::output::kinds::FEATURES;

use super::options::Options;
use super::places::Output;
use super::resources::Resources;
use crate::analysis::enrich::{self, EnrichOptions};
use crate::analysis::markers::MarkerTable;
use crate::analysis::suggest::{self, SuggestOptions, Suggestion};
use crate::analysis::{describe, export};
use crate::run::names::NamedTopic;
use crate::run::palette::Colour;
use crate::run::{Results, locate, naming};

/// Names the topics of a finished run, and returns all of them. The `table` has the columns `topic` and `name`, and perhaps
/// `colour`. Topics that it does not list keep their names, and an empty name takes one away. The fit is not changed.
pub fn name(
    run: impl AsRef<Path>,
    table: impl AsRef<Path>,
    resources: &Resources,
) -> Result<Vec<NamedTopic>> {
    let (run, table) = (run.as_ref(), table.as_ref());
    let summary = resources.attempt(|_| naming::name(run, table))?.summary;
    Ok(summary.names().list(summary.k()))
}

/// The usual colours of `k` topics, for the bindings' figures. Not part of the public API.
#[doc(hidden)]
pub fn palette(k: usize) -> Vec<String> {
    (0..k).map(|topic| Colour::of_topic(topic).to_string()).collect()
}

/// Writes a table (`.tsv`, `.csv` or `.parquet`) with a name for each topic, to edit and then give to [`name`]. Topics that have
/// a name keep it. The markers are found first if the run has none.
pub fn suggest_names(
    run: impl AsRef<Path>,
    output: &Output,
    options: &SuggestOptions,
    resources: &Resources,
) -> Result<Vec<Suggestion>> {
    options.clone().check()?;
    let results = Results::open(run.as_ref())?;
    let outputs = locate::outputs_for(&results.run).sparing(&options.gene_sets).sparing(&options.cell_table);
    let file = output.file(&outputs)?;
    let format = TableFormat::of(&output.path)?;
    resources.attempt(|attempt| {
        let read =
            |path| Result::Ok((GeneSets::read(path, &results.file(FEATURES)?, &attempt.memory)?, path));
        let sets = options.gene_sets.as_deref().map(read).transpose()?;
        let labels = suggest::labels(&results, options, &attempt.without_deadline())?;
        let markers = MarkerTable::get(&results, options.store.as_deref(), &outputs, &file, attempt)?;
        let attempt = attempt.without_deadline();
        let mut topics = describe::topics(&results, &markers, &attempt)?;
        describe::add_top_genes(&mut topics, &results, &markers, &attempt)?;
        let test = |(sets, path)| {
            enrich::test(markers.source(&results), &markers.path, &sets, &EnrichOptions::new(path), &attempt)
        };
        let found = suggest::names(&results, &topics, &labels, sets.map(test).transpose()?.as_ref());
        results.require_current()?;
        export::rows(&found, &file, format, suggest::columns).map(|()| found)
    })
}

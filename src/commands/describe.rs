//! `describe`.

use std::path::Path;

use topicstream_exchange::table::TableFormat;
use topicstream_store::Result;

use super::places::Output;
use super::resources::Resources;
use crate::analysis::describe::{self, DescribeOptions, TopicDescription};
use crate::analysis::export;
use crate::analysis::markers::MarkerTable;
use crate::run::{Results, locate};

/// Writes a table (`.tsv`, `.csv` or `.parquet`) with a row for each topic: its top genes, whether it looks like an
/// identity or an activity, and any signs of an artefact. The markers are found first if the run has none.
pub fn describe(
    run: impl AsRef<Path>,
    output: &Output,
    options: &DescribeOptions,
    resources: &Resources,
) -> Result<Vec<TopicDescription>> {
    let results = Results::open(run.as_ref())?;
    let outputs = locate::outputs_for(&results.run);
    let file = output.file(&outputs)?;
    let format = TableFormat::of(&output.path)?;
    resources.attempt(|attempt| {
        let markers = MarkerTable::get(&results, options.store.as_deref(), &outputs, &file, attempt)?;
        let attempt = attempt.without_deadline();
        let mut topics = describe::topics(&results, &markers, &attempt)?;
        describe::add_top_genes(&mut topics, &results, &markers, &attempt)?;
        results.require_current()?;
        export::rows(&topics, &file, format, |rows| {
            results.summary.names().beside_ids(describe::columns(rows))
        })
        .map(|()| topics)
    })
}

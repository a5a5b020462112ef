//! `intervals`.

use std::path::Path;

use topicstream_exchange::table::{TableFormat, TableWriter};
use topicstream_store::Result;

use super::options::Options;
use super::places::Output;
use super::resources::Resources;
use crate::analysis::posterior::{self, IntervalsOptions};
use crate::run::{Results, locate};

/// Writes a table (`.tsv`, `.csv` or `.parquet`) with an interval for each proportion of each cell of a variational fit, in the
/// columns `k1_lower`, `k1_upper` and so on.
pub fn intervals(
    run: impl AsRef<Path>,
    output: &Output,
    options: &IntervalsOptions,
    resources: &Resources,
) -> Result<()> {
    options.clone().check()?;
    let results = Results::open(run.as_ref())?;
    let file = output.file(&locate::outputs_for(&results.run))?;
    let format = TableFormat::of(&output.path)?;
    resources.attempt(|attempt| {
        let writer = TableWriter::new(file.draft()?, format);
        posterior::write(&results, options, writer, &attempt.without_deadline())?.commit().map(drop)
    })
}

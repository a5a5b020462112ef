//! `report`.

use std::path::{Path, PathBuf};

use topicstream_store::Result;
use topicstream_store::output::Existing;

use super::places::Output;
use super::resources::Resources;
use crate::report::{self, ReportOptions};
use crate::run::{Labels, derived, locate, provisional};

/// Where a report was written.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// The page.
    pub page: PathBuf,
    /// The folder of its figures.
    pub figures: PathBuf,
}

/// Writes an HTML page about a run, finished or not. It takes the place of an earlier report there.
pub fn report(
    run: impl AsRef<Path>,
    output: &Output,
    options: &ReportOptions,
    resources: &Resources,
) -> Result<Report> {
    let run = run.as_ref();
    let outputs = locate::outputs_for(run).sparing(options.groups.as_ref().and_then(Labels::table));
    let file = outputs.file(
        &output.path,
        if report::is_report(&output.path) { Existing::Replace } else { output.existing },
    )?;
    resources.attempt(|attempt| {
        let attempt = attempt.streaming();
        let results =
            provisional::open_latest(run, options.store.as_deref(), &file, &attempt.without_deadline())?;
        report::write(&results, options, &file, &outputs, &attempt)
    })?;
    Ok(Report { page: output.path.clone(), figures: derived::figure_folder(file.path()) })
}

//! `markers`.

use std::path::{Path, PathBuf};

use topicstream_exchange::table::TableFormat;
use topicstream_store::Result;
use topicstream_store::output::kinds::MARKERS;
use topicstream_store::output::resolve;

use super::places::Output;
use super::resources::Resources;
use crate::analysis::export;
use crate::analysis::markers::{MarkerTable, Topics};
use crate::run::{Results, locate};

/// How to find markers.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MarkersOptions {
    /// Where the run's store is now, if it has moved.
    pub store: Option<PathBuf>,
    /// A table to write besides the run's own: `.tsv`, `.csv` or `.parquet`.
    pub output: Option<Output>,
    /// Whether topics without evidence from held-out cells get markers too.
    pub all_topics: bool,
}

/// What finding markers gave.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Markers {
    /// The table that was asked for, or else the run's own.
    pub table: PathBuf,
    /// How many features' rates did not converge.
    pub unconverged_features: usize,
    /// Such as "80 of the 240 fitted cells", if the markers are those of a part of the fit.
    pub subset: Option<String>,
}

/// Finds each topic's marker features, and keeps them in the run as `markers.parquet` if it can be written.
/// A call that is stopped leaves its work there, and the next goes on from it.
pub fn markers(run: impl AsRef<Path>, options: &MarkersOptions, resources: &Resources) -> Result<Markers> {
    let run = run.as_ref();
    let results = Results::open(run)?;
    let outputs = locate::outputs_for(run);
    let own = run.join(MARKERS);
    let copy = options.output.as_ref().filter(|output| resolve(&output.path).ok() != resolve(&own).ok());
    let place = copy
        .map(|output| Result::Ok((output.file(&outputs)?, TableFormat::of(&output.path)?)))
        .transpose()?;
    resources.attempt(|attempt| {
        let table = MarkerTable::find(
            &results,
            options.store.as_deref(),
            if options.all_topics { Topics::All } else { Topics::WithEvidence },
            &outputs,
            place.as_ref().map(|place| &place.0),
            attempt,
        )?;
        place.iter().try_for_each(|(file, format)| {
            export::table(
                &table.path,
                file,
                *format,
                |columns| results.summary.names().beside_ids(columns),
                &attempt.watch.without_deadline(),
            )
        })?;
        Ok(Markers {
            table: copy.map_or(
                if results.summary.restored.is_some() { table.path.clone() } else { own },
                |output| output.path.clone(),
            ),
            unconverged_features: table.unconverged,
            subset: table.source(&results).summary.subset(),
        })
    })
}

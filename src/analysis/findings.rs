//! What `enrich` and `contrast` leave in a run for its report. A finding is shown only while the fit, and
//! the annotations and the user's files that went into it are unchanged.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use topicstream_exchange::names::{self, CellLabels};
use topicstream_store::digest::Digest;
use topicstream_store::output::Outputs;
use topicstream_store::output::kinds::CELLS;
use topicstream_store::{IoContext, Result};

use crate::run::{Results, derived};

#[derive(Serialize, Deserialize)]
struct Kept<T> {
    /// The fit that it belongs to. This field comes first, and marks the file.
    topicstream_finding: String,
    sources: Vec<(PathBuf, Digest)>,
    /// The annotations that went into it, with their checksums.
    #[serde(default)]
    annotations: Vec<(String, u32)>,
    finding: T,
}

/// The checksum of the annotation `column`, if the cells have it.
fn checksum(results: &Results, column: &str) -> Option<u32> {
    let cells = results.file(CELLS).ok()?;
    names::checksum_of(&cells, &[CellLabels::annotation(&cells, column).ok()?.annotation_name()?]).ok()
}

/// Whether a finding that names this `fit` belongs to `results`. Earlier releases added the checksum of all annotations.
#[cfg(feature = "report")]
fn is_of(fit: &str, results: &Results) -> bool {
    let own = results.summary.fit_id();
    fit == own
        || results.summary.files.get(CELLS).is_some_and(|cells| fit == format!("{own}-{:08x}", cells.crc32))
}

fn path_of(results: &Results, name: &str) -> PathBuf {
    results.cache().join(format!("report-{name}.json"))
}

/// Removes the finding `name`, if there is one and the run can be written.
pub fn forget(results: &Results, outputs: &Outputs, name: &str) {
    _ = outputs.remove_own(&path_of(results, name), &derived::is_finding);
}

/// Keeps a finding under `name`, in place of an earlier one. A run that cannot take it goes without.
pub fn keep(
    results: &Results,
    outputs: &Outputs,
    name: &str,
    sources: &[&Path],
    columns: &[&String],
    finding: &impl Serialize,
) {
    let write = || -> Result<()> {
        let stamp =
            |path: &Path| Result::Ok((std::path::absolute(path).reading(path)?, Digest::of_file(path)?));
        let kept = Kept {
            topicstream_finding: results.summary.fit_id(),
            annotations: columns
                .iter()
                .filter_map(|&name| Some((name.clone(), checksum(results, name)?)))
                .collect(),
            sources: sources.iter().copied().map(stamp).collect::<Result<_>>()?,
            finding,
        };
        let path = path_of(results, name);
        let json = serde_json::to_vec(&kept).map_err(std::io::Error::other).writing(&path)?;
        outputs.own_file(&path, &derived::is_finding)?.write(&json)
    };
    if let Err(error) = write() {
        log::warn!("the report will not show this, as the run cannot take it: {error}");
    }
}

/// The findings whose names start with `name`, as far as they still hold.
#[cfg(feature = "report")]
pub fn current<T: serde::de::DeserializeOwned>(results: &Results, name: &str) -> Vec<T> {
    let prefix = format!("report-{name}");
    let mut paths =
        derived::entries(if results.summary.restored.is_some() { results.cache() } else { &results.run });
    paths.retain(|path| {
        path.file_name().is_some_and(|own| own.to_string_lossy().starts_with(&prefix))
            && derived::is_finding(path)
    });
    paths.sort();
    let read = |path: PathBuf| {
        let kept: Kept<T> = serde_json::from_str(&derived::markup_of(&path)).ok()?;
        // A source that has been moved away has not changed.
        let is_unchanged = kept.sources.iter().all(|(source, digest)| {
            !source.exists() || Digest::of_file(source).is_ok_and(|now| now == *digest)
        });
        let has_labels = kept.annotations.iter().all(|(name, then)| {
            checksum(results, name).map_or(results.summary.restored.is_none(), |now| now == *then)
        });
        let holds = is_of(&kept.topicstream_finding, results) && is_unchanged && has_labels;
        if !holds {
            log::warn!("{}: is left out, as what it was made from has changed", path.display());
        }
        holds.then_some(kept.finding)
    };
    paths.into_iter().filter_map(read).collect()
}

//! Files in a run's folder that were made from its fit, and go stale when the fit changes.

use std::fs;
use std::path::{Path, PathBuf};

use topicstream_exchange::table::TableReader;
use topicstream_store::Result;
use topicstream_store::digest::Digest;
use topicstream_store::output::kinds::{MARKER_PROGRESS, MARKER_PROGRESS_MAGIC, MARKERS};
use topicstream_store::output::{Outputs, remove_if_empty};

/// The default name of a report.
pub const REPORT: &str = "report.html";
/// The default name of a table of intervals.
pub const INTERVALS: &str = "intervals.tsv";
/// What the default name of a projection starts with.
pub const PROJECTION_PREFIX: &str = "projected-";
/// No page or figure comes near this size, so a larger file is not read.
const LARGEST_TEXT: u64 = 16 << 20;

/// Whether `path` is a table that `markers` wrote.
pub fn is_marker_table(path: &Path) -> bool {
    TableReader::open(path)
        .is_ok_and(|table| table.is_written_like_ours() && table.names().contains(&"fdr_le".into()))
}

/// Whether `path` holds the work of a `markers` that was stopped.
pub fn is_marker_progress(path: &Path) -> bool {
    topicstream_store::digest::starts_with(path, MARKER_PROGRESS_MAGIC).unwrap_or(false)
}

/// Whether `path` is a finding that an analysis has kept for the report.
pub fn is_finding(path: &Path) -> bool {
    topicstream_store::digest::starts_with(path, b"{\"topicstream_finding\":").unwrap_or(false)
}

fn seal_of(markup: &str) -> String {
    format!("<!-- topicstream {:08x} -->\n", Digest::of(markup.as_bytes()).map_or(0, |digest| digest.crc32))
}

/// Ends a page or a figure with a comment that proves it topicstream's for as long as it is unchanged.
#[cfg(feature = "report")]
pub fn seal(markup: String) -> String {
    let seal = seal_of(&markup);
    markup + &seal
}

/// The text of a page or figure; empty if the file cannot be one.
pub fn markup_of(path: &Path) -> String {
    let is_small = path.metadata().is_ok_and(|found| found.is_file() && found.len() <= LARGEST_TEXT);
    is_small.then(|| fs::read_to_string(path).ok()).flatten().unwrap_or_default()
}

/// Whether the file is as [`seal`] left it.
pub fn is_sealed(path: &Path) -> bool {
    let text = markup_of(path);
    let parts = text.len().checked_sub(seal_of("").len()).and_then(|end| text.split_at_checked(end));
    parts.is_some_and(|(markup, seal)| seal == seal_of(markup))
}

/// The folder that the figures of the report at `page` go to.
pub fn figure_folder(page: &Path) -> PathBuf {
    page.with_file_name(format!("{}-figures", page.file_stem().unwrap_or_default().display()))
}

/// The files in a folder, if it exists.
pub fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

/// Removes the markers, findings, reports and figures in `run` as far as they are provably topicstream's, and
/// warns of what else shows the earlier fit.
pub fn retire(run: &Path, outputs: &Outputs) -> Result<()> {
    outputs.remove_own(&run.join(MARKERS), &is_marker_table)?;
    outputs.remove_own(&run.join(MARKER_PROGRESS), &is_marker_progress)?;
    for path in entries(run) {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.ends_with(".html") && is_sealed(&path) {
            let figures = figure_folder(&path);
            entries(&figures).iter().try_for_each(|figure| outputs.remove_own(figure, &is_sealed))?;
            remove_if_empty(&figures);
            outputs.remove_own(&path, &is_sealed)?;
            log::info!("{}: removed, as it showed the earlier fit", path.display());
        } else if name.ends_with(".json") {
            outputs.remove_own(&path, &is_finding)?;
        } else if [REPORT, INTERVALS].contains(&&*name) || name.starts_with(PROJECTION_PREFIX) {
            log::warn!("{}: belongs to the earlier fit", path.display());
        }
    }
    Ok(())
}

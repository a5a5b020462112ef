//! One offline HTML page about a run, and its figures as SVG files.

mod batches;
mod choice;
mod figures;
mod guided;
mod heat_maps;
mod maps;
mod page;
mod splits;
mod structure;
mod tables;
mod topic_view;
mod volcano;
mod wording;

use std::path::{Path, PathBuf};

use topicstream_store::output::kinds::{GUIDED, PROGRESS};
use topicstream_store::output::{OutputFile, Outputs};
use topicstream_store::{IoContext, Result};

pub use self::choice::write_splits;
use self::page::{OPENING, Page};
use self::structure::Structure;
use self::topic_view::Findings;
use crate::analysis::enrich::{self, Enrichment};
use crate::analysis::markers::MarkerTable;
use crate::analysis::{contrast, describe, findings, select_k};
use crate::run::{Attempt, Labels, Results, derived};

/// The page and its figures take at most about this much memory, and this much more for each topic.
const PAGE_BYTES: usize = 10_000_000;
const BYTES_PER_TOPIC: usize = 30_000;

/// What a report shows besides the run itself.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReportOptions {
    /// Where the run's store is now, if it has moved.
    pub store: Option<PathBuf>,
    /// What to group the cells by first. The reader can switch to a few other annotations.
    pub groups: Option<Labels>,
    /// A folder in which the number of topics was chosen.
    pub select_k: Option<PathBuf>,
}

/// The text of a page that the first release wrote, which has no seal; empty for any other file.
fn unsealed_page(path: &Path) -> String {
    Some(derived::markup_of(path))
        .filter(|text| text.starts_with(OPENING) && text.ends_with("</html>\n"))
        .unwrap_or_default()
}

/// Whether the file at `path` is a report, which a new one may replace.
pub fn is_report(path: &Path) -> bool {
    derived::is_sealed(path) || !unsealed_page(path).is_empty()
}

/// Writes the figures beside `page`, and removes those of an earlier report.
fn write_figures(figures: Vec<(String, String)>, page: &Path, outputs: &Outputs) -> Result<()> {
    let folder = derived::figure_folder(page);
    let earlier_page = unsealed_page(page);
    let is_figure = |path: &Path| {
        let is_shown = |text: String| text.starts_with("<svg") && earlier_page.contains(&text);
        derived::is_sealed(path) || is_shown(derived::markup_of(path))
    };
    let place =
        |(name, svg): (String, String)| Ok((outputs.own_file(&folder.join(name + ".svg"), &is_figure)?, svg));
    let figures = figures.into_iter().map(place).collect::<Result<Vec<_>>>()?;
    derived::entries(&folder).iter().try_for_each(|old| outputs.remove_own(old, &is_figure))?;
    figures.into_iter().try_for_each(|(file, svg)| file.write(derived::seal(svg).as_bytes()))
}

/// Writes the page to `file`, and first finds the markers if the run has none.
pub fn write(
    results: &Results,
    options: &ReportOptions,
    file: &OutputFile,
    outputs: &Outputs,
    attempt: &Attempt,
) -> Result<()> {
    let summary = &results.summary;
    let selection = options.select_k.as_deref().map(select_k::read_selection).transpose()?;
    let is_of_other_counts = selection.as_ref().is_some_and(|(_, data)| data != summary.fitted());
    let _held = attempt.memory.hold(PAGE_BYTES + BYTES_PER_TOPIC * summary.k(), "the page")?;
    let structures = Structure::all(results, options.groups.as_ref(), &attempt.without_deadline())?;
    let markers = MarkerTable::get(results, options.store.as_deref(), outputs, file, attempt)?;
    let attempt = &attempt.without_deadline();
    let volcanoes = volcano::read(&markers.path, markers.source(results), attempt)?;
    let run = std::path::absolute(&results.run).reading(&results.run)?;
    let mut page = Page::default();
    page.head(&run.file_name().unwrap_or_default().to_string_lossy(), summary);
    if let Some(run) = &markers.borrowed_from {
        let cells = wording::separated(run.summary.header.data.cells);
        page.warning(&format!(
            "There were no raw counts, so top genes and gene sets are those of all {cells} fitted cells."
        ));
    }
    markers.caution(results).inspect(|caution| page.warning(&wording::sentence(caution)));
    let mut collections: Vec<Enrichment> = findings::current(results, enrich::FINDING);
    collections.sort_by(|a, b| a.collection.cmp(&b.collection));
    let found = Findings {
        topics: describe::topics(results, &markers, attempt)?,
        volcanoes,
        structures,
        collections,
        contrasts: findings::current(results, contrast::FINDING),
        maps: maps::read(results, attempt)?,
    };
    page.overview(&found, summary);
    if results.has(GUIDED) {
        page.section("Gene sets that guide topics", guided::NOTE);
        page.html += &guided::table(results)?;
    }
    page.views(&found, summary);
    heat_maps::genes(&found.volcanoes, results)?.inspect(|grid| page.genes(grid));
    page.enrichment(&found.collections, summary);
    page.groups(&found.structures, summary);
    found.contrasts.iter().zip(1..).for_each(|(contrast, number)| page.contrast(contrast, number, summary));
    found.maps.iter().for_each(|map| page.map(map, summary));
    page.html += &batches::section(results, attempt)?;
    if results.has(PROGRESS) {
        page.convergence(&results.file(PROGRESS)?, summary)?;
    }
    page.choice_of_k(selection.map(|selection| selection.0));
    if is_of_other_counts {
        log::warn!("the choice of K was made on other counts than this run's");
        page.warning("This choice was made on other counts than the run's.");
    }
    page.html += concat!("<script>\n", include_str!("page.js"), "</script>\n</body>\n</html>\n");
    results.require_current()?;
    write_figures(page.figures, file.path(), outputs)?;
    file.write(derived::seal(page.html).as_bytes())
}

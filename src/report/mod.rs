//! One offline HTML page about a run, and its figures as SVG files.

mod batches;
mod plots;
mod structure;
mod volcano;

use std::path::{Path, PathBuf};

use html_escape::encode_text;
use topicstream_exchange::text::Records;
use topicstream_store::output::kinds::PROGRESS;
use topicstream_store::output::{OutputFile, Outputs};
use topicstream_store::{IoContext, Result};

use self::structure::Structure;
use self::volcano::Volcano;
use crate::analysis::markers::MarkerTable;
use crate::analysis::select_k::{self, Selection};
use crate::run::{Attempt, Labels, Results, Summary, derived};

/// Beyond this many topics, the page keeps each one's table but leaves its volcano plot to the SVG files.
const MOST_INLINE_VOLCANOES: usize = 200;

const OPENING: &str = "<!doctype html>\n<html lang=\"en\">\n<head><meta charset=\"utf-8\"><meta name=\"generator\" content=\"topicstream\">";

/// What a report shows besides the run itself.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReportOptions {
    /// Where the run's store is now, if it has moved.
    pub store: Option<PathBuf>,
    /// What to group the cells by. By default their sample, or else their largest topic.
    pub groups: Option<Labels>,
    /// A folder in which the number of topics was chosen.
    pub select_k: Option<PathBuf>,
}

/// The page so far, and its figures by name.
#[derive(Default)]
struct Page {
    html: String,
    figures: Vec<(String, String)>,
}

impl Page {
    fn section(&mut self, title: &str, note: &str) {
        self.html += &format!("<h2>{title}</h2>\n<p>{}</p>\n", encode_text(note));
    }

    fn figure(&mut self, name: &str, svg: String) {
        self.html += &svg;
        self.figures.push((name.to_owned(), svg));
    }

    fn side_by_side(&mut self, figures: impl IntoIterator<Item = (&'static str, String)>) {
        self.html += "<div class=\"pair\">";
        figures.into_iter().for_each(|(name, svg)| self.figure(name, svg));
        self.html += "</div>\n";
    }

    fn head(&mut self, name: &str, summary: &Summary) {
        let title = format!("Topics of {}", encode_text(name));
        let style = include_str!("style.css");
        let facts = [
            ("cells", summary.header.data.cells.to_string()),
            ("features", summary.header.data.features.to_string()),
            ("nonzeros", summary.header.data.nonzeros.to_string()),
            ("topics", summary.k().to_string()),
            ("log-likelihood", format!("{:.2}", summary.loglik)),
            ("iterations", summary.header.iterations.to_string()),
            ("converged", if summary.converged { "yes" } else { "no" }.to_owned()),
            ("topicstream", encode_text(&summary.version).into_owned()),
        ];
        let facts = facts.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).concat();
        self.html += &format!(
            "{OPENING}<meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title>\n<style>\n{style}</style></head>\n<body>\n<h1>{title}</h1>\n<dl class=\"facts\">{facts}</dl>\n"
        );
        if !summary.finished {
            self.html +=
                "<p class=\"warning\">This run has not finished. The page shows its best fit so far.</p>\n";
        }
    }

    fn markers(&mut self, volcanoes: &[Volcano], summary: &Summary) {
        let note = "The features that are highest in each topic, ranked by the evidence against the closest other topic. \
                    Coloured points have a false discovery rate below 0.05; overlapping points are drawn once.";
        self.section("Top genes", note);
        self.html += "<div class=\"topics\">\n";
        for (topic, (volcano, share)) in volcanoes.iter().zip(&summary.topic_shares).enumerate() {
            let plotters::style::RGBColor(r, g, b) = plots::colour(topic);
            let name = format!("k{}", topic + 1);
            let swatch = format!("<span class=\"swatch\" style=\"background:rgb({r},{g},{b})\"></span>");
            let stability = summary
                .header
                .topic_stability
                .get(topic)
                .map_or(String::new(), |stability| format!(", stability {stability:.2}"));
            self.html +=
                &format!("<section><h3>{swatch}{name}: {:.1}% of counts{stability}</h3>\n", 100.0 * share);
            let figure = (format!("volcano-{name}"), plots::volcano(volcano, topic));
            if volcanoes.len() <= MOST_INLINE_VOLCANOES {
                self.html += &figure.1;
            }
            self.figures.push(figure);
            self.html += "<table><tr><th>feature</th><th>log2 FC</th><th>z</th><th>FDR</th></tr>\n";
            for (name, p) in &volcano.top {
                let fdr = if p.fdr < 1e-99 { "&lt;1e-99".to_owned() } else { format!("{:.1e}", p.fdr) };
                self.html += &format!(
                    "<tr><td>{}</td><td>{:.2}</td><td>{:.1}</td><td>{fdr}</td></tr>\n",
                    encode_text(name),
                    p.lfc,
                    p.z
                );
            }
            self.html += "</table></section>\n";
        }
        self.html += "</div>\n";
    }

    fn convergence(&mut self, progress: &Path) -> Result<()> {
        let rows = Records::open(progress)?.into_rows().collect::<Result<Vec<_>>>()?;
        let column = |name: &str| -> Vec<(f64, f64)> {
            let at = rows[0].iter().position(|header| header == name).unwrap_or(0);
            (1..)
                .zip(&rows[1..])
                .filter_map(|(iteration, row)| Some((f64::from(iteration), row.get(at)?.parse().ok()?)))
                .collect()
        };
        let mut logliks = column("loglik");
        let mut residuals = column("kkt");
        let best = logliks.iter().map(|point| point.1).fold(f64::NEG_INFINITY, f64::max);
        logliks.iter_mut().for_each(|point| point.1 = (best - point.1 + 0.01).log10());
        residuals.dedup_by_key(|point| point.1);
        residuals.iter_mut().for_each(|point| point.1 = point.1.max(1e-12).log10());
        self.section(
            "Convergence",
            "The distance from the best log-likelihood, and the KKT residual wherever it was measured.",
        );
        self.side_by_side([
            ("convergence", plots::line(&logliks, ["iteration", "log10 (distance + 0.01)"], None)),
            ("kkt", plots::line(&residuals, ["iteration", "log10 KKT residual"], None)),
        ]);
        Ok(())
    }

    fn choice_of_k(&mut self, selection: Option<Selection>) {
        let Some(Selection { recommended_k, scores, .. }) = selection else {
            return self.section("Choice of K", "No values of K were compared for this report.");
        };
        let best = scores.iter().map(|score| score.heldout_loglik).fold(f64::NEG_INFINITY, f64::max);
        let heldout: Vec<_> =
            scores.iter().map(|score| (score.k as f64, score.heldout_loglik - best)).collect();
        let stability: Vec<_> =
            scores.iter().filter_map(|score| Some((score.k as f64, score.stability?))).collect();
        self.section(
            "Choice of K",
            &format!("Held-out counts and the agreement between restarts recommend K = {recommended_k}."),
        );
        let plot = |points: &[_], axis| plots::line(points, ["K", axis], Some(recommended_k as f64));
        let stability =
            (!stability.is_empty()).then(|| ("select-k-stability", plot(&stability, "stability")));
        self.side_by_side(
            [("select-k-heldout", plot(&heldout, "held-out log-likelihood, less best"))]
                .into_iter()
                .chain(stability),
        );
    }
}

/// The text of a page that release 0.1.0 wrote, which has no seal; empty for any other file.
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
    let is_of_other_counts = selection.as_ref().is_some_and(|(_, data)| *data != summary.header.data);
    let structure = Structure::read(results, options.groups.as_ref(), attempt)?;
    let run = std::path::absolute(&results.run).reading(&results.run)?;
    let mut page = Page::default();
    page.head(&run.file_name().unwrap_or_default().to_string_lossy(), summary);
    let note = format!(
        "Each bar is a cell. Cells are grouped by {}; each group shows an even sample, with its full size in brackets.",
        structure.by
    );
    page.section("Structure plot", &note);
    page.figure("structure", plots::structure(&structure));
    let find = || MarkerTable::find(results, options.store.as_deref(), outputs, Some(file), attempt);
    let markers = MarkerTable::existing(results).map_or_else(find, Ok)?;
    page.markers(
        &volcano::read(&markers.path, summary.k(), summary.header.data.features, &attempt.memory)?,
        summary,
    );
    page.html += &batches::section(results, attempt)?;
    page.convergence(&results.file(PROGRESS)?)?;
    page.choice_of_k(selection.map(|selection| selection.0));
    if is_of_other_counts {
        log::warn!("the choice of K was made on other counts than this run's");
        page.html += "<p class=\"warning\">This choice was made on other counts than the run's.</p>\n";
    }
    page.html += "</body>\n</html>\n";
    results.require_current()?;
    write_figures(page.figures, file.path(), outputs)?;
    file.write(derived::seal(page.html).as_bytes())
}

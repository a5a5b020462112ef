//! One offline HTML page about a run, and its figures as SVG files.

mod plots;
mod structure;
mod volcano;

use std::path::{Path, PathBuf};

use html_escape::encode_text;
use topicstream_formats::output::{OutputFile, Outputs};
use topicstream_formats::text::Records;
use topicstream_formats::{IoContext, Result, Watch};

use self::structure::Structure;
use self::volcano::Volcano;
use crate::analysis::select_k::Selection;
use crate::fit::results::{MARKERS, PROGRESS, Results};
use crate::fit::summary::Summary;

/// Beyond this many topics, the page keeps each one's table but leaves its volcano plot to the SVG files.
const MOST_INLINE_VOLCANOES: usize = 200;

const OPENING: &str = "<!doctype html>\n<html lang=\"en\">\n<head><meta charset=\"utf-8\"><meta name=\"generator\" content=\"topicstream\">";

const SIGNATURE: &str = "<!-- topicstream -->\n";

/// What a report shows besides the run itself.
pub struct Contents<'a> {
    /// A table of cell labels.
    pub groups: Option<&'a Path>,
    /// The column of that table, or the annotation, to group the cells by.
    pub group_by: Option<&'a str>,
    /// A `select-k` folder.
    pub select_k: Option<&'a Path>,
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
        let (title, style) = (format!("Topics of {}", encode_text(name)), include_str!("style.css"));
        let facts = [
            ("cells", summary.data.cells.to_string()),
            ("features", summary.data.features.to_string()),
            ("nonzeros", summary.data.nonzeros.to_string()),
            ("topics", summary.settings.k.to_string()),
            ("log-likelihood", format!("{:.2}", summary.loglik)),
            ("iterations", summary.iterations.to_string()),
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

    fn markers(&mut self, volcanoes: &[Volcano], shares: &[f64]) {
        let note = "The features that are highest in each topic, ranked by the evidence against the closest other topic. \
                    Coloured points have a false discovery rate below 0.05; overlapping points are drawn once.";
        self.section("Top genes", note);
        self.html += "<div class=\"topics\">\n";
        for (topic, (volcano, share)) in volcanoes.iter().zip(shares).enumerate() {
            let (plotters::style::RGBColor(r, g, b), name) =
                (plots::colour(topic), format!("k{}", topic + 1));
            let swatch = format!("<span class=\"swatch\" style=\"background:rgb({r},{g},{b})\"></span>");
            self.html += &format!("<section><h3>{swatch}{name}: {:.1}% of counts</h3>\n", 100.0 * share);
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
        let rows = Records::open(progress)?.collect()?;
        let column = |name: &str| -> Vec<(f64, f64)> {
            let at = rows[0].iter().position(|header| header == name).unwrap_or(0);
            (1..)
                .zip(&rows[1..])
                .filter_map(|(iteration, row)| Some((f64::from(iteration), row.get(at)?.parse().ok()?)))
                .collect()
        };
        let (mut logliks, mut residuals) = (column("loglik"), column("kkt"));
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
            return self.section(
                "Choice of K",
                "Run topicstream select-k, and pass its folder as --select-k, to compare values of K here.",
            );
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

/// Whether the file at `path` is a report, which a new one may replace.
pub fn is_report(path: &Path) -> bool {
    topicstream_formats::text::starts_with(path, OPENING.as_bytes()).unwrap_or(false)
}

/// The folder that a report's figures go to.
pub fn figure_folder(path: &Path) -> PathBuf {
    path.with_file_name(format!("{}-figures", path.file_stem().unwrap_or_default().display()))
}

/// Writes the page to `file`. `find_markers` is called if the run has none yet.
pub fn write(
    results: &Results,
    contents: &Contents,
    (file, outputs): (&OutputFile, &Outputs),
    watch: &Watch,
    find_markers: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let (summary, mut page) = (&results.summary, Page::default());
    let selection = contents.select_k.map(Selection::read).transpose()?;
    let structure = Structure::read(results, contents.groups, contents.group_by, watch)?;
    let run = std::path::absolute(&results.run).reading(&results.run)?;
    page.head(&run.file_name().unwrap_or_default().to_string_lossy(), summary);
    let note = format!(
        "Each bar is a cell. Cells are grouped by {}; each group shows an even sample, with its full size in brackets.",
        structure.by
    );
    page.section("Structure plot", &note);
    page.figure("structure", plots::structure(&structure));
    let markers = results.folder().join(MARKERS);
    if !markers.exists() {
        find_markers()?;
    }
    page.markers(&volcano::read(&markers, summary.settings.k, summary.data.features)?, &summary.topic_shares);
    page.convergence(&results.file(PROGRESS)?)?;
    page.choice_of_k(selection);
    page.html += "</body>\n</html>\n";
    let folder = figure_folder(file.path());
    // A figure is topicstream's if it is signed, or if the earlier page shows it.
    let earlier = is_report(file.path()).then(|| std::fs::read_to_string(file.path()).ok()).flatten();
    let is_figure = |path: &Path| {
        let text = std::fs::read_to_string(path).unwrap_or_default();
        text.ends_with(SIGNATURE)
            || (text.starts_with("<svg") && earlier.as_ref().is_some_and(|e| e.contains(&text)))
    };
    for (name, svg) in page.figures {
        outputs.own_file(&folder.join(name + ".svg"), &is_figure)?.write((svg + SIGNATURE).as_bytes())?;
    }
    file.write(page.html.as_bytes())
}

//! One offline HTML page about a run, and its figures as SVG files.

mod batches;
mod choice;
mod guided;
mod maps;
mod plots;
mod splits;
mod structure;
mod tables;
mod volcano;
mod wording;

use std::path::{Path, PathBuf};

use html_escape::encode_text;
use topicstream_exchange::text::Records;
use topicstream_store::output::kinds::{GUIDED, PROGRESS};
use topicstream_store::output::{OutputFile, Outputs};
use topicstream_store::{IoContext, Result, listing};

pub use self::choice::write_splits;
use self::structure::Structure;
use self::volcano::Volcano;
use crate::analysis::contrast::{self, Contrast};
use crate::analysis::describe::{self, TopicDescription, TopicMark};
use crate::analysis::enrich::{self, Enrichment};
use crate::analysis::findings;
use crate::analysis::markers::MarkerTable;
use crate::analysis::select_k::{self, Selection};
use crate::run::{Attempt, Labels, Results, Summary, Weights, derived};

/// Beyond this many topics, the page keeps each one's table but leaves its volcano plot to the SVG files.
const MOST_INLINE_VOLCANOES: usize = 100;
/// The page and its figures take at most about this much memory, and this much more for each topic.
const PAGE_BYTES: usize = 10_000_000;
const BYTES_PER_TOPIC: usize = 30_000;

const OPENING: &str = "<!doctype html>\n<html lang=\"en\">\n<head><meta charset=\"utf-8\"><meta name=\"generator\" content=\"topicstream\">";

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

    fn warning(&mut self, text: &str) {
        self.html += &format!("<p class=\"warning\">{}</p>\n", encode_text(text));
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
        let data = &summary.header.data;
        let likelihood = summary.likelihood;
        let facts = [
            ("cells", Some(data.cells.to_string())),
            ("features", Some(data.features.to_string())),
            ("nonzeros", (!summary.lacks_counts()).then(|| data.nonzeros.to_string())),
            ("topics", Some(summary.k().to_string())),
            ("log-likelihood", likelihood.map(|own| format!("{:.2}", own.loglik))),
            (
                "weights",
                summary
                    .header
                    .settings
                    .weights
                    .as_ref()
                    .map(|own| if own.0 == Weights::BALANCED { "balanced" } else { "given" }.to_owned()),
            ),
            ("iterations", likelihood.map(|_| summary.header.iterations.to_string())),
            ("converged", likelihood.map(|_| if summary.converged { "yes" } else { "no" }.to_owned())),
            ("topicstream", Some(encode_text(&summary.version).into_owned())),
        ];
        let known = facts.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let facts: String =
            known.map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).collect();
        self.html += &format!(
            "{OPENING}<meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title>\n<style>\n{style}</style></head>\n<body>\n<h1>{title}</h1>\n<dl class=\"facts\">{facts}</dl>\n"
        );
        if !summary.finished {
            self.warning("This run has not finished. The page shows its best fit so far.");
        }
        if let Some(subset) = summary.subset() {
            self.warning(&format!(
                "This page shows a subset: {subset}. The log-likelihood, stability and convergence are those of the whole fit."
            ));
        }
    }

    fn overview(
        &mut self,
        results: &Results,
        topics: &[TopicDescription],
        volcanoes: &[Volcano],
        structures: &[Structure],
    ) {
        let mut sets: Vec<Enrichment> = findings::current(results, enrich::FINDING);
        sets.sort_by(|a, b| a.collection.cmp(&b.collection));
        let note = "The share is of all counts. Stability is 1 for a topic that is the same in all the good fits that the search saw, even if it is noise. With many topics it rests on few fits, so compare a second seed. \
            Evidence is a z for how surely cells that did not shape the topic differ in it; below 5 there is none. \
            An identity is the largest topic of the cells that use it, and an activity is used beside a larger one. \
            A group's percentage is the topic's mean share of its cells.";
        let hint = if !sets.is_empty() {
            " Gene sets have an FDR below 0.05."
        } else {
            " Run enrich first to see gene sets here."
        };
        self.section("Topics", &format!("{note}{hint}"));
        let is_captured = |own: &TopicDescription| own.marks.contains(&TopicMark::FewFeatures);
        if results.summary.header.settings.weights.is_none() && topics.iter().any(is_captured) {
            self.warning(
                "Some topics follow only the noise of a few abundant features. Fit with --weights balanced.",
            );
        }
        let index: String = volcanoes.iter().map(|volcano| volcano.index.as_str()).collect();
        self.html += &format!("<div id=\"gene-index\" hidden>{index}</div>\n");
        self.html += &tables::overview(topics, volcanoes, &sets, structures, &results.summary);
    }

    fn groups(&mut self, structures: &[Structure], summary: &Summary) {
        let note = "In a Structure plot each bar is a cell; a group shows an even sample, with its full size in brackets. \
            The heat map gives each topic's mean share of a group's cells, in percent.";
        self.section("Groups", note);
        for (number, structure) in (1..).zip(structures) {
            self.html += &format!(
                "<div class=\"grouping\"><h3>by {}</h3>\n",
                tables::text(structure.by.as_deref().unwrap_or("their largest topic"))
            );
            self.figure(
                &if number == 1 { "structure".to_owned() } else { format!("structure-{number}") },
                plots::structure(structure),
            );
            self.html += &(tables::heat_map(structure, summary) + "</div>\n");
        }
    }

    fn contrast(&mut self, contrast: &Contrast, summary: &Summary) {
        let Contrast { by, reference, samples, cells, covariates, within, .. } = contrast;
        let fitted = summary.fitted().cells;
        let is_subset = (1..fitted.saturating_sub(summary.empty_cells)).contains(cells);
        let subset = if is_subset {
            format!(" It is for a subset: {cells} of the {fitted} fitted cells.")
        } else {
            String::new()
        };
        let against = if reference.is_empty() {
            format!("along {by:?}")
        } else {
            format!("against that in {reference:?}")
        };
        let note = format!(
            "Each topic's share {against}, from {samples} replicates. Covariates: {}. \
            Effects with an FDR below 0.05 are bold.{subset}",
            listing(covariates)
        );
        let within =
            within.as_ref().map_or(String::new(), |within| format!(" within {}", tables::text(within)));
        self.section(&format!("Contrast by {}{within}", tables::text(by)), &note);
        contrast.warnings.iter().for_each(|text| self.warning(text));
        self.html += &tables::contrast(contrast, summary);
    }

    fn map(&mut self, map: &maps::Map, summary: &Summary) {
        let note = "Each square shows the mean of the cells in it. A topic is darkest where its own share is highest.";
        self.section(&format!("Topics on the {} coordinates", map.kind), note);
        self.html += "<div class=\"maps\">\n";
        let topics = map
            .topics
            .iter()
            .map(|(topic, image)| (tables::topic(*topic, summary), format!("k{}", topic + 1), image));
        for (title, name, image) in
            [("largest topic".to_owned(), "all".to_owned(), &map.overview)].into_iter().chain(topics)
        {
            self.html += &format!("<section><h3>{title}</h3>");
            self.figure(&format!("{}-{name}", map.kind.to_lowercase()), plots::map(image, map.size));
            self.html += "</section>\n";
        }
        self.html += "</div>\n";
    }

    fn markers(&mut self, topics: &[TopicDescription], volcanoes: &[Volcano], summary: &Summary) {
        let note = "A feature's score says how far it is above its mean in a topic, in standard deviations between cells. \
            The plots show its shrunken fold change against the closest other topic, which is small for a marker that two topics share. \
            Coloured points have a local false sign rate (lfsr) below 0.05; overlapping points are drawn once.";
        self.section("Top genes", note);
        self.html += "<div class=\"topics\">\n";
        for (topic, volcano) in volcanoes.iter().enumerate().filter(|own| !topics[own.0].is_unsupported) {
            self.html += &format!("<section><h3>{}</h3>\n", tables::topic(topic, summary));
            if topics[topic].lacks_evidence() {
                let text =
                    if volcano.top.is_empty() { "so it gets no markers" } else { "so these may be noise" };
                self.warning(&format!("This topic has no evidence from held-out cells, {text}."));
            }
            let figure = (format!("volcano-k{}", topic + 1), plots::volcano(volcano, topic));
            if volcanoes.len() <= MOST_INLINE_VOLCANOES {
                self.html += &figure.1;
            }
            self.figures.push(figure);
            self.html += &(tables::top_genes(volcano) + "</section>\n");
        }
        self.html += "</div>\n";
    }

    fn convergence(&mut self, progress: &Path, summary: &Summary) -> Result<()> {
        let rows = Records::open(progress)?.into_rows().collect::<Result<Vec<_>>>()?;
        let Some((header, rows)) = rows.split_first() else { return Ok(()) };
        let column = |name: &str| -> Vec<(f64, f64)> {
            let at = header.iter().position(|own| own == name).unwrap_or(0);
            (1..)
                .zip(rows)
                .filter_map(|(iteration, row)| Some((f64::from(iteration), row.get(at)?.parse().ok()?)))
                .collect()
        };
        let is_weighted = summary.header.settings.weights.is_some();
        let mut logliks = column(if is_weighted { "objective" } else { "loglik" });
        logliks.iter_mut().filter(|_| is_weighted).for_each(|point| point.1 = -point.1);
        let mut residuals = column("kkt");
        let best = logliks.iter().map(|point| point.1).fold(f64::NEG_INFINITY, f64::max);
        logliks.iter_mut().for_each(|point| point.1 = (best - point.1 + 0.01).log10());
        residuals.dedup_by_key(|point| point.1);
        residuals.iter_mut().for_each(|point| point.1 = point.1.max(1e-12).log10());
        let aim = if is_weighted { "weighted objective" } else { "log-likelihood" };
        let mut note =
            format!("The distance from the best {aim}, and the KKT residual wherever it was measured.");
        let settings = &summary.header.settings;
        if !is_weighted
            && (settings.batches.is_some() || settings.prior_shape.is_some() || settings.gene_sets.is_some())
        {
            note += " The fit also weighs a prior, on the topics or on the batches' multipliers, so it can give up some \
                log-likelihood as it converges.";
        }
        if let Some(iterations) = summary.header.topics_held_after {
            note += &format!(
                " After iteration {iterations} the topics were held, and only the cells and multipliers moved."
            );
        }
        self.section("Convergence", &note);
        self.side_by_side([
            ("convergence", plots::line(&logliks, ["iteration", "log10 (distance + 0.01)"], None)),
            ("kkt", plots::line(&residuals, ["iteration", "log10 KKT residual"], None)),
        ]);
        Ok(())
    }

    fn choice_of_k(&mut self, selection: Option<Selection>) {
        let Some(selection) = selection else {
            return self.section("Choice of K", "No values of K were compared for this report.");
        };
        self.section("Choice of K", &choice::note(&selection));
        if choice::has_cells(&selection) {
            selection.caution().inspect(|caution| self.warning(&wording::sentence(caution)));
        }
        self.side_by_side(choice::figures(&selection));
        if choice::has_cells(&selection) {
            self.html += "<p>How the topics split as K grows. They are those of the trials, so their numbers need not be this run's.</p>\n";
            self.html += "<div class=\"wide\">";
            self.figure("select-k-splits", splits::draw(&selection.levels));
            self.html += "</div>\n";
        }
    }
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
        let cells = run.summary.header.data.cells;
        page.warning(&format!(
            "There were no raw counts, so top genes and gene sets are those of all {cells} fitted cells."
        ));
    }
    markers.caution(results).inspect(|caution| page.warning(&wording::sentence(caution)));
    let topics = describe::topics(results, &markers, attempt)?;
    page.overview(results, &topics, &volcanoes, &structures);
    if results.has(GUIDED) {
        page.section("Gene sets that guide topics", guided::NOTE);
        page.html += &guided::table(results)?;
    }
    page.groups(&structures, summary);
    findings::current(results, contrast::FINDING)
        .iter()
        .for_each(|contrast| page.contrast(contrast, summary));
    maps::read(results, attempt)?.iter().for_each(|map| page.map(map, summary));
    page.markers(&topics, &volcanoes, summary);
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

//! The sections of the page.

use std::path::Path;

use html_escape::encode_text;
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::text::Records;
use topicstream_store::{Result, listing};

use super::figures::grid::{self, Grid};
use super::figures::{self, line};
use super::maps::Map;
use super::structure::Structure;
use super::topic_view::{self, Findings, map_name};
use super::wording::{self, separated};
use super::{choice, heat_maps, splits, tables};
use crate::analysis::contrast::Contrast;
use crate::analysis::describe::{TopicDescription, TopicMark};
use crate::analysis::enrich::Enrichment;
use crate::analysis::select_k::Selection;
use crate::run::{Summary, Weights};

/// Beyond this many topics, the page keeps each one's table but leaves its volcano plot to the SVG files.
const MOST_INLINE_VOLCANOES: usize = 100;

pub const OPENING: &str = "<!doctype html>\n<html lang=\"en\">\n<head><meta charset=\"utf-8\"><meta name=\"generator\" content=\"topicstream\">";

/// The name of one of several figures of a kind, counted from 1.
fn numbered(name: &str, number: usize) -> String {
    if number == 1 { name.to_owned() } else { format!("{name}-{number}") }
}

/// The page so far, and its figures by name.
#[derive(Default)]
pub struct Page {
    pub html: String,
    pub figures: Vec<(String, String)>,
}

impl Page {
    pub fn section(&mut self, title: &str, note: &str) {
        self.html += &format!("<h2>{title}</h2>\n<p>{}</p>\n", encode_text(note));
    }

    pub fn warning(&mut self, text: &str) {
        self.html += &format!("<p class=\"warning\">{}</p>\n", encode_text(text));
    }

    fn figure(&mut self, name: &str, svg: String) {
        self.html += &svg;
        self.figures.push((name.to_owned(), svg));
    }

    /// A figure that shrinks to fit the page as long as its labels can be read, and beyond that scrolls.
    fn wide_figure(&mut self, name: &str, svg: String) {
        let width = svg.split("width=\"").nth(1).and_then(|rest| rest.split('"').next()).unwrap_or("0");
        self.html += &format!("<div class=\"wide\"><div style=\"min-width: calc(0.75 * {width}px)\">");
        self.figure(name, svg);
        self.html += "</div></div>\n";
    }

    fn side_by_side(&mut self, figures: impl IntoIterator<Item = (&'static str, String)>) {
        self.html += "<div class=\"pair\">";
        figures.into_iter().for_each(|(name, svg)| self.figure(name, svg));
        self.html += "</div>\n";
    }

    pub fn head(&mut self, name: &str, summary: &Summary) {
        let title = format!("Topics of {}", encode_text(name));
        let style = include_str!("style.css");
        let data = &summary.header.data;
        let likelihood = summary.likelihood;
        let facts = topic_view::facts([
            ("cells", Some(separated(data.cells))),
            ("features", Some(separated(data.features))),
            ("nonzeros", (!summary.lacks_counts()).then(|| separated(data.nonzeros))),
            ("topics", Some(separated(summary.k()))),
            ("fit", summary.priors.as_ref().map(|_| "variational".to_owned())),
            ("log-likelihood", likelihood.map(|own| separated(format!("{:.2}", own.loglik)))),
            (
                "weights",
                summary
                    .header
                    .settings
                    .weights
                    .as_ref()
                    .map(|own| if own.0 == Weights::BALANCED { "balanced" } else { "given" }.to_owned()),
            ),
            ("iterations", likelihood.map(|_| separated(summary.header.iterations))),
            ("converged", likelihood.map(|_| if summary.converged { "yes" } else { "no" }.to_owned())),
            ("topicstream", Some(encode_text(&summary.version).into_owned())),
        ]);
        self.html += &format!(
            "{OPENING}<meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{title}</title>\n<style>\n{style}</style></head>\n<body>\n<h1>{title}</h1>\n{facts}"
        );
        if !summary.finished {
            self.warning("This run has not finished. The page shows its best fit so far.");
        }
        if summary.is_update() {
            self.warning(&format!(
                "This run is an update. Its topics have learned from {} cells, and the page shows only those of the last step.",
                separated(summary.cells_so_far())
            ));
        }
        summary.caution_of_changed_topics().inspect(|caution| self.warning(&wording::sentence(caution)));
        if let Some(subset) = summary.subset().map(separated) {
            self.warning(&format!(
                "This page shows a subset: {subset}. The log-likelihood, stability and convergence are those of the whole fit."
            ));
        }
    }

    pub fn overview(&mut self, found: &Findings, summary: &Summary) {
        let Findings { topics, volcanoes, structures, collections: sets, .. } = found;
        let note = "Click a topic to see all that is known of it. The share is of all counts. Stability is 1 for a topic that is the same in all the good fits that the search saw, even if it is noise. With many topics it rests on few fits, so compare a second seed. \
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
        if summary.header.settings.weights.is_none() && topics.iter().any(is_captured) {
            self.warning(
                "Some topics follow only the noise of a few abundant features. Fit with --weights balanced.",
            );
        }
        let index: String = volcanoes.iter().map(|volcano| volcano.index.as_str()).collect();
        self.html += &format!("<div id=\"gene-index\" hidden>{index}</div>\n");
        self.html += &tables::overview(topics, volcanoes, sets, structures, summary);
    }

    pub fn views(&mut self, found: &Findings, summary: &Summary) {
        let note = "A feature's score says how far it is above its mean in a topic, in standard deviations between cells. \
            The plot shows its shrunken fold change against the closest other topic, which is small for a marker that two topics share. \
            Coloured points have a local false sign rate (lfsr) below 0.05; overlapping points are drawn once.";
        self.section("Each topic, with its top genes", note);
        self.html += "<div class=\"topics\">\n";
        let topics = summary.used_topics();
        for &topic in &topics {
            let volcano = figures::volcano::draw(&found.volcanoes[topic], figures::colour(topic, summary));
            self.html += &topic_view::html(
                topic,
                if topics.len() <= MOST_INLINE_VOLCANOES { &volcano } else { "" },
                found,
                summary,
            );
            self.figures.push((format!("volcano-{}", topic_id(topic)), volcano));
        }
        self.html += "</div>\n";
    }

    pub fn genes(&mut self, grid: &Grid) {
        self.section(
            "Genes by topics",
            "The frequency of each topic's best markers in all the topics that have markers.",
        );
        self.wide_figure("genes", grid::draw(grid));
    }

    pub fn enrichment(&mut self, collections: &[Enrichment], summary: &Summary) {
        let grids =
            collections.iter().filter_map(|sets| Some((&sets.collection, heat_maps::sets(sets, summary)?)));
        for ((collection, grid), number) in grids.zip(1..) {
            let note = "The three best sets of each topic, as far as their FDR is below 0.05. The table of enrich has all the others.";
            self.section(&format!("Enrichment of {}", tables::text(collection)), note);
            self.wide_figure(&numbered("enrichment", number), grid::draw(&grid));
        }
    }

    pub fn groups(&mut self, structures: &[Structure], summary: &Summary) {
        let note = "The Structure plot shows an even sample of each group, with its full size in brackets. A bar is the mean of like cells, \
            and grey stands for topics that no group uses much, or that this group uses far less than others do. The heat map gives each topic's mean share of a group's cells, with like groups side by side.";
        self.section("Groups", note);
        for (structure, number) in structures.iter().zip(1..) {
            let by = tables::text(structure.by.as_deref().unwrap_or("their largest topic"));
            self.html += &format!("<div class=\"grouping\"><h3>by {by}</h3>\n");
            self.figure(&numbered("structure", number), figures::structure::draw(structure, summary));
            self.wide_figure(&numbered("groups", number), grid::draw(&heat_maps::groups(structure, summary)));
            self.html += &format!(
                "<details class=\"wide\"><summary>These shares as a table, in percent</summary>{}</details></div>\n",
                tables::mean_shares(structure, summary)
            );
        }
    }

    pub fn contrast(&mut self, contrast: &Contrast, number: usize, summary: &Summary) {
        let Contrast { by, reference, samples, cells, covariates, within, .. } = contrast;
        let fitted = summary.fitted().cells;
        let is_subset = (1..fitted.saturating_sub(summary.empty_cells)).contains(cells);
        let subset = if is_subset {
            separated(format!(" It is for a subset: {cells} of the {fitted} fitted cells."))
        } else {
            String::new()
        };
        let against = if reference.is_empty() {
            format!("along {by:?}")
        } else {
            format!("against that in {reference:?}")
        };
        let note = format!(
            "Each topic's share {against}, from {} replicates. Covariates: {}. \
            A point is a replicate, and a line joins those of one sample. Effects with an FDR below 0.05 are bold.{subset}",
            separated(samples),
            listing(covariates)
        );
        let within =
            within.as_ref().map_or(String::new(), |within| format!(" within {}", tables::text(within)));
        self.section(&format!("Contrast by {}{within}", tables::text(by)), &note);
        contrast.warnings.iter().for_each(|text| self.warning(text));
        figures::contrast::draw(contrast, summary)
            .into_iter()
            .for_each(|svg| self.figure(&numbered("contrast", number), svg));
        self.html += &tables::effects(contrast.effects.iter().collect(), summary);
    }

    pub fn map(&mut self, map: &Map, summary: &Summary) {
        self.section(
            &format!("Topics on the {} coordinates", map.kind),
            "Each topic's share. Where cells overlap, their mean is shown.",
        );
        self.html += "<div class=\"maps\">\n<section><h3>largest topic</h3>";
        self.figure(&format!("{}-all", map.kind.to_lowercase()), map.overview.clone());
        for (topic, svg) in &map.topics {
            let name = map_name(map, *topic);
            self.html += &format!("</section>\n<section><h3>{}</h3>", tables::topic(*topic, summary));
            self.figure(&name, svg.replacen("<svg ", &format!("<svg id=\"{name}\" "), 1));
        }
        self.html += "</section></div>\n";
    }

    pub fn convergence(&mut self, progress: &Path, summary: &Summary) -> Result<()> {
        let rows = Records::open(progress)?.into_rows().collect::<Result<Vec<_>>>()?;
        let Some((header, rows)) = rows.split_first() else { return Ok(()) };
        let column = |name: &str| -> Vec<(f64, f64)> {
            let at = header.iter().position(|own| own == name).unwrap_or(0);
            (1..)
                .zip(rows)
                .filter_map(|(iteration, row)| Some((f64::from(iteration), row.get(at)?.parse().ok()?)))
                .collect()
        };
        let has_objective = summary.header.settings.reports_objective();
        let mut logliks = column(if has_objective { "objective" } else { "loglik" });
        logliks.iter_mut().filter(|_| has_objective).for_each(|point| point.1 = -point.1);
        let mut residuals = column("kkt");
        let best = logliks.iter().map(|point| point.1).fold(f64::NEG_INFINITY, f64::max);
        logliks.iter_mut().for_each(|point| point.1 = (best - point.1 + 0.01).log10());
        residuals.dedup_by_key(|point| point.1);
        residuals.iter_mut().for_each(|point| point.1 = point.1.max(1e-12).log10());
        let aim = match &summary.header.settings {
            own if own.variational => "variational objective",
            own if own.weights.is_some() => "weighted objective",
            _ if has_objective => "objective",
            _ => "log-likelihood",
        };
        let mut note =
            format!("The distance from the best {aim}, and the KKT residual wherever it was measured.");
        let settings = &summary.header.settings;
        if !has_objective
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
            ("convergence", line::draw(&logliks, &[], ["iteration", "log10 (distance + 0.01)"], None)),
            ("kkt", line::draw(&residuals, &[], ["iteration", "log10 KKT residual"], None)),
        ]);
        Ok(())
    }

    pub fn choice_of_k(&mut self, selection: Option<Selection>) {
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
            self.wide_figure("select-k-splits", splits::draw(&selection.levels));
        }
    }
}

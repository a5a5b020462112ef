//! The page's tables. Every name that comes from the user is escaped here.

use html_escape::encode_text;
use plotters::style::RGBColor;
use topicstream_exchange::factors::topic_name;

use super::plots::colour;
use super::structure::Structure;
use super::volcano::Volcano;
use super::wording::{label, rate};
use crate::analysis::contrast::Contrast;
use crate::analysis::describe::TopicDescription;
use crate::analysis::enrich::Enrichment;
use crate::run::Summary;

/// The first line on a topic names this many genes, groupings, and groups of each.
const GENES: usize = 6;
const GROUPINGS: usize = 3;
const GROUPS: usize = 2;
/// A contrast shows at most this many effects, the surest first.
const MOST_EFFECTS: usize = 300;

/// A name as HTML, shortened if it is long.
pub fn text(name: &str) -> String {
    encode_text(&label(name)).into_owned()
}

/// The name of a gene set as HTML. Such names differ at their ends, so they are shortened less.
fn set_name(name: &str) -> String {
    encode_text(&name.chars().take(80).collect::<String>()).into_owned()
}

/// A topic's colour and name, and that of any gene set which guides it.
pub fn topic(topic: usize, summary: &Summary) -> String {
    let RGBColor(r, g, b) = colour(topic);
    let set = summary.gene_set_of(topic).map_or(String::new(), |set| format!(" {}", set_name(set)));
    format!("<span class=\"swatch\" style=\"background:rgb({r},{g},{b})\"></span>{}{set}", topic_name(topic))
}

/// The decimals of a topic's percentage in a group. A guided topic is mostly below one percent.
fn decimals(topic: usize, summary: &Summary) -> usize {
    usize::from(summary.gene_set_of(topic).is_some())
}

/// `header` and `rows` hold HTML.
fn table(class: &str, header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows: String = rows.map(|row| format!("<tr><td>{}</td></tr>\n", row.join("</td><td>"))).collect();
    format!("<table class=\"{class}\"><tr><th>{}</th></tr>\n{rows}</table>\n", header.join("</th><th>"))
}

/// A [`table`] without the columns that have nothing to say.
pub fn filled_columns(class: &str, header: &[&str], rows: Vec<Vec<String>>) -> String {
    let shown: Vec<usize> =
        (0..header.len()).filter(|&column| rows.iter().any(|row| !row[column].is_empty())).collect();
    table(
        class,
        &shown.iter().map(|&column| header[column]).collect::<Vec<_>>(),
        rows.iter().map(|row| shown.iter().map(|&column| row[column].clone()).collect()),
    )
}

/// The groups that use a topic most.
fn users(topic: usize, decimals: usize, structures: &[Structure]) -> String {
    let line = |structure: &Structure| {
        let mut groups: Vec<_> = structure.groups.iter().collect();
        groups.sort_by(|a, b| b.means[topic].total_cmp(&a.means[topic]));
        let best: Vec<String> = groups
            .iter()
            .take(GROUPS)
            .map(|group| format!("{} ({:.decimals$}%)", text(&group.name), 100.0 * group.means[topic]))
            .collect();
        Some(format!("<i>{}:</i> {}", text(structure.by.as_ref()?), best.join(", ")))
    };
    structures.iter().filter_map(line).take(GROUPINGS).collect::<Vec<_>>().join("<br>")
}

/// A line for each topic that is in use.
pub fn overview(
    topics: &[TopicDescription],
    volcanoes: &[Volcano],
    collections: &[Enrichment],
    structures: &[Structure],
    summary: &Summary,
) -> String {
    let names =
        |html: String| if html.is_empty() { html } else { format!("<div class=\"names\">{html}</div>") };
    let row = |own: &TopicDescription| {
        let at = own.topic;
        let best = |sets: &Enrichment| {
            names(sets.best(at).map(|set| set_name(&set.gene_set)).collect::<Vec<_>>().join("<br>"))
        };
        let first = [
            topic(at, summary),
            format!("{:.*}%", 1 + decimals(at, summary), 100.0 * own.share),
            own.stability.map_or(String::new(), |stability| format!("{stability:.2}")),
            match own.evidence {
                Some(z) if own.lacks_evidence() => format!("<b>{:.1} (none)</b>", (10.0 * z).floor() / 10.0),
                evidence => evidence.map_or(String::new(), |z| format!("{z:.0}")),
            },
            own.kind.to_string(),
            if own.marks.is_empty() { String::new() } else { format!("<b>{}</b>", own.marks_in_words()) },
            names(
                volcanoes[at]
                    .top
                    .iter()
                    .take(GENES)
                    .map(|point| text(&point.name))
                    .collect::<Vec<_>>()
                    .join(", "),
            ),
        ];
        first
            .into_iter()
            .chain(collections.iter().map(best))
            .chain([users(at, decimals(at, summary), structures)])
            .collect()
    };
    let title = |sets: &Enrichment| match collections.len() {
        1 => "gene sets".to_owned(),
        _ => format!("gene sets: {}", text(&sets.collection)),
    };
    let titles: Vec<String> = collections.iter().map(title).collect();
    let header =
        ["topic", "share", "stability", "evidence", "looks like", "artefact?", "top genes"].into_iter();
    let header: Vec<&str> = header.chain(titles.iter().map(String::as_str)).chain(["used most by"]).collect();
    filled_columns("overview", &header, topics.iter().filter(|own| !own.is_unsupported).map(row).collect())
}

/// Each topic's mean share in each group, in percent.
pub fn heat_map(structure: &Structure, summary: &Summary) -> String {
    let header: String =
        structure.groups.iter().map(|group| format!("<th><span>{}</span></th>", text(&group.name))).collect();
    let row = |at: usize| {
        // The square root keeps small shares visible.
        let decimals = decimals(at, summary);
        let cell = |share: f64| {
            format!(
                "<td class=\"h{}\">{:.decimals$}</td>",
                (share.sqrt() * 6.0).min(5.0) as u8,
                100.0 * share
            )
        };
        format!(
            "<tr><td>{}</td>{}</tr>\n",
            topic(at, summary),
            structure.groups.iter().map(|group| cell(group.means[at])).collect::<String>()
        )
    };
    format!(
        "<div class=\"wide\"><table class=\"heat\"><tr><th>topic</th>{header}</tr>\n{}</table></div>\n",
        structure.topics.iter().copied().map(row).collect::<String>()
    )
}

pub fn contrast(contrast: &Contrast, summary: &Summary) -> String {
    let mut effects: Vec<_> = contrast.effects.iter().collect();
    effects.sort_by(|a, b| a.p.total_cmp(&b.p));
    let rows = effects.iter().take(MOST_EFFECTS).map(|own| {
        let [effect, low, high] = own.in_words();
        // What an earlier release has kept has no share and no interval.
        let is_whole = own.samples > 0;
        vec![
            topic(own.topic, summary),
            text(own.group.as_deref().unwrap_or_default()),
            text(&own.level),
            if is_whole {
                format!("{:.*}%", 1 + decimals(own.topic, summary), 100.0 * own.share)
            } else {
                String::new()
            },
            if own.fdr < 0.05 { format!("<b>{effect}</b>") } else { effect },
            if is_whole { format!("{low} to {high}") } else { format!("SE {:.2}", own.se) },
            text(&rate(own.p)),
            text(&rate(own.fdr)),
        ]
    });
    let header = ["topic", "group", "level", "share", "log2 odds ratio", "95% interval", "p", "FDR"];
    filled_columns("narrow", &header, rows.collect())
}

pub fn top_genes(volcano: &Volcano) -> String {
    let rows = volcano.top.iter().map(|point| {
        let score = point.score.map_or(String::new(), |score| format!("{score:.1}"));
        vec![text(&point.name), score, format!("{:.1}", point.overall.lfc), format!("{:.1}", point.lfc)]
    });
    table("genes", &["feature", "score", "log2 FC to all", "to closest"], rows)
}

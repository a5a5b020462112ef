//! The page's tables. Every name that comes from the user is escaped here.

use html_escape::encode_text;
use topicstream_exchange::factors::topic_id;

use super::structure::Structure;
use super::volcano::Volcano;
use super::wording::{self, label, percent, rate, separated, shortened, tenths};
use crate::analysis::contrast::Effect;
use crate::analysis::describe::TopicDescription;
use crate::analysis::enrich::Enrichment;
use crate::run::Summary;

/// The first line on a topic names this many genes or peaks, groupings, and groups of each.
const GENES: usize = 6;
const PEAKS: usize = 2;
const GROUPINGS: usize = 3;
const GROUPS: usize = 2;
/// A contrast shows at most this many effects, the surest first.
const MOST_EFFECTS: usize = 300;

/// A name as HTML, shortened if it is long.
pub fn text(name: &str) -> String {
    encode_text(&label(name)).into_owned()
}

/// A name that no line ends within.
pub fn unbroken(name: &str) -> String {
    format!("<span>{}</span>", text(name))
}

/// The name of a gene set as HTML. Such names differ at their ends, so they are shortened less. A line may end between the words
/// of a long one.
pub fn set_name(name: &str) -> String {
    let html = encode_text(&shortened(name, 120)).into_owned();
    if name.chars().count() > 45 { html.replace('_', "_<wbr>") } else { format!("<span>{html}</span>") }
}

/// A topic's colour, id and name. If the topic has a view, this leads there.
pub fn topic(topic: usize, summary: &Summary) -> String {
    let swatch =
        format!("<span class=\"swatch\" style=\"background:{}\"></span>", summary.names().colour(topic));
    let words = encode_text(&shortened(&wording::topic(topic, summary), 110)).replace('_', "_<wbr>");
    if summary.is_unsupported(topic) {
        swatch + &words
    } else {
        format!("<a href=\"#{}\">{swatch}{words}</a>", topic_id(topic))
    }
}

/// The decimals of a topic's percentage in a group. A guided topic is mostly below one percent.
fn decimals(topic: usize, summary: &Summary) -> usize {
    usize::from(summary.gene_set_of(topic).is_some())
}

/// `header` and `rows` hold HTML.
pub fn table(class: &str, header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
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
fn users(topic: usize, structures: &[Structure]) -> String {
    let line = |structure: &Structure| {
        let mut groups: Vec<_> = structure.groups.iter().collect();
        groups.sort_by(|a, b| b.means[topic].total_cmp(&a.means[topic]));
        let best: Vec<String> = groups
            .iter()
            .take(GROUPS)
            .map(|group| format!("<span>{} ({})</span>", text(&group.name), percent(group.means[topic])))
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
                evidence => evidence.map_or(String::new(), |z| separated(z.round())),
            },
            own.kind.to_string(),
            if own.marks.is_empty() { String::new() } else { format!("<b>{}</b>", own.marks_in_words()) },
            names(
                volcanoes[at]
                    .top
                    .iter()
                    .take(if volcanoes[at].top.iter().any(|point| point.name.len() > 20) {
                        PEAKS
                    } else {
                        GENES
                    })
                    .map(|point| unbroken(&point.name))
                    .collect::<Vec<_>>()
                    .join(", "),
            ),
        ];
        first.into_iter().chain(collections.iter().map(best)).chain([users(at, structures)]).collect()
    };
    let title = |sets: &Enrichment| match collections.len() {
        1 => "gene sets".to_owned(),
        _ => format!("gene sets: {}", text(&sets.collection)),
    };
    let titles: Vec<String> = collections.iter().map(title).collect();
    let header =
        ["topic", "share", "stability", "evidence", "looks like", "artefact?", "top genes"].into_iter();
    let header: Vec<&str> = header.chain(titles.iter().map(String::as_str)).chain(["used most by"]).collect();
    let rows = topics.iter().filter(|own| !own.is_unsupported).map(row).collect();
    format!("<div class=\"wide\">{}</div>\n", filled_columns("overview", &header, rows))
}

/// Each topic's mean share in each group, in percent.
pub fn mean_shares(Structure { groups, .. }: &Structure, summary: &Summary) -> String {
    let names: Vec<String> = groups.iter().map(|group| unbroken(&group.name)).collect();
    let row = |at: usize| {
        let shares =
            groups.iter().map(|group| format!("{:.*}", decimals(at, summary), 100.0 * group.means[at]));
        [topic(at, summary)].into_iter().chain(shares).collect()
    };
    let header: Vec<&str> = ["topic"].into_iter().chain(names.iter().map(String::as_str)).collect();
    table("shares", &header, summary.used_topics().into_iter().map(row))
}

pub fn effects(mut effects: Vec<&Effect>, summary: &Summary) -> String {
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
        let score = point.score.map_or(String::new(), tenths);
        vec![unbroken(&point.name), score, tenths(point.overall.lfc), tenths(point.lfc)]
    });
    table("genes", &["feature", "score", "log2 FC to all", "to closest"], rows)
}

//! The view of one topic: all that the page knows of it, in one place.

use topicstream_exchange::factors::topic_id;

use super::maps::Map;
use super::structure::Structure;
use super::tables::{self, set_name, text, unbroken};
use super::volcano::Volcano;
use super::wording::{percent, rate, separated};
use crate::analysis::contrast::Contrast;
use crate::analysis::describe::TopicDescription;
use crate::analysis::enrich::Enrichment;
use crate::run::Summary;

/// A view lists this many groups of each grouping, and this many effects of each contrast.
const GROUPS: usize = 5;
const EFFECTS: usize = 5;

/// What has been found out about the topics.
pub struct Findings {
    pub topics: Vec<TopicDescription>,
    pub volcanoes: Vec<Volcano>,
    pub structures: Vec<Structure>,
    pub collections: Vec<Enrichment>,
    pub contrasts: Vec<Contrast>,
    pub maps: Vec<Map>,
}

/// The name of a topic's map, as a file and within the page.
pub fn map_name(map: &Map, topic: usize) -> String {
    format!("{}-{}", map.kind.to_lowercase(), topic_id(topic))
}

/// A list of names with their values, which hold HTML. Those without a value are left out.
pub fn facts<const N: usize>(facts: [(&str, Option<String>); N]) -> String {
    let items = facts
        .into_iter()
        .filter_map(|(name, value)| Some(format!("<div><dt>{name}</dt><dd>{}</dd></div>", value?)));
    format!("<dl class=\"facts\">{}</dl>\n", items.collect::<String>())
}

fn part(title: &str, html: String) -> String {
    format!("<div><h4>{title}</h4>{html}</div>\n")
}

fn users(topic: usize, structure: &Structure) -> Option<String> {
    let mut groups: Vec<_> = structure.groups.iter().map(|group| (&group.name, group.means[topic])).collect();
    groups.sort_by(|a, b| b.1.total_cmp(&a.1));
    let row = |&(name, mean): &(&String, f64)| {
        vec![
            unbroken(name),
            percent(mean),
            format!("<div class=\"bar\" style=\"width:{:.0}px\"></div>", 70.0 * mean / groups[0].1.max(1e-9)),
        ]
    };
    let table = tables::table("users", &["group", "mean share", ""], groups.iter().take(GROUPS).map(row));
    Some(part(&format!("By {}", text(structure.by.as_ref()?)), table))
}

fn sets(topic: usize, collection: &Enrichment) -> Option<String> {
    let genes = |all: &[String]| all.iter().take(5).map(|gene| unbroken(gene)).collect::<Vec<_>>().join(", ");
    let rows: Vec<_> = collection
        .best(topic)
        .map(|set| vec![set_name(&set.gene_set), text(&rate(set.fdr)), genes(&set.leading_genes)])
        .collect();
    let title = format!("Gene sets of {}", text(&collection.collection));
    (!rows.is_empty())
        .then(|| part(&title, tables::table("sets", &["set", "FDR", "led by"], rows.into_iter())))
}

fn effects(topic: usize, contrast: &Contrast, summary: &Summary) -> Option<String> {
    let mut own: Vec<_> = contrast.effects.iter().filter(|effect| effect.topic == topic).collect();
    own.sort_by(|a, b| a.p.total_cmp(&b.p));
    own.truncate(EFFECTS);
    let within = contrast.within.as_ref().map_or(String::new(), |within| format!(" within {}", text(within)));
    (!own.is_empty())
        .then(|| part(&format!("Change with {}{within}", text(&contrast.by)), tables::effects(own, summary)))
}

/// The view, with its `volcano` plot. Its maps refer to those that the page has already.
pub fn html(topic: usize, volcano: &str, found: &Findings, summary: &Summary) -> String {
    let (own, markers) = (&found.topics[topic], &found.volcanoes[topic]);
    let mut html = format!(
        "<section id=\"{}\" style=\"--topic:{}\"><h3>{}</h3>\n",
        topic_id(topic),
        summary.names().colour(topic),
        tables::topic(topic, summary)
    );
    html += &facts([
        ("share of all counts", Some(percent(own.share))),
        ("looks like an", Some(own.kind.to_string())),
        ("stability", own.stability.map(|stability| format!("{stability:.2}"))),
        ("evidence", own.evidence.map(|z| separated((10.0 * z).floor() / 10.0))),
        ("guided by", own.gene_set.as_deref().map(set_name)),
        ("artefact?", (!own.marks.is_empty()).then(|| own.marks_in_words())),
    ]);
    if own.lacks_evidence() {
        let so = if markers.top.is_empty() { "so it gets no markers" } else { "so these may be noise" };
        html += &format!("<p class=\"warning\">This topic has no evidence from held-out cells, {so}.</p>\n");
    }
    html += "<div class=\"parts\">";
    if !markers.top.is_empty() {
        html += &format!("<div>{volcano}</div><div>{}</div>\n", tables::top_genes(markers));
    }
    for map in found.maps.iter().filter(|map| map.topics.iter().any(|own| own.0 == topic)) {
        html += &part(
            map.kind,
            format!(
                "<svg class=\"copy\" viewBox=\"0 0 210 230\"><use href=\"#{}\" width=\"210\" height=\"230\"/></svg>",
                map_name(map, topic)
            ),
        );
    }
    html.extend(found.structures.iter().filter_map(|structure| users(topic, structure)));
    html.extend(found.collections.iter().filter_map(|collection| sets(topic, collection)));
    html.extend(found.contrasts.iter().filter_map(|contrast| effects(topic, contrast, summary)));
    html + "</div></section>\n"
}

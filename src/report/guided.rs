//! The section on gene sets that guide topics.

use std::collections::HashMap;

use topicstream_exchange::text::TextTable;
use topicstream_store::Result;
use topicstream_store::output::kinds::{GUIDED, GUIDED_GENES};

use super::tables;
use crate::run::Results;

/// A set's line names this many of the genes that it has dropped, and of those that it has taken up.
const GENES: usize = 8;

pub const NOTE: &str = "A set is supported if its genes rise and fall together more than other genes of like abundance do, with an \
    evidence of 5 or more, and enough of them take part: a weak set has too few, and a borrowed one only those of another set; an unclear one needs more genes. No cell uses the topic of any other set. \
    The genes that a topic has dropped and taken up are the surest few; guided-genes.tsv has all.";

/// The fields with these `names` in each row of one of the run's tables.
fn rows<const N: usize>(results: &Results, file: &str, names: [&str; N]) -> Result<Vec<Vec<String>>> {
    let table = TextTable::open(&results.file(file)?)?;
    let columns = names.iter().map(|name| table.header.iter().position(|own| own == name).unwrap_or(0));
    table.rows(columns.collect())?.collect()
}

/// A line for each set, the supported ones first.
pub fn table(results: &Results) -> Result<String> {
    let summary = &results.summary;
    let mut genes: HashMap<[String; 2], Vec<String>> = HashMap::new();
    for row in rows(results, GUIDED_GENES, ["topic", "fate", "name"])? {
        genes.entry([row[0].clone(), row[1].clone()]).or_default().push(tables::unbroken(&row[2]));
    }
    let names = ["topic", "verdict", "evidence", "tested", "kept", "covered_by", "same_as"];
    let mut sets: Vec<_> =
        (summary.header.settings.free_topics()..summary.k()).zip(rows(results, GUIDED, names)?).collect();
    sets.sort_by_key(|set| summary.is_unsupported(set.0));
    let line = |(topic, row): (usize, Vec<String>)| {
        let if_supported = |html: String| if summary.is_unsupported(topic) { String::new() } else { html };
        let with_fate = |fate: &str| {
            let mut own = genes.get(&[row[0].clone(), fate.to_owned()]).cloned().unwrap_or_default();
            // The table has the highest evidence first, and the surest of the dropped have the lowest.
            if fate == "dropped" {
                own.reverse();
            }
            if own.is_empty() {
                return String::new();
            }
            if_supported(format!(
                "<div class=\"names\">{}: {}</div>",
                own.len(),
                own[..own.len().min(GENES)].join(", ")
            ))
        };
        vec![
            tables::topic(topic, summary),
            tables::text(&row[1]),
            row[2].parse().ok().filter(|z: &f64| z.is_finite()).map_or(String::new(), |z| format!("{z:.1}")),
            tables::text(&row[3]),
            if_supported(tables::text(&row[4])),
            with_fate("dropped"),
            with_fate("taken up"),
            tables::text(&row[5]),
            tables::text(&row[6]),
        ]
    };
    let header = [
        "topic",
        "verdict",
        "evidence",
        "genes tested",
        "kept",
        "dropped",
        "taken up",
        "taken over from",
        "one program with",
    ];
    Ok(tables::filled_columns("overview", &header, sets.into_iter().map(line).collect()))
}

//! Suggests a name for each topic, from the cells that use it, the gene sets that it is rich in, or its top genes.

use std::collections::HashSet;
use std::path::PathBuf;

use topicstream_exchange::factors::topic_id;
use topicstream_exchange::headers;
use topicstream_exchange::names::Levels;
use topicstream_exchange::table::{self, Columns, TableReader};
use topicstream_store::Result;
use topicstream_store::output::kinds::CELLS;

use super::describe::{TopicDescription, TopicKind, TopicMark};
use super::enrich::Enrichment;
use super::statistics::largest;
use crate::run::names::flaw_of;
use crate::run::{Attempt, Results};

/// A label names a topic if its cells have this share of the topic's Σ l², and use the topic this many times more than others do.
const CONCENTRATED: f64 = 0.6;
const RAISED: f64 = 3.0;
/// A name lists this many genes, and takes this many letters of a label, a set or a gene.
const GENES: usize = 3;
const LETTERS: usize = 45;
/// What MSigDB's names start with, and the short words in them that are no symbols.
const COLLECTIONS: [&str; 8] = ["HALLMARK", "GOBP", "GOCC", "GOMF", "GO", "KEGG", "REACTOME", "WP"];
const SHORT_WORDS: &str = "ACID AND BETA BILE BY CELL DN FOR HEME IN INTO LATE OF ON THE TO TYPE UP VIA";

/// What names are suggested from, besides the top genes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SuggestOptions {
    /// An annotation of the cells. By default one that is called like cell types or clusters, if there is one.
    pub annotation: Option<String>,
    /// A table with a column of cell names, which has that annotation.
    pub cell_table: Option<PathBuf>,
    /// Gene sets, in any form that `enrich` takes.
    pub gene_sets: Option<PathBuf>,
    /// Where the run's store is now, if it has moved. It is needed only if the run has no markers yet.
    pub store: Option<PathBuf>,
}

/// A name for one topic, and what it could be taken from.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Suggestion {
    /// The topic, counted from 0.
    pub topic: usize,
    /// The name that it has, or else a new one. It is empty if nothing is known of the topic.
    pub name: String,
    /// The label of most of the cells that use it, if they share one.
    pub label: Option<String>,
    /// The set that guides it, or else the one that it is richest in.
    pub gene_set: Option<String>,
    /// Its top genes.
    pub top_genes: Vec<String>,
}

/// For each topic, the label of the cells that use it, if it has one.
pub fn labels(results: &Results, options: &SuggestOptions, attempt: &Attempt) -> Result<Vec<Option<String>>> {
    let (k, cells) = (results.summary.k(), results.summary.header.data.cells);
    let mut known = TableReader::open(&results.file(CELLS)?)?.names();
    let usual = headers::CELL_TYPE.find(&known).map(|at| known.swap_remove(at));
    let Some(column) = options.annotation.clone().or(usual) else { return Ok(vec![None; k]) };
    log::info!("the labels are those of {column:?}");
    let joining = options
        .cell_table
        .as_ref()
        .map_or(0, |_| topicstream_exchange::names::CellLabels::bytes_for_table(cells));
    let _joining = attempt.memory.hold(joining, "the cells' labels")?;
    let levels =
        Levels::read(&results.labels(options.cell_table.as_deref(), &column)?, cells, &attempt.memory)?;
    let count = levels.names.len();
    let _held = attempt.memory.hold(8 * count * (k + 1), "the labels' sums")?;
    // Squares leave out the traces of a topic that noise puts into all cells.
    let (mut squares, mut sizes) = (vec![vec![0.0; count]; k], vec![0.0; count]);
    results.each_cell(&attempt.watch, |cell, shares| {
        if let Some(level) = levels.of(cell) {
            sizes[level] += 1.0;
            squares.iter_mut().zip(shares).for_each(|(sums, share)| sums[level] += share * share);
        }
    })?;
    let label = |sums: Vec<f64>| {
        let best = largest(&sums);
        let share = sums.get(best)? / sums.iter().sum::<f64>();
        let of_cells = sizes[best] / sizes.iter().sum::<f64>();
        let is_raised = of_cells < 1.0 && share * (1.0 - of_cells) >= RAISED * (1.0 - share) * of_cells;
        let name = &levels.names[best];
        (share >= CONCENTRATED && is_raised)
            .then(|| if flaw_of(name).is_some() { format!("{column} {name}") } else { name.clone() })
    };
    Ok(squares.into_iter().map(label).collect())
}

/// Turns HALLMARK_G2M_CHECKPOINT into "G2M checkpoint". Names that are not in MSigDB's style stay as they are.
fn in_words(set: &str) -> String {
    let Some((_, rest)) = set.split_once('_').filter(|own| COLLECTIONS.contains(&own.0)) else {
        return set.to_owned();
    };
    let word = |(at, word): (usize, &str)| {
        let is_word = word.chars().all(|c| c.is_ascii_uppercase())
            && (word.len() > 4 || SHORT_WORDS.split(' ').any(|own| own == word));
        let kept = if is_word { usize::from(at == 0) } else { word.len() };
        word[..kept].to_owned() + &word[kept..].to_lowercase()
    };
    rest.split('_').enumerate().map(word).collect::<Vec<_>>().join(" ")
}

fn shortened(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(LETTERS).collect::<String>().trim().to_owned()
}

/// What the topic is called unless another has the same claim. Gene sets say little of a kind of cell.
fn first_choice(own: &TopicDescription, found: &Suggestion) -> Option<String> {
    let is_family = |mark: &&TopicMark| ![TopicMark::FewFeatures, TopicMark::LibrarySize].contains(mark);
    let family = own.marks.iter().find(is_family).map(|mark| {
        let word = mark.to_string();
        word[..1].to_uppercase() + &word[1..]
    });
    let set = found.gene_set.as_deref().map(in_words);
    match (&own.gene_set, own.kind) {
        (Some(_), _) => set,
        (None, _) if own.lacks_evidence() => None,
        (None, TopicKind::Identity) => found.label.clone().or(family),
        (None, _) => family.or(set).or(found.label.clone()),
    }
    .map(|name| shortened(&name))
}

/// A suggestion for each topic that is in use. No two are alike.
pub fn names(
    results: &Results,
    topics: &[TopicDescription],
    labels: &[Option<String>],
    sets: Option<&Enrichment>,
) -> Vec<Suggestion> {
    let given = results.summary.names();
    let unnamed = |own: &TopicDescription| Suggestion {
        topic: own.topic,
        name: given.name(own.topic).unwrap_or_default().to_owned(),
        label: labels[own.topic].clone(),
        gene_set: own.gene_set.clone().or_else(|| Some(sets?.best(own.topic).next()?.gene_set.clone())),
        top_genes: own.top_genes.clone(),
    };
    let mut all: Vec<Suggestion> = topics.iter().filter(|own| !own.is_unsupported).map(unnamed).collect();
    let choices: Vec<Option<String>> =
        all.iter().map(|own| first_choice(&topics[own.topic], own).filter(|_| own.name.is_empty())).collect();
    let mut taken: HashSet<String> = all.iter().map(|own| own.name.replace('/', "_")).collect();
    for (own, choice) in all.iter_mut().zip(&choices).filter(|own| own.0.name.is_empty()) {
        let genes = || own.top_genes.iter().map(|gene| shortened(gene));
        let is_alone = choices.iter().filter(|&other| other == choice).count() == 1;
        // Peaks have long names, so one of them is enough.
        let is_long = |gene: &String| gene.len() > 15;
        let listed = if genes().take(GENES).any(|gene| is_long(&gene)) { 1 } else { GENES };
        let candidates: Vec<String> = match choice {
            Some(name) => {
                let told_apart = genes()
                    .filter(|gene| !is_long(gene))
                    .chain([topic_id(own.topic)])
                    .map(|gene| format!("{name} ({gene})"));
                is_alone.then(|| name.clone()).into_iter().chain(told_apart).collect()
            }
            // A topic that is called as one feature could not be told from it in scanpy's plots.
            None if listed == 1 || own.top_genes.len() == 1 => genes().map(|gene| gene + " high").collect(),
            None => {
                (listed..=2 * GENES).map(|count| genes().take(count).collect::<Vec<_>>().join(", ")).collect()
            }
        };
        let is_free = |name: &String| flaw_of(name).is_none() && taken.insert(name.replace('/', "_"));
        own.name = candidates.into_iter().find(is_free).unwrap_or_default();
    }
    all
}

/// Their table, which `name` takes.
pub fn columns(all: &[Suggestion]) -> Columns {
    table::named([
        ("topic", table::texts(all.iter().map(|own| topic_id(own.topic)))),
        ("name", table::texts(all.iter().map(|own| &own.name))),
        ("label", table::texts(all.iter().map(|own| own.label.as_deref().unwrap_or_default()))),
        ("gene_set", table::texts(all.iter().map(|own| own.gene_set.as_deref().unwrap_or_default()))),
        ("top_genes", table::texts(all.iter().map(|own| own.top_genes.join(", ")))),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_of_sets_become_words_and_keep_their_symbols() {
        let sets = ["HALLMARK_TNFA_SIGNALING_VIA_NFKB", "HALLMARK_HEME_METABOLISM", "GO_É_", "my_SET"];
        assert_eq!(sets.map(in_words), ["TNFA signaling via NFKB", "Heme metabolism", "É ", "my_SET"]);
    }
}

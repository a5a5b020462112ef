//! What the heat maps show: topics by groups, genes by topics, and gene sets by topics.

use std::collections::HashMap;

use topicstream_engine::solver::dot;
use topicstream_exchange::factors;
use topicstream_store::Result;
use topicstream_store::output::kinds::F;

use super::figures::grid::Grid;
use super::figures::{FAINTEST, Label};
use super::structure::Structure;
use super::volcano::Volcano;
use super::wording::{label, percent, shortened};
use crate::analysis::enrich::Enrichment;
use crate::analysis::statistics::largest;
use crate::run::{Results, Summary};

/// About this many genes fit across a page. Each topic has one at least, and at most this many.
const GENES: usize = 60;
const GENES_OF_TOPIC: usize = 5;
/// Only this many first topics are in the maps of genes and of sets.
const MOST_TOPICS: usize = 100;

/// An order in which like `profiles` are neighbours: by average linkage, with each two clusters joined at their closest ends.
fn clustered(profiles: &[Vec<f64>]) -> Vec<usize> {
    let likeness = |a: usize, b: usize| dot(&profiles[a], &profiles[b]);
    let mut clusters: Vec<Vec<usize>> = (0..profiles.len()).map(|at| vec![at]).collect();
    while clusters.len() > 1 {
        let linkage = |&(a, b): &(usize, usize)| {
            let sum: f64 = clusters[a]
                .iter()
                .flat_map(|&own| clusters[b].iter().map(move |&other| likeness(own, other)))
                .sum();
            sum / (clusters[a].len() * clusters[b].len()) as f64
        };
        let pairs: Vec<(usize, usize)> =
            (0..clusters.len()).flat_map(|b| (0..b).map(move |a| (a, b))).collect();
        let (a, b) = pairs[largest(&pairs.iter().map(linkage).collect::<Vec<_>>())];
        let mut second = clusters.remove(b);
        let ends = |own: &[usize]| [own[0], own[own.len() - 1]];
        let joint = largest(
            ends(&clusters[a]).map(|own| ends(&second).map(|other| likeness(own, other))).as_flattened(),
        );
        if joint / 2 == 0 {
            clusters[a].reverse();
        }
        if joint % 2 == 1 {
            second.reverse();
        }
        clusters[a].extend(second);
    }
    clusters.concat()
}

/// Each topic's mean share in each group, over that in its highest. Like groups are neighbours, and topics follow their highest.
pub fn groups(Structure { groups, .. }: &Structure, summary: &Summary) -> Grid {
    let roots: Vec<Vec<f64>> =
        groups.iter().map(|group| group.means.iter().map(|mean| mean.sqrt()).collect()).collect();
    let order = clustered(&roots);
    let row =
        |topic: usize| (topic, order.iter().map(|&group| groups[group].means[topic]).collect::<Vec<_>>());
    let mut rows: Vec<(usize, Vec<f64>)> = summary.used_topics().into_iter().map(row).collect();
    rows.sort_by_key(|row| largest(&row.1));
    let highest = |means: &[f64]| means[largest(means)];
    Grid {
        rows: rows.iter().map(|row| Label::of_topic(row.0, summary)).collect(),
        columns: order.iter().map(|&group| Label::plain(label(&groups[group].name))).collect(),
        values: rows
            .iter()
            .flat_map(|(_, means)| means.iter().map(|mean| mean / highest(means).max(FAINTEST)))
            .collect(),
        highest: "the topic's highest".to_owned(),
        notes: ["highest".to_owned()]
            .into_iter()
            .chain(rows.iter().map(|row| percent(highest(&row.1))))
            .collect(),
    }
}

/// The frequency of each topic's top genes in all the topics, over that in the highest. `None` without top genes.
pub fn genes(volcanoes: &[Volcano], results: &Results) -> Result<Option<Grid>> {
    let topics: Vec<usize> =
        (0..volcanoes.len()).filter(|&topic| !volcanoes[topic].top.is_empty()).take(MOST_TOPICS).collect();
    let each = (GENES / topics.len().max(1)).clamp(1, GENES_OF_TOPIC);
    let (mut places, mut columns) = (HashMap::new(), Vec::new());
    for &topic in &topics {
        let new: Vec<_> =
            volcanoes[topic].top.iter().filter(|gene| !places.contains_key(&*gene.id)).take(each).collect();
        for gene in new {
            places.insert(&*gene.id, columns.len());
            columns.push(Label::plain(gene.name.clone()));
        }
    }
    let mut values = vec![0.0; topics.len() * columns.len()];
    factors::read(&results.file(F)?, |batch| {
        for (id, row) in batch.names.iter().zip(batch.values.chunks(batch.k)) {
            let Some(&column) = places.get(id.as_str()) else { continue };
            let highest = topics.iter().map(|&topic| row[topic]).fold(f64::MIN_POSITIVE, f64::max);
            values[column..]
                .iter_mut()
                .step_by(columns.len())
                .zip(&topics)
                .for_each(|(value, &topic)| *value = row[topic] / highest);
        }
        Ok(())
    })?;
    let rows = topics.iter().map(|&topic| Label::of_topic(topic, &results.summary)).collect();
    let highest = "the gene's highest".to_owned();
    Ok((!topics.is_empty()).then_some(Grid { rows, columns, values, highest, notes: Vec::new() }))
}

/// The score of each topic's best sets. `None` if no topic has any.
pub fn sets(found: &Enrichment, summary: &Summary) -> Option<Grid> {
    let topics: Vec<usize> =
        (0..summary.k()).filter(|&topic| found.best(topic).next().is_some()).take(MOST_TOPICS).collect();
    let best = || {
        topics.iter().enumerate().flat_map(|(column, &topic)| found.best(topic).map(move |set| (column, set)))
    };
    let highest = best().map(|own| own.1.score).reduce(f64::max)?;
    let (mut names, mut values) = (Vec::new(), Vec::new());
    for (column, set) in best() {
        let row = names.iter().position(|name| *name == &set.gene_set).unwrap_or_else(|| {
            names.push(&set.gene_set);
            names.len() - 1
        });
        values.resize(names.len() * topics.len(), 0.0);
        values[row * topics.len() + column] = set.score / highest;
    }
    Some(Grid {
        rows: names.iter().map(|name| Label::plain(shortened(name, 60))).collect(),
        columns: topics.iter().map(|&topic| Label::of_topic(topic, summary)).collect(),
        values,
        highest: format!("a score of {highest:.0}"),
        notes: Vec::new(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_along_a_gradient_come_in_its_order() {
        let mut order =
            clustered(&[0.5_f64, 0.0, 1.5, 0.1, 1.3, 0.7].map(|angle| vec![angle.cos(), angle.sin()]));
        if order[0] != 1 {
            order.reverse();
        }
        assert_eq!(order, [1, 3, 0, 5, 4, 2]);
    }
}

//! How the topics of each K come from those of the K below.

use std::sync::Arc;

use arrow_array::BooleanArray;
use nalgebra::{DMatrix, DVectorView};
use topicstream_engine::solver::{Factor, normalise};
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::table::{self, Columns};
use topicstream_kernels::quadratic::Quadratic;

use crate::analysis::statistics::excess;

/// The features that a topic is shown with.
const TOP_FEATURES: usize = 5;
/// A topic below is a source if it gives this much of the topic's counts, or this much of its own.
const NOTABLE: f64 = 0.15;

/// The topics of one K, the largest first.
pub type Level = Vec<Topic>;

#[derive(Clone, Debug, PartialEq)]
pub struct Topic {
    /// Its share of the counts.
    pub share: f64,
    /// Whether it recurs in independent halves of the cells; `None` with one restart.
    pub recurs: Option<bool>,
    pub top_features: Vec<String>,
    /// Topics of the K below, each with the share of all counts that comes from it.
    pub sources: Vec<(usize, f64)>,
}

/// The sums over the features of the products of `left` and `right` columns, in the metric of χ².
fn products(left: &Factor<f64>, right: &Factor<f64>, overall: &[f64]) -> DMatrix<f64> {
    let mut sums = DMatrix::zeros(left.k(), right.k());
    for (feature, share) in overall.iter().enumerate() {
        sums.ger(
            share.recip(),
            &DVectorView::from(left.row(feature)),
            &DVectorView::from(right.row(feature)),
            1.0,
        );
    }
    sums
}

/// For each column of `targets`, the mixture of `topics` that comes nearest to it. All are frequencies, as are the `overall` ones.
pub fn mixtures(topics: &Factor<f64>, targets: &Factor<f64>, overall: &[f64]) -> Vec<Vec<f64>> {
    let (k, gram) = (topics.k(), products(topics, topics, overall));
    let mixture = |products: &[f64]| {
        let mut quadratic = Quadratic::default();
        quadratic.reset(k);
        (0..k).for_each(|p| (0..=p).for_each(|q| quadratic.set(p, q, gram[(p, q)])));
        let mut parts = vec![0.0; k];
        quadratic.minimise(&mut parts, &products.iter().map(|sum| -sum).collect::<Vec<_>>(), 1e-9);
        parts.iter_mut().for_each(|part| *part = part.max(1e-12));
        normalise(&mut parts, 1.0);
        parts
    };
    products(topics, targets, overall).as_slice().chunks(k).map(mixture).collect()
}

/// The features with the largest terms of the divergence of a topic from the `overall` frequencies, where it has more.
/// Any `weights` apply to the terms.
pub fn top_features(
    topics: &Factor<f64>,
    topic: usize,
    overall: &[f64],
    weights: Option<&[f32]>,
) -> Vec<usize> {
    let excess = |(feature, all): (usize, &f64)| {
        let weight = weights.map_or(1.0, |weights| weights[feature].into());
        excess(topics.row(feature)[topic], *all).map(|term| (weight * term, feature))
    };
    let mut excesses: Vec<(f64, usize)> = overall.iter().enumerate().filter_map(excess).collect();
    excesses.sort_by(|a, b| b.0.total_cmp(&a.0));
    excesses.into_iter().take(TOP_FEATURES).map(|own| own.1).collect()
}

/// The notable sources of `topic`, the largest first. `parts` says how each of the topics `below` is divided.
pub fn sources(topic: usize, below: &[Topic], parts: &[Vec<f64>]) -> Vec<(usize, f64)> {
    let mut flows: Vec<(usize, f64)> =
        below.iter().zip(parts).map(|(own, parts)| own.share * parts[topic]).enumerate().collect();
    let all: f64 = flows.iter().map(|flow| flow.1).sum();
    flows.retain(|&(source, flow)| flow >= NOTABLE * all.min(below[source].share) && flow > 1e-9);
    flows.sort_by(|a, b| b.1.total_cmp(&a.1));
    flows
}

/// A table with a row for each topic of each K.
pub fn columns(levels: &[Level]) -> Columns {
    let topics = || levels.iter().flatten();
    let source = |&(topic, flow): &(usize, f64)| format!("{} ({:.1}%)", topic_id(topic), 100.0 * flow);
    let sources = |own: &Topic| own.sources.iter().map(source).collect::<Vec<_>>().join(", ");
    table::named([
        ("k", table::integers(levels.iter().flat_map(|level| vec![level.len(); level.len()]))),
        ("topic", table::texts(levels.iter().flat_map(|level| (0..level.len()).map(topic_id)))),
        ("share", table::floats(topics().map(|own| own.share))),
        ("recurs", Arc::new(topics().map(|own| own.recurs).collect::<BooleanArray>())),
        ("sources", table::texts(topics().map(sources))),
        ("top_features", table::texts(topics().map(|own| own.top_features.join(", ")))),
    ])
}

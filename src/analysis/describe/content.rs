//! What each topic is made of, from one reading of F.

use topicstream_engine::solver::{Factor, dot, normalise};
use topicstream_exchange::names::features;
use topicstream_store::Result;
use topicstream_store::output::kinds::{F, FEATURES};

use super::families::Family;
use crate::run::{Attempt, Results};

/// A topic follows a few abundant features if this many make up this share of what it has too much of, and their mean
/// count in a cell is at least this.
const FEW: usize = 5;
const DOMINANT_SHARE: f64 = 0.7;
const ABUNDANT_COUNT: f64 = 10.0;
/// Of those features, a message names the ones with this share of the first one's excess.
const NOTABLE_SHARE: f64 = 0.1;

/// What one topic is made of.
#[derive(Clone, Default)]
pub struct Content {
    /// The share of its counts in each of [`Family::ALL`].
    pub families: [f64; 4],
    /// The symbols of a few abundant features, if those alone set it apart.
    pub dominant: Vec<String>,
}

/// The few abundant features that alone set a topic apart, if any. Its `frequencies` and the `overall` ones sum to 1, and
/// a cell has `size` counts. A feature's excess is its term of the divergence between the two, where the topic has more.
fn dominant_features(frequencies: impl Iterator<Item = f64>, overall: &[f64], size: f64) -> Vec<usize> {
    let excess = |(own, &all): (f64, &f64)| {
        if own > all && all > 0.0 { own * (own / all).ln() - own + all } else { 0.0 }
    };
    let mut excesses: Vec<(f64, usize)> = frequencies.zip(overall).map(excess).zip(0..).collect();
    let total: f64 = excesses.iter().map(|own| own.0).sum();
    if excesses.len() <= FEW {
        return Vec::new();
    }
    let by_excess = |a: &(f64, usize), b: &(f64, usize)| b.0.total_cmp(&a.0);
    let largest = excesses.select_nth_unstable_by(FEW, by_excess).0;
    largest.sort_by(by_excess);
    let sum: f64 = largest.iter().map(|own| own.0).sum();
    let mean_count =
        largest.iter().map(|&(excess, feature)| excess * overall[feature] * size).sum::<f64>() / sum;
    let is_dominated = sum >= DOMINANT_SHARE * total && mean_count >= ABUNDANT_COUNT;
    let notable = largest.iter().filter(|own| is_dominated && own.0 >= NOTABLE_SHARE * largest[0].0);
    notable.map(|own| own.1).collect()
}

/// For each topic, [`dominant_features`] on the scale that it was fitted on.
fn all_dominant_features(mut topics: Factor<f64>, results: &Results) -> Result<Vec<Vec<usize>>> {
    let summary = &results.summary;
    if let Some(weights) = results.weights()? {
        topics.update_rows(|feature, row| {
            row.iter_mut().for_each(|value| *value *= f64::from(weights[feature]))
        });
    }
    let sums = topics.column_sums();
    let mut overall: Vec<f64> =
        topics.values().chunks(topics.k()).map(|row| dot(row, &summary.topic_shares)).collect();
    let fitted = summary.fitted();
    // An object without a record of its fit does not know its counts.
    let counts = if fitted.nonzeros > 0 { fitted.total } else { 0.0 };
    let size =
        overall.iter().sum::<f64>() * counts / fitted.cells.saturating_sub(summary.empty_cells).max(1) as f64;
    normalise(&mut overall, 1.0);
    let of_topic = |(topic, sum): (usize, &f64)| {
        dominant_features(
            topics.values()[topic..].iter().step_by(topics.k()).map(|own| own / sum),
            &overall,
            size,
        )
    };
    Ok(sums.iter().enumerate().map(of_topic).collect())
}

/// That of each topic.
pub fn of(results: &Results, attempt: &Attempt) -> Result<Vec<Content>> {
    let k = results.summary.k();
    let _held = attempt.memory.hold(8 * (k + 4) * results.summary.header.data.features, "the topics")?;
    let (topics, names) = (results.factor::<f64>(F)?, results.file(FEATURES)?);
    let mut contents = vec![Content::default(); k];
    features::each_of(&names, &mut |row, feature| {
        if let Some(family) = Family::of(feature.name) {
            contents
                .iter_mut()
                .zip(topics.row(row))
                .for_each(|(own, share)| own.families[family as usize] += share);
        }
    })?;
    let dominant = all_dominant_features(topics, results)?;
    contents.iter_mut().zip(&dominant).for_each(|(own, rows)| own.dominant.resize(rows.len(), String::new()));
    features::each_of(&names, &mut |row, feature| {
        for (own, rows) in contents.iter_mut().zip(&dominant) {
            rows.iter()
                .position(|&at| at == row)
                .inspect(|&place| own.dominant[place] = feature.name.to_owned());
        }
    })?;
    Ok(contents)
}

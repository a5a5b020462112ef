//! Tells the topics that follow only the noise of a few abundant features.
//!
//! Such a topic departs from the overall frequencies in little else, and by more than Poisson noise and the other topics
//! could explain. But a few features can also dominate a real kind of cell, as insulin does. So the topic must besides
//! be used thinly by all kinds of cell, or leave the other features as they are and not be the largest topic of its cells.

use std::cell::LazyCell;

use topicstream_engine::solver::{Factor, dot};

use super::usage::Usage;
use crate::analysis::statistics::{excess, inverse_gram};

/// This many features must make up this share of what a topic has too much of.
const FEW: usize = 5;
const DOMINANT_SHARE: f64 = 0.7;
/// In a smaller panel, that many features are not few.
const LEAST_FEATURES: usize = 100;
/// A feature is abundant from this mean count in a cell on.
const ABUNDANT_COUNT: f64 = 10.0;
/// The topic must make those features vary this many times as much as a Poisson count does.
const BEYOND_POISSON: f64 = 5.0;
/// A topic is used thinly if its [`Usage::leading`] is below this.
const THIN: f64 = 0.3;
/// From this on it marks a kind of cell, even if one feature is all that sets those cells apart. Noise reaches
/// 0.63 where a few features hold most of the counts.
const OWN_KIND: f64 = 0.7;
/// The other features are as they were if their χ² is below this for each, and if there are this many to tell by.
const UNCHANGED: f64 = 3.0;
const LEAST_OTHERS: usize = 30;
/// Of the few features, a message names the ones with this share of the first one's excess.
const NOTABLE_SHARE: f64 = 0.1;

/// A topic that a few abundant features set apart.
#[derive(Clone)]
pub struct Suspect {
    /// The notable ones among them, the most telling first.
    pub features: Vec<usize>,
    /// Their χ² in a cell that has this topic alone, against the nearest combination of the other topics.
    chi_squared: f64,
    /// The mean χ² of the features that are not abundant, against the overall frequencies; infinite if those are too few.
    others: f64,
}

/// The mean χ² of the features that are not abundant, once they are scaled to their overall sum.
fn chi_squared_of_others(frequencies: &[f64], overall: &[f64], size: f64) -> f64 {
    let is_other = |&(_, &all): &(&f64, &f64)| (1e-3..ABUNDANT_COUNT).contains(&(all * size));
    let others = || frequencies.iter().zip(overall).filter(is_other);
    let scale = others().map(|pair| pair.0).sum::<f64>() / others().map(|pair| pair.1).sum::<f64>();
    let sum: f64 = others().map(|(own, all)| size * (own - scale * all).powi(2) / all).sum();
    if others().count() < LEAST_OTHERS { f64::INFINITY } else { sum / others().count() as f64 }
}

impl Suspect {
    /// Looks at each of the `topics`, whose columns sum to 1.
    pub fn all(topics: &Factor<f64>, overall: &[f64], size: f64) -> Vec<Option<Self>> {
        let inverse = LazyCell::new(|| inverse_gram(topics, overall.iter().copied()));
        let of_topic = |topic: usize| {
            let frequencies: Vec<f64> =
                topics.values()[topic..].iter().step_by(topics.k()).copied().collect();
            // This is the residual of the topic's least-squares regression on the others.
            let own_part =
                |j: usize| dot(topics.row(j), inverse.column(topic).as_slice()) / inverse[(topic, topic)];
            Self::of(&frequencies, overall, size, own_part)
        };
        (0..topics.k()).map(of_topic).collect()
    }

    /// A topic's `frequencies` and the `overall` ones sum to 1, and a cell has `size` counts. `own_part` gives what the
    /// other topics leave of a feature's frequency.
    fn of(frequencies: &[f64], overall: &[f64], size: f64, own_part: impl Fn(usize) -> f64) -> Option<Self> {
        let excess = |(&own, &all)| excess(own, all).unwrap_or(0.0);
        let mut excesses: Vec<(f64, usize)> = frequencies.iter().zip(overall).map(excess).zip(0..).collect();
        if excesses.len() < LEAST_FEATURES {
            return None;
        }
        let total: f64 = excesses.iter().map(|own| own.0).sum();
        let by_excess = |a: &(f64, usize), b: &(f64, usize)| b.0.total_cmp(&a.0);
        let largest = excesses.select_nth_unstable_by(FEW, by_excess).0;
        largest.sort_by(by_excess);
        let sum: f64 = largest.iter().map(|own| own.0).sum();
        let mean_count = largest.iter().map(|&(excess, j)| excess * overall[j] * size).sum::<f64>() / sum;
        (sum >= DOMINANT_SHARE * total && mean_count >= ABUNDANT_COUNT).then(|| {
            let notable = largest.iter().filter(|own| own.0 >= NOTABLE_SHARE * largest[0].0);
            let features: Vec<usize> = notable.map(|own| own.1).collect();
            let chi_squared = features.iter().map(|&j| size * own_part(j).powi(2) / overall[j]).sum();
            Self { features, chi_squared, others: chi_squared_of_others(frequencies, overall, size) }
        })
    }

    /// Whether the topic follows only their noise, given how the cells use it.
    pub fn is_captured(&self, usage: &Usage) -> bool {
        let are_others_unchanged = usage.cells * usage.variance * self.others < UNCHANGED;
        usage.own_variance * self.chi_squared >= BEYOND_POISSON
            && usage.leading < if are_others_unchanged { OWN_KIND } else { THIN }
    }
}

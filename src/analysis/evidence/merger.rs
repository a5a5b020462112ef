//! Counts the topics without evidence with the others. Left in, the twin of a real topic would be that topic's closest
//! neighbour, and the noise that parts the two would pass for markers.

use serde::{Deserialize, Serialize};
use topicstream_engine::solver::Factor;
use topicstream_kernels::Real;

use super::agreement::Agreement;

/// The EM steps that divide a cell's share of a merged topic among the others.
const MERGING_STEPS: usize = 10;

#[derive(Serialize, Deserialize)]
pub struct Merger {
    /// The topics that remain.
    pub kept: Vec<usize>,
    /// Each other topic, and for each kept one the chance that the fit gives one of its counts to that topic.
    merged: Vec<(usize, Vec<f64>)>,
}

impl Merger {
    pub fn keeping_all(k: usize) -> Self {
        Self { kept: (0..k).collect(), merged: Vec::new() }
    }

    /// Merges the topics that are `lacking` evidence. One `stays` if its cells would give their genes to others: if they are
    /// few and odd, or if it comes from an earlier step of an update.
    pub(super) fn of(
        agreement: &Agreement,
        k: usize,
        lacking: &[usize],
        stays: &dyn Fn(usize) -> bool,
    ) -> Self {
        let takers: Vec<usize> = (0..k).filter(|topic| !lacking.contains(topic)).collect();
        let (merged, kept): (Vec<usize>, Vec<usize>) =
            (0..k).partition(|&topic| lacking.contains(&topic) && !stays(topic) && !takers.is_empty());
        let slopes = |&topic: &usize| {
            let slopes = agreement.slopes(topic, &takers);
            // The floor lets every topic be given away.
            let of_kept = |kept| takers.binary_search(kept).map_or(0.0, |at| slopes[at].max(1e-6));
            kept.iter().map(of_kept).collect()
        };
        let slopes: Vec<Vec<f64>> = merged.iter().map(slopes).collect();
        let whole: Vec<f64> =
            (0..kept.len()).map(|at| 1.0 + slopes.iter().map(|own| own[at]).sum::<f64>()).collect();
        let chances =
            slopes.iter().map(|own| own.iter().zip(&whole).map(|(slope, whole)| slope / whole).collect());
        Self { merged: merged.into_iter().zip(chances).collect(), kept }
    }

    /// The kept `topics`, each blended with what it takes over.
    pub fn start_from<T: Real>(&self, topics: Factor<T>) -> Factor<T> {
        if self.merged.is_empty() {
            return topics;
        }
        Factor::from_rows(topics.rows(), self.kept.len(), |feature, row: &mut [T]| {
            let rate = |topic: usize| -> f64 { topics.row(feature)[topic].into() };
            for (at, (slot, &own)) in row.iter_mut().zip(&self.kept).enumerate() {
                let changes =
                    self.merged.iter().map(|(topic, chances)| chances[at] * (rate(*topic) - rate(own)));
                *slot = T::from_f64(rate(own) + changes.sum::<f64>());
            }
        })
    }

    /// The cells' `exposures` to the kept topics, with those to the others given to them. A topic's twin goes to that topic,
    /// and one that all cells use goes to whatever else each has.
    pub fn apply<T: Real>(&self, exposures: Factor<T>) -> Factor<T> {
        if self.merged.is_empty() {
            return exposures;
        }
        Factor::from_rows(exposures.rows(), self.kept.len(), |cell, row: &mut [T]| {
            let of = |topic: usize| -> f64 { exposures.row(cell)[topic].into() };
            let spare: f64 = self.merged.iter().map(|merged| of(merged.0)).sum();
            let own: Vec<f64> = self.kept.iter().map(|&topic| of(topic)).collect();
            let mut whole: Vec<f64> = own.iter().map(|own| own + spare / row.len() as f64).collect();
            for _ in 0..MERGING_STEPS {
                let mut next = own.clone();
                for (topic, chances) in &self.merged {
                    let sources = || whole.iter().zip(chances).map(|(whole, chance)| whole * chance);
                    let all = sources().sum::<f64>().max(f64::MIN_POSITIVE);
                    next.iter_mut()
                        .zip(sources())
                        .for_each(|(sum, source)| *sum += source / all * of(*topic));
                }
                whole = next;
            }
            row.iter_mut().zip(whole).for_each(|(slot, value)| *slot = T::from_f64(value));
        })
    }
}

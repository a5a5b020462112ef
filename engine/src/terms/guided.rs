//! The prior that holds each guided topic to its program: pseudo-counts on a few features, and none for a free topic.
//!
//! A topic's pseudo-cell has a usage equal to its counts, so the topic's column of W sums to 1.

use std::sync::Arc;

use topicstream_kernels::Real;
use topicstream_store::Result;

use crate::solver::pseudo_counts::{PseudoCount, PseudoCounts};
use crate::solver::term::{Counts, Dimensions, Loss, Point, PseudoCells, Saved, Subset, Term};

pub const KIND: &str = "guided topics";

pub struct GuidedTopics {
    entries: Vec<PseudoCount>,
    /// The sum of the entries of each topic, free or guided.
    totals: Vec<f64>,
}

/// `entries` are for a fit of `k` topics in all. The numbers are `k`, and then a feature, a topic and a count for each.
pub fn saved<T: Real>(mut entries: Vec<PseudoCount>, k: usize) -> Saved<T> {
    entries.sort_by_key(|entry| (entry.feature, entry.topic));
    let numbers = entries.iter().flat_map(|entry| [entry.feature as f64, entry.topic as f64, entry.count]);
    Saved {
        kind: KIND.to_owned(),
        numbers: [k as f64].into_iter().chain(numbers).collect(),
        ..Saved::default()
    }
}

fn entries_of(numbers: &[f64]) -> Vec<PseudoCount> {
    let entry = |own: &[f64]| PseudoCount { feature: own[0] as usize, topic: own[1] as usize, count: own[2] };
    numbers[1..].chunks_exact(3).map(entry).collect()
}

impl GuidedTopics {
    fn new(entries: Vec<PseudoCount>, k: usize) -> Self {
        let counts: PseudoCounts<f64> = PseudoCounts::Sparse { entries: &entries, k };
        Self { totals: counts.column_sums(), entries }
    }
}

impl<T: Real> Term<T> for GuidedTopics {
    fn accepts(saved: &Saved<T>, Dimensions { features, k, .. }: Dimensions) -> bool {
        let is_valid = |entry: &PseudoCount| {
            entry.feature < features && entry.topic < k && entry.count > 0.0 && entry.count.is_finite()
        };
        saved.numbers.len() % 3 == 1 && saved.numbers[0] == k as f64 && {
            let entries = entries_of(&saved.numbers);
            entries.iter().all(is_valid) && entries.is_sorted_by_key(|entry| entry.feature)
        }
    }

    fn from_saved(saved: &Saved<T>, _: Counts) -> Result<Self> {
        Ok(Self::new(entries_of(&saved.numbers), saved.numbers[0] as usize))
    }

    fn on_subsample(self: Arc<Self>, Subset { share, .. }: Subset) -> Result<Arc<dyn Term<T>>> {
        let scaled = self.entries.iter().map(|&entry| PseudoCount { count: entry.count * share, ..entry });
        Ok(Arc::new(Self::new(scaled.collect(), self.totals.len())))
    }

    /// Half the deviance of the pseudo-cells, which is 0 for topics that equal their programs.
    fn add_to_loss(&self, Point { pair, .. }: Point<T>, loss: &mut Loss) {
        let divergence = |&PseudoCount { feature, topic, count }: &PseudoCount| {
            count * libm::log(count / (self.totals[topic] * pair.w.row(feature)[topic].into()))
        };
        let surplus = self.totals.iter().zip(pair.w.column_sums()).map(|(total, sum)| total * (sum - 1.0));
        loss.penalty += self.entries.iter().map(divergence).chain(surplus).sum::<f64>();
    }

    fn pseudo_cells(&self) -> Option<PseudoCells<'_, T>> {
        let counts = PseudoCounts::Sparse { entries: &self.entries, k: self.totals.len() };
        Some(PseudoCells { counts, usages: &self.totals })
    }
}

//! How alike the topics of different sources are, and which of them are the same.

use rayon::prelude::*;
use topicstream_engine::solver::{Factor, dot};
use topicstream_store::Result;
use topicstream_store::memory::Held;

use super::shared::SharedFeatures;
use crate::run::Attempt;

pub struct Similarities {
    source_of: Vec<usize>,
    cosines: Factor<f64>,
    _held: Held,
}

impl Similarities {
    pub fn of(shared: &SharedFeatures, attempt: &Attempt) -> Result<Self> {
        let count = shared.topics.len();
        let sources = shared.topics[count - 1].source;
        let _held = attempt.memory.hold(count * (32 * count + 200 * sources), "the similarities")?;
        let departures: Vec<Vec<f64>> = shared
            .topics
            .par_iter()
            .map(|topic| {
                let mut departures: Vec<f64> =
                    topic.frequencies.iter().enumerate().map(|(j, &own)| shared.departure(j, own)).collect();
                let length = dot(&departures, &departures).sqrt().max(f64::MIN_POSITIVE);
                departures.iter_mut().for_each(|departure| *departure /= length);
                departures
            })
            .collect();
        let cosines = Factor::from_rows(count, count, |topic, row: &mut [f64]| {
            if !attempt.watch.should_abandon() {
                row.iter_mut()
                    .zip(&departures)
                    .for_each(|(slot, other)| *slot = dot(&departures[topic], other).clamp(-1.0, 1.0));
            }
        });
        attempt.watch.check().map(|()| Self {
            source_of: shared.topics.iter().map(|topic| topic.source).collect(),
            cosines,
            _held,
        })
    }

    /// Each topic, its best match in each other source, and their similarity.
    pub fn best_matches(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        (0..self.source_of.len()).flat_map(move |own| {
            let row = self.cosines.row(own);
            let topics: Vec<usize> =
                (0..row.len()).filter(|&other| self.source_of[other] != self.source_of[own]).collect();
            let by_source = topics.chunk_by(|&a, &b| self.source_of[a] == self.source_of[b]);
            let best = by_source
                .filter_map(|others| others.iter().copied().max_by(|&a, &b| row[a].total_cmp(&row[b])));
            best.map(|other| (own, other, row[other])).collect::<Vec<_>>()
        })
    }

    /// The mean similarity between different members of a group.
    pub fn within(&self, members: &[usize]) -> Option<f64> {
        let pairs = members.len() * (members.len() - 1) / 2;
        (pairs > 0).then(|| {
            (1..members.len()).map(|at| self.sum_between(&members[at..=at], &members[..at])).sum::<f64>()
                / pairs as f64
        })
    }

    fn sum_between(&self, some: &[usize], others: &[usize]) -> f64 {
        some.iter().flat_map(|&own| others.iter().map(move |&other| self.cosines.row(own)[other])).sum()
    }

    /// Joins the groups of the most similar pairs first, unless they share a source or their mean similarity
    /// is below `least`. Returns the largest groups first.
    pub fn groups(&self, least: f64) -> Vec<Vec<usize>> {
        let count = self.source_of.len();
        let similarity = |&(a, b): &(usize, usize)| self.cosines.row(a)[b];
        let mut pairs: Vec<(usize, usize)> = (0..count)
            .flat_map(|a| (a + 1..count).map(move |b| (a, b)))
            .filter(|pair| similarity(pair) >= least)
            .collect();
        pairs.sort_by(|x, y| similarity(y).total_cmp(&similarity(x)));
        let mut group_of: Vec<usize> = (0..count).collect();
        let mut groups: Vec<Vec<usize>> = (0..count).map(|topic| vec![topic]).collect();
        for (a, b) in pairs {
            let kept = group_of[a].min(group_of[b]);
            let gone = group_of[a].max(group_of[b]);
            let shares_source = groups[kept]
                .iter()
                .any(|&own| groups[gone].iter().any(|&other| self.source_of[own] == self.source_of[other]));
            if !shares_source
                && self.sum_between(&groups[kept], &groups[gone])
                    >= least * (groups[kept].len() * groups[gone].len()) as f64
            {
                let moved = std::mem::take(&mut groups[gone]);
                moved.iter().for_each(|&topic| group_of[topic] = kept);
                groups[kept].extend(moved);
            }
        }
        groups.retain(|members| !members.is_empty());
        groups.iter_mut().for_each(|members| members.sort_unstable());
        groups.sort_by_key(|members| std::cmp::Reverse(members.len()));
        groups
    }
}

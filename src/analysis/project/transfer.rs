//! Labels new cells by a vote of the fitted cells whose proportions are nearest.

use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, StringArray};
use topicstream_exchange::names::Levels;
use topicstream_store::{Error, Result};

use super::neighbours::{FittedCells, Member};
use crate::run::{Attempt, Results};

/// About this many fitted cells may vote, which keeps a vote as cheap as the cell's projection.
const MOST_VOTERS: usize = 20_000;
const NEIGHBOURS: usize = 30;
/// A vote ends early once it has taken in half the voters of a label, and at least this many. The voters beyond would
/// outvote a rare label however distinct it is, above all where each of them stands for many cells.
const FEWEST_DECIDING: usize = 3;
/// A label needs a few cells to be told from its neighbours.
const MOST_LABELS: usize = MOST_VOTERS / 4;

pub struct Voters {
    labels: Vec<String>,
    cells: FittedCells,
}

impl Voters {
    /// The memory that a vote takes.
    pub const BYTES_PER_THREAD: usize = MOST_VOTERS * size_of::<f32>();

    /// Takes all the cells of the rare labels in the annotation `column`, and an even sample of the others.
    pub fn read(results: &Results, column: &str, attempt: &Attempt) -> Result<Self> {
        let levels =
            Levels::read(&results.labels(None, column)?, results.summary.header.data.cells, &attempt.memory)?;
        let refuse = |labels: usize| {
            let cause = format!("the annotation {column:?} has {labels} labels on cells with counts");
            Err(Error::input(&results.run, cause, format!("choose one with 1 to {MOST_LABELS}")))
        };
        if levels.names.len() > MOST_LABELS {
            return refuse(levels.names.len());
        }
        let cells = FittedCells::sample(
            results,
            [MOST_VOTERS, levels.names.len()],
            |cell, _| levels.of(cell),
            attempt,
        )?;
        if cells.members.is_empty() { refuse(0) } else { Ok(Self { labels: levels.names.clone(), cells }) }
    }

    /// The winning label for a cell with these proportions, and its share of the vote.
    fn vote(&self, shares: &[f64]) -> (&str, f64) {
        // Few labelled cells call for fewer neighbours.
        let count = NEIGHBOURS.min(self.cells.members.len().isqrt());
        let mut ballots: Vec<Member> =
            self.cells.nearest(shares, count).into_iter().map(|near| near.1).collect();
        let is_deciding = |&end: &usize| {
            let label = ballots[end - 1].kind;
            let votes = ballots[..end].iter().filter(|ballot| ballot.kind == label).count();
            votes == self.cells.sizes[label].div_ceil(2).max(FEWEST_DECIDING)
        };
        ballots.truncate((1..count).find(is_deciding).unwrap_or(count));
        ballots.sort_unstable_by_key(|ballot| ballot.kind);
        let total: f64 = ballots.iter().map(|ballot| ballot.weight).sum();
        let tallies = ballots
            .chunk_by(|a, b| a.kind == b.kind)
            .map(|same| (same[0].kind, same.len() as f64 * same[0].weight));
        let (label, weight) = tallies.max_by(|a, b| a.1.total_cmp(&b.1)).expect("a voter");
        (&self.labels[label], (weight / total).min(1.0))
    }

    /// The label and the confidence of each cell; null for one without proportions.
    pub fn label<'a>(&self, cells: impl Iterator<Item = Option<&'a [f64]>>) -> [ArrayRef; 2] {
        let votes: Vec<_> = cells.map(|shares| shares.map(|shares| self.vote(shares))).collect();
        [
            Arc::new(votes.iter().map(|vote| vote.map(|vote| vote.0)).collect::<StringArray>()),
            Arc::new(votes.iter().map(|vote| vote.map(|vote| vote.1)).collect::<Float64Array>()),
        ]
    }
}

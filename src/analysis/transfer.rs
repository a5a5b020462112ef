//! Labels new cells by a vote of the fitted cells whose proportions are nearest.

use std::sync::Arc;

use arrow_array::{ArrayRef, Float64Array, StringArray};
use topicstream_exchange::names::Levels;
use topicstream_store::memory::Held;
use topicstream_store::{Error, Result};

use crate::run::{Attempt, Results};

/// About this many fitted cells may vote, which keeps a vote as cheap as the cell's projection.
const MOST_VOTERS: usize = 20_000;
const NEIGHBOURS: usize = 30;
/// A vote ends early once it has taken in half the voters of a label, and at least this many. The voters beyond would
/// outvote a rare label however distinct it is, above all where each of them stands for many cells.
const FEWEST_DECIDING: usize = 3;
const BLOCK: usize = 32;
/// A label needs a few cells to be told from its neighbours.
const MOST_LABELS: usize = MOST_VOTERS / 4;

pub struct Voters {
    labels: Vec<String>,
    /// For each topic, the square root of each voter's share. Rows of these have length 1.
    roots: Vec<Vec<f32>>,
    /// Each voter's label, and the number of cells that it stands for.
    voters: Vec<(usize, f64)>,
    /// For each label, the number of its voters with which a vote ends.
    deciding: Vec<usize>,
    _held: Held,
}

impl Voters {
    /// The memory that a vote takes.
    pub const BYTES_PER_THREAD: usize = MOST_VOTERS * size_of::<f32>();

    /// Takes all the cells of the rare labels in the annotation `column`, and an even sample of the others.
    pub fn read(results: &Results, column: &str, Attempt { memory, watch, .. }: &Attempt) -> Result<Self> {
        let cells = results.summary.header.data.cells;
        let k = results.summary.k();
        let levels = Levels::read(&results.labels(None, column)?, cells, memory)?;
        let mut sizes = vec![0_usize; levels.names.len()];
        results
            .each_cell(watch, |cell, _| levels.of(cell).into_iter().for_each(|label| sizes[label] += 1))?;
        if sizes.iter().all(|&size| size == 0) || sizes.len() > MOST_LABELS {
            let cause = format!(
                "the annotation {column:?} has {} labels on cells with counts",
                sizes.iter().filter(|&&size| size > 0).count()
            );
            return Err(Error::input(&results.run, cause, format!("choose one with 1 to {MOST_LABELS}")));
        }
        let taken = |most: usize| sizes.iter().map(|&size| size.min(most)).sum::<usize>();
        let most = (1..=MOST_VOTERS).collect::<Vec<_>>().partition_point(|&most| taken(most) <= MOST_VOTERS);
        let _held = memory.hold(2 * taken(most) * (4 * k + 16), "the labelled cells")?;
        let deciding = sizes.iter().map(|&size| size.min(most).div_ceil(2).max(FEWEST_DECIDING)).collect();
        let mut this = Self {
            labels: levels.names.clone(),
            roots: vec![Vec::new(); k],
            voters: Vec::new(),
            deciding,
            _held,
        };
        let mut seen = vec![0; sizes.len()];
        results.each_cell(watch, |cell, row| {
            let Some(label) = levels.of(cell) else { return };
            let wanted = sizes[label].min(most);
            seen[label] += 1;
            if seen[label] * wanted / sizes[label] > (seen[label] - 1) * wanted / sizes[label] {
                this.roots.iter_mut().zip(row).for_each(|(roots, share)| roots.push(share.sqrt() as f32));
                this.voters.push((label, sizes[label] as f64 / wanted as f64));
            }
        })?;
        Ok(this)
    }

    /// The winning label for a cell with these proportions, and its share of the vote.
    fn vote(&self, shares: &[f64]) -> (&str, f64) {
        let mut closeness = vec![0.0_f32; self.voters.len()];
        for (roots, share) in self.roots.iter().zip(shares).filter(|topic| *topic.1 > 1e-12) {
            let own = share.sqrt() as f32;
            closeness.iter_mut().zip(roots).for_each(|(sum, root)| *sum += own * root);
        }
        // Few labelled cells call for fewer neighbours.
        let count = NEIGHBOURS.min(closeness.len().isqrt());
        let mut nearest: Vec<(f32, usize)> = Vec::with_capacity(count + 1);
        let mut least = f32::NEG_INFINITY;
        for (block, values) in closeness.chunks(BLOCK).enumerate() {
            // Most blocks have no voter near enough, which vector instructions can tell.
            if !values.iter().fold(false, |is_near, &value| is_near | (value > least)) {
                continue;
            }
            for (&value, voter) in values.iter().zip(block * BLOCK..) {
                if value > least {
                    nearest.insert(nearest.partition_point(|near| near.0 >= value), (value, voter));
                    nearest.truncate(count);
                    least = nearest.get(count - 1).map_or(least, |last| last.0);
                }
            }
        }
        let mut ballots: Vec<(usize, f64)> = nearest.iter().map(|near| self.voters[near.1]).collect();
        let is_deciding = |&end: &usize| {
            let label = ballots[end - 1].0;
            ballots[..end].iter().filter(|ballot| ballot.0 == label).count() == self.deciding[label]
        };
        ballots.truncate((1..ballots.len()).find(is_deciding).unwrap_or(count));
        ballots.sort_unstable_by_key(|ballot| ballot.0);
        let total: f64 = ballots.iter().map(|ballot| ballot.1).sum();
        let tallies =
            ballots.chunk_by(|a, b| a.0 == b.0).map(|same| (same[0].0, same.len() as f64 * same[0].1));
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

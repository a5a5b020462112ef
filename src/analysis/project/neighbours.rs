//! A sample of a run's cells, in which to find those whose proportions are nearest to a new cell's.

use topicstream_store::Result;
use topicstream_store::memory::Held;

use crate::run::{Attempt, Results};

const BLOCK: usize = 32;

/// A cell of the sample.
#[derive(Clone, Copy)]
pub struct Member {
    pub kind: usize,
    /// The number of fitted cells that it stands for.
    pub weight: f64,
}

pub struct FittedCells {
    /// For each topic, the square root of each member's share. A member's roots have length 1.
    roots: Vec<Vec<f32>>,
    pub members: Vec<Member>,
    /// The number of members of each kind.
    pub sizes: Vec<usize>,
    _held: Held,
}

impl FittedCells {
    /// Takes about `most` cells: all those of the rare kinds, and an even sample of the others. `kind_of` gives a
    /// number below `kinds` for a cell and its proportions, or `None` to leave it out.
    pub fn sample(
        results: &Results,
        [most, kinds]: [usize; 2],
        kind_of: impl Fn(usize, &[f64]) -> Option<usize>,
        Attempt { memory, watch, .. }: &Attempt,
    ) -> Result<Self> {
        let k = results.summary.k();
        let mut totals = vec![0_usize; kinds];
        results.each_cell(watch, |cell, row| {
            kind_of(cell, row).into_iter().for_each(|kind| totals[kind] += 1)
        })?;
        let taken = |each: usize| totals.iter().map(|&total| total.min(each)).sum::<usize>();
        let each = (1..=most).collect::<Vec<_>>().partition_point(|&each| taken(each) <= most).max(1);
        let mut this = Self {
            _held: memory
                .hold(taken(each) * (4 * k + 2 * size_of::<Member>()), "a sample of the fitted cells")?,
            roots: (0..k).map(|_| Vec::with_capacity(taken(each))).collect(),
            members: Vec::with_capacity(taken(each)),
            sizes: totals.iter().map(|&total| total.min(each)).collect(),
        };
        let mut seen = vec![0; kinds];
        results.each_cell(watch, |cell, row| {
            let Some(kind) = kind_of(cell, row) else { return };
            let (wanted, total) = (this.sizes[kind], totals[kind]);
            seen[kind] += 1;
            if seen[kind] * wanted / total > (seen[kind] - 1) * wanted / total {
                this.roots.iter_mut().zip(row).for_each(|(roots, share)| roots.push(share.sqrt() as f32));
                this.members.push(Member { kind, weight: total as f64 / wanted as f64 });
            }
        })?;
        Ok(this)
    }

    /// The proportions of the member at `place`.
    pub fn shares(&self, place: usize) -> Vec<f64> {
        self.roots.iter().map(|roots| f64::from(roots[place]).powi(2)).collect()
    }

    /// Whether `count` members have a cosine above `least` with a cell. A usual cell soon has them.
    pub fn has_near(&self, shares: &[f64], count: usize, least: f32) -> bool {
        const STRIDE: usize = 8;
        let own: Vec<f32> = shares.iter().map(|share| share.sqrt() as f32).collect();
        let near_in = |first: usize| {
            let mut closeness = [0.0_f32; BLOCK];
            for (roots, own) in self.roots.iter().zip(&own).filter(|topic| *topic.1 > 1e-6) {
                closeness.iter_mut().zip(&roots[first..]).for_each(|(sum, root)| *sum += own * root);
            }
            closeness.iter().filter(|&&value| value > least).count()
        };
        // Cells are often sorted by sample or kind, so the blocks are taken from all over.
        let mut blocks =
            (0..STRIDE).flat_map(|offset| (offset * BLOCK..self.members.len()).step_by(STRIDE * BLOCK));
        let mut found = 0;
        blocks.any(|first| {
            found += near_in(first);
            found >= count
        })
    }

    /// The `count` members that are nearest to a cell with these proportions, the nearest first, each with the
    /// cosine between their roots.
    pub fn nearest(&self, shares: &[f64], count: usize) -> Vec<(f32, Member)> {
        let mut closeness = vec![0.0_f32; self.members.len()];
        for (roots, share) in self.roots.iter().zip(shares).filter(|topic| *topic.1 > 1e-12) {
            let own = share.sqrt() as f32;
            closeness.iter_mut().zip(roots).for_each(|(sum, root)| *sum += own * root);
        }
        let mut nearest: Vec<(f32, Member)> = Vec::with_capacity(count + 1);
        let mut least = f32::NEG_INFINITY;
        for (values, members) in closeness.chunks(BLOCK).zip(self.members.chunks(BLOCK)) {
            // Most blocks have no member near enough, which vector instructions can tell.
            if !values.iter().fold(false, |is_near, &value| is_near | (value > least)) {
                continue;
            }
            for (&value, &member) in values.iter().zip(members) {
                if value > least {
                    nearest.insert(nearest.partition_point(|near| near.0 >= value), (value, member));
                    nearest.truncate(count);
                    least = nearest.get(count - 1).map_or(least, |last| last.0);
                }
            }
        }
        nearest
    }
}

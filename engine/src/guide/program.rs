//! The program behind a supported gene set: which genes it has, and how many counts of each.

use rayon::prelude::*;

use super::baseline::Signature;
use crate::solver::{Pair, dot};

/// The z of a gene is taken to be normal around this if it belongs to the program, and around 0 if not.
const MEMBER_Z: f64 = 3.0;
/// The chance that a gene belongs, before the counts are seen.
const LISTED_CHANCE: f64 = 0.5;
const UNLISTED_CHANCE: f64 = 0.004;
/// Genes with less chance than this are left out.
const LEAST_CHANCE: f64 = 0.02;
/// A program takes up as many genes as it keeps, or this many if that is more.
const MOST_TAKEN_UP: usize = 50;
/// A gene that is taken up changes, for its abundance, by at least this share of what the kept genes typically do.
/// The most abundant genes would otherwise enter for a trace of change, and outweigh the program.
const LEAST_CHANGE: f64 = 0.25;
/// Evenness is measured on at most about this many cells, with this share of a gene's mean rate added to each rate.
const CELLS_FOR_EVENNESS: usize = 10_000;
const RATE_FLOOR: f64 = 0.05;
/// The level of a program in cells that do not use it is taken from the free topics, at this quantile of the counts.
const RESTING_QUANTILE: f64 = 0.25;

/// The chance that a gene with this standardised `z` belongs to the program.
pub fn chance(z: f64, is_listed: bool) -> f64 {
    let prior = if is_listed { LISTED_CHANCE } else { UNLISTED_CHANCE };
    1.0 / (1.0 + (1.0 - prior) / prior * libm::exp(MEMBER_Z * (MEMBER_Z / 2.0 - z)))
}

/// The genes that may belong to the program. A gene's change is its slope over its abundance.
pub fn signature(z: &[f32], listed: &[usize], changes: &[f32]) -> Signature {
    let change = |gene: usize| f64::from(changes[gene]);
    let is_listed = |gene: usize| listed.binary_search(&gene).is_ok();
    let genes = (0..z.len()).map(|gene| (gene, chance(z[gene].into(), is_listed(gene))));
    let likely = genes.filter(|&(gene, chance)| chance >= LEAST_CHANCE && change(gene) > 0.0);
    let (mut genes, mut others): (Signature, Signature) = likely.partition(|gene| is_listed(gene.0));
    let mut changes: Vec<f64> =
        genes.iter().filter(|gene| gene.1 >= 0.5).map(|gene| change(gene.0)).collect();
    changes.sort_by(f64::total_cmp);
    let typical = changes.get(changes.len() / 2).copied().unwrap_or(f64::INFINITY);
    others.retain(|gene| change(gene.0) >= LEAST_CHANGE * typical);
    others.sort_by(|a, b| z[b.0].total_cmp(&z[a.0]));
    genes.extend(others.into_iter().take(changes.len().max(MOST_TAKEN_UP)));
    genes.sort_by_key(|gene| gene.0);
    genes
}

/// The `listed` genes that more likely belong than not.
pub fn kept(signature: &Signature, listed: &[usize]) -> Vec<usize> {
    let is_kept = |gene: &&(usize, f64)| gene.1 >= 0.5 && listed.binary_search(&gene.0).is_ok();
    signature.iter().filter(is_kept).map(|gene| gene.0).collect()
}

/// Lowers the amounts of the unlisted `genes`, if they would add up to more than those of the `listed` ones.
pub fn limit_unlisted(genes: &mut Vec<(usize, f64)>, listed: &[usize]) {
    let is_listed = |gene: usize| listed.binary_search(&gene).is_ok();
    let [own, others] = [true, false]
        .map(|kind| genes.iter().filter(|gene| is_listed(gene.0) == kind).map(|gene| gene.1).sum::<f64>());
    genes.iter_mut().filter(|gene| !is_listed(gene.0)).for_each(|gene| gene.1 *= (own / others).min(1.0));
    genes.retain(|gene| gene.1 > 0.0);
}

/// The counts of each gene that are due to a program, in the order of the features.
#[derive(Clone, Debug)]
pub struct Program(pub Vec<(usize, f64)>);

/// The geometric over the arithmetic mean of a gene's frequency in some cells, each with its weight and size.
fn evenness(Pair { h, w }: &Pair<f32>, gene: usize, cells: &[(usize, f64, f64)]) -> f64 {
    let row: Vec<f64> = w.row(gene).iter().map(|&w| w.into()).collect();
    let frequencies: Vec<f64> = cells.iter().map(|&(cell, _, size)| dot(h.row(cell), &row) / size).collect();
    let mean_of = |term: &dyn Fn(f64) -> f64| {
        let terms = cells.iter().zip(&frequencies).map(|(cell, &frequency)| cell.1 * term(frequency));
        terms.sum::<f64>() / cells.iter().map(|cell| cell.1).sum::<f64>()
    };
    let mean = mean_of(&|frequency| frequency);
    libm::exp(mean_of(&|frequency| libm::log(frequency / mean + RATE_FLOOR))) / (1.0 + RATE_FLOOR)
}

impl Program {
    /// Each gene gets its slope on the cells' `scores`, which are not negative, times their sum.
    ///
    /// A topic adds the same genes to every kind of cell. A gene that is far higher in one kind than in the other users would make
    /// the topic follow that kind, so its counts are lowered by the square of its evenness under the `free` topics.
    pub fn of(signature: &Signature, slopes: &[f32], scores: &[f64], free: &Pair<f32>) -> Self {
        let sums = free.w.column_sums();
        let users: Vec<usize> = (0..scores.len()).filter(|&cell| scores[cell] > 0.0).collect();
        let sampled = users.iter().step_by(users.len().div_ceil(CELLS_FOR_EVENNESS).max(1));
        let cells: Vec<_> =
            sampled.map(|&cell| (cell, scores[cell].powi(2), dot(free.h.row(cell), &sums))).collect();
        let usage: f64 = scores.iter().sum();
        let counts = |&(gene, chance): &(usize, f64)| {
            (gene, chance * f64::from(slopes[gene]) * usage * evenness(free, gene, &cells).powi(2))
        };
        Self(signature.par_iter().map(counts).filter(|gene| gene.1 > 0.0).collect())
    }

    pub fn total(&self) -> f64 {
        self.0.iter().map(|gene| gene.1).sum()
    }

    /// Σ √(p q) of the two programs' frequencies, from 0 to 1.
    pub fn overlap(&self, other: &Self) -> f64 {
        let shared = |&(gene, counts): &(usize, f64)| {
            other.0.binary_search_by_key(&gene, |own| own.0).map_or(0.0, |at| (counts * other.0[at].1).sqrt())
        };
        self.0.iter().map(shared).sum::<f64>() / (self.total() * other.total()).sqrt()
    }

    pub fn mean_of(programs: &[&Self]) -> Self {
        let mut all: Vec<_> = programs.iter().flat_map(|program| program.0.iter().copied()).collect();
        all.sort_by_key(|gene| gene.0);
        let mean = |same: &[(usize, f64)]| {
            (same[0].0, same.iter().map(|gene| gene.1).sum::<f64>() / programs.len() as f64)
        };
        Self(all.chunk_by(|a, b| a.0 == b.0).map(mean).collect())
    }

    pub fn levels_in(&self, free: &Pair<f32>) -> Levels {
        let share = |(topic, sum): (usize, &f64)| {
            self.0.iter().map(|gene| f64::from(free.w.row(gene.0)[topic])).sum::<f64>() / sum
        };
        let (shares, sizes): (Vec<f64>, _) =
            (free.w.column_sums().iter().enumerate().map(share).collect(), free.topic_sizes());
        let mut order: Vec<usize> = (0..shares.len()).collect();
        order.sort_by(|&a, &b| shares[a].total_cmp(&shares[b]));
        let mut left = RESTING_QUANTILE * sizes.iter().sum::<f64>();
        let reaches = |&topic: &usize| {
            left -= sizes[topic];
            left <= 0.0
        };
        Levels { resting: order.into_iter().find(reaches).map_or(0.0, |topic| shares[topic]), shares, sizes }
    }
}

/// How much the free topics have of a program's genes.
pub struct Levels {
    /// Their share of each topic, and of one whose cells do not use the program.
    shares: Vec<f64>,
    resting: f64,
    /// The counts of each topic.
    sizes: Vec<f64>,
}

impl Levels {
    /// The part of a topic's counts of those genes that is not the program's.
    pub fn resting_part(&self, topic: usize) -> f64 {
        (self.resting / self.shares[topic]).min(1.0)
    }

    /// The topic with the most counts of the program.
    pub fn largest_holder(&self) -> usize {
        let counts = |topic: &usize| (self.shares[*topic] - self.resting) * self.sizes[*topic];
        (0..self.sizes.len()).max_by(|a, b| counts(a).total_cmp(&counts(b))).unwrap_or(0)
    }
}

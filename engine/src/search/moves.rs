//! Moves between the optima of a dense matrix. Each adds topics, lets them settle, and prunes as many.
//!
//! Held topics stay first throughout. Pseudo-cells need one topic each, so they act only in the fit to the end.

use rand::RngExt;
use topicstream_kernels::Isa;
use topicstream_store::{Result, Watch};

use super::divide::divide;
use super::order::best_order;
use super::prune::prune;
use super::stand_in::StandIn;
use crate::random::{Generator, draw};
use crate::solver::dense::{Constraints, DenseFit, Effort};
use crate::solver::{Factor, Pair};

/// A new topic starts with this share of every line, which is enough for a sweep to see its use.
const NEW_SHARE: f32 = 0.01;

/// The iterations in which new topics find their place, in which the others make up for pruned ones, and at most
/// in which a fit converges. After 6, new topics are still undervalued, and most trials miss the best optimum of an atlas.
const SETTLING: usize = 15;
const ADJUSTING: usize = 3;
const CONVERGING: usize = 30;
/// A move adds this share of K, and at least two topics.
const ADDED: f64 = 0.25;

/// A fit ends when three iterations gain less than this for each nonzero of the counts.
const TOLERANCE: f64 = 2e-5;

/// A topic's column of H, and its column of W.
type Topic = [Vec<f32>; 2];

fn with_topics(pair: &Pair<f32>, topics: &[Topic]) -> Pair<f32> {
    let k = pair.h.k();
    let widen = |factor: &Factor<f32>, side: usize| {
        Factor::from_rows(factor.rows(), k + topics.len(), |line, row| {
            row[..k].copy_from_slice(factor.row(line));
            row[k..].iter_mut().zip(topics).for_each(|(slot, topic)| *slot = topic[side][line]);
        })
    };
    Pair { h: widen(&pair.h, 0), w: widen(&pair.w, 1) }
}

/// What the moves on one stand-in share.
pub struct Mover<'a> {
    stand_in: &'a StandIn,
    isa: Isa,
    tolerance: f64,
    watch: &'a Watch,
}

impl<'a> Mover<'a> {
    /// The stand-in was made from counts with this many `nonzeros`.
    pub fn new(stand_in: &'a StandIn, isa: Isa, nonzeros: u64, watch: &'a Watch) -> Self {
        Self { stand_in, isa, tolerance: TOLERANCE * nonzeros as f64, watch }
    }

    fn held(&self) -> usize {
        self.stand_in.held_topics.as_ref().map_or(0, Factor::k)
    }

    fn fit_with(
        &self,
        pair: &Pair<f32>,
        pseudo: Option<&Factor<f32>>,
        most_iterations: usize,
    ) -> Result<DenseFit> {
        self.watch.check()?;
        let effort = Effort { most_iterations, tolerance: self.tolerance };
        Ok(self.stand_in.matrix.fit(self.isa, pair, Constraints { held: self.held(), pseudo }, effort))
    }

    fn fit(&self, pair: &Pair<f32>, most_iterations: usize) -> Result<DenseFit> {
        self.fit_with(pair, None, most_iterations)
    }

    /// The optimum that `pair` leads to.
    pub fn converge(&self, pair: &Pair<f32>) -> Result<DenseFit> {
        match self.stand_in.pseudo_counts.as_ref() {
            None => self.fit(pair, CONVERGING),
            pseudo => self.fit_with(
                &pair.select(&best_order(pair, &pair.topic_shares(), 1.0, self.held(), pseudo)),
                pseudo,
                CONVERGING,
            ),
        }
    }

    /// The fit with one topic besides the held ones.
    fn smallest_fit(&self) -> Result<Pair<f32>> {
        let flat = &self.stand_in.flat;
        let Some(held) = &self.stand_in.held_topics else { return Ok(flat.clone()) };
        let mut pair = flat.select(&vec![0; held.k() + 1]);
        pair.h.scale(&vec![1.0 / pair.w.k() as f64; pair.w.k()]);
        pair.replace_first_topics(held);
        Ok(self.fit(&pair, ADJUSTING)?.pair)
    }

    /// Topics for the rows and columns that `pair` fits worst. Each is either a row's own profile, which finds
    /// a kind of cell, or is used by the rows as much as one column is, which finds a programme of features.
    fn missing_topics(&self, pair: &Pair<f32>, count: usize, rng: &mut Generator) -> Vec<Topic> {
        let misfits = self.stand_in.matrix.misfits(self.isa, pair);
        let (rows, columns) = self.stand_in.matrix.shape();
        // Squaring favours the worst lines over the many that are fitted a little badly.
        let mut misfits = misfits
            .each_ref()
            .map(|side| side.iter().map(|&loss| f64::from(loss.max(0.0)).powi(2)).collect::<Vec<_>>());
        let [totals, shares] = [&self.stand_in.flat.h, &self.stand_in.flat.w].map(Factor::values);
        let topic = |_| {
            if rng.random_bool(0.5) {
                let i = draw(&mut misfits[0], rng);
                let profile = (0..columns)
                    .map(|j| self.stand_in.matrix.count(i, j) / totals[i] + NEW_SHARE * shares[j]);
                [totals.iter().map(|total| NEW_SHARE * total).collect(), profile.collect()]
            } else {
                let j = draw(&mut misfits[1], rng);
                let usage =
                    (0..rows).map(|i| self.stand_in.matrix.count(i, j) / shares[j] + NEW_SHARE * totals[i]);
                let profile =
                    (0..columns).map(|other| shares[other] * if other == j { 0.5 } else { NEW_SHARE });
                [usage.collect(), profile.collect()]
            }
        };
        (0..count).map(topic).collect()
    }

    /// Fits `pair`, prunes it to `k` topics in stages, and fits that to the end.
    fn reduce(&self, pair: &Pair<f32>, k: usize) -> Result<DenseFit> {
        let mut pair = self.fit(pair, SETTLING)?.pair;
        loop {
            let surplus = (pair.h.k() - k) / 2;
            let left = if 16 * surplus < k { k } else { k + surplus };
            pair = prune(&pair, left, self.held(), self.isa, self.watch)?;
            if left == k {
                return self.converge(&pair);
            }
            pair = self.fit(&pair, ADJUSTING)?.pair;
        }
    }

    /// An optimum that owes nothing to any other.
    pub fn fresh(&self, k: usize, rng: &mut Generator) -> Result<DenseFit> {
        self.extend(self.smallest_fit()?, k, rng)
    }

    /// Given `topics` of the counts, with the usages that suit them.
    pub fn adopt(&self, topics: &Factor<f32>) -> Pair<f32> {
        let effort = Effort { most_iterations: SETTLING, tolerance: self.tolerance };
        let constraints = Constraints { held: topics.k(), pseudo: None };
        self.stand_in.matrix.fit(self.isa, &self.stand_in.with_topics(topics), constraints, effort).pair
    }

    /// An optimum from a `pair` with fewer than `k` topics. They are added in doubling stages, beyond `k`, and pruned.
    pub fn extend(&self, mut pair: Pair<f32>, k: usize, rng: &mut Generator) -> Result<DenseFit> {
        let most = k + (k - pair.h.k()).max(k / 3 + 1);
        loop {
            let added = (pair.h.k() + 2).min(most - pair.h.k());
            pair = with_topics(&pair, &self.missing_topics(&pair, added, rng));
            if pair.h.k() == most {
                return self.reduce(&pair, k);
            }
            pair = self.fit(&pair, ADJUSTING)?.pair;
        }
    }

    /// The optimum of `start`, and those of this many `moves`, each from the best so far. They add missing topics
    /// and divide present ones by turns.
    pub fn wander(&self, start: &Pair<f32>, moves: usize, rng: &mut Generator) -> Result<Vec<DenseFit>> {
        let k = start.h.k();
        let added = ((ADDED * k as f64) as usize).max(2);
        let mut optima = vec![self.converge(start)?];
        for number in 0..moves {
            let best = &optima.iter().min_by(|a, b| a.loss.total_cmp(&b.loss)).expect("one is there").pair;
            let wider = match number % 2 {
                0 => with_topics(best, &self.missing_topics(best, added, rng)),
                _ => divide(best, k + added, rng),
            };
            optima.push(self.reduce(&wider, k)?);
        }
        Ok(optima)
    }
}

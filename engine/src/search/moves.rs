//! Moves between the optima of a dense matrix. Each changes a few topics, and fits to the end.
//!
//! Held topics stay first throughout. Pseudo-cells need one topic each, so they act only in the fit to the end.

use rand::RngExt;
use topicstream_kernels::Isa;
use topicstream_store::{Result, Watch};

use super::merge::{self, Criterion};
use super::order::best_order;
use super::similarity::Departures;
use super::stand_in::StandIn;
use crate::random::Generator;
use crate::solver::dense::{Constraints, DenseFit, Effort};
use crate::solver::{Factor, Pair};

/// A new topic starts with this share of every line, which is enough for a sweep to see its use.
const NEW_SHARE: f32 = 0.01;

/// The iterations in which new topics find their place, in which a merge shows its loss, and at most
/// in which a trial converges.
const SETTLING: usize = 7;
const JUDGING: usize = 3;
const CONVERGING: usize = 30;

/// A fit ends when three iterations gain less than this for each nonzero of the counts.
const TOLERANCE: f64 = 2e-5;

/// The most topics that one move takes out.
const MOST_REDIVIDED: usize = 4;
/// Even a topic that every optimum has may be taken out, as if its stability were lower by this.
const LEAST_DOUBT: f64 = 0.01;

/// A topic's column of H, and its column of W.
type Topic = [Vec<f32>; 2];

fn column(factor: &Factor<f32>, topic: usize) -> Vec<f32> {
    factor.values()[topic..].iter().step_by(factor.k()).copied().collect()
}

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

/// Draws a position with a chance in proportion to its weight, and sets that weight to zero.
fn draw(weights: &mut [f64], rng: &mut Generator) -> usize {
    let mut left = rng.random::<f64>() * weights.iter().sum::<f64>();
    let is_spent = |weight: &f64| {
        left -= weight;
        left < 0.0
    };
    let drawn = weights.iter().position(is_spent).unwrap_or_else(|| rng.random_range(0..weights.len()));
    weights[drawn] = 0.0;
    drawn
}

/// An optimum that moves start from.
pub struct Parent<'a> {
    pub pair: &'a Pair<f32>,
    /// For each topic, its mean cosine with its partners in the best optima.
    pub stability: Vec<f64>,
    /// How badly each row, and each column, is fitted.
    pub misfits: [Vec<f32>; 2],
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
        Ok(self.fit(&pair, JUDGING)?.pair)
    }

    /// Topics for what `pair` fits worst.
    fn missing_topics(&self, pair: &Pair<f32>, count: usize, rng: &mut Generator) -> Vec<Topic> {
        self.topics_for(&self.stand_in.matrix.misfits(self.isa, pair), count, rng)
    }

    /// Topics for the rows and columns with large `misfits`. Each is either a row's own profile, which finds
    /// a kind of cell, or is used by the rows as much as one column is, which finds a programme of features.
    fn topics_for(&self, misfits: &[Vec<f32>; 2], count: usize, rng: &mut Generator) -> Vec<Topic> {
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

    /// Fits `pair`, merges it down to `k` topics in stages, and fits that to the end.
    fn reduce(&self, pair: &Pair<f32>, k: usize) -> Result<DenseFit> {
        let mut fit = self.fit(pair, SETTLING)?;
        while fit.pair.h.k() > k {
            let left = k + (fit.pair.h.k() - k) / 3;
            // Either criterion can pick a pair that is dear to merge, so where they differ both are tried.
            let first = merge::merge(&fit.pair, left, self.held(), Criterion::FeaturesAndCells, self.watch)?;
            let second = merge::merge(&fit.pair, left, self.held(), Criterion::Features, self.watch)?;
            let other =
                (first.h.values() != second.h.values()).then(|| self.fit(&second, JUDGING)).transpose()?;
            fit = self.fit(&first, JUDGING)?;
            fit = other.filter(|other| other.loss < fit.loss).unwrap_or(fit);
        }
        self.converge(&fit.pair)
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

    /// An optimum from a `pair` with fewer than `k` topics. They are added in doubling stages, beyond `k`, and merged down.
    pub fn extend(&self, mut pair: Pair<f32>, k: usize, rng: &mut Generator) -> Result<DenseFit> {
        let most = k + (k / 3 + 1).min(16);
        loop {
            let added = (pair.h.k() + 2).min(most - pair.h.k());
            pair = with_topics(&pair, &self.missing_topics(&pair, added, rng));
            if pair.h.k() == most {
                return self.reduce(&pair, k);
            }
            pair = self.fit(&pair, JUDGING)?.pair;
        }
    }

    /// Tries a few new topics in place of the weakest.
    pub fn renew(&self, pair: &Pair<f32>, rng: &mut Generator) -> Result<DenseFit> {
        let k = pair.h.k();
        let count = rng.random_range(1..=2 + k / 8);
        self.reduce(&with_topics(pair, &self.missing_topics(pair, count, rng)), k)
    }

    /// Takes out a few topics, mostly those of low stability, and puts in as many new ones for the rows
    /// and columns that lose most by that. Good optima differ in how a few topics divide their work.
    pub fn redivide(
        &self,
        Parent { pair, stability, misfits }: &Parent,
        rng: &mut Generator,
    ) -> Result<DenseFit> {
        let k = pair.h.k();
        let held = self.held();
        let count = rng.random_range(2..=MOST_REDIVIDED).min(k - held.max(1));
        let mut doubts: Vec<f64> =
            stability.iter().map(|stability| (1.0 - stability + LEAST_DOUBT).powi(2)).collect();
        (0..count).for_each(|_| _ = draw(&mut doubts[held..], rng));
        let kept: Vec<usize> = (0..k).filter(|&topic| doubts[topic] > 0.0).collect();
        let fewer = self.fit(&pair.select(&kept), JUDGING)?.pair;
        let mut rises = self.stand_in.matrix.misfits(self.isa, &fewer);
        for (after, before) in rises.iter_mut().zip(misfits) {
            after.iter_mut().zip(before).for_each(|(after, before)| *after -= before);
        }
        self.converge(&with_topics(&fewer, &self.topics_for(&rises, count, rng)))
    }

    /// Tries the topics of `other` that `pair` lacks most.
    pub fn cross(&self, pair: &Pair<f32>, other: &Pair<f32>, rng: &mut Generator) -> Result<DenseFit> {
        let k = pair.h.k();
        let shares = &self.stand_in.shares;
        let cosines = Departures::of(&other.w, shares).cosines(&Departures::of(&pair.w, shares));
        let mut novelties: Vec<f64> = cosines.iter().map(|cosine| (1.0 - cosine).powi(2)).collect();
        let borrow = |_| {
            let topic = draw(&mut novelties, rng);
            [column(&other.h, topic).iter().map(|usage| 0.3 * usage).collect(), column(&other.w, topic)]
        };
        let count = 1 + cosines.iter().filter(|&&cosine| cosine < 0.9).count().div_ceil(2).min(4);
        let topics: Vec<Topic> = (0..count.min(k)).map(borrow).collect();
        self.reduce(&with_topics(pair, &topics), k)
    }
}

//! Collects the best distinct optima of the stand-ins.

use rand::RngExt;
use rayon::prelude::*;
use topicstream_kernels::{Isa, Real};
use topicstream_store::matrix::Totals;
use topicstream_store::{Memory, Result, Watch};

use super::moves::{Mover, Parent};
use super::route::Route;
use super::similarity::{Departures, distinct};
use super::size::TRIALS;
use super::stand_in::{StandIn, StandIns};
use crate::random::{Purpose, stream};
use crate::solver::dense::DenseFit;
use crate::solver::team::Team;
use crate::solver::{Factor, Pair};

/// Moves start from one of this many best optima.
const PARENTS: usize = 4;
/// An optimum is dropped if its loss exceeds the best by this share, on the coarse stand-in and on the fine
/// one. Each is twice the largest gap that an optimum which then won on real cells was seen to have.
const COARSE_MARGIN: f64 = 0.03;
const FINE_MARGIN: f64 = 0.015;
/// An optimum whose topics all have partners with this cosine in a better one is a variant of that. The
/// stand-in misjudges the two alike, so a variant races only if there is room.
const VARIANT: f64 = 0.75;
/// The optima that are carried to the fine stand-in, and those over which stability is measured.
const LEADERS: usize = 10;

/// The best of `fits` in order, without those that repeat a better one.
fn best_distinct(mut fits: Vec<DenseFit>, stand_in: &StandIn) -> Vec<DenseFit> {
    fits.sort_by(|a, b| a.loss.total_cmp(&b.loss));
    distinct(fits, TRIALS, |fit| Departures::of(&fit.pair.w, &stand_in.shares))
}

/// The first of `optima`, which are in order: at most `most`, within the share `margin` of the best loss.
fn leaders(optima: &[DenseFit], most: usize, margin: f64) -> &[DenseFit] {
    let limit = optima[0].loss + margin * optima[0].loss.abs();
    &optima[..optima.partition_point(|fit| fit.loss <= limit).min(most)]
}

/// The topics of the best `optima`.
fn leading_topics(optima: &[DenseFit], stand_in: &StandIn) -> Vec<Departures> {
    optima.iter().take(LEADERS).map(|fit| Departures::of(&fit.pair.w, &stand_in.shares)).collect()
}

/// For each of `topics`, its mean cosine with its partners in all the optima that were `seen`.
fn stability(topics: &Departures, seen: &[Departures]) -> Vec<f64> {
    let cosines: Vec<Vec<f64>> = seen.par_iter().map(|others| topics.cosines(others)).collect();
    let sum = |topic: usize| cosines.iter().map(|cosines| cosines[topic].clamp(0.0, 1.0)).sum::<f64>();
    (0..cosines[0].len()).map(|topic| sum(topic) / seen.len() as f64).collect()
}

/// A start on the pilot.
pub struct Finalist<T> {
    pub pair: Pair<T>,
    /// For each topic, its mean cosine with its partners in the best optima.
    pub stability: Vec<f64>,
}

pub struct Explorer<'a> {
    pub stand_ins: &'a StandIns,
    /// The pilot's totals.
    pub totals: &'a Totals,
    pub route: &'a Route,
    pub isa: Isa,
    pub team: &'a Team,
    pub memory: &'a Memory,
    pub watch: &'a Watch,
}

impl Explorer<'_> {
    fn mover<'m>(&'m self, stand_in: &'m StandIn) -> Mover<'m> {
        Mover::new(stand_in, self.isa, self.totals.nonzeros, self.watch)
    }

    /// Makes `count` fits side by side. The ranks take them in turns, and all get all of them.
    fn share_out(
        &self,
        count: usize,
        fit: impl Fn(usize) -> Result<DenseFit> + Sync,
    ) -> Result<Vec<DenseFit>> {
        let team = self.team;
        let maker = |number: usize| number % team.size();
        let make = |number: usize| (maker(number) == team.rank()).then(|| fit(number)).transpose();
        let make_all = || (0..count).into_par_iter().with_max_len(1).map(make).collect::<Result<Vec<_>>>();
        let bytes = self.route.bytes_per_trial(self.totals.features.len());
        let made = self.memory.run_pieces(count.div_ceil(team.size()), bytes, make_all)?;
        let pass_on = |(number, own): (usize, Option<DenseFit>)| {
            let mut shape =
                own.as_ref().map_or([0; 3], |own| [own.pair.h.rows(), own.pair.w.rows(), own.pair.h.k()]);
            team.broadcast(maker(number), &mut shape);
            let [rows, columns, k] = shape;
            let blank = || DenseFit {
                pair: Pair { h: Factor::zeros(rows, k), w: Factor::zeros(columns, k) },
                loss: 0.0,
            };
            let mut fit = own.unwrap_or_else(blank);
            team.broadcast(maker(number), fit.pair.h.values_mut());
            team.broadcast(maker(number), fit.pair.w.values_mut());
            team.broadcast(maker(number), std::slice::from_mut(&mut fit.loss));
            fit
        };
        Ok(made.into_iter().enumerate().map(pass_on).collect())
    }

    /// The best of `optima` and of a round of trials, which move from `parents` or else start afresh.
    pub fn round(
        &self,
        stand_in: &StandIn,
        round: u32,
        optima: &[DenseFit],
        parents: &[DenseFit],
    ) -> Result<Vec<DenseFit>> {
        let mover = self.mover(stand_in);
        let seen = leading_topics(parents, stand_in);
        let parent = |place: usize| {
            let pair = &parents[place].pair;
            Parent {
                pair,
                stability: stability(&seen[place], &seen),
                misfits: stand_in.matrix.misfits(self.isa, pair),
            }
        };
        let best: Vec<Parent> = (0..parents.len().min(PARENTS)).into_par_iter().map(parent).collect();
        let trial = |number: usize| {
            let rng = &mut stream(self.route.seed, Purpose::Move, round as usize * TRIALS + number);
            if best.is_empty() {
                return mover.fresh(self.route.k, rng);
            }
            let parent = &best[rng.random_range(0..best.len())];
            match number % 8 {
                0 => mover.renew(parent.pair, rng),
                1 if parents.len() > 1 => {
                    mover.cross(parent.pair, &parents[rng.random_range(0..parents.len())].pair, rng)
                }
                _ => mover.redivide(parent, rng),
            }
        };
        let mut fits = self.share_out(TRIALS, trial)?;
        fits.extend_from_slice(optima);
        Ok(best_distinct(fits, stand_in))
    }

    /// Refits the best optima of the coarse stand-in on the fine one.
    pub fn screen(&self, optima: &[DenseFit]) -> Result<Vec<DenseFit>> {
        let StandIns { coarse, fine } = self.stand_ins;
        let mover = self.mover(fine);
        let close = leaders(optima, LEADERS, COARSE_MARGIN);
        let refit = |fit: &DenseFit| mover.converge(&fine.sum(&coarse.lift(&fit.pair, self.totals)));
        Ok(best_distinct(self.share_out(close.len(), |number| refit(&close[number]))?, fine))
    }

    /// The first of `optima` as a start on the pilot, which any edition of the route could go on from.
    pub fn best_so_far<T: Real>(&self, stand_in: &StandIn, optima: &[DenseFit]) -> Finalist<T> {
        Finalist { pair: stand_in.lift(&optima[0].pair, self.totals), stability: Vec::new() }
    }

    /// The optima of the fine stand-in that could end best on real cells, the most likely first.
    pub fn finalists<T: Real>(&self, optima: &[DenseFit]) -> Vec<Finalist<T>> {
        let fine = &self.stand_ins.fine;
        let seen = leading_topics(optima, fine);
        let is_variant =
            |&place: &usize| seen[..place].iter().any(|better| seen[place].least_cosine(better) >= VARIANT);
        let mut places: Vec<usize> = (0..leaders(optima, LEADERS, FINE_MARGIN).len()).collect();
        places.sort_by_cached_key(is_variant);
        let finalist = |place: usize| Finalist {
            pair: fine.lift(&optima[place].pair, self.totals),
            stability: stability(&seen[place], &seen),
        };
        places.into_iter().take(self.route.finalists()).map(finalist).collect()
    }
}

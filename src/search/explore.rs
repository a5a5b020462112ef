//! Collects the best distinct optima of the stand-ins.

use rand::RngExt;
use rayon::prelude::*;
use topicstream_store::matrix::Totals;
use topicstream_store::{Result, Watch};

use super::moves::Mover;
use super::route::{self, Route};
use super::similarity::Departures;
use super::stand_in::StandIns;
use crate::kernels::{Isa, Real};
use crate::random::{Purpose, stream};
use crate::solver::dense::DenseFit;
use crate::solver::team::Team;
use crate::solver::{Factor, Pair};

/// The trials in one round, which run side by side, and the optima that are kept between rounds.
pub const TRIALS: usize = 16;
/// Moves start from one of this many best optima.
const PARENTS: usize = 4;
/// Two fits are the same optimum if every topic has a partner with at least this cosine.
const SAME: f64 = 0.9;
/// A fit ends when three iterations gain less than this for each nonzero of the pilot.
const TOLERANCE: f64 = 2e-5;
/// The best optimum on real cells has been seen at most half this share behind the best loss on the
/// coarse stand-in, and on the fine one.
const COARSE_MARGIN: f64 = 0.03;
const FINE_MARGIN: f64 = 0.01;
/// The optima that are screened, and the iterations that each gets.
const SCREENED: usize = 10;
const SCREENING_ITERATIONS: usize = 12;

/// The best of `fits` in order, without those that repeat a better one.
fn distinct(mut fits: Vec<DenseFit>, shares: &[f64]) -> Vec<(DenseFit, Departures)> {
    fits.sort_by(|a, b| a.loss.total_cmp(&b.loss));
    let mut kept: Vec<(DenseFit, Departures)> = Vec::new();
    for fit in fits {
        let topics = Departures::of(&fit.pair.w, shares);
        let differs =
            |other: &(DenseFit, Departures)| topics.cosines(&other.1).iter().any(|&cosine| cosine < SAME);
        if kept.len() < TRIALS && kept.iter().all(differs) {
            kept.push((fit, topics));
        }
    }
    kept
}

/// A start on the pilot.
pub struct Finalist<T> {
    pub pair: Pair<T>,
    /// For each topic, its mean cosine with its partners in the optima that came close to the best.
    pub stability: Vec<f64>,
}

pub struct Explorer<'a> {
    pub stand_ins: &'a StandIns,
    /// The pilot's totals.
    pub totals: &'a Totals,
    pub route: &'a Route,
    pub isa: Isa,
    pub team: &'a Team,
    pub watch: &'a Watch,
}

impl Explorer<'_> {
    fn mover<'m>(&'m self, matrix: &'m crate::solver::dense::DenseMatrix) -> Mover<'m> {
        Mover::new(matrix, self.isa, TOLERANCE * self.totals.nonzeros as f64, self.watch)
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
        let made = (0..count).into_par_iter().with_max_len(1).map(make).collect::<Result<Vec<_>>>()?;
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
    pub fn round(&self, round: u32, optima: &[DenseFit], parents: &[DenseFit]) -> Result<Vec<DenseFit>> {
        let mover = self.mover(&self.stand_ins.coarse.matrix);
        let trial = |number: usize| {
            let rng = &mut stream(self.route.seed, Purpose::Move, round as usize * TRIALS + number);
            if parents.is_empty() {
                return mover.fresh(self.route.k, rng);
            }
            let parent = &parents[rng.random_range(0..parents.len().min(PARENTS))].pair;
            match number % 3 {
                0 => mover.replace(parent, rng),
                1 if parents.len() > 1 => {
                    mover.cross(parent, &parents[rng.random_range(0..parents.len())].pair, rng)
                }
                _ => mover.renew(parent, rng),
            }
        };
        let mut fits = self.share_out(TRIALS, trial)?;
        fits.extend_from_slice(optima);
        Ok(distinct(fits, &mover.shares).into_iter().map(|fit| fit.0).collect())
    }

    /// The starts that could end best on real cells, the most likely first.
    pub fn screen<T: Real>(&self, optima: &[DenseFit]) -> Result<Vec<Finalist<T>>> {
        let StandIns { coarse, fine } = self.stand_ins;
        let mover = self.mover(&fine.matrix);
        let close = optima
            .iter()
            .take(SCREENED)
            .filter(|fit| fit.loss <= optima[0].loss + COARSE_MARGIN * optima[0].loss.abs());
        let refit =
            |fit: &DenseFit| mover.fit(&fine.sum(&coarse.lift(&fit.pair, self.totals)), SCREENING_ITERATIONS);
        let close: Vec<&DenseFit> = close.collect();
        let fits = self.share_out(close.len(), |number| refit(close[number]))?;
        let fits = distinct(fits, &mover.shares);
        log::debug!(
            "losses on the fine stand-in: {:.0?}",
            fits.iter().map(|fit| fit.0.loss).collect::<Vec<_>>()
        );
        let finalist = |(fit, topics): &(DenseFit, Departures)| {
            let mut stability = vec![0.0; self.route.k];
            for (_, others) in &fits {
                stability
                    .iter_mut()
                    .zip(topics.cosines(others))
                    .for_each(|(mean, cosine)| *mean += cosine.clamp(0.0, 1.0) / fits.len() as f64);
            }
            Finalist { pair: fine.lift(&fit.pair, self.totals), stability }
        };
        let limit = fits[0].0.loss + FINE_MARGIN * fits[0].0.loss.abs();
        Ok(fits
            .iter()
            .take(route::finalists(self.route))
            .filter(|fit| fit.0.loss <= limit)
            .map(finalist)
            .collect())
    }
}

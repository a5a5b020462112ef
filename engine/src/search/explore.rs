//! Collects the optima that independent searches of the stand-ins end at.

use std::ops::Range;

use rayon::prelude::*;
use topicstream_kernels::{Isa, Real};
use topicstream_store::matrix::Totals;
use topicstream_store::{Memory, Result, Watch};

use super::moves::Mover;
use super::route::Route;
use super::similarity::{Departures, distinct};
use super::size::OPTIMA;
use super::stand_in::StandIns;
use crate::random::{Purpose, stream};
use crate::solver::dense::DenseFit;
use crate::solver::team::Team;
use crate::solver::{Factor, Pair};

/// An optimum is dropped if its loss exceeds its trial's best by this share, and does not race if it so exceeds the
/// best of all. That is twice the largest gap that an optimum which then won on real cells was seen to have.
const MARGIN: f64 = 0.015;

/// How many of `optima`, which are in order, are within the margin of the first.
fn leaders(optima: &[DenseFit]) -> usize {
    optima.partition_point(|fit| fit.loss <= optima[0].loss + MARGIN * optima[0].loss.abs()).max(1)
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
    /// One search from nothing. It starts on the coarse stand-in, and returns the optima that it sees on the fine one.
    fn trial(&self, number: usize) -> Result<Vec<DenseFit>> {
        let StandIns { coarse, fine } = self.stand_ins;
        let [on_coarse, on_fine] =
            [coarse, fine].map(|own| Mover::new(own, self.isa, self.totals.nonzeros, self.watch));
        let rng = &mut stream(self.route.seed, Purpose::Move, number);
        let rough = on_coarse.fresh(self.route.k, rng)?.pair;
        on_fine.wander(&fine.sum(&coarse.lift(&rough, self.totals)), self.route.effort.moves, rng)
    }

    /// Makes the trials with these `numbers` side by side. The ranks take them in turns, and all get their good optima.
    fn share_out(&self, numbers: Range<usize>) -> Result<Vec<DenseFit>> {
        let Self { team, route, .. } = *self;
        let maker = |number: usize| number % team.size();
        let make =
            |number: usize| if maker(number) == team.rank() { self.trial(number) } else { Ok(Vec::new()) };
        let make_all =
            || numbers.clone().into_par_iter().with_max_len(1).map(make).collect::<Result<Vec<_>>>();
        let bytes = route.bytes_per_trial(self.totals.features.len());
        let made = self.memory.run_pieces(numbers.len().div_ceil(team.size()), bytes, make_all)?;
        let (rows, columns) = self.stand_ins.fine.matrix.shape();
        let blank = || DenseFit {
            pair: Pair { h: Factor::zeros(rows, route.k), w: Factor::zeros(columns, route.k) },
            loss: 0.0,
        };
        let mut all = Vec::new();
        for (number, mut optima) in numbers.zip(made) {
            optima.resize_with(route.effort.moves + 1, blank);
            for DenseFit { pair, loss } in &mut optima {
                team.broadcast(maker(number), pair.h.values_mut());
                team.broadcast(maker(number), pair.w.values_mut());
                team.broadcast(maker(number), std::slice::from_mut(loss));
            }
            optima.sort_by(|a, b| a.loss.total_cmp(&b.loss));
            // The optima of one trial descend from each other, so crossing them would add little.
            optima.truncate(if route.effort.has_race { leaders(&optima) } else { 1 });
            all.extend(optima);
        }
        Ok(all)
    }

    /// The best of `optima` and of the trials with these `numbers` in order, without those that repeat a better one.
    pub fn round(&self, numbers: Range<usize>, optima: &[DenseFit]) -> Result<Vec<DenseFit>> {
        let mut fits = self.share_out(numbers)?;
        fits.extend_from_slice(optima);
        fits.sort_by(|a, b| a.loss.total_cmp(&b.loss));
        Ok(distinct(fits, OPTIMA, |fit| Departures::of(&fit.pair.w, &self.stand_ins.fine.columns.shares)))
    }

    /// The best of `optima`, at most `most`, as starts on the pilot.
    pub fn starts<T: Real>(&self, optima: &[DenseFit], most: usize) -> Vec<Pair<T>> {
        optima[..leaders(optima)]
            .iter()
            .take(most)
            .map(|fit| self.stand_ins.fine.lift(&fit.pair, self.totals))
            .collect()
    }
}

//! Works through the tasks of the default route, in steps between which all can be saved.

use std::collections::VecDeque;
use std::time::Instant;

use rand::Rng;
use serde::{Deserialize, Serialize};
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::matrix::Totals;

use super::corrected::corrected;
use super::explore::{Explorer, Finalist};
use super::merge::{self, Criterion};
use super::route::{self, Route, Scale, Task};
use super::similarity::Departures;
use super::stand_in::StandIns;
use super::start;
use super::subsample::{self, Subsample};
use super::workspace::Workspace;
use crate::random::{Purpose, stream};
use crate::solver::dense::DenseFit;
use crate::solver::engine::Engine;
use crate::solver::passes::{Passes, Status};
use crate::solver::sharing::ALONE;
use crate::solver::{Model, Pair};

/// A fit in a race is taken to have at most this many times its last gain still to come.
const GAINS_TO_COME: f64 = 5.0;

/// What is known of a fit besides its factors.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Standing {
    /// Its loss when it was last kept.
    loss: Option<f64>,
    /// What its last accepted iteration gained.
    #[serde(default)]
    gain: f64,
    /// Empty if no other optima were seen.
    stability: Vec<f64>,
    /// Whether its topics have been carried over to cells whose H has not been fitted.
    lacks_h: bool,
}

/// A search's state, apart from its factors. A checkpoint holds it as it is, together with
/// [`route::EDITION`], and a release with another edition does not read it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    tasks: VecDeque<Task>,
    in_hand: Standing,
    kept: VecDeque<Standing>,
}

impl Progress {
    /// Whether this is a search of [`Search::settling`], whose one fit is of all the cells.
    pub fn is_settling(&self) -> bool {
        self.tasks.len() == 1 && matches!(self.tasks[0], Task::Em)
    }
}

/// What a search ends with.
pub struct Found<T> {
    pub engine: Engine<T>,
    /// Whether H still has to be fitted to the topics.
    pub lacks_h: bool,
    /// For each topic, how closely it recurs in the best optima that were seen. Empty if none were.
    pub stability: Vec<f64>,
}

/// What can be made again from the counts after a restart.
#[derive(Default)]
struct Derived {
    subsample: Option<Subsample>,
    stand_ins: Option<StandIns>,
}

pub struct Search<T> {
    pub progress: Progress,
    /// The fit in hand, of the subsample or all cells that it has rows of H for.
    pub engine: Option<Engine<T>>,
    /// Fits that have been set aside.
    pub kept: Vec<Pair<T>>,
    /// The best optima of the coarse stand-in.
    pub optima: Vec<DenseFit>,
    derived: Derived,
}

/// The workspace on this many cells: all of them, or a subsample, which is kept for next time.
fn level<'a>(
    space: &Workspace<'a>,
    cells: usize,
    seed: u64,
    kept: &'a mut Option<Subsample>,
) -> Result<Workspace<'a>> {
    kept.take_if(|held| held.matrix.cells() != cells);
    let Subsample { matrix, batches } = match kept {
        _ if cells >= space.matrix.cells() => return Ok(*space),
        Some(held) => held,
        None => {
            let began = Instant::now();
            let drawn = subsample::draw(space, cells, seed)?;
            space.watch.allow_for_preparation(began);
            kept.insert(drawn)
        }
    };
    Ok(Workspace { matrix, batches: batches.as_ref(), ..*space })
}

impl Derived {
    /// With batches, the stand-ins are made from counts that are corrected by the multipliers of `fit`.
    fn explorer<'a, T: Real>(
        &'a mut self,
        space: &Workspace<'a>,
        route: &'a Route,
        fit: Option<&Pair<T>>,
    ) -> Result<Explorer<'a>> {
        let Workspace { isa, sharing, watch, .. } = *space;
        let scale = Scale::of(space.matrix, route);
        let pilot = level(space, scale.pilot, route.seed, &mut self.subsample)?;
        let stand_ins = match &mut self.stand_ins {
            Some(stand_ins) => stand_ins,
            none => {
                let began = Instant::now();
                let corrected = pilot.batches.map(|batches| corrected(&pilot, batches, fit)).transpose()?;
                let pause = |_| watch.should_abandon();
                let passes = Passes {
                    sharing,
                    ..Passes::plain(corrected.as_ref().unwrap_or(pilot.matrix), isa, &pause)
                };
                let made = StandIns::new(
                    &passes,
                    scale.stand_in.ok_or_else(|| space.inconsistent())?,
                    route.seed,
                    watch,
                )?;
                watch.allow_for_preparation(began);
                none.insert(made)
            }
        };
        Ok(Explorer { stand_ins, totals: &pilot.matrix.totals, route, isa, team: &sharing.team, watch })
    }
}

impl<T: Real> Default for Search<T> {
    /// The whole default route, whose tasks are listed at the first step.
    fn default() -> Self {
        Self::resumed(Progress::default(), None, Vec::new(), Vec::new())
    }
}

impl<T: Real> Search<T> {
    /// A few EM iterations on all cells, which settle a start whose free topics are random.
    pub fn settling(engine: Engine<T>) -> Self {
        Self::resumed(
            Progress { tasks: [Task::Em].into(), ..Progress::default() },
            Some(engine),
            Vec::new(),
            Vec::new(),
        )
    }

    pub fn resumed(
        mut progress: Progress,
        engine: Option<Engine<T>>,
        kept: Vec<Pair<T>>,
        optima: Vec<DenseFit>,
    ) -> Self {
        progress.kept.resize(kept.len(), Standing::default());
        Self { progress, engine, kept, optima, derived: Derived::default() }
    }

    /// Whether it has a fit of real cells.
    pub fn has_fit(&self) -> bool {
        self.engine.is_some() || !self.kept.is_empty()
    }

    /// Replaces the remaining tasks by the shortest way from the best fit so far to all `cells`. There
    /// must be such a fit.
    pub fn cut_short(&mut self, cells: usize) {
        self.engine.iter_mut().for_each(Engine::return_to_best);
        let best_kept =
            [Task::Cut { most: 1, margin: 0.0 }, Task::Take].into_iter().filter(|_| !self.kept.is_empty());
        self.progress.tasks = best_kept.chain([Task::Merge, Task::Grow { cells }]).collect();
    }

    /// Does a task or an iteration, or as much of one as `pause` allows.
    pub fn step(
        &mut self,
        space: &Workspace,
        route: &Route,
        model: &Model<T>,
        pause: &(dyn Fn() -> bool + Sync),
    ) -> Result<Option<Found<T>>> {
        if self.progress.tasks.is_empty() {
            self.progress.tasks = route::plan(space, route);
        }
        let task = self.progress.tasks[0];
        let mut follow_ups = Vec::new();
        match task {
            Task::Explore { .. } | Task::Screen | Task::Refine { .. } | Task::Nominate => {
                self.explore(task, space, route)?
            }
            Task::RandomStart { attempt } => {
                let matrix = level(
                    space,
                    Scale::of(space.matrix, route).pilot,
                    route.seed,
                    &mut self.derived.subsample,
                )?
                .matrix;
                let seed = if attempt == 0 {
                    route.seed
                } else {
                    stream(route.seed, Purpose::Restart, attempt as usize).next_u64()
                };
                // Fits that race are whole on every rank, even if the pilot has all the cells.
                self.engine = Some(Engine::new(start::random(matrix, &ALONE, route.k, seed), model));
            }
            Task::Heat { cells, iterations } if self.kept.len() > 1 => {
                let iterate = Task::Iterate { cells, most: iterations, least_gain: None };
                follow_ups = [Task::Take, Task::Grow { cells }, Task::FitH, iterate, Task::Keep]
                    .repeat(self.kept.len());
            }
            Task::Heat { .. } => {}
            Task::DropStandIns => {
                self.optima = Vec::new();
                self.derived.stand_ins = None;
            }
            Task::Cut { most, margin } => self.cut(most, margin, &space.matrix.totals),
            Task::Take => {
                let mut standing = self.progress.kept.pop_front().ok_or_else(|| space.inconsistent())?;
                let pair = self.kept.remove(0);
                // In order of size, the topics of one optimum get the same numbers from any seed.
                let shares = pair.topic_shares();
                let mut order: Vec<usize> = (0..shares.len()).collect();
                order[model.fixed..].sort_by(|&p, &q| shares[q].total_cmp(&shares[p]));
                standing.stability =
                    order.iter().filter_map(|&topic| standing.stability.get(topic).copied()).collect();
                self.progress.in_hand = standing;
                self.engine = Some(Engine::new(pair.select(&order), model));
            }
            Task::Keep => {
                let engine = self.engine.take().ok_or_else(|| space.inconsistent())?;
                let loss = Some(engine.scalars.loss).filter(|loss| loss.is_finite());
                self.progress.kept.push_back(Standing { loss, ..std::mem::take(&mut self.progress.in_hand) });
                self.kept.push(engine.into_best());
            }
            Task::Merge | Task::Grow { .. } => self.reshape(task, space, route, model)?,
            Task::Em | Task::Iterate { .. } | Task::FitH => {
                if self.improve(task, space, route, model, pause)?.is_paused() {
                    return Ok(None);
                }
            }
        }
        self.progress.tasks.pop_front();
        follow_ups.into_iter().rev().for_each(|task| self.progress.tasks.push_front(task));
        if !self.progress.tasks.is_empty() {
            return Ok(None);
        }
        let Standing { lacks_h, stability, .. } = std::mem::take(&mut self.progress.in_hand);
        Ok(Some(Found {
            engine: self.engine.take().ok_or_else(|| space.inconsistent())?,
            lacks_h,
            stability,
        }))
    }

    /// Does a task on the stand-ins.
    fn explore(&mut self, task: Task, space: &Workspace, route: &Route) -> Result<()> {
        let is_round = |task: &&Task| matches!(task, Task::Explore { .. } | Task::Refine { .. });
        if let Task::Explore { round, .. } | Task::Refine { round } = task {
            let rounds = round as usize + self.progress.tasks.iter().filter(is_round).count();
            space.watch.show("searching for the best topics", round as usize, rounds);
        }
        let explorer =
            self.derived.explorer(space, route, self.engine.as_ref().map(|engine| &engine.best))?;
        let StandIns { coarse, fine } = explorer.stand_ins;
        let (from, to) = match task {
            Task::Explore { .. } => (coarse, coarse),
            Task::Screen => (coarse, fine),
            _ => (fine, fine),
        };
        let shape = |fit: &DenseFit| ((fit.pair.h.rows(), fit.pair.w.rows()), fit.pair.h.k(), fit.pair.w.k());
        // Kernels that round differently can make another stand-in, which the saved optima do not fit.
        self.optima.retain(|fit| shape(fit) == (from.matrix.shape(), route.k, route.k));
        let optima = &self.optima;
        self.optima = match task {
            Task::Explore { round, is_fresh: true } => explorer.round(to, round, optima, &[])?,
            Task::Explore { round, .. } | Task::Refine { round } => {
                explorer.round(to, round, optima, optima)?
            }
            _ if optima.is_empty() => explorer.round(to, 0, &[], &[])?,
            Task::Screen => explorer.screen(optima)?,
            _ => std::mem::take(&mut self.optima),
        };
        let best = &self.optima[0];
        log::debug!("{task:?}: {} optima, the best with a loss of {:.0}", self.optima.len(), best.loss);
        let finalists = match task {
            Task::Nominate => explorer.finalists(&self.optima),
            // The best so far is kept as a start too, which any edition of the route can go on from.
            _ => vec![Finalist { pair: to.lift(&best.pair, explorer.totals), stability: Vec::new() }],
        };
        let parts = |Finalist { pair, stability }| (pair, Standing { stability, ..Standing::default() });
        (self.kept, self.progress.kept) = finalists.into_iter().map(parts).unzip();

        Ok(())
    }

    fn cut(&mut self, most: usize, margin: f64, totals: &Totals) {
        let loss = |fit: &(Pair<T>, Standing)| fit.1.loss.unwrap_or(f64::INFINITY);
        let mut fits: Vec<_> = self.kept.drain(..).zip(self.progress.kept.drain(..)).collect();
        fits.sort_by(|a, b| loss(a).total_cmp(&loss(b)));
        let best = fits.first().map_or(0.0, loss);
        fits.retain(|fit| {
            loss(fit) == best || loss(fit) - GAINS_TO_COME * fit.1.gain - best <= margin * best.abs()
        });
        let shares: Vec<f64> = totals.features.iter().map(|sum| (sum + 1.0) / totals.total).collect();
        let topics = |pair: &Pair<T>| Departures::of(&pair.w, &shares);
        for (pair, standing) in fits {
            let repeats = |better: &Pair<T>| topics(&pair).is_same_optimum(&topics(better));
            if self.kept.len() < most && !self.kept.iter().any(repeats) {
                self.kept.push(pair);
                self.progress.kept.push_back(standing);
            }
        }
    }

    /// Gives the fit in hand other topics, or other cells.
    fn reshape(&mut self, task: Task, space: &Workspace, route: &Route, model: &Model<T>) -> Result<()> {
        let best = &self.engine.as_ref().ok_or_else(|| space.inconsistent())?.best;
        match task {
            Task::Merge if best.h.k() > route.k => {
                self.engine = Some(Engine::new(
                    merge::merge(best, route.k, Criterion::FeaturesAndCells, space.watch)?,
                    model,
                ));
            }
            Task::Grow { cells } if cells > best.h.rows() => {
                let larger = level(space, cells, route.seed, &mut self.derived.subsample)?;
                let fit = self.engine.take().expect("just seen").into_best();
                let chosen = || subsample::choose(space.matrix, fit.h.rows(), route.seed);
                let usage = space.batches.map(|all| all.assignment.of_cells(&chosen()).usage(&fit.h));
                let assignment = larger.batches.map(|batches| &batches.assignment);
                self.engine = Some(Engine::new(
                    start::grown(larger.matrix, space.sharing, fit, model.fixed, usage.zip(assignment)),
                    model,
                ));
                self.progress.in_hand.lacks_h = true;
            }
            _ => {}
        }
        Ok(())
    }

    /// Does a part of a task that passes over the cells of the fit in hand.
    fn improve(
        &mut self,
        task: Task,
        space: &Workspace,
        route: &Route,
        model: &Model<T>,
        pause: &(dyn Fn() -> bool + Sync),
    ) -> Result<Status> {
        let engine = self.engine.as_mut().ok_or_else(|| space.inconsistent())?;
        let cells = engine.best.h.rows();
        let pause = |_| pause();
        let passes = level(space, cells, route.seed, &mut self.derived.subsample)?.passes(&pause);
        let (plan, most, least_gain) = match task {
            Task::Iterate { cells: meant, .. } if cells > meant => return Ok(Status::Done),
            Task::Iterate { most, least_gain, .. } => {
                (Scale::of(space.matrix, route).plan(cells, route), most, least_gain)
            }
            Task::Em => (route::EM, route::EM_ITERATIONS, None),
            _ if self.progress.in_hand.lacks_h => {
                let status = engine.fit_h(&passes, model)?;
                self.progress.in_hand.lacks_h = status.is_paused();
                return Ok(status);
            }
            _ => return Ok(Status::Done),
        };
        space.watch.show(
            &format!("refining the topics on {cells} cells"),
            engine.scalars.iterations as usize,
            most as usize,
        );
        let before = engine.scalars.loss;
        if engine.iterate(&passes, model, plan)?.is_paused() {
            return Ok(Status::Paused);
        }
        // A rejected step gains nothing, and the first steps have little momentum, so neither is a sign of the end.
        let gain = before - engine.scalars.loss;
        if gain > 0.0 && gain.is_finite() {
            self.progress.in_hand.gain = gain;
        }
        let has_settled =
            engine.scalars.iterations >= 3 && gain > 0.0 && least_gain.is_some_and(|least| gain < least);

        if !has_settled && engine.scalars.iterations < most {
            return Ok(Status::Paused);
        }
        log::debug!(
            "{cells} cells: a loss of {:.1} after {} iterations",
            engine.scalars.loss,
            engine.scalars.iterations
        );
        Ok(Status::Done)
    }
}

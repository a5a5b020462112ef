//! Works through the tasks of the default route, in steps between which all can be saved.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use rand::Rng;
use serde::{Deserialize, Serialize};
use topicstream_kernels::Real;
use topicstream_store::Result;

use super::divide::divide;
use super::explore::Explorer;
use super::order::best_order;
use super::prune::prune;
use super::route::{self, Route};
use super::similarity::distinct;
use super::stability::{Columns, stability};
use super::stand_in::{StandIn, StandIns};
use super::start;
use super::subsample::{self, Subsample};
use super::tasks::{self, ONLY_BEST, Task};
use super::workspace::Workspace;
use crate::random::{Purpose, stream};
use crate::solver::dense::DenseFit;
use crate::solver::engine::{Engine, Scalars};
use crate::solver::sharing::ALONE;
use crate::solver::term::{FreeFit, Guidance, Multipliers, Scratch};
use crate::solver::{Model, Pair, weights};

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
    /// Whether its topics have been carried over to cells whose H has not been fitted.
    lacks_h: bool,
}

/// A search's state, apart from its factors. A checkpoint holds it as it is, together with
/// [`tasks::EDITION`], and a release with another edition does not read it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    tasks: VecDeque<Task>,
    in_hand: Standing,
    kept: VecDeque<Standing>,
    /// Those of the stand-in that the optima belong to.
    columns: Columns,
    /// That of the fit in hand, once it has been rated.
    stability: Vec<f64>,
}

/// Whether a step of the search has finished its task.
#[derive(PartialEq)]
enum TaskState {
    Finished,
    /// A pass has paused, or further iterations are due.
    Open,
}

/// What a search ends with.
pub struct Found<T> {
    pub engine: Engine<T>,
    /// Whether H still has to be fitted to the topics.
    pub lacks_h: bool,
    /// For each topic, how closely it recurs in the best optima that were seen. Empty if none were.
    pub stability: Vec<f64>,
    /// What has been found of any gene sets. The engine has their topics, and its model must get their terms.
    pub guidance: Option<Guidance<T>>,
}

/// What can be made again from the counts after a restart.
#[derive(Default)]
struct Derived<T> {
    subsample: Option<Subsample<T>>,
    stand_ins: Option<StandIns>,
}

pub struct Search<T> {
    pub progress: Progress,
    /// The fit in hand, of the subsample or all cells that it has rows of H for.
    pub engine: Option<Engine<T>>,
    /// Fits that have been set aside.
    pub kept: Vec<Pair<T>>,
    /// The best optima of the fine stand-in.
    pub optima: Vec<DenseFit>,
    derived: Derived<T>,
}

/// The workspace on this many cells: all of them, or a subsample, which is kept for next time.
fn level<'a, T: Real>(
    space: &Workspace<'a, T>,
    cells: usize,
    seed: u64,
    kept: &'a mut Option<Subsample<T>>,
) -> Result<Workspace<'a, T>> {
    kept.take_if(|held| held.matrix.cells() != cells);
    let Subsample { matrix, model } = match kept {
        _ if cells >= space.matrix.cells() => return Ok(*space),
        Some(held) => held,
        None => {
            let began = Instant::now();
            let drawn = subsample::draw(space, &subsample::choose(space.matrix, cells, seed))?;
            space.watch.allow_for_preparation(began);
            kept.insert(drawn)
        }
    };
    Ok(Workspace { matrix, model, ..*space })
}

impl<T: Real> Derived<T> {
    fn explorer<'a>(
        &'a mut self,
        space: &Workspace<'a, T>,
        route: &'a Route,
        in_hand: Option<&Engine<T>>,
    ) -> Result<Explorer<'a>> {
        let Workspace { isa, sharing, memory, watch, .. } = *space;
        let pilot = level(space, route.pilot, route.seed, &mut self.subsample)?;
        let stand_ins = match &mut self.stand_ins {
            Some(stand_ins) => stand_ins,
            none => {
                let size = route.stand_in.ok_or_else(|| pilot.inconsistent())?;
                none.insert(StandIns::of(&pilot, size, route.seed, in_hand.map(|engine| &engine.best))?)
            }
        };
        Ok(Explorer {
            stand_ins,
            totals: &pilot.matrix.totals,
            route,
            isa,
            team: &sharing.team,
            memory,
            watch,
        })
    }
}

impl<T: Real> Default for Search<T> {
    /// The whole default route, whose tasks are listed at the first step.
    fn default() -> Self {
        Self::resumed(Progress::default(), None, Vec::new(), Vec::new())
    }
}

impl<T: Real> Search<T> {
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

    /// Replaces the remaining tasks by the shortest way from the best fit so far to all `cells`, with `k` free
    /// topics. There must be such a fit.
    pub fn cut_short(&mut self, cells: usize, k: usize, gene_sets: usize) {
        self.engine.iter_mut().for_each(Engine::return_to_best);
        // Copies with surplus topics come last among the kept fits, so the standings of the others keep their places.
        self.kept.retain(|pair| pair.h.k() == k);
        self.progress.kept.truncate(self.kept.len());
        let best_kept = [ONLY_BEST, Task::Take].into_iter().filter(|_| !self.kept.is_empty());
        self.progress.tasks =
            best_kept.chain([Task::Prune { topics: k }]).chain(tasks::ending(cells, gene_sets)).collect();
    }

    /// Sets the fit in hand aside, unless others are. That forgets its loss, and has its topics numbered again.
    pub fn set_aside(&mut self) {
        if let Some(engine) = self.engine.take_if(|_| self.kept.is_empty()) {
            self.progress.kept.push_back(std::mem::take(&mut self.progress.in_hand));
            self.kept.push(engine.into_best());
        }
    }

    /// Does a task or an iteration, or as much of one as `pause` allows.
    pub fn step(
        &mut self,
        space: &Workspace<T>,
        route: &Route,
        pause: &(dyn Fn() -> bool + Sync),
    ) -> Result<Option<Found<T>>> {
        if self.progress.tasks.is_empty() {
            self.progress.tasks = tasks::of(route);
        }
        let task = self.progress.tasks[0];
        let mut follow_ups = Vec::new();
        let mut state = TaskState::Finished;
        let mut guidance = None;
        match task {
            Task::Explore { first, count } => self.explore(first..first + count, space, route)?,
            Task::Nominate { most } => self.nominate(most, space, route)?,
            Task::Rate => {
                let engine = self.engine.as_ref().ok_or_else(|| space.inconsistent())?;
                self.progress.stability = stability(&engine.best.w, &self.progress.columns, &self.optima);
                (self.optima, self.progress.columns) = Default::default();
            }
            Task::Forget => self.optima.clear(),
            Task::RandomStart { attempt } => self.start_at_random(attempt, space, route)?,
            Task::Heat { cells, iterations }
                if self.kept.len() > 1 || self.progress.kept.iter().any(|own| own.loss.is_none()) =>
            {
                let iterate = Task::Iterate { cells, most: iterations, least_gain: None };
                follow_ups = [Task::Take, Task::Grow { cells }, Task::FitH, iterate, Task::Keep]
                    .repeat(self.kept.len());
            }
            Task::Heat { .. } => {}
            Task::Cut { most, margin } => self.cut(most, margin),
            Task::Take => {
                self.progress.in_hand = self.progress.kept.pop_front().ok_or_else(|| space.inconsistent())?;
                let pair = self.kept.remove(0);
                self.take_in_order(&pair, space, route);
            }
            Task::Challenge => {
                let leader = self.kept.first().ok_or_else(|| space.inconsistent())?;
                let stability = stability(&leader.w, &self.progress.columns, &self.optima);
                follow_ups = tasks::challenge(route, &stability, self.kept.len());
            }
            Task::DivideAll if self.kept.is_empty() => return Err(space.inconsistent()),
            Task::DivideAll => {
                follow_ups = tasks::divide_and_cross(route, route.effort.copies, self.kept.len())
            }
            Task::Copy { place } => {
                let parent = self.kept.get(place).ok_or_else(|| space.inconsistent())?;
                self.engine = Some(Engine::new(parent.clone(), space.model));
            }
            Task::Note => {
                let engine = self.engine.as_ref().ok_or_else(|| space.inconsistent())?;
                self.optima.push(DenseFit {
                    pair: self.progress.columns.in_one_row(&engine.best),
                    loss: engine.scalars.loss,
                });
            }
            Task::Cross => self.cross(space, route)?,
            Task::Renumber => {
                let pair = self.engine.take().ok_or_else(|| space.inconsistent())?.into_best();
                self.take_in_order(&pair, space, route);
            }
            Task::Keep => {
                let engine = self.engine.take().ok_or_else(|| space.inconsistent())?;
                let loss = Some(engine.scalars.loss).filter(|loss| loss.is_finite());
                self.progress.kept.push_back(Standing { loss, ..std::mem::take(&mut self.progress.in_hand) });
                self.kept.push(engine.into_best());
            }
            Task::Divide { .. } | Task::Prune { .. } | Task::Grow { .. } => {
                self.reshape(task, space, route)?
            }
            Task::Guide => guidance = Some(self.guide(space, route)?),
            Task::Em | Task::Iterate { .. } | Task::FitH => {
                state = self.improve(task, space, route, pause)?
            }
        }
        if state == TaskState::Open {
            return Ok(None);
        }
        self.progress.tasks.pop_front();
        follow_ups.into_iter().rev().for_each(|task| self.progress.tasks.push_front(task));
        if !self.progress.tasks.is_empty() {
            return Ok(None);
        }
        let Progress { in_hand: Standing { lacks_h, .. }, stability, .. } =
            std::mem::take(&mut self.progress);
        Ok(Some(Found {
            engine: self.engine.take().ok_or_else(|| space.inconsistent())?,
            lacks_h,
            stability,
            guidance,
        }))
    }

    fn explore(&mut self, trials: Range<usize>, space: &Workspace<T>, route: &Route) -> Result<()> {
        let all = route.effort.trials * route.restarts as usize;
        space.watch.show("searching for the best topics", trials.start, all);
        let explorer = self.derived.explorer(space, route, self.engine.as_ref())?;
        let fine = &explorer.stand_ins.fine;
        self.optima = explorer.round(trials, usable(&mut self.optima, fine, route.k))?;
        let losses: Vec<String> = self.optima.iter().map(|fit| format!("{:.0}", fit.loss)).collect();
        log::debug!("optima of the stand-in: losses of {}", losses.join(", "));
        // Any edition of the route could go on from this start.
        let best = explorer.starts(&self.optima, 1);
        self.keep_starts(best);
        Ok(())
    }

    fn nominate(&mut self, most: usize, space: &Workspace<T>, route: &Route) -> Result<()> {
        let explorer = self.derived.explorer(space, route, self.engine.as_ref())?;
        let fine = &explorer.stand_ins.fine;
        if usable(&mut self.optima, fine, route.k).is_empty() {
            self.optima = explorer.round(0..route.effort.trials, &[])?;
        }
        self.progress.columns = fine.columns.clone();
        let finalists = explorer.starts(&self.optima, most);
        self.keep_starts(finalists);
        self.derived.stand_ins = None;
        Ok(())
    }

    /// Replaces the kept fits, after a task on the stand-ins.
    fn keep_starts(&mut self, starts: Vec<Pair<T>>) {
        self.progress.kept = starts.iter().map(|_| Standing::default()).collect();
        self.kept = starts;
    }

    fn start_at_random(&mut self, attempt: u32, space: &Workspace<T>, route: &Route) -> Result<()> {
        let pilot = level(space, route.pilot, route.seed, &mut self.derived.subsample)?;
        let seed = match attempt {
            0 => route.seed,
            _ => stream(route.seed, Purpose::Restart, attempt as usize).next_u64(),
        };
        // Fits that race are whole on every rank, even if the pilot has all the cells.
        self.engine = Some(Engine::new(start::random(pilot.matrix, &ALONE, route.k, seed), pilot.model));
        Ok(())
    }

    /// Makes `pair` the fit in hand, with its topics in their best order.
    fn take_in_order(&mut self, pair: &Pair<T>, space: &Workspace<T>, route: &Route) {
        // The model of all cells serves here, since the fit's own subsample may not be needed again.
        let model = space.model;
        let growth = route.extent.filled_cells as f64 / pair.h.rows().min(route.extent.filled_cells) as f64;
        let shares = weights::unweighted_shares(pair, space.matrix);
        let order = best_order(pair, &shares, growth, model.held(), model.dense_pseudo_counts());
        let stability = &mut self.progress.stability;
        *stability = order.iter().filter_map(|&topic| stability.get(topic).copied()).collect();
        self.engine = Some(Engine::new(pair.select(&order), model));
    }

    fn cut(&mut self, most: usize, margin: f64) {
        let loss = |fit: &(Pair<T>, Standing)| fit.1.loss.unwrap_or(f64::INFINITY);
        let mut fits: Vec<_> = self.kept.drain(..).zip(self.progress.kept.drain(..)).collect();
        fits.sort_by(|a, b| loss(a).total_cmp(&loss(b)));
        let best = fits.first().map_or(0.0, loss);
        fits.retain(|fit| {
            loss(fit) == best || loss(fit) - GAINS_TO_COME * fit.1.gain - best <= margin * best.abs()
        });
        let columns = &self.progress.columns;
        (self.kept, self.progress.kept) =
            distinct(fits, most, |fit| columns.departures(&fit.0.w)).into_iter().unzip();
    }

    fn cross(&mut self, space: &Workspace<T>, route: &Route) -> Result<()> {
        let (own, other) = self.engine.as_mut().zip(self.kept.last()).ok_or_else(|| space.inconsistent())?;
        // Pruning can be stopped, so both parents stay until it has ended. Only the momentum is freed.
        own.return_to_best();
        let topics = route.most_topics();
        let pruned = prune(&own.best.mean_with(other), topics, space.model.held(), space.isa, space.watch)?;
        self.engine = None;
        self.kept.pop();
        self.progress.kept.pop_back();
        self.engine = Some(Engine::new(pruned, &model_for(topics, space, route)));
        Ok(())
    }

    /// Gives the fit in hand other topics, or other cells.
    fn reshape(&mut self, task: Task, space: &Workspace<T>, route: &Route) -> Result<()> {
        let best = &self.engine.as_ref().ok_or_else(|| space.inconsistent())?.best;
        match task {
            Task::Divide { topics, round } => {
                let wider = divide(best, topics, &mut stream(route.seed, Purpose::Division, round));
                self.engine = None;
                self.engine = Some(Engine::new(wider, &model_for(topics, space, route)));
            }
            Task::Prune { topics } if best.h.k() > topics => {
                let pruned = prune(best, topics, space.model.held(), space.isa, space.watch)?;
                self.engine = None;
                self.engine = Some(Engine::new(pruned, &model_for(topics, space, route)));
            }
            Task::Grow { cells } if cells > best.h.rows() => {
                let larger = level(space, cells, route.seed, &mut self.derived.subsample)?;
                let smaller = self.engine.take().expect("just seen");
                let strengths = smaller.strengths().cloned();
                let mut engine = carry_over(smaller.into_best(), &larger, space, route);
                engine.begin_posterior(strengths, larger.model, larger.matrix);
                self.engine = Some(engine);
                self.progress.in_hand.lacks_h = true;
            }
            _ => {}
        }
        Ok(())
    }

    fn guide(&mut self, space: &Workspace<T>, route: &Route) -> Result<Guidance<T>> {
        let guide = space.model.guide().ok_or_else(|| space.inconsistent())?;
        let pair = &self.engine.as_ref().ok_or_else(|| space.inconsistent())?.best;
        let Workspace { matrix, model, scratch, memory, watch, .. } =
            level(space, pair.h.rows(), route.seed, &mut self.derived.subsample)?;
        let scratch = Scratch { folder: scratch, bytes: memory.spare(), watch };
        let corrected =
            model.multipliers().map(|own| own.divide_out(matrix, Some(pair), scratch)).transpose()?;
        let growth = space.matrix.totals.total / matrix.totals.total;
        let free = FreeFit { pair, held: model.held(), matrix, corrected: corrected.as_ref(), growth, watch };
        let (fit, guidance) = guide.add_topics(free)?;
        (self.engine, self.derived.subsample) = (None, None);
        self.engine = Some(carry_over(fit, space, space, route));
        self.progress.in_hand.lacks_h = true;
        Ok(guidance)
    }

    /// Does a part of a task that passes over the cells of the fit in hand.
    fn improve(
        &mut self,
        task: Task,
        space: &Workspace<T>,
        route: &Route,
        pause: &(dyn Fn() -> bool + Sync),
    ) -> Result<TaskState> {
        let engine = self.engine.as_mut().ok_or_else(|| space.inconsistent())?;
        let cells = engine.best.h.rows();
        let pause = |_| pause();
        let own = level(space, cells, route.seed, &mut self.derived.subsample)?;
        let passes = own.passes(&pause);
        let (method, most, least_gain) = match task {
            Task::Iterate { cells: meant, .. } if cells > meant => return Ok(TaskState::Finished),
            Task::Iterate { most, least_gain, .. } => (route::TUNED, most, least_gain),
            Task::Em => (route::EM, route::EM_ITERATIONS, None),
            _ => {
                let lacks_h = &mut self.progress.in_hand.lacks_h;
                *lacks_h = *lacks_h && engine.fit_h(&passes, own.model, route::TUNED.rule)?.is_paused();
                return Ok(if *lacks_h { TaskState::Open } else { TaskState::Finished });
            }
        };
        let done = engine.scalars.iterations as usize;
        space.watch.show(&format!("refining the topics on {cells} cells"), done, most as usize);
        let before = engine.scalars.loss;
        if engine.iterate(&passes, &model_for(engine.best.h.k(), &own, route), method)?.is_paused() {
            return Ok(TaskState::Open);
        }
        let Scalars { loss, iterations, .. } = engine.scalars;
        // A rejected step gains nothing, and the first steps have little momentum, so neither is a sign of the end.
        let gain = before - loss;
        if gain > 0.0 && gain.is_finite() {
            self.progress.in_hand.gain = gain;
        }
        let has_settled = iterations >= 3 && gain > 0.0 && least_gain.is_some_and(|least| gain < least);
        if !has_settled && iterations < most {
            return Ok(TaskState::Open);
        }
        log::debug!(
            "{cells} cells, {} topics: a loss of {loss:.1} after {iterations} iterations",
            engine.best.h.k()
        );
        Ok(TaskState::Finished)
    }
}

/// A start on the cells of `larger` from the topics of `fit`. `space` has all the cells.
fn carry_over<T: Real>(
    fit: Pair<T>,
    larger: &Workspace<T>,
    space: &Workspace<T>,
    route: &Route,
) -> Engine<T> {
    let chosen = || match fit.h.rows() {
        cells if cells == space.matrix.cells() => (0..cells).collect(),
        cells => subsample::choose(space.matrix, cells, route.seed),
    };
    let usage = space.model.multipliers().map(|all| all.groups().of_cells(&chosen()).usage(&fit.h));
    let groups = usage.zip(larger.model.multipliers().map(Multipliers::groups));
    Engine::new(start::grown(larger.matrix, space.sharing, fit, groups), larger.model)
}

/// The model of `space`, as it applies to a fit with this many `topics`.
fn model_for<T: Real>(topics: usize, space: &Workspace<T>, route: &Route) -> Model<T> {
    if topics > route.k { space.model.for_surplus_topics() } else { space.model.clone() }
}

/// The optima that belong to `stand_in`. After a restart, kernels that round differently can have made another.
fn usable<'a>(optima: &'a mut Vec<DenseFit>, stand_in: &StandIn, k: usize) -> &'a [DenseFit] {
    let shape = |fit: &DenseFit| ((fit.pair.h.rows(), fit.pair.w.rows()), fit.pair.h.k(), fit.pair.w.k());
    optima.retain(|fit| shape(fit) == (stand_in.matrix.shape(), k, k));
    optima
}

#[cfg(test)]
mod tests;

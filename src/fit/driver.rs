//! Advances a run's state to its end, saving checkpoints on the way.

use std::path::Path;
use std::time::{Duration, Instant};

use rand::Rng;
use topicstream_formats::checkpoint::Checkpoints;
use topicstream_formats::matrix::Matrix;
use topicstream_formats::{Error, ErrorKind, Result};

use super::history::{self, Record};
use super::route::{self, Method, Task};
use super::state::State;
use super::{merge, start, subsample};
use crate::kernels::{Isa, Real};
use crate::random::{Purpose, stream};
use crate::resources::Resources;
use crate::solver::engine::{Engine, Stage};
use crate::solver::passes::Passes;
use crate::solver::{Model, Pair};

const DEFAULT_INTERVAL: Duration = Duration::from_secs(60);
/// By default, checkpoints are at least this many times their own cost apart.
const COST_RATIO: u32 = 50;
/// A pass is paused for a checkpoint only once that is this much overdue.
const PATIENCE: Duration = Duration::from_secs(10);

pub struct Driver<'a> {
    pub matrix: &'a Matrix,
    pub isa: Isa,
    pub resources: &'a Resources,
    /// Where scratch files go, and the memory for building them.
    pub scratch: (&'a Path, usize),
}

impl<T: Real> State<T> {
    pub fn losses(&self) -> Vec<f64> {
        self.history.iter().map(|record| record.loss).collect()
    }

    /// Whether the history meets the stopping rules.
    pub fn has_converged(&self) -> bool {
        let settings = &self.header.settings;
        let is_stationary =
            settings.kkt_tolerance.is_none_or(|most| self.history.last().is_some_and(|r| r.kkt <= most));
        history::has_settled(&self.losses(), settings.tolerance) && is_stationary
    }

    /// Whether nothing is left to do.
    pub fn is_finished(&self) -> bool {
        let (done, settings) = (self.header.iterations, &self.header.settings);
        let is_resting = self
            .engine
            .as_ref()
            .is_some_and(|e| e.scalars.stage == Stage::Idle && e.scalars.iterations == done);
        let is_over = match settings.fixed_end() {
            Some(end) => done >= end,
            None => done >= settings.max_iterations || self.has_converged(),
        };
        self.tasks.is_empty() && is_resting && is_over
    }
}

impl Driver<'_> {
    /// Runs to the end, or to a stop, and leaves a checkpoint either way.
    pub fn run<T: Real>(
        &self,
        state: &mut State<T>,
        folder: &topicstream_formats::output::OwnFolder,
        checkpoints: &mut Checkpoints,
    ) -> Result<()> {
        let watch = &self.resources.watch;
        let mut due = Instant::now().checked_add(self.resources.checkpoint_every.unwrap_or(DEFAULT_INTERVAL));
        let mut subsample = None;
        while !state.is_finished() {
            let pause = || {
                watch.stopping()
                    || due.is_some_and(|due| Instant::now().saturating_duration_since(due) > PATIENCE)
            };
            let is_stopping = match self.step(state, &mut subsample, &pause) {
                Err(e) if e.kind() == ErrorKind::Stopped => true,
                outcome => outcome.map(|()| watch.stopping() && !state.is_finished())?,
            };
            if is_stopping || state.is_finished() || due.is_some_and(|due| Instant::now() >= due) {
                let began = Instant::now();
                checkpoints.save(folder, |writer| state.write(writer))?;
                log::debug!("checkpoint saved in {:.3} s", began.elapsed().as_secs_f64());
                let interval = self
                    .resources
                    .checkpoint_every
                    .unwrap_or(DEFAULT_INTERVAL.max(began.elapsed() * COST_RATIO));
                due = Instant::now().checked_add(interval);
            }
            if is_stopping {
                return Err(Error::stopped());
            }
        }
        Ok(())
    }

    /// Does a task or an iteration, or as much of one as `pause` allows.
    pub fn step<T: Real>(
        &self,
        state: &mut State<T>,
        subsample: &mut Option<Matrix>,
        pause: &(dyn Fn() -> bool + Sync),
    ) -> Result<()> {
        let (began, recorded) = (Instant::now(), state.history.len());
        let outcome = match state.tasks.front() {
            Some(&task) => self.work_on(task, state, subsample, pause),
            None => {
                *subsample = None;
                self.iterate(state, pause)
            }
        };
        state.seconds += began.elapsed().as_secs_f64();
        state.history[recorded..].iter_mut().for_each(|record| record.seconds = state.seconds);
        outcome
    }

    /// The matrix with this many cells: the whole one, or a subsample, which is kept for next time.
    fn level<'a>(&'a self, cells: usize, seed: u64, subsample: &'a mut Option<Matrix>) -> Result<&'a Matrix> {
        subsample.take_if(|held| held.cells() != cells);
        Ok(match subsample {
            _ if cells >= self.matrix.cells() => self.matrix,
            Some(held) => held,
            None => subsample.insert(subsample::draw(
                self.matrix,
                cells,
                seed,
                self.scratch.0,
                self.scratch.1,
                &self.resources.watch,
            )?),
        })
    }

    fn work_on<T: Real>(
        &self,
        task: Task,
        state: &mut State<T>,
        subsample: &mut Option<Matrix>,
        pause: &(dyn Fn() -> bool + Sync),
    ) -> Result<()> {
        let (watch, k, seed) = (&self.resources.watch, state.header.settings.k, state.header.settings.seed);
        let no_fit = || Error::damaged(self.scratch.0, "the checkpoint's tasks lack a fit to work on");
        let cells = match task {
            Task::Start { cells, .. } | Task::Grow { cells } => cells,
            _ => state.engine.as_ref().ok_or_else(no_fit)?.best.h.rows(),
        };
        let matrix = self.level(cells.max(1), seed, subsample)?;
        let label = format!("finding a start on {cells} cells");
        let passes = Passes { matrix, isa: self.isa, pause: &|_| pause() };
        // The prior is for K topics on all cells; the search goes without it.
        let plain = Model { prior: None, fixed: state.model.fixed };
        let restart = |state: &mut State<T>, pair: Pair<T>| state.engine = Some(Engine::new(pair, &plain));
        match (task, &mut state.engine) {
            (Task::Start { topics, attempt, spectral, .. }, _) => {
                watch.show(&label, 0, 0, "");
                let seed = if attempt == 0 {
                    seed
                } else {
                    stream(seed, Purpose::Restart, attempt as usize).next_u64()
                };
                let passes = Passes { pause: &|_| watch.stopping(), ..passes };
                restart(
                    state,
                    if spectral {
                        start::spectral(&passes, topics, seed, watch)?
                    } else {
                        start::random(matrix, topics, seed)
                    },
                );
            }
            (Task::Grow { .. }, engine) => {
                let fit = state
                    .champion
                    .take()
                    .map(|champion| champion.1)
                    .or(engine.take().map(|engine| engine.best));
                restart(state, start::grown(matrix, fit.ok_or_else(no_fit)?));
            }
            (_, None) => return Err(no_fit()),
            (Task::Iterate { count, method }, Some(engine)) => {
                watch.show(&label, engine.scalars.iterations, count, "");
                let plan = method.plan(self.matrix, cells, &state.header.settings);
                if !engine.iterate(&passes, &plain, plan)? || engine.scalars.iterations < count {
                    return Ok(());
                }
                log::debug!(
                    "{cells} cells, {} topics: deviance {:.1} at {:.1} s",
                    engine.best.h.k(),
                    engine.scalars.deviance,
                    state.seconds
                );
            }
            (Task::FitH, Some(engine)) => {
                let pause = |share: f64| {
                    watch.show("fitting proportions to the topics", (share * 1e3) as u64, 1000, "");
                    pause()
                };
                if !engine.fit_h(&Passes { pause: &pause, ..passes }, &plain, route::FIT_H)? {
                    return Ok(());
                }
            }
            (Task::Merge(criterion), Some(engine)) => {
                let left = route::topics_after_merge(&state.tasks, engine.best.h.k(), k);
                let merged = merge::merge(&engine.best, left, criterion, watch)?;
                restart(state, merged);
            }
            (Task::Compete, engine) => {
                let Engine { scalars, best, .. } = engine.take().ok_or_else(no_fit)?;
                if state.champion.as_ref().is_none_or(|champion| scalars.loss < champion.0) {
                    state.champion = Some((scalars.loss, best));
                }
            }
        }
        state.tasks.pop_front();
        if state.tasks.is_empty() {
            // The count of iterations starts afresh, and a prior changes the loss.
            let engine = state.engine.take().ok_or_else(no_fit)?;
            let is_fresh = engine.scalars.iterations == 0 && state.model.prior.is_none();
            state.engine =
                Some(if is_fresh { engine } else { Engine::new(engine.into_best(), &state.model) });
        }
        Ok(())
    }

    /// Works on a full-data iteration, and records it once it is done and, if that is due, audited.
    fn iterate<T: Real>(&self, state: &mut State<T>, pause: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        let (done, mut losses, totals) = (state.header.iterations, state.losses(), &self.matrix.totals);
        let (settings, engine) =
            (&state.header.settings, state.engine.as_mut().expect("the tasks leave a fit"));
        let last = settings.fixed_end().unwrap_or(settings.max_iterations);
        let expected = settings
            .fixed_end()
            .unwrap_or(last.min(done + history::iterations_left(&losses, settings.tolerance)));
        let describe =
            |r: &Record| format!("iteration {done}, log-likelihood {:.2}, KKT {:.2e}", r.loglik, r.kkt);
        let detail = state.history.last().map(describe).unwrap_or_default();
        let pause = |_| {
            self.resources.watch.show("fitting", done, expected, &detail);
            pause()
        };
        let passes = Passes { matrix: self.matrix, isa: self.isa, pause: &pause };
        let plan = settings
            .schedule
            .as_ref()
            .and_then(|schedule| schedule.plan(done))
            .unwrap_or_else(|| Method::Tuned.plan(self.matrix, self.matrix.cells(), settings));
        if engine.scalars.iterations == done && !engine.iterate(&passes, &state.model, plan)? {
            return Ok(());
        }
        if !engine.scalars.loss.is_finite() {
            return Err(Error::setting(
                "the likelihood overflowed",
                "pass --precision f64, or rescale the starting factors",
            ));
        }
        losses.push(engine.scalars.loss);
        let may_end = done + 1 >= last
            || (settings.fixed_end().is_none() && history::has_settled(&losses, settings.tolerance));
        let is_due =
            may_end || done == 0 || (done + 1).is_multiple_of(settings.kkt_every) || engine.is_auditing();
        if is_due && !engine.audit(&passes, &state.model, plan)? {
            return Ok(());
        }
        let s = engine.scalars;
        let loglik = totals.saturated_loglik - s.deviance / 2.0;
        let loglik_multinom = loglik - engine.best.size_loglik(totals);
        state.history.push(Record {
            loglik,
            loglik_multinom,
            deviance: s.deviance,
            kkt: s.kkt,
            beta: s.beta,
            seconds: 0.0,
            loss: s.loss,
        });
        state.header.iterations += 1;
        Ok(())
    }
}

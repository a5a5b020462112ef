//! Works through the tasks of the default route, in steps between which all can be saved.

use std::collections::VecDeque;
use std::path::Path;
use std::time::Instant;

use rand::Rng;
use serde::{Deserialize, Serialize};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Error, Memory, Result, Watch};

use super::merge::{self, Criterion};
use super::route::{self, Method, Opening, Route, Task};
use super::{start, subsample};
use crate::kernels::{Isa, Real};
use crate::random::{Purpose, stream};
use crate::solver::engine::Engine;
use crate::solver::passes::Passes;
use crate::solver::{Model, Pair};

/// What a search works with, none of which is saved.
#[derive(Clone, Copy)]
pub struct Workspace<'a> {
    pub matrix: &'a Matrix,
    pub isa: Isa,
    /// Where subsamples may be put.
    pub scratch: &'a Path,
    pub memory: &'a Memory,
    pub watch: &'a Watch,
}

/// A search's state, apart from its factors. A checkpoint holds it as it is, together with
/// [`route::EDITION`], and a release with another edition does not read it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    tasks: VecDeque<Task>,
    /// The loss of the best start that has ended.
    best_loss: Option<f64>,
}

/// What a search ends with.
pub enum Found<T> {
    /// Topics, with an H that still has to be fitted to them.
    Topics(Engine<T>),
    /// A fit of all cells.
    Fit(Engine<T>),
}

pub struct Search<T> {
    pub progress: Progress,
    /// Fits the subsample, or all cells, that it has rows of H for.
    pub engine: Option<Engine<T>>,
    /// Fits that have been set aside, the best first.
    pub kept: Vec<Pair<T>>,
    /// The subsample in use. It is drawn again after a restart.
    subsample: Option<Matrix>,
}

/// The matrix with this many cells: the whole one, or a subsample, which is kept for next time.
fn level<'a>(
    space: &Workspace<'a>,
    cells: usize,
    seed: u64,
    kept: &'a mut Option<Matrix>,
) -> Result<&'a Matrix> {
    kept.take_if(|held| held.cells() != cells);
    Ok(match kept {
        _ if cells >= space.matrix.cells() => space.matrix,
        Some(held) => held,
        None => {
            let began = Instant::now();
            let drawn =
                subsample::draw(space.matrix, cells, seed, space.scratch, space.memory.spare(), space.watch)?;
            space.watch.allow_for_preparation(began);
            kept.insert(drawn)
        }
    })
}

impl<T: Real> Search<T> {
    /// The whole default route, whose tasks are planned at the first step.
    pub fn new() -> Self {
        Self::resumed(Progress::default(), None, Vec::new())
    }

    /// A few EM iterations on all cells, which settle a start whose free topics are random.
    pub fn settling(engine: Engine<T>) -> Self {
        let tasks = [Task::Iterate { count: route::EM_ITERATIONS, method: Method::Em }].into();
        Self::resumed(Progress { tasks, best_loss: None }, Some(engine), Vec::new())
    }

    pub fn resumed(progress: Progress, engine: Option<Engine<T>>, kept: Vec<Pair<T>>) -> Self {
        Self { progress, engine, kept, subsample: None }
    }

    /// Whether any fitting has been done.
    pub fn has_fit(&self) -> bool {
        self.engine.is_some() || !self.kept.is_empty()
    }

    /// Replaces the remaining tasks by the shortest way from the best fit so far to `k` topics on all
    /// `cells`. There must be such a fit.
    pub fn cut_short(&mut self, cells: usize, k: usize) {
        let has_extra_topics =
            self.kept.is_empty() && self.engine.as_ref().is_some_and(|engine| engine.best.h.k() > k);
        let merge = has_extra_topics.then_some(Task::Merge(Criterion::FeaturesAndCells));
        self.progress.tasks = merge.into_iter().chain([Task::Grow { cells }]).collect();
    }

    /// Does a task or an iteration, or as much of one as `pause` allows.
    pub fn step(
        &mut self,
        space: &Workspace,
        route: &Route,
        model: &Model<T>,
        pause: &(dyn Fn() -> bool + Sync),
    ) -> Result<Option<Found<T>>> {
        let watch = space.watch;
        let no_fit = || Error::damaged(space.scratch, "the checkpoint's tasks lack a fit to work on");
        if self.progress.tasks.is_empty() {
            self.progress.tasks = route::plan(space.matrix, route);
        }
        let task = *self.progress.tasks.front().ok_or_else(no_fit)?;
        let cells = match task {
            Task::Start { cells, .. } | Task::Grow { cells } => cells,
            _ => self.engine.as_ref().ok_or_else(no_fit)?.best.h.rows(),
        };
        let label = format!("finding a start on {cells} cells");
        match (task, &mut self.engine) {
            (Task::Start { topics, attempt, opening, .. }, engine) => {
                let matrix = level(space, cells.max(1), route.seed, &mut self.subsample)?;
                watch.show(&label, 0, 0);
                let seed = match attempt {
                    0 => route.seed,
                    _ => stream(route.seed, Purpose::Restart, attempt as usize).next_u64(),
                };
                let passes = Passes { matrix, isa: space.isa, pause: &|_| watch.should_abandon() };
                let pair = match opening {
                    Opening::Spectral => start::spectral(&passes, topics, seed, watch)?,
                    Opening::Random => start::random(matrix, topics, seed),
                };
                *engine = Some(Engine::new(pair, model));
            }
            (Task::Grow { .. }, engine) => {
                let matrix = level(space, cells.max(1), route.seed, &mut self.subsample)?;
                let fit = self.kept.pop().or(engine.take().map(Engine::into_best)).ok_or_else(no_fit)?;
                *engine = Some(Engine::new(start::grown(matrix, fit, model.fixed), model));
            }
            (_, None) => return Err(no_fit()),
            (Task::Iterate { count, method }, Some(engine)) => {
                let matrix = level(space, cells, route.seed, &mut self.subsample)?;
                watch.show(&label, engine.scalars.iterations as usize, count as usize);
                let passes = Passes { matrix, isa: space.isa, pause: &|_| pause() };
                let status = engine.iterate(&passes, model, method.plan(space.matrix, cells, route))?;
                if status.is_paused() || engine.scalars.iterations < count {
                    return Ok(None);
                }
                log::debug!(
                    "{cells} cells, {} topics: deviance {:.1}",
                    engine.best.h.k(),
                    engine.scalars.deviance
                );
            }
            (Task::FitH, Some(engine)) => {
                let matrix = level(space, cells, route.seed, &mut self.subsample)?;
                if engine.fit_h(&Passes { matrix, isa: space.isa, pause: &|_| pause() }, model)?.is_paused() {
                    return Ok(None);
                }
            }
            (Task::Merge(criterion), Some(engine)) => {
                let left = route::topics_after_merge(&self.progress.tasks, engine.best.h.k(), route.k);
                *engine = Engine::new(merge::merge(&engine.best, left, criterion, watch)?, model);
            }
            (Task::Compete, engine) => {
                let Engine { scalars, best, .. } = engine.take().ok_or_else(no_fit)?;
                if self.progress.best_loss.is_none_or(|loss| scalars.loss < loss) {
                    self.progress.best_loss = Some(scalars.loss);
                    self.kept = vec![best];
                }
            }
        }
        self.progress.tasks.pop_front();
        if !self.progress.tasks.is_empty() {
            return Ok(None);
        }
        let engine = self.engine.take().ok_or_else(no_fit)?;
        Ok(Some(if matches!(task, Task::Grow { .. }) { Found::Topics(engine) } else { Found::Fit(engine) }))
    }
}

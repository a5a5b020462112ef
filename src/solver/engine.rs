//! One iteration, plain or extrapolated, as a state machine that can pause inside any pass.

use serde::{Deserialize, Serialize};
use topicstream_formats::Result;

use super::factor::raise;
use super::halves::ColumnPass;
use super::passes::{Cursor, Passes};
use super::{Model, Pair};
use crate::kernels::{FLOOR, Real, Score, Steps};

/// How to extrapolate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Momentum {
    /// Ang and Gillis (2019), as in fastTopics.
    Published,
    /// H and W are both extrapolated and each follows the other, so along the slow directions, which
    /// mix topics, the momentum is 2β. So β nears ½ but never passes it. It starts low, since the first
    /// steps mostly correct errors that one step removes, and extrapolating would bring them back.
    Tuned,
}

impl Momentum {
    /// An extrapolated entry keeps at least this share of its value. The published share is so small
    /// that only the floor acts.
    fn guard(self) -> f64 {
        if self == Self::Tuned { 0.1 } else { 1e-21 }
    }

    fn start(self, s: &mut Scalars) {
        if self == Self::Tuned {
            s.beta = 0.1;
        }
    }

    fn accept(self, s: &mut Scalars) {
        if self == Self::Tuned {
            s.beta += (0.5 - s.beta) * 0.3;
        } else {
            s.beta = s.max_beta.min(1.1 * s.beta);
            (s.last_good_beta, s.max_beta) = (s.beta, (1.05 * s.max_beta).min(0.99));
        }
    }

    fn reject(self, s: &mut Scalars) {
        s.beta *= 0.75;
        s.max_beta = s.last_good_beta;
    }
}

/// What an iteration does.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub steps: Steps,
    /// `None` for a plain iteration.
    pub momentum: Option<Momentum>,
    /// Where columns are tiled, update W first, by one Newton step, and take the loss from the rows.
    /// That is one pass over the columns instead of three.
    pub streamlined: bool,
    /// In this many first iterations that step is bent; later it is guarded.
    pub bent_turns: u64,
}

impl Plan {
    fn has_w_first(self, passes: &Passes) -> bool {
        self.streamlined && passes.matrix.columns.tiles() > 1
    }

    /// The passes over the columns, in order, of the iteration that follows `done` others.
    fn column_passes(self, passes: &Passes, done: u64) -> Vec<ColumnPass> {
        if passes.matrix.columns.tiles() == 1 {
            return vec![ColumnPass::Whole];
        }
        if self.streamlined {
            return vec![ColumnPass::QuickNewton { is_bent: done < self.bent_turns }];
        }
        let newton = (self.steps.sweeps > 0).then_some(ColumnPass::Newton);
        std::iter::repeat_n(ColumnPass::Em, self.steps.em.into())
            .chain(newton)
            .chain([ColumnPass::Score])
            .collect()
    }
}

/// The pass in hand.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    /// Between iterations.
    Idle,
    /// Scoring the start, which the first extrapolated step must beat.
    Baseline,
    Rows,
    /// The pass over the columns with this number.
    Columns(u8),
}

/// An engine's state, apart from its factors.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Scalars {
    pub stage: Stage,
    pub cursor: Cursor,
    /// Iterations done.
    pub iterations: u64,
    /// The loss of the latest iteration: half the deviance, plus the prior's penalty.
    pub last_loss: f64,
    /// The loss and deviance of the best pair; infinite until known.
    pub loss: f64,
    pub deviance: f64,
    /// The KKT residual at the latest audit.
    pub kkt: f64,
    /// If the best pair has not been audited, the part of its residual that its last pass gave.
    unaudited: Option<f64>,
    pub beta: f64,
    last_good_beta: f64,
    max_beta: f64,
}

pub struct Engine<T> {
    pub scalars: Scalars,
    /// The reported fit. Passes never leave it half updated.
    pub best: Pair<T>,
    /// (Hy, Wy), updated in place.
    pub current: Pair<T>,
    /// (Hn, Wn); held only while extrapolating.
    pub accepted: Option<Pair<T>>,
}

impl<T: Real> Engine<T> {
    pub fn new(mut start: Pair<T>, model: &Model<T>) -> Self {
        start.h.raise_to_floor();
        start.w.raise_to_floor();
        start.rescale(model);
        let unknown = f64::INFINITY;
        let scalars = Scalars {
            stage: Stage::Idle,
            cursor: Cursor::default(),
            iterations: 0,
            last_loss: unknown,
            loss: unknown,
            deviance: unknown,
            kkt: unknown,
            unaudited: None,
            beta: 0.5,
            last_good_beta: 0.5,
            max_beta: 0.99,
        };
        Self { scalars, current: start.clone(), best: start, accepted: None }
    }

    /// Works on an iteration. Returns false if a pass paused; call again, with the same plan.
    pub fn iterate(&mut self, passes: &Passes, model: &Model<T>, plan: Plan) -> Result<bool> {
        while self.advance(passes, model, plan)? {
            if self.scalars.stage == Stage::Idle {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Does the stage in hand and moves to the next. Returns false if its pass paused.
    pub fn advance(&mut self, passes: &Passes, model: &Model<T>, plan: Plan) -> Result<bool> {
        let (w_first, column_passes) =
            (plan.has_w_first(passes), plan.column_passes(passes, self.scalars.iterations));
        let Scalars { stage, iterations, ref mut cursor, .. } = self.scalars;
        let done = match stage {
            Stage::Idle => true,
            Stage::Baseline => self.best.pass_rows(passes, Steps::NONE, true, cursor)?,
            Stage::Rows => self.current.pass_rows(passes, plan.steps, w_first, cursor)?,
            Stage::Columns(number) => {
                let pass = column_passes.get(usize::from(number)).copied().unwrap_or(ColumnPass::Score);
                self.current.pass_columns(passes, model, pass, plan.steps, iterations as usize, cursor)?
            }
        };
        if !done {
            return Ok(false);
        }
        let score = std::mem::take(cursor).score;
        let [first, second] =
            if w_first { [Stage::Columns(0), Stage::Rows] } else { [Stage::Rows, Stage::Columns(0)] };
        self.scalars.stage = match stage {
            Stage::Idle => {
                self.prepare(plan);
                if plan.momentum.is_some() && self.scalars.loss.is_infinite() {
                    Stage::Baseline
                } else {
                    first
                }
            }
            Stage::Baseline => {
                self.set_baseline(passes, model, score);
                first
            }
            Stage::Columns(number) if usize::from(number) + 1 < column_passes.len() => {
                Stage::Columns(number + 1)
            }
            _ if (stage == Stage::Rows) != w_first => {
                self.extrapolate_first(plan.momentum, w_first);
                second
            }
            _ => {
                self.conclude(passes, model, score, plan.momentum, w_first);
                self.scalars.iterations += 1;
                Stage::Idle
            }
        };
        Ok(true)
    }

    /// Between iterations, completes the best pair's KKT residual with the part of the factor that
    /// `plan` updates first, which takes a pass. Returns false if that paused.
    pub fn audit(&mut self, passes: &Passes, model: &Model<T>, plan: Plan) -> Result<bool> {
        let Scalars { unaudited: Some(known), ref mut cursor, .. } = self.scalars else { return Ok(true) };
        let done = match plan.has_w_first(passes) {
            true => self.best.pass_columns(passes, model, ColumnPass::Score, Steps::NONE, 0, cursor)?,
            false => self.best.pass_rows(passes, Steps::NONE, true, cursor)?,
        };
        if done {
            (self.scalars.kkt, self.scalars.unaudited) = (std::mem::take(cursor).score.kkt.max(known), None);
        }
        Ok(done)
    }

    /// Frees all but the best pair.
    pub fn into_best(self) -> Pair<T> {
        self.best
    }

    /// Whether an audit has paused.
    pub fn is_auditing(&self) -> bool {
        self.scalars.stage == Stage::Idle && self.scalars.cursor.chunk > 0
    }

    /// Before the first iteration, fits H alone. Returns false if that paused.
    pub fn fit_h(&mut self, passes: &Passes, model: &Model<T>, steps: Steps) -> Result<bool> {
        let done = self.current.pass_rows(passes, steps, true, &mut self.scalars.cursor)?;
        if done {
            self.best.h.copy_from(&self.current.h);
            let score = std::mem::take(&mut self.scalars.cursor).score;
            self.set_baseline(passes, model, score);
        }
        Ok(done)
    }

    fn set_baseline(&mut self, passes: &Passes, model: &Model<T>, score: Score) {
        let deviance = self.best.deviance(score.divergence, &passes.matrix.totals);
        let loss = deviance / 2.0 + model.penalty(&self.best.w);
        self.scalars =
            Scalars { deviance, loss, last_loss: loss, unaudited: Some(score.kkt), ..self.scalars };
    }

    fn prepare(&mut self, plan: Plan) {
        if let Some(momentum) = plan.momentum {
            if self.accepted.is_none() {
                self.accepted = Some(self.current.clone());
                momentum.start(&mut self.scalars);
            }
        } else if self.accepted.take().is_some() {
            self.current.copy_from(&self.best);
        }
    }

    /// Turns H' into Hy in place (here and below, read W for H if that comes first). H' is needed
    /// again if the step is accepted, and to save a copy it is then recovered from Hy and Hn. So that
    /// the map has an inverse, the floor is left for the next pass to apply as it reads. Under the
    /// tuned guard no entry falls far below it, so a row pass does without.
    fn extrapolate_first(&mut self, momentum: Option<Momentum>, w_first: bool) {
        if let Some((accepted, momentum)) = self.accepted.as_mut().zip(momentum) {
            let (beta, guard) = (T::from_f64(self.scalars.beta), T::from_f64(momentum.guard()));
            let ([first, _], [before, _]) = (self.current.in_order(w_first), accepted.in_order(w_first));
            first.zip_with(before, |h, before| *h = raise(*h + beta * (*h - *before), guard * *h));
        }
    }

    /// Accepts or rejects the pair (Hy, W') that `score` describes.
    fn conclude(
        &mut self,
        passes: &Passes,
        model: &Model<T>,
        score: Score,
        momentum: Option<Momentum>,
        w_first: bool,
    ) {
        let deviance = self.current.deviance(score.divergence, &passes.matrix.totals);
        let loss = deviance / 2.0 + model.penalty(&self.current.w);
        let s = &mut self.scalars;
        let (went_down, is_best) = (loss < s.last_loss, loss < s.loss || momentum.is_none());
        s.last_loss = loss;
        if is_best {
            (s.loss, s.deviance, s.unaudited) = (loss, deviance, Some(score.kkt));
        }
        let Some((accepted, momentum)) = self.accepted.as_mut().zip(momentum) else {
            self.current.rescale(model);
            self.best.copy_from(&self.current);
            return;
        };
        if !went_down {
            self.current.copy_from(accepted);
            return momentum.reject(s);
        }
        let [beta, guard, floor, undo_beta, undo_guard] =
            [s.beta, momentum.guard(), FLOOR, (1.0 + s.beta).recip(), momentum.guard().recip()]
                .map(T::from_f64);
        let ([first, _], [before, _]) = (self.current.in_order(w_first), accepted.in_order(w_first));
        first.zip_with(before, |ahead, before| {
            let (free, guarded) = ((*ahead + beta * *before) * undo_beta, *ahead * undo_guard);
            (*before, *ahead) = (if free < guarded { free } else { guarded }, raise(*ahead, floor));
        });
        if is_best {
            self.best.copy_from(&self.current);
            self.best.rescale(model);
        }
        let ([_, second], [_, before]) = (self.current.in_order(w_first), accepted.in_order(w_first));
        second.zip_with(before, |w, before| {
            (*w, *before) = (raise(*w + beta * (*w - *before), raise(guard * *w, floor)), *w);
        });
        accepted.rescale(model);
        self.current.rescale(model);
        momentum.accept(s);
    }
}

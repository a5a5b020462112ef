//! One iteration, plain or extrapolated, as a state machine that can pause inside any pass.

use serde::{Deserialize, Serialize};
use topicstream_formats::Result;

use super::factor::raise;
use super::passes::{Cursor, Lines, Passes, Summed, Wanted};
use super::{Model, Pair};
use crate::kernels::newton::{self, Row};
use crate::kernels::{FLOOR, Real, Score, Steps};

/// How to extrapolate.
#[derive(Clone, Copy, Debug)]
pub struct Momentum {
    /// An extrapolated entry keeps at least this share of its value.
    guard: f64,
    /// The most that β can be.
    ceiling: f64,
    /// Whether a rejection also lowers the bound on β to the last β that worked.
    cautious: bool,
    /// What a rejection multiplies β by.
    retreat: f64,
}

impl Momentum {
    /// Ang and Gillis (2019), as in fastTopics. The guard is so small that only the floor acts.
    pub const PUBLISHED: Self = Self { guard: 1e-21, ceiling: 0.99, cautious: true, retreat: 0.75 };
    /// H and W are both extrapolated and each follows the other, so along the slow directions, which
    /// mix topics, the momentum is 2β. Above β = ½ steps grow until they are rejected.
    pub const TUNED: Self = Self { guard: 0.1, ceiling: 0.5, cautious: false, retreat: 0.9 };
}

/// What an iteration does.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub steps: Steps,
    /// `None` for a plain iteration.
    pub momentum: Option<Momentum>,
}

/// The pass in hand.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Stage {
    /// Between iterations.
    Idle,
    /// Scoring the start, which the first extrapolated step must beat.
    Baseline,
    Rows,
    /// Whole columns take one pass. Tiled ones take one for each step, and one to score.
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
    /// W's part of the best pair's residual, if that pair has not been audited.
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
        let stage = self.scalars.stage;
        let done = match stage {
            Stage::Idle => true,
            Stage::Baseline => self.score_rows(passes)?,
            Stage::Rows => self.solve_rows(passes, plan.steps)?,
            Stage::Columns(step) => self.solve_columns(passes, model, plan.steps, step)?,
        };
        if !done {
            return Ok(false);
        }
        let score = std::mem::take(&mut self.scalars.cursor).score;
        self.scalars.stage = match stage {
            Stage::Idle => self.begin(plan),
            Stage::Baseline => {
                let deviance = self.best.deviance(score.divergence, 0.0, &passes.matrix.totals);
                let loss = deviance / 2.0 + model.penalty(&self.best.w);
                self.scalars =
                    Scalars { deviance, loss, last_loss: loss, unaudited: Some(0.0), ..self.scalars };
                Stage::Rows
            }
            Stage::Rows => {
                self.extrapolate_h(plan.momentum);
                Stage::Columns(0)
            }
            Stage::Columns(step) if step < column_passes(passes, plan.steps) - 1 => Stage::Columns(step + 1),
            Stage::Columns(_) => {
                self.conclude(passes, model, score, plan.momentum);
                self.scalars.iterations += 1;
                Stage::Idle
            }
        };
        Ok(true)
    }

    /// Between iterations, completes the best pair's KKT residual with H's part, which takes a pass
    /// over the rows. Returns false if that paused.
    pub fn audit(&mut self, passes: &Passes) -> Result<bool> {
        if let Some(w_part) = self.scalars.unaudited {
            if !self.score_rows(passes)? {
                return Ok(false);
            }
            self.scalars.kkt = std::mem::take(&mut self.scalars.cursor).score.kkt.max(w_part);
            self.scalars.unaudited = None;
        }
        Ok(true)
    }

    /// Whether an audit has paused.
    pub fn is_auditing(&self) -> bool {
        self.scalars.stage == Stage::Idle && self.scalars.cursor.chunk > 0
    }

    fn begin(&mut self, plan: Plan) -> Stage {
        if plan.momentum.is_none() {
            if self.accepted.take().is_some() {
                self.current.copy_from(&self.best);
            }
            return Stage::Rows;
        }
        self.accepted.get_or_insert_with(|| self.current.clone());
        if self.scalars.loss.is_infinite() { Stage::Baseline } else { Stage::Rows }
    }

    /// Before the first iteration, fits H alone. Returns false if that paused.
    pub fn fit_h(&mut self, passes: &Passes, steps: Steps) -> Result<bool> {
        let done = self.solve_rows(passes, steps)?;
        if done {
            self.best.h.copy_from(&self.current.h);
        }
        Ok(done)
    }

    fn score_rows(&mut self, passes: &Passes) -> Result<bool> {
        let Pair { h, w } = &mut self.best;
        let lines = Lines {
            other: (w, 0.0),
            sums: &w.column_sums(0.0),
            steps: Steps::NONE,
            first_free: 0,
            pseudo: None,
            score: true,
        };
        passes.solve(&passes.matrix.rows, lines, h, &mut self.scalars.cursor)
    }

    fn solve_rows(&mut self, passes: &Passes, steps: Steps) -> Result<bool> {
        let Pair { h, w } = &mut self.current;
        let lines = Lines {
            other: (w, 0.0),
            sums: &w.column_sums(0.0),
            steps,
            first_free: 0,
            pseudo: None,
            score: false,
        };
        passes.solve(&passes.matrix.rows, lines, h, &mut self.scalars.cursor)
    }

    /// Turns H' into Hy in place. H' is needed again if the step is accepted, and to save a copy it
    /// is then recovered from Hy and Hn. So that the map has an inverse, the floor is left for the
    /// column pass to apply as it reads.
    fn extrapolate_h(&mut self, momentum: Option<Momentum>) {
        if let Some((accepted, momentum)) = self.accepted.as_mut().zip(momentum) {
            let (beta, guard) = (T::from_f64(self.scalars.beta), T::from_f64(momentum.guard));
            self.current
                .h
                .zip_with(&mut accepted.h, |h, before| *h = raise(*h + beta * (*h - *before), guard * *h));
        }
    }

    fn solve_columns(&mut self, passes: &Passes, model: &Model<T>, steps: Steps, step: u8) -> Result<bool> {
        let (Pair { h, w }, cursor, file) =
            (&mut self.current, &mut self.scalars.cursor, &passes.matrix.columns);
        let (other, sums) = ((&*h, FLOOR), &model.with_rates(h.column_sums(FLOOR)));
        let (first_free, pseudo) = (model.fixed, model.prior.as_ref().map(|prior| &prior.pseudo));
        if file.tiles() == 1 {
            return passes.solve(
                file,
                Lines { other, sums, steps, first_free, pseudo, score: true },
                w,
                cursor,
            );
        }
        let (is_em, is_score) = (step < steps.em, step + 1 == column_passes(passes, steps));
        let turn = self.scalars.iterations as usize;
        let choose = |row: &[T]| newton::choose_topics(row, sums, first_free, turn);
        let hessian = (!is_em && !is_score).then_some(&choose as _);
        passes.moments(
            file,
            Wanted { other, product: false, hessian, divergence: is_score },
            w,
            cursor,
            |summed| {
                let Summed { line, row, slopes, topics, hessian } = summed;
                let mut row = Row { b: row, sums, pseudo: pseudo.map(|pseudo| pseudo.row(line)), first_free };
                match (is_em, is_score) {
                    (true, _) => row.em_step(slopes),
                    (_, false) => row.newton_step(slopes, topics, hessian),
                    (_, true) => return row.kkt(slopes),
                }
                0.0
            },
        )
    }

    /// Accepts or rejects the pair (Hy, W') that `score` describes.
    fn conclude(&mut self, passes: &Passes, model: &Model<T>, score: Score, momentum: Option<Momentum>) {
        let deviance = self.current.deviance(score.divergence, FLOOR, &passes.matrix.totals);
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
            s.beta *= momentum.retreat;
            if momentum.cautious {
                s.max_beta = s.last_good_beta;
            }
            return;
        }
        let [beta, guard, floor, undo_beta, undo_guard] =
            [s.beta, momentum.guard, FLOOR, (1.0 + s.beta).recip(), momentum.guard.recip()].map(T::from_f64);
        self.current.h.zip_with(&mut accepted.h, |ahead, before| {
            let (free, guarded) = ((*ahead + beta * *before) * undo_beta, *ahead * undo_guard);
            (*before, *ahead) = (if free < guarded { free } else { guarded }, raise(*ahead, floor));
        });
        if is_best {
            self.best.copy_from(&self.current);
            self.best.rescale(model);
        }
        self.current.w.zip_with(&mut accepted.w, |w, before| {
            (*w, *before) = (raise(*w + beta * (*w - *before), raise(guard * *w, floor)), *w);
        });
        accepted.rescale(model);
        self.current.rescale(model);
        s.beta = s.max_beta.min(1.1 * s.beta).min(momentum.ceiling);
        (s.last_good_beta, s.max_beta) = (s.beta, (1.05 * s.max_beta).min(momentum.ceiling));
    }
}

/// How many passes over the columns an iteration makes.
fn column_passes(passes: &Passes, steps: Steps) -> u8 {
    if passes.matrix.columns.tiles() == 1 { 1 } else { steps.em + u8::from(steps.sweeps > 0) + 1 }
}

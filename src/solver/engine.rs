//! One iteration, plain or extrapolated, as a state machine that can pause inside any pass.

use serde::{Deserialize, Serialize};
use topicstream_formats::Result;

use super::factor::raise;
use super::passes::{Cursor, Lines, Passes, Summed, Wanted};
use super::{Model, Pair};
use crate::kernels::newton::{self, Row};
use crate::kernels::{FLOOR, Real, Score, Steps};

/// What an iteration does.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub steps: Steps,
    pub extrapolate: bool,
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
        loop {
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
                    self.scalars = Scalars { deviance, loss, last_loss: loss, ..self.scalars };
                    Stage::Rows
                }
                Stage::Rows => {
                    self.extrapolate_h();
                    Stage::Columns(0)
                }
                Stage::Columns(step) if step + 1 < column_passes(passes, plan.steps) => Stage::Columns(step + 1),
                Stage::Columns(_) => {
                    self.conclude(passes, model, score);
                    self.scalars.stage = Stage::Idle;
                    self.scalars.iterations += 1;
                    return Ok(true);
                }
            };
        }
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

    fn begin(&mut self, plan: Plan) -> Stage {
        if !plan.extrapolate && self.accepted.take().is_some() {
            self.current.copy_from(&self.best);
        }
        if plan.extrapolate && self.accepted.is_none() {
            self.accepted = Some(self.current.clone());
        }
        if plan.extrapolate && self.scalars.loss.is_infinite() { Stage::Baseline } else { Stage::Rows }
    }

    fn score_rows(&mut self, passes: &Passes) -> Result<bool> {
        let Pair { h, w } = &mut self.best;
        let lines = Lines { other: (w, 0.0), sums: &w.column_sums(0.0), steps: Steps::NONE, first_free: 0, pseudo: None, score: true };
        passes.solve(&passes.matrix.rows, lines, h, &mut self.scalars.cursor)
    }

    fn solve_rows(&mut self, passes: &Passes, steps: Steps) -> Result<bool> {
        let Pair { h, w } = &mut self.current;
        let lines = Lines { other: (w, 0.0), sums: &w.column_sums(0.0), steps, first_free: 0, pseudo: None, score: false };
        passes.solve(&passes.matrix.rows, lines, h, &mut self.scalars.cursor)
    }

    /// Turns H' into Hy in place. H' is needed again if the step is accepted, and to save a copy it
    /// is recovered from Hy and Hn. Where Hy falls to the floor that would fail, so −H' is stored
    /// there; the column pass reads H through the floor.
    fn extrapolate_h(&mut self) {
        let (beta, floor) = (T::from_f64(self.scalars.beta), T::from_f64(FLOOR));
        if let Some(accepted) = &mut self.accepted {
            self.current.h.zip_with(&mut accepted.h, |h, before| {
                let ahead = *h + beta * (*h - *before);
                *h = if ahead > floor { ahead } else { T::default() - *h };
            });
        }
    }

    fn solve_columns(&mut self, passes: &Passes, model: &Model<T>, steps: Steps, step: u8) -> Result<bool> {
        let (Pair { h, w }, cursor, file) = (&mut self.current, &mut self.scalars.cursor, &passes.matrix.columns);
        let (other, sums) = ((&*h, FLOOR), &model.with_rates(h.column_sums(FLOOR)));
        let (first_free, pseudo) = (model.fixed, model.prior.as_ref().map(|prior| &prior.pseudo));
        if file.tiles() == 1 {
            return passes.solve(file, Lines { other, sums, steps, first_free, pseudo, score: true }, w, cursor);
        }
        let (is_em, is_score) = (step < steps.em, step + 1 == column_passes(passes, steps));
        let turn = self.scalars.iterations as usize;
        let choose = |row: &[T]| newton::choose_topics(row, sums, first_free, turn);
        let hessian = (!is_em && !is_score).then_some(&choose as _);
        passes.moments(file, Wanted { other, product: false, hessian, divergence: is_score }, w, cursor, |summed| {
            let Summed { line, row, slopes, topics, hessian } = summed;
            let mut row = Row { b: row, sums, pseudo: pseudo.map(|pseudo| pseudo.row(line)), first_free };
            match (is_em, is_score) {
                (true, _) => row.em_step(slopes),
                (_, false) => row.newton_step(slopes, topics, hessian),
                (_, true) => return row.kkt(slopes),
            }
            0.0
        })
    }

    /// Accepts or rejects the pair (Hy, W') that `score` describes.
    fn conclude(&mut self, passes: &Passes, model: &Model<T>, score: Score) {
        let deviance = self.current.deviance(score.divergence, FLOOR, &passes.matrix.totals);
        let loss = deviance / 2.0 + model.penalty(&self.current.w);
        let s = &mut self.scalars;
        let (went_down, is_best) = (loss < s.last_loss, loss < s.loss || self.accepted.is_none());
        s.last_loss = loss;
        if is_best {
            (s.loss, s.deviance, s.unaudited) = (loss, deviance, Some(score.kkt));
        }
        let Some(accepted) = &mut self.accepted else {
            self.current.rescale(model);
            self.best.copy_from(&self.current);
            return;
        };
        if !went_down {
            self.current.copy_from(accepted);
            (s.max_beta, s.beta) = (s.last_good_beta, 0.75 * s.beta);
            return;
        }
        let (beta, shrink, floor) = (T::from_f64(s.beta), T::from_f64(1.0 / (1.0 + s.beta)), T::from_f64(FLOOR));
        self.current.h.zip_with(&mut accepted.h, |ahead, before| {
            *before = if *ahead > T::default() { (*ahead + beta * *before) * shrink } else { T::default() - *ahead };
            *ahead = raise(*ahead, floor);
        });
        if is_best {
            self.best.copy_from(&self.current);
            self.best.rescale(model);
        }
        self.current.w.zip_with(&mut accepted.w, |w, before| (*w, *before) = (raise(*w + beta * (*w - *before), floor), *w));
        accepted.rescale(model);
        self.current.rescale(model);
        s.beta = s.max_beta.min(1.1 * s.beta);
        (s.last_good_beta, s.max_beta) = (s.beta, (1.05 * s.max_beta).min(0.99));
    }
}

/// How many passes over the columns an iteration makes.
pub fn column_passes(passes: &Passes, steps: Steps) -> u8 {
    if passes.matrix.columns.tiles() == 1 { 1 } else { steps.em + u8::from(steps.sweeps > 0) + 1 }
}

//! One iteration, plain or extrapolated, as a state machine that can pause inside any pass.
//!
//! The comments use the symbols of Ang and Gillis: (Hn, Wn) is the accepted pair, (Hy, Wy) the
//! extrapolated one, and H' and W' the solutions of the subproblems. Where W is updated first, the
//! two letters change places.

use std::sync::Arc;

use topicstream_kernels::{FLOOR, Real, Score};
use topicstream_store::Result;
use topicstream_store::matrix::Matrix;

use super::factor::{Factor, raise};
use super::method::{ColumnPass, Method, Order, Rule};
use super::model::Model;
use super::momentum::{Beta, Momentum};
use super::pair::Pair;
use super::passes::{Cursor, Passes, Status};
use super::sharing::Slab;
use super::updates::{PassState, Scoring, pass_columns, pass_rows};
use super::variational::{Posterior, Strengths};

pub type Compare<'a, T> = dyn FnMut(&Pair<T>, &Pair<T>) + 'a;

/// The pass in hand.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// Between iterations.
    Idle,
    /// Scoring the start, which the first extrapolated step must beat.
    Baseline,
    Rows,
    /// The pass over the columns with this number.
    Columns(u8),
}

/// What is known of the best pair's KKT residual, which is the larger of those of its two factors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Residual {
    Unknown,
    /// That of the factor which an iteration updates second. Its pass may measure it on the way.
    OfSecondFactor(f64),
    OfBoth(f64),
}

impl Residual {
    /// The residual, if all of it has been measured.
    pub fn of_both(self) -> Option<f64> {
        if let Self::OfBoth(residual) = self { Some(residual) } else { None }
    }
}

/// An engine's state, apart from its factors.
#[derive(Clone, Copy, Debug)]
pub struct Scalars {
    pub stage: Stage,
    pub cursor: Cursor,
    /// Iterations done.
    pub iterations: u64,
    /// The loss of the latest iteration: half the deviance, plus the model's penalties.
    pub last_loss: f64,
    /// The loss and deviance of the best pair; infinite until known.
    pub loss: f64,
    pub deviance: f64,
    /// The best pair's Σ x log(x/μ), on the scale of the counts themselves.
    pub unweighted_divergence: f64,
    pub kkt: Residual,
    pub beta: Beta,
}

pub struct Engine<T> {
    pub scalars: Scalars,
    /// The reported fit. Passes never leave it half updated.
    pub best: Pair<T>,
    /// (Hy, Wy), updated in place.
    pub current: Pair<T>,
    /// (Hn, Wn); held only while extrapolating.
    pub accepted: Option<Pair<T>>,
    /// See [`PassState::linear_terms`].
    pub linear_terms: Option<Factor<f64>>,
    /// What a variational fit has besides its means, from its first pass on.
    pub posterior: Option<Posterior<T>>,
}

impl<T: Real> Engine<T> {
    pub fn new(mut start: Pair<T>, model: &Model<T>) -> Self {
        model.held_topics().inspect(|topics| start.replace_first_topics(topics));
        start.h.raise_to_floor();
        start.w.raise_to_floor();
        model.rescale(&mut start);
        let unknown = f64::INFINITY;
        let scalars = Scalars {
            stage: Stage::Idle,
            cursor: Cursor::default(),
            iterations: 0,
            last_loss: unknown,
            loss: unknown,
            deviance: unknown,
            unweighted_divergence: unknown,
            kkt: Residual::Unknown,
            beta: Beta::default(),
        };
        Self {
            scalars,
            current: start.clone(),
            best: start,
            accepted: None,
            linear_terms: None,
            posterior: None,
        }
    }

    /// Gives a variational fit its posterior, unless it has one. It starts from any `strengths` that a fit of the same
    /// topics has learned.
    pub fn begin_posterior(&mut self, strengths: Option<Strengths>, model: &Model<T>, matrix: &Matrix) {
        if model.gammas().is_some() && self.posterior.is_none() {
            let mut sums = self.best.w.column_sums();
            sums[..model.held()].fill(1.0);
            self.best.shift_scales(&sums);
            self.current.copy_from(&self.best);
            self.posterior = Some(Posterior::new(&self.best, strengths, model, matrix));
        }
    }

    /// The strengths with which a variational fit's best pair was scored.
    pub fn strengths(&self) -> Option<&Strengths> {
        self.posterior.as_ref().map(|posterior| &posterior.best_strengths)
    }

    /// The best pair and the current one, and what a pass over either works with.
    fn for_pass(&mut self) -> (&mut Pair<T>, &mut Pair<T>, PassState<'_, T>) {
        let Self { scalars, best, current, linear_terms, posterior, .. } = self;
        (
            best,
            current,
            PassState { cursor: &mut scalars.cursor, linear_terms, posterior: posterior.as_mut() },
        )
    }

    /// Works on an iteration. After a pause, it must be called again with the same method.
    pub fn iterate(&mut self, passes: &Passes, model: &Model<T>, method: Method) -> Result<Status> {
        self.iterate_comparing(passes, model, method, &mut |_, _| ())
    }

    /// Like [`Self::iterate`]. If the best pair is about to be replaced, `compare` is shown it and its successor.
    pub fn iterate_comparing(
        &mut self,
        passes: &Passes,
        model: &Model<T>,
        method: Method,
        compare: &mut Compare<T>,
    ) -> Result<Status> {
        loop {
            let status = self.advance(passes, model, method, compare)?;
            if status.is_paused() || self.scalars.stage == Stage::Idle {
                return Ok(status);
            }
        }
    }

    /// Does the stage in hand and moves to the next.
    pub fn advance(
        &mut self,
        passes: &Passes,
        model: &Model<T>,
        method: Method,
        compare: &mut Compare<T>,
    ) -> Result<Status> {
        self.begin_posterior(None, model, passes.matrix);
        let rule = model.rule_for(method.rule);
        let method = Method { rule, ..method };
        let order = rule.order(passes.matrix);
        let column_passes = rule.column_passes(passes.matrix);
        let Scalars { stage, iterations, .. } = self.scalars;
        let (best, current, state) = self.for_pass();
        let (first, second, row_scoring) = match order {
            Order::HFirst => (Stage::Rows, Stage::Columns(0), Scoring::Unscored),
            Order::WFirst => (Stage::Columns(0), Stage::Rows, Scoring::Scored),
        };
        let status = match stage {
            Stage::Idle => Status::Done,
            Stage::Baseline => pass_rows(best, passes, model, rule.score(), Scoring::Scored, state)?,
            Stage::Rows => pass_rows(current, passes, model, rule.update(), row_scoring, state)?,
            Stage::Columns(number) => {
                let pass = column_passes.get(usize::from(number)).copied().unwrap_or(ColumnPass::Score);
                pass_columns(current, passes, model, pass, iterations, state)?
            }
        };
        if status.is_paused() {
            return Ok(status);
        }
        let score = self.end_pass();
        self.scalars.stage = match (stage, order) {
            (Stage::Idle, _) => {
                self.prepare(method);
                if method.momentum.is_some()
                    && self.scalars.beta.value > 0.0
                    && self.scalars.loss.is_infinite()
                {
                    Stage::Baseline
                } else {
                    first
                }
            }
            (Stage::Baseline, _) => {
                self.set_baseline(passes, model, score);
                first
            }
            (Stage::Columns(number), _) if usize::from(number) + 1 < column_passes.len() => {
                Stage::Columns(number + 1)
            }
            (Stage::Rows, Order::HFirst) | (Stage::Columns(_), Order::WFirst) => {
                self.extrapolate_first(method.momentum, order);
                second
            }
            _ => {
                self.conclude(passes, model, score, method, compare);
                self.scalars.iterations += 1;
                self.adapt_posterior(passes, model);
                Stage::Idle
            }
        };
        Ok(Status::Done)
    }

    /// Forgets the pass that has just ended, and returns its score.
    fn end_pass(&mut self) -> Score {
        self.linear_terms = None;
        std::mem::take(&mut self.scalars.cursor).score
    }

    /// Between iterations, completes the best pair's KKT residual, with a pass for each factor that lacks it.
    pub fn measure_kkt(&mut self, passes: &Passes, model: &Model<T>, rule: Rule) -> Result<Status> {
        let rule = model.rule_for(rule);
        loop {
            let is_of_w = match (self.scalars.kkt, rule.order(passes.matrix)) {
                (Residual::OfBoth(_), _) => return Ok(Status::Done),
                (Residual::Unknown, order) => order == Order::HFirst,
                (Residual::OfSecondFactor(_), order) => order == Order::WFirst,
            };
            let (best, _, state) = self.for_pass();
            let status = match is_of_w {
                true => pass_columns(best, passes, model, rule.column_residual(), 0, state)?,
                false => pass_rows(best, passes, model, rule.score(), Scoring::Scored, state)?,
            };
            if status.is_paused() {
                return Ok(status);
            }
            let measured = self.end_pass().kkt;
            self.scalars.kkt = match self.scalars.kkt {
                Residual::OfSecondFactor(known) => Residual::OfBoth(measured.max(known)),
                _ => Residual::OfSecondFactor(measured),
            };
        }
    }

    /// Whether [`Self::measure_kkt`] has paused.
    pub fn is_measuring_kkt(&self) -> bool {
        self.scalars.stage == Stage::Idle && self.scalars.cursor.chunk > 0
    }

    /// The best pair, the current one, and the accepted one if there is one.
    pub fn pairs(&self) -> impl Iterator<Item = &Pair<T>> {
        [&self.best, &self.current].into_iter().chain(&self.accepted)
    }

    /// Frees the rows of H that `slab` does not hold.
    pub fn cut_to(&mut self, slab: &Arc<Slab>) {
        let pairs = [&mut self.best, &mut self.current].into_iter().chain(&mut self.accepted);
        pairs.for_each(|pair| pair.h.cut_to(slab));
        self.posterior.iter_mut().for_each(|posterior| posterior.variances.h.cut_to(slab));
    }

    /// The best pair's deviance from the counts themselves, whatever their weights.
    pub fn unweighted_deviance(&self, passes: &Passes, model: &Model<T>) -> f64 {
        let Scalars { deviance, unweighted_divergence, .. } = self.scalars;
        if passes.matrix.weights().is_none() && self.posterior.is_none() {
            return deviance;
        }
        let expected = model.unweighted_expected_counts(&self.best, passes);
        2.0 * (unweighted_divergence + expected - passes.matrix.unweighted().totals.total)
    }

    /// Frees all but the best pair.
    pub fn into_best(self) -> Pair<T> {
        self.best
    }

    /// Gives up the iteration in hand and the momentum, so that any method can go on from the best pair.
    pub fn return_to_best(&mut self) {
        self.accepted = None;
        self.linear_terms = None;
        self.current.copy_from(&self.best);
        self.scalars = Scalars {
            stage: Stage::Idle,
            cursor: Cursor::default(),
            last_loss: self.scalars.loss,
            ..self.scalars
        };
    }

    /// Goes on from the best pair with a loss that has changed, so that earlier values no longer count.
    pub fn start_afresh(&mut self) {
        self.scalars.loss = f64::INFINITY;
        self.scalars.beta = Beta::default();
        self.return_to_best();
    }

    /// Before the first iteration, fits H alone.
    pub fn fit_h(&mut self, passes: &Passes, model: &Model<T>, rule: Rule) -> Result<Status> {
        self.begin_posterior(None, model, passes.matrix);
        let (_, current, state) = self.for_pass();
        let status = pass_rows(current, passes, model, rule.fit_h(), Scoring::Scored, state)?;
        if !status.is_paused() {
            self.best.h.copy_from(&self.current.h);
            let score = self.end_pass();
            self.set_baseline(passes, model, score);
        }
        Ok(status)
    }

    fn deviance_and_loss(
        &self,
        pair: &Pair<T>,
        score: Score,
        passes: &Passes,
        model: &Model<T>,
    ) -> (f64, f64) {
        let (deviance, loss) = model.deviance_and_loss(pair, score.divergence.weighted, passes);
        (
            deviance,
            self.posterior.as_ref().map_or(loss, |posterior| loss + posterior.penalty(pair, model, passes)),
        )
    }

    /// After an iteration, learns a variational fit's strengths from the best pair, and moves it to its best scales.
    fn adapt_posterior(&mut self, passes: &Passes, model: &Model<T>) {
        let Some(posterior) = &mut self.posterior else { return };
        posterior.learn(&self.best, self.scalars.iterations, model, passes.matrix);
        let scales = posterior.best_scales(&self.current, model, passes.matrix);
        [&mut self.current].into_iter().chain(&mut self.accepted).for_each(|pair| pair.shift_scales(&scales));
    }

    fn set_baseline(&mut self, passes: &Passes, model: &Model<T>, score: Score) {
        let (deviance, loss) = self.deviance_and_loss(&self.best, score, passes, model);
        self.scalars.unweighted_divergence = score.divergence.unweighted;
        self.scalars = Scalars { deviance, loss, last_loss: loss, kkt: Residual::Unknown, ..self.scalars };
    }

    fn prepare(&mut self, method: Method) {
        if let Some(momentum) = method.momentum {
            if self.accepted.is_none() {
                self.accepted = Some(self.current.clone());
                momentum.start(&mut self.scalars.beta);
            }
        } else if self.accepted.take().is_some() {
            self.current.copy_from(&self.best);
        }
    }

    /// Turns H' into Hy = H' + β (H' − Hn), in place.
    ///
    /// If the step is accepted H' is needed again, and to save a copy it is then recovered from Hy and
    /// Hn. Raising Hy to the floor would make that impossible, so the next pass raises it as it reads.
    fn extrapolate_first(&mut self, momentum: Option<Momentum>, order: Order) {
        if let Some((accepted, momentum)) = self.accepted.as_mut().zip(momentum) {
            let beta = T::from_f64(self.scalars.beta.value);
            let guard = T::from_f64(momentum.guard());
            let [first, _] = self.current.in_order(order);
            let [before, _] = accepted.in_order(order);
            first.zip_with(before, |h, before| *h = raise(*h + beta * (*h - *before), guard * *h));
        }
    }

    /// Accepts or rejects the pair (Hy, W') that `score` describes.
    fn conclude(
        &mut self,
        passes: &Passes,
        model: &Model<T>,
        score: Score,
        Method { rule, momentum }: Method,
        compare: &mut Compare<T>,
    ) {
        let order = rule.order(passes.matrix);
        let (deviance, loss) = self.deviance_and_loss(&self.current, score, passes, model);
        let scalars = &mut self.scalars;
        let went_down = momentum.is_some_and(|momentum| momentum.accepts(loss, scalars.last_loss));
        let is_best = loss < scalars.loss || momentum.is_none();
        scalars.last_loss = loss;
        if is_best {
            compare(&self.best, &self.current);
            self.posterior.iter_mut().for_each(|own| own.best_strengths = own.strengths.clone());
            // Multipliers move with the factor that the pass has changed, which outdates the pass's residual.
            let kkt = if model.multipliers().is_some() || !rule.update().measures_kkt() {
                Residual::Unknown
            } else {
                Residual::OfSecondFactor(score.kkt)
            };
            *scalars = Scalars {
                loss,
                deviance,
                kkt,
                unweighted_divergence: score.divergence.unweighted,
                ..*scalars
            };
        }
        let Some((accepted, momentum)) = self.accepted.as_mut().zip(momentum) else {
            model.rescale(&mut self.current);
            self.best.copy_from(&self.current);
            return;
        };
        if !went_down {
            self.current.copy_from(accepted);
            return momentum.reject(&mut scalars.beta);
        }
        let beta = T::from_f64(scalars.beta.value);
        let guard = T::from_f64(momentum.guard());
        let floor = T::from_f64(FLOOR);
        let undo_beta = T::from_f64((1.0 + scalars.beta.value).recip());
        let undo_guard = T::from_f64(momentum.guard().recip());
        // Hn becomes H'. Hy is the larger of two increasing functions of H', so H' is the smaller of
        // their inverses.
        let [first, _] = self.current.in_order(order);
        let [before, _] = accepted.in_order(order);
        first.zip_with(before, |ahead, before| {
            let free = (*ahead + beta * *before) * undo_beta;
            let guarded = *ahead * undo_guard;
            *before = if free < guarded { free } else { guarded };
            *ahead = raise(*ahead, floor);
        });
        if is_best {
            self.best.copy_from(&self.current);
            model.rescale(&mut self.best);
        }
        // Wn becomes W', and W' becomes Wy.
        let [_, second] = self.current.in_order(order);
        let [_, before] = accepted.in_order(order);
        second.zip_with(before, |w, before| {
            let solved = *w;
            *w = raise(solved + beta * (solved - *before), raise(guard * solved, floor));
            *before = solved;
        });
        model.rescale(accepted);
        model.rescale(&mut self.current);
        momentum.accept(&mut scalars.beta);
    }
}

#[cfg(test)]
mod tests;

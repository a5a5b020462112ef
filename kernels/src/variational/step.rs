//! The quasi-Newton step of a variational fit, on one line in each lane.
//!
//! The variances' part of the gradient goes in as a further pseudo-count and a further linear term. That gives a
//! subproblem of the usual kind with the right gradient.

use std::ops::Range;

use topicstream_store::codec::Value;

use super::GOSPER;
use super::sums::Sums;
use crate::lanes::{Lanes, Scalar, lane, lanes_mut};
use crate::overlaps::Overlaps;
use crate::quasi_newton::{Step, StepRule};
use crate::{FLOOR, LineValues};

/// No step is checked against the counts, so each is damped.
const DAMPING: f64 = 0.05;
/// This share of the push that an entry gets from the variances is added to its curvature. That push grows with the
/// entry, and without this, entries with small shapes swing to and fro.
const STIFFENING: f64 = 0.75;

/// The subproblems of some lines, apart from their counts.
#[derive(Clone, Copy)]
pub struct Subproblems<'a, T> {
    /// `None` to take no step, but the KKT residual.
    pub overlaps: Option<&'a Overlaps<T>>,
    /// Topics before this one are left as they are.
    pub first_free: usize,
    /// A row for each line: the priors' shapes, and the linear terms with the priors' rates added.
    pub shapes: &'a [T],
    pub sums: &'a [T],
}

/// [`super::relative_variance`] in the factors' precision.
#[inline(always)]
pub fn relative_variance<T: Scalar>(s: T) -> T {
    (s + T::from_f64(2.0 * GOSPER)) / (s * (s + T::from_f64(GOSPER)))
}

/// What a topic has besides its part of the plain step.
#[derive(Clone, Copy)]
struct Uncertainty<V> {
    variance: V,
    relief: V,
    doubt: V,
}

pub struct Stepper<L: Lanes> {
    lanes: L,
    step: Step<L>,
    uncertainties: Vec<Uncertainty<L::V>>,
}

impl<L: Lanes> Stepper<L> {
    #[inline(always)]
    pub fn new(lanes: L, k: usize) -> Self {
        let zero = lanes.constant(0.0);
        let certain = Uncertainty { variance: zero, relief: zero, doubt: zero };
        Self { lanes, step: Step::new(lanes, k), uncertainties: vec![certain; k] }
    }

    /// Gives the lane at `place` a line's means and relative variances, and its sums there.
    #[inline(always)]
    pub fn set_line<S: Scalar>(&mut self, place: usize, b: &[L::T], c: &[L::T], sums: Sums<S>) {
        self.step.set_line(place, b, sums.slopes, sums.diagonal);
        for (((own, &c), &relief), &doubt) in
            self.uncertainties.iter_mut().zip(c).zip(sums.reliefs).zip(sums.doubts)
        {
            lanes_mut::<L>(&mut own.variance)[place] = c;
            lanes_mut::<L>(&mut own.relief)[place] = Value::from_f64(relief.into());
            lanes_mut::<L>(&mut own.doubt)[place] = Value::from_f64(doubt.into());
        }
    }

    /// Steps the lanes, which hold these `lines`. Returns their KKT residual if no step is asked for, and otherwise 0.
    #[inline(always)]
    pub fn take(&mut self, problems: Subproblems<L::T>, lines: Range<usize>) -> f64 {
        let l = self.lanes;
        let Subproblems { overlaps, first_free, shapes, sums } = problems;
        self.step.set_terms(lines.clone(), LineValues::PerLine(sums), Some(shapes));
        let mut residuals = l.constant(0.0);
        for (topic, own) in self.step.topics.iter_mut().zip(&self.uncertainties).skip(first_free) {
            let push = l.mul(topic.b, l.fma(own.variance, topic.diagonal, own.doubt));
            let stiffening = l.mul(push, l.constant(STIFFENING));
            let net = l.sub(own.relief, push);
            let raising = l.add(l.max(net, l.constant(0.0)), stiffening);
            topic.pseudo_count = l.fma(topic.b, raising, topic.pseudo_count);
            topic.sum = l.add(topic.sum, l.sub(raising, net));
            let residual = l.fma(topic.b, l.sub(topic.slope, topic.sum), topic.pseudo_count);
            residuals = l.max(residuals, l.max(residual, l.sub(l.constant(0.0), residual)));
        }
        let Some(overlaps) = overlaps else {
            return (0..lines.len()).map(|place| lane::<L>(&residuals, place).into()).fold(0.0, f64::max);
        };
        self.step.take(StepRule { overlaps, first_free, damping: DAMPING }, FLOOR);
        0.0
    }

    /// Writes the result of the lane at `place`.
    #[inline(always)]
    pub fn write_line(&self, place: usize, b: &mut [L::T]) {
        for (b, topic) in b.iter_mut().zip(&self.step.topics) {
            *b = lane::<L>(&topic.next, place);
        }
    }
}

//! The step of the default route, on one line in each lane. It needs only each line's slopes and the diagonal of its
//! Hessian, which cost O(K) for each nonzero, where the whole Hessian would cost O(K²).
//!
//! With each unknown x measured in its standard errors, the Hessian has a diagonal of ones. Its other entries are
//! modelled as c_p C_pq c_q. C holds the [`Overlaps`], which all lines share. The line's own *couplings* c, between
//! 0 and 1, are fitted to an identity of the Poisson loss: the Hessian times x equals the slopes.

use std::ops::Range;

use topicstream_store::codec::Value;

use super::LineValues;
use super::lanes::{Lanes, Scalar, lanes_mut};
use super::overlaps::{Overlaps, TOGETHER};

/// Rounds of matrix scaling that fit the couplings, and sweeps of coordinate descent on the model.
const SCALINGS: usize = 3;
const SWEEPS: usize = 4;
/// A line's best total is known, so the step leaves it to a rescaling, and takes this share of that direction
/// out of the model. It is the stiffest by far, and would slow the sweeps.
const DEFLATION: f64 = 0.95;
/// A step leaves at least min(`KEPT`, x²) of an entry. x² reaches 1 if the entry alone explains some count,
/// whose loss would be infinite at zero.
const KEPT: f64 = 0.1;
/// Lower limits that keep every number finite and clear of slow denormal ones.
const SMALL: f64 = 1e-6;
const TINY: f64 = 1e-30;

/// What the steps of one pass share.
#[derive(Clone, Copy)]
pub struct StepRule<'a, T> {
    pub overlaps: &'a Overlaps<T>,
    /// Topics before this one are left as they are.
    pub first_free: usize,
    /// What is added to the model's diagonal.
    pub damping: f64,
}

/// What is known of one topic, in each lane's line.
#[derive(Clone, Copy)]
pub struct Topic<V> {
    /// The unknown. A step rescales it, and puts its result in `next`.
    pub b: V,
    /// Σ a y/μ and Σ y a²/μ² at `b`.
    pub slope: V,
    pub diagonal: V,
    /// The linear term u.
    pub sum: V,
    pub pseudo_count: V,
    pub next: V,
}

/// The same in standard errors, with its part of the model.
#[derive(Clone, Copy)]
struct Scaled<V> {
    error: V,
    x: V,
    slope: V,
    sum: V,
    coupling: V,
    /// Its entry of the model's Hessian times x.
    stiffness: V,
    /// The gradient that the sweeps see, the step so far, and its lower bound.
    pull: V,
    step: V,
    least: V,
    inverse_curvature: V,
    /// What turns `step` into a change of x.
    stretch: V,
}

/// What a check of the step needs to know.
pub struct Taken<V> {
    /// The factor by which `b`, and so the rates, were rescaled.
    pub scale: V,
    /// How fast the loss falls at `b`, on the way to `next`.
    pub fall: V,
}

pub struct Step<L: Lanes> {
    lanes: L,
    pub topics: Vec<Topic<L::V>>,
    scaled: Vec<Scaled<L::V>>,
    /// What the overlaps are multiplied by.
    coupled: Vec<L::V>,
}

impl<L: Lanes> Step<L> {
    #[inline(always)]
    pub fn new(lanes: L, k: usize) -> Self {
        let [zero, one] = [lanes.constant(0.0), lanes.constant(1.0)];
        let topic = Topic { b: one, slope: zero, diagonal: zero, sum: one, pseudo_count: zero, next: one };
        let scaled = Scaled {
            error: one,
            x: one,
            slope: zero,
            sum: one,
            coupling: zero,
            stiffness: zero,
            pull: zero,
            step: zero,
            least: zero,
            inverse_curvature: one,
            stretch: one,
        };
        Self { lanes, topics: vec![topic; k], scaled: vec![scaled; k], coupled: vec![zero; k] }
    }

    /// Gives the first lanes the linear terms and any pseudo-counts of these `lines` of a chunk.
    #[inline(always)]
    pub fn set_terms(&mut self, lines: Range<usize>, sums: LineValues<L::T>, pseudo: Option<&[L::T]>) {
        let k = self.topics.len();
        for (p, topic) in self.topics.iter_mut().enumerate() {
            match sums {
                LineValues::Shared(sums) => topic.sum = self.lanes.splat(sums[p]),
                LineValues::PerLine(sums) => {
                    for (slot, line) in lanes_mut::<L>(&mut topic.sum).iter_mut().zip(lines.clone()) {
                        *slot = sums[line * k + p];
                    }
                }
            }
            if let Some(pseudo) = pseudo {
                for (slot, line) in lanes_mut::<L>(&mut topic.pseudo_count).iter_mut().zip(lines.clone()) {
                    *slot = pseudo[line * k + p];
                }
            }
        }
    }

    /// Gives the lane at `place` a line's unknowns, and its sums there.
    #[inline(always)]
    pub fn set_line<S: Scalar>(&mut self, place: usize, b: &[L::T], slopes: &[S], diagonal: &[S]) {
        for (((topic, &b), &slope), &diagonal) in self.topics.iter_mut().zip(b).zip(slopes).zip(diagonal) {
            lanes_mut::<L>(&mut topic.b)[place] = b;
            lanes_mut::<L>(&mut topic.slope)[place] = Value::from_f64(slope.into());
            lanes_mut::<L>(&mut topic.diagonal)[place] = Value::from_f64(diagonal.into());
        }
    }

    /// Fills `scaled`, and returns each line's counts and the factor on its `b`. A pseudo-count p adds p/b to the
    /// slope and p/b² to the diagonal.
    ///
    /// The couplings get a first guess from the real counts alone. A pseudo-count couples no topics, and a large one would
    /// make the others seem independent, so that together they overshoot.
    #[inline(always)]
    fn standardise(&mut self, may_rescale: bool) -> [L::V; 2] {
        let l = self.lanes;
        let [mut counts, mut real_counts, mut expected] = [l.constant(TINY); 3];
        for topic in &self.topics {
            counts = l.add(counts, l.fma(topic.b, topic.slope, topic.pseudo_count));
            real_counts = l.add(real_counts, l.mul(topic.b, topic.slope));
            expected = l.fma(topic.b, topic.sum, expected);
        }
        let first_guess = l.div(l.constant(1.0), l.sqrt(real_counts));
        let scale =
            if may_rescale { l.max(l.div(counts, expected), l.constant(SMALL)) } else { l.constant(1.0) };
        let inverse_scale = l.div(l.constant(1.0), scale);
        for (topic, own) in self.topics.iter_mut().zip(&mut self.scaled) {
            let prior = l.quotient(topic.pseudo_count, topic.b);
            let diagonal = l.min(l.add(topic.diagonal, l.quotient(prior, topic.b)), l.constant(1e36));
            let sum = l.max(topic.sum, l.constant(1e-20));
            let root = l.max(l.mul(l.sqrt(diagonal), inverse_scale), l.mul(sum, l.constant(SMALL)));
            topic.b = l.mul(topic.b, scale);
            own.error = l.quotient(l.constant(1.0), root);
            own.x = l.max(l.mul(topic.b, root), l.constant(SMALL * SMALL));
            own.slope = l.mul(l.mul(l.add(topic.slope, prior), inverse_scale), own.error);
            own.sum = l.max(l.mul(sum, own.error), l.constant(TINY));
            let real_slope = l.mul(l.mul(topic.slope, inverse_scale), own.error);
            own.coupling = l.max(l.min(l.mul(real_slope, first_guess), l.constant(1.0)), l.constant(SMALL));
        }
        [counts, scale]
    }

    /// Fits the couplings, and leaves each topic's stiffness under them.
    #[inline(always)]
    fn fit_couplings(&mut self, overlaps: &Overlaps<L::T>) {
        let l = self.lanes;
        let [small, one] = [l.constant(SMALL), l.constant(1.0)];
        for round in 0..=SCALINGS {
            for (coupled, own) in self.coupled.iter_mut().zip(&self.scaled) {
                *coupled = l.mul(own.coupling, own.x);
            }
            for (block, first) in self.scaled.chunks_mut(TOGETHER).zip((0..).step_by(TOGETHER)) {
                for (own, shared) in block.iter_mut().zip(overlaps.times(l, first, &self.coupled)) {
                    let private = l.mul(l.sub(one, l.mul(own.coupling, own.coupling)), own.x);
                    if round == SCALINGS {
                        own.stiffness = l.fma(own.coupling, shared, private);
                    } else {
                        let square = l.rough_quotient(l.mul(own.coupling, l.sub(own.slope, private)), shared);
                        own.coupling = l.sqrt(l.max(l.min(square, one), l.mul(small, small)));
                    }
                }
            }
        }
    }

    /// Sets up the sweeps, and returns the weight of the direction that is taken out of the model.
    ///
    /// A slope s falls like 1/x, so a plain Newton step would at most double an entry that is far too small. A
    /// *bent* step solves 1/s = 1/u instead of s = u, which multiplies it by s/u. The sweeps see a bounded part of
    /// that factor, so that one such entry cannot push all the others aside.
    #[inline(always)]
    fn prepare_sweeps(&mut self, damping: f64, deflation: f64) -> L::V {
        let l = self.lanes;
        let three = l.constant(3.0);
        let mut stiffness = l.constant(TINY);
        for own in &self.scaled {
            stiffness = l.fma(own.stiffness, own.x, stiffness);
        }
        let weight = l.div(l.constant(deflation), stiffness);
        for (own, topic) in self.scaled.iter_mut().zip(&self.topics) {
            // This is close to √(s/u) near 1, and stays between ⅓ and 3.
            let bend = l.rough_quotient(l.fma(three, own.slope, own.sum), l.fma(three, own.sum, own.slope));
            own.stretch = l.max(bend, l.rough_quotient(own.slope, l.mul(own.sum, bend)));
            own.pull = l.mul(l.sub(own.slope, own.sum), bend);
            let kept = l.mul(own.x, l.min(l.mul(own.x, own.x), l.constant(KEPT)));
            // Under a prior the optimum is at least p/u.
            let bound = l.max(kept, l.quotient(topic.pseudo_count, own.sum));
            own.least = l.quotient(l.sub(bound, own.x), own.stretch);
            let deflated = l.mul(l.mul(weight, own.stiffness), own.stiffness);
            own.inverse_curvature =
                l.rough_quotient(l.constant(1.0), l.sub(l.constant(1.0 + damping), deflated));
            own.step = l.constant(0.0);
        }
        weight
    }

    /// Coordinate descent on the model.
    #[inline(always)]
    fn sweep(&mut self, StepRule { overlaps, first_free, damping }: StepRule<L::T>, weight: L::V) {
        let l = self.lanes;
        let k = self.scaled.len();
        self.coupled.fill(l.constant(0.0));
        // `weight` times the stiffness times the steps so far.
        let mut along = l.constant(0.0);
        for sweep in 0..SWEEPS {
            for first in (first_free / TOGETHER * TOGETHER..k).step_by(TOGETHER) {
                let mut shared =
                    overlaps.times(l, first, &self.coupled[..if sweep == 0 { first } else { k }]);
                for place in 0..TOGETHER {
                    let p = first + place;
                    if p < first_free || p >= k {
                        continue;
                    }
                    let own = &mut self.scaled[p];
                    let private = l.sub(l.constant(1.0 + damping), l.mul(own.coupling, own.coupling));
                    let pull = l.fma(own.stiffness, along, l.sub(own.pull, l.mul(private, own.step)));
                    let residual = l.sub(pull, l.mul(own.coupling, shared[place]));
                    let step = l.max(l.fma(residual, own.inverse_curvature, own.step), own.least);
                    let change = l.sub(step, std::mem::replace(&mut own.step, step));
                    along = l.fma(l.mul(weight, own.stiffness), change, along);
                    self.coupled[p] = l.mul(own.coupling, step);
                    let change = l.mul(own.coupling, change);
                    let column = overlaps.column(first, p);
                    for later in place + 1..TOGETHER {
                        shared[later] = l.fma(l.splat(column[later]), change, shared[later]);
                    }
                }
            }
        }
    }

    /// Takes a step from each topic's `b` to its `next`, which is at least `floor`.
    #[inline(always)]
    pub fn take(&mut self, rule: StepRule<L::T>, floor: f64) -> Taken<L::V> {
        let l = self.lanes;
        let may_rescale = rule.first_free == 0;
        let [counts, scale] = self.standardise(may_rescale);
        self.fit_couplings(rule.overlaps);
        let weight = self.prepare_sweeps(rule.damping, if may_rescale { DEFLATION } else { 0.0 });
        self.sweep(rule, weight);
        let mut expected = l.constant(TINY);
        for own in &mut self.scaled {
            own.step = l.max(l.fma(own.step, own.stretch, own.x), l.constant(0.0));
            expected = l.fma(own.step, own.sum, expected);
        }
        let total = if may_rescale { l.div(counts, expected) } else { l.constant(1.0) };
        let mut fall = l.constant(0.0);
        for (p, (topic, own)) in self.topics.iter_mut().zip(&self.scaled).enumerate() {
            if p < rule.first_free {
                topic.next = topic.b;
                continue;
            }
            let x = l.mul(own.step, total);
            topic.next = l.max(l.mul(x, own.error), l.constant(floor));
            fall = l.fma(l.sub(x, own.x), l.sub(own.slope, own.sum), fall);
        }
        Taken { scale, fall }
    }
}

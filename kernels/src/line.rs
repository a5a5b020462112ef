//! Solves one subproblem, or one in each lane: EM steps, sweeps and Newton steps.

use topicstream_store::codec::{Line, Value};

use super::hessian::Hessian;
use super::lanes::{Lanes, first};
use super::newton::{MAX_TOPICS, bend};
use super::panel::{Panel, Scratch};
use super::quadratic::{Quadratic, SINGLE_PRECISION_RIDGE};
use super::{EM_OFFSET, FLOOR, FixedRows, Score, Steps};

/// Entries up to this count as being at the floor, which rescaling moves a little.
const SETTLED: f64 = 4.0 * FLOOR;
/// A Newton step has overshot if the loss rises at its end by this share of how it fell at its start.
const OVERSHOOT: f64 = 0.5;
/// The shares of a Newton step that are tried. An overshoot mostly comes from zeroing the only topic
/// that explains some count, so stopping just short of the end mends it.
const SHARES: [f64; 3] = [1.0, 0.9, 0.6];
/// With fewer nonzeros than this for each active topic, sweeps are cheaper than a Newton step.
const NONZEROS_PER_TOPIC: usize = 16;

/// What the subproblems of one pass share.
#[derive(Clone, Copy)]
pub struct Problem<'a, T> {
    pub other: FixedRows<'a, T>,
    pub steps: Steps,
    /// Topics before this one are left as they are.
    pub first_free: usize,
    /// Whether to score the solutions.
    pub is_scored: bool,
}

/// What [`Solver::evaluate`] is for, which decides what it computes.
#[derive(Clone, Copy, PartialEq)]
enum Evaluation {
    /// An EM step over all topics follows.
    BeforeEm,
    /// Only the score follows.
    BeforeScore,
    /// A Newton step has just moved the active topics, and the others are at the floor.
    AfterNewton,
}

/// The per-topic vectors of the subproblem, or subproblems, in hand.
pub struct Solver<'a, L: Lanes> {
    lanes: L,
    problem: Problem<'a, L::T>,
    has_prior: bool,
    pub b: Vec<L::V>,
    pub sums: Vec<L::V>,
    pub pseudo: Vec<L::V>,
    /// Σ a y/μ at `b`, for the topics last evaluated.
    slopes: Vec<L::V>,
    /// What the EM step adds to each topic's expected count.
    extra: L::V,
    every: Vec<u16>,
    /// The topics that may move: all but the fixed, and perhaps the settled.
    active: Vec<u16>,
    /// `b` and `slopes` from before a Newton step.
    before: [Vec<L::V>; 2],
    hessian: Hessian<L>,
    quadratic: Quadratic,
}

impl<'a, L: Lanes> Solver<'a, L> {
    #[inline(always)]
    pub fn new(lanes: L, problem: Problem<'a, L::T>, has_prior: bool) -> Self {
        let k = problem.other.k;
        let zero = lanes.constant(0.0);
        Self {
            lanes,
            problem,
            has_prior,
            b: vec![zero; k],
            sums: vec![zero; k],
            pseudo: vec![zero; k],
            slopes: vec![zero; k],
            extra: zero,
            every: (0..k as u16).collect(),
            active: Vec::new(),
            before: [vec![zero; k], vec![zero; k]],
            hessian: Hessian::new(lanes),
            quadratic: Quadratic::default(),
        }
    }

    /// Takes the rates, the weights and the slopes at `b`, first gathering the rows at `indices` if
    /// those are given.
    #[inline(always)]
    fn evaluate<const ACROSS: bool>(
        &mut self,
        panel: &mut Panel<L, ACROSS>,
        indices: Option<&[u32]>,
        purpose: Evaluation,
    ) {
        let for_em = purpose == Evaluation::BeforeEm;
        let l = self.lanes;
        let topics = if purpose == Evaluation::AfterNewton { &self.active } else { &self.every };
        // The EM step of fastTopics gives every topic an extra 1e-15 of each count's largest topic
        // share. That only changes how fast entries leave the floor. Double precision does the same, so
        // that schedules reproduce its traces.
        let has_extra = for_em && size_of::<L::T>() == 8;
        let mut dominant = l.constant(0.0);
        let offset = if for_em { EM_OFFSET } else { FLOOR };
        for &k in topics {
            self.slopes[usize::from(k)] = l.constant(0.0);
        }
        for span in panel.slices(topics.len()) {
            if let Some(indices) = indices {
                panel.gather(&self.problem.other, indices, span.clone());
            }
            if has_extra {
                dominant =
                    l.add(dominant, panel.set_rates::<true, true>(span.clone(), topics, &self.b, offset));
            } else {
                panel.set_rates::<true, false>(span.clone(), topics, &self.b, offset);
            }
            panel.add_sums(span, topics, &mut self.slopes);
        }
        for &k in topics {
            self.slopes[usize::from(k)] = panel.total(self.slopes[usize::from(k)]);
        }
        if has_extra {
            self.extra = l.mul(panel.total(dominant), l.constant(FLOOR));
        }
    }

    #[inline(always)]
    fn em_step(&mut self) {
        let l = self.lanes;
        for k in self.problem.first_free..self.b.len() {
            let expected = l.fma(self.b[k], self.slopes[k], l.add(self.pseudo[k], self.extra));
            self.b[k] = l.max(l.quotient(expected, self.sums[k]), l.constant(FLOOR * FLOOR));
        }
    }

    #[inline(always)]
    fn choose_active(&mut self) {
        let l = self.lanes;
        let Problem { steps, first_free, .. } = self.problem;
        self.active.clear();
        for (k, &sum) in self.sums.iter().enumerate().skip(first_free) {
            if !steps.skip_settled
                || l.largest(self.b[k]) > L::T::from_f64(SETTLED)
                || l.largest(l.sub(self.slopes[k], sum)) > L::T::default()
            {
                self.active.push(k as u16);
            }
        }
    }

    #[inline(always)]
    fn sweeps<const ACROSS: bool>(&mut self, panel: &mut Panel<L, ACROSS>) {
        let l = self.lanes;
        let steps = self.problem.steps;
        self.choose_active();
        panel.set_rates::<false, false>(0..panel.len(), &self.every, &self.b, FLOOR);
        let mut moved = 0;
        let mut change = l.constant(0.0);
        for sweep in 1..=steps.sweeps {
            for &topic in &self.active {
                let (mut slope, mut curvature) = match sweep < steps.sweeps {
                    // Approximate reciprocals are faster, and the last sweep corrects their error.
                    true => panel.coordinate::<true>(moved, change, topic),
                    false => panel.coordinate::<false>(moved, change, topic),
                };
                let k = usize::from(topic);
                let b = self.b[k];
                let mut least = l.constant(0.0);
                if self.has_prior {
                    // The prior's barrier forbids zero, where a Newton step from above can land.
                    let b = l.max(b, l.constant(FLOOR));
                    let pull = l.div(self.pseudo[k], b);
                    (slope, curvature) = (l.add(slope, pull), l.add(curvature, l.div(pull, b)));
                    least = l.mul(b, l.constant(0.25));
                }
                self.b[k] = l.max(l.add(b, l.div(l.sub(slope, self.sums[k]), curvature)), least);
                (moved, change) = (topic, l.sub(self.b[k], b));
            }
        }
    }

    /// Moves towards the minimum of the quadratic model over the active topics, and evaluates them
    /// there. Returns false, with `b` and the slopes as they were, where that is too costly or fails.
    #[inline(always)]
    fn newton_step(&mut self, panel: &mut Panel<L, false>) -> bool {
        self.choose_active();
        let l = self.lanes;
        let size = self.active.len();
        if !(1..=MAX_TOPICS).contains(&size) || panel.len() * L::N < NONZEROS_PER_TOPIC * size {
            return false;
        }
        let [mut start, mut gradient, mut bends] = [[0.0; MAX_TOPICS]; 3];
        let mut expected = 0.0;
        for (p, &k) in self.active.iter().enumerate() {
            let k = usize::from(k);
            let b = first::<L>(self.b[k]);
            let slope = first::<L>(self.slopes[k]);
            let sum = first::<L>(self.sums[k]);
            (start[p], gradient[p]) = (if b > SETTLED { b } else { 0.0 }, sum - slope);
            bends[p] = bend(slope, sum);
            expected += b * sum;
        }
        panel.weigh_for_curvature();
        self.hessian.reset(&self.active);
        self.hessian.add(panel);
        self.quadratic.reset(size);
        for p in 0..size {
            for q in 0..p {
                self.quadratic.set(p, q, self.hessian.entry(p, q) * bends[p] * bends[q]);
            }
            self.quadratic.set(p, p, self.hessian.entry(p, p) * bends[p] * bends[p]);
        }
        let mut end = start;
        if !self.quadratic.minimise(&mut end[..size], &gradient[..size], SINGLE_PRECISION_RIDGE) {
            return false;
        }
        self.before[0].copy_from_slice(&self.b);
        self.before[1].copy_from_slice(&self.slopes);
        for share in SHARES {
            for (p, &k) in self.active.iter().enumerate() {
                let moved = (1.0 - share) * start[p] + share * end[p];
                self.b[usize::from(k)] = l.constant(moved.max(FLOOR));
            }
            self.evaluate(panel, None, Evaluation::AfterNewton);
            let mut fall = 0.0;
            let mut rise = 0.0;
            for (p, &k) in self.active.iter().enumerate() {
                let k = usize::from(k);
                let change = end[p] - start[p];
                fall -= change * gradient[p];
                rise += change * (first::<L>(self.sums[k]) - first::<L>(self.slopes[k]));
            }
            // At the optimum `rise` and `fall` are rounding noise, which the last term allows for.
            if rise <= OVERSHOOT * fall + 1e-9 * expected {
                return true;
            }
        }
        self.b.copy_from_slice(&self.before[0]);
        self.slopes.copy_from_slice(&self.before[1]);
        false
    }

    /// Gathers the panel and takes all EM steps but the last, for which it leaves the slopes.
    #[inline(always)]
    fn begin<const ACROSS: bool>(&mut self, panel: &mut Panel<L, ACROSS>, indices: &[u32]) {
        let em = self.problem.steps.em;
        self.evaluate(
            panel,
            Some(indices),
            if em > 0 { Evaluation::BeforeEm } else { Evaluation::BeforeScore },
        );
        for _ in 1..em {
            self.em_step();
            self.evaluate(panel, None, Evaluation::BeforeEm);
        }
    }

    /// The last EM step and the sweeps.
    #[inline(always)]
    fn descend<const ACROSS: bool>(&mut self, panel: &mut Panel<L, ACROSS>) {
        self.em_step();
        if self.problem.steps.sweeps > 0 {
            self.sweeps(panel);
        }
        for b in &mut self.b[self.problem.first_free..] {
            *b = self.lanes.max(*b, self.lanes.constant(FLOOR));
        }
    }

    /// The score of a panel that has been evaluated at `b`.
    #[inline(always)]
    fn score<const ACROSS: bool>(&self, panel: &Panel<L, ACROSS>, unweighted: Option<&[L::T]>) -> Score {
        let l = self.lanes;
        let Problem { first_free, is_scored, .. } = self.problem;
        if !is_scored {
            return Score::default();
        }
        let mut kkt = l.constant(0.0);
        for (k, &sum) in self.sums.iter().enumerate().skip(first_free) {
            let residual = l.fma(self.b[k], l.sub(self.slopes[k], sum), self.pseudo[k]);
            kkt = l.max(kkt, l.max(residual, l.sub(l.constant(0.0), residual)));
        }
        Score { divergence: panel.divergence(unweighted), kkt: l.largest(kkt).into() }
    }

    /// The rounds of [`Self::descend`] or of Newton steps.
    fn rounds(&self) -> u8 {
        let steps = self.problem.steps;
        if steps.em == 0 { 0 } else { steps.newton.max(1) }
    }

    /// What must be evaluated after round number `round`, if anything.
    fn evaluation_after(&self, round: u8) -> Option<Evaluation> {
        if round < self.rounds() {
            Some(Evaluation::BeforeEm)
        } else {
            self.problem.is_scored.then_some(Evaluation::BeforeScore)
        }
    }

    /// Solves one line, with its nonzeros spread over the lanes.
    #[inline(always)]
    pub fn solve_along(
        &mut self,
        Line { indices, values, unweighted }: Line<L::T>,
        scratch: &mut Scratch,
    ) -> Score {
        let Problem { steps, first_free, .. } = self.problem;
        let may_use_newton = steps.newton > 0 && first_free == 0 && !self.has_prior;
        let panel = &mut Panel::<L, false>::new(self.lanes, self.b.len(), values, scratch);
        self.begin(panel, indices);
        for round in 1..=self.rounds() {
            let took_newton = may_use_newton && self.newton_step(panel);
            if !took_newton {
                self.descend(panel);
            }
            match self.evaluation_after(round) {
                // A Newton step ends with an evaluation that serves the score.
                Some(Evaluation::BeforeScore) if took_newton => {}
                Some(purpose) => self.evaluate(panel, None, purpose),
                None => {}
            }
        }
        self.score(panel, unweighted)
    }

    /// Solves a line in each lane, given their entries interleaved.
    #[inline(always)]
    pub fn solve_across(
        &mut self,
        Line { indices, values, unweighted }: Line<L::T>,
        scratch: &mut Scratch,
    ) -> Score {
        let panel = &mut Panel::<L, true>::new(self.lanes, self.b.len(), values, scratch);
        self.begin(panel, indices);
        for round in 1..=self.rounds() {
            self.descend(panel);
            if let Some(purpose) = self.evaluation_after(round) {
                self.evaluate(panel, None, purpose);
            }
        }
        self.score(panel, unweighted)
    }
}

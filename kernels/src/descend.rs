//! Takes quasi-Newton steps on every whole line of a chunk, and shortens those that overshoot.

use topicstream_store::codec::{Decoder, Malformed, Value};

use super::lanes::{Lanes, Scalar, lane};
use super::overlaps::Overlaps;
use super::quasi_newton::{Step, StepRule, Taken};
use super::rowwise::{Nonzeros, Rowwise};
use super::{FLOOR, FixedRows, Kernel, LineValues, Score};

/// A step has overshot if the loss rises at its end by this share of how it fell at its start.
const OVERSHOOT: f64 = 0.3;
/// The most times that a step is shortened.
const SHORTENINGS: usize = 8;
/// This exceeds the rounding of the model, so that it stays convex even where two topics are the same.
const DAMPING: f64 = 1e-3;

/// What the subproblems of one pass share.
#[derive(Clone, Copy)]
pub struct Descent<'a, T> {
    pub other: FixedRows<'a, T>,
    pub overlaps: &'a Overlaps<T>,
    /// The steps on each line. With none, the score has the KKT residual too.
    pub steps: u8,
    /// Topics before this one are left as they are.
    pub first_free: usize,
    pub is_scored: bool,
}

/// The kernel. Its fields are like those of [`super::Solve`].
pub struct Descend<'a, 'b, T> {
    pub descent: Descent<'a, T>,
    pub decoder: Decoder<'b, T>,
    pub unknowns: &'a mut [T],
    pub sums: LineValues<'a, T>,
    pub pseudo: Option<&'a [T]>,
}

/// One line, with a step from `start` to `end`.
struct Path<'a, L: Lanes> {
    start: &'a [L::T],
    end: &'a [L::T],
    pseudo: Option<&'a [L::T]>,
    counts: &'a [L::V],
    /// The rates at its two ends.
    rates: [&'a [L::V]; 2],
    /// How fast the loss falls at the start.
    fall: f64,
}

#[inline(always)]
fn between<L: Lanes>(l: L, start: L::V, end: L::V, share: f64) -> L::V {
    l.fma(start, l.constant(1.0 - share), l.mul(end, l.constant(share)))
}

impl<L: Lanes> Path<'_, L> {
    /// How fast the loss rises at this `share` of the way. With Δ the change of a rate μ over the whole way, the
    /// slope has grown by `share` × Σ y Δ²/(μ (μ + `share` Δ)), in which nothing cancels.
    #[inline(always)]
    fn rise(&self, l: L, share: f64) -> f64 {
        let mut growth = l.constant(0.0);
        for ((&y, &start), &end) in self.counts.iter().zip(self.rates[0]).zip(self.rates[1]) {
            let change = l.sub(end, start);
            let relative = l.rough_quotient(change, between(l, start, end, share));
            growth = l.fma(l.mul(y, relative), l.rough_quotient(change, start), growth);
        }
        let mut growth: f64 = l.sum(growth).into();
        for ((&count, &start), &end) in self.pseudo.unwrap_or_default().iter().zip(self.start).zip(self.end) {
            let [count, start, end]: [f64; 3] = [count.into(), start.into(), end.into()];
            growth += count * (end - start).powi(2) / (start * (start + share * (end - start)));
        }
        share * growth - self.fall
    }

    /// The share of the way that is taken.
    #[inline(always)]
    fn share(&self, l: L) -> f64 {
        let fall = self.fall.max(0.0);
        let mut share = 1.0;
        for shortening in 0..SHORTENINGS {
            let rise = self.rise(l, share);
            if rise <= OVERSHOOT * fall {
                break;
            }
            // A steep rise comes from a rate that nears zero, so stopping just short of the end mends it.
            share *= if shortening == 0 && rise > 4.0 * fall { 0.9 } else { (fall / (fall + rise)).max(0.5) };
        }
        share
    }
}

/// Lines that take their steps side by side, one to a lane.
struct Group<'a, L: Lanes> {
    lanes: L,
    descent: Descent<'a, L::T>,
    rowwise: Rowwise<'a, L>,
    step: Step<L>,
    lines: Vec<Nonzeros<L>>,
    /// The unknowns and the rates at the end of the step that is being checked.
    end: Vec<L::T>,
    rates: Vec<L::V>,
}

impl<L: Lanes> Group<'_, L> {
    /// Steps each of the `rows`, and leaves its line's rates at the result.
    #[inline(always)]
    fn advance(&mut self, rows: &mut [L::T], pseudo: Option<&[L::T]>) {
        let l = self.lanes;
        let Descent { other: FixedRows { k, .. }, overlaps, first_free, .. } = self.descent;
        for (place, (row, line)) in rows.chunks(k).zip(&mut self.lines).enumerate() {
            self.rowwise.set_b(row);
            self.rowwise.sum::<true>(line);
            self.step.set_line(place, row, self.rowwise.slopes(), self.rowwise.diagonal());
        }
        let Taken { scale, fall } =
            self.step.take(StepRule { overlaps, first_free, damping: DAMPING }, FLOOR);
        for (place, (row, line)) in rows.chunks_mut(k).zip(&mut self.lines).enumerate() {
            for ((start, end), topic) in row.iter_mut().zip(&mut self.end).zip(&self.step.topics) {
                (*start, *end) = (lane::<L>(&topic.b, place), lane::<L>(&topic.next, place));
            }
            self.rowwise.set_b(&self.end);
            self.rowwise.set_rates(line, &mut self.rates);
            let scale = l.splat(lane::<L>(&scale, place));
            for rate in &mut line.rates {
                *rate = l.mul(*rate, scale);
            }
            let end = &self.end;
            let path = Path::<L> {
                start: row,
                end,
                pseudo: pseudo.map(|pseudo| &pseudo[place * k..][..k]),
                counts: &line.counts,
                rates: [&line.rates, &self.rates],
                fall: lane::<L>(&fall, place).into(),
            };
            let share = path.share(l);
            line.are_rates_known = share == 1.0;
            let [rest, taken, floor] = [1.0 - share, share, FLOOR].map(L::T::from_f64);
            for (b, &end) in row.iter_mut().zip(end).skip(first_free) {
                let value = rest * *b + taken * end;
                *b = if value < floor { floor } else { value };
            }
            for (rate, &end) in line.rates.iter_mut().zip(&self.rates) {
                *rate = between(l, *rate, end, share);
            }
        }
    }

    /// The largest |b ∂loss/∂b| of the `rows`. It leaves their lines' rates too.
    #[inline(always)]
    fn kkt(&mut self, rows: &[L::T]) -> f64 {
        let Descent { other: FixedRows { k, .. }, first_free, .. } = self.descent;
        let mut most = 0.0;
        for (place, (row, line)) in rows.chunks(k).zip(&mut self.lines).enumerate() {
            self.rowwise.set_b(row);
            self.rowwise.sum::<false>(line);
            for ((&b, &slope), topic) in
                row.iter().zip(self.rowwise.slopes()).zip(&self.step.topics).skip(first_free)
            {
                let residual =
                    b * (slope - lane::<L>(&topic.sum, place)) + lane::<L>(&topic.pseudo_count, place);
                most = residual.into().abs().max(most);
            }
        }
        most
    }
}

impl<T: Scalar> Kernel<T> for Descend<'_, '_, T> {
    type Output = Result<Score, Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(mut self, lanes: L) -> Self::Output {
        let descent = self.descent;
        let k = descent.other.k;
        let mut group = Group {
            lanes,
            descent,
            rowwise: Rowwise::new(lanes, descent.other),
            step: Step::new(lanes, k),
            lines: (0..L::N).map(|_| Nonzeros::new()).collect(),
            end: vec![T::default(); k],
            rates: Vec::new(),
        };
        let mut score = Score::default();
        for (rows, first) in self.unknowns.chunks_mut(L::N * k).zip((0..).step_by(L::N)) {
            let lines = rows.len() / k;
            for line in &mut group.lines[..lines] {
                line.hold(lanes, descent.other, self.decoder.whole_line()?);
            }
            let pseudo = self.pseudo.map(|pseudo| &pseudo[first * k..][..rows.len()]);
            group.step.set_terms(first..first + lines, self.sums, self.pseudo);
            for _ in 0..descent.steps {
                group.advance(rows, pseudo);
            }
            if descent.steps == 0 {
                score.kkt = score.kkt.max(group.kkt(rows));
            }
            for line in group.lines[..lines].iter().filter(|_| descent.is_scored) {
                score.divergence.add(line.divergence(lanes));
            }
        }
        Ok(score)
    }
}

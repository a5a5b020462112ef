//! Updates one row from sums taken over all its tiles, and what all Newton steps share.

use super::{FLOOR, Scalar};

/// The most topics in a Newton step, which keeps its cost per nonzero linear in K.
pub const MAX_TOPICS: usize = 32;
/// A step leaves at least this share of a coordinate, unless an EM step would leave less. The
/// quadratic model cannot see that the loss is infinite where a count meets a zero rate.
const LEAST_SHARE: f64 = 0.02;
/// Sweeps over the quadratic model. They cost K² each, which is little beside the sums over a column.
const SWEEPS: usize = 16;

/// One row's subproblem, less the sums over its nonzeros.
pub struct Row<'a, T> {
    pub b: &'a mut [T],
    /// The column sums of the other factor, plus the prior's rates.
    pub sums: &'a [f64],
    pub pseudo: Option<&'a [T]>,
    pub first_free: usize,
}

/// The topics of a row's Newton step: those above the floor. Where these are too many, half of the
/// places go to the largest, and the others take turns from one `iteration` to the next.
pub fn choose_topics<T: Scalar>(b: &[T], sums: &[f64], first_free: usize, iteration: usize) -> Vec<u16> {
    let mut topics: Vec<u16> =
        (first_free..b.len()).filter(|&k| b[k] > T::from_f64(FLOOR)).map(|k| k as u16).collect();
    if topics.len() > MAX_TOPICS {
        let size = |k: &u16| b[usize::from(*k)].into() * sums[usize::from(*k)];
        topics.sort_by(|p, q| size(q).total_cmp(&size(p)));
        let rest = &mut topics[MAX_TOPICS / 2..];
        rest.sort_unstable();
        rest.rotate_left(iteration * (MAX_TOPICS / 2) % rest.len());
        topics.truncate(MAX_TOPICS);
    }
    topics
}

/// What a bent Newton step multiplies a topic's row and column of the Hessian by: √(u/s), where
/// s = Σ a y/μ is the topic's slope and u the column sum, which s equals at the optimum.
///
/// A plain Newton step solves s(b) = u as if s were straight. But s falls like 1/b, so such a step only
/// doubles an entry that is far too small, and overshoots from one that is too large. A bent step solves
/// 1/s(b) = 1/u instead, which is exact for a line with one topic. With several topics, repeated bent
/// steps can jump back and forth, so the caller must check them or take only a few. The clamp keeps the
/// factor finite where s is 0 or overflows.
#[inline(always)]
pub fn bend(slope: f64, sum: f64) -> f64 {
    (sum / slope).clamp(1e-9, 1e3).sqrt()
}

impl<T: Scalar> Row<'_, T> {
    fn pseudo(&self, k: usize) -> f64 {
        self.pseudo.map_or(0.0, |pseudo| pseudo[k].into())
    }

    /// One EM step. `slopes` is Σ a y/μ.
    pub fn em_step(&mut self, slopes: &[f64]) {
        for (k, slope) in slopes.iter().enumerate().skip(self.first_free) {
            self.b[k] = T::from_f64(((self.b[k].into() * slope + self.pseudo(k)) / self.sums[k]).max(FLOOR));
        }
    }

    /// The largest |b ∂loss/∂b|.
    pub fn kkt(&self, slopes: &[f64]) -> f64 {
        let residual = |k: usize| (self.b[k].into() * (slopes[k] - self.sums[k]) + self.pseudo(k)).abs();
        (self.first_free..self.b.len()).map(residual).fold(0.0, f64::max)
    }

    /// Coordinate descent over `topics` on the quadratic model of the likelihood. The prior's
    /// barrier is kept exact.
    pub fn newton_step(&mut self, slopes: &[f64], topics: &[u16], hessian: &[f64]) {
        let entry = |p: usize, q: usize| hessian[p.max(q) * (p.max(q) + 1) / 2 + p.min(q)];
        let size = topics.len();
        let full: Vec<f64> = (0..size * size).map(|i| entry(i / size, i % size)).collect();
        let topics = || topics.iter().map(|&k| usize::from(k));
        let start: Vec<f64> = topics().map(|k| self.b[k].into()).collect();
        let mut gradient: Vec<f64> = topics().map(|k| self.sums[k] - slopes[k]).collect();
        let inverses: Vec<f64> = (0..size).map(|p| (full[p * size + p] + FLOOR).recip()).collect();
        let least: Vec<f64> =
            topics().zip(&start).map(|(k, b)| b * LEAST_SHARE.min(slopes[k] / self.sums[k])).collect();
        let mut b = start.clone();
        for _ in 0..SWEEPS {
            for (p, k) in topics().enumerate() {
                let curvature = full[p * size + p] + FLOOR;
                let pseudo = self.pseudo(k);
                let pull = curvature * b[p] - gradient[p];
                let root = || (pull * pull + 4.0 * curvature * pseudo).sqrt();
                let best = if pseudo == 0.0 {
                    pull * inverses[p]
                } else if pull >= 0.0 {
                    (pull + root()) / (2.0 * curvature)
                } else {
                    2.0 * pseudo / (root() - pull)
                };
                let change = best.max(least[p]) - b[p];
                if change != 0.0 {
                    b[p] += change;
                    gradient.iter_mut().zip(&full[p * size..]).for_each(|(g, q)| *g += q * change);
                }
            }
        }
        topics().zip(b).for_each(|(k, b)| self.b[k] = T::from_f64(b.max(FLOOR)));
    }
}

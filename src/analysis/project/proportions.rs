//! Takes one cell's subproblem to its optimum, and proves how near it has come.

use topicstream_engine::solver::{Factor, dot};
use topicstream_kernels::FLOOR;
use topicstream_kernels::quadratic::Quadratic;

/// A cell has converged when its log-likelihood is provably within this of the best. Its proportions
/// are then within a seventh of a standard error of the optimum.
const TOLERANCE: f64 = 0.01;
/// Newton steps converge in a handful. These many are spent only where rounding hides the gain.
const MOST_STEPS: usize = 50;
/// Keeps the Hessian invertible where topics are the same, and is far below any that can be told apart.
const RIDGE: f64 = 1e-11;
/// A step is halved until it gains, at most this often.
const MOST_HALVINGS: usize = 30;

/// One cell's counts, and the topics to explain them with.
pub struct Cell<'a> {
    pub topics: &'a Factor<f64>,
    /// The sum of each topic over the features that were measured.
    pub sums: &'a [f64],
    pub features: &'a [u32],
    pub counts: &'a [f64],
}

impl Cell<'_> {
    fn rows(&self) -> impl Iterator<Item = &[f64]> {
        self.features.iter().map(|&feature| self.topics.row(feature as usize))
    }

    /// Scales `h` so that it expects the cell's total, which is optimal for any proportions, and
    /// returns its rates.
    fn rescale(&self, h: &mut [f64]) -> Vec<f64> {
        let scale = self.counts.iter().sum::<f64>() / dot(h, self.sums);
        h.iter_mut().for_each(|value| *value *= scale);
        self.rows().map(|row| dot(row, h) + FLOOR * FLOOR).collect()
    }

    /// The minimum of the quadratic model over the topics that are in use or should be.
    fn newton_target(&self, h: &[f64], rates: &[f64], slopes: &[f64]) -> Option<Vec<f64>> {
        let active: Vec<usize> =
            (0..h.len()).filter(|&k| h[k] > 4.0 * FLOOR || slopes[k] > self.sums[k]).collect();
        let size = active.len();
        let mut hessian = vec![FLOOR * FLOOR; size * size];
        let mut picked = vec![0.0; size];
        for ((row, rate), count) in self.rows().zip(rates).zip(self.counts) {
            picked.iter_mut().zip(&active).for_each(|(slot, &k)| *slot = row[k] / rate);
            for (p, sums) in hessian.chunks_mut(size).enumerate() {
                sums.iter_mut().zip(&picked[..=p]).for_each(|(sum, other)| *sum += count * picked[p] * other);
            }
        }
        let mut quadratic = Quadratic::default();
        quadratic.reset(size);
        (0..size).for_each(|p| (0..=p).for_each(|q| quadratic.set(p, q, hessian[p * size + q])));
        let mut minimum: Vec<f64> = active.iter().map(|&k| h[k]).collect();
        let gradient: Vec<f64> = active.iter().map(|&k| self.sums[k] - slopes[k]).collect();
        let mut target = vec![0.0; h.len()];
        quadratic.minimise(&mut minimum, &gradient, RIDGE).then(|| {
            active.iter().zip(minimum).for_each(|(&k, value)| target[k] = value);
            target
        })
    }

    /// The first of the points from `target` halfway back to `h`, and so on, that is better than `h`.
    fn search(&self, h: &[f64], rates: &[f64], mut target: Vec<f64>) -> Option<Vec<f64>> {
        for _ in 0..MOST_HALVINGS {
            let change: Vec<f64> = target.iter().zip(h).map(|(to, from)| to - from).collect();
            // The gain is summed from the changes, so that it does not drown in the rounding of the totals.
            let terms = self
                .rows()
                .zip(rates)
                .zip(self.counts)
                .map(|((row, rate), count)| count * (dot(row, &change) / rate).ln_1p());
            if terms.sum::<f64>() > dot(&change, self.sums) {
                return Some(target);
            }
            target.iter_mut().zip(h).for_each(|(to, from)| *to = (*to + from) / 2.0);
        }
        None
    }

    /// Improves `h`, which must be above zero somewhere, until it has converged or cannot be improved. Returns whether
    /// it has converged.
    pub fn solve(&self, h: &mut [f64]) -> bool {
        let total: f64 = self.counts.iter().sum();
        let mut step = 0;
        loop {
            let rates = self.rescale(h);
            let mut slopes = vec![0.0; h.len()];
            for ((row, rate), count) in self.rows().zip(&rates).zip(self.counts) {
                let ratio = count / rate;
                slopes.iter_mut().zip(row).for_each(|(slope, a)| *slope += a * ratio);
            }
            // By Jensen's inequality, no h gains more than total · log(max slope/sum).
            let steepest = slopes.iter().zip(self.sums).map(|(slope, sum)| slope / sum).fold(1.0, f64::max);
            let has_converged = total * steepest.ln() <= TOLERANCE;
            if has_converged || step == MOST_STEPS {
                return has_converged;
            }
            match self.newton_target(h, &rates, &slopes).and_then(|target| self.search(h, &rates, target)) {
                Some(better) => h.copy_from_slice(&better),
                // An EM step always gains.
                None => (0..h.len()).for_each(|k| h[k] = (h[k] * slopes[k] / self.sums[k]).max(FLOOR)),
            }
            step += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_mixture_of_nearly_equal_topics_is_recovered() {
        let topics = Factor::from_rows(30, 3, |j, row: &mut [f64]| {
            (0..3).for_each(|k| row[k] = 1.0 + 0.002 * ((j * (k + 2)) % 7) as f64)
        });
        let truth = [6e7, 0.0, 4e7];
        let counts: Vec<f64> = (0..30).map(|j| dot(topics.row(j), &truth)).collect();
        let features: Vec<u32> = (0..30).collect();
        let mut h = [1.0; 3];
        let has_converged =
            Cell { topics: &topics, sums: &topics.column_sums(), features: &features, counts: &counts }
                .solve(&mut h);
        assert!(
            has_converged && h.iter().zip(truth).all(|(found, truth)| (found - truth).abs() < 1e5),
            "{h:?}"
        );
    }
}

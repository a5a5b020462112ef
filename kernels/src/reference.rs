//! The subproblem in plain scalar code, for tests and benchmarks to compare the kernels with.

use super::{FLOOR, Steps};

/// One subproblem: counts at some rows of the other factor.
pub struct Line<'a> {
    /// The other factor, row after row.
    pub other: &'a [f64],
    /// Its column sums.
    pub sums: &'a [f64],
    pub indices: &'a [u32],
    pub counts: &'a [f64],
    /// The prior's pseudo-counts.
    pub pseudo: Option<&'a [f64]>,
    /// Topics before this one are fixed.
    pub first_free: usize,
}

impl Line<'_> {
    fn row(&self, entry: usize) -> &[f64] {
        &self.other[self.indices[entry] as usize * self.sums.len()..][..self.sums.len()]
    }

    fn pseudo(&self, k: usize) -> f64 {
        self.pseudo.map_or(0.0, |pseudo| pseudo[k])
    }

    fn rates(&self, b: &[f64]) -> Vec<f64> {
        (0..self.counts.len())
            .map(|i| FLOOR + self.row(i).iter().zip(b).map(|(a, b)| a * b).sum::<f64>())
            .collect()
    }

    /// Σ a y/μ for each topic.
    pub fn slopes(&self, b: &[f64]) -> Vec<f64> {
        let mut slopes = vec![0.0; b.len()];
        for (i, rate) in self.rates(b).into_iter().enumerate() {
            let ratio = self.counts[i] / rate;
            slopes.iter_mut().zip(self.row(i)).for_each(|(slope, a)| *slope += a * ratio);
        }
        slopes
    }

    /// Σ y a_p a_q/μ².
    pub fn hessian(&self, b: &[f64], p: usize, q: usize) -> f64 {
        self.rates(b)
            .iter()
            .enumerate()
            .map(|(i, rate)| self.counts[i] * self.row(i)[p] * self.row(i)[q] / rate.powi(2))
            .sum()
    }

    pub fn solve(&self, b: &mut [f64], steps: Steps) {
        for _ in 0..steps.em {
            let slopes = self.slopes(b);
            (self.first_free..b.len())
                .for_each(|k| b[k] = (b[k] * slopes[k] + self.pseudo(k)) / self.sums[k]);
        }
        let mut rates = self.rates(b);
        for k in (0..steps.sweeps).flat_map(|_| self.first_free..self.sums.len()) {
            let mut gradient = self.sums[k];
            let mut curvature = FLOOR;
            for (i, rate) in rates.iter().enumerate() {
                let share = self.row(i)[k] / rate;
                gradient -= self.counts[i] * share;
                curvature += self.counts[i] * share * share;
            }
            let mut least = 0.0;
            if self.pseudo.is_some() {
                gradient -= self.pseudo(k) / b[k];
                curvature += self.pseudo(k) / (b[k] * b[k]);
                least = b[k] / 4.0;
            }
            let change = (b[k] - gradient / curvature).max(least) - b[k];
            b[k] += change;
            rates
                .iter_mut()
                .enumerate()
                .for_each(|(i, rate)| *rate = (*rate + change * self.row(i)[k]).max(FLOOR));
        }
        b.iter_mut().for_each(|b| *b = b.max(FLOOR));
    }

    pub fn score(&self, b: &[f64]) -> super::Score {
        let residuals = self
            .slopes(b)
            .into_iter()
            .enumerate()
            .skip(self.first_free)
            .map(|(k, slope)| (b[k] * (self.sums[k] - slope) - self.pseudo(k)).abs());
        let divergence = self.counts.iter().zip(self.rates(b)).map(|(y, rate)| y * (y / rate).ln()).sum();
        super::Score { divergence: super::Divergence::plain(divergence), kkt: residuals.fold(0.0, f64::max) }
    }
}

//! A pair (H, W), the model it is fitted under, and its likelihoods.

use topicstream_formats::matrix::{Totals, saturated_loglik};

use super::Factor;
use crate::kernels::Real;

/// A Gamma(a, b) prior on W.
#[derive(Clone)]
pub struct Prior<T> {
    /// a − 1, for each feature and topic.
    pub pseudo: Factor<T>,
    /// b, for each topic.
    pub rates: Vec<f64>,
}

/// What constrains W.
#[derive(Clone, Default)]
pub struct Model<T> {
    pub prior: Option<Prior<T>>,
    /// How many leading topics are held fixed.
    pub fixed: usize,
}

impl<T: Real> Model<T> {
    /// The linear term of W's subproblems, given the column sums of H.
    pub fn with_rates(&self, mut sums: Vec<f64>) -> Vec<f64> {
        sums.iter_mut()
            .zip(self.prior.iter().flat_map(|prior| &prior.rates))
            .for_each(|(sum, rate)| *sum += rate);
        sums
    }

    /// What the prior adds to the loss.
    pub fn penalty(&self, w: &Factor<T>) -> f64 {
        let Some(Prior { pseudo, rates }) = &self.prior else { return 0.0 };
        w.sum_rows(|j, row| {
            let term =
                |k: usize| rates[k] * row[k].into() - pseudo.row(j)[k].into() * libm::log(row[k].into());
            (self.fixed..row.len()).map(term).sum()
        })
    }
}

#[derive(Clone)]
pub struct Pair<T> {
    pub h: Factor<T>,
    pub w: Factor<T>,
}

pub fn dot<T: Real>(row: &[T], weights: &[f64]) -> f64 {
    row.iter().zip(weights).map(|(&value, weight)| value.into() * weight).sum()
}

impl<T: Real> Pair<T> {
    pub fn copy_from(&mut self, other: &Self) {
        self.h.copy_from(&other.h);
        self.w.copy_from(&other.w);
    }

    /// The factor that an iteration updates first, and the other.
    pub fn in_order(&mut self, w_first: bool) -> [&mut Factor<T>; 2] {
        if w_first { [&mut self.w, &mut self.h] } else { [&mut self.h, &mut self.w] }
    }

    /// Rescales each free topic, leaving H Wᵀ as it is: to equal column means of H and W, or under a
    /// prior to the scale that the prior favours.
    pub fn rescale(&mut self, model: &Model<T>) {
        let w_sums = self.w.column_sums(0.0);
        let mut scales: Vec<f64> = match &model.prior {
            Some(Prior { pseudo, rates }) => pseudo
                .column_sums(0.0)
                .iter()
                .enumerate()
                .map(|(k, pseudo)| pseudo / rates[k] / w_sums[k])
                .collect(),
            None => {
                let shape = self.w.rows() as f64 / self.h.rows() as f64;
                self.h.column_sums(0.0).iter().zip(&w_sums).map(|(h, w)| (h / w * shape).sqrt()).collect()
            }
        };
        scales[..model.fixed].fill(1.0);
        self.w.scale(&scales);
        self.h.scale(&scales.iter().map(|scale| scale.recip()).collect::<Vec<_>>());
    }

    /// The deviance, given Σ x log(x/λ).
    pub fn deviance(&self, divergence: f64, totals: &Totals) -> f64 {
        2.0 * (divergence + dot(&self.h.column_sums(0.0), &self.w.column_sums(0.0)) - totals.total)
    }

    /// Σ log Poisson(t_i; s_i): by how much the Poisson log-likelihood exceeds the multinomial one.
    pub fn size_loglik(&self, totals: &Totals) -> f64 {
        let sums = self.w.column_sums(0.0);
        self.h.sum_rows(|i, row| log_poisson(totals.cells[i], dot(row, &sums)))
    }
}

/// The log of the Poisson probability of `count`.
pub fn log_poisson(count: f64, rate: f64) -> f64 {
    if count > 0.0 { saturated_loglik(count) + count * libm::log(rate / count) + count - rate } else { -rate }
}

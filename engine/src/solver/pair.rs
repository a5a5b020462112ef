//! A pair (H, W) and its likelihoods.

use topicstream_kernels::Real;
use topicstream_store::matrix::saturated_loglik;

use super::factor::{Factor, dot, normalise};
use super::model::{Model, Prior};
use super::passes::Passes;
use super::plan::Order;

/// The two factors of a fit, whose rates are H Wᵀ.
#[derive(Clone)]
pub struct Pair<T> {
    /// A row for each cell.
    pub h: Factor<T>,
    /// A row for each feature.
    pub w: Factor<T>,
}

impl<T: Real> Pair<T> {
    pub fn copy_from(&mut self, other: &Self) {
        self.h.copy_from(&other.h);
        self.w.copy_from(&other.w);
    }

    /// Each topic's share of the expected counts.
    pub fn topic_shares(&self) -> Vec<f64> {
        let mut shares: Vec<f64> =
            self.h.column_sums().iter().zip(self.w.column_sums()).map(|(h, w)| h * w).collect();
        normalise(&mut shares, 1.0);
        shares
    }

    /// These topics alone, in this order.
    pub fn select(&self, topics: &[usize]) -> Self {
        let pick = |factor: &Factor<T>| {
            Factor::from_rows(factor.rows(), topics.len(), |line, row| {
                row.iter_mut().zip(topics).for_each(|(slot, &topic)| *slot = factor.row(line)[topic])
            })
        };
        Self { h: pick(&self.h), w: pick(&self.w) }
    }

    /// The factor that an iteration updates first, and the other.
    pub fn in_order(&mut self, order: Order) -> [&mut Factor<T>; 2] {
        if order == Order::WFirst { [&mut self.w, &mut self.h] } else { [&mut self.h, &mut self.w] }
    }

    /// Rescales each free topic, leaving H Wᵀ as it is: to equal column means of H and W, or under a
    /// prior to the scale that the prior favours.
    pub fn rescale(&mut self, model: &Model<T>) {
        let w_sums = self.w.column_sums();
        let mut scales: Vec<f64> = match &model.prior {
            Some(Prior { pseudo, rates }) => pseudo
                .column_sums()
                .iter()
                .enumerate()
                .map(|(k, pseudo)| pseudo / rates[k] / w_sums[k])
                .collect(),
            None => {
                let shape = self.w.rows() as f64 / self.h.rows() as f64;
                self.h.column_sums().iter().zip(&w_sums).map(|(h, w)| (h / w * shape).sqrt()).collect()
            }
        };
        scales[..model.fixed].fill(1.0);
        self.w.scale(&scales);
        self.h.scale(&scales.iter().map(|scale| scale.recip()).collect::<Vec<_>>());
    }

    /// The deviance, and the loss, which is half of it plus the model's penalties. `divergence` is
    /// Σ x log(x/μ), with μ the entries of H Wᵀ.
    pub fn deviance_and_loss(&self, divergence: f64, passes: &Passes, model: &Model<T>) -> (f64, f64) {
        let (rates, penalty) = match passes.batches {
            Some(batches) => batches.loss(passes.isa, self, passes.mixing),
            None => (dot(&self.h.column_sums(), &self.w.column_sums()), 0.0),
        };
        let deviance = 2.0 * (divergence + rates - passes.matrix.totals.total);
        (deviance, deviance / 2.0 + model.penalty(&self.w) + penalty)
    }

    /// Σ log Poisson(t_i; s_i): by how much the Poisson log-likelihood exceeds the multinomial one.
    pub fn size_loglik(&self, passes: &Passes) -> f64 {
        let shared = self.w.column_sums();
        let by_batch = passes.batches.map(|batches| {
            (
                batches.topic_sizes(passes.isa, &batches.assignment.usage(&self.h), &self.w),
                &batches.assignment.of_cell,
            )
        });
        let sums = |cell: usize| {
            by_batch.as_ref().map_or(&shared[..], |(sizes, batches)| sizes.row(batches[cell] as usize))
        };
        self.h.sum_rows(|cell, row| log_poisson(passes.matrix.totals.cells[cell], dot(row, sums(cell))))
    }
}

/// The log of the Poisson probability of `count`.
pub fn log_poisson(count: f64, rate: f64) -> f64 {
    if count > 0.0 { saturated_loglik(count) + count * libm::log(rate / count) + count - rate } else { -rate }
}

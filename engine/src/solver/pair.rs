//! A pair (H, W).

use topicstream_kernels::Real;
use topicstream_store::matrix::saturated_loglik;

use super::factor::{Factor, normalise};
use super::method::Order;

/// The two factors of a fit, whose rates are H Wᵀ.
#[derive(Clone)]
pub struct Pair<T> {
    /// A row for each cell.
    pub h: Factor<T>,
    /// A row for each feature.
    pub w: Factor<T>,
}

impl<T: Real> Pair<T> {
    /// The rows and the columns of H, and those of W.
    pub fn shape(&self) -> [usize; 4] {
        [self.h.rows(), self.h.k(), self.w.rows(), self.w.k()]
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.h.copy_from(&other.h);
        self.w.copy_from(&other.w);
    }

    /// Multiplies each topic's usages by its scale, and divides its frequencies by it.
    pub fn shift_scales(&mut self, scales: &[f64]) {
        self.h.scale(scales);
        self.w.scale(&scales.iter().map(|scale| scale.recip()).collect::<Vec<_>>());
    }

    /// Each topic's expected counts.
    pub fn topic_sizes(&self) -> Vec<f64> {
        self.h.column_sums().iter().zip(self.w.column_sums()).map(|(h, w)| h * w).collect()
    }

    /// Each topic's share of the expected counts.
    pub fn topic_shares(&self) -> Vec<f64> {
        let mut shares = self.topic_sizes();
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

    /// The topics of both fits, with the mean of their rates.
    #[must_use]
    pub fn mean_with(&self, other: &Self) -> Self {
        let join = |first: &Factor<T>, second: &Factor<T>| {
            Factor::from_rows(first.rows(), first.k() + second.k(), |line, row| {
                row[..first.k()].copy_from_slice(first.row(line));
                row[first.k()..].copy_from_slice(second.row(line));
            })
        };
        let mut h = join(&self.h, &other.h);
        h.scale(&vec![0.5; h.k()]);
        Self { h, w: join(&self.w, &other.w) }
    }

    /// Puts `topics`, whose columns sum to 1, in place of the first ones. They take over their expected counts.
    pub fn replace_first_topics(&mut self, topics: &Factor<T>) {
        self.h.scale(&self.w.column_sums());
        self.w.normalise_columns();
        self.w.update_rows(|j, row| row[..topics.k()].copy_from_slice(topics.row(j)));
    }

    /// The factor that an iteration updates first, and the other.
    pub fn in_order(&mut self, order: Order) -> [&mut Factor<T>; 2] {
        if order == Order::WFirst { [&mut self.w, &mut self.h] } else { [&mut self.h, &mut self.w] }
    }
}

/// The log of the Poisson probability of `count`.
pub fn log_poisson(count: f64, rate: f64) -> f64 {
    if count > 0.0 { saturated_loglik(count) + count * libm::log(rate / count) + count - rate } else { -rate }
}

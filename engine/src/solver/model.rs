//! The terms of the model besides the Poisson likelihood.

use topicstream_kernels::Real;

use super::factor::Factor;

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
    /// The model for the search. A prior is stated for K topics on all cells, so the search has none.
    pub fn without_prior(&self) -> Self {
        Self { prior: None, fixed: self.fixed }
    }

    /// Adds the prior's rates to the linear term of a feature's subproblem.
    pub fn add_rates(&self, sums: &mut [f64]) {
        let rates = self.prior.iter().flat_map(|prior| &prior.rates);
        sums.iter_mut().zip(rates).for_each(|(sum, rate)| *sum += rate);
    }

    /// What the prior adds to the loss: Σ b w − (a − 1) log w.
    pub fn penalty(&self, w: &Factor<T>) -> f64 {
        let Some(Prior { pseudo, rates }) = &self.prior else { return 0.0 };
        w.sum_rows(|j, row| {
            let term =
                |k: usize| rates[k] * row[k].into() - pseudo.row(j)[k].into() * libm::log(row[k].into());
            (self.fixed..row.len()).map(term).sum()
        })
    }
}

//! Ties each feature's overall level to its total count, where a prior and batches meet.
//!
//! Raising a feature's row of W and lowering its multiplier in every batch leaves the rates as they are. Only the
//! multipliers' shrinkage α resists that, and a prior on W easily outweighs it: the topics would follow the prior, and
//! the multipliers would undo them. So the loss gains
//!
//! E − C − (C + Bα) log((E + Bα)/(C + Bα))
//!
//! for each feature, where C is its total count, E = Σ_k (Σ_i h_ik) w_jk is what the topics expect without any
//! multiplier, and B is the number of batches. For batches of one size that is exactly what the multipliers save when
//! E moves away from C, so the prior counts as much as it does without batches.

use topicstream_kernels::Real;

use crate::solver::{Factor, dot};

/// The features' totals, against what a fit expects.
pub struct Levels<'a, T> {
    /// `None` for a feature that some batch did not measure, which is left free.
    pub counts: &'a [Option<f64>],
    pub weights: &'a [f64],
    /// Bα, which a feature's weight multiplies as it does C and E.
    pub shrinkage: f64,
    pub w: &'a Factor<T>,
    /// The column sums of H.
    pub usages: Vec<f64>,
}

impl<T: Real> Levels<'_, T> {
    /// C + Bα and E + Bα.
    fn count_and_expected(&self, feature: usize) -> Option<(f64, f64)> {
        let expected = || dot(self.w.row(feature), &self.usages);
        let shrinkage = self.shrinkage * self.weights[feature];
        self.counts[feature].map(|count| (count + shrinkage, expected() + shrinkage))
    }

    pub fn penalty(&self) -> f64 {
        let deviance = |(count, expected): (f64, f64)| expected - count - count * libm::log(expected / count);
        self.w.sum_rows(|feature, _| self.count_and_expected(feature).map_or(0.0, deviance))
    }

    /// The penalty's derivative by E.
    fn slope(&self, feature: usize) -> f64 {
        self.count_and_expected(feature).map_or(0.0, |(count, expected)| 1.0 - count / expected)
    }

    /// Adds the penalty's derivatives to the linear terms of the cells, which have a row for each batch.
    pub fn add_to_cell_terms(&self, terms: &mut Factor<f64>) {
        let mut slopes = vec![0.0; self.w.k()];
        for feature in 0..self.w.rows() {
            let slope = self.slope(feature);
            slopes.iter_mut().zip(self.w.row(feature)).for_each(|(sum, &w)| *sum += slope * w.into());
        }
        terms.update_rows(|_, row| {
            row.iter_mut().zip(&slopes).for_each(|(term, slope)| *term = (*term + slope).max(*term / 2.0))
        });
    }

    /// The same for the features. Far from the optimum a derivative could outweigh its term, which must stay positive.
    pub fn add_to_feature_terms(&self, terms: &mut Factor<f64>) {
        terms.update_rows(|feature, row| {
            let slope = self.slope(feature);
            for (term, usage) in row.iter_mut().zip(&self.usages) {
                *term = (*term + slope * usage).max(term.min(*usage) / 2.0);
            }
        });
    }
}

//! Ties each feature's overall level to its total count, where a prior and batches meet.
//!
//! Raising a feature's row of W and lowering its multiplier in every batch leaves the rates as they are. Only the
//! multipliers' shrinkage resists that, and a prior on W easily outweighs it: the topics would follow the prior, and
//! the multipliers would undo them. So the loss gains E − C − C log(E/C) for each feature, where C is its total count
//! and E = Σ_k (Σ_i h_ik) w_jk is what the topics expect without any multiplier.

use topicstream_kernels::{FLOOR, Real};

use crate::solver::{Factor, dot};

/// The features' totals, against what a fit expects.
pub struct Levels<'a, T> {
    /// `None` for a feature that some batch did not measure, which is left free.
    pub counts: &'a [Option<f64>],
    pub w: &'a Factor<T>,
    /// The column sums of H.
    pub usages: Vec<f64>,
}

impl<T: Real> Levels<'_, T> {
    fn expected(&self, feature: usize) -> f64 {
        dot(self.w.row(feature), &self.usages).max(FLOOR)
    }

    pub fn penalty(&self) -> f64 {
        self.w.sum_rows(|feature, _| match (self.counts[feature], self.expected(feature)) {
            (Some(count), expected) if count > 0.0 => expected - count - count * libm::log(expected / count),
            (Some(_), expected) => expected,
            (None, _) => 0.0,
        })
    }

    /// 1 − C/E: the penalty's derivative by E.
    fn slope(&self, feature: usize) -> f64 {
        self.counts[feature].map_or(0.0, |count| 1.0 - count / self.expected(feature))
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

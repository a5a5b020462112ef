//! How well two halves of the features agree on a topic's usage, beyond what other topics explain.
//!
//! Given a cell's state, the noise in one half is independent of that in the other, however overdispersed it is. So only
//! real differences between cells make the halves agree. Other topics are regressed out with the opposite half's estimates
//! as instruments, since ordinary regression on noisy estimates would leave a part of them in both residuals.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

use super::usages::Usages;

/// The usages of some cells under one division of the features.
pub struct Division {
    usages: Usages,
    /// The sums of the products of their columns: within each half, and between the first and the second.
    within: [DMatrix<f64>; 2],
    between: DMatrix<f64>,
}

fn products(left: &DMatrix<f32>, right: &DMatrix<f32>) -> DMatrix<f64> {
    const BLOCK: usize = 1024;
    let block = |first: usize| {
        let [left, right] =
            [left, right].map(|all| all.rows(first, BLOCK.min(all.nrows() - first)).map(f64::from));
        left.transpose() * right
    };
    (0..left.nrows()).step_by(BLOCK).map(block).sum()
}

impl Division {
    pub fn new(usages: Usages) -> Self {
        let within = usages.each_ref().map(|half| products(half, half));
        Self { between: products(&usages[0], &usages[1]), within, usages }
    }

    /// For each half, the combinations of its columns that leave what the `given` ones do not explain of each of `topics`.
    fn residuals(&self, topics: &[usize], given: &[usize]) -> [DMatrix<f64>; 2] {
        [self.between.transpose(), self.between.clone()].map(|between| {
            let mut weights =
                DMatrix::from_fn(between.nrows(), topics.len(), |row, at| f64::from(row == topics[at]));
            if !given.is_empty() {
                let instrumented = between.select_rows(given);
                let slopes =
                    instrumented.select_columns(given).lu().solve(&instrumented.select_columns(topics));
                for (&row, slopes) in given.iter().zip(slopes.iter().flat_map(DMatrix::row_iter)) {
                    weights.row_mut(row).copy_from(&-slopes);
                }
            }
            weights
        })
    }

    fn correlations(&self, topics: &[usize], given: &[usize]) -> DVector<f64> {
        let [first, second] = self.residuals(topics, given);
        let form = |left: &DMatrix<f64>, sums: &DMatrix<f64>, right: &DMatrix<f64>| {
            left.component_mul(&(sums * right)).row_sum_tr()
        };
        let squares =
            form(&first, &self.within[0], &first).component_mul(&form(&second, &self.within[1], &second));
        form(&first, &self.between, &second).zip_map(&squares, |sum, squares| finite(sum / squares.sqrt()))
    }

    /// Each cell's residual in each half, scaled to unit length over the cells.
    fn scaled_residuals(&self, topic: usize, given: &[usize]) -> [DVector<f64>; 2] {
        let weights = self.residuals(&[topic], given);
        [0, 1].map(|half| {
            let residuals =
                (&self.usages[half] * weights[half].column(0).map(|weight| weight as f32)).cast::<f64>();
            let length = residuals.norm();
            residuals.map(|residual| finite(residual / length))
        })
    }
}

fn finite(value: f64) -> f64 {
    if value.is_finite() { value } else { 0.0 }
}

/// For each half of the cells, its usages under several divisions of the features.
pub struct Agreement(pub [Vec<Division>; 2]);

impl Agreement {
    fn divisions(&self) -> Vec<&Division> {
        self.0.iter().flatten().collect()
    }

    /// For each of `topics`, the mean correlation between the halves' residuals.
    pub fn correlations(&self, topics: &[usize], given: &[usize]) -> DVector<f64> {
        let each: Vec<_> = self.divisions().par_iter().map(|own| own.correlations(topics, given)).collect();
        each.iter().sum::<DVector<f64>>() / each.len() as f64
    }

    /// That correlation over its jackknife standard error, or 0 if it is negative. One odd cell gives about 1.
    pub fn z(&self, topic: usize, given: &[usize]) -> f64 {
        // Each cell's terms of the covariance and of the mean variance, summed over the divisions.
        let terms = |divisions: &Vec<Division>| {
            let mut terms = vec![[0.0; 2]; divisions[0].usages[0].nrows()];
            let residuals: Vec<_> =
                divisions.par_iter().map(|own| own.scaled_residuals(topic, given)).collect();
            for [first, second] in &residuals {
                for ([product, square], (a, b)) in terms.iter_mut().zip(first.iter().zip(second)) {
                    *product += a * b;
                    *square += (a * a + b * b) / 2.0;
                }
            }
            terms
        };
        let terms: Vec<[f64; 2]> = self.0.iter().flat_map(terms).collect();
        let [products, squares] = [0, 1].map(|at| terms.iter().map(|own| own[at]).sum::<f64>());
        let correlation = products / squares;
        let change = |[product, square]: &[f64; 2]| (products - product) / (squares - square) - correlation;
        let variance: f64 = terms.iter().map(|own| change(own).powi(2)).sum();
        finite(correlation / variance.sqrt().max(f64::EPSILON)).max(0.0)
    }

    /// How much of `topic` comes with a unit of each of the `given` ones: the median slope over the divisions.
    pub fn slopes(&self, topic: usize, given: &[usize]) -> Vec<f64> {
        let all: Vec<_> = self.divisions().iter().flat_map(|own| own.residuals(&[topic], given)).collect();
        let median = |&row: &usize| {
            let mut slopes: Vec<f64> = all.iter().map(|weights| -weights[row]).collect();
            *slopes.select_nth_unstable_by(all.len() / 2, f64::total_cmp).1
        };
        given.iter().map(median).collect()
    }
}

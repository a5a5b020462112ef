//! The expected Hessians of some lines that all meet the same rows of the other factor.

use super::hessian::Hessian;
use super::lanes::Lanes;
use super::panel::{Panel, Scratch};
use super::solve::load_along;
use super::{FLOOR, FixedRows, Kernel};

/// The kernel. For each row b of `at`, it returns Σ weight a aᵀ/(a·b) over the rows a of `other`, as a
/// full matrix. That is the Hessian's mean if the counts follow the model, so it needs no counts.
pub struct Information<'a> {
    pub other: FixedRows<'a, f32>,
    /// One for each row of `other`.
    pub weights: &'a [f32],
    pub at: &'a [f32],
}

impl Kernel<f32> for Information<'_> {
    type Output = Vec<Vec<f64>>;

    #[inline(always)]
    fn run<L: Lanes<T = f32>>(self, lanes: L) -> Self::Output {
        let k = self.other.k;
        let every: Vec<u16> = (0..k as u16).collect();
        let indices: Vec<u32> = (0..self.weights.len() as u32).collect();
        let mut scratch = Scratch::take();
        let mut panel = Panel::<L, false>::new(lanes, k, self.weights, &mut scratch);
        panel.gather(&self.other, &indices, 0..panel.len());
        let mut b = vec![lanes.constant(0.0); k];
        let mut hessian = Hessian::new(lanes);
        let mut matrices = Vec::new();
        for row in self.at.chunks(k) {
            load_along(lanes, row, &mut b);
            panel.set_rates::<true, false>(0..panel.len(), &every, &b, FLOOR);
            hessian.reset(&every);
            hessian.add(&panel);
            let mut matrix = vec![0.0; k * k];
            for p in 0..k {
                for q in 0..=p {
                    matrix[p * k + q] = hessian.entry(p, q);
                    matrix[q * k + p] = matrix[p * k + q];
                }
            }
            matrices.push(matrix);
        }
        matrices
    }
}

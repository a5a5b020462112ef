//! How one row of a factor resists being mixed: its entries at zero cannot follow.

use topicstream_kernels::quadratic::SINGLE_PRECISION_RIDGE;

use crate::solver::dot;

/// An entry counts as zero if its square is below this, in standard errors.
const NEGLIGIBLE: f64 = 1e-3;

/// The matrices that the methods take are K × K. Row p says how much of each entry is added to entry p.
pub struct Resistance {
    row: Vec<f64>,
    zeros: Vec<usize>,
    /// The Hessian over the zeros when the other entries make up for them as well as they can: a Schur
    /// complement.
    hessian: Vec<f32>,
}

impl Resistance {
    /// `hessian` is that of the row's subproblem, over all topics, and is of `weight` such rows together.
    pub fn new(row: &[f32], weight: f32, mut hessian: Vec<f64>) -> Self {
        let k = row.len();
        let row: Vec<f64> = row.iter().map(|&value| value.into()).collect();
        let diagonal: Vec<f64> = hessian.iter().step_by(k + 1).copied().collect();
        let is_zero = |&p: &usize| row[p] * row[p] * diagonal[p] < NEGLIGIBLE * f64::from(weight);
        let (zeros, free): (Vec<usize>, Vec<usize>) = (0..k).partition(is_zero);
        for p in free {
            let pivot_row = hessian[p * k..][..k].to_vec();
            let pivot = pivot_row[p].max(0.0) + SINGLE_PRECISION_RIDGE * diagonal[p];
            for (entries, leading) in hessian.chunks_mut(k).zip(&pivot_row) {
                let factor = leading / pivot;
                entries.iter_mut().zip(&pivot_row).for_each(|(entry, term)| *entry -= factor * term);
            }
        }
        let entry = |at: usize| hessian[zeros[at / zeros.len()] * k + zeros[at % zeros.len()]] as f32;
        Self { hessian: (0..zeros.len().pow(2)).map(entry).collect(), row, zeros }
    }

    /// Adds the force with which the row resists `mixing`.
    pub fn add_force(&self, mixing: &[f64], force: &mut [f64]) {
        let k = self.row.len();
        let changes: Vec<f64> = self.zeros.iter().map(|p| dot(&self.row, &mixing[p * k..])).collect();
        for (place, p) in self.zeros.iter().enumerate() {
            let slope = dot(&self.hessian[place * changes.len()..], &changes);
            force[p * k..].iter_mut().zip(&self.row).for_each(|(force, value)| *force += slope * value);
        }
    }

    /// Adds, for each entry of a mixing, the force with which the row resists a unit of that entry alone.
    pub fn add_diagonal(&self, diagonal: &mut [f64]) {
        let k = self.row.len();
        for (p, &curvature) in self.zeros.iter().zip(self.hessian.iter().step_by(self.zeros.len() + 1)) {
            for (sum, value) in diagonal[p * k..].iter_mut().zip(&self.row) {
                *sum += f64::from(curvature) * value * value;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_zeros_resist_and_the_other_entries_ease_that() {
        let force_on = |row: [f32; 2]| {
            let mut force = [0.0; 4];
            Resistance::new(&row, 1.0, vec![4.0, 2.0, 2.0, 3.0]).add_force(&[0.0, 1.0, 1.0, 0.0], &mut force);
            force.map(|force| (force * 100.0).round() / 100.0)
        };
        assert_eq!(force_on([5.0, 1.0]), [0.0; 4]);
        // The zero's curvature is 3 − 2²/4, and it is pushed by 5 times the mixing.
        assert_eq!(force_on([5.0, 0.0]), [0.0, 0.0, 50.0, 0.0]);
    }
}

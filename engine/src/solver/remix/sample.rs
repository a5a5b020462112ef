//! A few thousand rows of each factor, whose expected counts stand for the whole matrix.

use rayon::prelude::*;
use topicstream_kernels::information::Information;
use topicstream_kernels::{FLOOR, Isa, Real};

use crate::solver::{Factor, dot};

/// The lines in one parallel task. Fixed, so that sums do not depend on the thread count.
pub const TASK: usize = 64;
/// Rates are raised by this share of what an average line expects. An expected Hessian would otherwise be
/// ruled by rates so near zero that they never show a count.
const SMOOTHING: f64 = 0.1;

pub struct Sample {
    /// The rows' numbers in their factor.
    pub numbers: Vec<usize>,
    pub rows: Factor<f32>,
    /// How many rows each stands for.
    pub weights: Vec<f32>,
}

impl Sample {
    /// At most `most` rows of `factor`, with each column times its scale. They are taken at even steps
    /// through the running total of `sizes`, so a row of size zero is never taken.
    pub fn of<T: Real>(
        factor: &Factor<T>,
        scales: &[f64],
        sizes: impl Iterator<Item = f64> + Clone,
        most: usize,
    ) -> Self {
        let step = sizes.clone().sum::<f64>() / most as f64;
        let mut ahead = step / 2.0;
        let mut numbers = Vec::new();
        let mut weights = Vec::new();
        for (number, size) in sizes.enumerate() {
            ahead -= size.min(step);
            if ahead < 0.0 {
                ahead += step;
                numbers.push(number);
                weights.push((step / size).max(1.0) as f32);
            }
        }
        // Each row comes from the one rank that owns it, so the sum over the ranks is exact.
        let own = factor.slab().map_or(0..factor.rows(), |slab| slab.own());
        let mut rows = Factor::from_rows(numbers.len(), factor.k(), |place, row: &mut [f64]| {
            if own.contains(&numbers[place]) {
                for ((slot, &value), scale) in row.iter_mut().zip(factor.row(numbers[place])).zip(scales) {
                    *slot = (value.into() * scale).max(FLOOR);
                }
            }
        });
        factor.slab().inspect(|slab| slab.team.add_up(rows.values_mut()));
        Self { numbers, rows: rows.cast(), weights }
    }

    /// Applies `work` to each row's place and its expected Hessian, times its weight. `other` is the sample
    /// of the other factor, and `other_sums` holds that factor's column sums.
    pub fn map_hessians<R: Send>(
        &self,
        other: &Self,
        other_sums: &[f64],
        isa: Isa,
        work: impl Fn(usize, Vec<f64>) -> R + Sync,
    ) -> Vec<R> {
        let k = self.rows.k();
        let all: f64 = other_sums.iter().sum();
        let task = |(task, rows): (usize, &[f32])| {
            let mut at = rows.to_vec();
            for row in at.chunks_mut(k) {
                let added = SMOOTHING * dot(row, other_sums) / all;
                row.iter_mut().for_each(|value| *value += added as f32);
            }
            let weights = &other.weights;
            let hessians =
                isa.information(Information { other: other.rows.as_stored().all_rows(), weights, at: &at });
            hessians.into_iter().zip(task * TASK..).map(|(mut hessian, place)| {
                hessian.iter_mut().for_each(|entry| *entry *= f64::from(self.weights[place]));
                work(place, hessian)
            })
        };
        self.rows.values().par_chunks(TASK * k).enumerate().flat_map_iter(task).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_rows_stand_for_themselves_and_empty_ones_are_left_out() {
        let sizes = [0.0, 8.0, 1.0, 0.0, 1.0, 1.0, 1.0];
        let factor = Factor::from_rows(sizes.len(), 1, |number, row: &mut [f32]| row[0] = number as f32);
        let sample = Sample::of(&factor, &[10.0], sizes.into_iter(), 6);
        assert_eq!(sample.rows.values(), [10.0, 40.0, 60.0]);
        assert_eq!(sample.weights, [1.0, 2.0, 2.0]);
    }
}

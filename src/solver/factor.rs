//! A dense factor, and the element-wise operations on it.

use std::ops::Range;

use rayon::prelude::*;

use crate::kernels::{FLOOR, FixedRows, Real, SPARE};

/// Rows treated as one flat stretch, so that loops over few topics still vectorise.
const TILE: usize = 16;
/// About this many numbers make a parallel task. Fixed, so sums do not depend on the thread count.
const TASK: usize = 1 << 14;

/// A matrix with a row per cell or feature and a column per topic.
#[derive(Clone, Default)]
pub struct Factor<T> {
    k: usize,
    /// Row after row, then [`SPARE`] zeros.
    data: Vec<T>,
}

impl<T: Real> Factor<T> {
    pub fn zeros(rows: usize, k: usize) -> Self {
        Self { k, data: bytemuck::zeroed_vec(rows * k + SPARE) }
    }

    /// Fills each row in parallel, given its number.
    pub fn from_rows(rows: usize, k: usize, fill: impl Fn(usize, &mut [T]) + Sync) -> Self {
        let mut this = Self::zeros(rows, k);
        this.update_rows(fill);
        this
    }

    /// Takes values, row after row, if they are finite, not negative, and make whole rows.
    pub fn from_values(mut data: Vec<T>, k: usize) -> Option<Self> {
        let is_valid = |&value: &T| (0.0..f64::INFINITY).contains(&value.into());
        if k == 0 || data.is_empty() || !data.len().is_multiple_of(k) || !data.iter().all(is_valid) {
            return None;
        }
        data.extend([T::default(); SPARE]);
        Some(Self { k, data })
    }

    pub fn k(&self) -> usize {
        self.k
    }

    pub fn rows(&self) -> usize {
        (self.data.len() - SPARE) / self.k
    }

    pub fn values(&self) -> &[T] {
        &self.data[..self.data.len() - SPARE]
    }

    pub fn values_mut(&mut self) -> &mut [T] {
        let length = self.data.len() - SPARE;
        &mut self.data[..length]
    }

    pub fn row(&self, row: usize) -> &[T] {
        &self.data[row * self.k..][..self.k]
    }

    /// The values of some rows.
    pub fn span(&self, rows: Range<usize>) -> &[T] {
        &self.data[rows.start * self.k..rows.end * self.k]
    }

    /// This factor, to be held fixed in a pass.
    pub fn as_stored(&self) -> FixedFactor<'_, T> {
        FixedFactor { factor: self, floor: None }
    }

    /// Like [`Self::as_stored`], for a factor that extrapolation may have taken below the floor.
    pub fn raised_to_floor(&self) -> FixedFactor<'_, T> {
        FixedFactor { factor: self, floor: Some(FLOOR) }
    }

    /// The same values in another precision.
    pub fn cast<U: Real>(&self) -> Factor<U> {
        Factor { k: self.k, data: self.data.iter().map(|&value| U::from_f64(value.into())).collect() }
    }

    fn task(&self) -> usize {
        TASK.next_multiple_of(TILE * self.k)
    }

    /// Changes each row in parallel, given its number.
    pub fn update_rows(&mut self, update: impl Fn(usize, &mut [T]) + Sync) {
        let k = self.k;
        let rows = self.task() / self.k;
        self.values_mut()
            .par_chunks_mut(k)
            .with_min_len(rows)
            .enumerate()
            .for_each(|(i, row)| update(i, row));
    }

    /// Σ `term(number, row)` over the rows.
    pub fn sum_rows(&self, term: impl Fn(usize, &[T]) -> f64 + Sync) -> f64 {
        let rows = self.task() / self.k;
        let part = |(task, values): (usize, &[T])| {
            values.chunks(self.k).enumerate().map(|(i, row)| term(task * rows + i, row)).sum()
        };
        self.values().par_chunks(self.task()).enumerate().map(part).collect::<Vec<f64>>().iter().sum()
    }

    /// The sum of each topic's column.
    pub fn column_sums(&self) -> Vec<f64> {
        self.column_sums_raised_to(0.0)
    }

    fn column_sums_raised_to(&self, floor: f64) -> Vec<f64> {
        let part = |values: &[T]| {
            let mut flat = vec![0.0; TILE * self.k];
            let floor = T::from_f64(floor);
            for tile in values.chunks(flat.len()) {
                flat.iter_mut().zip(tile).for_each(|(sum, &value)| *sum += raise(value, floor).into());
            }
            (0..self.k).map(|k| flat.iter().skip(k).step_by(self.k).sum()).collect()
        };
        let mut sums = vec![0.0; self.k];
        for part in self.values().par_chunks(self.task()).map(part).collect::<Vec<Vec<f64>>>() {
            sums.iter_mut().zip(part).for_each(|(sum, term)| *sum += term);
        }
        sums
    }

    /// Multiplies each column by its scale.
    pub fn scale(&mut self, scales: &[f64]) {
        let flat: Vec<T> =
            scales.iter().cycle().take(TILE * self.k).map(|&scale| T::from_f64(scale)).collect();
        let task = self.task();
        self.values_mut().par_chunks_mut(task).for_each(|values| {
            for tile in values.chunks_mut(flat.len()) {
                tile.iter_mut().zip(&flat).for_each(|(value, &scale)| *value = *value * scale);
            }
        });
    }

    /// Applies `update` to each value and its counterpart in `other`.
    pub fn zip_with(&mut self, other: &mut Self, update: impl Fn(&mut T, &mut T) + Sync) {
        let tasks = self.values_mut().par_chunks_mut(TASK).zip(other.values_mut().par_chunks_mut(TASK));
        tasks.for_each(|(ours, theirs)| ours.iter_mut().zip(theirs).for_each(|(a, b)| update(a, b)));
    }

    /// Copies a factor of the same shape.
    pub fn copy_from(&mut self, other: &Self) {
        self.data
            .par_chunks_mut(TASK * 4)
            .zip(other.data.par_chunks(TASK * 4))
            .for_each(|(to, from)| to.copy_from_slice(from));
    }

    /// Scales each column to sum to 1.
    pub fn normalise_columns(&mut self) {
        self.raise_to_floor();
        self.scale(&self.column_sums().iter().map(|sum| sum.recip()).collect::<Vec<_>>());
    }

    pub fn raise_to_floor(&mut self) {
        self.values_mut()
            .par_iter_mut()
            .with_min_len(TASK)
            .for_each(|value| *value = raise(*value, T::from_f64(FLOOR)));
    }
}

/// A factor as a pass reads it while solving for the other.
#[derive(Clone, Copy)]
pub struct FixedFactor<'a, T> {
    factor: &'a Factor<T>,
    floor: Option<f64>,
}

impl<'a, T: Real> FixedFactor<'a, T> {
    /// Some rows, for a kernel.
    pub fn rows(self, rows: Range<usize>) -> FixedRows<'a, T> {
        let Factor { k, data } = self.factor;
        FixedRows::new(&data[rows.start * k..], rows.len(), *k, self.floor)
    }

    pub fn all_rows(self) -> FixedRows<'a, T> {
        self.rows(0..self.factor.rows())
    }

    pub fn column_sums(self) -> Vec<f64> {
        self.factor.column_sums_raised_to(self.floor.unwrap_or(0.0))
    }
}

/// Σ row · weights, in double precision.
pub fn dot<T: Real>(row: &[T], weights: &[f64]) -> f64 {
    row.iter().zip(weights).map(|(&value, weight)| value.into() * weight).sum()
}

/// The larger of the two.
pub fn raise<T: Real>(value: T, floor: T) -> T {
    if value > floor { value } else { floor }
}

/// Scales a row with a positive sum so that it sums to `total`.
pub fn normalise<T: Real>(row: &mut [T], total: f64) {
    let sum: f64 = row.iter().map(|&value| value.into()).sum();
    row.iter_mut().for_each(|value| *value = T::from_f64((*value).into() / sum * total));
}

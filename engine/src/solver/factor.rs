//! A dense factor, and the element-wise operations on it.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;
use topicstream_kernels::overlaps::{Overlaps, Products};
use topicstream_kernels::{FLOOR, FixedRows, Isa, Real, SPARE};

use super::sharing::Slab;
use super::team::Team;

/// Rows treated as one flat stretch, so that loops over few topics still vectorise.
const TILE: usize = 16;
/// About this many numbers make a parallel task. Fixed, so sums do not depend on the thread count.
const TASK: usize = 1 << 14;

/// The rows of a factor with `k` topics that make one parallel task.
pub fn block_rows(k: usize) -> usize {
    TASK.next_multiple_of(TILE * k) / k
}

/// The rows whose products one task sums: enough that its K × K sums are small beside them. It divides a tile of
/// cells, so that any slab holds whole blocks.
fn product_block_rows(rows: usize, k: usize) -> usize {
    (rows / 128).max(8 * k).next_power_of_two().min(1 << 13)
}

/// The memory that [`Factor::products`] takes with up to this many `rows`, and the overlaps that are made from them.
pub(super) fn products_bytes(rows: usize, k: usize) -> usize {
    let blocks = rows.div_ceil(product_block_rows(0, k)).min(rows.div_ceil(1 << 13).max(256));
    (blocks + 3) * 8 * k * k
}

type SumOfBlock<'a, T> = dyn Fn(usize, &[T]) -> Vec<f64> + Sync + 'a;

/// A matrix with a row per cell or feature and a column per topic.
///
/// One rank of several may hold only a slab of the rows, which keep their numbers. Sums over such a
/// factor are still those of all its rows, so all the ranks must take them together.
#[derive(Clone, Default)]
pub struct Factor<T> {
    k: usize,
    /// The rows that are held, one after another, then [`SPARE`] zeros.
    data: Vec<T>,
    /// The number of the first of them.
    first: usize,
    slab: Option<Arc<Slab>>,
}

impl<T: Real> Factor<T> {
    pub fn zeros(rows: usize, k: usize) -> Self {
        Self::zeros_in(None, rows, k)
    }

    /// Zeros, of which only the rows of `slab` are held, if there is one.
    pub fn zeros_in(slab: Option<&Arc<Slab>>, rows: usize, k: usize) -> Self {
        let held = slab.map_or(0..rows, |slab| slab.held.clone());
        Self { k, data: bytemuck::zeroed_vec(held.len() * k + SPARE), first: held.start, slab: slab.cloned() }
    }

    /// Frees the rows that `slab` does not hold.
    pub fn cut_to(&mut self, slab: &Arc<Slab>) {
        if self.slab.is_none() {
            let mut cut = Self::zeros_in(Some(slab), self.rows(), self.k);
            cut.values_mut().copy_from_slice(self.span(slab.held.clone()));
            *self = cut;
        }
    }

    /// Fills each row in parallel, given its number.
    pub fn from_rows(rows: usize, k: usize, fill: impl Fn(usize, &mut [T]) + Sync) -> Self {
        let mut this = Self::zeros(rows, k);
        this.update_rows(fill);
        this
    }

    /// Takes values, row after row, if they are finite, not negative, and make whole rows.
    pub fn from_values(mut data: Vec<T>, k: usize) -> Option<Self> {
        if k == 0 || data.is_empty() || !data.len().is_multiple_of(k) {
            return None;
        }
        data.extend([T::default(); SPARE]);
        Some(Self { k, data, first: 0, slab: None }).filter(Self::is_valid)
    }

    /// Whether the values that are held are finite and not negative.
    pub fn is_valid(&self) -> bool {
        self.data.iter().all(|&value| (0.0..f64::INFINITY).contains(&value.into()))
    }

    pub fn k(&self) -> usize {
        self.k
    }

    /// The number of rows, held or not.
    pub fn rows(&self) -> usize {
        self.slab.as_ref().map_or_else(|| self.held().end, |slab| slab.cells)
    }

    /// The rows that this process holds.
    pub fn held(&self) -> Range<usize> {
        self.first..self.first + (self.data.len() - SPARE) / self.k
    }

    /// `None` if it holds all the rows.
    pub fn slab(&self) -> Option<&Slab> {
        self.slab.as_deref()
    }

    /// The values of the rows that are held.
    pub fn values(&self) -> &[T] {
        &self.data[..self.data.len() - SPARE]
    }

    pub fn values_mut(&mut self) -> &mut [T] {
        let length = self.data.len() - SPARE;
        &mut self.data[..length]
    }

    pub fn row(&self, row: usize) -> &[T] {
        &self.data[(row - self.first) * self.k..][..self.k]
    }

    /// The values of some rows.
    pub fn span(&self, rows: Range<usize>) -> &[T] {
        &self.data[(rows.start - self.first) * self.k..][..rows.len() * self.k]
    }

    pub fn span_mut(&mut self, rows: Range<usize>) -> &mut [T] {
        &mut self.data[(rows.start - self.first) * self.k..][..rows.len() * self.k]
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
        let data = self.data.iter().map(|&value| U::from_f64(value.into())).collect();
        Factor { k: self.k, data, first: self.first, slab: self.slab.clone() }
    }

    /// Changes each row that is held in parallel, given its number.
    pub fn update_rows(&mut self, update: impl Fn(usize, &mut [T]) + Sync) {
        let k = self.k;
        self.update_blocks(&|first, values| {
            values.chunks_mut(k).zip(first..).for_each(|(row, i)| update(i, row))
        });
    }

    /// Gives `update` the number of the first row of each block, and its values. The parallel loops here take
    /// trait objects, since rayon's are slow to compile for each closure.
    fn update_blocks(&mut self, update: &(dyn Fn(usize, &mut [T]) + Sync)) {
        let Self { k, first, .. } = *self;
        let blocks = self.values_mut().par_chunks_mut(block_rows(k) * k);
        blocks.enumerate().for_each(|(block, values)| update(first + block * block_rows(k), values));
    }

    /// Adds up, in order, the `size` numbers that `sum` gives for each block of `rows` rows. It is given
    /// the number of the block's first row, and its values. A slab must have been made for such blocks.
    pub fn sum_blocks(&self, rows: usize, size: usize, sum: &SumOfBlock<T>) -> Vec<f64> {
        let own = self.slab().map_or_else(|| self.held(), Slab::own);
        let blocks = (own.start.div_ceil(rows)..own.end.div_ceil(rows)).into_par_iter();
        let part =
            |block: usize| sum(block * rows, self.span(block * rows..self.rows().min((block + 1) * rows)));
        let parts: Vec<Vec<f64>> = blocks.map(part).collect();
        let mut sums = vec![0.0; size];
        self.slab().map_or(&Team::ALONE, |slab| &slab.team).fold(&mut sums, |sums| {
            parts.iter().for_each(|part| sums.iter_mut().zip(part).for_each(|(sum, term)| *sum += term));
        });
        sums
    }

    /// Σ `term(number, row)` over the rows.
    pub fn sum_rows(&self, term: impl Fn(usize, &[T]) -> f64 + Sync) -> f64 {
        let part = |first: usize, values: &[T]| {
            vec![values.chunks(self.k).zip(first..).map(|(row, i)| term(i, row)).sum()]
        };
        self.sum_blocks(block_rows(self.k), 1, &part)[0]
    }

    /// The lower triangle of the K × K sum of p pᵀ/Σp, where p is each row times `scales`.
    pub fn products(&self, isa: Isa, scales: &[f64]) -> Vec<f64> {
        let k = self.k;
        let scales: Vec<T> = scales.iter().map(|&scale| T::from_f64(scale)).collect();
        let part = |_, rows: &[T]| isa.products(Products { rows, stride: k, scales: &scales });
        self.sum_blocks(product_block_rows(self.rows(), k), k * k, &part)
    }

    /// The sum of each topic's column.
    pub fn column_sums(&self) -> Vec<f64> {
        self.column_sums_raised_to(0.0)
    }

    fn column_sums_raised_to(&self, floor: f64) -> Vec<f64> {
        let part = |_, values: &[T]| {
            let mut flat = vec![0.0; TILE * self.k];
            let floor = T::from_f64(floor);
            for tile in values.chunks(flat.len()) {
                flat.iter_mut().zip(tile).for_each(|(sum, &value)| *sum += raise(value, floor).into());
            }
            (0..self.k).map(|k| flat.iter().skip(k).step_by(self.k).sum()).collect()
        };
        self.sum_blocks(block_rows(self.k), self.k, &part)
    }

    /// Multiplies each column by its scale.
    pub fn scale(&mut self, scales: &[f64]) {
        let flat: Vec<T> =
            scales.iter().cycle().take(TILE * self.k).map(|&scale| T::from_f64(scale)).collect();
        self.update_blocks(&|_, values| {
            for tile in values.chunks_mut(flat.len()) {
                tile.iter_mut().zip(&flat).for_each(|(value, &scale)| *value = *value * scale);
            }
        });
    }

    /// Applies `update` to each value and its counterpart in `other`.
    pub fn zip_with(&mut self, other: &mut Self, update: impl Fn(&mut T, &mut T) + Sync) {
        self.zip_blocks(other, &|ours, theirs| ours.iter_mut().zip(theirs).for_each(|(a, b)| update(a, b)));
    }

    fn zip_blocks(&mut self, other: &mut Self, update: &(dyn Fn(&mut [T], &mut [T]) + Sync)) {
        let tasks = self.values_mut().par_chunks_mut(TASK).zip(other.values_mut().par_chunks_mut(TASK));
        tasks.for_each(|(ours, theirs)| update(ours, theirs));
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
        self.update_blocks(&|_, values| {
            values.iter_mut().for_each(|value| *value = raise(*value, T::from_f64(FLOOR)))
        });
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
        let Factor { k, data, first, .. } = self.factor;
        FixedRows::new(&data[(rows.start - first) * k..], rows.len(), *k, self.floor)
    }

    pub(super) fn factor(self) -> &'a Factor<T> {
        self.factor
    }

    pub fn slab(self) -> Option<&'a Slab> {
        self.factor.slab()
    }

    pub fn all_rows(self) -> FixedRows<'a, T> {
        self.rows(0..self.factor.rows())
    }

    pub fn overlaps(self, isa: Isa) -> Overlaps<T> {
        let k = self.factor.k;
        let scales: Vec<f64> = self.column_sums().iter().map(|sum| sum.recip()).collect();
        Overlaps::new(&self.factor.products(isa, &scales), k)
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

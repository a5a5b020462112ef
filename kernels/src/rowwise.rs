//! Sums over a line's nonzeros that read the other factor's rows where they lie, with the topics along the lanes.
//!
//! Nothing is transposed or copied. A row's last vector ends where the row does, so it overlaps the one before. A
//! row that is shorter than a vector runs on into the next. Such lanes meet zeros in a product, and their sums are dropped.

use std::ops::Range;

use topicstream_store::codec::Line;

use super::lanes::{Lanes, MOST_LANES, numbers, numbers_mut};
use super::{Divergence, FLOOR, FixedRows};

/// Rows are taken in slices of about this many bytes. One slice is fetched while the one before it is summed,
/// and both fit the first-level cache.
const SLICE_BYTES: usize = 12 << 10;
const LONGEST_SLICE: usize = 64;
/// Rows whose products are taken together. Their addresses fill the general registers.
const TOGETHER: usize = 8;

/// Copies `values` into whole vectors, with zeros in any lanes that are left over.
#[inline(always)]
fn fill_padded<L: Lanes>(lanes: L, vectors: &mut Vec<L::V>, values: &[L::T]) {
    vectors.resize(values.len().div_ceil(L::N), lanes.constant(0.0));
    if let Some(last) = vectors.last_mut() {
        *last = lanes.constant(0.0);
    }
    numbers_mut::<L>(vectors)[..values.len()].copy_from_slice(values);
}

/// The nonzeros of one line, padded to whole vectors with counts of zero.
pub struct Nonzeros<L: Lanes> {
    length: usize,
    /// Where each one's row of the other factor starts. A slice of zeros follows.
    offsets: Vec<u32>,
    pub counts: Vec<L::V>,
    /// The counts without their weights; empty if they have none.
    unweighted: Vec<L::V>,
    /// μ, as of the last sums.
    pub rates: Vec<L::V>,
    /// Whether those are the rates at which the next sums are taken, so that they need not be found again.
    pub are_rates_known: bool,
}

impl<L: Lanes> Nonzeros<L> {
    pub fn new() -> Self {
        Self {
            length: 0,
            offsets: Vec::new(),
            counts: Vec::new(),
            unweighted: Vec::new(),
            rates: Vec::new(),
            are_rates_known: false,
        }
    }

    /// Σ y log(y/μ).
    #[inline(always)]
    pub fn divergence(&self, l: L) -> Divergence {
        let mut total = Divergence::default();
        let mut unweighted = self.unweighted.iter();
        // Short stretches keep single-precision sums accurate.
        for (counts, rates) in self.counts.chunks(64).zip(self.rates.chunks(64)) {
            let [mut sum, mut unweighted_sum] = [l.constant(0.0); 2];
            for (&y, &rate) in counts.iter().zip(rates) {
                let log = l.ln(l.max(l.quotient(y, rate), l.constant(FLOOR)));
                sum = l.fma(y, log, sum);
                unweighted_sum = l.fma(*unweighted.next().unwrap_or(&y), log, unweighted_sum);
            }
            total.add(Divergence { weighted: l.sum(sum).into(), unweighted: l.sum(unweighted_sum).into() });
        }
        total
    }
}

/// The other factor, one line's unknowns, and that line's sums.
pub struct Rowwise<'a, L: Lanes> {
    lanes: L,
    other: FixedRows<'a, L::T>,
    slice: usize,
    /// The topic at which a row's last vector starts.
    last_start: usize,
    b: Vec<L::V>,
    slopes: Vec<L::V>,
    diagonal: Vec<L::V>,
}

impl<'a, L: Lanes> Rowwise<'a, L> {
    #[inline(always)]
    pub fn new(lanes: L, other: FixedRows<'a, L::T>) -> Self {
        let row = vec![lanes.constant(0.0); other.k.div_ceil(L::N)];
        let slice = (SLICE_BYTES / size_of_val(&row[..]) / MOST_LANES).max(1) * MOST_LANES;
        Self {
            lanes,
            other,
            slice: slice.min(LONGEST_SLICE),
            last_start: other.k.saturating_sub(L::N),
            b: row.clone(),
            slopes: row.clone(),
            diagonal: row,
        }
    }

    /// Copies a decoded line into `nonzeros`, which may then be summed by this or by an equal value.
    #[inline(always)]
    pub fn hold(&self, Line { indices, values, unweighted }: Line<L::T>, nonzeros: &mut Nonzeros<L>) {
        let FixedRows { k, last_row, .. } = self.other;
        nonzeros.length = indices.len();
        nonzeros.are_rates_known = false;
        nonzeros.offsets.resize(indices.len() + LONGEST_SLICE, 0);
        let (offsets, padding) = nonzeros.offsets.split_at_mut(indices.len());
        for (offset, &index) in offsets.iter_mut().zip(indices) {
            *offset = index.min(last_row) * k as u32;
        }
        padding[..LONGEST_SLICE].fill(0);
        fill_padded(self.lanes, &mut nonzeros.counts, values);
        fill_padded(self.lanes, &mut nonzeros.unweighted, unweighted.unwrap_or_default());
        nonzeros.rates.resize(nonzeros.counts.len(), self.lanes.constant(0.0));
    }

    /// The first topic that only the last vector has, and its place among the numbers of a row's vectors.
    #[inline(always)]
    fn tail(&self) -> (usize, usize) {
        let topic = (self.b.len() - 1) * L::N;
        (topic, 2 * topic - self.last_start)
    }

    /// Sets the unknowns at which rates are taken.
    #[inline(always)]
    pub fn set_b(&mut self, b: &[L::T]) {
        let (topic, place) = self.tail();
        let numbers = numbers_mut::<L>(&mut self.b);
        numbers[..topic].copy_from_slice(&b[..topic]);
        numbers[place..][..b.len() - topic].copy_from_slice(&b[topic..]);
    }

    /// Closes the gap that the overlap leaves in the sums.
    #[inline(always)]
    fn end_sums(&mut self) {
        let (topic, place) = self.tail();
        for sums in [&mut self.slopes, &mut self.diagonal] {
            numbers_mut::<L>(sums).copy_within(place.., topic);
        }
    }

    /// Where one of a row's vectors starts.
    #[inline(always)]
    fn start_of(&self, offset: u32, part: usize) -> *const L::T {
        self.other
            .values
            .as_ptr()
            .wrapping_add((part * L::N).min(self.last_start))
            .wrapping_add(offset as usize)
    }

    /// Σ a y/μ, or after [`Self::product`] Σ a y.
    #[inline(always)]
    pub fn slopes(&self) -> &[L::T] {
        &numbers::<L>(&self.slopes)[..self.other.k]
    }

    /// Σ y a²/μ².
    #[inline(always)]
    pub fn diagonal(&self) -> &[L::T] {
        &numbers::<L>(&self.diagonal)[..self.other.k]
    }

    /// # Safety
    /// `offset` comes from [`Self::hold`].
    #[inline(always)]
    unsafe fn load(&self, offset: u32, part: usize) -> L::V {
        // SAFETY: the offset is that of a row, and `FixedRows` has a vector's worth to spare after the last.
        unsafe { self.start_of(offset, part).cast::<L::V>().read_unaligned() }
    }

    /// μ = a·b for the vector of nonzeros with the number `at`.
    #[inline(always)]
    pub fn rates(&self, nonzeros: &Nonzeros<L>, at: usize) -> L::V {
        let l = self.lanes;
        let together = TOGETHER.min(L::N);
        let offsets = &nonzeros.offsets[at * L::N..][..L::N];
        let mut products = [l.constant(0.0); MOST_LANES];
        for first in (0..L::N).step_by(together) {
            if first > 0 && at * L::N + first >= nonzeros.length {
                break;
            }
            for (part, &b) in self.b.iter().enumerate() {
                for lane in first..first + together {
                    // SAFETY: these are a held line's offsets.
                    products[lane] = l.fma(unsafe { self.load(offsets[lane], part) }, b, products[lane]);
                }
            }
        }
        l.add(l.sums(&products), l.constant(FLOOR))
    }

    /// Adds the rows at `span`, times `weights[0]`, to `PARTS` vectors of the slopes from `first` on. With `SQUARES`,
    /// adds their squares times `weights[1]` to the diagonal.
    #[inline(always)]
    fn add_parts<const PARTS: usize, const SQUARES: bool>(
        &mut self,
        offsets: &[u32],
        span: Range<usize>,
        weights: [&[L::T]; 2],
        first: usize,
    ) {
        let l = self.lanes;
        let mut slopes = [l.constant(0.0); PARTS];
        // Starting above zero keeps the sums clear of slow denormal numbers.
        let mut diagonal = [l.constant(FLOOR * FLOOR); PARTS];
        let ahead = &offsets[span.start + self.slice..][..span.len()];
        let weights = weights[0].iter().zip(weights[1]);
        for ((&offset, &ahead), (&ratio, &curvature)) in offsets[span].iter().zip(ahead).zip(weights) {
            for part in 0..PARTS {
                if (part * size_of::<L::V>()).is_multiple_of(64) {
                    l.prefetch(self.start_of(ahead, first + part));
                }
                // SAFETY: these are a held line's offsets.
                let a = unsafe { self.load(offset, first + part) };
                slopes[part] = l.fma(a, l.splat(ratio), slopes[part]);
                if SQUARES {
                    diagonal[part] = l.fma(l.mul(a, l.splat(curvature)), a, diagonal[part]);
                }
            }
        }
        for part in 0..PARTS {
            self.slopes[first + part] = l.add(self.slopes[first + part], slopes[part]);
            if SQUARES {
                self.diagonal[first + part] = l.add(self.diagonal[first + part], diagonal[part]);
            }
        }
    }

    /// [`Self::add_parts`] for whole rows, in as few and as even blocks as the registers allow.
    #[inline(always)]
    fn add_rows<const SQUARES: bool>(&mut self, offsets: &[u32], span: Range<usize>, weights: [&[L::T]; 2]) {
        let mut first = 0;
        while first < self.b.len() {
            let left = self.b.len() - first;
            let parts = if left == 5 { 3 } else { left.min(4) };
            match parts {
                1 => self.add_parts::<1, SQUARES>(offsets, span.clone(), weights, first),
                2 => self.add_parts::<2, SQUARES>(offsets, span.clone(), weights, first),
                3 => self.add_parts::<3, SQUARES>(offsets, span.clone(), weights, first),
                _ => self.add_parts::<4, SQUARES>(offsets, span.clone(), weights, first),
            }
            first += parts;
        }
    }

    /// Takes a line's rates and slopes at `b`, and with `DIAGONAL` its diagonal.
    #[inline(always)]
    pub fn sum<const DIAGONAL: bool>(&mut self, nonzeros: &mut Nonzeros<L>) {
        let l = self.lanes;
        self.slopes.fill(l.constant(0.0));
        self.diagonal.fill(l.constant(0.0));
        let [mut ratios, mut curvatures] = [[L::T::default(); LONGEST_SLICE]; 2];
        for start in (0..nonzeros.length).step_by(self.slice) {
            let span = start..nonzeros.length.min(start + self.slice);
            for (place, at) in (start / L::N..span.end.div_ceil(L::N)).enumerate() {
                let rates =
                    if nonzeros.are_rates_known { nonzeros.rates[at] } else { self.rates(nonzeros, at) };
                nonzeros.rates[at] = rates;
                let ratio = l.quotient(nonzeros.counts[at], rates);
                ratios[place * L::N..][..L::N].copy_from_slice(numbers::<L>(&[ratio]));
                curvatures[place * L::N..][..L::N]
                    .copy_from_slice(numbers::<L>(&[l.rough_quotient(ratio, rates)]));
            }
            self.add_rows::<DIAGONAL>(&nonzeros.offsets, span, [&ratios, &curvatures]);
        }
        self.end_sums();
    }

    /// Sets the slopes to Σ a y, which is the line's row of a matrix product.
    #[inline(always)]
    pub fn product(&mut self, nonzeros: &Nonzeros<L>) {
        self.slopes.fill(self.lanes.constant(0.0));
        for start in (0..nonzeros.length).step_by(self.slice) {
            let counts = &numbers::<L>(&nonzeros.counts)[start..];
            self.add_rows::<false>(
                &nonzeros.offsets,
                start..nonzeros.length.min(start + self.slice),
                [counts; 2],
            );
        }
        self.end_sums();
    }
}

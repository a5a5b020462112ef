//! Sums over a line's nonzeros that read the other factor's rows where they lie, with the topics along the lanes.
//!
//! Nothing is transposed. Unless rows are padded, a row's last vector ends where the row does, so it overlaps the one before. A
//! row that is shorter than a vector runs on into the next. Such lanes meet zeros in a product, and their sums are dropped.

use std::ops::Range;

use topicstream_store::codec::Line;

use super::lanes::{Lanes, MOST_LANES, numbers, numbers_mut};
use super::{Divergence, FLOOR, FixedRows};

/// Rows are taken in slices of about this many bytes. One slice is fetched while the one before it is summed,
/// and both fit the first-level cache.
const SLICE_BYTES: usize = 12 << 10;
const LONGEST_SLICE: usize = 64;
/// The zeros after a line's offsets, which fill its last vector and the slice that is fetched ahead.
const PADDING: usize = MOST_LANES + LONGEST_SLICE;
/// The most vectors of a row that are taken together. With their sums, they fill the registers of AVX2.
const BLOCK: usize = 4;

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
    pub length: usize,
    /// Where each one's row of the other factor starts. [`PADDING`] follows.
    pub offsets: Vec<u32>,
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

    /// Copies a decoded line, which may then be summed over the rows of `other`.
    #[inline(always)]
    pub fn hold(
        &mut self,
        lanes: L,
        other: FixedRows<L::T>,
        Line { indices, values, unweighted }: Line<L::T>,
    ) {
        let FixedRows { stride, last_row, .. } = other;
        self.length = indices.len();
        self.are_rates_known = false;
        self.offsets.resize(indices.len() + PADDING, 0);
        let (offsets, padding) = self.offsets.split_at_mut(indices.len());
        for (offset, &index) in offsets.iter_mut().zip(indices) {
            *offset = index.min(last_row) * stride as u32;
        }
        padding[..PADDING].fill(0);
        fill_padded(lanes, &mut self.counts, values);
        fill_padded(lanes, &mut self.unweighted, unweighted.unwrap_or_default());
        self.rates.resize(self.counts.len(), lanes.constant(0.0));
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
            last_start: other.stride.saturating_sub(L::N).min((row.len() - 1) * L::N),
            b: row.clone(),
            slopes: row.clone(),
            diagonal: row,
        }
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

    /// Where `PARTS` of the first row's vectors start, from `first` on.
    #[inline(always)]
    fn starts<const PARTS: usize>(&self, first: usize) -> [*const L::T; PARTS] {
        let mut starts = [self.other.values.as_ptr(); PARTS];
        for (part, start) in (first..).zip(&mut starts) {
            *start = start.wrapping_add((part * L::N).min(self.last_start));
        }
        starts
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
    /// `start` comes from [`Self::starts`], and `offset` from [`Nonzeros::hold`].
    #[inline(always)]
    unsafe fn load(start: *const L::T, offset: u32) -> L::V {
        // SAFETY: the offset is that of a row, and `FixedRows` has a vector's worth to spare after the last.
        unsafe { start.add(offset as usize).cast::<L::V>().read_unaligned() }
    }

    /// Adds `PARTS` vectors of a·b, from `first` on, to the `products` of the rows at these `offsets`.
    #[inline(always)]
    fn add_products<const PARTS: usize>(
        &self,
        offsets: &[u32],
        first: usize,
        products: &mut [L::V; MOST_LANES],
    ) {
        let b: [L::V; PARTS] = *self.b[first..].first_chunk().expect("a row has these parts");
        let starts = self.starts::<PARTS>(first);
        for lane in 0..L::N {
            for part in 0..PARTS {
                // SAFETY: these are a held line's offsets.
                let a = unsafe { Self::load(starts[part], offsets[lane]) };
                products[lane] = self.lanes.fma(a, b[part], products[lane]);
            }
        }
    }

    /// Sets `rates` to μ = a·b for the vectors of nonzeros whose `offsets` come first.
    #[inline(always)]
    fn set_rates_with<const LAST: usize>(&self, offsets: &[u32], rates: &mut [L::V]) {
        let l = self.lanes;
        let last = self.b.len() - LAST;
        for (rate, offsets) in rates.iter_mut().zip(offsets.chunks_exact(L::N)) {
            let mut products = [l.constant(0.0); MOST_LANES];
            for block in 0..last / BLOCK {
                self.add_products::<BLOCK>(offsets, block * BLOCK, &mut products);
            }
            self.add_products::<LAST>(offsets, last, &mut products);
            *rate = l.add(l.sums(&products), l.constant(FLOOR));
        }
    }

    /// [`Self::set_rates_with`], for the size of a row's last block.
    #[inline(always)]
    fn set_rates_at(&self, offsets: &[u32], rates: &mut [L::V]) {
        match self.b.len() % BLOCK {
            1 => self.set_rates_with::<1>(offsets, rates),
            2 => self.set_rates_with::<2>(offsets, rates),
            3 => self.set_rates_with::<3>(offsets, rates),
            _ => self.set_rates_with::<BLOCK>(offsets, rates),
        }
    }

    /// Sets `rates` to μ = a·b at all of a line's nonzeros.
    #[inline(always)]
    pub fn set_rates(&self, nonzeros: &Nonzeros<L>, rates: &mut Vec<L::V>) {
        rates.resize(nonzeros.counts.len(), self.lanes.constant(0.0));
        self.set_rates_at(&nonzeros.offsets, rates);
    }

    /// Adds the rows at `span`, times `weights[0]`, to `PARTS` vectors of the slopes from `first` on. With `SQUARES`,
    /// adds their squares times `weights[1]` to the diagonal. The rows go to `CHAINS` separate sums in turn, so that
    /// an addition need not wait for the one before.
    #[inline(always)]
    fn add_parts<const PARTS: usize, const CHAINS: usize, const SQUARES: bool>(
        &mut self,
        offsets: &[u32],
        span: Range<usize>,
        weights: [&[L::T]; 2],
        first: usize,
    ) {
        let l = self.lanes;
        let mut slopes = [[l.constant(0.0); PARTS]; CHAINS];
        // Starting above zero keeps the sums clear of slow denormal numbers.
        let mut diagonal = [[l.constant(FLOOR * FLOOR); PARTS]; CHAINS];
        let starts = self.starts::<PARTS>(first);
        let ahead = offsets[span.start + self.slice..].as_chunks::<CHAINS>().0;
        let offsets = offsets[span.start..].as_chunks::<CHAINS>().0;
        let weights = weights[0].as_chunks::<CHAINS>().0.iter().zip(weights[1].as_chunks::<CHAINS>().0);
        let places = offsets[..span.len().div_ceil(CHAINS)].iter().zip(ahead);
        for ((offsets, ahead), (ratios, curvatures)) in places.zip(weights) {
            for chain in 0..CHAINS {
                for part in 0..PARTS {
                    if (part * size_of::<L::V>()).is_multiple_of(64) {
                        l.prefetch(starts[part].wrapping_add(ahead[chain] as usize));
                    }
                    // SAFETY: these are a held line's offsets.
                    let a = unsafe { Self::load(starts[part], offsets[chain]) };
                    slopes[chain][part] = l.fma(a, l.splat(ratios[chain]), slopes[chain][part]);
                    if SQUARES {
                        let scaled = l.mul(a, l.splat(curvatures[chain]));
                        diagonal[chain][part] = l.fma(scaled, a, diagonal[chain][part]);
                    }
                }
            }
        }
        for (slopes, diagonal) in slopes.iter().zip(&diagonal) {
            for part in 0..PARTS {
                self.slopes[first + part] = l.add(self.slopes[first + part], slopes[part]);
                if SQUARES {
                    self.diagonal[first + part] = l.add(self.diagonal[first + part], diagonal[part]);
                }
            }
        }
    }

    /// [`Self::add_parts`] for whole rows, in as few and as even blocks as the registers allow. Unless they are
    /// `CHAINED`, the rows are added in their order, which the starts of schedules depend on to the last bit.
    #[inline(always)]
    fn add_rows<const SQUARES: bool, const CHAINED: bool>(
        &mut self,
        offsets: &[u32],
        span: Range<usize>,
        weights: [&[L::T]; 2],
    ) {
        let mut first = 0;
        while first < self.b.len() {
            let left = self.b.len() - first;
            let parts = if left == 5 { 3 } else { left.min(BLOCK) };
            match parts {
                1 if CHAINED && L::N >= 4 => {
                    self.add_parts::<1, 4, SQUARES>(offsets, span.clone(), weights, first)
                }
                2 if CHAINED && L::N >= 4 => {
                    self.add_parts::<2, 2, SQUARES>(offsets, span.clone(), weights, first)
                }
                1 => self.add_parts::<1, 1, SQUARES>(offsets, span.clone(), weights, first),
                2 => self.add_parts::<2, 1, SQUARES>(offsets, span.clone(), weights, first),
                3 => self.add_parts::<3, 1, SQUARES>(offsets, span.clone(), weights, first),
                _ => self.add_parts::<4, 1, SQUARES>(offsets, span.clone(), weights, first),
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
            let vectors = start / L::N..span.end.div_ceil(L::N);
            let rates = &mut nonzeros.rates[vectors.clone()];
            if !nonzeros.are_rates_known {
                self.set_rates_at(&nonzeros.offsets[start..], rates);
            }
            for (place, (&rates, &counts)) in rates.iter().zip(&nonzeros.counts[vectors]).enumerate() {
                let ratio = l.quotient(counts, rates);
                ratios[place * L::N..][..L::N].copy_from_slice(numbers::<L>(&[ratio]));
                curvatures[place * L::N..][..L::N]
                    .copy_from_slice(numbers::<L>(&[l.rough_quotient(ratio, rates)]));
            }
            self.add_rows::<DIAGONAL, true>(&nonzeros.offsets, span, [&ratios, &curvatures]);
        }
        self.end_sums();
    }

    /// Sets the slopes to Σ a y, which is the line's row of a matrix product.
    #[inline(always)]
    pub fn product(&mut self, nonzeros: &Nonzeros<L>) {
        self.slopes.fill(self.lanes.constant(0.0));
        for start in (0..nonzeros.length).step_by(self.slice) {
            let counts = &numbers::<L>(&nonzeros.counts)[start..];
            self.add_rows::<false, false>(
                &nonzeros.offsets,
                start..nonzeros.length.min(start + self.slice),
                [counts; 2],
            );
        }
        self.end_sums();
    }
}

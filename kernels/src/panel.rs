//! The rows of the other factor at a subproblem's nonzeros, topic by topic, and sums over them.

use std::cell::Cell;
use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::gather::{self, Source};
use super::lanes::{Lanes, lanes_mut};
use super::{Divergence, FLOOR, FixedRows};

/// A panel is worked on in slices of about this many bytes, which stay in the first-level cache.
const SLICE_BYTES: usize = 16 << 10;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct CacheLine([u8; 64]);

thread_local!(static SPARE: Cell<Vec<CacheLine>> = const { Cell::new(Vec::new()) });

/// A thread's memory for panels, kept from one chunk to the next.
pub struct Scratch(Vec<CacheLine>);

impl Scratch {
    pub fn take() -> Self {
        Self(SPARE.take())
    }

    #[inline(always)]
    fn vectors<V: Pod>(&mut self, count: usize) -> &mut [V] {
        let lines = (count * size_of::<V>()).div_ceil(64);
        if self.0.len() < lines {
            // Freed first, so that the old and the new never coexist.
            self.0 = Vec::new();
            self.0.resize(lines, CacheLine::zeroed());
        }
        &mut bytemuck::cast_slice_mut(&mut self.0)[..count]
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        SPARE.set(std::mem::take(&mut self.0));
    }
}

/// The vectors of each topic in a slice of a panel with this many topics.
#[inline(always)]
pub fn slice_length<L: Lanes>(topics: usize) -> usize {
    (SLICE_BYTES / size_of::<L::V>() / topics.max(1) / 4).clamp(1, 16) * 4
}

/// A vector of `values`, with zeros in any lanes that are left over.
#[inline(always)]
fn padded<L: Lanes>(lanes: L, values: &[L::T]) -> L::V {
    if values.len() == L::N {
        return bytemuck::pod_read_unaligned(bytemuck::cast_slice(values));
    }
    let mut vector = lanes.constant(0.0);
    lanes_mut::<L>(&mut vector)[..values.len()].copy_from_slice(values);
    vector
}

/// With `ACROSS`, each lane is a subproblem of its own. Otherwise the lanes share one subproblem's
/// nonzeros, and every per-topic quantity is the same in all lanes.
pub struct Panel<'a, L: Lanes, const ACROSS: bool> {
    lanes: L,
    /// Vectors from one topic's row to the next.
    stride: usize,
    rows: &'a mut [L::V],
    /// The counts, padded with zeros.
    counts: &'a [L::V],
    /// μ.
    rates: &'a mut [L::V],
    /// What the sums weight the rows with; usually y/μ.
    weights: &'a mut [L::V],
}

impl<'a, L: Lanes, const ACROSS: bool> Panel<'a, L, ACROSS> {
    /// Makes room for the rows of `k` topics, which [`Self::gather`] then fills.
    #[inline(always)]
    pub fn new(lanes: L, k: usize, values: &[L::T], scratch: &'a mut Scratch) -> Self {
        let length = values.len().div_ceil(L::N);
        // An odd stride spreads the rows over the cache's sets.
        let stride = length | 1;
        let space = scratch.vectors::<L::V>((k.next_multiple_of(4) + 3) * stride);
        let (counts, space) = space.split_at_mut(stride);
        let (rates, space) = space.split_at_mut(stride);
        let (weights, rows) = space.split_at_mut(stride);
        if length > 0 {
            counts[length - 1] = lanes.constant(0.0);
        }
        bytemuck::cast_slice_mut(counts)[..values.len()].copy_from_slice(values);
        Self {
            lanes,
            stride,
            rows,
            counts: &counts[..length],
            rates: &mut rates[..length],
            weights: &mut weights[..length],
        }
    }

    /// The vectors in each row.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.counts.len()
    }

    /// The slices for work on this many topics.
    #[inline(always)]
    pub fn slices(&self, topics: usize) -> impl Iterator<Item = Range<usize>> + use<L, ACROSS> {
        let length = self.len();
        let step = slice_length::<L>(topics);
        (0..length).step_by(step).map(move |start| start..length.min(start + step))
    }

    /// Fills `span` of every row. `indices` has the positions of all the panel's nonzeros.
    #[inline(always)]
    pub fn gather(&mut self, other: &FixedRows<L::T>, indices: &[u32], span: Range<usize>) {
        let source = Source { lanes: self.lanes, other, indices: &indices[span.start * L::N..] };
        gather::gather(source, &mut self.rows[span.start..], self.stride, span.len());
    }

    #[inline(always)]
    pub fn row(&self, topic: u16) -> &[L::V] {
        &self.rows[usize::from(topic) * self.stride..][..self.counts.len()]
    }

    #[inline(always)]
    pub fn weights(&self) -> &[L::V] {
        self.weights
    }

    /// Completes a sum over a subproblem's nonzeros.
    #[inline(always)]
    pub fn total(&self, partial: L::V) -> L::V {
        if ACROSS { partial } else { self.lanes.splat(self.lanes.sum(partial)) }
    }

    /// In `span`, sets μ = A b + `offset` over `topics`, and with `WEIGHTS` the weights to y/μ. With
    /// `DOMINANT` too, returns the lanes' parts of Σ y · (the largest topic's share of μ).
    #[inline(always)]
    pub fn set_rates<const WEIGHTS: bool, const DOMINANT: bool>(
        &mut self,
        span: Range<usize>,
        topics: &[u16],
        b: &[L::V],
        offset: f64,
    ) -> L::V {
        let mut at = span.start;
        let mut dominant = self.lanes.constant(0.0);
        let offset = self.lanes.constant(offset);
        while at + 4 <= span.end {
            self.rates_at::<4, WEIGHTS, DOMINANT>(topics, b, at, offset, &mut dominant);
            at += 4;
        }
        while at < span.end {
            self.rates_at::<1, WEIGHTS, DOMINANT>(topics, b, at, offset, &mut dominant);
            at += 1;
        }
        dominant
    }

    #[inline(always)]
    fn rates_at<const R: usize, const WEIGHTS: bool, const DOMINANT: bool>(
        &mut self,
        topics: &[u16],
        b: &[L::V],
        at: usize,
        offset: L::V,
        dominant: &mut L::V,
    ) {
        let l = self.lanes;
        let mut rates = [offset; R];
        let mut largest = [l.constant(0.0); R];
        assert!(at + R <= self.stride && b.len() * self.stride <= self.rows.len());
        for &topic in topics {
            let b = b[usize::from(topic)];
            let place = usize::from(topic) * self.stride + at;
            for i in 0..R {
                // SAFETY: checked above, since the topic is an index of `b`.
                let a = unsafe { *self.rows.get_unchecked(place + i) };
                rates[i] = l.fma(a, b, rates[i]);
                if DOMINANT {
                    largest[i] = l.max(largest[i], l.mul(a, b));
                }
            }
        }
        self.rates[at..at + R].copy_from_slice(&rates);
        if !WEIGHTS {
            return;
        }
        let counts = &self.counts[at..at + R];
        for (i, weight) in self.weights[at..at + R].iter_mut().enumerate() {
            *weight = l.quotient(counts[i], rates[i]);
            if DOMINANT {
                *dominant = l.fma(largest[i], *weight, *dominant);
            }
        }
    }

    /// Turns the weights from y/μ into y/μ².
    #[inline(always)]
    pub fn weigh_for_curvature(&mut self) {
        let l = self.lanes;
        let floor = self.lanes.constant(FLOOR);
        for (weight, &rate) in self.weights.iter_mut().zip(&*self.rates) {
            *weight = l.quotient(*weight, l.max(rate, floor));
        }
    }

    /// For each of `topics`, adds the lanes' parts of Σ a · weight over `span` to its place in `out`.
    #[inline(always)]
    pub fn add_sums(&self, span: Range<usize>, topics: &[u16], out: &mut [L::V]) {
        let (fours, rest) = topics.as_chunks::<4>();
        for topics in fours {
            self.sums_of::<4>(span.clone(), topics, out);
        }
        match *rest {
            [p] => self.sums_of::<1>(span, &[p], out),
            [p, q] => self.sums_of::<2>(span, &[p, q], out),
            [p, q, r] => self.sums_of::<3>(span, &[p, q, r], out),
            _ => {}
        }
    }

    #[inline(always)]
    fn sums_of<const R: usize>(&self, span: Range<usize>, topics: &[u16; R], out: &mut [L::V]) {
        let l = self.lanes;
        let weights = &self.weights[span.clone()];
        let mut rows = [weights; R];
        for i in 0..R {
            rows[i] = &self.row(topics[i])[span.clone()];
        }
        let mut sums = [l.constant(0.0); R];
        for (at, &weight) in weights.iter().enumerate() {
            for i in 0..R {
                // SAFETY: the rows were cut to the length of the weights.
                let a = unsafe { *rows[i].get_unchecked(at) };
                sums[i] = l.fma(a, weight, sums[i]);
            }
        }
        for i in 0..R {
            let slot = &mut out[usize::from(topics[i])];
            *slot = l.add(*slot, sums[i]);
        }
    }

    /// Σ y log(y/μ) over all lanes, where the panel's weights are y/μ. If its counts are weighted by feature,
    /// `unweighted` has them as they were.
    #[inline(always)]
    pub fn divergence(&self, unweighted: Option<&[L::T]>) -> Divergence {
        let l = self.lanes;
        let mut total = Divergence::default();
        let mut rest = unweighted.unwrap_or_default().chunks(L::N);
        // Short stretches keep single-precision sums accurate.
        for (counts, ratios) in self.counts.chunks(64).zip(self.weights.chunks(64)) {
            let [mut sum, mut unweighted_sum] = [l.constant(0.0); 2];
            for (&y, &ratio) in counts.iter().zip(ratios) {
                let log = l.ln(l.max(ratio, l.constant(FLOOR)));
                sum = l.fma(y, log, sum);
                if let Some(values) = rest.next() {
                    unweighted_sum = l.fma(padded(l, values), log, unweighted_sum);
                }
            }
            total.add(Divergence { weighted: l.sum(sum).into(), unweighted: l.sum(unweighted_sum).into() });
        }
        if unweighted.is_some() { total } else { Divergence::plain(total.weighted) }
    }

    /// Adds `change` times topic `moved` to μ, and in the same sweep takes Σ y a/μ and Σ y a²/μ² for
    /// `topic`. Starting the second at the floor also keeps it clear of slow denormal numbers.
    #[inline(always)]
    pub fn coordinate<const ROUGH: bool>(&mut self, moved: u16, change: L::V, topic: u16) -> (L::V, L::V) {
        let l = self.lanes;
        let counts = self.counts;
        let floor = self.lanes.constant(FLOOR);
        let moved = &self.rows[usize::from(moved) * self.stride..][..counts.len()];
        let row = &self.rows[usize::from(topic) * self.stride..][..counts.len()];
        let rates = &mut self.rates[..counts.len()];
        let mut slope = l.constant(0.0);
        let mut curvature = l.constant(if ACROSS { FLOOR } else { FLOOR / L::N as f64 });
        for at in 0..counts.len() {
            rates[at] = l.max(l.fma(moved[at], change, rates[at]), floor);
            let share =
                if ROUGH { l.rough_quotient(row[at], rates[at]) } else { l.quotient(row[at], rates[at]) };
            let weighted = l.mul(counts[at], share);
            slope = l.add(slope, weighted);
            curvature = l.fma(weighted, share, curvature);
        }
        (self.total(slope), self.total(curvature))
    }
}

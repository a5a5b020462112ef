//! The rows of the other factor at a subproblem's nonzeros, topic by topic, and sums over them.

use std::cell::Cell;
use std::hint::black_box;

use bytemuck::{Pod, Zeroable};
use topicstream_formats::codec::Value;

use super::lanes::Lanes;
use super::{FLOOR, Other};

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

/// With `ACROSS`, each lane is a subproblem of its own. Otherwise the lanes share one subproblem's
/// nonzeros, and every per-topic quantity is the same in all lanes.
pub struct Panel<'a, L: Lanes, const ACROSS: bool> {
    pub lanes: L,
    /// Vectors from one topic's row to the next.
    stride: usize,
    rows: &'a [L::V],
    /// The counts, padded with zeros.
    counts: &'a [L::V],
    /// μ.
    rates: &'a mut [L::V],
    /// What [`Self::sums`] weights the rows with; usually y/μ.
    weights: &'a mut [L::V],
}

impl<'a, L: Lanes, const ACROSS: bool> Panel<'a, L, ACROSS> {
    #[inline(always)]
    pub fn gather(
        lanes: L,
        other: &Other<L::T>,
        indices: &[u32],
        values: &[L::T],
        scratch: &'a mut Scratch,
    ) -> Self {
        let length = indices.len().div_ceil(L::N);
        // An odd stride spreads the rows over the cache's sets.
        let stride = length | 1;
        let space = scratch.vectors::<L::V>((other.k.next_multiple_of(4) + 3) * stride);
        let (counts, space) = space.split_at_mut(stride);
        let (rates, space) = space.split_at_mut(stride);
        let (weights, rows) = space.split_at_mut(stride);
        if length > 0 {
            counts[length - 1] = lanes.constant(0.0);
        }
        bytemuck::cast_slice_mut(counts)[..values.len()].copy_from_slice(values);
        // Until they are set, the rates make room for the offsets of the rows.
        let offsets = &mut bytemuck::cast_slice_mut::<_, u32>(rates)[..length * L::N];
        for (offset, &index) in offsets.iter_mut().zip(indices) {
            *offset = index.min(other.last_row) * other.k as u32;
        }
        offsets[indices.len()..].fill(0);
        let floor = lanes.splat(other.floor);
        for (at, offsets) in offsets.chunks_exact(L::N).enumerate() {
            // Hiding each block's base keeps the compiler from adding the topic to every offset.
            let mut topic = 0;
            // SAFETY: the offsets are those of rows up to `last_row`, and no block reaches more than
            // three numbers past a row, which `Other` has to spare. `rows` has `stride` vectors for
            // each topic of each block. 16 lanes exist only where AVX-512 was detected.
            unsafe {
                macro_rules! block {
                    ($vectors:expr) => {
                        for vector in $vectors {
                            *rows.get_unchecked_mut(topic * stride + at) = lanes.max(vector, floor);
                            topic += 1;
                        }
                    };
                }
                #[cfg(target_arch = "x86_64")]
                while L::N == 16 && topic + 4 < other.k {
                    block!(super::x86::gather8::<L>(black_box(other.values.as_ptr().add(topic)), offsets));
                }
                while topic < other.k {
                    block!(lanes.gather4(black_box(other.values.as_ptr().add(topic)), offsets));
                }
            }
        }
        Self {
            lanes,
            stride,
            rows,
            counts: &counts[..length],
            rates: &mut rates[..length],
            weights: &mut weights[..length],
        }
    }

    #[inline(always)]
    fn row(&self, topic: usize) -> &'a [L::V] {
        &self.rows[topic * self.stride..][..self.counts.len()]
    }

    /// Completes a sum over a subproblem's nonzeros.
    #[inline(always)]
    fn total(&self, partial: L::V) -> L::V {
        if ACROSS { partial } else { self.lanes.splat(self.lanes.sum(partial)) }
    }

    /// Sets μ = A b + `offset`, and with `WEIGHTS` the weights to y/μ. With `DOMINANT` too, returns
    /// Σ y · (the largest topic's share of μ).
    #[inline(always)]
    pub fn set_rates<const WEIGHTS: bool, const DOMINANT: bool>(&mut self, b: &[L::V], offset: f64) -> L::V {
        let (mut at, mut dominant, offset) = (0, self.lanes.constant(0.0), self.lanes.constant(offset));
        while at + 4 <= self.counts.len() {
            self.rates_at::<4, WEIGHTS, DOMINANT>(b, at, offset, &mut dominant);
            at += 4;
        }
        while at < self.counts.len() {
            self.rates_at::<1, WEIGHTS, DOMINANT>(b, at, offset, &mut dominant);
            at += 1;
        }
        if DOMINANT { self.total(dominant) } else { dominant }
    }

    #[inline(always)]
    fn rates_at<const R: usize, const WEIGHTS: bool, const DOMINANT: bool>(
        &mut self,
        b: &[L::V],
        at: usize,
        offset: L::V,
        dominant: &mut L::V,
    ) {
        let l = self.lanes;
        let (mut rates, mut largest, mut place) = ([offset; R], [l.constant(0.0); R], at);
        assert!(at + R <= self.stride && b.len() * self.stride <= self.rows.len());
        for &b in b {
            for i in 0..R {
                // SAFETY: checked above.
                let a = unsafe { *self.rows.get_unchecked(place + i) };
                rates[i] = l.fma(a, b, rates[i]);
                if DOMINANT {
                    largest[i] = l.max(largest[i], l.mul(a, b));
                }
            }
            place += self.stride;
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

    /// Sets the weights to the counts themselves.
    #[inline(always)]
    pub fn weigh_by_counts(&mut self) {
        self.weights.copy_from_slice(self.counts);
    }

    /// Σ a_k · weight for each topic. `out` is padded to a multiple of four.
    #[inline(always)]
    pub fn sums(&self, out: &mut [L::V]) {
        let l = self.lanes;
        for (block, out) in out.as_chunks_mut::<4>().0.iter_mut().enumerate() {
            let rows = [
                self.row(4 * block),
                self.row(4 * block + 1),
                self.row(4 * block + 2),
                self.row(4 * block + 3),
            ];
            let (mut sums, weights) = ([l.constant(0.0); 4], &self.weights[..self.counts.len()]);
            for at in 0..weights.len() {
                for i in 0..4 {
                    sums[i] = l.fma(rows[i][at], weights[at], sums[i]);
                }
            }
            for i in 0..4 {
                out[i] = self.total(sums[i]);
            }
        }
    }

    /// Σ y log(y/μ) over all lanes, from the weights.
    #[inline(always)]
    pub fn divergence(&self) -> f64 {
        let (l, mut total) = (self.lanes, 0.0);
        // Short stretches keep single-precision sums accurate.
        for (counts, ratios) in self.counts.chunks(64).zip(self.weights.chunks(64)) {
            let mut sum = l.constant(0.0);
            for (&y, &ratio) in counts.iter().zip(ratios) {
                sum = l.fma(y, l.ln(l.max(ratio, l.constant(FLOOR))), sum);
            }
            total += l.sum(sum).into();
        }
        total
    }

    /// Adds `change` times topic `moved` to μ, and in the same sweep takes Σ y a/μ and Σ y a²/μ² for
    /// `topic`. Starting the second at the floor also keeps it clear of slow denormal numbers.
    #[inline(always)]
    pub fn coordinate<const ROUGH: bool>(
        &mut self,
        moved: usize,
        change: L::V,
        topic: usize,
    ) -> (L::V, L::V) {
        let (l, moved, row) = (self.lanes, self.row(moved), self.row(topic));
        let (counts, floor) = (self.counts, l.constant(FLOOR));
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

    /// Adds Σ y a_p a_q/μ² to the packed lower triangle `out`, for p and q among `topics`. Needs the
    /// weights of [`Self::set_rates`], and overwrites them.
    #[inline(always)]
    pub fn add_hessian(&mut self, topics: &[u16], out: &mut [f64]) {
        let l = self.lanes;
        for (weight, &rate) in self.weights.iter_mut().zip(&*self.rates) {
            *weight = l.quotient(*weight, rate);
        }
        let weights = &self.weights[..self.counts.len()];
        for top in (0..topics.len()).step_by(4) {
            for left in (0..=top).step_by(4) {
                let (mut down, mut across) = ([self.counts; 4], [self.counts; 4]);
                for i in 0..4 {
                    down[i] = self.row(topics[(top + i).min(topics.len() - 1)].into());
                    across[i] = self.row(topics[(left + i).min(topics.len() - 1)].into());
                }
                let mut sums = [[l.splat(L::T::from_f64(FLOOR * FLOOR)); 4]; 4];
                for (at, &weight) in weights.iter().enumerate() {
                    for p in 0..4 {
                        // SAFETY: every row is as long as the counts, and so are the weights.
                        let scaled = l.mul(unsafe { *down[p].get_unchecked(at) }, weight);
                        for q in 0..4 {
                            // SAFETY: as above.
                            sums[p][q] = l.fma(scaled, unsafe { *across[q].get_unchecked(at) }, sums[p][q]);
                        }
                    }
                }
                for (p, sums) in (top..topics.len()).zip(sums) {
                    for (q, sum) in (left..=p).zip(sums) {
                        out[p * (p + 1) / 2 + q] += l.sum(sum).into();
                    }
                }
            }
        }
    }
}

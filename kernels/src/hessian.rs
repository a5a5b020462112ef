//! Σ y a_p a_q/μ² over a panel, for the pairs among some topics.

use std::ops::Range;

use super::FLOOR;
use super::lanes::Lanes;
use super::panel::Panel;

/// Two rows of this many sums, and their operands, fill AVX2's registers.
const STRIP: usize = 6;

/// The lower triangle, in the lanes' parts.
pub struct Hessian<L: Lanes> {
    lanes: L,
    /// The topics, with the last repeated to make their number even.
    topics: Vec<u16>,
    /// For each pair of rows, each column's two entries, up to the diagonal.
    sums: Vec<[L::V; 2]>,
}

/// Where the pair of rows that holds `row` starts.
fn pair_start(row: usize) -> usize {
    row / 2 * (row / 2 + 1)
}

impl<L: Lanes> Hessian<L> {
    pub fn new(lanes: L) -> Self {
        Self { lanes, topics: Vec::new(), sums: Vec::new() }
    }

    /// Starts afresh, over `topics`.
    #[inline(always)]
    pub fn reset(&mut self, topics: &[u16]) {
        self.topics.clear();
        self.topics.extend(topics);
        self.topics.extend(topics.last().filter(|_| topics.len() % 2 == 1));
        self.sums.clear();
        // Starting above zero keeps the sums clear of slow denormal numbers.
        self.sums.resize(pair_start(self.topics.len()), [self.lanes.constant(FLOOR * FLOOR); 2]);
    }

    /// Adds a panel whose weights are y/μ².
    #[inline(always)]
    pub fn add(&mut self, panel: &Panel<L, false>) {
        for span in panel.slices(self.topics.len()) {
            for top in (0..self.topics.len()).step_by(2) {
                for left in (0..top + 2).step_by(STRIP) {
                    match top + 2 - left {
                        2 => self.strip::<2>(panel, span.clone(), top, left),
                        4 => self.strip::<4>(panel, span.clone(), top, left),
                        _ => self.strip::<STRIP>(panel, span.clone(), top, left),
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn strip<const WIDTH: usize>(
        &mut self,
        panel: &Panel<L, false>,
        span: Range<usize>,
        top: usize,
        left: usize,
    ) {
        let l = self.lanes;
        let weights = &panel.weights()[span.clone()];
        let mut down = [weights; 2];
        let mut across = [weights; WIDTH];
        for (row, &topic) in down.iter_mut().zip(&self.topics[top..top + 2]) {
            *row = &panel.row(topic)[span.clone()];
        }
        for (row, &topic) in across.iter_mut().zip(&self.topics[left..left + WIDTH]) {
            *row = &panel.row(topic)[span.clone()];
        }
        let home: &mut [_; WIDTH] =
            self.sums[pair_start(top) + left..].first_chunk_mut().expect("a whole strip");
        let mut sums = *home;
        for (at, &weight) in weights.iter().enumerate() {
            // SAFETY: every row was cut to the length of the weights.
            unsafe {
                let scaled =
                    [l.mul(*down[0].get_unchecked(at), weight), l.mul(*down[1].get_unchecked(at), weight)];
                for q in 0..WIDTH {
                    let a = *across[q].get_unchecked(at);
                    sums[q] = [l.fma(scaled[0], a, sums[q][0]), l.fma(scaled[1], a, sums[q][1])];
                }
            }
        }
        *home = sums;
    }

    /// The entry of the topics at places `p` and `q`, with `q` at most `p`.
    #[inline(always)]
    pub fn entry(&self, p: usize, q: usize) -> f64 {
        self.lanes.sum(self.sums[pair_start(p) + q][p % 2]).into()
    }
}

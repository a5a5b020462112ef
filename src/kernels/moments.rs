//! Sums over a chunk's lines that add up across chunks: gradients, Hessians and products.

use topicstream_formats::codec::{Decoder, Malformed};

use super::lanes::{Lanes, Real, lanes_mut};
use super::panel::{Panel, Scratch};
use super::solve::load_along;
use super::{EM_OFFSET, FLOOR, Kernel, Other};

/// Nonzeros gathered at a time. Every slice ends in sums across lanes, so the Hessian, which has
/// many, takes longer slices at the price of leaving the first-level cache.
const SLICE: usize = 256;
const HESSIAN_SLICE: usize = 1024;

/// Running sums for some lines.
#[derive(Clone, Default)]
pub struct Sums {
    /// For each line and topic, Σ a y/μ; for a product, Σ a y.
    pub slopes: Vec<f64>,
    /// For each line, the packed lower triangle of Σ y a aᵀ/μ² over its chosen topics.
    pub hessians: Vec<Vec<f64>>,
    /// Σ y log(y/μ) over all the lines.
    pub divergence: f64,
}

impl Sums {
    /// Zeros for `lines` lines, with a Hessian for each entry of `topics`.
    pub fn new(lines: usize, k: usize, topics: &[Vec<u16>]) -> Self {
        let hessians = topics.iter().map(|chosen| vec![0.0; chosen.len() * (chosen.len() + 1) / 2]).collect();
        Self { slopes: vec![0.0; lines * k], hessians, divergence: 0.0 }
    }

    pub fn add(&mut self, other: &Self) {
        let add = |to: &mut [f64], from: &[f64]| to.iter_mut().zip(from).for_each(|(sum, term)| *sum += term);
        add(&mut self.slopes, &other.slopes);
        self.hessians.iter_mut().zip(&other.hessians).for_each(|(to, from)| add(to, from));
        self.divergence += other.divergence;
    }
}

/// The kernel: adds the decoder's chunk to `sums`.
pub struct Moments<'a, 'b, T> {
    pub other: Other<'a, T>,
    pub decoder: Decoder<'b, T>,
    /// A row for each line, at which to take the sums; `None` for the plain product X·A.
    pub at: Option<&'a [T]>,
    /// For each line, the topics of its Hessian; empty for no Hessians.
    pub topics: &'a [Vec<u16>],
    pub divergence: bool,
    pub sums: &'a mut Sums,
}

impl<T: Real> Kernel<T> for Moments<'_, '_, T> {
    type Output = Result<(), Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(mut self, lanes: L) -> Self::Output {
        let (k, zero, mut scratch) = (self.other.k, lanes.constant(0.0), Scratch::take());
        let (mut b, mut slopes) = (vec![zero; k], vec![zero; k.next_multiple_of(4)]);
        let slice = if self.topics.is_empty() { SLICE } else { HESSIAN_SLICE };
        let offset = if self.topics.is_empty() && !self.divergence { EM_OFFSET } else { FLOOR };
        for (line, totals) in self.sums.slopes.chunks_mut(k).enumerate() {
            let (indices, values) = self.decoder.line()?;
            if let Some(at) = self.at.filter(|_| !indices.is_empty()) {
                load_along(lanes, &at[line * k..], &mut b);
            }
            for (indices, values) in indices.chunks(slice).zip(values.chunks(slice)) {
                let mut panel = Panel::<L, false>::gather(lanes, &self.other, indices, values, &mut scratch);
                match self.at {
                    Some(_) => _ = panel.set_rates::<true, false>(&b, offset),
                    None => panel.weigh_by_counts(),
                }
                panel.sums(&mut slopes);
                for (total, slope) in totals.iter_mut().zip(&mut slopes) {
                    *total += lanes_mut::<L>(slope)[0].into();
                }
                if self.divergence {
                    self.sums.divergence += panel.divergence();
                }
                if let Some(topics) = self.topics.get(line) {
                    panel.add_hessian(topics, &mut self.sums.hessians[line]);
                }
            }
        }
        Ok(())
    }
}

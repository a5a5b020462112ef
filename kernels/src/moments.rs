//! Sums over a chunk's lines that add up across chunks: gradients and whole Hessians.

use topicstream_store::codec::{Decoder, Line, Malformed};

use super::hessian::Hessian;
use super::lanes::{Lanes, Scalar};
use super::panel::{Panel, Scratch, slice_length};
use super::solve::load_along;
use super::{Divergence, EM_OFFSET, FLOOR, FixedRows, Kernel};

/// Running sums for some lines.
#[derive(Clone, Default)]
pub struct Sums {
    /// For each line and topic, Σ a y/μ; for a product, Σ a y.
    pub slopes: Vec<f64>,
    /// For each line and topic, Σ y a²/μ²; empty unless [`super::AddTile`] has summed them.
    pub diagonals: Vec<f64>,
    /// For each line, the packed lower triangle of Σ y a aᵀ/μ² over its chosen topics.
    pub hessians: Vec<Vec<f64>>,
    /// Of all the lines.
    pub divergence: Divergence,
}

impl Sums {
    /// Zeros for `lines` lines, with a Hessian for each entry of `topics`.
    pub fn new(lines: usize, k: usize, topics: &[Vec<u16>]) -> Self {
        let hessians = topics.iter().map(|chosen| vec![0.0; chosen.len() * (chosen.len() + 1) / 2]).collect();
        Self {
            slopes: vec![0.0; lines * k],
            diagonals: Vec::new(),
            hessians,
            divergence: Divergence::default(),
        }
    }

    /// All the lines' sums, in a fixed order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut f64> {
        self.slopes.iter_mut().chain(&mut self.diagonals).chain(self.hessians.iter_mut().flatten())
    }

    pub fn add(&mut self, other: &Self) {
        let add = |to: &mut [f64], from: &[f64]| to.iter_mut().zip(from).for_each(|(sum, term)| *sum += term);
        add(&mut self.slopes, &other.slopes);
        add(&mut self.diagonals, &other.diagonals);
        self.hessians.iter_mut().zip(&other.hessians).for_each(|(to, from)| add(to, from));
        self.divergence.add(other.divergence);
    }
}

/// The kernel: adds a chunk to `sums`.
pub struct Moments<'a, 'b, T> {
    pub other: FixedRows<'a, T>,
    pub decoder: Decoder<'b, T>,
    /// A row for each line, at which to take the sums.
    pub at: &'a [T],
    /// For each line, the topics of its Hessian; empty for no Hessians. A line without any topics is passed over.
    pub topics: &'a [Vec<u16>],
    pub divergence: bool,
    pub sums: &'a mut Sums,
}

impl<T: Scalar> Kernel<T> for Moments<'_, '_, T> {
    type Output = Result<(), Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(mut self, lanes: L) -> Self::Output {
        let k = self.other.k;
        let zero = lanes.constant(0.0);
        let mut scratch = Scratch::take();
        let sums = self.sums;
        let [mut b, mut slopes] = [(); 2].map(|()| vec![zero; k]);
        let every: Vec<u16> = (0..k as u16).collect();
        let mut hessian = Hessian::new(lanes);
        let offset = if self.topics.is_empty() && !self.divergence { EM_OFFSET } else { FLOOR };
        // A Hessian's sums pass through memory once per slice, so it takes longer ones.
        let slice = slice_length::<L>(k).max(if self.topics.is_empty() { 0 } else { 16 }) * L::N;
        for line in 0..sums.slopes.len() / k {
            let Line { indices, values, unweighted } = self.decoder.whole_line()?;
            let topics = self.topics.get(line);
            if indices.is_empty() || topics.is_some_and(Vec::is_empty) {
                continue;
            }
            load_along(lanes, &self.at[line * k..], &mut b);
            if let Some(topics) = topics {
                hessian.reset(topics);
            }
            let mut unweighted = unweighted.unwrap_or_default().chunks(slice);
            for (indices, values) in indices.chunks(slice).zip(values.chunks(slice)) {
                let mut panel = Panel::<L, false>::new(lanes, k, values, &mut scratch);
                let all = 0..panel.len();
                panel.gather(&self.other, indices, all.clone());
                panel.set_rates::<true, false>(all.clone(), &every, &b, offset);
                panel.add_sums(all, &every, &mut slopes);
                if self.divergence {
                    sums.divergence.add(panel.divergence(unweighted.next()));
                }
                if topics.is_some() {
                    panel.weigh_for_curvature();
                    hessian.add(&panel);
                }
            }
            for (total, part) in sums.slopes[line * k..].iter_mut().zip(&mut slopes) {
                *total += lanes.sum(std::mem::replace(part, zero)).into();
            }
            for p in 0..topics.map_or(0, Vec::len) {
                for (q, sum) in sums.hessians[line][p * (p + 1) / 2..][..=p].iter_mut().enumerate() {
                    *sum += hessian.entry(p, q);
                }
            }
        }
        Ok(())
    }
}

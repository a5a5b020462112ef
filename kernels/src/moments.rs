//! Sums over a chunk's lines that add up across chunks: gradients, Hessians and products.

use topicstream_store::codec::{Decoder, Line, Malformed};

use super::hessian::Hessian;
use super::lanes::{Lanes, Scalar};
use super::panel::{Panel, Scratch, slice_length};
use super::sample::Sample;
use super::solve::load_along;
use super::{Divergence, EM_OFFSET, FLOOR, FixedRows, Kernel};

/// Running sums for some lines.
#[derive(Clone, Default)]
pub struct Sums {
    /// For each line and topic, Σ a y/μ; for a product, Σ a y.
    pub slopes: Vec<f64>,
    /// For each line and topic, Σ y a²/μ²; empty unless a sample is drawn.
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

/// The nonzeros to sum over.
pub enum Entries<'a, 'b, T> {
    /// A chunk. If a sample is to be drawn from it, the diagonals are summed too.
    Chunk(Decoder<'b, T>, Option<&'a mut Sample<T>>),
    /// A sample, which adds to the Hessians alone.
    Sample(&'a Sample<T>),
}

/// The kernel: adds some entries to `sums`.
pub struct Moments<'a, 'b, T> {
    pub other: FixedRows<'a, T>,
    pub entries: Entries<'a, 'b, T>,
    /// A row for each line, at which to take the sums; `None` for the plain product X·A.
    pub at: Option<&'a [T]>,
    /// For each line, the topics of its Hessian; empty for no Hessians.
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
        let [mut b, mut slopes, mut diagonal] = [(); 3].map(|()| vec![zero; k]);
        let every: Vec<u16> = (0..k as u16).collect();
        let mut hessian = Hessian::new(lanes);
        let has_diagonal = matches!(self.entries, Entries::Chunk(_, Some(_)));
        let is_whole = matches!(self.entries, Entries::Chunk(..));
        let has_curvature = has_diagonal || !self.topics.is_empty();
        if has_diagonal {
            sums.diagonals.resize(sums.slopes.len(), 0.0);
        }
        let offset = if has_curvature || self.divergence { FLOOR } else { EM_OFFSET };
        // A Hessian's sums pass through memory once per slice, so it takes longer ones.
        let slice = slice_length::<L>(k).max(if self.topics.is_empty() { 0 } else { 16 }) * L::N;
        for line in 0..sums.slopes.len() / k {
            let Line { indices, values, unweighted } = match &mut self.entries {
                Entries::Chunk(decoder, sample) => {
                    let entries = decoder.whole_line()?;
                    if let Some(sample) = sample.as_mut().filter(|_| !entries.indices.is_empty()) {
                        sample.draw(line, entries.indices, entries.values);
                    }
                    entries
                }
                Entries::Sample(sample) => {
                    let (indices, values) = sample.line(line);
                    Line { indices, values, unweighted: None }
                }
            };
            if indices.is_empty() {
                continue;
            }
            if let Some(at) = self.at {
                load_along(lanes, &at[line * k..], &mut b);
            }
            let topics = self.topics.get(line);
            if let Some(topics) = topics {
                hessian.reset(topics);
            }
            let mut unweighted = unweighted.unwrap_or_default().chunks(slice);
            for (indices, values) in indices.chunks(slice).zip(values.chunks(slice)) {
                let mut panel = Panel::<L, false>::new(lanes, k, values, &mut scratch);
                let all = 0..panel.len();
                panel.gather(&self.other, indices, all.clone());
                match self.at {
                    Some(_) => _ = panel.set_rates::<true, false>(all.clone(), &every, &b, offset),
                    None => panel.weigh_by_counts(),
                }
                if is_whole {
                    panel.add_sums::<false>(all.clone(), &every, &mut slopes);
                }
                if is_whole && self.divergence {
                    sums.divergence.add(panel.divergence(unweighted.next()));
                }
                if has_curvature {
                    panel.weigh_for_curvature();
                }
                if has_diagonal {
                    panel.add_sums::<true>(all, &every, &mut diagonal);
                }
                if topics.is_some() {
                    hessian.add(&panel);
                }
            }
            drain(lanes, &mut slopes, &mut sums.slopes[line * k..]);
            if has_diagonal {
                drain(lanes, &mut diagonal, &mut sums.diagonals[line * k..]);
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

/// Moves the lanes' parts of some sums into their totals.
#[inline(always)]
fn drain<L: Lanes>(lanes: L, parts: &mut [L::V], totals: &mut [f64]) {
    for (total, part) in totals.iter_mut().zip(parts) {
        *total += lanes.sum(std::mem::replace(part, lanes.constant(0.0))).into();
    }
}

//! Reduces a fit with too many topics, by taking out those that the others can best make up for.
//!
//! A topic's counts go to the mixture of the others that is most like it, which misses some remainder r of its
//! frequencies. Topics that occur in the same cells then take up as much of r as they can. What is left is one
//! rank-one error, whose χ² is about twice the loss of log-likelihood once the fit has settled again.
//!
//! A needless topic mostly lies between several others: on the AML data at K = 50, a stand-in that is pruned into
//! mixtures ends 9% lower in loss than one whose topics are merged in pairs. The remainder is measured in the topic's
//! own cells, since against the overall frequencies the loss of a rare kind's topic is overstated up to a hundredfold.

use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;
use topicstream_kernels::{Isa, Real};
use topicstream_store::{Result, Watch};

use crate::solver::{Factor, Pair};

/// The steps that find a mixture, and the sweeps that share out its remainder.
const MIXING_STEPS: usize = 40;
const SWEEPS: usize = 10;
/// Topics with less than this share of a topic's cells count there only through the overall frequencies.
const MINOR: f64 = 0.005;
/// A frequency keeps at least this share of its value when its topic takes up a remainder.
const KEPT: f32 = 0.3;

/// How one topic would be taken out.
struct Removal {
    /// The loss of log-likelihood that is expected.
    cost: f64,
    /// 1 for the topic, less the mixture that replaces it. The remainder is F times this.
    contrast: DVector<f64>,
    /// How much of the remainder each topic gives up.
    uptake: DVector<f64>,
}

struct Pruner {
    /// Each topic's frequencies, and those of all the counts.
    topics: Vec<Vec<f32>>,
    overall: Vec<f32>,
    /// Σ f fᵀ over the features and Σ c cᵀ over the cells, where c holds a cell's counts from each topic. Each
    /// term is divided by the counts of its feature or cell.
    by_feature: DMatrix<f64>,
    by_cell: DMatrix<f64>,
    /// The column sums of W as it was given.
    w_sums: Vec<f64>,
    left: Vec<usize>,
    held: usize,
}

fn add_scaled(sums: &mut [f32], scale: f64, terms: &[f32]) {
    sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += scale as f32 * term);
}

impl Pruner {
    fn new<T: Real>(Pair { h, w }: &Pair<T>, held: usize, isa: Isa) -> Self {
        let k = w.k();
        let [h_sums, w_sums] = [h, w].map(Factor::column_sums);
        let topic = |p: usize| (0..w.rows()).map(|j| (w.row(j)[p].into() / w_sums[p]) as f32).collect();
        let topics: Vec<Vec<f32>> = (0..k).into_par_iter().map(topic).collect();
        let sizes: Vec<f64> = h_sums.iter().zip(&w_sums).map(|(h, w)| h * w).collect();
        let total: f64 = sizes.iter().sum();
        let mut overall = vec![1e-20; w.rows()];
        topics.iter().zip(&sizes).for_each(|(topic, size)| add_scaled(&mut overall, size / total, topic));
        let [by_feature, by_cell] = [w.products(isa, &h_sums), h.products(isa, &w_sums)];
        let entry = |sums: &[f64], p: usize, q: usize| sums[p.max(q) * k + p.min(q)];
        Self {
            topics,
            overall,
            by_feature: DMatrix::from_fn(k, k, |p, q| entry(&by_feature, p, q) / (sizes[p] * sizes[q])),
            by_cell: DMatrix::from_fn(k, k, |p, q| entry(&by_cell, p, q) + if p == q { 1e-9 } else { 0.0 }),
            w_sums,
            left: (0..k).collect(),
            held,
        }
    }

    /// Finds the nearest mixture of the other topics, by moving weight between two of them at a time.
    fn contrast(&self, topic: usize) -> DVector<f64> {
        let gram = &self.by_feature;
        let others = || self.left.iter().copied().filter(|&other| other != topic);
        let distance = |p: usize, q: usize| gram[(p, p)] + gram[(q, q)] - 2.0 * gram[(p, q)];
        let nearest = others().min_by(|&p, &q| distance(p, topic).total_cmp(&distance(q, topic)));
        let nearest = nearest.expect("another topic is left");
        let mut contrast = DVector::zeros(gram.nrows());
        (contrast[topic], contrast[nearest]) = (1.0, -1.0);
        let mut pulls = gram.column(topic) - gram.column(nearest);
        for _ in 0..MIXING_STEPS {
            let by_pull = |p: &usize, q: &usize| pulls[*p].total_cmp(&pulls[*q]);
            let Some(from) = others().filter(|&other| contrast[other] < 0.0).min_by(by_pull) else { break };
            let gain =
                |to: usize| (pulls[to] - pulls[from]).max(0.0).powi(2) / distance(to, from).max(1e-300);
            let to = others().max_by(|&p, &q| gain(p).total_cmp(&gain(q))).unwrap_or(from);
            let moved = ((pulls[to] - pulls[from]) / distance(to, from).max(1e-300)).min(-contrast[from]);
            if moved <= 1e-6 {
                break;
            }
            contrast[from] += moved;
            contrast[to] -= moved;
            pulls.axpy(moved, &gram.column(from), 1.0);
            pulls.axpy(-moved, &gram.column(to), 1.0);
        }
        contrast
    }

    /// Minimises bᵀ G b under contrast·b = 1, where G is `by_cell`. Other topics can only gain the remainder, and
    /// held ones stay as they are. Returns b and the minimum.
    fn uptake(&self, topic: usize, contrast: &DVector<f64>) -> (DVector<f64>, f64) {
        let mut uptake = DVector::<f64>::zeros(contrast.len());
        let mut residuals = contrast.clone();
        for _ in 0..SWEEPS {
            for &p in self.left.iter().filter(|&&p| p >= self.held) {
                let best = uptake[p] + residuals[p] / self.by_cell[(p, p)];
                let change = if p == topic { best } else { best.min(0.0) } - uptake[p];
                if change != 0.0 {
                    uptake[p] += change;
                    residuals.axpy(-change, &self.by_cell.column(p), 1.0);
                }
            }
        }
        let scale = contrast.dot(&uptake);
        let least = uptake.dot(&(contrast - residuals)) / (scale * scale);
        (uptake / scale, least)
    }

    /// F times `weights`.
    fn combine(&self, weights: impl Iterator<Item = (usize, f64)>) -> Vec<f32> {
        let mut sums = vec![0.0; self.overall.len()];
        weights
            .filter(|own| own.1 != 0.0)
            .for_each(|(p, weight)| add_scaled(&mut sums, weight, &self.topics[p]));
        sums
    }

    fn remainder(&self, contrast: &DVector<f64>) -> Vec<f32> {
        self.combine(contrast.iter().copied().enumerate())
    }

    /// The remainder is measured against the frequencies in the topic's own cells, halfway through the change.
    /// Against the overall ones, the topics of a rare kind of cell would all seem indispensable.
    fn removal(&self, topic: usize) -> Removal {
        let contrast = self.contrast(topic);
        let (uptake, unexplained) = self.uptake(topic, &contrast);
        let counts: f64 = self.left.iter().map(|&p| self.by_cell[(p, topic)]).sum();
        let shares = self.left.iter().map(|&p| (p, self.by_cell[(p, topic)] / counts));
        let major = shares.filter(|&(p, share)| share >= MINOR || p == topic);
        let mut local = self.combine(major.clone());
        add_scaled(&mut local, (1.0 - major.map(|own| own.1).sum::<f64>()).max(1e-6), &self.overall);
        let half = (0.5 * self.by_cell[(topic, topic)] / counts) as f32;
        let mut terms = self.remainder(&contrast);
        terms.iter_mut().zip(local).for_each(|(r, local)| *r *= *r / (local - half * *r).max(1e-20));
        let distance: f64 = terms.into_iter().map(f64::from).sum();
        Removal { cost: 0.5 * distance * unexplained, contrast, uptake }
    }

    fn remove(&mut self, topic: usize, Removal { contrast, uptake, .. }: &Removal) {
        let remainder = self.remainder(contrast);
        self.left.retain(|&other| other != topic);
        self.topics[topic] = Vec::new();
        self.topics.par_iter_mut().zip(uptake.as_slice()).filter(|own| *own.1 != 0.0).for_each(
            |(own, &share)| {
                own.iter_mut().zip(&remainder).for_each(|(f, r)| *f = (*f - share as f32 * r).max(KEPT * *f));
            },
        );
        let mut unit = DVector::zeros(contrast.len());
        unit[topic] = 1.0;
        subtract_from_columns(&mut self.by_feature, contrast, uptake);
        subtract_from_columns(&mut self.by_cell, &unit, contrast);
    }
}

/// Turns the Gram matrix of A into that of A − (A x) yᵀ.
fn subtract_from_columns(gram: &mut DMatrix<f64>, x: &DVector<f64>, y: &DVector<f64>) {
    let product = &*gram * x;
    let shift = &product - y * (0.5 * x.dot(&product));
    gram.ger(-1.0, &shift, y, 1.0);
    gram.ger(-1.0, y, &shift, 1.0);
}

/// Takes topics out of `pair` until `k` are left. The first `held` keep their places and their shapes, and only
/// take over usage.
pub fn prune<T: Real>(pair: &Pair<T>, k: usize, held: usize, isa: Isa, watch: &Watch) -> Result<Pair<T>> {
    let mut pruner = Pruner::new(pair, held, isa);
    let cost = |topic: usize| watch.check().map(|()| (pruner.removal(topic).cost, topic));
    let mut queue = (held..pair.w.k()).into_par_iter().map(cost).collect::<Result<Vec<_>>>()?;
    let mut heirs: Vec<(usize, Vec<(usize, f64)>)> = Vec::new();
    // A removal mostly makes others dearer. So the cheapest is costed again, and taken if it still is.
    let mut is_fresh = vec![true; pair.w.k()];
    while pruner.left.len() > k {
        watch.check()?;
        queue.sort_by(|a, b| b.0.total_cmp(&a.0));
        let (_, topic) = queue.pop().expect("a free topic is left");
        let removal = pruner.removal(topic);
        if !std::mem::replace(&mut is_fresh[topic], true)
            && queue.last().is_some_and(|next| next.0 < removal.cost)
        {
            queue.push((removal.cost, topic));
            continue;
        }
        pruner.remove(topic, &removal);
        is_fresh.fill(false);
        heirs.push((
            topic,
            removal.contrast.iter().map(|part| -part).enumerate().filter(|own| own.1 > 0.0).collect(),
        ));
    }
    let Pruner { topics, left, w_sums, .. } = pruner;
    let h = Factor::from_rows(pair.h.rows(), k, |cell, row| {
        let mut counts: Vec<f64> =
            pair.h.row(cell).iter().zip(&w_sums).map(|(&h, sum)| h.into() * sum).collect();
        for (topic, heirs) in &heirs {
            heirs.iter().for_each(|&(heir, share)| counts[heir] += share * counts[*topic]);
        }
        row.iter_mut().zip(&left).for_each(|(slot, &topic)| *slot = T::from_f64(counts[topic]));
    });
    let w = Factor::from_rows(pair.w.rows(), k, |j, row| {
        row.iter_mut().zip(&left).for_each(|(slot, &topic)| *slot = T::from_f64(topics[topic][j].into()));
    });
    Ok(Pair { h, w })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::solver::dot;
    use crate::test_counts::Planted;

    fn largest_change_of_a_rate(a: &Pair<f64>, b: &Pair<f64>) -> f64 {
        let rate = |pair: &Pair<f64>, i, j| dot(pair.h.row(i), pair.w.row(j));
        let entries = (0..a.h.rows()).flat_map(|i| (0..a.w.rows()).map(move |j| (i, j)));
        entries.map(|(i, j)| (rate(a, i, j) / rate(b, i, j) - 1.0).abs()).fold(0.0, f64::max)
    }

    /// The planted topics, then one that is half of each of the first two, a copy of the third, and an unused one.
    fn with_needless_topics() -> Pair<f64> {
        let mut pair = Planted::new(200, 120, 4).truth.select(&[0, 1, 2, 3, 0, 2, 3]);
        pair.w.normalise_columns();
        pair.w.update_rows(|_, row| row[4] = (row[0] + row[1]) / 2.0);
        pair.h.update_rows(|cell, row| {
            (row[4], row[5], row[6]) = ((cell % 7) as f64 * 50.0, (cell % 3) as f64, 1e-15)
        });
        pair
    }

    #[test]
    fn mixtures_copies_and_unused_topics_go_without_changing_a_rate() {
        let pair = with_needless_topics();
        let pruned = prune(&pair, 4, 0, Isa::Portable, &Watch::default()).unwrap();
        assert!(pruned.h.k() == 4 && largest_change_of_a_rate(&pair, &pruned) < 1e-3);
    }

    #[test]
    fn two_fits_that_each_lack_a_topic_have_all_between_them() {
        let truth = Planted::new(200, 120, 5).truth;
        let mean = truth.select(&[0, 1, 2, 3]).mean_with(&truth.select(&[4, 2, 1, 0]));
        let pruned = prune(&mean, 5, 0, Isa::Portable, &Watch::default()).unwrap();
        assert!(largest_change_of_a_rate(&mean, &pruned) < 1e-3);
    }

    #[test]
    fn held_topics_keep_their_places_and_shapes_even_if_needless() {
        let pair = with_needless_topics().select(&[4, 6, 0, 1, 2, 3, 5]);
        let pruned = prune(&pair, 3, 2, Isa::Portable, &Watch::default()).unwrap();
        let is_kept =
            |j: usize| (0..2).all(|topic| (pruned.w.row(j)[topic] / pair.w.row(j)[topic] - 1.0).abs() < 1e-6);
        assert!((0..120).all(is_kept) && pruned.h.is_valid() && pruned.w.is_valid());
    }
}

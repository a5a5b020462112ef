//! How alike the topics of two fits are.

use rayon::prelude::*;
use topicstream_kernels::Real;

use crate::solver::Factor;

/// Two fits are the same optimum if every topic has a partner with at least this cosine.
const SAME: f64 = 0.9;

/// Eight running sums let the compiler use vectors.
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let mut sums = [0.0; 8];
    let [(a, a_rest), (b, b_rest)] = [a, b].map(<[f64]>::as_chunks::<8>);
    for (a, b) in a.iter().zip(b) {
        (0..8).for_each(|lane| sums[lane] += a[lane] * b[lane]);
    }
    sums.iter().sum::<f64>() + crate::solver::dot(a_rest, b_rest)
}

/// Each topic's departure from the features' overall shares, as Pearson residuals of unit length. Raw
/// topics would all look alike, because the same few features are high in all of them.
pub struct Departures(Vec<Vec<f64>>);

impl Departures {
    /// `shares` holds each feature's share of all counts, above zero. The topics may have any scale.
    pub fn of<T: Real>(topics: &Factor<T>, shares: &[f64]) -> Self {
        let departure = |(topic, sum): (usize, f64)| {
            let residual =
                |(j, share): (usize, &f64)| (topics.row(j)[topic].into() / sum - share) / share.sqrt();
            let residuals: Vec<f64> = shares.iter().enumerate().map(residual).collect();
            let length = dot(&residuals, &residuals).sqrt().max(f64::MIN_POSITIVE);
            residuals.into_iter().map(|residual| residual / length).collect()
        };
        Self(topics.column_sums().into_par_iter().enumerate().map(departure).collect())
    }

    /// Like [`Self::of`], but no feature counts for more than the one at this `rank` does. A topic that is one abundant
    /// feature's noise then has nothing left to be recognised by.
    pub fn spread<T: Real>(topics: &Factor<T>, shares: &[f64], rank: usize) -> Self {
        let cap = |residuals: &[f64]| {
            let mut sizes: Vec<f64> = residuals.iter().map(|residual| residual.abs()).collect();
            *sizes.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1
        };
        let mut this = Self::of(topics, shares);
        for residuals in &mut this.0 {
            // What those few features have too much of, all the others lack.
            let most = cap(residuals);
            let others = || residuals.iter().zip(shares).filter(|own| own.0.abs() <= most);
            let lack = others().map(|(residual, share)| residual * share.sqrt()).sum::<f64>()
                / others().map(|own| own.1).sum::<f64>();
            residuals.iter_mut().zip(shares).for_each(|(residual, share)| *residual -= lack * share.sqrt());
            let most = cap(residuals);
            residuals.iter_mut().for_each(|residual| *residual = residual.max(-most).min(most));
            let length = dot(residuals, residuals).sqrt().max(f64::MIN_POSITIVE);
            residuals.iter_mut().for_each(|residual| *residual /= length);
        }
        this
    }

    /// For each of these topics, its partner among `others` and their cosine. Topics are paired off
    /// greedily, the most alike first, so with fewer others some have none.
    pub fn partners(&self, others: &Self) -> Vec<Option<(usize, f64)>> {
        let cosines = |(p, own): (usize, &Vec<f64>)| {
            others.0.iter().enumerate().map(|(q, other)| (dot(own, other), p, q)).collect::<Vec<_>>()
        };
        let mut pairs: Vec<(f64, usize, usize)> =
            self.0.par_iter().enumerate().flat_map_iter(cosines).collect();
        pairs.sort_by(|x, y| y.0.total_cmp(&x.0));
        let mut partners = vec![None; self.0.len()];
        let mut is_taken = vec![false; others.0.len()];
        for (cosine, p, q) in pairs {
            if partners[p].is_none() && !is_taken[q] {
                partners[p] = Some((q, cosine));
                is_taken[q] = true;
            }
        }
        partners
    }

    /// The cosine of each of these topics with its partner, or 0 if it has none.
    pub fn cosines(&self, others: &Self) -> Vec<f64> {
        self.partners(others).into_iter().map(|partner| partner.map_or(0.0, |partner| partner.1)).collect()
    }

    /// The least of [`Self::cosines`].
    pub fn least_cosine(&self, others: &Self) -> f64 {
        self.cosines(others).into_iter().fold(1.0, f64::min)
    }
}

/// The first `most` of `fits` that do not repeat the optimum of an earlier one.
pub fn distinct<Fit>(fits: Vec<Fit>, most: usize, topics: impl Fn(&Fit) -> Departures) -> Vec<Fit> {
    let mut seen: Vec<Departures> = Vec::new();
    let is_new = |fit: &Fit| {
        let own = topics(fit);
        let is_new = !seen.iter().any(|earlier| own.least_cosine(earlier) >= SAME);
        seen.extend(is_new.then_some(own));
        is_new
    };
    fits.into_iter().filter(is_new).take(most).collect()
}

/// The mean cosine between the partnered topics of two fits.
pub fn similarity(a: &Factor<f32>, b: &Factor<f32>, shares: &[f64]) -> f64 {
    Departures::of(a, shares).cosines(&Departures::of(b, shares)).iter().sum::<f64>() / a.k() as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_topics_does_not_matter_but_their_content_does() {
        let fit = |values: [f32; 8]| Factor::from_values(values.to_vec(), 2).unwrap();
        let first = fit([0.5, 0.0, 0.5, 0.0, 0.0, 0.5, 0.0, 0.5]);
        let swapped = fit([0.0, 0.5, 0.0, 0.5, 0.5, 0.0, 0.5, 0.0]);
        let crossed = fit([0.5, 0.0, 0.0, 0.5, 0.5, 0.0, 0.0, 0.5]);
        assert!((similarity(&first, &swapped, &[0.25; 4]) - 1.0).abs() < 1e-12);
        assert!(similarity(&first, &crossed, &[0.25; 4]).abs() < 1e-12);
    }
}

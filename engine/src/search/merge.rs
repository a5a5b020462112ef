//! Reduces a fit with too many topics by merging the pairs that lose least.

use rayon::prelude::*;
use topicstream_kernels::Real;
use topicstream_store::{Result, Watch};

use crate::solver::{Factor, Pair, dot};

/// Costs are taken over at most this many features (the largest) and cells (evenly spaced).
const SAMPLE: usize = 4096;

/// How the loss from merging two topics is guessed. Neither wins on all data.
#[derive(Clone, Copy, Debug)]
pub enum Criterion {
    /// The information that the choice between them carries about a count's feature.
    Features,
    /// That, times the share of the choice that the cell decides: topics that always occur together
    /// merge freely.
    FeaturesAndCells,
}

/// A topic's expected counts in the sampled features, or cells.
struct Profile {
    counts: Vec<f32>,
    total: f64,
    /// Σ c log c.
    entropy: f64,
}

fn x_log_x(x: f64) -> f64 {
    if x > 1e-9 { x * f64::from(libm::logf(x as f32)) } else { 0.0 }
}

impl Profile {
    fn new(counts: Vec<f32>) -> Self {
        let sum = |term: fn(f64) -> f64| counts.iter().map(|&count| term(count.into())).sum();
        Self { total: sum(|count| count), entropy: sum(x_log_x), counts }
    }

    fn merged(&self, other: &Self) -> Self {
        Self::new(self.counts.iter().zip(&other.counts).map(|(a, b)| a + b).collect())
    }

    /// The information in the choice between the two topics, and the part that this profile explains.
    fn information(&self, other: &Self) -> (f64, f64) {
        let both = self.merged(other);
        let choice = x_log_x(both.total) - x_log_x(self.total) - x_log_x(other.total);
        (choice, choice + self.entropy + other.entropy - both.entropy)
    }
}

/// Merges topics of `pair` until `k` are left. The first `held` keep their places and their shapes, and only
/// take over the usage of those that merge with them.
pub fn merge<T: Real>(
    pair: &Pair<T>,
    k: usize,
    held: usize,
    criterion: Criterion,
    watch: &Watch,
) -> Result<Pair<T>> {
    let h_sums = pair.h.column_sums();
    let w_sums = pair.w.column_sums();
    let mut features: Vec<usize> = (0..pair.w.rows()).collect();
    features.sort_by_cached_key(|&j| std::cmp::Reverse(dot(pair.w.row(j), &h_sums).to_bits()));
    features.truncate(SAMPLE);
    let cells: Vec<usize> = (0..pair.h.rows()).step_by(pair.h.rows().div_ceil(SAMPLE)).collect();
    let profiles = |factor: &Factor<T>, rows: &[usize], sums: &[f64]| -> Vec<Profile> {
        let counts = |topic: usize| {
            rows.iter().map(|&row| (factor.row(row)[topic].into() * sums[topic]) as f32).collect()
        };
        (0..sums.len()).map(counts).map(Profile::new).collect()
    };
    let mut by_feature = profiles(&pair.w, &features, &h_sums);
    let mut by_cell = profiles(&pair.h, &cells, &w_sums);
    let mut groups: Vec<Vec<usize>> = (0..h_sums.len()).map(|topic| vec![topic]).collect();
    let mut unknown: Vec<(usize, usize)> =
        (held..groups.len()).flat_map(|p| (0..p).map(move |q| (p, q))).collect();
    let mut costs: Vec<(f64, usize, usize)> = Vec::new();
    for _ in k..groups.len() {
        let cost = |(p, q): (usize, usize)| {
            watch.check()?;
            let share = match criterion {
                Criterion::Features => 1.0,
                Criterion::FeaturesAndCells => {
                    let (choice, by_cell) = by_cell[p].information(&by_cell[q]);
                    by_cell / choice.max(f64::MIN_POSITIVE)
                }
            };
            Ok((by_feature[p].information(&by_feature[q]).1 * share, p, q))
        };
        costs.extend(unknown.into_par_iter().map(cost).collect::<Result<Vec<_>>>()?);
        let &(_, gone, kept) = costs.iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("two topics are left");
        for profiles in [&mut by_feature, &mut by_cell] {
            profiles[kept] = profiles[kept].merged(&profiles[gone]);
        }
        let members = std::mem::take(&mut groups[gone]);
        groups[kept].extend(members);
        costs.retain(|&(_, p, q)| ![p, q].contains(&gone) && ![p, q].contains(&kept));
        let others = (0..groups.len()).filter(|&p| p != kept && p.max(kept) >= held && !groups[p].is_empty());
        unknown = others.map(|p| if p < held { (kept, p) } else { (p, kept) }).collect();
    }
    groups.retain(|group| !group.is_empty());
    let combine = |factor: &Factor<T>, sums: &[f64], groups: &[Vec<usize>]| {
        Factor::from_rows(factor.rows(), k, |i, row| {
            let total = |group: &Vec<usize>| {
                group.iter().map(|&topic| factor.row(i)[topic].into() * sums[topic]).sum()
            };
            row.iter_mut().zip(groups).for_each(|(slot, group)| *slot = T::from_f64(total(group)));
        })
    };
    let h = combine(&pair.h, &w_sums, &groups);
    groups[..held].iter_mut().for_each(|group| group.truncate(1));
    let mut w = combine(&pair.w, &h_sums, &groups);
    w.normalise_columns();
    Ok(Pair { h, w })
}

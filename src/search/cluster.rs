//! Weighted k-means, seeded greedily.

use rand::RngExt;
use rayon::prelude::*;
use topicstream_store::{Result, Watch};

use crate::random::{Generator, Purpose, stream};
use crate::solver::{Factor, dot};

/// The clusters only start a fit, so a few short attempts are enough.
const ATTEMPTS: usize = 4;
/// Candidates drawn for each seed; the one that lowers the cost most is kept.
const CANDIDATES: usize = 3;
const ROUNDS: usize = 10;

fn distance(a: &[f32], b: &[f32]) -> f32 {
    let (a_blocks, a_rest) = a.as_chunks::<4>();
    let (b_blocks, b_rest) = b.as_chunks::<4>();
    let mut sums = [0.0; 4];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        (0..4).for_each(|i| sums[i] += (a[i] - b[i]).powi(2));
    }
    sums.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(a, b)| (a - b).powi(2)).sum::<f32>()
}

fn seed_centres(
    points: &Factor<f32>,
    weights: &[f64],
    k: usize,
    rng: &mut Generator,
    watch: &Watch,
) -> Result<Vec<f32>> {
    // No two unit vectors are further apart than this.
    let mut centres = Vec::new();
    let mut nearest = vec![4.0_f32; weights.len()];
    for _ in 0..k {
        watch.check()?;
        let candidate = |_| {
            let mut left = rng.random::<f64>() * dot(&nearest, weights);
            let spent = |(&near, weight): (&f32, &f64)| {
                left -= f64::from(near) * weight;
                left <= 0.0
            };
            let centre = points.row(nearest.iter().zip(weights).position(spent).unwrap_or(0));
            let closer: Vec<f32> = nearest
                .iter()
                .enumerate()
                .map(|(i, near)| near.min(distance(points.row(i), centre)))
                .collect();
            (dot(&closer, weights), centre, closer)
        };
        let (_, centre, closer) =
            (0..CANDIDATES).map(candidate).min_by(|a, b| a.0.total_cmp(&b.0)).expect("some candidates");
        centres.extend_from_slice(centre);
        nearest = closer;
    }
    Ok(centres)
}

/// One attempt: its cost and the cluster of each point.
fn attempt(
    points: &Factor<f32>,
    weights: &[f64],
    k: usize,
    mut rng: Generator,
    watch: &Watch,
) -> Result<(f64, Vec<usize>)> {
    let d = points.k();
    let mut centres = seed_centres(points, weights, k, &mut rng, watch)?;
    let mut assigned: Vec<(f32, usize)> = Vec::new();
    for _ in 0..ROUNDS {
        watch.check()?;
        let closest = |point| {
            centres
                .chunks(d)
                .map(|centre| distance(point, centre))
                .zip(0..)
                .min_by(|a, b| a.0.total_cmp(&b.0))
        };
        assigned = points.values().par_chunks(d).with_min_len(256).filter_map(closest).collect();
        let mut sums = vec![0.0; k * d];
        let mut masses = vec![f64::MIN_POSITIVE; k];
        for (i, (&(_, cluster), weight)) in assigned.iter().zip(weights).enumerate() {
            masses[cluster] += weight;
            sums[cluster * d..]
                .iter_mut()
                .zip(points.row(i))
                .for_each(|(sum, &value)| *sum += weight * f64::from(value));
        }
        centres = sums.iter().enumerate().map(|(i, sum)| (sum / masses[i / d]) as f32).collect();
    }
    let (distances, clusters): (Vec<f32>, _) = assigned.into_iter().unzip();
    Ok((dot(&distances, weights), clusters))
}

/// The cluster, below `k`, of each of `points`, which are unit vectors or zero.
pub fn cluster(
    points: &Factor<f32>,
    weights: &[f64],
    k: usize,
    seed: u64,
    watch: &Watch,
) -> Result<Vec<usize>> {
    let run = |number| attempt(points, weights, k, stream(seed, Purpose::Clustering, number), watch);
    let attempts: Vec<_> = (0..ATTEMPTS).into_par_iter().map(run).collect::<Result<_>>()?;
    Ok(attempts.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("some attempts").1)
}

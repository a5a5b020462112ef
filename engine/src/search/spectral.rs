//! Coordinates of cells and features from a streamed correspondence analysis (a randomised, weighted SVD).

use nalgebra::DMatrix;
use rand::RngExt;
use rand_distr::StandardNormal;
use rayon::prelude::*;
use topicstream_store::Result;

use crate::random::{Purpose, stream};
use crate::solver::passes::Passes;
use crate::solver::{Factor, line_sums};

/// Rounds of subspace iteration, each a pass over the columns and one over the rows.
const ROUNDS: usize = 3;
/// The profile of a cell or feature with few counts is mostly noise. It is shrunk towards the centre
/// as if it had this many more counts there.
const SHRINKAGE: f64 = 30.0;
/// Directions weaker than this, relative to the first, are rounding noise.
const NEGLIGIBLE: f64 = 1e-5;

/// Makes the columns orthonormal under `weights`, strongest first, and returns their former lengths.
fn orthonormalise(basis: &mut Factor<f32>, weights: &[f64]) -> Vec<f64> {
    let d = basis.k();
    // Only the lower triangle is summed, which is all that the decomposition reads.
    let part = |(rows, weights): (&[f32], &[f64])| {
        let mut gram = DMatrix::<f64>::zeros(d, d);
        let mut wide = vec![0.0; d];
        for (row, weight) in rows.chunks(d).zip(weights) {
            wide.iter_mut().zip(row).for_each(|(slot, &value)| *slot = f64::from(value));
            for (p, column) in gram.as_mut_slice().chunks_mut(d).enumerate() {
                let scaled = weight * wide[p];
                column[p..].iter_mut().zip(&wide[p..]).for_each(|(sum, other)| *sum += scaled * other);
            }
        }
        gram
    };
    let parts: Vec<_> = basis.values().par_chunks(1024 * d).zip(weights.par_chunks(1024)).map(part).collect();
    let eigen = parts.into_iter().fold(DMatrix::zeros(d, d), |sum, part| sum + part).symmetric_eigen();
    let mut order: Vec<usize> = (0..d).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    let lengths: Vec<f64> = order.iter().map(|&i| eigen.eigenvalues[i].max(0.0).sqrt()).collect();
    let turn = Factor::from_rows(d, d, |old, row: &mut [f32]| {
        for ((slot, &i), &length) in row.iter_mut().zip(&order).zip(&lengths) {
            let is_real = length > NEGLIGIBLE * lengths[0];
            *slot = if is_real { (eigen.eigenvectors[(old, i)] / length) as f32 } else { 0.0 };
        }
    });
    basis.update_rows(|_, row| {
        let old = row.to_vec();
        row.fill(0.0);
        for (value, parts) in old.iter().zip(turn.values().chunks(d)) {
            row.iter_mut().zip(parts).for_each(|(sum, part)| *sum += value * part);
        }
    });
    lengths
}

/// Turns profiles into points whose squared distances grow like the information that is lost by summing
/// them. That is chi-squared for near ones, but grows more slowly for those far from the centre.
fn compress(profiles: &mut Factor<f32>, total: f64) {
    profiles.update_rows(|_, row| {
        // The first direction only measures size.
        row[0] = 0.0;
        let length = (row.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>() * total).sqrt();
        let scale = (total / (1.0 + length)).sqrt() as f32;
        row.iter_mut().for_each(|value| *value *= scale);
    });
}

/// What a cell or a feature with this `total` counts for.
pub fn mass(total: f64) -> f64 {
    total + SHRINKAGE
}

/// The strongest directions in which cells differ. The first only measures their size.
pub struct Directions {
    /// The cells' coordinates, which are orthonormal under their `masses`.
    pub cells: Factor<f32>,
    pub masses: Vec<f64>,
    /// The singular values.
    pub strengths: Vec<f64>,
}

/// The mean coordinates of each feature's counts.
fn feature_profiles(passes: &Passes, cells: &Factor<f32>) -> Result<Factor<f32>> {
    let matrix = passes.matrix;
    line_sums::product(passes, &matrix.columns, cells, |j| mass(matrix.totals.features[j]).recip())
}

pub fn directions(passes: &Passes, dimensions: usize, seed: u64) -> Result<Directions> {
    let matrix = passes.matrix;
    let [masses, feature_masses] = [&matrix.totals.cells, &matrix.totals.features]
        .map(|totals| totals.iter().copied().map(mass).collect::<Vec<_>>());
    let mut cells = Factor::from_rows(matrix.cells(), dimensions, |cell, row: &mut [f32]| {
        let mut rng = stream(seed, Purpose::Spectral, cell);
        row.fill_with(|| rng.sample(StandardNormal));
        row[0] = 1.0;
    });
    let mut strengths = Vec::new();
    for _ in 0..ROUNDS {
        let mut features = feature_profiles(passes, &cells)?;
        orthonormalise(&mut features, &feature_masses);
        cells = line_sums::product(passes, &matrix.rows, &features, |i| masses[i].recip())?;
        strengths = orthonormalise(&mut cells, &masses);
    }
    Ok(Directions { cells, masses, strengths })
}

/// A point for each cell, and one for each feature, in this many `dimensions`.
pub fn embed(passes: &Passes, dimensions: usize, seed: u64) -> Result<[Factor<f32>; 2]> {
    let totals = &passes.matrix.totals;
    let Directions { mut cells, strengths, .. } = directions(passes, dimensions, seed)?;
    let mut features = feature_profiles(passes, &cells)?;
    cells.scale(&strengths);
    // Optima differ in their weakest topics. So the features' singular values are capped at their median.
    // Otherwise the groups of features would mostly resolve the strong topics, which every optimum has.
    let middle = strengths[dimensions / 2].max(NEGLIGIBLE * strengths[0]);
    features.scale(&strengths.iter().map(|strength| middle / strength.max(middle)).collect::<Vec<_>>());
    compress(&mut cells, totals.total);
    compress(&mut features, totals.total);
    Ok([cells, features])
}

//! Multipliers for a new batch whose cells are all of one kind.
//!
//! Such a batch cannot tell its multipliers from its cells' proportions: free multipliers take up what sets the kind
//! apart, and the proportions drift. So its multipliers are held to a mixture of those of the fit's batches.

use topicstream_engine::solver::{Factor, dot, normalise};
use topicstream_engine::terms::batches::Batches;
use topicstream_store::matrix::Matrix;

use super::proportions::Cell;

/// The mixture is of no multipliers and of the fit's batches that explain the counts best, this many in all.
const MOST_SOURCES: usize = 16;

/// The multipliers of the fit's batches.
pub struct FittedMultipliers {
    /// A row for each feature of the fit, with 0 where a batch did not measure it.
    pub values: Factor<f32>,
    /// For each feature of the new cells, its row of `values`.
    pub places: Vec<Option<u32>>,
}

/// Some of the fit's batches, each with its share. The number after the last batch stands for no multipliers.
pub type Mixture = Vec<(usize, f64)>;

impl FittedMultipliers {
    fn of_source(&self, feature: usize, source: usize) -> f64 {
        let row = self.places[feature].map_or(&[][..], |place| self.values.row(place as usize));
        row.get(source).map(|&g| f64::from(g)).filter(|&g| g > 0.0).unwrap_or(1.0)
    }

    pub fn mixed(&self, feature: usize, mixture: &Mixture) -> f64 {
        mixture.iter().map(|&(source, share)| share * self.of_source(feature, source)).sum()
    }
}

/// The memory that [`best_mixture`] takes.
pub fn bytes(features: usize) -> usize {
    features * (MOST_SOURCES + 7) * size_of::<f64>()
}

/// The batches whose cells are nearer to each other than their mean is to the fit's `composition`.
pub fn batches_of_one_kind(
    matrix: &Matrix,
    batches: &Batches,
    h: &Factor<f64>,
    composition: &[f64],
) -> Vec<usize> {
    let k = h.k();
    // For each batch: the sums of its cells' proportions, of their squared lengths, and of 1.
    let mut sums = vec![(vec![0.0; k], 0.0, 0.0); batches.assignment.names.len()];
    for cell in (0..h.rows()).filter(|&cell| matrix.totals.cells[cell] > 0.0) {
        let mut shares = h.row(cell).to_vec();
        normalise(&mut shares, 1.0);
        let (totals, squares, cells) = &mut sums[batches.assignment.of_cell[cell] as usize];
        totals.iter_mut().zip(&shares).for_each(|(total, share)| *total += share);
        *squares += dot(&shares, &shares);
        *cells += 1.0;
    }
    let is_of_one_kind = |&batch: &usize| {
        let (totals, squares, cells) = &sums[batch];
        let within = squares / cells - dot(totals, totals) / (cells * cells);
        totals.iter().zip(composition).map(|(total, share)| (total / cells - share).powi(2)).sum::<f64>()
            > within
    };
    (0..sums.len()).filter(is_of_one_kind).collect()
}

/// The mixture that best explains the counts of `batch`, if the sums of its rows of H are `usage`. The `topics` have any
/// weights of `matrix`.
pub fn best_mixture(
    matrix: &Matrix,
    (batches, batch): (&Batches, usize),
    fitted: &FittedMultipliers,
    topics: &Factor<f64>,
    usage: &[f64],
) -> Mixture {
    let multiplier = |feature, source| fitted.of_source(feature, source);
    let measured: Vec<(usize, f64, f64)> = (0..matrix.features())
        .filter_map(|j| Some((j, matrix.weight(j) * batches.count(batch, j)?, dot(topics.row(j), usage))))
        .collect();
    let total: f64 = measured.iter().map(|own| own.1).sum();
    let size = |source: usize| {
        measured.iter().map(|&(j, _, expected)| expected * multiplier(j, source)).sum::<f64>()
    };
    let counted = || measured.iter().filter(|own| own.1 > 0.0);
    let loglik = |source: usize| {
        counted().map(|&(j, count, _)| count * multiplier(j, source).ln()).sum::<f64>()
            - total * size(source).ln()
    };
    let mut ranked: Vec<(f64, usize)> =
        (0..fitted.values.k()).map(|source| (loglik(source), source)).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let sources: Vec<usize> =
        ranked.iter().map(|own| own.1).take(MOST_SOURCES - 1).chain([fitted.values.k()]).collect();

    // The mixture is found as a cell's proportions are, with each source's prediction as a topic.
    let predictions = Factor::from_rows(matrix.features(), sources.len(), |j, row: &mut [f64]| {
        let expected = dot(topics.row(j), usage);
        row.iter_mut().zip(&sources).for_each(|(slot, &source)| *slot = expected * multiplier(j, source));
    });
    let (features, counts): (Vec<u32>, Vec<f64>) = counted().map(|own| (own.0 as u32, own.1)).unzip();
    let sums: Vec<f64> = sources.iter().map(|&source| size(source)).collect();
    let mut mixture = vec![1.0; sources.len()];
    if total > 0.0 {
        Cell { topics: &predictions, sums: &sums, features: &features, counts: &counts }.solve(&mut mixture);
    }
    normalise(&mut mixture, 1.0);
    sources.into_iter().zip(mixture).filter(|own| own.1 > 0.0).collect()
}

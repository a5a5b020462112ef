//! Tables of programs in which each gene has been divided by its standard deviation, as in starCAT's references.

use std::path::Path;

use topicstream_engine::solver::{Factor, dot};
use topicstream_kernels::FLOOR;
use topicstream_kernels::quadratic::Quadratic;
use topicstream_store::store::Store;
use topicstream_store::{Result, Watch};

use super::gene_scores::Spreads;

/// The logarithm of a smaller total is mostly noise.
const LEAST_TELLING_TOTAL: f64 = 20.0;
/// Programs whose [`relative_spread`] is below this are taken to be scaled.
const LEAST_SPREAD: f64 = 0.7;
/// Keeps the normal equations solvable where two programs are the same.
const RIDGE: f64 = 1e-11;

/// The scale of a table of programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProgramScale {
    /// That of counts or TPM, as in cNMF's `gene_spectra_tpm`.
    Counts,
    /// Each gene has been divided by its standard deviation between cells.
    Variance,
}

/// The standard deviation of the logarithms of some `values`.
pub fn log_spread(values: impl Iterator<Item = f64> + Clone) -> f64 {
    let count = values.clone().count() as f64;
    let mean = values.clone().map(f64::ln).sum::<f64>() / count;
    (values.map(|value| (value.ln() - mean).powi(2)).sum::<f64>() / count).sqrt()
}

/// Given each feature's mean in some programs and its total in some cells: how widely the means spread on a log scale,
/// as a share of how the totals do. It is near 1 on the scale of counts, and near ½ or below for scaled programs.
/// `None` if too few features have enough counts to tell.
fn relative_spread(features: impl Iterator<Item = [f64; 2]> + Clone) -> Option<f64> {
    let telling = features.filter(|&[mean, total]| mean > FLOOR && total >= LEAST_TELLING_TOTAL);
    let [means, totals] = [0, 1].map(|side| log_spread(telling.clone().map(|pair| pair[side])));
    (telling.count() >= 30 && totals > 0.5).then_some(means / totals)
}

impl ProgramScale {
    /// The scale that cNMF's and starCAT's names for their files stand for.
    pub(super) fn by_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy();
        let is_consensus = name.contains(".spectra.k_") && name.contains(".consensus.");
        if name.contains("gene_spectra_tpm") {
            Some(Self::Counts)
        } else {
            (name.contains("starcat_spectra") || is_consensus).then_some(Self::Variance)
        }
    }

    /// The scale of the table at `path`, unless it is `given`. `features` is as for [`relative_spread`].
    pub(super) fn of(
        path: &Path,
        given: Option<Self>,
        features: impl Iterator<Item = [f64; 2]> + Clone,
    ) -> Self {
        if let Some(known) = given.or(Self::by_name(path)) {
            return known;
        }
        if relative_spread(features).is_none_or(|spread| spread >= LEAST_SPREAD) {
            return Self::Counts;
        }
        log::warn!(
            "{}: the programs are not on the scale of counts, so each gene is taken to be divided by its standard deviation, as in starCAT's references; --program-scale confirms or corrects that",
            path.display()
        );
        Self::Variance
    }
}

/// starCAT's projection: each gene of the new cells is divided by its standard deviation among them, and the usages are
/// the non-negative least-squares coefficients of the scaled programs.
pub struct LeastSquares {
    /// The inner products of the scaled programs.
    gram: Factor<f64>,
    /// The variance of each feature of the programs among the new cells.
    variances: Vec<f64>,
}

impl LeastSquares {
    /// Also takes the `programs` to the scale of the new counts. `places` has their row for each feature of `store`.
    pub fn new(
        programs: &mut Factor<f64>,
        places: &[Option<u32>],
        store: &Store,
        watch: &Watch,
    ) -> Result<Self> {
        let spreads = Spreads::estimate(&store.matrix, &vec![1.0; store.matrix.cells()], None, watch)?;
        let rows = || places.iter().flatten().map(|&place| programs.row(place as usize));
        let gram = Factor::from_rows(programs.k(), programs.k(), |program, sums: &mut [f64]| {
            rows().for_each(|row| {
                sums.iter_mut().zip(row).for_each(|(sum, other)| *sum += row[program] * other)
            });
        });
        // Like starCAT, it leaves a gene that does not vary as it is.
        let mut variances = vec![1.0; programs.rows()];
        for (feature, place) in
            places.iter().enumerate().filter(|&(feature, _)| spreads.deviation(feature) > 0.0)
        {
            place.iter().for_each(|&place| variances[place as usize] = spreads.deviation(feature).powi(2));
        }
        programs
            .update_rows(|feature, row| row.iter_mut().for_each(|value| *value *= variances[feature].sqrt()));
        Ok(Self { gram, variances })
    }

    /// Writes a cell's usages of the `programs` as [`Self::new`] left them. Returns false if there is no solution.
    pub fn solve(
        &self,
        programs: &Factor<f64>,
        (features, counts): (&[u32], &[f64]),
        usages: &mut [f64],
    ) -> bool {
        let k = usages.len();
        let mut gradient = vec![0.0; k];
        for (&feature, count) in features.iter().zip(counts) {
            let scaled = count / self.variances[feature as usize];
            gradient
                .iter_mut()
                .zip(programs.row(feature as usize))
                .for_each(|(sum, value)| *sum -= scaled * value);
        }
        let mut quadratic = Quadratic::default();
        quadratic.reset(k);
        (0..k).for_each(|p| (0..=p).for_each(|q| quadratic.set(p, q, self.gram.row(p)[q])));
        usages.fill(0.0);
        let is_solved = quadratic.minimise(usages, &gradient, RIDGE) && dot(usages, usages) > 0.0;
        if !is_solved {
            usages.fill(1.0);
        }
        is_solved
    }
}

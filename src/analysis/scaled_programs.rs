//! Tables of programs in which each gene has been divided by its standard deviation, as in starCAT's references.

use std::path::Path;

use topicstream_engine::solver::{Factor, dot};
use topicstream_exchange::factors::parse_topic;
use topicstream_kernels::FLOOR;
use topicstream_kernels::quadratic::Quadratic;
use topicstream_store::store::Store;
use topicstream_store::{Result, Watch};

use super::gene_scores::GeneScores;

/// The logarithm of a smaller total is mostly noise.
const LEAST_TELLING_TOTAL: f64 = 20.0;
/// On a log scale, programs on the scale of counts spread about as much as counts do, and scaled ones half as much.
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

/// Given each feature's mean in some programs and its total in some cells: whether the means spread much less on a log
/// scale than the totals do. False if too few features have enough counts to tell.
pub fn seems_scaled(features: impl Iterator<Item = [f64; 2]> + Clone) -> bool {
    let telling = features.filter(|&[mean, total]| mean > FLOOR && total >= LEAST_TELLING_TOTAL);
    let [means, totals] = [0, 1].map(|side| log_spread(telling.clone().map(|pair| pair[side])));
    telling.count() >= 30 && totals > 0.5 && means < LEAST_SPREAD * totals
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

    /// The scale of the table at `path`, unless it is `given`. `features` is as for [`seems_scaled`]. Only if it
    /// `may_guess` does it go by those; otherwise it warns, and takes the table as counts.
    pub(super) fn of(
        path: &Path,
        given: Option<Self>,
        may_guess: bool,
        features: impl Iterator<Item = [f64; 2]> + Clone,
    ) -> Self {
        if let Some(known) = given.or(Self::by_name(path)) {
            return known;
        }
        if !seems_scaled(features) {
            return Self::Counts;
        }
        log::warn!(
            "{}: each gene seems divided by its standard deviation, as in starCAT's references, {}; --program-scale says which scale is right",
            path.display(),
            if may_guess {
                "and is taken to be"
            } else {
                "but the table is taken to be on the scale of counts"
            }
        );
        if may_guess { Self::Variance } else { Self::Counts }
    }
}

/// Whether programs are called as topicstream's own are, which are always on the scale of counts.
pub fn have_own_names<'a>(mut names: impl Iterator<Item = &'a String>) -> bool {
    names.all(|name| parse_topic(name).is_some())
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
        // With sizes of 1, the deviations are those of the counts themselves.
        let ones = Factor::<f32>::from_rows(store.matrix.cells(), 1, |_, row| row.fill(1.0));
        let spreads = GeneScores::estimate(&store.matrix, &ones, None, watch)?;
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

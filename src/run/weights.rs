//! The weights of a run's features: where they come from, and the view of the counts that is fitted with them.

use std::borrow::Cow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use topicstream_engine::balance;
use topicstream_engine::search::Workspace;
use topicstream_engine::solver::groups::CellGroups;
use topicstream_engine::solver::sharing::Sharing;
use topicstream_engine::solver::term::Counts;
use topicstream_engine::solver::{Model, dot, weights};
use topicstream_kernels::Isa;
use topicstream_store::matrix::{Matrix, Totals};
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, Watch};

use super::attempt::Attempt;

/// A smaller weight, as a share of the largest of a feature with counts, is raised to this. Such a feature shapes no topic, but it still gets
/// its frequencies in each.
const LEAST_SHARE: f64 = 1e-6;
/// The search and the stopping rule measure gains in counts, so the mean weight of a count must lie within these.
const USUAL_MEANS: std::ops::RangeInclusive<f64> = 0.01..=4.0;
/// A barcode with less than this share of the mean library size hardly is a cell.
const TINY_SHARE: f64 = 0.2;

/// How much each feature counts in a fit.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Weights {
    /// Abundant features count less, so that their noise does not capture topics, and the markers of rare kinds of
    /// cell count more.
    Balanced,
    /// A table with the name and the weight of each feature.
    Table(PathBuf),
}

impl Weights {
    /// What users call [`Self::Balanced`].
    pub(crate) const BALANCED: &str = "balanced";

    pub(crate) fn table(&self) -> Option<&Path> {
        if let Self::Table(path) = self { Some(path) } else { None }
    }

    /// The memory that reading any table of them takes.
    pub(crate) fn reading_bytes(&self, features: usize) -> usize {
        self.table().map_or(0, |_| topicstream_exchange::weights::bytes(features))
    }

    /// The weight of each feature of `store`. Any sample of its cells goes to the folder `scratch`. All the ranks must
    /// call this together.
    pub(crate) fn of(
        &self,
        store: &Store,
        batches: Option<&CellGroups>,
        sharing: &Sharing,
        scratch: &Path,
        attempt: &Attempt,
    ) -> Result<Arc<[f32]>> {
        let began = Instant::now();
        let (memory, watch) = (&attempt.memory, &attempt.watch_in_step());
        let weights = match self {
            Self::Balanced => {
                warn_of_raw_barcodes(&store.matrix.totals);
                let (matrix, model) = (&store.matrix, &Model::<f32>::default());
                let space = Workspace { matrix, model, isa: Isa::choose()?, sharing, scratch, memory, watch };
                balance::weights(&space, batches)?
            }
            Self::Table(path) => topicstream_exchange::weights::read(path, &store.name_tables()?.features)?,
        };
        watch.allow_for_preparation(began);
        self.make_usable(weights, &store.matrix.totals)
    }

    /// Brings the weights within the range that single precision and the stopping rule can work with.
    fn make_usable(&self, mut weights: Vec<f64>, totals: &Totals) -> Result<Arc<[f32]>> {
        let name = self.table().unwrap_or(Path::new("the balanced weights"));
        let with_counts =
            || weights.iter().zip(&totals.features).filter(|own| *own.1 > 0.0).map(|own| *own.0);
        let largest = with_counts().fold(0.0, f64::max);
        let least = LEAST_SHARE * largest;
        if !least.is_normal() {
            let remedy = "give the features that are to shape the topics a weight above 0";
            return Err(Error::input(name, "every feature with counts has a weight of 0", remedy));
        }
        // A run's own weights come back at the bound, less their rounding.
        let raised = with_counts().filter(|&weight| weight > 0.0 && weight < least / 2.0).count();
        if raised > 0 && self.table().is_some() {
            log::warn!(
                "{}: {raised} weights are below a millionth of the largest, and are raised to that",
                name.display()
            );
        }
        weights.iter_mut().for_each(|weight| *weight = weight.clamp(least, largest));
        let mean = dot(&weights, &totals.features) / totals.total;
        if !USUAL_MEANS.contains(&mean) {
            log::info!(
                "{}: all are divided by {mean:.3e}, so that a count weighs 1 on average",
                name.display()
            );
            weights.iter_mut().for_each(|weight| *weight /= mean);
        }
        Ok(weights.into_iter().map(|weight| weight as f32).collect())
    }
}

/// A variational fit weighs the counts against its priors, so the scale of a user's weights would change it. This gives them
/// the scale at which the weighted counts have a variance equal to their mean, as Poisson counts do.
pub fn with_poisson_variance(weights: &[f32], totals: &Totals) -> Arc<[f32]> {
    let sum = |power: i32| -> f64 {
        weights
            .iter()
            .zip(&totals.features)
            .map(|(&weight, total)| f64::from(weight).powi(power) * total)
            .sum()
    };
    let scale = sum(1) / sum(2);
    weights.iter().map(|&weight| (f64::from(weight) * scale) as f32).collect()
}

/// Balanced weights take every barcode with counts for a cell.
fn warn_of_raw_barcodes(totals: &Totals) {
    let filled = || totals.cells.iter().filter(|&&total| total > 0.0);
    let (count, mean) = (filled().count(), totals.total / filled().count() as f64);
    let tiny = filled().filter(|&&total| total < TINY_SHARE * mean).count();
    if 2 * tiny > count {
        log::warn!(
            "{tiny} of the {count} cells have far fewer counts than the rest, as empty droplets do, which distorts the balanced weights; leave them out with --min-counts"
        );
    }
}

/// The counts as they are fitted. Every attempt at a fit has to make this again.
pub fn view<'a>(
    matrix: &'a Matrix,
    weights: Option<&Arc<[f32]>>,
    sharing: &Sharing,
    watch: &Watch,
) -> Result<Cow<'a, Matrix>> {
    let Some(weights) = weights else { return Ok(Cow::Borrowed(matrix)) };
    let began = Instant::now();
    let view = weights::view(Counts { matrix, slab: sharing.slab.as_deref(), watch }, weights)?;
    watch.allow_for_preparation(began);
    Ok(Cow::Owned(view))
}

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
use topicstream_store::matrix::Matrix;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result, Watch};

use super::attempt::Attempt;

/// A smaller weight, as a share of the largest, is raised to this. Such a feature shapes no topic, but it still gets
/// its frequencies in each.
const LEAST_SHARE: f64 = 1e-6;
/// The search and the stopping rule measure gains in counts, so the mean weight of a count must lie within these.
const USUAL_MEANS: std::ops::RangeInclusive<f64> = 0.01..=4.0;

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
                let (matrix, model) = (&store.matrix, &Model::<f32>::default());
                let space = Workspace { matrix, model, isa: Isa::choose()?, sharing, scratch, memory, watch };
                balance::weights(&space, batches)?
            }
            Self::Table(path) => read_table(path, store)?,
        };
        watch.allow_for_preparation(began);
        let least = LEAST_SHARE * weights.iter().copied().fold(0.0, f64::max);
        Ok(weights.into_iter().map(|weight| weight.max(least) as f32).collect())
    }
}

fn read_table(path: &Path, store: &Store) -> Result<Vec<f64>> {
    let mut weights = topicstream_exchange::weights::read(path, &store.name_tables()?.features)?;
    let totals = &store.matrix.totals;
    let mean = dot(&weights, &totals.features) / totals.total;
    if !mean.is_normal() {
        let remedy = "give the features that are to shape the topics a weight above 0";
        return Err(Error::input(path, "every feature with counts has a weight of 0", remedy));
    }
    if !USUAL_MEANS.contains(&mean) {
        log::info!(
            "{}: only the ratios of the weights matter, so all are divided by {mean:.3e}",
            path.display()
        );
        weights.iter_mut().for_each(|weight| *weight /= mean);
    }
    Ok(weights)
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

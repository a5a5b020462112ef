//! The prior that a variational fit has learned for a cell.

use topicstream_engine::solver::dot;
use topicstream_store::{Error, Result, message, option};

use crate::run::{Priors, Results};

/// A topic that the steps of an update have hardly used still has this share of the prior.
const LEAST_SHARE: f64 = 1e-3;

/// The Gamma prior of a cell's usages, on the scale on which the topics sum to 1.
pub struct CellPrior {
    /// Its shapes.
    pub alpha: Vec<f64>,
    pub(super) means: Vec<f64>,
}

impl CellPrior {
    /// That of the fitted cells. Fails if the fit is not variational.
    pub fn of_fit(results: &Results) -> Result<Self> {
        let Some(Priors { alpha, means, .. }) = results.summary.priors.clone() else {
            let cause =
                "is not a variational fit, so its proportions have no posterior to take intervals from";
            return Err(Error::input(
                &results.run,
                cause,
                message!["fit again with ", option("variational")],
            ));
        };
        Ok(Self { alpha, means })
    }

    /// That of any other cell, if the fit is variational. An update has learned its prior from its own cells alone, so
    /// that takes its strength from all the cells so far, and is spread over the topics as their counts are.
    pub fn of_new_cells(results: &Results) -> Option<Self> {
        let own = Self::of_fit(results).ok()?;
        if !results.summary.is_update() {
            return Some(own);
        }
        let strength = results.summary.prior_strength_so_far()?;
        let alpha: Vec<f64> =
            results.summary.shares_so_far().iter().map(|share| strength * share.max(LEAST_SHARE)).collect();
        Some(Self { means: alpha.clone(), alpha })
    }

    /// A cell's linear terms with the prior's rates added. A unit of each topic gives `sizes` counts, and the cell has
    /// `total`, both with any weights.
    pub fn linear_terms(&self, sizes: &[f64], total: f64) -> Vec<f64> {
        let scale = dot(&self.means, sizes) / total;
        sizes
            .iter()
            .zip(&self.alpha)
            .zip(&self.means)
            .map(|((size, alpha), mean)| size + scale * alpha / mean)
            .collect()
    }
}

//! The prior that a variational fit has learned for a cell.

use topicstream_engine::solver::dot;
use topicstream_store::{Error, Result, message, option};

use crate::run::{Priors, Results};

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
    /// that is spread over the topics as the counts of all the cells so far are.
    pub fn of_new_cells(results: &Results) -> Option<Self> {
        let own = Self::of_fit(results).ok()?;
        if results.summary.header.settings.lineage.is_none() {
            return Some(own);
        }
        let least = own.alpha.iter().copied().fold(f64::INFINITY, f64::min);
        let strength: f64 = own.alpha.iter().sum();
        let alpha: Vec<f64> =
            results.summary.shares_so_far().iter().map(|share| (share * strength).max(least)).collect();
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

//! What `summary.json` says of a fit.

use std::collections::BTreeMap;
use std::path::Path;

use topicstream_store::digest::Digest;
use topicstream_store::output::kinds::{F, FEATURES, L};

use super::history;
use super::state::Header;

/// A topic with a smaller share of the counts than this is at the floor throughout.
const UNUSED_SHARE: f64 = 1e-9;

/// It is written last, and so marks the results as whole.
#[derive(Clone, Debug)]
pub struct Summary {
    /// The release that wrote it.
    pub version: String,
    pub loglik: f64,
    pub loglik_multinom: f64,
    pub deviance: f64,
    pub kkt: Option<f64>,
    pub converged: bool,
    /// False in results taken from the checkpoint of a run that has not ended.
    pub finished: bool,
    /// The gain in log-likelihood (with a prior, log-posterior) over the last five iterations.
    pub recent_gain: Option<f64>,
    pub seconds: f64,
    pub empty_cells: usize,
    pub empty_features: usize,
    /// Each topic's share of all counts.
    pub topic_shares: Vec<f64>,
    pub header: Header,
    pub files: BTreeMap<String, Digest>,
}

impl Summary {
    pub fn k(&self) -> usize {
        self.header.settings.k
    }

    /// Changes whenever the counts, the fit or the features' names do.
    pub fn fit_id(&self) -> String {
        let checksum = |name: &str| format!("-{:08x}", self.files.get(name).map_or(0, |digest| digest.crc32));
        self.header.data.fingerprint.clone() + &[L, F, FEATURES].map(checksum).concat()
    }

    /// Logs how the fit ended.
    pub fn log(&self, folder: &Path) {
        let Self { loglik, seconds, header: Header { iterations, settings, .. }, .. } = self;
        let gain = self
            .recent_gain
            .map_or(String::new(), |gain| format!(", gain {gain:.3} over the last {}", history::WINDOW));
        let kkt = self.kkt.map_or(String::new(), |kkt| format!(", KKT residual {kkt:.3e}"));
        let verdict = if self.converged { "converged" } else { "not converged" };
        log::info!(
            "{verdict} after {iterations} iterations ({seconds:.1} s): log-likelihood {loglik:.2}{gain}{kkt}"
        );
        if !self.converged && settings.fixed_end().is_none() {
            log::warn!("the iteration limit came first; resume the run with a higher limit to go on");
        }
        let unused = self.topic_shares.iter().filter(|&&share| share < UNUSED_SHARE).count();
        if unused > 0 {
            log::warn!("{unused} topics explain no counts; try fewer topics or another seed");
        }
        log::info!("results are in {}", folder.display());
    }
}

//! `summary.json`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use topicstream_formats::digest::Digest;
use topicstream_formats::output::Draft;
use topicstream_formats::{Error, Result, envelope};

use super::history;
use super::settings::Settings;
use super::state::Data;

pub const FORMAT: u32 = 1;
pub const SUMMARY: &str = "summary.json";

/// The contents of `summary.json`, which is written last and so marks the results as whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Summary {
    pub format: u32,
    pub version: String,
    pub loglik: f64,
    pub loglik_multinom: f64,
    pub deviance: f64,
    pub kkt: f64,
    pub iterations: u64,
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
    pub settings: Settings,
    pub kernel: String,
    pub store: PathBuf,
    pub data: Data,
    pub files: BTreeMap<String, Digest>,
}

impl Summary {
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(SUMMARY);
        let json: serde_json::Value = envelope::load_json(&path, FORMAT)?;
        if json["checksum"] != checksum(json.clone()) {
            return Err(Error::damaged(&path, "its checksum does not match"));
        }
        serde_json::from_value(json).map_err(|e| Error::damaged(&path, e))
    }

    pub fn write(&self, mut draft: Draft) -> Result<Draft> {
        let mut json = serde_json::json!(self);
        json["checksum"] = checksum(json.clone()).into();
        draft.append(format!("{json:#}\n").as_bytes()).map(|()| draft)
    }

    /// Tells the user how the fit ended.
    pub fn announce(&self, folder: &Path) {
        let Self { loglik, kkt, iterations, seconds, empty_cells, empty_features, .. } = self;
        let gain = self
            .recent_gain
            .map_or(String::new(), |gain| format!(", gain {gain:.3} over the last {}", history::WINDOW));
        let verdict = if self.converged { "converged" } else { "not converged" };
        log::info!(
            "{verdict} after {iterations} iterations ({seconds:.1} s): log-likelihood {loglik:.2}{gain}, KKT residual {kkt:.3e}"
        );
        if !self.converged && self.settings.fixed_end().is_none() {
            log::warn!(
                "the iteration limit came first; `topicstream resume {} --max-iterations N` goes on",
                folder.display()
            );
        }
        if empty_cells + empty_features > 0 {
            log::warn!(
                "{empty_cells} empty cells and {empty_features} empty features keep their rows, which carry no information"
            );
        }
        let unused = self.topic_shares.iter().filter(|&&share| share < 1e-9).count();
        if unused > 0 {
            log::warn!("{unused} topics explain no counts; try a smaller K or another --seed");
        }
        log::info!("results are in {}", folder.display());
    }
}

/// The CRC-32 of a summary's compact form, less the checksum itself.
fn checksum(mut json: serde_json::Value) -> u32 {
    json.as_object_mut().map(|fields| fields.shift_remove("checksum"));
    Digest::of(json.to_string().as_bytes()).map_or(0, |digest| digest.crc32)
}

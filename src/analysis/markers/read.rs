//! Reads a table of markers back, a topic at a time.

use std::path::Path;

use topicstream_exchange::table::{self, TableReader};
use topicstream_store::Result;
use topicstream_store::output::kinds::FEATURES;

use super::table::FeatureNames;
use crate::run::{Attempt, Results};

/// A shrunken log2 fold change.
#[derive(Clone, Copy)]
pub struct Change {
    pub lfc: f64,
    pub lfsr: f64,
}

/// One feature in one topic.
#[derive(Clone)]
#[cfg_attr(not(feature = "report"), allow(dead_code))]
pub struct Marker {
    pub id: String,
    pub name: String,
    /// Its total in all cells.
    pub counts: f64,
    /// Against the feature's share of all counts.
    pub overall: Change,
    /// Against the closest other topic, and its posterior standard deviation.
    pub closest: Change,
    pub deviation: f64,
    /// Its gene score; `None` in a table of an earlier release.
    pub score: Option<f64>,
    rank: f64,
}

impl Marker {
    /// Whether it can be named as one of a topic's top genes.
    pub fn is_raised(&self) -> bool {
        self.score.is_none_or(|score| score > 0.0) && self.overall.lfc > 0.0 && self.overall.lfsr < SURE
    }
}

/// A feature is taken to be up or down below this local false sign rate.
pub const SURE: f64 = 0.05;

const COLUMNS: [&str; 8] =
    ["feature", "name", "counts", "lfc_null_shrunk", "lfsr_null", "lfc_shrunk", "lfsr", "sd_shrunk"];

/// Whether a table of markers has gene scores, which earlier releases lacked.
pub fn has_scores(table: &TableReader) -> bool {
    table.names().iter().any(|name| name == "score")
}

/// Calls `visit` with each topic's features that have counts, the highest gene score first.
pub fn each_topic(
    path: &Path,
    results: &Results,
    attempt: &Attempt,
    mut visit: impl FnMut(usize, &mut Vec<Marker>) -> Result<()>,
) -> Result<()> {
    let features = results.summary.header.data.features;
    // A visitor may hold a few numbers for each.
    let bytes = FeatureNames::bytes(&results.file(FEATURES)?)? + features * (size_of::<Marker>() + 64);
    let _held = attempt.memory.hold(bytes, "one topic's markers")?;
    let mut markers = Vec::with_capacity(features);
    let mut done = 0;
    let reader = TableReader::open(path)?;
    let has_scores = has_scores(&reader);
    let ranking = if has_scores { ["rank_score", "score"] } else { ["rank_shrunk", "rate"] };
    for batch in reader.batches(&[&COLUMNS[..], &ranking].concat(), table::BATCH)? {
        let batch = batch?;
        let numbers =
            batch[2..].iter().map(|column| table::as_floats(column, path)).collect::<Result<Vec<_>>>()?;
        for (row, (id, name)) in table::as_strings(&batch[0], path)?
            .into_iter()
            .zip(table::as_strings(&batch[1], path)?)
            .enumerate()
        {
            let [counts, overall, overall_lfsr, lfc, lfsr, deviation, rank, score] =
                std::array::from_fn(|column| numbers[column][row]);
            if counts > 0.0 {
                markers.push(Marker {
                    id,
                    name,
                    counts,
                    overall: Change { lfc: overall, lfsr: overall_lfsr },
                    closest: Change { lfc, lfsr },
                    deviation,
                    score: has_scores.then_some(score),
                    rank,
                });
            }
            done += 1;
            if done % features == 0 {
                attempt.watch.step("reading the markers", done / features, results.summary.k())?;
                markers.sort_unstable_by(|a, b| a.rank.total_cmp(&b.rank));
                visit(done / features - 1, &mut markers)?;
                markers.clear();
            }
        }
    }
    Ok(())
}

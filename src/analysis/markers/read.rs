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
    /// Against the feature's share of all counts.
    pub overall: Change,
    /// Against the closest other topic, and its posterior standard deviation.
    pub closest: Change,
    pub deviation: f64,
    rank: f64,
}

const COLUMNS: [&str; 9] = [
    "feature",
    "name",
    "counts",
    "rank_shrunk",
    "lfc_null_shrunk",
    "lfsr_null",
    "lfc_shrunk",
    "lfsr",
    "sd_shrunk",
];

/// Calls `visit` with each topic's features that have counts, the best markers first.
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
    for batch in TableReader::open(path)?.batches(&COLUMNS, table::BATCH)? {
        let batch = batch?;
        let numbers =
            batch[2..].iter().map(|column| table::as_floats(column, path)).collect::<Result<Vec<_>>>()?;
        for (row, (id, name)) in table::as_strings(&batch[0], path)?
            .into_iter()
            .zip(table::as_strings(&batch[1], path)?)
            .enumerate()
        {
            let [counts, rank, overall, overall_lfsr, lfc, lfsr, deviation] =
                std::array::from_fn(|column| numbers[column][row]);
            if counts > 0.0 {
                markers.push(Marker {
                    id,
                    name,
                    overall: Change { lfc: overall, lfsr: overall_lfsr },
                    closest: Change { lfc, lfsr },
                    deviation,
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

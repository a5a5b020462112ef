//! Writes the findings as a table, topic by topic.

use std::path::Path;

use rayon::prelude::*;
use topicstream_exchange::factors;
use topicstream_exchange::names::features;
use topicstream_exchange::table::{self, TableWriter};
use topicstream_store::Result;

use super::adaptive::Shrunk;
use super::dispersion::Dispersions;
use super::fold_changes::{Contrast, TopicRate, false_discovery_rates};
use super::refit::Finding;
use crate::analysis::gene_scores;

/// The memory for ranking one topic's features and for their false discovery rates.
pub const BYTES_PER_FEATURE: usize = 150;

/// The ids and symbols of all features, end to end.
pub struct FeatureNames {
    text: String,
    /// Where each id and each symbol starts, and where the last ends.
    starts: Vec<usize>,
}

impl FeatureNames {
    /// The memory that the names in a table of features take.
    pub fn bytes(path: &Path) -> Result<usize> {
        let mut bytes = 0;
        features::each(path, |_, feature| {
            bytes += feature.id.len() + feature.name.len() + 2 * size_of::<usize>();
            Ok(())
        })?;
        Ok(bytes)
    }

    pub fn read(path: &Path, bytes: usize) -> Result<Self> {
        let mut names = Self { text: String::with_capacity(bytes), starts: vec![0] };
        features::each(path, |_, feature| {
            for name in [feature.id, feature.name] {
                names.text += name;
                names.starts.push(names.text.len());
            }
            Ok(())
        })?;
        Ok(names)
    }

    fn id(&self, feature: usize) -> &str {
        &self.text[self.starts[2 * feature]..self.starts[2 * feature + 1]]
    }

    pub fn symbol(&self, feature: usize) -> &str {
        &self.text[self.starts[2 * feature + 1]..self.starts[2 * feature + 2]]
    }
}

/// The features, the best markers of `topic` first. `strengths` gives a feature's against the null rate and
/// against the closest topic.
fn ranking(topic: usize, findings: &[Finding], strengths: impl Fn(usize) -> [f64; 2]) -> Vec<usize> {
    let key = |(feature, finding): (usize, &Finding)| {
        // A topic can be above its closest neighbour and still far below the highest.
        let is_highest = finding.topics.iter().all(|other| other.rate <= finding.topics[topic].rate);
        let strength = strengths(feature)[usize::from(is_highest)];
        (is_highest && strength > 0.0, strength, feature)
    };
    let mut keys: Vec<(bool, f64, usize)> = findings.iter().enumerate().map(key).collect();
    keys.par_sort_unstable_by(|a, b| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)).then(a.2.cmp(&b.2)));
    keys.iter().map(|key| key.2).collect()
}

/// Each feature's place in an `order`, from 1.
fn ranks(order: Vec<usize>) -> Vec<usize> {
    let mut ranks = vec![0; order.len()];
    order.into_iter().zip(1..).for_each(|(feature, rank)| ranks[feature] = rank);
    ranks
}

type Test = fn(&TopicRate) -> Contrast;
const TESTS: [(&str, Test); 2] = [("null", |own| own.null), ("le", |own| own.least_extreme)];

/// One topic's rows.
pub struct Rows<'a> {
    pub topic: usize,
    pub findings: &'a [Finding],
    pub dispersions: &'a Dispersions,
    pub names: &'a FeatureNames,
}

impl Rows<'_> {
    /// Appends them for a topic that has this `place` in the findings.
    pub fn write_tests(
        &self,
        place: usize,
        scores: &[f64],
        shrunk: &[[Shrunk; 2]],
        writer: &mut TableWriter,
    ) -> Result<()> {
        let rate = |feature: usize| self.findings[feature].topics[place];
        let lower_bounds =
            |feature: usize| shrunk[feature].map(|change| change.mean - 2.0 * change.deviation);
        let orders = [
            ranking(place, self.findings, |feature| TESTS.map(|(_, test)| test(&rate(feature)).z)),
            ranking(place, self.findings, lower_bounds),
        ];
        self.write(&rate, orders, scores, shrunk, writer)
    }

    /// Appends them for a topic that gets no markers: each feature has its overall rate, and no test finds anything.
    pub fn write_blanks(&self, writer: &mut TableWriter) -> Result<()> {
        let features = self.findings.len();
        let rate = |feature: usize| TopicRate::untested(self.findings[feature].null_rate);
        let shrunk = vec![[Shrunk { mean: 0.0, deviation: rate(0).null.se, lfsr: 1.0 }; 2]; features];
        self.write(&rate, [(); 2].map(|()| (0..features).collect()), &vec![0.0; features], &shrunk, writer)
    }

    fn write(
        &self,
        rate: &dyn Fn(usize) -> TopicRate,
        [order, shrunk_order]: [Vec<usize>; 2],
        scores: &[f64],
        shrunk: &[[Shrunk; 2]],
        writer: &mut TableWriter,
    ) -> Result<()> {
        let Self { topic, findings, dispersions, names } = *self;
        let shrunk_ranks = ranks(shrunk_order);
        let score_ranks = ranks(gene_scores::ranking(scores));
        let fdrs = TESTS.map(|(_, test)| {
            false_discovery_rates(&(0..findings.len()).map(|j| test(&rate(j)).z).collect::<Vec<_>>())
        });
        let rows = (table::BATCH_BYTES * findings.len() / names.text.len().max(1)).clamp(1, table::BATCH);
        for (batch, first_rank) in order.chunks(rows).zip((1..).step_by(rows)) {
            let floats =
                |value: &dyn Fn(usize) -> f64| table::floats(batch.iter().map(|&feature| value(feature)));
            let mut columns = vec![
                (
                    "topic".to_owned(),
                    table::texts(std::iter::repeat_n(factors::topic_id(topic), batch.len())),
                ),
                ("rank".to_owned(), table::integers(first_rank..first_rank + batch.len())),
                ("feature".to_owned(), table::texts(batch.iter().map(|&j| names.id(j)))),
                ("name".to_owned(), table::texts(batch.iter().map(|&j| names.symbol(j)))),
                ("rate".to_owned(), floats(&|j| rate(j).rate)),
                ("null_rate".to_owned(), floats(&|j| findings[j].null_rate)),
            ];
            for ((suffix, test), fdr) in TESTS.iter().zip(&fdrs) {
                let contrast = |j: usize| test(&rate(j));
                columns.extend([
                    (format!("lfc_{suffix}"), floats(&|j| contrast(j).lfc)),
                    (format!("se_{suffix}"), floats(&|j| contrast(j).se)),
                    (format!("z_{suffix}"), floats(&|j| contrast(j).z)),
                    (format!("fdr_{suffix}"), floats(&|j| fdr[j])),
                ]);
            }
            columns.extend(table::named([
                ("counts", floats(&|j| findings[j].counts)),
                ("dispersion", floats(&|j| dispersions.of(j))),
                ("rank_shrunk", table::integers(batch.iter().map(|&j| shrunk_ranks[j]))),
                ("lfc_shrunk", floats(&|j| shrunk[j][1].mean)),
                ("sd_shrunk", floats(&|j| shrunk[j][1].deviation)),
                ("lfsr", floats(&|j| shrunk[j][1].lfsr)),
                ("lfc_null_shrunk", floats(&|j| shrunk[j][0].mean)),
                ("lfsr_null", floats(&|j| shrunk[j][0].lfsr)),
                ("score", floats(&|j| scores[j])),
                ("rank_score", table::integers(batch.iter().map(|&j| score_ranks[j]))),
            ]));
            writer.write(columns)?;
        }
        Ok(())
    }
}

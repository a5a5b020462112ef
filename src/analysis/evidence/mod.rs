//! The evidence for each topic, from cells that did not shape it.
//!
//! A fit finds topics in pure noise too, and finds the same ones from every start. A real program differs in that its features
//! rise and fall together in other cells as well.

mod agreement;
mod merger;
mod refits;
mod usages;

use std::path::Path;

use topicstream_engine::search::subsample;
use topicstream_exchange::factors::topic_name;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch, listing};

use self::agreement::Agreement;
pub use self::merger::Merger;
use crate::run::{Attempt, Results};

/// A topic has evidence from this z on. Each cell serves twice, so the z of noise spreads wider than a standard normal.
pub const ENOUGH: f64 = 5.0;
/// With fewer cells, features or entries of the matrix than these for each topic, the test would miss even clear topics.
const LEAST_CELLS: usize = 6;
const LEAST_FEATURES: usize = 4;
const LEAST_ENTRIES: usize = 1000;
/// A larger matrix is sampled. The sample has this many cells for each topic, this many nonzeros, and the smallest topic's
/// share of it is worth this many cells.
const CELLS_PER_TOPIC: usize = 1000;
const NONZEROS: f64 = 2e7;
const CELLS_OF_SMALLEST: f64 = 100.0;
const MOST_CELLS: usize = 500_000;

/// Each topic's z; none if the topics could not be tested.
#[derive(Clone, Debug, Default)]
pub struct Evidence(pub Vec<f64>);

impl Evidence {
    pub fn of(&self, topic: usize) -> Option<f64> {
        self.0.get(topic).copied()
    }

    /// The topics that were tested and have none.
    pub fn lacking(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|&topic| self.0[topic] < ENOUGH).collect()
    }

    /// What a reader of the markers of `k` topics must know, if anything.
    pub fn caution(&self, k: usize) -> Option<String> {
        let lacking = self.lacking();
        if self.0.is_empty() {
            let text = "the cells or features are too few to test the topics on held-out cells, so their markers may be noise";
            (k > 1).then(|| text.to_owned())
        } else if lacking.len() == k {
            Some(
                "no topic has evidence from held-out cells, so these counts may have no structure".to_owned(),
            )
        } else {
            let names = listing(lacking.iter().map(|&topic| topic_name(topic)));
            let text = format!(
                "some topics have no evidence from held-out cells, and may be noise or repeat others: {names}"
            );
            (!lacking.is_empty()).then_some(text)
        }
    }
}

/// Takes the topics in turn, the clearest first. A topic's evidence is the lesser of two z: that its usage differs between cells,
/// and that it does so beyond the topics with evidence that came before it.
fn judge(agreement: &Agreement, k: usize, watch: &Watch) -> Result<Evidence> {
    let constant = &[k];
    let mut left: Vec<usize> = (0..k).collect();
    let alone = agreement.correlations(&left, constant);
    let mut evidence = vec![0.0; k];
    let mut accepted = Vec::new();
    while !left.is_empty() {
        watch.check()?;
        let beyond = agreement.correlations(&left, &accepted);
        let clarity = |at: &usize| alone[left[*at]].max(0.0) * beyond[*at];
        let clearest = (0..left.len()).max_by(|a, b| clarity(a).total_cmp(&clarity(b)));
        let topic = left.remove(clearest.expect("some are left"));
        evidence[topic] = agreement.z(topic, constant).min(agreement.z(topic, &accepted));
        if evidence[topic] >= ENOUGH {
            accepted.push(topic);
        }
    }
    // A topic must differ from another.
    if let [only] = accepted[..] {
        evidence[only] = evidence.iter().copied().filter(|&z| z < ENOUGH).fold(0.0, f64::max);
    }
    Ok(Evidence(evidence))
}

/// The cells to test on, in the order of their largest topics, so that each half gets its part of a rare kind.
fn sample(results: &Results, matrix: &Matrix, watch: &Watch) -> Result<Vec<usize>> {
    let k = results.summary.k();
    let mut largest = vec![0_u16; matrix.cells()];
    let mut sums = vec![0.0; k];
    results.each_cell(watch, |cell, shares| {
        largest[cell] = (0..k).max_by(|&a, &b| shares[a].total_cmp(&shares[b])).unwrap_or(0) as u16;
        sums.iter_mut().zip(shares).for_each(|(sum, share)| *sum += share);
    })?;
    // No sample would show a topic that is not worth one cell.
    let smallest = sums.iter().copied().filter(|&sum| sum >= 1.0).fold(f64::INFINITY, f64::min);
    let share = (CELLS_OF_SMALLEST / smallest).max(NONZEROS / matrix.totals.nonzeros as f64);
    let wanted =
        ((share * sums.iter().sum::<f64>()).ceil() as usize).max(CELLS_PER_TOPIC * k).min(MOST_CELLS);
    let mut cells = subsample::choose(matrix, wanted, results.summary.header.settings.seed);
    cells.sort_by_key(|&cell| largest[cell]);
    Ok(cells)
}

/// Tests the topics of `results` on the counts `matrix`, of which a part is copied to the folder `scratch`.
pub fn weigh(
    results: &Results,
    matrix: &Matrix,
    scratch: &Path,
    attempt: &Attempt,
) -> Result<(Evidence, Merger)> {
    let k = results.summary.k();
    let cells = matrix.cells() - matrix.totals.empty_cells();
    let features = matrix.features() - matrix.totals.empty_features();
    if k == 1
        || cells < LEAST_CELLS * k
        || features < LEAST_FEATURES * k
        || cells * features < LEAST_ENTRIES * k
    {
        return Ok((Evidence::default(), Merger::keeping_all(k)));
    }
    let _held = attempt
        .memory
        .hold(2 * matrix.cells() + 24 * cells.min(MOST_CELLS), "the evidence for the topics")?;
    let cells = sample(results, matrix, &attempt.watch)?;
    refits::with_agreement(results, matrix, &cells, scratch, attempt, |agreement| {
        let evidence = judge(agreement, k, &attempt.watch)?;
        let merger = Merger::of(agreement, k, evidence.lacking());
        Ok((evidence, merger))
    })
}

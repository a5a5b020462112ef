//! The evidence for each topic, from cells that did not shape it.
//!
//! A fit finds topics in pure noise too, and finds the same ones from every start. A real program differs in that its features
//! rise and fall together in other cells as well.

mod agreement;
mod merger;
mod refits;
mod sample;
mod usages;

use std::path::Path;

use topicstream_exchange::factors::topic_id;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Result, Watch, listing};

use self::agreement::Agreement;
pub use self::merger::Merger;
use self::sample::{MOST_CELLS, Usage};
use crate::run::{Attempt, Results, Summary};

/// A topic has evidence from this z on. Each cell serves twice, so the z of noise spreads wider than a standard normal.
pub const ENOUGH: f64 = 5.0;
/// If one topic in this many lacks it, a real program may have been cut into pieces that all do.
const MANY: usize = 4;
/// With fewer cells, features or entries of the matrix than these for each topic, the test would miss even clear topics.
const LEAST_CELLS: usize = 6;
const LEAST_FEATURES: usize = 4;
const LEAST_ENTRIES: usize = 1000;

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

    /// What a reader of the markers of this fit must know, if anything.
    pub fn caution(&self, summary: &Summary) -> Option<String> {
        let is_used = |topic: &usize| !summary.is_unsupported(*topic);
        let (k, lacking) = (
            (0..summary.k()).filter(is_used).count(),
            self.lacking().into_iter().filter(is_used).collect::<Vec<_>>(),
        );
        if self.0.is_empty() {
            let cause = if summary.lacks_features() {
                "features have been left out"
            } else {
                "the cells or features are too few"
            };
            (k > 1).then(|| {
                format!(
                    "the topics are not tested on held-out cells, as {cause}, so their markers may be noise"
                )
            })
        } else if lacking.first().is_some_and(|&topic| topic < summary.header.settings.earlier_topics()) {
            Some(format!(
                "the cells of this update's last step give no evidence for some topics, and say little of their markers and kinds; a topic of an earlier step may be sound and just unused here: {}",
                listing(lacking.iter().map(|&topic| topic_id(topic)))
            ))
        } else if lacking.len() == k {
            Some(
                "no topic has evidence from held-out cells, so these counts may have no structure".to_owned(),
            )
        } else {
            let names = listing(lacking.iter().map(|&topic| topic_id(topic)));
            let advice = if MANY * lacking.len() >= k { "; so many suggest a lower K" } else { "" };
            let text = format!(
                "some topics have no evidence from held-out cells, and may be noise, repeat others or rest on a few cells: {names}{advice}"
            );
            (!lacking.is_empty()).then_some(text)
        }
    }
}

/// Takes the topics in turn, the clearest first. A topic's evidence is the lesser of two z: that its usage differs between cells,
/// and that it does so beyond the topics with evidence that came before it.
///
/// That is for the first `free` of the `k` topics. A guided one may be meant to follow a free one, so it needs only the first z.
fn judge(agreement: &Agreement, free: usize, k: usize, watch: &Watch) -> Result<Evidence> {
    let constant = &[k];
    let mut left: Vec<usize> = (0..free).collect();
    let alone = agreement.correlations(&left, constant);
    let mut evidence = Evidence(vec![0.0; free]);
    let mut accepted = Vec::new();
    let best_of = |topics: &[usize], accepted: &[usize], weight: &dyn Fn(usize) -> f64| {
        let beyond = agreement.correlations(topics, accepted);
        let clarity = |at: &usize| weight(topics[*at]) * beyond[*at];
        (0..topics.len()).max_by(|a, b| clarity(a).total_cmp(&clarity(b))).map(|at| topics[at])
    };
    while let Some(topic) = best_of(&left, &accepted, &|topic| alone[topic].max(0.0)) {
        watch.check()?;
        left.retain(|&other| other != topic);
        evidence.0[topic] = agreement.z(topic, constant).min(agreement.z(topic, &accepted));
        accepted.extend((evidence.0[topic] >= ENOUGH).then_some(topic));
    }
    // What all cells have beside those topics hardly differs between them, but the fit cannot do without it.
    if let Some(background) =
        best_of(&evidence.lacking(), &accepted, &|_| 1.0).filter(|_| !accepted.is_empty())
    {
        let z = agreement.z(background, &accepted);
        if z >= ENOUGH {
            evidence.0[background] = z;
        } else if let [only] = accepted[..] {
            // A topic must differ from another.
            evidence.0[only] = z;
        }
    }
    evidence.0.extend((free..k).map(|topic| agreement.z(topic, constant)));
    Ok(evidence)
}

/// Tests the topics of `results` on the counts `matrix`, of which a part is copied to the folder `scratch`. The merger
/// is one of the topics that were [fitted](crate::run::layout).
pub fn weigh(
    results: &Results,
    matrix: &Matrix,
    scratch: &Path,
    attempt: &Attempt,
) -> Result<(Evidence, Merger)> {
    let layout = results.summary.header.layout();
    let k = layout.fitted();
    let cells = matrix.cells() - matrix.totals.empty_cells();
    let features = matrix.features() - matrix.totals.empty_features();
    // The features that bear a topic out may be among any that have been left out.
    if k == 1
        || results.summary.lacks_features()
        || cells < LEAST_CELLS * k
        || features < LEAST_FEATURES * k
        || cells * features < LEAST_ENTRIES * k
    {
        return Ok((Evidence::default(), Merger::keeping_all(k)));
    }
    let _held = attempt
        .memory
        .hold(2 * matrix.cells() + 24 * cells.min(MOST_CELLS), "the evidence for the topics")?;
    let usage = Usage::read(results, &attempt.watch)?;
    let cells = usage.sample(matrix, results.summary.header.settings.seed);
    refits::with_agreement(results, matrix, &cells, scratch, attempt, |agreement| {
        let evidence = judge(agreement, results.summary.header.settings.free_topics(), k, &attempt.watch)?;
        let earlier = results.summary.header.settings.earlier_topics();
        let stays = |topic| topic < earlier || usage.rests_on_few_cells(topic);
        let merger = Merger::of(agreement, k, &evidence.lacking(), &stays);
        let reported =
            (0..layout.k()).map(|topic| layout.source(topic).map_or(0.0, |source| evidence.0[source]));
        Ok((Evidence(reported.collect()), merger))
    })
}

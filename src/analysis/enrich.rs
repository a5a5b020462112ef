//! Tests gene sets against each topic's markers.
//!
//! The features with counts are ranked by their shrunken fold change against their overall share. Each rank
//! gets an exponential score, so that the top counts most, and a set's sum is compared with those of random
//! sets of its size. Their mean, variance and skewness are known exactly, so nothing is drawn.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use topicstream_exchange::factors::topic_name;
use topicstream_exchange::gene_sets::GeneSets;
use topicstream_exchange::table::{self, Columns};
use topicstream_store::{Error, Result, listing, message, option};

use super::markers::read::{self, Marker};
use super::statistics::{false_discovery_rates, skewed_tail};
use crate::run::{Attempt, Results};

/// The name under which a run keeps the best sets for its report.
pub const FINDING: &str = "gene-sets";
/// A gene leads if it is up in the topic with a local false sign rate below this.
const LEADING_LFSR: f64 = 0.05;
/// The most leading genes that are listed for a set.
const MOST_LEADING: usize = 10;
/// A set names a topic if its false discovery rate is below this.
const NAMING_FDR: f64 = 0.05;
/// The most sets that name one topic.
const MOST_NAMING: usize = 3;

/// How to test gene sets.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EnrichOptions {
    /// A GMT or GMX file, or a table with a row for each gene of a set. Its genes are symbols in any letter case, or ids.
    pub gene_sets: PathBuf,
    /// Sets with fewer measured genes are left out. The default is 5.
    pub min_size: usize,
    /// Where the run's store is now, if it has moved. It is needed only if the run has no markers yet.
    pub store: Option<PathBuf>,
}

impl EnrichOptions {
    /// Tests the sets in this file.
    pub fn new(gene_sets: impl Into<PathBuf>) -> Self {
        Self { gene_sets: gene_sets.into(), min_size: 5, store: None }
    }
}

/// One set in one topic.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SetScore {
    /// The topic, counted from 0.
    pub topic: usize,
    /// The set's name.
    pub gene_set: String,
    /// Its genes that have counts.
    pub size: usize,
    /// How many standard deviations it lies above random sets of its size.
    pub score: f64,
    /// The chance that a random set of its size scores as high.
    pub p: f64,
    /// The false discovery rate among the topic's sets.
    pub fdr: f64,
    /// Its genes that are most surely up in the topic, the highest first.
    pub leading_genes: Vec<String>,
}

/// What testing gene sets gave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Enrichment {
    /// Topic after topic, the best set first.
    pub scores: Vec<SetScore>,
    /// Such as "80 of the 240 fitted cells", if the markers are those of a part of the fit.
    #[serde(default)]
    pub subset: Option<String>,
}

impl Enrichment {
    /// The few best sets of a topic, as far as their false discovery rates are below 0.05.
    pub fn best(&self, topic: usize) -> impl Iterator<Item = &SetScore> {
        let own = &self.scores[self.scores.partition_point(|score| score.topic < topic)..];
        own.iter().take_while(move |score| score.topic == topic && score.fdr < NAMING_FDR).take(MOST_NAMING)
    }
}

pub fn columns(scores: &[SetScore]) -> Columns {
    table::named([
        ("topic", table::texts(scores.iter().map(|score| topic_name(score.topic)))),
        ("gene_set", table::texts(scores.iter().map(|score| &score.gene_set))),
        ("size", table::integers(scores.iter().map(|score| score.size))),
        ("score", table::floats(scores.iter().map(|score| score.score))),
        ("p", table::floats(scores.iter().map(|score| score.p))),
        ("fdr", table::floats(scores.iter().map(|score| score.fdr))),
        ("leading_genes", table::texts(scores.iter().map(|score| score.leading_genes.join(";")))),
    ])
}

/// The score of each of some ranked features, less their mean, which is 1. Ties share their scores.
fn rank_scores(ranked: &[Marker]) -> Vec<f64> {
    let mut scores = vec![0.0; ranked.len()];
    let mut sum = -1.0;
    for (rank, score) in scores.iter_mut().enumerate().rev() {
        sum += 1.0 / (rank + 1) as f64;
        *score = sum;
    }
    let mut rest = &mut scores[..];
    for tied in ranked.chunk_by(|a, b| a.overall.lfc == b.overall.lfc) {
        let own = rest.split_off_mut(..tied.len()).expect("a score for each");
        own.fill(own.iter().sum::<f64>() / tied.len() as f64);
    }
    scores
}

fn test_topic(topic: usize, markers: &mut [Marker], sets: &GeneSets, min_size: usize) -> Vec<SetScore> {
    markers.sort_unstable_by(|a, b| b.overall.lfc.total_cmp(&a.overall.lfc));
    let scores = rank_scores(markers);
    let blank = |name: &String| SetScore {
        topic,
        gene_set: name.clone(),
        size: 0,
        score: 0.0,
        p: 1.0,
        fdr: 1.0,
        leading_genes: Vec::new(),
    };
    let mut found: Vec<SetScore> = sets.names.iter().map(blank).collect();
    for (marker, score) in markers.iter().zip(&scores) {
        for set in sets.holding(&[&marker.name, &marker.id]) {
            let set = &mut found[set];
            set.size += 1;
            set.score += score;
            if marker.overall.lfc > 0.0
                && marker.overall.lfsr < LEADING_LFSR
                && set.leading_genes.len() < MOST_LEADING
            {
                set.leading_genes.push(marker.name.clone());
            }
        }
    }
    found.retain(|set| set.size >= min_size.max(1));
    let all = scores.len() as f64;
    let [second, third] = [2, 3].map(|power| scores.iter().map(|score| score.powi(power)).sum::<f64>() / all);
    for set in &mut found {
        // These are the moments of a sum that is drawn without replacement.
        let size = set.size as f64;
        let spread = size * (all - size) / (all - 1.0).max(1.0);
        let variance = spread * second;
        set.score = if variance > 1e-12 { set.score / variance.sqrt() } else { 0.0 };
        if variance > 1e-12 {
            set.p = skewed_tail(
                set.score,
                spread * third * (all - 2.0 * size) / (all - 2.0).max(1.0) / variance.powf(1.5),
            );
        }
    }
    let rates = false_discovery_rates(found.iter().map(|set| set.p));
    found.iter_mut().zip(rates).for_each(|(set, fdr)| set.fdr = fdr);
    found.sort_by(|a, b| a.p.total_cmp(&b.p).then(b.score.total_cmp(&a.score)));
    found
}

/// Tests `sets` against the table `markers`.
pub fn test(
    results: &Results,
    markers: &Path,
    sets: &GeneSets,
    options: &EnrichOptions,
    attempt: &Attempt,
) -> Result<Enrichment> {
    let row_bytes = |name: &String| name.len() + 2 * size_of::<SetScore>() + MOST_LEADING * 64;
    let _held = attempt.memory.hold(
        results.summary.k() * sets.names.iter().map(row_bytes).sum::<usize>(),
        "the scores of the gene sets",
    )?;
    let mut scores = Vec::new();
    read::each_topic(markers, results, attempt, |topic, markers| {
        scores.extend(test_topic(topic, markers, sets, options.min_size));
        if scores.is_empty() {
            let features = listing(markers.iter().take(3).map(|marker| &marker.name));
            let cause = format!(
                "no set has {} genes among the run's features: it has {}, against {features}",
                options.min_size,
                listing(&sets.examples)
            );
            return Err(Error::input(
                &options.gene_sets,
                cause,
                message!["give sets with the run's kind of names, or lower ", option("min_size")],
            ));
        }
        if topic == 0 {
            log::info!(
                "testing {} of {} sets, against {} features with counts",
                scores.len(),
                sets.names.len(),
                markers.len()
            );
        }
        Ok(())
    })?;
    Ok(Enrichment { scores, subset: results.summary.subset() })
}

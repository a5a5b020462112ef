//! Tests gene sets against each topic's markers.
//!
//! The features with counts are ranked by their gene score. Each rank
//! gets an exponential score, so that the top counts most, and a set's sum is compared with those of random
//! sets that have as many genes from each stratum of expression. Their mean, variance and skewness are known exactly,
//! so nothing is drawn.
//!
//! The strata are needed because only genes with many counts can score high.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use topicstream_exchange::factors::topic_id;
use topicstream_exchange::gene_sets::GeneSets;
use topicstream_exchange::table::{self, Columns};
use topicstream_store::{Error, Result, listing, message, option};

use super::markers::read::{self, Marker};
use super::statistics::{false_discovery_rates, skewed_tail};
use crate::run::{Attempt, Results};

/// What the names under which a run keeps each collection's best sets for its report start with.
pub const FINDING: &str = "gene-sets";
/// A stratum has this many features, or less where that leaves fewer than [`FEWEST_STRATA`], down to [`SMALLEST_STRATUM`].
const STRATUM: usize = 100;
const FEWEST_STRATA: usize = 20;
const SMALLEST_STRATUM: usize = 20;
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
    /// What the report calls these sets. They replace an earlier collection of that name. By default the file's name.
    pub collection: Option<String>,
    /// Where the run's store is now, if it has moved. It is needed only if the run has no markers yet.
    pub store: Option<PathBuf>,
}

impl EnrichOptions {
    /// Tests the sets in this file.
    pub fn new(gene_sets: impl Into<PathBuf>) -> Self {
        Self { gene_sets: gene_sets.into(), min_size: 5, collection: None, store: None }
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
    /// How many standard deviations it lies above random sets of its size and expression.
    pub score: f64,
    /// The chance that such a random set scores as high.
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
    /// What the report calls the sets.
    #[serde(default)]
    pub collection: String,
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
        ("topic", table::texts(scores.iter().map(|score| topic_id(score.topic)))),
        ("gene_set", table::texts(scores.iter().map(|score| &score.gene_set))),
        ("size", table::integers(scores.iter().map(|score| score.size))),
        ("score", table::floats(scores.iter().map(|score| score.score))),
        ("p", table::floats(scores.iter().map(|score| score.p))),
        ("fdr", table::floats(scores.iter().map(|score| score.fdr))),
        ("leading_genes", table::texts(scores.iter().map(|score| score.leading_genes.join(";")))),
    ])
}

/// What the features are ranked by. A fold change favours genes that a few cells have, so it serves only where the
/// markers of an earlier release have no gene scores.
fn strength(marker: &Marker) -> f64 {
    marker.score.unwrap_or(marker.overall.lfc)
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
    for tied in ranked.chunk_by(|a, b| strength(a) == strength(b)) {
        let own = rest.split_off_mut(..tied.len()).expect("a score for each");
        own.fill(own.iter().sum::<f64>() / tied.len() as f64);
    }
    scores
}

/// The places of the features in each stratum of expression. Features with equal counts stay together.
fn strata(markers: &[Marker]) -> Vec<Vec<usize>> {
    let size = (markers.len() / FEWEST_STRATA).clamp(SMALLEST_STRATUM, STRATUM);
    let mut order: Vec<usize> = (0..markers.len()).collect();
    order.sort_by(|&a, &b| markers[b].counts.total_cmp(&markers[a].counts));
    let (mut strata, mut left) = (Vec::<Vec<usize>>::new(), markers.len());
    for tied in order.chunk_by(|&a, &b| markers[a].counts == markers[b].counts) {
        match strata.last_mut() {
            Some(last) if last.len() < size || left < size / 2 => last.extend(tied),
            _ => strata.push(tied.to_vec()),
        }
        left -= tied.len();
    }
    strata
}

/// The mean, the variance and the third central moment of a sum of `drawn` scores of a stratum, without replacement.
fn moments_of_draws(scores: &[f64]) -> impl Fn(f64) -> [f64; 3] + use<> {
    let all = scores.len() as f64;
    let mean = scores.iter().sum::<f64>() / all;
    let [second, third] =
        [2, 3].map(|power| scores.iter().map(|score| (score - mean).powi(power)).sum::<f64>() / all);
    move |drawn| {
        let spread = drawn * (all - drawn) / (all - 1.0).max(1.0);
        [drawn * mean, spread * second, spread * third * (all - 2.0 * drawn) / (all - 2.0).max(1.0)]
    }
}

/// For each set, those moments for random sets that are matched with it in every stratum.
fn null_moments(markers: &[Marker], scores: &[f64], sets: &GeneSets) -> Vec<[f64; 3]> {
    let mut moments = vec![[0.0; 3]; sets.names.len()];
    for stratum in strata(markers) {
        let of_draws = moments_of_draws(&stratum.iter().map(|&at| scores[at]).collect::<Vec<_>>());
        let mut members: Vec<usize> =
            stratum.iter().flat_map(|&at| sets.holding(&[&markers[at].name, &markers[at].id])).collect();
        members.sort_unstable();
        for same in members.chunk_by(|a, b| a == b) {
            moments[same[0]].iter_mut().zip(of_draws(same.len() as f64)).for_each(|(sum, term)| *sum += term);
        }
    }
    moments
}

fn test_topic(topic: usize, markers: &mut [Marker], sets: &GeneSets, min_size: usize) -> Vec<SetScore> {
    markers.sort_unstable_by(|a, b| strength(b).total_cmp(&strength(a)));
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
                && marker.overall.lfsr < read::SURE
                && set.leading_genes.len() < MOST_LEADING
            {
                set.leading_genes.push(marker.name.clone());
            }
        }
    }
    for (set, [mean, variance, third]) in found.iter_mut().zip(null_moments(markers, &scores, sets)) {
        set.score = if variance > 1e-12 { (set.score - mean) / variance.sqrt() } else { 0.0 };
        if variance > 1e-12 {
            set.p = skewed_tail(set.score, third / variance.powf(1.5));
        }
    }
    found.retain(|set| set.size >= min_size.max(1));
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
    let of_file = || options.gene_sets.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    Ok(Enrichment {
        scores,
        subset: results.summary.subset(),
        collection: options.collection.clone().unwrap_or_else(of_file),
    })
}

//! Reads the gene sets that are to guide topics.

use std::ops::RangeInclusive;
use std::path::Path;

use topicstream_engine::guide::LEAST_GENES;
use topicstream_engine::terms::gene_sets::GeneSets;
use topicstream_exchange::gene_sets;
use topicstream_exchange::names::features;
use topicstream_store::digest::Digest;
use topicstream_store::store::Store;
use topicstream_store::{Error, Memory, Result, listing};

use super::options::{FitOptions, MAX_K};

/// The pseudo-counts of a guided topic for each count of its program. Any further topic has much to gain as a
/// kind of cell, and at 8 the topics of very small programs did so.
pub const STRENGTH: f64 = 200.0;
pub const STRENGTHS: RangeInclusive<f64> = 0.01..=1e4;

/// What a run records of its gene sets.
#[derive(Clone, Debug, PartialEq)]
pub struct GeneSetSettings {
    /// Equal descriptions mean equal names and members, whatever file they came from.
    pub description: String,
    pub names: Vec<String>,
    /// The measured genes of all the sets together.
    pub members: usize,
    pub strength: f64,
}

impl GeneSetSettings {
    pub fn new(names: Vec<String>, members: &[Vec<usize>], options: &FitOptions) -> Self {
        let total = members.iter().map(Vec::len).sum();
        let text = serde_json::json!([names, members]).to_string();
        let checksum = Digest::of(text.as_bytes()).expect("memory is readable").crc32;
        Self {
            description: format!("{} sets with {total} measured genes, CRC {checksum:08x}", names.len()),
            names,
            members: total,
            strength: options.gene_set_strength.unwrap_or(STRENGTH),
        }
    }
}

/// Reads the sets at `path`, and finds their genes among the features of `store`.
pub fn read(
    path: &Path,
    options: &FitOptions,
    store: &Store,
    memory: &Memory,
) -> Result<(GeneSetSettings, GeneSets)> {
    let measured = &store.name_tables()?.features;
    let listed = gene_sets::GeneSets::read(path, measured, memory)?;
    let count = listed.names.len();
    if options.k + count > MAX_K {
        let cause = format!("has {count} gene sets, and a fit has at most {MAX_K} topics, free and guided");
        return Err(Error::input(
            path,
            cause,
            "keep the sets that you are looking for; enrich can test all of them",
        ));
    }
    let (mut members, mut examples) = (vec![Vec::new(); count], Vec::new());
    features::each_of(measured, &mut |row, feature| {
        for set in listed.holding(&[feature.id, feature.name, feature.key()]) {
            members[set].push(row);
        }
        examples.extend((row < 3).then(|| feature.name.to_owned()));
    })?;
    if members.iter().all(|set| set.len() < LEAST_GENES) {
        let cause = format!(
            "no set has {LEAST_GENES} genes among the features: it has {}, against {}",
            listing(&listed.examples),
            listing(examples)
        );
        return Err(Error::input(path, cause, "give longer sets, with the data's kind of names"));
    }
    let settings = GeneSetSettings::new(listed.names, &members, options);
    let strength = settings.strength;
    Ok((settings, GeneSets { strength, members, findings: Vec::new() }))
}

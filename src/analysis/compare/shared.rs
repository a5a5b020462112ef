//! All the sources' topics, on the features that they have in common.

use topicstream_engine::solver::normalise;
use topicstream_exchange::names::{FeatureMatcher, FeatureMatching, Matcher};
use topicstream_store::memory::Held;
use topicstream_store::{Error, Result};

use crate::analysis::reference::Reference;
use crate::run::{Attempt, Results};

pub struct Topic {
    pub source: usize,
    pub name: String,
    /// These sum to 1.
    pub frequencies: Vec<f64>,
}

pub struct SharedFeatures {
    /// The id and the symbol of each, as the first source has them.
    pub features: Vec<[String; 2]>,
    /// Source after source.
    pub topics: Vec<Topic>,
    /// The features' frequencies over all cells, as a mean over the runs, or without any over the tables.
    pub overall: Vec<f64>,
    _held: Held,
}

impl SharedFeatures {
    pub fn read(
        references: &[Reference],
        matching: FeatureMatching,
        Attempt { memory, watch, .. }: &Attempt,
    ) -> Result<Self> {
        let first = references[0].load(memory)?;
        let count = first.frequencies.rows();
        let mut bytes = Matcher::bytes_for_features(count);
        first.each_feature(&mut |_, feature| bytes += feature.id.len() + feature.name.len() + 128)?;
        let mut held = memory.hold(bytes, "the topics of all the sources")?;
        let mut features = Vec::with_capacity(count);
        first.each_feature(&mut |_, feature| features.push([feature.id, feature.name].map(str::to_owned)))?;
        let mut matcher = FeatureMatcher::default();
        matcher.learn(count, &|visit| first.each_feature(visit), |row| Some(row as u32))?;
        drop(first);

        let has_run = references.iter().any(|reference| reference.results().is_some());
        let data = |reference: &Reference| {
            reference.results().map(|results: &Results| results.summary.fitted().clone())
        };
        let mut topics = Vec::new();
        let mut weights = Vec::new();
        let mut holders = vec![0; count];
        for (source, reference) in references.iter().enumerate() {
            watch.step("reading the topics", source, references.len())?;
            let own = reference.load(memory)?;
            // Each topic is held once more as its departures, or as part of the consensus.
            bytes += 2 * own.names.len() * count * size_of::<f64>();
            held.grow_to(bytes)?;
            let mut matching = matching;
            matching.by_number |=
                source == 0 || (data(reference).is_some() && data(reference) == data(&references[0]));
            let known = references[0].path().display().to_string();
            let places = matcher
                .find(
                    own.frequencies.rows(),
                    &|visit| own.each_feature(visit),
                    matching,
                    reference.path(),
                    &known,
                )?
                .places;
            let matched =
                || places.iter().enumerate().filter_map(|(row, place)| Some((row, (*place)? as usize)));
            matched().for_each(|(_, place)| holders[place] += 1);
            for (topic, name) in own.names.iter().enumerate() {
                let mut frequencies = vec![0.0; count];
                matched().for_each(|(row, place)| frequencies[place] = own.frequencies.row(row)[topic]);
                topics.push(Topic { source, name: name.clone(), frequencies });
                weights.push(if has_run && reference.results().is_none() { 0.0 } else { own.shares[topic] });
            }
        }

        let is_shared = || holders.iter().map(|&holders| holders == references.len());
        features = features
            .into_iter()
            .zip(is_shared())
            .filter_map(|(feature, is_shared)| is_shared.then_some(feature))
            .collect();
        if features.len() < 2 {
            return Err(Error::input(
                references[0].path(),
                "has fewer than two features that all the other sources have",
                "compare fewer sources at a time",
            ));
        }
        let mut overall = vec![0.0; features.len()];
        for (topic, weight) in topics.iter_mut().zip(weights) {
            let mut is_shared = is_shared();
            topic.frequencies.retain(|_| is_shared.next() == Some(true));
            topic.frequencies.iter_mut().for_each(|frequency| *frequency += f64::MIN_POSITIVE.sqrt());
            normalise(&mut topic.frequencies, 1.0);
            overall
                .iter_mut()
                .zip(&topic.frequencies)
                .for_each(|(sum, frequency)| *sum += weight * frequency);
        }
        normalise(&mut overall, 1.0);
        log::info!(
            "comparing {} topics of {} sources, on the {} features that all of them have",
            topics.len(),
            references.len(),
            features.len()
        );
        Ok(Self { features, topics, overall, _held: held })
    }
}

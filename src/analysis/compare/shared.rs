//! All the sources' topics, on the features that they have in common.

use topicstream_engine::solver::normalise;
use topicstream_exchange::names::{FeatureMatcher, FeatureMatching, Matcher};
use topicstream_store::memory::Held;
use topicstream_store::{Error, Result};

use super::scales;
use super::topic::Topic;
use crate::analysis::reference::Reference;
use crate::analysis::scaled_programs::ProgramScale;
use crate::run::{Attempt, Results};

pub struct SharedFeatures {
    /// The id and the symbol of each, as the first source has them.
    pub features: Vec<[String; 2]>,
    /// Source after source.
    pub topics: Vec<Topic>,
    /// The features' frequencies over all cells, as a mean over the runs, or without any over the tables.
    pub overall: Vec<f64>,
    /// The features' weights, as a mean over the runs that have any, or else 1.
    weights: Vec<f64>,
    _held: Held,
}

impl SharedFeatures {
    /// How far a topic's `frequency` of a feature is from the overall one. Raw topics all look alike, so these are
    /// compared. Square roots keep a few high genes from deciding, which matters between protocols.
    pub fn departure(&self, feature: usize, frequency: f64) -> f64 {
        (frequency.sqrt() - self.overall[feature].sqrt()) * self.weights[feature].sqrt()
    }

    pub fn read(
        references: &[Reference],
        matching: FeatureMatching,
        scale: Option<ProgramScale>,
        Attempt { memory, watch, .. }: &Attempt,
    ) -> Result<Self> {
        let first = references[0].load(memory)?;
        let count = first.frequencies.rows();
        let mut bytes = Matcher::bytes_for_features(count);
        first.each_feature(&mut |_, feature| bytes += feature.id.len() + feature.name.len() + 168)?;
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
        let (mut weights, mut weighted_runs) = (vec![0.0; count], 0.0);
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
            if let Some(own) = &own.weights {
                matched().for_each(|(row, place)| weights[place] += f64::from(own[row]));
                weighted_runs += 1.0;
            }
            for (topic, name) in own.names.iter().enumerate() {
                let mut frequencies = vec![0.0; count];
                matched().for_each(|(row, place)| frequencies[place] = own.frequencies.row(row)[topic]);
                topics.push(Topic { source, name: name.clone(), share: own.shares[topic], frequencies });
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
        for topic in &mut topics {
            let mut is_shared = is_shared();
            topic.frequencies.retain(|_| is_shared.next() == Some(true));
            topic.frequencies.iter_mut().for_each(|frequency| *frequency += f64::MIN_POSITIVE.sqrt());
            normalise(&mut topic.frequencies, 1.0);
        }
        scales::unscale(&mut topics, references, scale);
        let mut overall = vec![0.0; features.len()];
        for topic in topics.iter().filter(|topic| !has_run || references[topic.source].results().is_some()) {
            overall
                .iter_mut()
                .zip(&topic.frequencies)
                .for_each(|(sum, frequency)| *sum += topic.share * frequency);
        }
        normalise(&mut overall, 1.0);
        log::info!(
            "comparing {} topics of {} sources, on the {} features that all of them have",
            topics.len(),
            references.len(),
            features.len()
        );
        let mean = |sum: f64| if weighted_runs > 0.0 { sum / weighted_runs } else { 1.0 };
        let weights =
            weights.into_iter().zip(is_shared()).filter(|own| own.1).map(|own| mean(own.0)).collect();
        Ok(Self { features, topics, overall, weights, _held: held })
    }
}

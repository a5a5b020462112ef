//! Matches topics across runs and tables of programs, and forms consensus topics.

mod grouping;
mod scales;
mod shared;
pub mod tables;
mod topic;

use topicstream_engine::solver::Factor;
use topicstream_exchange::factors::parse_topic;
use topicstream_exchange::names::FeatureMatching;
use topicstream_store::Result;

use self::grouping::Similarities;
use self::shared::SharedFeatures;
use super::reference::Reference;
use super::scaled_programs::ProgramScale;
use crate::run::{Attempt, require};

/// The features that are listed for each group.
const TOP_FEATURES: usize = 10;

/// How to compare topics.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CompareOptions {
    /// Topics form a group while their mean similarity is at least this. The default is 0.7.
    pub min_similarity: f64,
    /// The sources that a group needs to be part of the consensus. By default more than half of them.
    pub min_support: Option<usize>,
    /// How the sources' features are matched.
    pub matching: FeatureMatching,
    /// The scale of all the tables of programs. By default each one's name and numbers tell.
    pub program_scale: Option<ProgramScale>,
}

impl Default for CompareOptions {
    fn default() -> Self {
        Self {
            min_similarity: 0.7,
            min_support: None,
            matching: FeatureMatching::default(),
            program_scale: None,
        }
    }
}

/// One topic of one source.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SourceTopic {
    /// The source, counted from 0.
    pub source: usize,
    /// Its id there, or its heading in a table of programs.
    pub topic: String,
    /// The name that it has been given in its run.
    pub name: Option<String>,
    /// Its group, counted from 0.
    pub group: usize,
}

/// A topic, and the most similar one in another source.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TopicMatch {
    /// The topic.
    pub own: SourceTopic,
    /// The other.
    pub other: SourceTopic,
    /// From −1 to 1: the cosine between their departures from the overall frequencies, on the square-root scale.
    pub similarity: f64,
}

/// Topics that are the same, at most one from each source.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TopicGroup {
    /// The topics. Their number is the group's support.
    pub members: Vec<SourceTopic>,
    /// The mean similarity between them; `None` for a lone topic.
    pub similarity: Option<f64>,
    /// The symbols of the features that are most above the overall frequencies.
    pub top_features: Vec<String>,
}

/// What comparing topics gave.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Comparison {
    /// Each topic's best match in each other source.
    pub matches: Vec<TopicMatch>,
    /// The groups, the best supported first.
    pub groups: Vec<TopicGroup>,
    /// How many of the first groups make up the consensus.
    pub consensus_topics: usize,
    /// The number of features that all the sources have.
    pub shared_features: usize,
}

/// The consensus topics, with the id and the symbol of each feature.
pub struct Consensus {
    features: Vec<[String; 2]>,
    frequencies: Factor<f64>,
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

pub fn compare(
    references: &[Reference],
    options: &CompareOptions,
    attempt: &Attempt,
) -> Result<(Comparison, Consensus)> {
    require((0.0..=1.0).contains(&options.min_similarity), "min_similarity", "a number from 0 to 1")?;
    require(
        options.min_support.is_none_or(|support| (1..=references.len()).contains(&support)),
        "min_support",
        "a number from 1 to that of the sources",
    )?;
    let shared = SharedFeatures::read(references, options.matching, options.program_scale, attempt)?;
    let similarities = Similarities::of(&shared, attempt)?;
    let members = similarities.groups(options.min_similarity);
    let mut group_of = vec![0; shared.topics.len()];
    members
        .iter()
        .enumerate()
        .for_each(|(group, members)| members.iter().for_each(|&topic| group_of[topic] = group));
    let name = |own: &topic::Topic| {
        references[own.source].results()?.summary.names().name(parse_topic(&own.name)?).map(str::to_owned)
    };
    let described = |topic: usize| SourceTopic {
        name: name(&shared.topics[topic]),
        source: shared.topics[topic].source,
        topic: shared.topics[topic].name.clone(),
        group: group_of[topic],
    };
    let centre = |members: &[usize], feature: usize| {
        median(members.iter().map(|&topic| shared.topics[topic].frequencies[feature]).collect())
    };
    let group = |members: &Vec<usize>| {
        let mut excess: Vec<(f64, &String)> = shared
            .features
            .iter()
            .enumerate()
            .map(|(j, [_, name])| (shared.departure(j, centre(members, j)), name))
            .collect();
        excess.sort_by(|a, b| b.0.total_cmp(&a.0));
        TopicGroup {
            members: members.iter().map(|&topic| described(topic)).collect(),
            similarity: similarities.within(members),
            top_features: excess.iter().take(TOP_FEATURES).map(|feature| feature.1.clone()).collect(),
        }
    };
    let wanted = options.min_support.unwrap_or(references.len() / 2 + 1);
    let support = wanted.min(members[0].len());
    if support < wanted {
        log::warn!("no topic recurs in {wanted} sources, so the consensus has those that are in {support}");
    }
    let consensus_topics = members.iter().take_while(|members| members.len() >= support).count();
    let mut frequencies =
        Factor::from_rows(shared.features.len(), consensus_topics, |feature, row: &mut [f64]| {
            row.iter_mut().zip(&members).for_each(|(slot, members)| *slot = centre(members, feature));
        });
    frequencies.raise_to_floor();
    frequencies.normalise_columns();
    let matches = similarities
        .best_matches()
        .map(|(own, other, similarity)| TopicMatch {
            own: described(own),
            other: described(other),
            similarity,
        })
        .collect();
    let comparison = Comparison {
        matches,
        groups: members.iter().map(group).collect(),
        consensus_topics,
        shared_features: shared.features.len(),
    };
    references.iter().filter_map(Reference::results).try_for_each(|results| results.require_current())?;
    Ok((comparison, Consensus { features: shared.features, frequencies }))
}

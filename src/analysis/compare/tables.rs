//! Writes a comparison.

use std::sync::Arc;

use arrow_array::{BooleanArray, Float64Array};
use topicstream_exchange::factors::{self, topic_name};
use topicstream_exchange::table::{self, TableFormat};
use topicstream_store::Result;
use topicstream_store::output::OutputFile;

use super::{Comparison, Consensus, SourceTopic, TopicGroup};
use crate::analysis::export;

pub const FILES: [&str; 3] = ["matches.tsv", "groups.tsv", "consensus.parquet"];

/// `files` are the places of [`FILES`], and `sources` what to call each source.
pub fn write(
    comparison: &Comparison,
    consensus: &Consensus,
    sources: &[String],
    files: &[OutputFile],
) -> Result<()> {
    export::rows(&comparison.matches, &files[0], TableFormat::Tsv, |matches| {
        let side = |prefix: &str, topics: Vec<&SourceTopic>| {
            [
                (format!("{prefix}source"), table::texts(topics.iter().map(|topic| &sources[topic.source]))),
                (format!("{prefix}topic"), table::texts(topics.iter().map(|topic| &topic.topic))),
                (format!("{prefix}group"), table::texts(topics.iter().map(|topic| topic_name(topic.group)))),
            ]
        };
        let sides = [
            side("", matches.iter().map(|found| &found.own).collect()),
            side("other_", matches.iter().map(|found| &found.other).collect()),
        ];
        [
            sides.concat(),
            table::named([("similarity", table::floats(matches.iter().map(|found| found.similarity)))]),
        ]
        .concat()
    })?;
    export::rows(&comparison.groups, &files[1], TableFormat::Tsv, |groups| {
        let numbers = || groups.iter().map(|group| group.members[0].group);
        let members = |group: &TopicGroup| {
            group
                .members
                .iter()
                .map(|own| format!("{}:{}", sources[own.source], own.topic))
                .collect::<Vec<_>>()
                .join(";")
        };
        table::named([
            ("group", table::texts(numbers().map(topic_name))),
            ("support", table::integers(groups.iter().map(|group| group.members.len()))),
            ("similarity", Arc::new(groups.iter().map(|group| group.similarity).collect::<Float64Array>())),
            (
                "in_consensus",
                Arc::new(
                    numbers()
                        .map(|number| Some(number < comparison.consensus_topics))
                        .collect::<BooleanArray>(),
                ),
            ),
            ("members", table::texts(groups.iter().map(members))),
            ("top_features", table::texts(groups.iter().map(|group| group.top_features.join(";")))),
        ])
    })?;
    let Consensus { features, frequencies } = consensus;
    export::rows(&(0..features.len()).collect::<Vec<_>>(), &files[2], TableFormat::Parquet, |rows| {
        let names = |which: usize| table::texts(rows.iter().map(|&row| &features[row][which]));
        let topics = factors::topic_columns(frequencies.span(rows[0]..rows[0] + rows.len()), frequencies.k());
        [table::named([("feature", names(0)), ("name", names(1))]), topics].concat()
    })
}

//! Writes a comparison.

use std::sync::Arc;

use arrow_array::{BooleanArray, Float64Array};
use topicstream_exchange::factors::{self, topic_id};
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
    let has_names = comparison.groups.iter().flat_map(|group| &group.members).any(|own| own.name.is_some());
    let label = |own: &SourceTopic| own.name.as_ref().unwrap_or(&own.topic).clone();
    export::rows(&comparison.matches, &files[0], TableFormat::Tsv, |matches| {
        let side = |prefix: &str, topics: Vec<&SourceTopic>| {
            let mut columns = vec![
                (format!("{prefix}source"), table::texts(topics.iter().map(|topic| &sources[topic.source]))),
                (format!("{prefix}topic"), table::texts(topics.iter().map(|topic| &topic.topic))),
                (format!("{prefix}group"), table::texts(topics.iter().map(|topic| topic_id(topic.group)))),
            ];
            if has_names {
                columns
                    .insert(2, (format!("{prefix}topic_name"), table::texts(topics.into_iter().map(label))));
            }
            columns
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
        let mut columns = table::named([
            ("group", table::texts(numbers().map(topic_id))),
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
        ]);
        let names = |group: &TopicGroup| group.members.iter().map(label).collect::<Vec<_>>().join(";");
        columns.extend(has_names.then(|| ("topic_names".to_owned(), table::texts(groups.iter().map(names)))));
        columns
    })?;
    let Consensus { features, frequencies } = consensus;
    export::rows(&(0..features.len()).collect::<Vec<_>>(), &files[2], TableFormat::Parquet, |rows| {
        let names = |which: usize| table::texts(rows.iter().map(|&row| &features[row][which]));
        let topics = factors::topic_columns(frequencies.span(rows[0]..rows[0] + rows.len()), frequencies.k());
        [table::named([("feature", names(0)), ("name", names(1))]), topics].concat()
    })
}

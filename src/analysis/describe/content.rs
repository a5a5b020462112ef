//! What each topic is made of, from one reading of F.

use topicstream_engine::solver::{Factor, dot, normalise};
use topicstream_exchange::names::features;
use topicstream_store::Result;
use topicstream_store::output::kinds::{F, FEATURES};

use super::captured::Suspect;
use super::families::Family;
use crate::run::{Attempt, Results};

/// What one topic is made of.
#[derive(Clone, Default)]
pub struct Content {
    /// The share of its counts in each of [`Family::ALL`].
    pub families: [f64; 4],
    /// Set if a few abundant features set it apart, with the symbols of those.
    pub suspect: Option<(Suspect, Vec<String>)>,
}

/// Looks at each fitted topic on the scale that it was fitted on.
fn suspects(topics: Factor<f64>, results: &Results) -> Result<Vec<Option<Suspect>>> {
    let (summary, layout) = (&results.summary, results.summary.header.layout());
    let (mut topics, shares) =
        (layout.select(topics), layout.pool(&summary.topic_shares).collect::<Vec<_>>());
    if let Some(weights) = results.weights()? {
        topics.update_rows(|feature, row| {
            row.iter_mut().for_each(|value| *value *= f64::from(weights[feature]))
        });
    }
    let mut overall: Vec<f64> = topics.values().chunks(topics.k()).map(|row| dot(row, &shares)).collect();
    let fitted = summary.fitted();
    // An object without a record of its fit does not know its counts.
    let counts = if fitted.nonzeros > 0 { fitted.total } else { 0.0 };
    let size =
        overall.iter().sum::<f64>() * counts / fitted.cells.saturating_sub(summary.empty_cells).max(1) as f64;
    normalise(&mut overall, 1.0);
    topics.normalise_columns();
    Ok(Suspect::all(&topics, &overall, size))
}

/// That of each topic.
pub fn of(results: &Results, attempt: &Attempt) -> Result<Vec<Content>> {
    let k = results.summary.k();
    let copied = results.summary.header.layout().copied();
    let _held = attempt
        .memory
        .hold(8 * ((k + copied + 5) * results.summary.header.data.features + 5 * k * k), "the topics")?;
    let (topics, names) = (results.factor::<f64>(F)?, results.file(FEATURES)?);
    let mut contents = vec![Content::default(); k];
    features::each_of(&names, &mut |row, feature| {
        if let Some(family) = Family::of(feature.name) {
            contents
                .iter_mut()
                .zip(topics.row(row))
                .for_each(|(own, share)| own.families[family as usize] += share);
        }
    })?;
    // A guided topic is meant to have few genes.
    let free = results.summary.header.settings.free_topics();
    for (content, suspect) in contents.iter_mut().zip(suspects(topics, results)?).take(free) {
        content.suspect = suspect.map(|own| (own.clone(), vec![String::new(); own.features.len()]));
    }
    features::each_of(&names, &mut |row, feature| {
        for (suspect, symbols) in contents.iter_mut().filter_map(|content| content.suspect.as_mut()) {
            suspect
                .features
                .iter()
                .position(|&at| at == row)
                .inspect(|&at| symbols[at] = feature.name.to_owned());
        }
    })?;
    Ok(contents)
}

//! What the report says of batches: the features that they differ in, or the topics that follow a sample.

use html_escape::encode_text;
use topicstream_exchange::names::{CellLabels, Levels, features};
use topicstream_exchange::table;
use topicstream_exchange::table::TableReader;
use topicstream_exchange::{factors, headers};
use topicstream_store::Result;
use topicstream_store::output::kinds::{CELLS, FEATURES, L, MULTIPLIERS};

use super::tables;
use crate::run::{Attempt, Results, batch_tables};

const SHOWN_FEATURES: usize = 15;
/// A topic of whose variance the sample explains more than this is worth a remark.
const HIGH_SHARE: f64 = 0.3;
/// A feature, and how its multipliers vary.
struct Spread {
    feature: usize,
    /// The standard deviation of their base-2 logarithms.
    deviation: f64,
    /// The lowest and the highest, with their batches.
    ends: [(usize, f64); 2],
}

/// The section on the features that differ most by batch.
fn multipliers(results: &Results, attempt: &Attempt) -> Result<String> {
    let batches = TableReader::open(&results.file(MULTIPLIERS)?)?.names().split_off(1);
    let _held = attempt.memory.hold(batches.len() * table::BYTES_PER_COLUMN, "the batches")?;
    let mut top: Vec<Spread> = Vec::new();
    batch_tables::each_multipliers(results, |feature, multipliers| {
        let logs: Vec<(usize, f64)> =
            multipliers.iter().enumerate().filter_map(|(batch, g)| Some((batch, (*g)?.log2()))).collect();
        let mean = logs.iter().map(|log| log.1).sum::<f64>() / logs.len() as f64;
        let deviation =
            (logs.iter().map(|log| (log.1 - mean).powi(2)).sum::<f64>() / logs.len() as f64).sqrt();
        let by_value = |a: &&(usize, f64), b: &&(usize, f64)| a.1.total_cmp(&b.1);
        if let Some((&lowest, &highest)) = logs.iter().min_by(by_value).zip(logs.iter().max_by(by_value)) {
            top.insert(
                top.partition_point(|other| other.deviation >= deviation),
                Spread { feature, deviation, ends: [lowest, highest] },
            );
            top.truncate(SHOWN_FEATURES);
        }
    })?;
    let mut names = vec![String::new(); top.len()];
    features::each(&results.file(FEATURES)?, |number, feature| {
        top.iter()
            .zip(&mut names)
            .filter(|shown| shown.0.feature == number)
            .for_each(|shown| feature.name.clone_into(shown.1));
        Ok(())
    })?;
    let row = |(spread, name): (&Spread, &String)| {
        let [lowest, highest] =
            spread.ends.map(|(batch, log)| format!("×{:.2} in {}", log.exp2(), encode_text(&batches[batch])));
        format!(
            "<tr><td>{}</td><td>{:.2}</td><td>{lowest}</td><td>{highest}</td></tr>\n",
            encode_text(name),
            spread.deviation
        )
    };
    Ok(format!(
        "<h2>Batches</h2>\n<p>The features whose multipliers differ most between the {} batches. Any condition that coincides \
         with the batches shows here, and not in the topics.</p>\n\
         <table><tr><th>feature</th><th>SD of log2</th><th>lowest</th><th>highest</th></tr>\n{}</table>\n",
        batches.len(),
        top.iter().zip(&names).map(row).collect::<String>(),
    ))
}

/// The share of each topic's variance that lies between the levels.
fn explained_shares(results: &Results, levels: &Levels) -> Result<Vec<f64>> {
    let k = results.summary.k();
    let mut sizes = vec![0.0; levels.names.len()];
    let mut sums = vec![0.0; sizes.len() * k];
    let mut squares = vec![0.0; k];
    let mut cells = 0..;
    factors::read(&results.file(L)?, |batch| {
        for (row, level) in
            batch.values.chunks(k).zip(&mut cells).filter_map(|(row, cell)| Some((row, levels.of(cell)?)))
        {
            sizes[level] += 1.0;
            sums[level * k..].iter_mut().zip(row).for_each(|(sum, share)| *sum += share);
            squares.iter_mut().zip(row).for_each(|(sum, share)| *sum += share * share);
        }
        Ok(())
    })?;
    let share = |topic: usize| {
        let by_level = || sums[topic..].iter().step_by(k);
        let of_mean = by_level().sum::<f64>().powi(2) / sizes.iter().sum::<f64>();
        let between: f64 = by_level().zip(&sizes).map(|(sum, size)| sum * sum / size).sum();
        ((between - of_mean) / (squares[topic] - of_mean).max(1e-9)).clamp(0.0, 1.0)
    };
    Ok((0..k).map(share).collect())
}

/// The section on how far the topics follow the samples; empty if the cells have no samples.
fn sample_effects(results: &Results, attempt: &Attempt) -> Result<String> {
    let table = results.file(CELLS)?;
    let cells = results.summary.header.data.cells;
    let annotations = TableReader::open(&table)?.names();
    let Some(column) = headers::SAMPLE.find(&annotations).map(|at| &annotations[at]) else {
        return Ok(String::new());
    };
    let levels = Levels::read(&CellLabels::annotation(&table, column)?, cells, &attempt.memory)?;
    if levels.names.len() < 2 || 2 * levels.names.len() > cells {
        return Ok(String::new());
    }
    let _held = attempt.memory.hold(8 * levels.names.len() * results.summary.k(), "the samples' sums")?;
    let shares = explained_shares(results, &levels)?;
    let item = |(topic, share): (usize, &f64)| {
        format!(
            "<div><dt>{}</dt><dd>{:.0}%</dd></div>",
            tables::topic(topic, &results.summary),
            100.0 * share
        )
    };
    let column = encode_text(column);
    let items: String =
        shares.iter().enumerate().filter(|own| !results.summary.is_unsupported(own.0)).map(item).collect();
    let mut html = format!(
        "<h2>Samples</h2>\n<p>The share of each topic's variance that {column} explains.</p>\n<dl class=\"facts\">{items}</dl>\n"
    );
    let high = shares.iter().filter(|&&share| share > HIGH_SHARE).count();
    if high > 0 {
        html += &format!(
            "<p class=\"warning\">{high} topics largely follow {column}. Unless that is the biology that you are after, fit again with \
             <code>--batch {column}</code>.</p>\n"
        );
    }
    Ok(html)
}

/// The section for a fit with batches, or for one without.
pub fn section(results: &Results, attempt: &Attempt) -> Result<String> {
    match results.summary.header.settings.batches {
        Some(_) => multipliers(results, attempt),
        None => sample_effects(results, attempt),
    }
}

//! Tables with a weight for each feature.

use std::collections::HashMap;
use std::path::Path;

use topicstream_store::output::Draft;
use topicstream_store::{Error, Result, listing};
use xxhash_rust::xxh3::xxh3_64;

use crate::headers;
use crate::names::Matcher;
use crate::table::{self, TableReader, TableWriter, parse_number};
use crate::text::TextTable;

/// The name of the column of weights.
const COLUMN: &str = "weight";
/// Weights are held in single precision, and multiply counts.
const LARGEST: f64 = 1e18;

/// Writes the ids in the table `features`, and their `weights`. The caller commits the draft.
pub fn write(draft: Draft, features: &Path, mut weights: impl Iterator<Item = f64>) -> Result<Draft> {
    let mut writer = TableWriter::parquet(draft);
    for columns in TableReader::open(features)?.batches(&["feature"], table::BATCH)? {
        let ids = columns?.remove(0);
        let weights = table::floats(weights.by_ref().take(ids.len()));
        writer.write(table::named([("feature", ids), (COLUMN, weights)]))?;
    }
    writer.finish()
}

/// Reads what [`write`] wrote.
pub fn read_own(path: &Path) -> Result<Vec<f32>> {
    let mut weights = Vec::new();
    for columns in TableReader::open(path)?.batches(&[COLUMN], table::BATCH)? {
        weights.extend(table::as_floats(&columns?[0], path)?.into_iter().map(|weight| weight as f32));
    }
    Ok(weights)
}

/// A number, or true or false for 1 or 0.
fn parse_weight(text: &str) -> Option<f64> {
    parse_number(text).or_else(|| text.trim().to_lowercase().parse::<bool>().ok().map(f64::from))
}

/// The places of the weights, and of any names, among the columns of a user's table.
fn columns_of(TextTable { path, header, .. }: &TextTable) -> Result<(usize, Option<usize>)> {
    let named = [COLUMN, "weights"].into_iter().find_map(|name| headers::named(header, name));
    let Some(weights) = named.or((header.len() <= 2).then(|| header.len() - 1)) else {
        let cause = format!("has the columns {}, and none is called {COLUMN}", listing(header));
        return Err(Error::input(
            path,
            cause,
            format!("give a column of feature names, and one called {COLUMN}"),
        ));
    };
    let roles = [headers::FEATURE_ID, headers::FEATURE, headers::SYMBOL];
    let names = roles.iter().find_map(|role| role.find(header)).filter(|&at| at != weights);
    Ok((weights, names.or((0..header.len()).find(|&at| at != weights))))
}

/// The memory that [`read`] takes for this many `features`.
pub fn bytes(features: usize) -> usize {
    Matcher::bytes_for_features(features) + 80 * features
}

/// Reads a user's weight for each feature in the table `features`: by name, or without names in their order.
pub fn read(path: &Path, features: &Path) -> Result<Vec<f64>> {
    let table = TextTable::of_labels(path)?;
    let (column, names) = columns_of(&table)?;
    let header = &table.header;
    // pandas heads a series that has no name with ",0".
    let starts_with_data = !header[0].is_empty() && parse_weight(&header[column]).is_some();
    let first = starts_with_data.then(|| Ok(header.clone()));
    let mut matcher = Matcher::of_features(features)?;
    let mut weights = vec![None; matcher.rows()];
    let mut rows = 0;
    // The weight that each name was last given, by the name's hash.
    let mut given = HashMap::new();
    for row in first.into_iter().chain(table.rows((0..header.len()).collect())?) {
        let row = row?;
        let place = names.map_or(Some(rows), |names| matcher.take(row[names].trim()));
        rows += 1;
        let Some(weight) = parse_weight(&row[column]).filter(|weight| (0.0..LARGEST).contains(weight)) else {
            let whose = names.map_or(format!("in row {rows}"), |names| format!("of {:?}", row[names]));
            let cause = match table::is_missing(&row[column]) {
                true => format!("the weight {whose} is missing"),
                false => format!("the weight {whose} is {:?}", row[column]),
            };
            return Err(Error::input(path, cause, "give numbers that are not negative, and below 1e18"));
        };
        if let Some(name) = names.map(|names| row[names].trim()) {
            let hash = xxh3_64(name.as_bytes());
            if place.is_some() {
                given.insert(hash, weight);
            } else if given.get(&hash).is_some_and(|&earlier| earlier != weight) {
                let cause = format!("gives {name:?} two different weights");
                return Err(Error::input(path, cause, "keep one row for each feature"));
            }
        }
        place.and_then(|place| weights.get_mut(place)).into_iter().for_each(|slot| *slot = Some(weight));
    }
    let (count, found) = (weights.len(), weights.iter().flatten().count());
    if names.is_none() && rows != count {
        let cause = format!("has {rows} weights and no names, but the data has {count} features");
        return Err(Error::input(path, cause, "add a column of the features' names"));
    }
    if let Some(missing) = weights.iter().position(Option::is_none) {
        let name = TableReader::open(features)?.name_at(missing)?;
        let cause = format!("names only {found} of the {count} features in the data, and not {name:?}");
        let remedy = "give each feature a row, under the name that the data has; a weight of 0 keeps it from shaping the topics";
        return Err(Error::input(path, cause, remedy));
    }
    if rows > count {
        log::info!(
            "{}: {} rows name no further feature of the data, and are not used",
            path.display(),
            rows - count
        );
    }
    Ok(weights.into_iter().flatten().collect())
}

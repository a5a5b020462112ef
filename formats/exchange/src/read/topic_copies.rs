//! Leaves out the columns of `obs` that only repeat an earlier fit, so that they are not taken for those of the next.

use std::path::Path;

use super::evidence::SAMPLE;
use super::tree::{Column, NamedColumns};
use crate::factors::parse_topic;
use crate::table;

/// The first values of a column of numbers.
fn first_numbers(column: &Column, path: &Path) -> Option<Vec<f64>> {
    let values = column.read(0..column.len.min(SAMPLE)).ok()?;
    values.data_type().is_floating().then(|| table::as_floats(&values, path).ok())?
}

/// The places of a fit's columns, if that at `main` has its largest topics. They are written as the ids, whose shares sum
/// to 1, then the same shares under the topics' names, and then that one.
fn places_of(columns: &NamedColumns, main: usize, path: &Path) -> Option<Vec<usize>> {
    let key = columns[main].0.strip_suffix("main").filter(|key| key.ends_with('_'))?;
    let prefix = if key == "topics_" { "" } else { key };
    let is_id = |at: &usize| columns[*at].0.strip_prefix(prefix).and_then(parse_topic).is_some();
    let ids: Vec<usize> = (0..main).filter(is_id).collect();
    let shares = ids.iter().map(|&at| first_numbers(&columns[at].1, path)).collect::<Option<Vec<_>>>()?;
    let sum = |row: usize| shares.iter().map(|own| own[row]).filter(|share| !share.is_nan()).sum::<f64>();
    // A cell that was left out has no shares.
    let sums: Vec<f64> = (0..shares.first()?.len()).map(sum).filter(|&sum| sum != 0.0).collect();
    if sums.is_empty() || sums.iter().any(|sum| (sum - 1.0).abs() > 1e-3) {
        return None;
    }
    let bits = |values: &[f64]| values.iter().map(|value| value.to_bits()).collect::<Vec<_>>();
    let is_copy = |at: &usize| {
        first_numbers(&columns[*at].1, path).is_some_and(|own| shares.iter().any(|id| bits(id) == bits(&own)))
    };
    Some((ids[0]..main).filter(is_copy).chain([main]).collect())
}

/// Removes them from the `columns` of the file at `path`.
pub fn remove(columns: &mut NamedColumns, path: &Path) {
    let copies: Vec<usize> =
        (0..columns.len()).filter_map(|at| places_of(columns, at, path)).flatten().collect();
    let mut places = 0..;
    columns.retain(|_| places.next().is_some_and(|at| !copies.contains(&at)));
}

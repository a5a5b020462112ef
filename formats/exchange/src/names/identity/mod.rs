//! Decides which rows of two lists are the same cell, or the same feature. Labels and results pass from one list to
//! another only through here.
//!
//! A name that occurs once in each list is one cell. A name that repeats needs more evidence: the sample for a cell,
//! and the id for a feature. Without that the lists are refused, since their order proves nothing.

mod cells;
mod features;
#[cfg(test)]
mod tests;

use std::path::Path;

use topicstream_store::{Error, Result};

pub use self::cells::cell_places;
pub(super) use self::cells::{Naming, listed_cells};
pub use self::features::feature_places;
use super::index::{NameKey, key};
use crate::table::TableReader;

/// For each row of a list, the row of the known list that it is.
pub type Places = Vec<Option<u32>>;

/// The memory that matching takes for each row of either list.
pub const BYTES_PER_ROW: usize = 52;

/// The key of a row without a name, which matches nothing.
const NAMELESS: NameKey = [0; 3];

fn key_of(name: &str) -> NameKey {
    if name.is_empty() { NAMELESS } else { key(name) }
}

/// The keys of some rows, sorted so that they can be looked up.
struct Sorted(Vec<(NameKey, u32)>);

impl Sorted {
    /// Those of the rows that are `wanted`.
    fn of(keys: &[NameKey], wanted: impl Fn(usize) -> bool) -> Self {
        let rows = (0..keys.len()).filter(|&row| keys[row] != NAMELESS && wanted(row));
        let mut entries: Vec<_> = rows.map(|row| (keys[row], row as u32)).collect();
        entries.sort_unstable();
        Self(entries)
    }

    fn with(&self, key: NameKey) -> &[(NameKey, u32)] {
        let rest = &self.0[self.0.partition_point(|entry| entry.0 < key)..];
        &rest[..rest.partition_point(|entry| entry.0 == key)]
    }
}

/// The pairs that have been found so far.
struct Pairs {
    places: Places,
    is_taken: Vec<bool>,
}

impl Pairs {
    fn new(known: usize, given: usize) -> Self {
        Self { places: vec![None; given], is_taken: vec![false; known] }
    }

    fn unpaired(&self, known: &[NameKey]) -> Sorted {
        Sorted::of(known, |row| !self.is_taken[row])
    }

    /// Pairs the rows whose key occurs once among the unpaired rows of each side, as far as they `may_be` the same.
    fn add(&mut self, known: &[NameKey], given: &[NameKey], may_be: impl Fn(usize, usize) -> bool) {
        let known = self.unpaired(known);
        let given = Sorted::of(given, |row| self.places[row].is_none());
        for same in given.0.chunk_by(|a, b| a.0 == b.0) {
            if let ([(_, row)], [(_, place)]) = (same, known.with(same[0].0))
                && may_be(*place as usize, *row as usize)
            {
                self.places[*row as usize] = Some(*place);
                self.is_taken[*place as usize] = true;
            }
        }
    }

    /// An unpaired row that has the key of an unpaired known one, and so may or may not be it.
    fn doubtful(
        &self,
        known: &[NameKey],
        given: &[NameKey],
        may_be: impl Fn(usize, usize) -> bool,
    ) -> Option<usize> {
        let known = self.unpaired(known);
        let has_namesake =
            |row: usize| known.with(given[row]).iter().any(|entry| may_be(entry.1 as usize, row));
        (0..given.len()).find(|&row| self.places[row].is_none() && has_namesake(row))
    }
}

/// Refuses a table whose names are only row numbers. Those from 0 in their order may be anything's. In another order
/// they have followed their rows, unless they were given anew to a subset, which has fewer rows than the `known` table.
fn require_names(known: &Path, given: &Path, items: &str) -> Result<()> {
    let table = TableReader::open(given)?;
    let (mut are_numbers, mut is_in_order) = (true, true);
    table.each_text(&table.names()[0], |row, name| {
        let number = name.parse::<usize>().ok();
        are_numbers &= number.is_some_and(|number| number < table.rows());
        is_in_order &= number == Some(row);
        Ok(())
    })?;
    if !is_in_order && (!are_numbers || table.rows() >= TableReader::open(known)?.rows()) {
        return Ok(());
    }
    let cause = format!(
        "its {items} have no names but their row numbers, which change when they are subset or sorted"
    );
    Err(Error::input(
        given,
        cause,
        format!("name the {items} before fitting, or give the very counts that were fitted"),
    ))
}

/// Refuses `places` unless some row has one. `items` is "cells" or "features".
fn require_some(places: Places, known: &Path, given: &Path, items: &str) -> Result<Places> {
    if places.iter().any(Option::is_some) {
        return Ok(places);
    }
    let [known_name, given_name] = [known, given].map(|path| TableReader::open(path)?.name_at(0));
    let cause = format!(
        "none of its {items}, such as {:?}, is among the fit's, such as {:?}",
        given_name?, known_name?
    );
    Err(Error::input(given, cause, "give the data that was fitted, or project the topics on it"))
}

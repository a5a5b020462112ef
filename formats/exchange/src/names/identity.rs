//! Decides which rows of two lists are the same cell, or the same feature. Labels and results pass from one list to
//! another only through here.
//!
//! A name that occurs once in each list is one cell. A name that repeats needs more evidence: the sample for a cell,
//! and the id for a feature. Without that the lists are refused, since their order proves nothing.

use std::borrow::Cow;
use std::path::Path;

use topicstream_store::{Error, Result};

use super::cells::full_name;
use super::features::{self, Feature};
use super::index::{NameKey, key};
use super::matching::{species, standard};
use crate::headers;
use crate::table::TableReader;
use crate::text::TextTable;

/// For each row of a list, the row of the known list that it is.
pub type Places = Vec<Option<u32>>;

/// The memory that matching takes for each row of either list.
pub const BYTES_PER_ROW: usize = 64;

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

/// The columns of a table that name its cells.
#[derive(Clone, Copy)]
pub(super) struct Naming {
    pub names: usize,
    /// The column of samples, if the names are only barcodes.
    pub samples: Option<usize>,
}

impl Naming {
    const FIRST_COLUMN: Self = Self { names: 0, samples: None };

    /// The name of the cell in each row of `table`, and its values in the columns `more`.
    pub fn rows(
        self,
        table: &TextTable,
        more: &[usize],
    ) -> Result<impl Iterator<Item = Result<(String, Vec<String>)>> + use<>> {
        let rows = table.rows([more, self.samples.as_slice(), &[self.names]].concat())?;
        Ok(rows.map(move |row| {
            let mut row = row?;
            let name = row.pop().unwrap_or_default();
            let sample = row.pop_if(|_| self.samples.is_some());
            Ok((sample.map_or_else(|| name.clone(), |sample| full_name(&sample, &name)), row))
        }))
    }

    /// The key of each row's name together with its values in the columns `more`.
    fn keys(self, table: &TextTable, more: &[usize]) -> Result<Vec<NameKey>> {
        let key = |(name, more): (String, Vec<String>)| match name.is_empty() {
            true => NAMELESS,
            false => key(&more.iter().fold(name, |text, value| text + "\0" + value)),
        };
        self.rows(table, more)?.map(|row| row.map(key)).collect()
    }
}

/// The cells of a fit or a store, and those of another table.
pub(super) struct CellLists<'a> {
    pub known: &'a TextTable,
    pub given: &'a TextTable,
    pub naming: Naming,
    /// The column of `given` that is being read, if it is a table of labels.
    pub labels: Option<usize>,
}

impl CellLists<'_> {
    /// The places, in each table, of the columns of samples that both have, apart from any that is `skipped`.
    fn shared_samples(&self, skipped: Option<usize>) -> (Vec<usize>, Vec<usize>) {
        let is_sample = |&(at, name): &(usize, &String)| headers::SAMPLE.fits(name) && Some(at) != skipped;
        let samples = self.given.header.iter().enumerate().filter(is_sample);
        samples.filter_map(|(at, name)| Some((self.known.named(name)?, at))).unzip()
    }

    fn refusal(&self, row: usize) -> Result<Error> {
        let name = self.naming.rows(self.given, &[])?.nth(row).transpose()?.unwrap_or_default().0;
        let cause =
            format!("the cell name {name:?} repeats, and no column of samples tells which cell is meant");
        let remedy =
            "make the names unique before fitting, or give both the same column of samples or batches";
        Ok(Error::input(&self.given.path, cause, remedy))
    }

    /// The known cell of each row. Several rows may list one cell only in a table of labels, whose reader checks
    /// that they agree.
    pub fn places(&self) -> Result<Places> {
        let known = Naming::FIRST_COLUMN.keys(self.known, &[])?;
        let given = self.naming.keys(self.given, &[])?;
        let mut pairs = Pairs::new(known.len(), given.len());
        pairs.add(&known, &given, |_, _| true);
        if pairs.doubtful(&known, &given, |_, _| true).is_none() {
            return Ok(pairs.places);
        }
        // The column of labels may have been corrected, so it is the last to be asked.
        let mut evidence = vec![self.shared_samples(self.labels), self.shared_samples(None)];
        evidence.dedup();
        for (known_samples, given_samples) in evidence.into_iter().filter(|samples| !samples.0.is_empty()) {
            // The samples are evidence only if they agree wherever the names alone decide, so all is paired anew.
            let mut by_sample = Pairs::new(known.len(), given.len());
            let known_keys = Naming::FIRST_COLUMN.keys(self.known, &known_samples)?;
            by_sample.add(&known_keys, &self.naming.keys(self.given, &given_samples)?, |_, _| true);
            if by_sample.doubtful(&known, &given, |_, _| true).is_none() {
                return Ok(by_sample.places);
            }
        }
        if self.labels.is_some() {
            let unpaired = pairs.unpaired(&known);
            for (place, &name) in pairs.places.iter_mut().zip(&given) {
                if let [(_, only)] = unpaired.with(name) {
                    *place = Some(*only);
                }
            }
        }
        pairs.doubtful(&known, &given, |_, _| true).map_or(Ok(pairs.places), |row| Err(self.refusal(row)?))
    }
}

/// Whether a table's first column counts up from 0, as it does where the rows had no names.
fn is_numbered(path: &Path) -> Result<bool> {
    let table = TableReader::open(path)?;
    let mut is_numbered = true;
    table.each_text(&table.names()[0], |row, name| {
        is_numbered = is_numbered && name.parse() == Ok(row);
        Ok(())
    })?;
    Ok(is_numbered)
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

fn nameless(given: &Path, items: &str) -> Error {
    let cause = format!(
        "its {items} have no names but their row numbers, which change when they are subset or sorted"
    );
    Error::input(
        given,
        cause,
        format!("name the {items} before fitting, or give the very counts that were fitted"),
    )
}

/// The place of each cell of the table `given` in the table `known`. Both are tables that a conversion wrote.
pub fn cell_places(known: &Path, given: &Path) -> Result<Places> {
    if is_numbered(given)? {
        return Err(nameless(given, "cells"));
    }
    let tables = [TextTable::open(known)?, TextTable::open(given)?];
    let lists =
        CellLists { known: &tables[0], given: &tables[1], naming: Naming::FIRST_COLUMN, labels: None };
    let places = lists.places()?;
    // A cell without a place may be one of the namesakes that are left over, renamed to make it unique.
    if let Some(row) = places.iter().position(Option::is_none) {
        let names = Naming::FIRST_COLUMN.keys(&tables[0], &[])?;
        let mut is_taken = vec![false; names.len()];
        places.iter().flatten().for_each(|&place| is_taken[place as usize] = true);
        let sorted = Sorted::of(&names, |_| true);
        if names.iter().zip(is_taken).any(|(&name, is_taken)| !is_taken && sorted.with(name).len() > 1) {
            let name = TableReader::open(given)?.name_at(row)?;
            let cause =
                format!("the fit's cell names repeat, and {name:?} may be one of them under a new name");
            return Err(Error::input(given, cause, "make the names unique before fitting"));
        }
    }
    require_some(places, known, given, "cells")
}

/// One of the names that a feature goes by.
type Name = for<'a> fn(Feature<'a>) -> Cow<'a, str>;

/// Seurat replaces the underscores in names.
const SYMBOL: Name = |feature| feature.name.replace('_', "-").into();

fn feature_keys<T>(path: &Path, of: impl Fn(Feature) -> T) -> Result<Vec<T>> {
    let mut keys = Vec::new();
    features::each_of(path, &mut |_, feature| keys.push(of(feature)))?;
    Ok(keys)
}

/// The key of each feature's symbol without any suffix that makes it unique, and the number in that suffix. scanpy
/// calls the second A "A-1", and R calls it "A.1".
fn without_suffixes(path: &Path) -> Result<Vec<(NameKey, usize)>> {
    feature_keys(path, |feature| {
        let symbol = SYMBOL(feature);
        let split =
            symbol.rsplit_once(['-', '.']).and_then(|(stem, end)| Some((key_of(stem), end.parse().ok()?)));
        split.unwrap_or((NAMELESS, 0))
    })
}

/// Gives the `known` symbols the keys that they have in the `given` list, where repeats have been made unique.
/// A symbol of which the lists have different numbers can be any of them, and gets no key. Returns how many
/// those are.
fn number_repeats(known: &mut [NameKey], given: &[NameKey], suffixes: &[(NameKey, usize)]) -> usize {
    let known_symbols = Sorted::of(known, |_| true);
    // Some symbols, such as NKX2-1, only look like copies.
    let is_copy = |row: usize| suffixes[row].1 > 0 && known_symbols.with(given[row]).is_empty();
    let stems: Vec<NameKey> = suffixes.iter().map(|suffix| suffix.0).collect();
    let mut undecided = 0;
    for copies in Sorted::of(&stems, is_copy).0.chunk_by(|a, b| a.0 == b.0) {
        let namesakes = known_symbols.with(copies[0].0);
        if copies.iter().all(|copy| suffixes[copy.1 as usize].1 < namesakes.len())
            && copies.len() + 1 == namesakes.len()
        {
            copies.iter().for_each(|&(_, row)| {
                known[namesakes[suffixes[row as usize].1].1 as usize] = given[row as usize]
            });
        } else {
            namesakes.iter().for_each(|namesake| known[namesake.1 as usize] = NAMELESS);
            undecided += namesakes.len();
        }
    }
    undecided
}

/// The place of each feature of the table `given` in the table `known`: by id, and then by symbol.
pub fn feature_places(known: &Path, given: &Path) -> Result<Places> {
    let [known_species, given_species] =
        [known, given].map(|path| feature_keys(path, |own| species(own.key())));
    let (known_species, given_species) = (known_species?, given_species?);
    if is_numbered(given)? {
        return Err(nameless(given, "features"));
    }
    let mut pairs = Pairs::new(known_species.len(), given_species.len());
    let keys = |path: &Path, name: Name| feature_keys(path, |feature| key_of(&name(feature)));
    let id: Name = |feature| feature.id.into();
    let stable_id: Name = |feature| feature.key().into();
    let standard_id: Name = |feature| standard(feature.key());
    let stable_ids = [keys(known, stable_id)?, keys(given, stable_id)?];
    pairs.add(&stable_ids[0], &stable_ids[1], |_, _| true);
    pairs.add(&keys(known, standard_id)?, &keys(given, standard_id)?, |_, _| true);
    // Two Ensembl ids of one species are two genes, even if they share a symbol.
    let may_be =
        |place: usize, row: usize| given_species[row] == 0 || given_species[row] != known_species[place];
    let mut symbols = [keys(known, SYMBOL)?, keys(given, SYMBOL)?];
    let [known_symbols, given_symbols] = &mut symbols;
    let undecided = number_repeats(known_symbols, given_symbols, &without_suffixes(given)?);
    pairs.add(known_symbols, given_symbols, may_be);
    let ids = [keys(known, id)?, keys(given, id)?];
    pairs.add(&ids[0], &ids[1], |place, row| may_be(place, row) && known_symbols[place] != NAMELESS);
    let is_same_id = |place: usize, row: usize| {
        known_symbols[place] != NAMELESS && (may_be(place, row) || stable_ids[0][place] == stable_ids[1][row])
    };
    let doubts =
        [pairs.doubtful(&ids[0], &ids[1], is_same_id), pairs.doubtful(known_symbols, given_symbols, may_be)];
    if let Some(row) = doubts.into_iter().flatten().next() {
        let name = TableReader::open(given)?.name_at(row)?;
        let cause = format!("the feature name {name:?} repeats, and no id tells which feature is meant");
        return Err(Error::input(
            given,
            cause,
            "make the names unique before fitting, or keep the features' ids",
        ));
    }
    if undecided > 0 && pairs.is_taken.contains(&false) {
        log::warn!(
            "up to {undecided} features are left out, since their symbols repeat and no id tells them apart"
        );
    }
    require_some(pairs.places, known, given, "features")
}

#[cfg(test)]
mod tests;

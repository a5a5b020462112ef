//! Matches names to rows. Repeated names are never merged: they are matched in order.

use std::path::Path;

use topicstream_store::Result;

use super::features::{self, Feature};
use super::index::NameIndex;
use crate::table::TableReader;

/// Hands out each row of a table at most once, by name.
pub struct Matcher {
    index: NameIndex,
    taken: Vec<bool>,
}

impl Matcher {
    /// The memory for a table of `cells` cells.
    pub fn bytes_for_cells(cells: usize) -> usize {
        cells * (NameIndex::BYTES_PER_NAME + 1)
    }

    /// The memory for a table of `features` features, each of which goes by up to four names.
    pub fn bytes_for_features(features: usize) -> usize {
        features * (4 * NameIndex::BYTES_PER_NAME + 1)
    }

    /// Matches the names in a table of cells.
    pub fn of_cells(path: &Path) -> Result<Self> {
        let table = TableReader::open(path)?;
        let index = NameIndex::build(table.rows(), |add| {
            table.each_text("cell", |row, name| {
                add(name, 0, row);
                Ok(())
            })
        })?;
        Ok(Self { index, taken: vec![false; table.rows()] })
    }

    /// Matches the features in a table by id, accession or symbol.
    pub fn of_features(path: &Path) -> Result<Self> {
        Self::by_names(path, |feature| [feature.id, feature.accession, feature.name, ""])
    }

    /// `names` gives the names of a feature, the most telling first.
    fn by_names(path: &Path, names: for<'a> fn(Feature<'a>) -> [&'a str; 4]) -> Result<Self> {
        let rows = TableReader::open(path)?.rows();
        let index = NameIndex::build(4 * rows, |add| {
            features::each(path, |row, feature| {
                let ranked = (0..).zip(names(feature)).filter(|(_, name)| !name.is_empty());
                ranked.for_each(|(rank, name)| add(name, rank, row));
                Ok(())
            })
        })?;
        Ok(Self { index, taken: vec![false; rows] })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.taken.len()
    }

    /// The first row that goes by `name` and has not been matched yet.
    pub fn take(&mut self, name: &str) -> Option<usize> {
        std::iter::from_fn(|| self.index.next_row(name))
            .find(|&row| !std::mem::replace(&mut self.taken[row], true))
    }
}

/// How the features of one table correspond to those of another.
#[derive(Debug, PartialEq)]
pub struct FeatureMatch {
    /// For each new feature, the known one that it is.
    pub places: Vec<Option<u32>>,
    /// How many were matched by symbol alone.
    pub by_symbol: usize,
}

/// An Ensembl id without its version; any other id as it is.
fn unversioned(id: &str) -> &str {
    id.split_once('.').filter(|_| id.starts_with("ENS")).map_or(id, |parts| parts.0)
}

/// Matches the table of features `new` to `known`: first by id, then by id without an Ensembl version,
/// then by symbol.
pub fn match_features(known: &Path, new: &Path) -> Result<FeatureMatch> {
    const KEY: u32 = 0;
    const STEM: u32 = 2;
    let mut matcher = Matcher::by_names(known, |f| [f.key(), f.id, unversioned(f.key()), f.name])?;
    let mut places = vec![None; TableReader::open(new)?.rows()];
    // A round tries one name of each unmatched feature. With a rank, a known feature must have the name there.
    let mut round = |name: for<'a> fn(Feature<'a>) -> &'a str, rank: Option<u32>| {
        let mut matched = 0;
        if places.contains(&None) {
            features::each(new, |row, feature| {
                let name = name(feature);
                if places[row].is_none() && rank.is_none_or(|rank| matcher.index.has(name, rank)) {
                    places[row] = matcher.take(name).map(|place| place as u32);
                    matched += usize::from(places[row].is_some());
                }
                Ok(())
            })?;
        }
        Result::Ok(matched)
    };
    round(|f| f.key(), Some(KEY))?;
    round(|f| unversioned(f.key()), Some(STEM))?;
    let by_symbol = round(|f| f.id, None)? + round(|f| f.name, None)?;
    Ok(FeatureMatch { places, by_symbol })
}

#[cfg(test)]
mod tests {
    use topicstream_store::output::{Existing, Outputs};

    use super::*;
    use crate::names::FeatureWriter;

    #[test]
    fn ids_win_over_symbols_and_repeats_match_in_order() {
        let folder = tempfile::tempdir().unwrap();
        let table = |file: &str, features: &[(&str, &str)]| {
            let file = Outputs::default().file(&folder.path().join(file), Existing::Keep).unwrap();
            let mut writer = FeatureWriter::new(file.draft().unwrap());
            features
                .iter()
                .for_each(|&(id, name)| writer.push(Feature { name, ..Feature::named(id) }).unwrap());
            writer.finish().unwrap().commit().unwrap();
            file.path().to_owned()
        };
        let known = table("known", &[("ENSG1.4", "A"), ("ENSG2", "B"), ("x", "C"), ("x", "D")]);
        let new = table("new", &[("B", "B"), ("ENSG2", "b"), ("x", "?"), ("x", "?"), ("ENSG1", "a")]);
        let places = vec![None, Some(1), Some(2), Some(3), Some(0)];
        assert_eq!(match_features(&known, &new).unwrap(), FeatureMatch { places, by_symbol: 0 });
        let symbol = table("symbol", &[("D", "D")]);
        assert_eq!(
            match_features(&known, &symbol).unwrap(),
            FeatureMatch { places: vec![Some(3)], by_symbol: 1 }
        );
    }
}

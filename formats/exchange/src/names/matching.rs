//! Matches names to rows. Repeated names are never merged: they are matched in order.

use std::borrow::Cow;
use std::path::Path;

use serde::Serialize;
use topicstream_store::{Error, Result, listing, message, option};

use super::features::{self, Feature};
use super::index::{NameIndex, key};
use crate::table::TableReader;

/// The ranks of the names that a feature goes by, the most telling first.
const KEY: u32 = 0;
const STANDARD: u32 = 1;
const ID: u32 = 2;
const SYMBOL: u32 = 3;
/// Unless told otherwise, two sets of features must share this much of the smaller.
const LEAST_OVERLAP: f64 = 0.25;
/// The features that a message shows of each side.
const EXAMPLES: usize = 3;

/// An Ensembl id without its version, an interval as `chr1:10-20`, and any other id as it is.
pub(crate) fn standard(id: &str) -> Cow<'_, str> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    if let Some((stem, rest)) = id.split_once('.').filter(|_| species(id) != 0) {
        // What follows the version, such as _PAR_Y, marks another feature.
        return format!("{stem}{}", rest.trim_start_matches(|c: char| c.is_ascii_digit())).into();
    }
    let mut parts = id.rsplitn(3, [':', '-', '_']);
    match (parts.next(), parts.next(), parts.next()) {
        (Some(end), Some(start), Some(chromosome))
            if is_number(start) && is_number(end) && (id.starts_with("chr") || id.contains(':')) =>
        {
            format!("chr{}:{start}-{end}", chromosome.trim_start_matches("chr")).into()
        }
        _ => id.into(),
    }
}

/// A hash of the letters that an Ensembl id starts with, which tell its species; 0 for any other id.
pub(super) fn species(id: &str) -> u32 {
    let digits =
        id.find(|c: char| c.is_ascii_digit()).filter(|&at| id.starts_with("ENS") && id.len() >= at + 6);
    digits.map_or(0, |at| key(&id[..at])[0] | 1)
}

/// Passes each name of a feature, and its rank, to `add`.
fn each_name(feature: Feature, mut add: impl FnMut(&str, u32)) {
    add(feature.key(), KEY);
    add(&standard(feature.key()), STANDARD);
    if feature.id != feature.key() {
        add(feature.id, ID);
    }
    if feature.name != feature.id && !crate::table::is_missing(feature.name) {
        add(feature.name, SYMBOL);
    }
}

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
        features * (4 * NameIndex::BYTES_PER_NAME + size_of::<u32>() + 1)
    }

    /// Matches the names in a table of cells.
    pub fn of_cells(path: &Path) -> Result<Self> {
        let table = TableReader::open(path)?;
        Ok(Self { index: NameIndex::of_column(&table, "cell")?, taken: vec![false; table.rows()] })
    }

    /// Matches the features in a table by id, accession or symbol.
    pub fn of_features(path: &Path) -> Result<Self> {
        let known = FeatureMatcher::of_table(path)?;
        Ok(Self { taken: vec![false; known.len()], index: known.index })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.taken.len()
    }

    /// The first row that goes by `name` and has not been matched yet.
    pub fn take(&mut self, name: &str) -> Option<usize> {
        let mut take = |name: &str| {
            std::iter::from_fn(|| self.index.next_row(name))
                .find(|&row| !std::mem::replace(&mut self.taken[row], true))
        };
        take(name).or_else(|| take(&standard(name)))
    }
}

/// How features are matched between inputs, and between an input and a fit.
// A store records these fields by name and in this order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FeatureMatching {
    /// Whether features that are only numbered may be matched by those numbers.
    pub by_number: bool,
    /// The share of the smaller set of features that must match. The default is 0.25.
    pub min_overlap: Option<f64>,
}

/// Calls its argument with the number of each feature of a list, and the feature.
pub type EachFeature<'a> = &'a dyn Fn(&mut dyn FnMut(usize, Feature)) -> Result<()>;

/// What a look at some features shows.
#[derive(Default)]
struct Look {
    count: usize,
    examples: Vec<String>,
    /// How many have nothing but a number, and how many of those have that of their row.
    numbers: usize,
    row_numbers: usize,
}

impl Look {
    fn add(&mut self, row: usize, feature: Feature) {
        self.count += 1;
        if self.examples.len() < EXAMPLES {
            self.examples.push(feature.key().to_owned());
        }
        if let Ok(number) = feature.id.parse::<usize>()
            && feature.accession.is_empty()
        {
            self.numbers += 1;
            self.row_numbers += usize::from(number == row || number == row + 1);
        }
    }

    fn is_by_row(&self) -> bool {
        self.row_numbers == self.count
    }
}

/// How some new features correspond to the known ones.
#[derive(Debug, PartialEq)]
pub struct FeatureMatch {
    /// For each new feature, the known one that it is.
    pub places: Vec<Option<u32>>,
    /// How many were matched by symbol alone.
    pub by_symbol: usize,
}

/// The features that are known so far. This is the one place where two sets of features are matched.
#[derive(Default)]
pub struct FeatureMatcher {
    index: NameIndex,
    species: Vec<u32>,
    look: Look,
}

impl FeatureMatcher {
    /// Knows the features of a table.
    pub fn of_table(path: &Path) -> Result<Self> {
        let mut known = Self::default();
        let rows = TableReader::open(path)?.rows();
        known.learn(rows, &|visit| features::each_of(path, visit), |row| Some(row as u32)).map(|()| known)
    }

    /// The number of known features.
    pub(crate) fn len(&self) -> usize {
        self.species.len()
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.index.names() * NameIndex::BYTES_PER_NAME + self.len() * (2 * size_of::<u32>() + 1)
    }

    /// Takes up to `count` features as the known ones at `place`. A place after the last is a new
    /// feature, and a known one gains any name that it lacks.
    pub fn learn(
        &mut self,
        count: usize,
        each: EachFeature,
        place: impl Fn(usize) -> Option<u32>,
    ) -> Result<()> {
        // Most features of a later input are known by the same name already.
        let mut is_news = vec![self.len() == 0; count];
        if self.len() > 0 {
            each(&mut |row, feature| {
                is_news[row] = place(row)
                    .is_some_and(|place| place as usize >= self.len() || !self.index.has(feature.key(), KEY))
            })?;
        }
        self.index.extend(4 * is_news.iter().filter(|&&is_news| is_news).count(), |add| {
            each(&mut |row, feature| {
                let Some(place) = place(row).filter(|_| is_news[row]) else { return };
                each_name(feature, |name, rank| add(name, rank, place as usize));
                if place as usize == self.species.len() {
                    self.look.add(row, feature);
                    self.species.push(species(feature.key()));
                }
            })
        })
    }

    /// Matches up to `count` new features: by id, then by its standard form, then by symbol. Messages call
    /// them `input`, and the known features `known`.
    pub fn find(
        &mut self,
        count: usize,
        each: EachFeature,
        matching: FeatureMatching,
        input: &Path,
        known: &str,
    ) -> Result<FeatureMatch> {
        let mut look = Look::default();
        each(&mut |row, feature| look.add(row, feature))?;
        if !matching.by_number && (look.is_by_row() || (self.look.is_by_row() && look.numbers == look.count))
        {
            let cause = format!(
                "its features have only numbers, which may stand for other features than those of {known}"
            );
            let remedy = message![
                "name the features, or pass ",
                option("match_by_number"),
                " if equal numbers are equal features"
            ];
            return Err(Error::input(input, cause, remedy));
        }

        let mut places = vec![None; count];
        let mut taken = vec![false; self.len()];
        let mut matched = 0;
        // A round tries one name of each unmatched feature. With a rank, a known feature must have the name there.
        let mut round = |name: for<'a> fn(Feature<'a>) -> Cow<'a, str>, rank: Option<u32>| {
            let before = matched;
            if matched < look.count {
                each(&mut |row, feature| {
                    let name = name(feature);
                    if places[row].is_some() || rank.is_some_and(|rank| !self.index.has(&name, rank)) {
                        return;
                    }
                    // Two Ensembl ids of one species are two genes, even if they share a symbol.
                    let own = if rank.is_some() { 0 } else { species(feature.key()) };
                    let is_free = |&place: &usize| {
                        (own == 0 || own != self.species[place])
                            && !std::mem::replace(&mut taken[place], true)
                    };
                    places[row] = std::iter::from_fn(|| self.index.next_row(&name))
                        .find(is_free)
                        .map(|place| place as u32);
                    matched += usize::from(places[row].is_some());
                })?;
            }
            Result::Ok(matched - before)
        };
        round(|feature| feature.key().into(), Some(KEY))?;
        round(|feature| standard(feature.key()), Some(STANDARD))?;
        let by_symbol =
            round(|feature| feature.id.into(), None)? + round(|feature| feature.name.into(), None)?;
        self.index.take_back();
        let least = matching.min_overlap.unwrap_or(LEAST_OVERLAP) * look.count.min(self.len()) as f64;
        if matched > 0 && matched as f64 >= least {
            return Ok(FeatureMatch { places, by_symbol });
        }
        let shared = if matched == 0 {
            "no feature id or symbol".to_owned()
        } else {
            format!("only {matched} of its {} features", look.count)
        };
        let cause = format!(
            "shares {shared} with {known}: it has {}, against {}",
            listing(&look.examples),
            listing(&self.look.examples)
        );
        let remedy = message![
            "give both the same species, peaks and kind of feature id, or lower ",
            option("min_overlap")
        ];
        Err(Error::input(input, cause, remedy))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Names<'a> = &'a [(&'a str, &'a str)];

    fn each(names: Names, visit: &mut dyn FnMut(usize, Feature)) -> Result<()> {
        names
            .iter()
            .enumerate()
            .for_each(|(row, &(id, name))| visit(row, Feature { name, ..Feature::named(id) }));
        Ok(())
    }

    fn find(known: Names, new: Names) -> Result<Vec<Option<u32>>> {
        let mut matcher = FeatureMatcher::default();
        matcher.learn(known.len(), &|visit| each(known, visit), |row| Some(row as u32))?;
        let found = matcher.find(
            new.len(),
            &|visit| each(new, visit),
            FeatureMatching::default(),
            Path::new("new"),
            "known",
        );
        Ok(found?.places)
    }

    #[test]
    fn ids_win_over_symbols_and_repeats_match_in_order() {
        let known = [("ENSG000001.4", "A"), ("ENSG000002", "B"), ("x", "C"), ("x", "D")];
        let new = [("B", "B"), ("ENSG000002", "b"), ("x", "?"), ("x", "?"), ("ENSG000001", "a")];
        assert_eq!(find(&known, &new).unwrap(), [None, Some(1), Some(2), Some(3), Some(0)]);
        assert_eq!(find(&known, &[("D", "D")]).unwrap(), [Some(3)]);
    }

    #[test]
    fn a_symbol_does_not_join_two_genes_of_one_species() {
        let known = [("ENSG000001.4", "A"), ("ENSG000002", "B"), ("ENSG000003", "C")];
        let new = [("ENSG000001.4_PAR_Y", "A"), ("ENSG000009", "B"), ("ENSMFAG000003", "C")];
        assert_eq!(find(&known, &new).unwrap(), [None, None, Some(2)]);
    }

    #[test]
    fn intervals_match_however_they_are_spelled_and_row_numbers_never() {
        let known = [("chr1:10-20", ""), ("chrUn_x:5-9", ""), ("chr2:1-2", "")];
        let new = [("2:1-2", "a"), ("chr1_10_20", "b"), ("chrUn_x-5-9", "c")];
        assert_eq!(find(&known, &new).unwrap(), [Some(2), Some(0), Some(1)]);
        assert!(find(&[("0", "0"), ("1", "1")], &[("0", "0"), ("1", "1")]).is_err());
    }
}

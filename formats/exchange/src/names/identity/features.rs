//! Which features of two lists are the same.

use std::borrow::Cow;
use std::path::Path;

use topicstream_store::{Error, Result};

use super::{NAMELESS, Pairs, Places, Sorted, key_of, require_names, require_some};
use crate::names::matching::{species, standard};
use crate::names::{Feature, NameKey, features};
use crate::table::TableReader;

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
    require_names(known, given, "features")?;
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

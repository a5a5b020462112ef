//! Matches names to rows. Repeated names are never merged: they are matched in order.

use std::collections::{HashMap, HashSet};

use topicstream_formats::labels::Feature;

pub struct Matcher {
    /// For each name, the rows that go by it, last first.
    rows: HashMap<String, Vec<u32>>,
    taken: Vec<bool>,
}

impl Matcher {
    /// `rows` gives the names of each row, the most telling first.
    pub fn new<const N: usize>(rows: impl Iterator<Item = [String; N]>) -> Self {
        let mut rows: Vec<[String; N]> = rows.collect();
        let mut this = Self { rows: HashMap::new(), taken: vec![false; rows.len()] };
        for kind in (0..N).rev() {
            for (row, names) in
                rows.iter_mut().enumerate().rev().filter(|(_, names)| N == 1 || !names[kind].is_empty())
            {
                this.rows.entry(std::mem::take(&mut names[kind])).or_default().push(row as u32);
            }
        }
        this
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.taken.len()
    }

    /// The first row that goes by `name` and has not been matched yet.
    pub fn take(&mut self, name: &str) -> Option<usize> {
        let rows = self.rows.get_mut(name)?;
        std::iter::from_fn(|| rows.pop())
            .map(|row| row as usize)
            .find(|&row| !std::mem::replace(&mut self.taken[row], true))
    }
}

/// Matches features by id, accession or symbol.
pub fn by_any_name(features: &[Feature]) -> Matcher {
    Matcher::new(
        features.iter().map(|feature| [feature.id.clone(), feature.accession.clone(), feature.name.clone()]),
    )
}

/// For each of `new`, the feature of `known` that it is: first by id, then by id without an Ensembl
/// version, then by symbol. Also returns how many were matched by symbol alone.
pub fn match_features(known: &[Feature], new: &[Feature]) -> (Vec<Option<usize>>, usize) {
    let unversioned = |id: &str| {
        id.split_once('.').filter(|_| id.starts_with("ENS")).map_or(id, |parts| parts.0).to_owned()
    };
    let mut matcher = Matcher::new(
        known.iter().map(|f| [f.key().to_owned(), f.id.clone(), unversioned(f.key()), f.name.clone()]),
    );
    let ids: HashSet<&str> = known.iter().map(Feature::key).collect();
    let mut places: Vec<Option<usize>> =
        new.iter().map(|f| ids.get(f.key()).and_then(|id| matcher.take(id))).collect();
    let stems: HashSet<String> = ids.into_iter().map(unversioned).collect();
    let by_stem = |f: &Feature| stems.get(&unversioned(f.key())).cloned();
    for name in
        [&by_stem as &dyn Fn(&Feature) -> Option<String>, &|f| Some(f.id.clone()), &|f| Some(f.name.clone())]
    {
        let unmatched = places.iter_mut().zip(new).filter(|(place, _)| place.is_none());
        unmatched.for_each(|(place, f)| *place = name(f).and_then(|name| matcher.take(&name)));
    }
    let by_symbol = places
        .iter()
        .zip(new)
        .filter(|(place, f)| place.is_some_and(|j| unversioned(known[j].key()) != unversioned(f.key())));
    let by_symbol = by_symbol.count();
    (places, by_symbol)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_win_over_symbols_and_repeats_match_in_order() {
        let feature = |id: &str, name: &str| Feature { name: name.into(), ..Feature::named(id) };
        let known = [feature("ENSG1.4", "A"), feature("ENSG2", "B"), feature("x", "C"), feature("x", "D")];
        let new = [
            feature("B", "B"),
            feature("ENSG2", "b"),
            feature("x", "?"),
            feature("x", "?"),
            feature("ENSG1", "a"),
        ];
        assert_eq!(match_features(&known, &new), (vec![None, Some(1), Some(2), Some(3), Some(0)], 0));
        assert_eq!(match_features(&known, &[feature("D", "D")]), (vec![Some(3)], 1));
    }
}

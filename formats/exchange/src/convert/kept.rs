//! Which cells and features of a single input a store has.

use serde::{Deserialize, Serialize};

use super::selection::{DROPPED, Member, Selection};
use crate::names::identity::Places;
use crate::read::part::Part;

/// Whether each cell and each feature is kept. Those that are stay in their order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "Packed", from = "Packed")]
pub struct Kept {
    /// For each cell.
    pub cells: Vec<bool>,
    /// For each feature.
    pub features: Vec<bool>,
}

/// As a manifest has it: the lengths of the runs that are kept and dropped in turn, starting with a kept one.
#[derive(Serialize, Deserialize)]
struct Packed {
    cells: Vec<u32>,
    features: Vec<u32>,
}

impl From<Kept> for Packed {
    fn from(Kept { cells, features }: Kept) -> Self {
        let runs = |keep: Vec<bool>| {
            let lengths = keep.chunk_by(|a, b| a == b).map(|run| run.len() as u32);
            (keep.first() == Some(&false)).then_some(0).into_iter().chain(lengths).collect()
        };
        Self { cells: runs(cells), features: runs(features) }
    }
}

impl From<Packed> for Kept {
    fn from(Packed { cells, features }: Packed) -> Self {
        let keep = |runs: Vec<u32>| {
            let runs = runs.into_iter().zip([true, false].into_iter().cycle());
            runs.flat_map(|(length, keep)| std::iter::repeat_n(keep, length as usize)).collect()
        };
        Self { cells: keep(cells), features: keep(features) }
    }
}

impl Kept {
    /// What a selection keeps, if it has one input.
    pub(super) fn of(selection: &Selection) -> Option<Self> {
        let [member] = &selection.members[..] else { return None };
        Some(Self {
            cells: member.keep.clone(),
            features: member.places.iter().map(|&place| place != DROPPED).collect(),
        })
    }

    /// Everything in a part.
    pub(super) fn all_of(part: &Part) -> Self {
        Self { cells: vec![true; part.names.cells], features: vec![true; part.names.features] }
    }

    /// The places that the input's cells and features have among those that are kept.
    pub fn places(&self) -> [Places; 2] {
        [&self.cells, &self.features].map(|keep| {
            let mut places = 0..;
            keep.iter().map(|&keep| if keep { places.next() } else { None }).collect()
        })
    }

    /// Selects from `part`; `None` if that has another shape.
    pub(super) fn select<'a>(&self, part: Part<'a>) -> Option<Selection<'a>> {
        let [_, places] = self.places();
        let fits = (part.names.cells, part.names.features) == (self.cells.len(), places.len());
        let features = places.iter().flatten().count();
        let places = places.into_iter().map(|place| place.unwrap_or(DROPPED)).collect();
        fits.then(|| Selection { members: vec![Member { part, keep: self.cells.clone(), places }], features })
    }
}

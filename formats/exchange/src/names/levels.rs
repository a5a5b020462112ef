//! The distinct labels of the cells, and which each cell has.

use indexmap::IndexSet;
use topicstream_store::memory::Held;
use topicstream_store::{Memory, Result};

use super::labels::CellLabels;

/// What a label takes in a set that may be about to double, besides its text.
const BYTES_PER_LEVEL: usize = 96;
const UNLABELLED: u32 = u32::MAX;

/// A label for each cell that has one, as a number.
pub struct Levels {
    /// The distinct labels in sorted order, with whole numbers last and by their value.
    pub names: Vec<String>,
    /// The categories from the lowest up, if they are ordered.
    pub ranking: Vec<String>,
    codes: Vec<u32>,
    _held: Held,
}

impl Levels {
    /// Reads the labels of `cells` cells.
    pub fn read(labels: &CellLabels, cells: usize, memory: &Memory) -> Result<Self> {
        Self::collect(|visit| labels.each(visit), labels.ranking(), cells, memory)
    }

    /// Takes the labels with which `each` calls its argument.
    pub(super) fn collect(
        each: impl FnOnce(&mut dyn FnMut(usize, &str) -> Result<()>) -> Result<()>,
        ranking: Option<Vec<String>>,
        cells: usize,
        memory: &Memory,
    ) -> Result<Self> {
        let mut bytes = cells * size_of::<u32>();
        let mut held = memory.hold(bytes, "the cells' labels")?;
        let mut found = IndexSet::<String, foldhash::fast::RandomState>::default();
        let mut codes = vec![UNLABELLED; cells];
        each(&mut |cell, label| {
            if !found.contains(label) {
                bytes += label.len() + BYTES_PER_LEVEL;
                held.grow_to(bytes)?;
                found.insert(label.to_owned());
            }
            codes[cell] = found.get_index_of(label).expect("just inserted") as u32;
            Ok(())
        })?;
        let mut sorted: Vec<(String, usize)> = found.into_iter().zip(0..).collect();
        sorted.sort_unstable_by(|a, b| (a.0.parse::<i64>().ok(), &a.0).cmp(&(b.0.parse().ok(), &b.0)));
        let mut places = vec![0; sorted.len()];
        (0..).zip(&sorted).for_each(|(place, level)| places[level.1] = place);
        codes.iter_mut().filter(|code| **code != UNLABELLED).for_each(|code| *code = places[*code as usize]);
        let names = sorted.into_iter().map(|level| level.0).collect();
        Ok(Self { names, ranking: ranking.unwrap_or_default(), codes, _held: held })
    }

    /// The place in [`Self::names`] of a cell's label.
    pub fn of(&self, cell: usize) -> Option<usize> {
        Some(self.codes[cell]).filter(|&code| code != UNLABELLED).map(|code| code as usize)
    }
}

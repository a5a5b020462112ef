//! The cells and features of the parts that will make up the store.

use topicstream_store::chunks::Chunk;
use topicstream_store::codec::Decoder;
use topicstream_store::{Result, Rows, Watch};

use crate::names::{Feature, features};
use crate::read::part::Part;

/// The place of a feature that the store will not have.
pub(super) const DROPPED: u32 = u32::MAX;

/// One input's share of a [`Selection`].
pub(super) struct Member<'a> {
    pub part: Part<'a>,
    /// Which of its cells are kept.
    pub keep: Vec<bool>,
    /// Where each of its features goes. A feature's place is above those of all that were met before it.
    pub places: Vec<u32>,
}

pub(super) struct Selection<'a> {
    pub members: Vec<Member<'a>>,
    /// The number of features.
    pub features: usize,
}

impl Selection<'_> {
    /// The memory for inputs with this many cells and features in all, and for a filter's verdicts.
    pub fn bytes(cells: usize, listed_features: usize) -> usize {
        2 * cells + size_of::<u32>() * listed_features
    }

    pub fn cells(&self) -> usize {
        self.members.iter().map(|member| member.keep.iter().filter(|&&keep| keep).count()).sum()
    }

    /// The nonzeros before any filter.
    pub fn nonzeros(&self) -> u64 {
        self.members.iter().flat_map(|member| &member.part.chunks).map(|chunk| chunk.nonzeros).sum()
    }

    /// Calls `visit` with each feature in order, as the first input that has it names it.
    pub fn each_feature(&self, mut visit: impl FnMut(Feature) -> Result<()>) -> Result<()> {
        let mut next = 0;
        for member in &self.members {
            if member.places.contains(&next) {
                features::each(&member.part.feature_table(), |own, feature| {
                    if member.places[own] != next {
                        return Ok(());
                    }
                    next += 1;
                    visit(feature)
                })?;
            }
        }
        Ok(())
    }

    /// Drops the features for which `keep` is false.
    pub fn retain_features(&mut self, keep: &[bool]) {
        self.features = 0;
        let place = |&keep: &bool| {
            self.features += usize::from(keep);
            if keep { self.features as u32 - 1 } else { DROPPED }
        };
        let places: Vec<u32> = keep.iter().map(place).collect();
        for place in self.members.iter_mut().flat_map(|member| &mut member.places) {
            *place = places.get(*place as usize).copied().unwrap_or(DROPPED);
        }
    }

    /// Drops the selected cells for which `keep` is false.
    pub fn retain_cells(&mut self, keep: &[bool]) {
        let selected = self.members.iter_mut().flat_map(|member| &mut member.keep).filter(|kept| **kept);
        selected.zip(keep).for_each(|(kept, &keep)| *kept = keep);
    }

    /// The number of batches in which the counts are streamed.
    pub fn batches(&self) -> usize {
        self.members.iter().map(|member| member.part.chunks.len()).sum()
    }

    /// Streams the selected counts in order, for work that cannot be saved.
    pub fn scan(&self, task: &str, watch: &Watch, mut visit: impl FnMut(Rows) + Send) -> Result<()> {
        let mut done = 0;
        self.scan_from(0, |rows| {
            visit(rows);
            done += 1;
            watch.step(task, done, self.batches())
        })
    }

    /// Streams the selected counts in order, from batch number `first` on.
    pub fn scan_from(
        &self,
        mut first: usize,
        mut visit: impl FnMut(Rows) -> Result<()> + Send,
    ) -> Result<()> {
        for member in &self.members {
            if first < member.part.chunks.len() {
                let is_whole = member.keep.iter().all(|&keep| keep)
                    && member.places.iter().copied().eq(0..member.places.len() as u32);
                let select = |chunk: &Chunk, decoder: Decoder<f64>| {
                    decoder
                        .rows()
                        .map(|rows| if is_whole { rows } else { member.select(&rows, chunk.span().start) })
                };
                member
                    .part
                    .rows()?
                    .scan_packed(first..member.part.chunks.len(), select, |_, rows| visit(rows))?;
            }
            first = first.saturating_sub(member.part.chunks.len());
        }
        Ok(())
    }
}

impl Member<'_> {
    fn select(&self, rows: &Rows, first: usize) -> Rows {
        let mut selected = Rows::with_capacity(rows.indices.len());
        for ((indices, values), _) in rows.lines().zip(&self.keep[first..]).filter(|line| *line.1) {
            let placed = indices.iter().map(|&j| self.places[j as usize]).zip(values);
            placed.filter(|entry| entry.0 != DROPPED).for_each(|(place, &value)| selected.push(place, value));
            selected.end_line();
        }
        selected.canonicalise();
        selected
    }
}

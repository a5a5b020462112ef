//! Where the reader of a checkpoint gets the engine's H from.

use std::io::{Read, Seek};
use std::sync::Arc;

use topicstream_engine::solver::Factor;
use topicstream_engine::solver::sharing::Slab;
use topicstream_kernels::Real;
use topicstream_store::Result;
use topicstream_store::envelope::Reader;

pub enum CellFactors<'a, T> {
    /// From the checkpoint, whole.
    Whole,
    /// From the checkpoint, which has all the cells and this many topics; only the slab's rows are kept.
    Cut(&'a Arc<Slab>, usize),
    /// They have been read from files of their own.
    Loaded(std::vec::IntoIter<Factor<T>>),
}

impl<T: Real> CellFactors<'_, T> {
    /// For a fit of the search, which every rank holds whole.
    pub fn uncut(self) -> Self {
        if let Self::Cut(..) = self { Self::Whole } else { self }
    }

    pub fn next(&mut self, reader: &mut Reader<impl Read + Seek>) -> Result<Factor<T>> {
        let h = match *self {
            Self::Whole => return super::factors::read_factor(reader),
            Self::Loaded(ref mut copies) => copies.next(),
            Self::Cut(slab, k) => {
                let mut h = Factor::zeros_in(Some(slab), slab.cells, k);
                let has_topics = reader.value::<usize>()? == k;
                reader.array_part(slab.cells * k, slab.held.start * k, h.values_mut())?;
                has_topics.then_some(h)
            }
        };
        h.filter(Factor::is_valid).ok_or_else(|| reader.damaged("a factor is not valid"))
    }
}

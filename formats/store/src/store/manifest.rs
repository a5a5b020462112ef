//! What a store's manifest says.

use crate::chunks::{Chunk, MAX_LINES};
use crate::digest::Digest;
use crate::matrix::{MAX_SIDE, Totals, WHOLE_COLUMNS};

/// How a store came to be.
#[derive(Clone, Debug, Default)]
pub struct Origin {
    /// The inputs and options, as JSON. Equal recipes give equal stores.
    pub recipe: String,
    /// What the conversion had to say about its inputs.
    pub notes: Vec<String>,
}

pub struct Manifest {
    pub totals: Totals,
    pub rows: Vec<Chunk>,
    pub columns: Vec<Chunk>,
    /// The digests of the tables of cells and of features.
    pub names: [Digest; 2],
    pub origin: Origin,
}

impl Manifest {
    /// Whether its chunks cover the matrix exactly.
    pub fn is_consistent(&self) -> bool {
        let cells = self.totals.cells.len();
        let features = self.totals.features.len();
        let packed = |chunks: &[Chunk]| {
            let sound = |c: &Chunk| {
                (1..=MAX_LINES).contains(&(c.lines as usize))
                    && c.bytes > 0
                    && c.longest <= c.width
                    && c.nonzeros <= u64::from(c.lines) * u64::from(c.longest)
            };
            chunks.iter().try_fold(0, |at, c| (c.offset == at && sound(c)).then(|| c.end())).is_some()
                && chunks.iter().try_fold(0, |sum, c| c.nonzeros.checked_add(sum))
                    == Some(self.totals.nonzeros)
        };
        let tiled = |range: &[Chunk]| {
            let same = |c: &Chunk| c.lines == range[0].lines && c.width as usize <= WHOLE_COLUMNS;
            range.iter().all(same) && covers(range.iter().map(Chunk::across), cells)
        };
        let ranges = || self.columns.chunk_by(|a, b| a.first == b.first);
        [cells, features].iter().all(|side| (1..=MAX_SIDE).contains(side))
            && packed(&self.rows)
            && packed(&self.columns)
            && self.rows.iter().all(|c| c.across() == (0..features))
            && covers(self.rows.iter().map(Chunk::span), cells)
            && covers(ranges().map(|range| range[0].span()), features)
            && ranges().all(|range| tiled(range) && Some(range.len()) == ranges().next().map(<[_]>::len))
    }
}

fn covers(mut spans: impl Iterator<Item = std::ops::Range<usize>>, length: usize) -> bool {
    spans.try_fold(0, |at, span| (span.start == at && !span.is_empty()).then_some(span.end)) == Some(length)
}

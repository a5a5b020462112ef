//! Finds out whether a column of a long table has one value for each id, and keeps those values.

use std::path::{Path, PathBuf};

use arrow_array::{ArrayRef, UInt32Array};
use arrow_schema::DataType;
use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};

use crate::{names, table};

pub(super) struct FirstValues {
    /// A hash of each id's value; `None` once some id has had two.
    hashes: Option<Vec<u32>>,
    pieces: Vec<ArrayRef>,
    bytes: usize,
    held: Held,
}

/// A value for each id, in the order in which the ids first came.
pub(super) struct Values {
    values: ArrayRef,
    path: PathBuf,
    _held: Held,
}

fn take(values: &ArrayRef, rows: &[u32], path: &Path) -> Result<ArrayRef> {
    arrow_select::take::take(values, &UInt32Array::from(rows.to_vec()), None)
        .map_err(|e| Error::malformed(path, e))
}

impl FirstValues {
    pub fn new(memory: &Memory) -> Result<Self> {
        Ok(Self {
            hashes: Some(Vec::new()),
            pieces: Vec::new(),
            bytes: 0,
            held: memory.hold(0, "the annotations of a long table")?,
        })
    }

    pub fn varies(&self) -> bool {
        self.hashes.is_none()
    }

    /// Takes some rows. `ids` numbers their ids in the order in which those first came.
    pub fn add(&mut self, ids: &[u32], values: &ArrayRef, path: &Path) -> Result<()> {
        let Some(hashes) = &mut self.hashes else { return Ok(()) };
        let mut firsts = Vec::new();
        for ((row, &id), text) in (0..).zip(ids).zip(&table::as_texts(values, path)?) {
            let hash = names::key(text.unwrap_or_default())[0];
            if id as usize == hashes.len() {
                hashes.push(hash);
                firsts.push(row);
            } else if hashes[id as usize] != hash {
                self.hashes = None;
                self.pieces = Vec::new();
                return Ok(());
            }
        }
        if firsts.is_empty() {
            return Ok(());
        }
        let kind = table::plain_type(values.data_type());
        let kind = if kind == DataType::Utf8 { DataType::LargeUtf8 } else { kind };
        let piece = table::cast(&take(values, &firsts, path)?, &kind, path)?;
        // The pieces are joined once, and the hashes may be about to double.
        self.bytes += 2 * (piece.get_array_memory_size() + firsts.len() * size_of::<u32>());
        self.pieces.push(piece);
        self.held.grow_to(self.bytes)
    }

    pub fn finish(self, path: &Path) -> Result<Values> {
        Ok(Values { values: table::concat(&self.pieces, path)?, path: path.to_owned(), _held: self.held })
    }
}

impl Values {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }
    pub fn at(&self, ids: &[u32]) -> Result<ArrayRef> {
        take(&self.values, ids, &self.path)
    }
}

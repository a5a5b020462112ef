//! Groups entries by cell, spilling sorted runs to disk when they outgrow memory.

use std::ops::Range;
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use crate::chunks::{ChunkFile, ChunkWriter, Encoded};
use crate::output::Draft;
use crate::{Result, Rows};

/// Entries in a chunk of a run. Merging holds one such chunk per run.
const RUN_CHUNK: usize = 1 << 11;

/// Cell in the high half of the key, feature in the low half.
type Entry = (u64, f64);

fn cell_of(entry: &Entry) -> usize {
    (entry.0 >> 32) as usize
}

pub(super) struct Sorter {
    folder: PathBuf,
    capacity: usize,
    entries: Vec<Entry>,
    spilled: Option<ChunkWriter>,
    /// The chunks of each run.
    runs: Vec<Range<usize>>,
}

/// A place in a run.
struct Cursor {
    chunks: Range<usize>,
    cells: Range<usize>,
    rows: Rows,
}

impl Cursor {
    /// Adds the run's entries for `cell` to `line`. Cells must be asked for in order.
    fn fetch(&mut self, file: &ChunkFile, cell: usize, line: &mut Rows) -> Result<()> {
        if cell >= self.cells.end
            && let Some(index) = self.chunks.next()
        {
            (self.cells, self.rows) = (file.chunks[index].span(), file.rows(index)?);
        }
        if self.cells.contains(&cell) {
            let (features, values) = self.rows.line(cell - self.cells.start);
            line.extend(features, values);
        }
        Ok(())
    }
}

impl Sorter {
    pub fn new(folder: &Path, memory: usize) -> Self {
        let capacity = (memory / size_of::<Entry>()).max(RUN_CHUNK);
        Self { folder: folder.to_owned(), capacity, entries: Vec::new(), spilled: None, runs: Vec::new() }
    }

    pub fn push(&mut self, cell: u32, feature: u32, value: f64) -> Result<()> {
        self.entries.push((u64::from(cell) << 32 | u64::from(feature), value));
        if self.entries.len() == self.capacity { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        self.entries.par_sort_unstable_by_key(|entry| entry.0);
        let out = match &mut self.spilled {
            Some(out) => out,
            none => none.insert(ChunkWriter::new(Draft::scratch(&self.folder)?)),
        };
        let start = out.chunks.len();
        let mut cells = self.entries.chunk_by(|a, b| cell_of(a) == cell_of(b)).peekable();
        while let Some(first) = cells.peek().map(|entries| cell_of(&entries[0])) {
            let mut rows = Rows::default();
            while rows.weight() < RUN_CHUNK && cells.peek().is_some() {
                let entries = cells.next_if(|entries| cell_of(&entries[0]) == first + rows.ends.len());
                entries.into_iter().flatten().for_each(|&(key, value)| rows.push(key as u32, value));
                rows.end_line();
            }
            let mut encoded = Encoded::of(&rows, u32::MAX);
            encoded.chunk.first = first as u32;
            out.push(&encoded)?;
        }
        self.runs.push(start..out.chunks.len());
        self.entries.clear();
        Ok(())
    }

    /// Calls `emit` with the entries of each cell, from cell 0 to the last that has any.
    pub fn drain(mut self, mut emit: impl FnMut(&[u32], &[f64]) -> Result<()>) -> Result<()> {
        self.spill()?;
        drop(self.entries);
        let (file, _draft) = self.spilled.expect("spilled above").finish()?;
        let cursor = |chunks| Cursor { chunks, cells: 0..0, rows: Rows::default() };
        let mut cursors: Vec<Cursor> = self.runs.into_iter().map(cursor).collect();
        let mut line = Rows::default();
        for cell in 0..file.chunks.iter().map(|chunk| chunk.span().end).max().unwrap_or(0) {
            line.indices.clear();
            line.values.clear();
            cursors.iter_mut().try_for_each(|cursor| cursor.fetch(&file, cell, &mut line))?;
            emit(&line.indices, &line.values)?;
        }
        Ok(())
    }
}

//! Groups entries by cell: sorted runs are written to disk, then merged.

use std::ops::Range;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use topicstream_store::chunks::{Chunk, ChunkFile, ChunkWriter, Encoded, MAX_LINES};
use topicstream_store::output::OwnFolder;
use topicstream_store::{Memory, Result, Rows};

/// A run is cut into about this many chunks. Merging holds one chunk of each run, so this many runs
/// take no more memory than sorting one did.
const CHUNKS_PER_RUN: usize = 1024;
/// Smaller chunks would cost more to describe than they hold.
const LEAST_CHUNK: usize = 1 << 9;

/// Cell in the high half of the key, feature in the low half.
type Entry = (u64, f64);

fn cell_of(entry: &Entry) -> usize {
    (entry.0 >> 32) as usize
}

/// The runs that are on disk.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct SortedRuns {
    chunks: Vec<Chunk>,
    /// The chunks of each run.
    runs: Vec<Range<usize>>,
}

pub(super) struct Sorter<'a> {
    folder: &'a OwnFolder,
    name: String,
    memory: &'a Memory,
    /// The entries in a run, fixed when the first arrives.
    capacity: Option<usize>,
    entries: Vec<Entry>,
    /// Until `out` is opened, its chunks are here.
    saved: SortedRuns,
    out: Option<ChunkWriter>,
}

impl<'a> Sorter<'a> {
    /// Goes on after the runs `saved` in the work file `name`.
    pub fn new(folder: &'a OwnFolder, name: String, saved: SortedRuns, memory: &'a Memory) -> Self {
        Self { folder, name, memory, capacity: None, entries: Vec::new(), saved, out: None }
    }

    pub fn push(&mut self, cell: u32, feature: u32, value: f64) -> Result<()> {
        let capacity =
            *self.capacity.get_or_insert_with(|| (self.memory.spare() / 4 / size_of::<Entry>()).max(1 << 16));
        self.entries.push((u64::from(cell) << 32 | u64::from(feature), value));
        if self.entries.len() == capacity { self.spill() } else { Ok(()) }
    }

    fn file(&mut self) -> Result<&mut ChunkWriter> {
        Ok(match &mut self.out {
            Some(out) => out,
            none => none.insert(ChunkWriter::growing(
                self.folder,
                &self.name,
                std::mem::take(&mut self.saved.chunks),
            )?),
        })
    }

    fn spill(&mut self) -> Result<()> {
        if self.entries.is_empty() {
            return Ok(());
        }
        let mut entries = std::mem::take(&mut self.entries);
        entries.par_sort_unstable_by_key(|entry| entry.0);
        let weight = (entries.len() / CHUNKS_PER_RUN).max(LEAST_CHUNK);
        let out = self.file()?;
        let start = out.chunks.len();
        let mut cells = entries.chunk_by(|a, b| cell_of(a) == cell_of(b)).peekable();
        while let Some(first) = cells.peek().map(|entries| cell_of(&entries[0])) {
            let mut rows = Rows::default();
            while rows.weight() < weight && rows.ends.len() < MAX_LINES && cells.peek().is_some() {
                let entries = cells.next_if(|entries| cell_of(&entries[0]) == first + rows.ends.len());
                entries.into_iter().flatten().for_each(|&(key, value)| rows.push(key as u32, value));
                rows.end_line();
            }
            let mut encoded = Encoded::of(&rows, u32::MAX);
            encoded.chunk.first = first as u32;
            out.push(&encoded)?;
        }
        let end = out.chunks.len();
        self.saved.runs.push(start..end);
        entries.clear();
        self.entries = entries;
        Ok(())
    }

    /// Forces all entries so far to disk, and describes them.
    pub fn save(&mut self) -> Result<SortedRuns> {
        self.spill()?;
        let Some(out) = &mut self.out else { return Ok(self.saved.clone()) };
        out.sync()?;
        Ok(SortedRuns { chunks: out.chunks.clone(), runs: self.saved.runs.clone() })
    }

    /// Starts handing out the cells, from number `cell` on.
    pub fn merge_from(&mut self, cell: usize) -> Result<Merge> {
        self.spill()?;
        self.entries = Vec::new();
        let file = if self.saved.runs.is_empty() { None } else { Some(self.file()?.written()?) };
        let cursor = |run: &Range<usize>| {
            let chunks = file.iter().flat_map(|file| &file.chunks[run.clone()]);
            let passed = chunks.take_while(|chunk| chunk.span().end <= cell).count();
            Cursor { chunks: run.start + passed..run.end, cells: 0..0, rows: Rows::default() }
        };
        let cursors = self.saved.runs.iter().map(cursor).collect();
        Ok(Merge { file, cursors, cell, line: Rows::default() })
    }

    /// Gives back the disk space of the runs.
    pub fn discard(&mut self) -> Result<()> {
        match self.out.take() {
            Some(_) => self.folder.outputs().remove_own(&self.folder.work().path(&self.name), &|_| true),
            None => Ok(()),
        }
    }
}

/// A place in a run.
struct Cursor {
    chunks: Range<usize>,
    cells: Range<usize>,
    rows: Rows,
}

/// Reads all runs side by side.
pub(super) struct Merge {
    file: Option<ChunkFile>,
    cursors: Vec<Cursor>,
    cell: usize,
    line: Rows,
}

impl Merge {
    /// The entries of the next cell, as an open line.
    pub fn next_cell(&mut self) -> Result<&Rows> {
        self.line.indices.clear();
        self.line.values.clear();
        for cursor in &mut self.cursors {
            if self.cell >= cursor.cells.end
                && let Some((file, index)) = self.file.as_ref().zip(cursor.chunks.next())
            {
                cursor.cells = file.chunks[index].span();
                cursor.rows = file.rows(index)?;
            }
            if cursor.cells.contains(&self.cell) {
                let (features, values) = cursor.rows.line(self.cell - cursor.cells.start);
                self.line.extend(features, values);
            }
        }
        self.cell += 1;
        Ok(&self.line)
    }
}

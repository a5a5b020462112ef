//! Turns row chunks into column chunks, one tile of cells at a time.

use std::collections::HashSet;
use std::ops::Range;

use std::sync::Mutex;

use rayon::prelude::*;

use crate::chunks::{ChunkFile, ChunkWriter, Encoded};
use crate::matrix::{PIECES, WHOLE_COLUMNS};
use crate::{Result, Watch};

/// Long columns are cut into tiles of this many cells, whose rows of H fit the second-level cache.
const TILE: usize = 1 << 13;
/// The most features in a column chunk; bounds the solver's sums for one chunk.
const MAX_RANGE: usize = 1024;
/// An entry is scattered as one word: its cell, then its count, or 0 if that does not fit. The
/// scatter is bound by cache misses, so smaller entries are faster.
const COUNT_BITS: u32 = u32::BITS - WHOLE_COLUMNS.ilog2();
/// A word, and at worst the slot and value of a count that does not fit it.
const BYTES_PER_ENTRY: usize = size_of::<u32>() + size_of::<(usize, f64)>();

/// Gathering more entries than this at once is no faster.
const MOST_ENTRIES: usize = 1 << 24;
/// Chunks are copied into order in stretches of this many bytes, between which the work can be saved.
const COPY_STRETCH: u64 = 1 << 26;

/// The files that a transposition writes. Chunks that they already hold are not made again.
pub(crate) struct ColumnFiles {
    /// The chunks, as the threads finish them.
    pub unordered: ChunkWriter,
    /// The same, by range of features and then by tile.
    pub ordered: ChunkWriter,
}

/// Cuts the features into ranges of about equal work.
fn feature_ranges(nonzeros: &[u64], tiles: usize) -> Vec<Range<usize>> {
    let work = |feature: usize| nonzeros[feature] + 8 * tiles as u64;
    let total: u64 = (0..nonzeros.len()).map(work).sum();
    let target = (total / PIECES).clamp(1 << 12, (tiles as u64) << 18);
    let mut ranges = Vec::new();
    let mut start = 0;
    let mut load = 0;
    for feature in 0..nonzeros.len() {
        load += work(feature);
        if load >= target || feature + 1 - start == MAX_RANGE || feature + 1 == nonzeros.len() {
            ranges.push(start..feature + 1);
            (start, load) = (feature + 1, 0);
        }
    }
    ranges
}

/// Calls `visit` with each of `cells` (counted from the first) and its entries.
fn each_cell(
    rows: &ChunkFile,
    cells: &Range<usize>,
    mut visit: impl FnMut(u32, &[u32], &[f64]),
) -> Result<()> {
    let first = rows.chunks.partition_point(|c| c.span().end <= cells.start);
    for (index, chunk) in rows.chunks.iter().enumerate().skip(first) {
        if chunk.span().start >= cells.end {
            break;
        }
        let window = rows.map(index..index + 1)?;
        let mut decoder = window.decoder(index)?;
        for cell in chunk.span().take_while(|&cell| cell < cells.end) {
            let (indices, values) = decoder.line().map_err(|_| rows.malformed(index))?;
            if let Some(local) = cell.checked_sub(cells.start) {
                visit(local as u32, indices, values);
            }
        }
    }
    Ok(())
}

/// One tile, with the place of each feature's entries in its column-major order.
struct Tile<'a> {
    rows: &'a ChunkFile,
    cells: Range<usize>,
    starts: Vec<usize>,
}

impl<'a> Tile<'a> {
    fn count(rows: &'a ChunkFile, cells: Range<usize>, features: usize) -> Result<Self> {
        let mut starts = vec![0; features + 1];
        each_cell(rows, &cells, |_, indices, _| indices.iter().for_each(|&j| starts[j as usize + 1] += 1))?;
        (0..features).for_each(|j| starts[j + 1] += starts[j]);
        Ok(Self { rows, cells, starts })
    }

    /// Splits `ranges` into groups of adjacent ones with at most `room` entries, or of one range.
    fn groups<'r>(&self, mut ranges: &'r [Range<usize>], room: usize) -> Vec<&'r [Range<usize>]> {
        let mut groups = Vec::new();
        while let Some(first) = ranges.first() {
            let adjacent = ranges.chunk_by(|a, b| a.end == b.start).next().unwrap_or_default();
            let count = adjacent.partition_point(|r| self.starts[r.end] - self.starts[first.start] <= room);
            let (group, rest) = ranges.split_at(count.max(1));
            groups.push(group);
            ranges = rest;
        }
        groups
    }

    /// Gathers the entries of adjacent ranges in one reading of the tile, and encodes each range.
    fn emit(&self, ranges: &[Range<usize>], out: &Mutex<ColumnFiles>) -> Result<()> {
        let features = ranges[0].start..ranges[ranges.len() - 1].end;
        let place = |feature: usize| self.starts[feature] - self.starts[features.start];
        let mut next: Vec<usize> = features.clone().map(place).collect();
        let mut words = vec![0u32; place(features.end)];
        let mut unusual = Vec::new();
        each_cell(self.rows, &self.cells, |cell, indices, values| {
            let skip = indices.partition_point(|&j| (j as usize) < features.start);
            for (&feature, &value) in indices[skip..].iter().zip(&values[skip..]) {
                let Some(slot) = next.get_mut(feature as usize - features.start) else { break };
                let mut count = value as u32 & ((1 << COUNT_BITS) - 1);
                if f64::from(count) != value {
                    unusual.push((*slot, value));
                    count = 0;
                }
                words[*slot] = cell << COUNT_BITS | count;
                *slot += 1;
            }
        })?;
        unusual.sort_unstable_by_key(|entry| entry.0);
        let mut unusual = unusual.into_iter().peekable();
        for range in ranges {
            let span = place(range.start)..place(range.end);
            let ends: Vec<usize> = range.clone().map(|j| place(j + 1) - span.start).collect();
            let cells: Vec<u32> = words[span.clone()].iter().map(|word| word >> COUNT_BITS).collect();
            let mut counts: Vec<f64> =
                words[span.clone()].iter().map(|word| f64::from(word & ((1 << COUNT_BITS) - 1))).collect();
            while let Some((slot, value)) = unusual.next_if(|entry| entry.0 < span.end) {
                counts[slot - span.start] = value;
            }
            let mut encoded = Encoded::new(&ends, &cells, &counts, self.cells.len() as u32);
            (encoded.chunk.first, encoded.chunk.start) = (range.start as u32, self.cells.start as u32);
            out.lock().expect("no writer panics").unordered.push(&encoded)?;
        }
        Ok(())
    }
}

/// Writes the column chunks of `rows`, with buffers of at most `spare` bytes. `nonzeros` counts each
/// feature's entries. `after_unit` is called whenever the files could be saved, and may end the work.
pub(crate) fn transpose(
    rows: &ChunkFile,
    nonzeros: &[u64],
    files: ColumnFiles,
    spare: usize,
    watch: &Watch,
    after_unit: &(dyn Fn(&mut ColumnFiles) -> Result<()> + Sync),
) -> Result<ChunkWriter> {
    let cells = rows.lines();
    let height = if cells <= WHOLE_COLUMNS { WHOLE_COLUMNS } else { TILE };
    let tiles = cells.div_ceil(height);
    let ranges = feature_ranges(nonzeros, tiles);
    let threads = rayon::current_num_threads();
    let room = (spare / 2 / threads / BYTES_PER_ENTRY).min(MOST_ENTRIES);
    let steps = tiles * ranges.len();
    let done: HashSet<(u32, u32)> = files.unordered.chunks.iter().map(|c| (c.first, c.start)).collect();
    let files = Mutex::new(files);
    (0..tiles).into_par_iter().try_for_each(|number| {
        let first_cell = number * height;
        let is_pending = |range: &&Range<usize>| !done.contains(&(range.start as u32, first_cell as u32));
        let pending: Vec<Range<usize>> = ranges.iter().filter(is_pending).cloned().collect();
        if pending.is_empty() {
            return Ok(());
        }
        let tile = Tile::count(rows, first_cell..cells.min(first_cell + height), nonzeros.len())?;
        // With fewer tiles than threads, each tile is split so that every thread has a share.
        let share = tile.starts[nonzeros.len()].div_ceil(threads.div_ceil(tiles));
        tile.groups(&pending, room.min(share + share / 8)).into_par_iter().try_for_each(|group| {
            tile.emit(group, &files)?;
            let mut files = files.lock().expect("no writer panics");
            watch.show("transposing", files.unordered.chunks.len(), steps);
            after_unit(&mut files)
        })
    })?;
    let mut files = files.into_inner().expect("no writer panics");
    let unordered = files.unordered.written()?;
    let mut order: Vec<usize> = (0..unordered.chunks.len()).collect();
    order.sort_by_key(|&i| (unordered.chunks[i].first, unordered.chunks[i].start));
    let mut copied = 0;
    for index in order.into_iter().skip(files.ordered.chunks.len()) {
        let chunk = unordered.chunks[index];
        files.ordered.push_bytes(chunk, unordered.map(index..index + 1)?.bytes(index)?)?;
        copied += chunk.bytes;
        if copied >= COPY_STRETCH {
            copied = 0;
            watch.show("writing columns", files.ordered.chunks.len(), steps);
            after_unit(&mut files)?;
        }
    }
    Ok(files.ordered)
}

//! Takes what a reader streams, checks it, and writes canonical row chunks.

use std::path::{Path, PathBuf};

use rayon::prelude::*;

use super::sort::Sorter;
use super::{Labels, ReadOptions};
use crate::chunks::{ChunkWriter, Encoded, MAX_LINES};
use crate::matrix::MAX_SIDE;
use crate::output::{self, Draft};
use crate::{Error, Result, Rows, Watch, table, text};

/// Counts from here up are not all exact as f64.
const TOO_LARGE: f64 = (1u64 << 53) as f64;

/// A value that is no count, and where it stands.
struct Refusal {
    cell: usize,
    feature: u32,
    value: f64,
}

pub(crate) struct Sink<'a> {
    input: &'a Path,
    task: String,
    folder: PathBuf,
    memory: usize,
    allow_fractional: bool,
    watch: &'a Watch,
    out: ChunkWriter,
    open: Rows,
    closed: Vec<Rows>,
    cells: usize,
    sorter: Option<Sorter>,
    refusal: Option<Refusal>,
    duplicates: u64,
    notes: Vec<String>,
}

fn in_range(value: f64) -> bool {
    (0.0..TOO_LARGE).contains(&value)
}

/// Whether `value` is a whole number that can be a count.
pub(super) fn is_count(value: f64) -> bool {
    in_range(value) & (value as i64 as f64 == value)
}

impl<'a> Sink<'a> {
    pub fn new(input: &'a Path, out: Draft, options: &ReadOptions, memory: usize, watch: &'a Watch) -> Self {
        Self {
            input,
            task: format!("reading {}", input.file_name().unwrap_or(input.as_os_str()).display()),
            folder: output::parent(out.path()).to_owned(),
            memory,
            allow_fractional: options.allow_fractional,
            watch,
            out: ChunkWriter::new(out),
            open: Rows::default(),
            closed: Vec::new(),
            cells: 0,
            sorter: None,
            refusal: None,
            duplicates: 0,
            notes: Vec::new(),
        }
    }

    /// How many entries a reader should hold at a time.
    pub fn batch(&self) -> usize {
        (self.memory / 256).clamp(1 << 12, rayon::current_num_threads() << 18)
    }

    /// False once a value has been refused.
    pub fn wants_more(&self) -> bool {
        self.refusal.is_none()
    }

    /// Tells the user something about the input.
    pub fn note(&mut self, note: String) {
        self.notes.push(note);
    }

    /// Reports progress, and fails if the work should stop.
    pub fn progress(&self, done: usize, total: usize) -> Result<()> {
        self.watch.step(&self.task, done, total)
    }

    fn accepts(&self, value: f64) -> bool {
        if self.allow_fractional { in_range(value) } else { is_count(value) }
    }

    /// Takes the next cell.
    pub fn cell(&mut self, features: &[u32], values: &[f64]) -> Result<()> {
        let all_small_counts =
            values.iter().fold(true, |all, &value| all & crate::codec::is_small_count(value));
        if !all_small_counts && let Some(at) = values.iter().position(|&value| !self.accepts(value)) {
            self.refusal.get_or_insert(Refusal {
                cell: self.cells,
                feature: features[at],
                value: values[at],
            });
        }
        if self.wants_more() { self.append(features, values) } else { Ok(()) }
    }

    /// Takes one entry.
    pub fn entry(&mut self, cell: usize, feature: usize, value: f64) -> Result<()> {
        if value == 0.0 {
            return Ok(());
        }
        if !self.accepts(value) {
            self.refusal.get_or_insert(Refusal { cell, feature: feature as u32, value });
            return Ok(());
        }
        let sorter = self.sorter.get_or_insert_with(|| Sorter::new(&self.folder, self.memory / 4));
        sorter.push(cell as u32, feature as u32, value)
    }

    fn append(&mut self, features: &[u32], values: &[f64]) -> Result<()> {
        self.open.extend(features, values);
        self.open.end_line();
        self.cells += 1;
        let threads = rayon::current_num_threads();
        if self.open.weight() * threads >= self.batch() || self.open.ends.len() == MAX_LINES {
            let next = Rows::with_capacity(self.open.indices.len() * 9 / 8);
            self.closed.push(std::mem::replace(&mut self.open, next));
            if self.closed.len() >= threads {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let encode = |mut rows: Rows| (rows.canonicalise(), Encoded::of(&rows, 0));
        for (duplicates, encoded) in self.closed.par_drain(..).map(encode).collect::<Vec<_>>() {
            self.duplicates += duplicates;
            self.out.push_next(&encoded)?;
        }
        Ok(())
    }

    fn refuse(&self, Refusal { cell, feature, value }: Refusal, labels: &Labels) -> Result<Error> {
        let name = table::as_texts(&labels.cells.names.slice(cell, 1), self.input)?;
        let place = format!("cell {:?}, feature {:?}", name.value(0), labels.features[feature as usize].id);
        let fault = match value {
            v if v.is_nan() => "a missing value (NaN)".to_owned(),
            v if v < 0.0 => format!("a negative value, {v}"),
            v if v >= TOO_LARGE => format!("the value {v:e}, above the limit of 2^53"),
            v => format!("a fractional value, {v}"),
        };
        let mut remedy = "topic models need raw counts, not normalised or scaled values".to_owned();
        if let Some(layer) = labels.count_layers.first() {
            remedy += &format!(
                "; use --layer {layer} (layers with counts: {})",
                text::listing(&labels.count_layers)
            );
        }
        if in_range(value) {
            remedy += "; to fit fractional values as they are, pass --allow-fractional";
        }
        Ok(Error::input(self.input, format!("{place} has {fault}"), remedy))
    }

    /// Writes what remains. Returns the chunks and the notes.
    pub fn finish(mut self, labels: &Labels) -> Result<(ChunkWriter, Vec<String>)> {
        let (cells, features) = (labels.cells.names.len(), labels.features.len());
        if let Some(refusal) = self.refusal.take() {
            return Err(self.refuse(refusal, labels)?);
        }
        if ![cells, features].iter().all(|side| (1..=MAX_SIDE).contains(side)) {
            let remedy = format!("give a matrix with between 1 and {MAX_SIDE} of each");
            return Err(Error::input(
                self.input,
                format!("has {cells} cells and {features} features"),
                remedy,
            ));
        }
        if let Some(sorter) = self.sorter.take() {
            sorter.drain(|features, values| {
                if self.cells.is_multiple_of(1024) {
                    self.watch.step("sorting", self.cells, cells)?;
                }
                self.append(features, values)
            })?;
        }
        while self.cells < cells {
            self.append(&[], &[])?;
        }
        if !self.open.ends.is_empty() {
            self.closed.push(std::mem::take(&mut self.open));
        }
        self.flush()?;
        self.out.chunks.iter_mut().for_each(|chunk| chunk.width = features as u32);
        if self.duplicates > 0 {
            self.note(format!("summed {} duplicate entries (the same cell and feature)", self.duplicates));
        }
        Ok((self.out, self.notes))
    }
}

//! Streams a matrix in compressed sparse form (CSR or CSC), wherever its three arrays lie.

use std::ops::Range;
use std::path::Path;

use topicstream_store::{Error, Result};

use super::options::Orientation;
use super::orientation;
use super::sink::{Sink, is_count};

/// What an array's values become.
pub(super) trait Number: Copy + Default + Send + Sync + 'static {
    fn from_integer(value: i64) -> Self;
    fn from_float(value: f64) -> Self;
}

impl Number for f64 {
    fn from_integer(value: i64) -> Self {
        value as f64
    }

    fn from_float(value: f64) -> Self {
        value
    }
}

/// An index; whatever cannot be one becomes `u32::MAX`, which is out of every range.
impl Number for u32 {
    fn from_integer(value: i64) -> Self {
        u32::try_from(value).unwrap_or(u32::MAX)
    }

    fn from_float(value: f64) -> Self {
        if f64::from(value as u32) == value { value as u32 } else { u32::MAX }
    }
}

/// An array of numbers. Reading is fastest where each span starts at the end of the last.
pub(super) trait NumberStream<T>: Send {
    fn len(&self) -> usize;
    /// The values in `span`, which must exist.
    fn read(&mut self, span: Range<usize>) -> Result<Vec<T>>;
}

/// Passes the entries of one line on.
pub(super) fn pass_on(
    lines: Orientation,
    line: usize,
    indices: &[u32],
    values: &[f64],
    sink: &mut Sink,
) -> Result<()> {
    match lines {
        Orientation::CellsByFeatures => sink.cell(indices, values),
        Orientation::FeaturesByCells => {
            indices.iter().zip(values).try_for_each(|(&cell, &x)| sink.entry(cell as usize, line, x))
        }
    }
}

pub(super) struct Compressed<'a> {
    pub offsets: Box<dyn NumberStream<f64> + 'a>,
    pub indices: Box<dyn NumberStream<u32> + 'a>,
    pub values: Box<dyn NumberStream<f64> + 'a>,
    /// What the offsets divide the entries into.
    pub lines: Orientation,
    /// Cells and features.
    pub shape: (usize, usize),
}

/// Reads and checks the offsets.
fn read_offsets(
    stored: &mut dyn NumberStream<f64>,
    lines: usize,
    entries: usize,
    path: &Path,
) -> Result<Vec<usize>> {
    const STRETCH: usize = 1 << 16;
    let fault = |cause: String| Err(Error::malformed(path, format!("indptr {cause}")));
    if stored.len() != lines + 1 {
        return fault(format!("has {} values, but the names call for {}", stored.len(), lines + 1));
    }
    let mut offsets = Vec::with_capacity(lines + 1);
    for start in (0..=lines).step_by(STRETCH) {
        let stretch = stored.read(start..(start + STRETCH).min(lines + 1))?;
        if (start == 0 && stretch[0] != 0.0) || !stretch.iter().all(|&offset| is_count(offset)) {
            return fault("does not start at 0, or holds a value that is no offset".to_owned());
        }
        offsets.extend(stretch.into_iter().map(|offset| offset as usize));
    }
    if let Some(at) = offsets.windows(2).position(|pair| pair[1] < pair[0]) {
        return fault(format!("decreases at position {}", at + 1));
    }
    if offsets[lines] != entries {
        return fault(format!("ends at {}, but there are {entries} entries", offsets[lines]));
    }
    Ok(offsets)
}

/// Some lines, with their indices and values.
#[derive(Default)]
struct Batch {
    lines: Range<usize>,
    indices: Vec<u32>,
    values: Vec<f64>,
}

impl Compressed<'_> {
    /// Streams the matrix, which messages call `path`. The sink's position counts lines.
    pub fn read(self, path: &Path, sink: &mut Sink) -> Result<()> {
        let Self { offsets: mut stored_offsets, mut indices, mut values, lines: orientation, shape } = self;
        let (lines, width) = orientation::swap(orientation, shape);
        if values.len() != indices.len() {
            return Err(Error::malformed(
                path,
                format!("it has {} values but {} indices", values.len(), indices.len()),
            ));
        }
        let _held = sink.memory.hold(lines * size_of::<usize>(), "the offsets of the sparse matrix")?;
        let offsets = read_offsets(&mut *stored_offsets, lines, values.len(), path)?;
        let deliver = |batch: &Batch, sink: &mut Sink| {
            if batch.indices.iter().fold(false, |outside, &index| outside | (index as usize >= width)) {
                return Err(Error::malformed(path, format!("an index is out of range: not in 0..{width}")));
            }
            let base = offsets[batch.lines.start];
            for line in batch.lines.clone() {
                let span = offsets[line] - base..offsets[line + 1] - base;
                pass_on(orientation, line, &batch.indices[span.clone()], &batch.values[span], sink)?;
            }
            if batch.lines.is_empty() { Ok(()) } else { sink.reached(batch.lines.end, lines) }
        };
        let size = sink.batch();
        let mut pending = Batch { lines: sink.position()..sink.position(), ..Batch::default() };
        // Each batch is read and inflated while the sink takes the one before.
        while pending.lines.start < lines && sink.wants_more() {
            let first = pending.lines.end;
            let fitting = offsets.partition_point(|&offset| offset <= offsets[first] + size) - 1;
            let end = fitting.max(first + 1).min(lines);
            let span = offsets[first]..offsets[end];
            let (delivered, next) = rayon::join(
                || deliver(&pending, sink),
                || rayon::join(|| indices.read(span.clone()), || values.read(span.clone())),
            );
            delivered?;
            pending = Batch { lines: first..end, indices: next.0?, values: next.1? };
        }
        Ok(())
    }
}

//! Streams sparse and dense HDF5 matrices into a sink.

use ndarray::s;

use super::numbers::Numbers;
use super::{Data, Node};
use crate::read::sink::{Sink, is_count};
use crate::{Error, Result};

/// What the lines (the first axis) of a stored matrix are.
#[derive(Clone, Copy, PartialEq)]
pub enum Major {
    Cells,
    Features,
}

impl Major {
    fn pass_on(self, line: usize, indices: &[u32], values: &[f64], sink: &mut Sink) -> Result<()> {
        match self {
            Self::Cells => sink.cell(indices, values),
            Self::Features => {
                indices.iter().zip(values).try_for_each(|(&cell, &x)| sink.entry(cell as usize, line, x))
            }
        }
    }

    /// Swaps (cells, features) with (lines, positions in a line), either way.
    fn order(self, (a, b): (usize, usize)) -> (usize, usize) {
        if self == Self::Cells { (a, b) } else { (b, a) }
    }
}

impl Node<'_> {
    /// The number of lines of the compressed matrix in this group.
    pub fn sparse_lines(&self) -> Result<usize> {
        Ok(self.data("indptr")?.len()?.saturating_sub(1))
    }
}

/// Reads and checks `indptr`.
fn offsets(group: &Node, lines: usize, entries: usize) -> Result<Vec<usize>> {
    let fault = |cause: String| Err(Error::malformed(group.path, format!("indptr {cause}")));
    let mut stored = Numbers::<f64>::new(group.data("indptr")?)?;
    if stored.len != lines + 1 {
        return fault(format!("has {} values, but the names call for {}", stored.len, lines + 1));
    }
    let offsets = stored.take(lines + 1)?;
    if offsets[0] != 0.0 || !offsets.iter().all(|&offset| is_count(offset)) {
        return fault("does not start at 0, or holds a value that is no offset".to_owned());
    }
    if let Some(at) = offsets.windows(2).position(|pair| pair[1] < pair[0]) {
        return fault(format!("decreases at position {}", at + 1));
    }
    if offsets[lines] != entries as f64 {
        return fault(format!("ends at {}, but there are {entries} entries", offsets[lines]));
    }
    Ok(offsets.iter().map(|&offset| offset as usize).collect())
}

/// Streams a group of `data`, `indices` and `indptr`. `shape` is (cells, features).
pub fn read_sparse(group: &Node, major: Major, shape: (usize, usize), sink: &mut Sink) -> Result<()> {
    let (lines, width) = major.order(shape);
    let mut values = Numbers::<f64>::new(group.data("data")?)?;
    let mut indices = Numbers::<u32>::new(group.data("indices")?)?;
    if values.len != indices.len {
        return Err(Error::malformed(
            group.path,
            format!("it has {} values but {} indices", values.len, indices.len),
        ));
    }
    let offsets = offsets(group, lines, values.len)?;
    let (batch, mut pending) = (sink.batch(), (0..0, Vec::<u32>::new(), Vec::<f64>::new()));
    // Each batch is inflated while the sink takes the one before.
    while pending.0.start < lines && sink.wants_more() {
        let (first, start) = (pending.0.end, offsets[pending.0.end]);
        sink.progress(start, offsets[lines])?;
        let end = (offsets.partition_point(|&offset| offset <= start + batch) - 1).max(first + 1).min(lines);
        let (taken, next) = rayon::join(
            || {
                let (lines, indices, values) = &pending;
                if indices.iter().fold(false, |outside, &index| outside | (index as usize >= width)) {
                    return Err(Error::malformed(
                        group.path,
                        format!("an index is out of range: not in 0..{width}"),
                    ));
                }
                lines.clone().try_for_each(|line| {
                    let span = offsets[line] - offsets[lines.start]..offsets[line + 1] - offsets[lines.start];
                    major.pass_on(line, &indices[span.clone()], &values[span], sink)
                })
            },
            || rayon::join(|| indices.take(offsets[end] - start), || values.take(offsets[end] - start)),
        );
        taken?;
        pending = (first..end, next.0?, next.1?);
    }
    Ok(())
}

/// Streams a two-dimensional dataset in blocks of whole chunks. `shape` is (cells, features).
pub fn read_dense(data: &Data, major: Major, shape: (usize, usize), sink: &mut Sink) -> Result<()> {
    let (lines, width) = major.order(shape);
    if data.dataset.shape() != [lines, width] {
        return Err(data.error(format!(
            "its shape is {:?}, but the names call for [{lines}, {width}]",
            data.dataset.shape()
        )));
    }
    let chunk = data.dataset.chunk().unwrap_or(vec![1, 1]);
    let across = (sink.batch() / chunk[0]).max(1).next_multiple_of(chunk[1]).min(width.max(1));
    let down = (sink.batch() / across).max(1).next_multiple_of(chunk[0]);
    for top in (0..lines).step_by(down) {
        for left in (0..width).step_by(across) {
            if !sink.wants_more() {
                return Ok(());
            }
            sink.progress(top, lines)?;
            let block = data
                .dataset
                .read_slice_2d::<f64, _>(s![top..lines.min(top + down), left..width.min(left + across)]);
            for ((row, column), &value) in block.map_err(|e| data.error(e))?.indexed_iter() {
                let (cell, feature) = major.order((top + row, left + column));
                sink.entry(cell, feature, value)?;
            }
        }
    }
    Ok(())
}

/// Whether the first values of the sparse or dense matrix `name` are counts.
pub fn holds_counts(parent: &Node, name: &str) -> bool {
    const SAMPLE: usize = 1 << 14;
    let sample = || -> Option<Vec<f64>> {
        if let Some(group) = parent.group(name) {
            let mut values = Numbers::new(group.data("data").ok()?).ok()?;
            return values.take(values.len.min(SAMPLE)).ok();
        }
        let dataset = parent.data(name).ok()?.dataset;
        let [lines, width] = dataset.shape()[..] else { return None };
        Some(dataset.read_slice_2d(s![..lines.min(16), ..width.min(SAMPLE)]).ok()?.into_iter().collect())
    };
    sample().is_some_and(|values| values.into_iter().all(is_count))
}

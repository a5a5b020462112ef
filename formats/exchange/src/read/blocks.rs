//! Counts that the caller hands over a block at a time, so that they need never be in memory together.

use std::fmt::Debug;
use std::io;
use std::ops::ControlFlow;
use std::path::Path;

use topicstream_store::{Error, Result};

/// Some consecutive lines of a matrix, in compressed sparse form. A line is a cell or a feature.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Block {
    /// Where each line starts in the other two arrays, and where the last ends.
    pub offsets: Vec<usize>,
    /// The place of each count in its line.
    pub indices: Vec<u32>,
    /// The counts.
    pub counts: Vec<f64>,
}

/// A matrix that can be read in blocks. It is read twice: to identify it, and to convert it.
pub trait Blocks: Debug + Sync {
    /// One or more lines, from `first` on. The same call must always give the same block. An error of the
    /// kind `Interrupted` stops the work, as a stop flag does.
    fn starting_at(&self, first: usize) -> io::Result<Block>;
}

impl Block {
    pub(super) fn lines(&self) -> impl ExactSizeIterator<Item = (&[u32], &[f64])> {
        self.offsets.windows(2).map(|ends| (&self.indices[ends[0]..ends[1]], &self.counts[ends[0]..ends[1]]))
    }

    fn fits(&self, most_lines: usize, width: usize) -> bool {
        (2..=most_lines + 1).contains(&self.offsets.len())
            && self.offsets[0] == 0
            && self.offsets.is_sorted()
            && self.offsets.last() == Some(&self.counts.len())
            && self.indices.len() == self.counts.len()
            && self.indices.iter().all(|&index| (index as usize) < width)
    }
}

/// Calls `visit` with the first line of each block and the block, from line `first` of a matrix of
/// `lines` by `width`, which messages call `name`.
pub(super) fn each(
    blocks: &dyn Blocks,
    name: &Path,
    mut first: usize,
    (lines, width): (usize, usize),
    mut visit: impl FnMut(usize, &Block) -> Result<ControlFlow<()>>,
) -> Result<()> {
    while first < lines {
        let block = blocks.starting_at(first).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => Error::stopped(),
            _ => Error::io(name, "read", &error),
        })?;
        if !block.fits(lines - first, width) {
            let cause =
                format!("the block at line {first} is no part of a sparse matrix of {lines} by {width}");
            return Err(Error::input(name, cause, "check the arrays"));
        }
        if visit(first, &block)?.is_break() {
            break;
        }
        first += block.lines().len();
    }
    Ok(())
}

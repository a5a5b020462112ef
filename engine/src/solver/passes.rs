//! What all passes over a matrix share: they run through the pipeline, and can pause between jobs.

use std::ops::Range;

use topicstream_kernels::{Isa, Score};
use topicstream_store::chunks::{ChunkFile, Window};
use topicstream_store::matrix::Matrix;
use topicstream_store::{Error, Result};

use super::sharing::{ALONE, Sharing};
use crate::pipeline::{self, Job};

/// How a piece of work that can pause has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub enum Status {
    Done,
    /// The same call, with the same cursor, goes on from where it paused.
    Paused,
}

impl Status {
    pub fn is_paused(self) -> bool {
        self == Self::Paused
    }

    /// For work whose cursor is not kept, so that a pause abandons it.
    pub fn or_stopped(self) -> Result<()> {
        if self.is_paused() { Err(Error::stopped()) } else { Ok(()) }
    }
}

/// How far a pass has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    /// The first chunk not yet done.
    pub chunk: usize,
    /// The score of those before it.
    pub score: Score,
}

impl Cursor {
    /// Notes where a pass has ended: before the chunk `paused_at`, or at the end of its file.
    pub(super) fn stop_at(&mut self, paused_at: Option<usize>) -> Status {
        self.chunk = paused_at.unwrap_or(0);
        if paused_at.is_some() { Status::Paused } else { Status::Done }
    }
}

/// A matrix and the means to pass over it.
#[derive(Clone, Copy)]
pub struct Passes<'a> {
    pub matrix: &'a Matrix,
    pub isa: Isa,
    pub sharing: &'a Sharing,
    /// Is told what share of the pass has been started, and answers whether to pause. The passes of a
    /// team of several ranks must never pause.
    pub pause: &'a (dyn Fn(f64) -> bool + Sync),
}

impl<'a> Passes<'a> {
    /// The passes of a process that works alone.
    pub fn alone(matrix: &'a Matrix, isa: Isa, pause: &'a (dyn Fn(f64) -> bool + Sync)) -> Self {
        Self { matrix, isa, sharing: &ALONE, pause }
    }

    /// See [`pipeline::run`].
    pub(super) fn run<P: Send, R: Send>(
        &self,
        file: &ChunkFile,
        jobs: impl Iterator<Item = Job<P>> + Send,
        work: impl Fn(&Window, Range<usize>, P) -> Result<R> + Sync,
        reduce: impl FnMut(R) -> Result<()> + Send,
    ) -> Result<Option<usize>> {
        pipeline::run(file, jobs, |chunk| (self.pause)(chunk as f64 / file.chunks.len() as f64), work, reduce)
    }
}

//! Passes over a matrix: the kernels, run through the pipeline. Here, the pass that solves whole lines.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use topicstream_formats::Result;
use topicstream_formats::chunks::{ChunkFile, Window};
use topicstream_formats::matrix::Matrix;

use super::Factor;
use crate::kernels::{Isa, Problem, Real, Score, Solve, Steps};
use crate::pipeline::{self, Job};

/// How far a pass has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Cursor {
    /// The first chunk not yet done.
    pub chunk: usize,
    /// The score of those before it.
    pub score: Score,
}

/// A matrix and the means to pass over it.
#[derive(Clone, Copy)]
pub struct Passes<'a> {
    pub matrix: &'a Matrix,
    pub isa: Isa,
    /// Told what share of the pass has been started; answers whether to pause.
    pub pause: &'a (dyn Fn(f64) -> bool + Sync),
}

/// A factor held fixed, and the floor at which it is read.
pub type Fixed<'a, T> = (&'a Factor<T>, f64);

/// The subproblems of a pass over whole lines.
pub struct Lines<'a, T> {
    pub other: Fixed<'a, T>,
    pub sums: &'a [f64],
    pub steps: Steps,
    pub first_free: usize,
    pub pseudo: Option<&'a Factor<T>>,
    pub score: bool,
}

impl Passes<'_> {
    pub(super) fn run<P: Send, R: Send>(
        &self,
        file: &ChunkFile,
        jobs: impl Iterator<Item = Job<P>> + Send,
        work: impl Fn(&Window, Range<usize>, P) -> Result<R> + Sync,
        reduce: impl FnMut(R) -> Result<()> + Send,
    ) -> Result<Option<usize>> {
        pipeline::run(file, jobs, |chunk| (self.pause)(chunk as f64 / file.chunks.len() as f64), work, reduce)
    }

    /// Solves each line of `file` from the cursor on. Returns false if it paused.
    pub fn solve<T: Real>(
        &self,
        file: &ChunkFile,
        lines: Lines<T>,
        unknowns: &mut Factor<T>,
        cursor: &mut Cursor,
    ) -> Result<bool> {
        let Lines { other: (other, floor), steps, first_free, pseudo, score, .. } = lines;
        let sums: Vec<T> = lines.sums.iter().map(|&sum| T::from_f64(sum)).collect();
        let problem =
            Problem { other: other.other(0..other.rows(), floor), sums: &sums, steps, first_free, score };
        let (k, mut rest) = (unknowns.k(), unknowns.values_mut());
        let jobs = file.chunks.iter().enumerate().map(move |(index, chunk)| {
            let payload = rest.split_off_mut(..chunk.span().len() * k).expect("a row for each line");
            Job { chunks: index..index + 1, may_pause: true, payload }
        });
        let work = |window: &Window, chunks: Range<usize>, unknowns: &mut [T]| {
            let (decoder, pseudo) =
                (window.decoder(chunks.start)?, pseudo.map(|p| p.span(file.chunks[chunks.start].span())));
            self.isa
                .run(Solve { problem, decoder, unknowns, pseudo, divergences: &mut [] })
                .map_err(|_| file.malformed(chunks.start))
        };
        let reduce = |score| {
            cursor.score.add(score);
            Ok(())
        };
        let paused = self.run(file, jobs.skip(cursor.chunk), work, reduce)?;
        cursor.chunk = paused.unwrap_or(0);
        Ok(paused.is_none())
    }
}

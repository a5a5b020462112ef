//! Passes over a matrix: the kernels, run through the pipeline.

use std::ops::Range;
use std::sync::Mutex;

use crossbeam::queue::SegQueue;
use serde::{Deserialize, Serialize};
use topicstream_formats::chunks::{Chunk, ChunkFile, Window};
use topicstream_formats::matrix::Matrix;
use topicstream_formats::{Error, Result};

use super::Factor;
use crate::kernels::newton::correct_sample;
use crate::kernels::{Entries, Isa, Moments, Problem, Real, Sample, Score, Solve, Steps, Sums};
use crate::pipeline::{self, Job};

/// Tiles whose sums one thread takes before they are reduced.
pub const TILES_PER_JOB: usize = 8;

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

/// Chooses the topics of a line's Hessian, from the line's row.
pub type Choose<'a, T> = &'a (dyn Fn(&[T]) -> Vec<u16> + Sync);

/// What a pass of [`Passes::moments`] sums.
pub struct Wanted<'a, T> {
    pub other: Fixed<'a, T>,
    /// Sum a·y instead of a·y/μ.
    pub product: bool,
    pub hessian: Option<Choose<'a, T>>,
    /// Take the Hessians' entries off the diagonal from about this many nonzeros of each line.
    pub sample: Option<usize>,
    pub divergence: bool,
}

/// A line whose sums are complete.
pub struct Summed<'a, T> {
    pub line: usize,
    pub row: &'a mut [T],
    pub slopes: &'a [f64],
    pub topics: &'a [u16],
    pub hessian: &'a [f64],
}

impl Passes<'_> {
    fn run<P: Send, R: Send>(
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

    /// X·A for the rows, or Xᵀ·A for the columns, with each line times `scale(line)`. A pause fails.
    pub fn product<T: Real>(
        &self,
        file: &ChunkFile,
        other: &Factor<T>,
        scale: impl Fn(usize) -> f64 + Sync,
    ) -> Result<Factor<T>> {
        let mut out = Factor::zeros(file.lines(), other.k());
        let wanted =
            Wanted { other: (other, 0.0), product: true, hessian: None, sample: None, divergence: false };
        let done = self.moments(
            file,
            wanted,
            &mut out,
            &mut Cursor::default(),
            |Summed { line, row, slopes, .. }| {
                row.iter_mut().zip(slopes).for_each(|(slot, sum)| *slot = T::from_f64(sum * scale(line)));
                0.0
            },
        )?;
        if done { Ok(out) } else { Err(Error::stopped()) }
    }

    /// Sums each line of `file` over all its tiles, at its row of `rows`, and hands the sums to
    /// `finish`, which may change the row and returns a KKT residual. Returns false if it paused.
    pub fn moments<T: Real>(
        &self,
        file: &ChunkFile,
        wanted: Wanted<T>,
        rows: &mut Factor<T>,
        cursor: &mut Cursor,
        finish: impl Fn(Summed<T>) -> f64 + Sync,
    ) -> Result<bool> {
        let Wanted { other: (other, floor), product, hessian, sample, divergence } = wanted;
        let (k, tiles) = (rows.k(), file.tiles());
        let mut rest = rows.values_mut();
        let split = |chunk: &Chunk| {
            Mutex::new(rest.split_off_mut(..chunk.span().len() * k).expect("a row for each line"))
        };
        let ranges: Vec<Mutex<&mut [T]>> = file.chunks.iter().step_by(tiles).map(split).collect();
        let lock = |range: usize| ranges[range].lock().expect("a panic ends the pass");
        let choose =
            |rows: &[T]| hessian.map_or(Vec::new(), |choose| rows.chunks(k).map(choose).collect::<Vec<_>>());
        let jobs = (cursor.chunk / tiles..ranges.len()).flat_map(|range| {
            (0..tiles).step_by(TILES_PER_JOB).map(move |tile| Job {
                chunks: range * tiles + tile..range * tiles + tiles.min(tile + TILES_PER_JOB),
                may_pause: tile == 0,
                payload: range,
            })
        });
        // The reducer only adds. The workers finish the ranges it completes, outside its lock.
        let (complete, kkt) = (SegQueue::<(usize, Sums)>::new(), Mutex::new(0.0_f64));
        let finish_complete = || {
            while let Some((range, mut sums)) = complete.pop() {
                let (mut rows, first, mut worst) =
                    (lock(range), file.chunks[range * tiles].span().start, 0.0_f64);
                let topics = choose(&rows);
                for ((hessian, topics), diagonal) in
                    sums.hessians.iter_mut().zip(&topics).zip(sums.diagonals.chunks(k))
                {
                    correct_sample(hessian, topics, diagonal);
                }
                for (i, (row, slopes)) in rows.chunks_mut(k).zip(sums.slopes.chunks(k)).enumerate() {
                    let (topics, hessian) = (
                        topics.get(i).map_or(&[][..], Vec::as_slice),
                        sums.hessians.get(i).map_or(&[][..], Vec::as_slice),
                    );
                    worst = worst.max(finish(Summed { line: first + i, row, slopes, topics, hessian }));
                }
                let mut kkt = kkt.lock().expect("a panic ends the pass");
                *kkt = kkt.max(worst);
            }
        };
        let work = |window: &Window, chunks: Range<usize>, range: usize| {
            finish_complete();
            let rows = lock(range).to_vec();
            let (topics, at) = (choose(&rows), (!product).then_some(&rows[..]));
            let (lines, across) = (
                rows.len() / k,
                file.chunks[chunks.start].across().start..file.chunks[chunks.end - 1].across().end,
            );
            let mut sample = sample.map(|most| Sample::new(lines, most.div_ceil(tiles)));
            let exact = if sample.is_some() { &[] } else { &topics[..] };
            let mut sums = Sums::new(lines, k, exact);
            for index in chunks.clone() {
                let tile = file.chunks[index].across();
                sample.iter_mut().for_each(|sample| sample.shift = (tile.start - across.start) as u32);
                let (other, entries) =
                    (other.other(tile, floor), Entries::Chunk(window.decoder(index)?, sample.as_mut()));
                let kernel = Moments { other, entries, at, topics: exact, divergence, sums: &mut sums };
                self.isa.run(kernel).map_err(|_| file.malformed(index))?;
            }
            if let Some(sample) = &sample {
                let (other, entries, mut drawn) =
                    (other.other(across, floor), Entries::Sample(sample), Sums::new(lines, k, &topics));
                let kernel =
                    Moments { other, entries, at, topics: &topics, divergence: false, sums: &mut drawn };
                self.isa.run(kernel).expect("nothing is decoded");
                sums.hessians = drawn.hessians;
            }
            Ok((range, chunks.end.is_multiple_of(tiles), sums))
        };
        let mut open: Option<Sums> = None;
        let reduce = |(range, is_last, mut sums): (usize, bool, Sums)| {
            cursor.score.divergence += sums.divergence;
            open.take().inspect(|earlier| sums.add(earlier));
            match is_last {
                true => complete.push((range, sums)),
                false => open = Some(sums),
            }
            Ok(())
        };
        let paused = self.run(file, jobs, work, reduce)?;
        rayon::broadcast(|_| finish_complete());
        cursor.score.kkt = cursor.score.kkt.max(kkt.into_inner().expect("a panic ends the pass"));
        cursor.chunk = paused.unwrap_or(0);
        Ok(paused.is_none())
    }
}

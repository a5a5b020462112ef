//! The passes that sum each line over its tiles.

use std::ops::Range;
use std::sync::Mutex;

use crossbeam::queue::SegQueue;
use topicstream_formats::chunks::{Chunk, ChunkFile, Window};
use topicstream_formats::{Error, Result};

use super::Factor;
use super::passes::{Cursor, Fixed, Passes};
use crate::kernels::sample::{self, Sample};
use crate::kernels::{Entries, Moments, Real, Sums};
use crate::pipeline::Job;

/// Tiles whose sums one thread takes before they are reduced.
pub const TILES_PER_JOB: usize = 8;
/// The most nonzeros of a line that a thread sets aside, as a sample or to solve beside other lines.
pub const HELD_PER_LINE: usize = 128;

/// Chooses the topics of a line's Hessian, from the line's row.
pub type Choose<'a, T> = &'a (dyn Fn(&[T]) -> Vec<u16> + Sync);

/// What a pass of [`Passes::moments`] sums.
pub struct Wanted<'a, T> {
    pub other: Fixed<'a, T>,
    /// Sum a·y instead of a·y/μ.
    pub product: bool,
    pub hessian: Option<Choose<'a, T>>,
    /// Take the Hessians, apart from their diagonals, from a sample of each line.
    pub sample: bool,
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
    /// X·A for the rows, or Xᵀ·A for the columns, with each line times `scale(line)`. A pause fails.
    pub fn product<T: Real>(
        &self,
        file: &ChunkFile,
        other: &Factor<T>,
        scale: impl Fn(usize) -> f64 + Sync,
    ) -> Result<Factor<T>> {
        let mut out = Factor::zeros(file.lines(), other.k());
        let wanted =
            Wanted { other: (other, 0.0), product: true, hessian: None, sample: false, divergence: false };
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

    /// The sums over some tiles of one range of lines, whose rows are `rows`.
    fn sum_job<T: Real>(
        &self,
        file: &ChunkFile,
        window: &Window,
        chunks: Range<usize>,
        wanted: &Wanted<T>,
        rows: &[T],
        topics: &[Vec<u16>],
    ) -> Result<Sums> {
        let Wanted { other: (other, floor), product, divergence, .. } = *wanted;
        let (lines, at) = (rows.len() / other.k(), (!product).then_some(rows));
        let mut sums = Sums::new(lines, other.k(), topics);
        let mut add = |across: Range<usize>, entries: Entries<T>, topics: &[Vec<u16>]| {
            let other = other.other(across, floor);
            self.isa.run(Moments { other, entries, at, topics, divergence, sums: &mut sums })
        };
        let quota = wanted.sample.then(|| sample::SIZE.div_ceil(file.tiles()));
        // A Hessian ends in many sums across lanes, so the samples of several tiles are taken together.
        let together = quota.map_or(1, |quota| (HELD_PER_LINE / quota).max(1));
        for first in chunks.clone().step_by(together) {
            let (end, start) = (chunks.end.min(first + together), file.chunks[first].across().start);
            let mut sample = quota.map(|quota| Sample::new(lines, quota));
            for index in first..end {
                let tile = file.chunks[index].across();
                let topics = if sample.is_some() { &[] } else { topics };
                let sample = sample.as_mut().map(|sample| sample.shifted(tile.start - start));
                add(tile, Entries::Chunk(window.decoder(index)?, sample), topics)
                    .map_err(|_| file.malformed(index))?;
            }
            if let Some(sample) = &sample {
                let across = start..file.chunks[end - 1].across().end;
                add(across, Entries::Sample(sample), topics).expect("nothing is decoded");
            }
        }
        Ok(sums)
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
        let (k, tiles) = (rows.k(), file.tiles());
        let mut rest = rows.values_mut();
        let split = |chunk: &Chunk| {
            Mutex::new(rest.split_off_mut(..chunk.span().len() * k).expect("a row for each line"))
        };
        let ranges: Vec<Mutex<&mut [T]>> = file.chunks.iter().step_by(tiles).map(split).collect();
        let lock = |range: usize| ranges[range].lock().expect("a panic ends the pass");
        let choose = |rows: &[T]| {
            wanted.hessian.map_or(Vec::new(), |choose| rows.chunks(k).map(choose).collect::<Vec<_>>())
        };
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
                    sample::correct(hessian, topics, diagonal);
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
            let sums = self.sum_job(file, window, chunks.clone(), &wanted, &rows, &choose(&rows))?;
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

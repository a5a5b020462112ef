//! The pass that sums each line over its tiles, and then hands the line's sums to its caller.

use std::ops::Range;
use std::sync::Mutex;

use crossbeam::queue::SegQueue;
use topicstream_kernels::sample::{self, Sample};
use topicstream_kernels::{Entries, Isa, Moments, Real, Sums};
use topicstream_store::Result;
use topicstream_store::chunks::{Chunk, ChunkFile, Window};

use super::factor::{Factor, FixedFactor};
use super::passes::{Cursor, Passes, Status};
use super::relay::Relay;
use super::sharing::Sharing;
use crate::pipeline::Job;

/// The most nonzeros of a line that a thread sets aside, as a sample or to solve beside other lines.
pub const HELD_PER_LINE: usize = 128;

/// Chooses the topics of a line's Hessian, from the line's number and its row.
pub type ChooseTopics<'a, T> = &'a (dyn Fn(usize, &[T]) -> Vec<u16> + Sync);

/// What is summed over the nonzeros of each line.
#[derive(Clone, Copy)]
pub enum Terms<'a, T> {
    /// Σ a y, which is the line's row of a matrix product.
    Product,
    /// The slopes Σ a y/μ.
    Slopes,
    /// The slopes, and Σ y log(y/μ), which goes into the cursor's score. Such a pass may change no row.
    SlopesAndDivergence,
    /// The slopes, and the Hessian Σ y a aᵀ/μ².
    Hessian(ChooseTopics<'a, T>),
    /// The same, but only the Hessian's diagonal is exact. The rest comes from a sample of the line, which
    /// depends on the number of the iteration.
    SampledHessian(ChooseTopics<'a, T>, u64),
}

impl<T> Terms<'_, T> {
    /// The topics of the Hessians of some lines, of which the first has the number `first`.
    fn topics(&self, first: usize, rows: &[T], k: usize) -> Vec<Vec<u16>> {
        let (Self::Hessian(choose) | Self::SampledHessian(choose, _)) = self else { return Vec::new() };
        (first..).zip(rows.chunks(k)).map(|(line, row)| choose(line, row)).collect()
    }
}

/// A line whose sums are complete.
pub struct Summed<'a, T> {
    pub line: usize,
    pub row: &'a mut [T],
    pub slopes: &'a [f64],
    pub topics: &'a [u16],
    /// The packed lower triangle, over `topics`.
    pub hessian: &'a [f64],
}

/// The sums of one pass.
pub struct LineSums<'a, T> {
    pub file: &'a ChunkFile,
    pub other: FixedFactor<'a, T>,
    pub terms: Terms<'a, T>,
}

impl<T: Real> LineSums<'_, T> {
    /// The sums over some tiles of one range of lines, whose rows are `rows`.
    fn of_job(&self, isa: Isa, window: &Window, chunks: Range<usize>, rows: &[T]) -> Result<Sums> {
        let file = self.file;
        let lines = file.chunks[chunks.start].span();
        let k = rows.len() / lines.len();
        let topics = self.terms.topics(lines.start, rows, k);
        let at = (!matches!(self.terms, Terms::Product)).then_some(rows);
        let divergence = matches!(self.terms, Terms::SlopesAndDivergence);
        let mut sums = Sums::new(lines.len(), k, &topics);
        let mut add = |across: Range<usize>, entries: Entries<T>, topics: &[Vec<u16>]| {
            isa.moments(Moments {
                other: self.other.rows(across),
                entries,
                at,
                topics,
                divergence,
                sums: &mut sums,
            })
        };
        let sampling = match self.terms {
            Terms::SampledHessian(_, iteration) => Some((sample::SIZE.div_ceil(file.tiles()), iteration)),
            _ => None,
        };
        // A Hessian ends in many sums across lanes, so the samples of several tiles are taken together.
        let together = sampling.map_or(1, |(quota, _)| (HELD_PER_LINE / quota).max(1));
        for first in chunks.clone().step_by(together) {
            let end = chunks.end.min(first + together);
            let start = file.chunks[first].across().start;
            let mut sample = sampling.map(|(quota, iteration)| Sample::new(lines.len(), quota, iteration));
            for index in first..end {
                let tile = file.chunks[index].across();
                if file.tiles() > 1 && file.chunks[index].nonzeros >= 2 * tile.len() as u64 {
                    self.other.rows(tile.clone()).bring_into_cache();
                }
                let topics = if sample.is_some() { &[] } else { topics.as_slice() };
                let sample = sample.as_mut().map(|sample| sample.shifted(tile.start - start));
                add(tile, Entries::Chunk(window.decoder(index)?, sample), topics)
                    .map_err(|_| file.malformed(index))?;
            }
            if let Some(sample) = &sample {
                let across = start..file.chunks[end - 1].across().end;
                add(across, Entries::Sample(sample), &topics).expect("nothing is decoded");
            }
        }
        Ok(sums)
    }

    /// Sums each line at its row of `rows`, and hands the sums to `finish`, which may change the row.
    pub fn run(
        &self,
        passes: &Passes,
        rows: &mut Factor<T>,
        cursor: &mut Cursor,
        finish: impl Fn(Summed<T>) + Sync,
    ) -> Result<Status> {
        self.run_where(passes, rows, cursor, &|_| true, &finish)
    }

    /// Like [`Self::run`], but passes over the chunks in which no line `is_needed`.
    pub fn run_where(
        &self,
        passes: &Passes,
        rows: &mut Factor<T>,
        cursor: &mut Cursor,
        is_needed: &(dyn Fn(usize) -> bool + Sync),
        finish: &(dyn Fn(Summed<T>) + Sync),
    ) -> Result<Status> {
        let file = self.file;
        let k = rows.k();
        let tiles = file.tiles();
        let mut rest = rows.values_mut();
        let split = |chunk: &Chunk| {
            Mutex::new(rest.split_off_mut(..chunk.span().len() * k).expect("a row for each line"))
        };
        let ranges: Vec<Mutex<&mut [T]>> = file.chunks.iter().step_by(tiles).map(split).collect();
        let lock = |range: usize| ranges[range].lock().expect("a panic ends the pass");
        let Sharing { team, striping, .. } = passes.sharing;
        let slab = self.other.slab();
        let left = cursor.chunk / tiles..ranges.len();
        let chunks_of = |ranges: &Range<usize>| ranges.start * tiles..ranges.end * tiles;
        let portions = team.portions(left.clone(), |range| {
            file.chunks[range * tiles..][..tiles].iter().map(Chunk::work).sum()
        });
        // A rank takes its own stripes of all the lines, or else all the stripes of its portion of them.
        let stripes = striping.of(tiles);
        let (own_ranges, stripes) = match slab {
            Some(slab) => (left.clone(), &stripes[slab.stripes.clone()]),
            None => (portions[team.rank()].clone(), &stripes[..]),
        };
        let last_tile = stripes.last().map_or(0, |stripe| stripe.end);
        let last_chunk = chunks_of(&own_ranges).end;
        let needed = own_ranges.filter(|range| file.chunks[range * tiles].span().any(is_needed));
        let jobs = needed.flat_map(|range| {
            stripes.iter().map(move |stripe| Job {
                chunks: range * tiles + stripe.start..range * tiles + stripe.end,
                may_pause: stripe.start == 0,
                wanted_until: if slab.is_some() { range * tiles + last_tile } else { last_chunk },
                payload: range,
            })
        });
        // The reducer only adds. The workers finish the ranges that it completes, outside its lock.
        let complete = SegQueue::<(usize, Sums)>::new();
        let finish_complete = || {
            while let Some((range, mut sums)) = complete.pop() {
                let mut rows = lock(range);
                let first = file.chunks[range * tiles].span().start;
                let topics = self.terms.topics(first, &rows, k);
                for ((hessian, topics), diagonal) in
                    sums.hessians.iter_mut().zip(&topics).zip(sums.diagonals.chunks(k))
                {
                    sample::correct(hessian, topics, diagonal);
                }
                for (i, (row, slopes)) in rows.chunks_mut(k).zip(sums.slopes.chunks(k)).enumerate() {
                    let topics = topics.get(i).map_or(&[][..], Vec::as_slice);
                    let hessian = sums.hessians.get(i).map_or(&[][..], Vec::as_slice);
                    finish(Summed { line: first + i, row, slopes, topics, hessian });
                }
            }
        };
        let work = |window: &Window, chunks: Range<usize>, range: usize| {
            finish_complete();
            let rows = lock(range).to_vec();
            let is_last = chunks.end == range * tiles + last_tile;
            Ok((range, is_last, self.of_job(passes.isa, window, chunks, &rows)?))
        };
        let mut divergences = vec![Vec::new(); ranges.len()];
        let paused_at = std::thread::scope(|scope| {
            let mut relay = Relay::new(scope, slab, &complete);
            passes.run(file, jobs, work, |(range, is_last, sums): (usize, bool, Sums)| {
                divergences[range].push(sums.divergence);
                relay.add(sums);
                if is_last {
                    relay.end_range(range);
                }
                Ok(())
            })
        })?;
        rayon::broadcast(|_| finish_complete());
        drop(ranges);
        if matches!(self.terms, Terms::SlopesAndDivergence) {
            // With slabs, the terms of each range lie on all the ranks, and come before those of the next.
            for terms in divergences[left].chunks(if slab.is_some() { 1 } else { usize::MAX }) {
                team.fold(std::slice::from_mut(&mut cursor.score.divergence), |total| {
                    terms.iter().flatten().for_each(|&term| total[0].add(term));
                });
            }
        } else if let Some(slab) = slab {
            team.broadcast(slab.owned.len() - 1, rows.values_mut());
        } else {
            let lines = portions.iter().map(|ranges| file.lines_of(&chunks_of(ranges)));
            team.gather(rows.values_mut(), lines.map(|lines| lines.start * k..lines.end * k));
        }
        Ok(cursor.stop_at(paused_at))
    }
}

/// X·A for the file of rows, or Xᵀ·A for that of columns, with each line times `scale(line)`.
pub fn product<T: Real>(
    passes: &Passes,
    file: &ChunkFile,
    other: &Factor<T>,
    scale: impl Fn(usize) -> f64 + Sync,
) -> Result<Factor<T>> {
    let mut out = Factor::zeros(file.lines(), other.k());
    let store = |Summed { line, row, slopes, .. }: Summed<T>| {
        row.iter_mut().zip(slopes).for_each(|(slot, sum)| *slot = T::from_f64(sum * scale(line)));
    };
    let sums = LineSums { file, other: other.as_stored(), terms: Terms::Product };
    sums.run(passes, &mut out, &mut Cursor::default(), store)?.or_stopped().map(|()| out)
}

//! The pass that sums each line over its tiles, and then hands the line's sums to its caller.

use std::ops::Range;
use std::sync::Mutex;

use crossbeam::queue::SegQueue;
use topicstream_kernels::variational::{AddUncertainTile, UncertainRows};
use topicstream_kernels::{AddTile, Isa, Moments, Real, Sums};
use topicstream_store::Result;
use topicstream_store::chunks::{Chunk, ChunkFile, Window};

use super::factor::{Factor, FixedFactor};
use super::passes::{Cursor, Passes, Status};
use super::relay::Relay;
use super::sharing::Sharing;
use crate::pipeline::Job;

/// Chooses the topics of a line's Hessian, from the line's number and its row.
pub type ChooseTopics<'a, T> = &'a (dyn Fn(usize, &[T]) -> Vec<u16> + Sync);

/// Takes some lines, their rows, and their complete sums.
pub type FinishRange<'a, T> = dyn Fn(Range<usize>, &mut [T], &Sums) + Sync + 'a;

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
    /// The slopes, and that Hessian's diagonal. Rows are read as they are stored, also below the floor.
    SlopesAndDiagonals,
    /// The sums of [`AddUncertainTile`], given the relative variances of the other factor.
    Uncertain(FixedFactor<'a, T>),
}

impl<T> Terms<'_, T> {
    /// The topics of the Hessians of some lines, of which the first has the number `first`.
    fn topics(&self, first: usize, rows: &[T], k: usize) -> Vec<Vec<u16>> {
        let Self::Hessian(choose) = self else { return Vec::new() };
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
        let divergence = matches!(self.terms, Terms::SlopesAndDivergence);
        let mut sums = Sums::new(lines.len(), k, &topics);
        for index in chunks {
            let tile = file.chunks[index].across();
            let other = self.other.rows(tile.clone());
            if file.tiles() > 1 && file.chunks[index].nonzeros >= 2 * tile.len() as u64 {
                other.bring_into_cache();
            }
            let (decoder, sums) = (window.decoder(index)?, &mut sums);
            let added = match self.terms {
                Terms::Product => isa.add_tile(AddTile { other, decoder, at: None, sums }),
                Terms::SlopesAndDiagonals => isa.add_tile(AddTile { other, decoder, at: Some(rows), sums }),
                Terms::Uncertain(variances) => {
                    let other = UncertainRows::new(other, variances.rows(tile));
                    isa.add_uncertain_tile(AddUncertainTile { other, decoder, at: rows, sums })
                }
                _ => isa.moments(Moments { other, decoder, at: rows, topics: &topics, divergence, sums }),
            };
            added.map_err(|_| file.malformed(index))?;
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
        let k = rows.k();
        self.run_by_range(passes, rows, cursor, is_needed, &|lines, rows, sums| {
            let topics = self.terms.topics(lines.start, rows, k);
            for (i, (row, slopes)) in rows.chunks_mut(k).zip(sums.slopes.chunks(k)).enumerate() {
                let topics = topics.get(i).map_or(&[][..], Vec::as_slice);
                let hessian = sums.hessians.get(i).map_or(&[][..], Vec::as_slice);
                finish(Summed { line: lines.start + i, row, slopes, topics, hessian });
            }
        })
    }

    /// Like [`Self::run_where`], but hands `finish` a range of lines at a time.
    pub fn run_by_range(
        &self,
        passes: &Passes,
        rows: &mut Factor<T>,
        cursor: &mut Cursor,
        is_needed: &(dyn Fn(usize) -> bool + Sync),
        finish: &FinishRange<T>,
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
            while let Some((range, sums)) = complete.pop() {
                finish(file.chunks[range * tiles].span(), &mut lock(range), &sums);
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

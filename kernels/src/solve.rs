//! Solves the subproblem of every line of a chunk.

use topicstream_store::codec::{Decoder, Line, Malformed};

use super::lanes::{Lanes, Scalar, lanes_mut};
use super::line::{Problem, Solver};
use super::panel::Scratch;
use super::{Kernel, Score};

/// Lines up to this long are solved side by side, one to a lane. Solved alone, such a line would spend
/// most of its time on the sum across lanes and the division that end each coordinate's step.
const SHORT: u32 = 96;

/// A number for each topic, in each line of a chunk.
#[derive(Clone, Copy)]
pub enum LineValues<'a, T> {
    /// One row for all the lines.
    Shared(&'a [T]),
    /// A row for each.
    PerLine(&'a [T]),
}

/// The kernel: `unknowns` has a row for each line of the decoder's chunk.
pub struct Solve<'a, 'b, T> {
    pub problem: Problem<'a, T>,
    pub decoder: Decoder<'b, T>,
    pub unknowns: &'a mut [T],
    /// The linear term u of each subproblem: the other factor's column sums, and what the model adds to them.
    pub sums: LineValues<'a, T>,
    /// The prior's pseudo-counts, shaped like `unknowns`.
    pub pseudo: Option<&'a [T]>,
}

/// The short lines of a chunk, interleaved in groups of similar length.
struct ShortLines<T> {
    /// The lines, shortest first; each `lanes` of them are a group.
    lines: Vec<u32>,
    /// Where each group starts in `indices` and `values`, and where the last ends.
    starts: Vec<usize>,
    /// Where each short line's first entry goes.
    places: Vec<Option<usize>>,
    indices: Vec<u32>,
    values: Vec<T>,
    /// The values without their weights, if they have any and the score needs them.
    unweighted: Option<Vec<T>>,
}

impl<T: Scalar> ShortLines<T> {
    fn plan(lengths: &[u32], lanes: usize, keeps_unweighted: bool) -> Self {
        let short = |&line: &u32| lanes > 1 && lengths[line as usize] <= SHORT;
        let mut lines: Vec<u32> = (0..lengths.len() as u32).filter(short).collect();
        lines.sort_by_key(|&line| lengths[line as usize]);
        if lines.len() % lanes <= lanes / 4 {
            // The longest few are better solved alone than in a mostly empty group.
            lines.truncate(lines.len() / lanes * lanes);
        }
        let mut starts = vec![0];
        let mut places = vec![None; lengths.len()];
        let mut end = 0;
        for group in lines.chunks(lanes) {
            group.iter().enumerate().for_each(|(lane, &line)| places[line as usize] = Some(end + lane));
            end += lanes * lengths[group[group.len() - 1] as usize] as usize;
            starts.push(end);
        }
        let values = vec![T::default(); end];
        let unweighted = keeps_unweighted.then(|| values.clone());
        Self { lines, starts, places, indices: vec![0; end], values, unweighted }
    }
}

/// Puts row `lines[lane]` of `table` in each lane of `out`, and `padding` in the lanes left over.
#[inline(always)]
fn load_across<L: Lanes>(lanes: L, table: &[L::T], lines: &[u32], padding: f64, out: &mut [L::V]) {
    out.fill(lanes.constant(padding));
    let k = out.len();
    for (lane, &line) in lines.iter().enumerate() {
        for (vector, &value) in out.iter_mut().zip(&table[line as usize * k..]) {
            lanes_mut::<L>(vector)[lane] = value;
        }
    }
}

/// Puts the first row of `table` in every lane of `out`.
#[inline(always)]
pub fn load_along<L: Lanes>(lanes: L, table: &[L::T], out: &mut [L::V]) {
    for (vector, &value) in out.iter_mut().zip(table) {
        *vector = lanes.splat(value);
    }
}

#[inline(always)]
fn store<L: Lanes>(vectors: &mut [L::V], lane: usize, row: &mut [L::T]) {
    for (slot, vector) in row.iter_mut().zip(vectors) {
        *slot = lanes_mut::<L>(vector)[lane];
    }
}

impl<T: Scalar> Kernel<T> for Solve<'_, '_, T> {
    type Output = Result<Score, Malformed>;

    #[inline(always)]
    fn run<L: Lanes<T = T>>(mut self, lanes: L) -> Self::Output {
        let k = self.problem.other.k;
        let mut solver = Solver::new(lanes, self.problem, self.pseudo.is_some());

        let mut short = ShortLines::plan(
            self.decoder.lengths(),
            L::N,
            self.decoder.is_weighted() && self.problem.is_scored,
        );
        if let LineValues::Shared(sums) = self.sums {
            load_along(lanes, sums, &mut solver.sums);
        }
        let mut scratch = Scratch::take();
        let mut score = Score::default();
        for (line, row) in self.unknowns.chunks_mut(k).enumerate() {
            let entries = self.decoder.whole_line()?;
            if let Some(first) = short.places[line] {
                for (at, (&index, &value)) in entries.indices.iter().zip(entries.values).enumerate() {
                    (short.indices[first + at * L::N], short.values[first + at * L::N]) = (index, value);
                }
                if let Some((slots, values)) = short.unweighted.as_mut().zip(entries.unweighted) {
                    values.iter().enumerate().for_each(|(at, &value)| slots[first + at * L::N] = value);
                }
                continue;
            }
            load_along(lanes, row, &mut solver.b);
            if let LineValues::PerLine(sums) = self.sums {
                load_along(lanes, &sums[line * k..], &mut solver.sums);
            }
            if let Some(pseudo) = self.pseudo {
                load_along(lanes, &pseudo[line * k..], &mut solver.pseudo);
            }
            let own = solver.solve_along(entries, &mut scratch);
            store::<L>(&mut solver.b, 0, row);

            score.add(own);
        }
        for (lines, span) in short.lines.chunks(L::N).zip(short.starts.windows(2)) {
            load_across(lanes, self.unknowns, lines, 0.0, &mut solver.b);
            if let LineValues::PerLine(sums) = self.sums {
                load_across(lanes, sums, lines, 1.0, &mut solver.sums);
            }
            if let Some(pseudo) = self.pseudo {
                load_across(lanes, pseudo, lines, 0.0, &mut solver.pseudo);
            }
            let entries = Line {
                indices: &short.indices[span[0]..span[1]],
                values: &short.values[span[0]..span[1]],
                unweighted: short.unweighted.as_ref().map(|values| &values[span[0]..span[1]]),
            };
            score.add(solver.solve_across(entries, &mut scratch));
            for (lane, &line) in lines.iter().enumerate() {
                store::<L>(&mut solver.b, lane, &mut self.unknowns[line as usize * k..]);
            }
        }
        Ok(score)
    }
}

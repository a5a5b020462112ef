//! The pass that solves each line's subproblem within the chunk that holds the whole line.

use std::ops::Range;

use topicstream_kernels::{Descend, Descent, LineValues, Problem, Real, Score, Solve};
use topicstream_store::Result;
use topicstream_store::chunks::{ChunkFile, Window};
use topicstream_store::codec::{Decoder, Malformed};

use super::aligned::AlignedRows;
use super::factor::{Factor, FixedFactor};
use super::method::LineWork;
use super::passes::{Cursor, Passes, Status};
use super::pseudo_counts::PseudoCounts;
use super::sharing::chunks_from;
use crate::pipeline::Job;

/// The linear term u of each line's subproblem.
#[derive(Clone, Copy)]
pub enum LinearTerms<'a> {
    Shared(&'a [f64]),
    /// A row for each line.
    PerLine(&'a Factor<f64>),
    /// A row for each group of lines, and the group of each line.
    PerGroup(&'a Factor<f64>, &'a [u32]),
}

impl<'a> LinearTerms<'a> {
    pub fn of(self, line: usize) -> &'a [f64] {
        match self {
            Self::Shared(sums) => sums,
            Self::PerLine(rows) => rows.row(line),
            Self::PerGroup(rows, groups) => rows.row(groups[line] as usize),
        }
    }

    /// Gives `use_them` the terms of some `lines`, as a kernel takes them.
    pub fn with_values<T: Real, R>(
        self,
        lines: Range<usize>,
        use_them: impl FnOnce(LineValues<T>) -> R,
    ) -> R {
        let is_shared = matches!(self, Self::Shared(_));
        let rows = lines.take(if is_shared { 1 } else { usize::MAX });
        let sums: Vec<T> = rows.flat_map(|line| self.of(line)).map(|&sum| T::from_f64(sum)).collect();
        use_them(if is_shared { LineValues::Shared(&sums) } else { LineValues::PerLine(&sums) })
    }
}

/// The subproblems of one pass. [`Problem`] and [`Solve`] describe the fields besides `work`.
pub struct Subproblems<'a, T> {
    pub other: FixedFactor<'a, T>,
    pub sums: LinearTerms<'a>,
    pub work: LineWork,
    pub first_free: usize,
    pub pseudo: Option<PseudoCounts<'a, T>>,
    pub is_scored: bool,
}

/// Solves each line of `file`, from the cursor on, for its row of `unknowns`.
pub fn solve<T: Real>(
    passes: &Passes,
    file: &ChunkFile,
    subproblems: Subproblems<T>,
    unknowns: &mut Factor<T>,
    cursor: &mut Cursor,
) -> Result<Status> {
    let Subproblems { other, sums, work, first_free, pseudo, is_scored } = subproblems;
    let takes_steps = matches!(work, LineWork::QuasiNewton(1..));
    let overlaps = &if takes_steps { other.overlaps(passes.isa) } else { Default::default() };
    let is_rowwise = matches!(work, LineWork::QuasiNewton(_));
    let aligned =
        is_rowwise.then(|| AlignedRows::of(other.factor(), passes.matrix.totals.nonzeros)).flatten();
    let other = aligned.as_ref().map_or_else(|| other.all_rows(), AlignedRows::all_rows);
    for_each_chunk(passes, file, [unknowns], cursor, |decoder, lines, [unknowns]| {
        let pseudo = pseudo.map(|pseudo| pseudo.span(lines.clone()));
        let pseudo = pseudo.as_deref();
        sums.with_values(lines, |sums| match work {
            LineWork::Published(steps) => {
                let problem = Problem { other, steps, first_free, is_scored };
                passes.isa.solve(Solve { problem, decoder, unknowns, sums, pseudo })
            }
            LineWork::QuasiNewton(steps) => {
                let descent = Descent { other, overlaps, steps, first_free, is_scored };
                passes.isa.descend(Descend { descent, decoder, unknowns, sums, pseudo })
            }
        })
    })
}

/// Gives `solve` each chunk of `file` from the cursor on, with its lines and their rows of all the `tables`, which have one shape.
pub(super) fn for_each_chunk<T: Real, const TABLES: usize>(
    passes: &Passes,
    file: &ChunkFile,
    mut tables: [&mut Factor<T>; TABLES],
    cursor: &mut Cursor,
    solve: impl Fn(Decoder<T>, Range<usize>, [&mut [T]; TABLES]) -> std::result::Result<Score, Malformed> + Sync,
) -> Result<Status> {
    let k = tables[0].k();
    let team = &passes.sharing.team;
    let portions = team.portions(cursor.chunk..file.chunks.len(), |index| file.chunks[index].work());
    let left = |chunks: Range<usize>| chunks.start.max(cursor.chunk)..chunks.end.max(cursor.chunk);
    let [solved, scored] = match tables[0].slab() {
        Some(slab) => [&slab.held, &slab.own()].map(|cells| left(chunks_from(&file.chunks, cells))),
        None => [(); 2].map(|()| portions[team.rank()].clone()),
    };
    let mut rests = tables
        .each_mut()
        .map(|table| if solved.is_empty() { &mut [] } else { table.span_mut(file.lines_of(&solved)) });
    let wanted_until = solved.end;
    let jobs = solved.clone().map(move |index| {
        let length = file.chunks[index].span().len() * k;
        let payload = rests.each_mut().map(|rest| rest.split_off_mut(..length).expect("a row for each line"));
        Job { chunks: index..index + 1, may_pause: true, wanted_until, payload }
    });
    let work = |window: &Window, chunks: Range<usize>, rows| {
        solve(window.decoder(chunks.start)?, file.chunks[chunks.start].span(), rows)
            .map_err(|_| file.malformed(chunks.start))
    };
    let mut scores = Vec::new();
    let reduce = |score| {
        scores.push(score);
        Ok(())
    };
    let paused_at = passes.run(file, jobs, work, reduce)?;
    team.fold(std::slice::from_mut(&mut cursor.score), |total| {
        let own = solved.zip(scores).filter(|(index, _)| scored.contains(index));
        own.for_each(|(_, score)| total[0].add(score));
    });
    for table in tables.into_iter().filter(|table| table.slab().is_none()) {
        let lines = portions.iter().map(|chunks| file.lines_of(chunks));
        team.gather(table.values_mut(), lines.map(|lines| lines.start * k..lines.end * k));
    }
    Ok(cursor.stop_at(paused_at))
}

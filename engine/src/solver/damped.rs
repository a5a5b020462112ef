//! The pass that takes a damped quasi-Newton step on each column, whether or not it is cut into tiles.
//!
//! Steps that are neither checked nor damped let a few lines overshoot for ever, and the fit stalls 0.1 per cell short.

use std::ops::Range;

use topicstream_kernels::{Real, StepFromSums, Sums};
use topicstream_store::Result;

use super::factor::{Factor, FixedFactor};
use super::line_sums::{LineSums, Terms};
use super::passes::{Cursor, Passes, Status};
use super::pseudo_counts::PseudoCounts;
use super::whole_lines::LinearTerms;

/// The columns' subproblems. [`topicstream_kernels::Descend`] describes the fields.
pub struct Columns<'a, T> {
    pub other: FixedFactor<'a, T>,
    pub sums: LinearTerms<'a>,
    pub first_free: usize,
    pub pseudo: Option<PseudoCounts<'a, T>>,
}

/// Steps each row of `unknowns`, from the cursor on.
pub fn step<T: Real>(
    passes: &Passes,
    Columns { other, sums, first_free, pseudo }: Columns<T>,
    unknowns: &mut Factor<T>,
    cursor: &mut Cursor,
) -> Result<Status> {
    let overlaps = &other.overlaps(passes.isa);
    let step = |lines: Range<usize>, unknowns: &mut [T], totals: &Sums| {
        let pseudo = pseudo.map(|pseudo| pseudo.span(lines.clone()));
        let pseudo = pseudo.as_deref();
        sums.with_values(lines, |sums| {
            passes.isa.step_from_sums(StepFromSums { overlaps, first_free, totals, unknowns, sums, pseudo })
        })
    };
    let line_sums = LineSums { file: &passes.matrix.columns, other, terms: Terms::SlopesAndDiagonals };
    line_sums.run_by_range(passes, unknowns, cursor, &|_| true, &step)
}

//! The passes of a variational fit, which update the means and the variances of one factor.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use topicstream_kernels::variational::{DescendUncertain, StepUncertain, Subproblems, UncertainRows};
use topicstream_kernels::{Real, Sums};
use topicstream_store::Result;

use super::gammas::Side;
use super::posterior::{Posterior, sides};
use crate::solver::aligned::AlignedRows;
use crate::solver::factor::Factor;
use crate::solver::line_sums::{LineSums, Terms};
use crate::solver::model::Model;
use crate::solver::pair::Pair;
use crate::solver::passes::{Cursor, Passes, Status};
use crate::solver::whole_lines::{self, LinearTerms};

/// What one pass does.
pub struct Pass<'a, T> {
    pub passes: &'a Passes<'a>,
    pub model: &'a Model<T>,
    /// The linear terms of the likelihood.
    pub sums: LinearTerms<'a>,
    /// The steps on each line. With none, the pass only measures.
    pub steps: u8,
}

/// The shapes of some lines, and their whole linear terms.
fn shapes_and_sums<T: Real>(side: Side<T>, sums: LinearTerms, lines: Range<usize>, k: usize) -> [Vec<T>; 2] {
    let [shapes, mut rates] = side.shapes_and_rates(lines.clone(), k);
    for (row, line) in rates.chunks_mut(k).zip(lines) {
        row.iter_mut().zip(sums.of(line)).for_each(|(rate, &sum)| *rate = *rate + T::from_f64(sum));
    }
    [shapes, rates]
}

pub fn pass_rows<T: Real>(
    Pass { passes, model, sums, steps }: Pass<T>,
    Pair { h, w }: &mut Pair<T>,
    Posterior { variances, strengths, .. }: &mut Posterior<T>,
    cursor: &mut Cursor,
) -> Result<Status> {
    let [side, _] = sides(strengths, model, passes.matrix);
    let overlaps = (steps > 0).then(|| w.as_stored().overlaps(passes.isa));
    let tables = [&*w, &variances.w];
    let aligned = tables.map(|table| AlignedRows::of(table, passes.matrix.totals.nonzeros));
    let rows = |at: usize| {
        aligned[at].as_ref().map_or_else(|| tables[at].as_stored().all_rows(), AlignedRows::all_rows)
    };
    let other = UncertainRows::new(rows(0), rows(1));
    let file = &passes.matrix.rows;
    whole_lines::for_each_chunk(
        passes,
        file,
        [h, &mut variances.h],
        cursor,
        |decoder, lines, [means, variances]| {
            let [shapes, sums] = &shapes_and_sums(side, sums, lines, w.k());
            let problems = Subproblems { overlaps: overlaps.as_ref(), first_free: 0, shapes, sums };
            passes.isa.descend_uncertain(DescendUncertain {
                other,
                problems,
                steps,
                decoder,
                means,
                variances,
            })
        },
    )
}

pub fn pass_columns<T: Real>(
    Pass { passes, model, sums, steps }: Pass<T>,
    Pair { h, w }: &mut Pair<T>,
    Posterior { variances, strengths, .. }: &mut Posterior<T>,
    cursor: &mut Cursor,
) -> Result<Status> {
    let k = w.k();
    let [_, side] = sides(strengths, model, passes.matrix);
    let overlaps = (steps > 0).then(|| h.as_stored().overlaps(passes.isa));
    // Floats that are not negative have the order of their bits.
    let kkt = AtomicU64::new(cursor.score.kkt.to_bits());
    let step = |lines: Range<usize>, rows: &mut [T], totals: &Sums| {
        let weights: &Vec<T> = &lines.clone().map(|line| T::from_f64(side.weight(line))).collect();
        let [shapes, sums] = &shapes_and_sums(side, sums, lines, k);
        let problems = Subproblems { overlaps: overlaps.as_ref(), first_free: model.held(), shapes, sums };
        let residual = passes.isa.step_uncertain(StepUncertain { problems, weights, totals, rows });
        kkt.fetch_max(residual.to_bits(), Ordering::Relaxed);
    };
    let mut joined = Factor::from_rows(w.rows(), 2 * k, |feature, row| {
        row[..k].copy_from_slice(w.row(feature));
        row[k..].copy_from_slice(variances.w.row(feature));
    });
    let terms = Terms::Uncertain(variances.h.as_stored());
    let line_sums = LineSums { file: &passes.matrix.columns, other: h.as_stored(), terms };
    let status = line_sums.run_by_range(passes, &mut joined, cursor, &|_| true, &step)?;
    w.update_rows(|feature, row| row.copy_from_slice(&joined.row(feature)[..k]));
    variances.w.update_rows(|feature, row| row.copy_from_slice(&joined.row(feature)[k..]));
    if steps == 0 {
        cursor.score.kkt = passes.sharing.team.max(f64::from_bits(kkt.into_inner()));
    }
    Ok(status)
}

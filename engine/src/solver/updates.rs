//! The passes of an iteration: those that update or score H, and those that do so for W.

use std::sync::atomic::{AtomicU64, Ordering};

use topicstream_kernels::Real;
use topicstream_kernels::multipliers::Level;
use topicstream_kernels::newton::{self, Row};
use topicstream_store::Result;

use super::damped;
use super::factor::Factor;
use super::line_sums::{LineSums, Summed, Terms};
use super::method::{ColumnPass, LineWork};
use super::model::Model;
use super::pair::Pair;
use super::passes::{Cursor, Passes, Status};
use super::variational::{self, Pass, Posterior};
use super::whole_lines::{self, LinearTerms, Subproblems};

/// Whether a pass over the rows also takes their score, which costs a logarithm for each nonzero.
#[derive(Clone, Copy, PartialEq)]
pub enum Scoring {
    Scored,
    Unscored,
}

/// What a pass that has paused needs in order to go on.
pub struct PassState<'a, T> {
    pub cursor: &'a mut Cursor,
    /// With multipliers, the linear terms as they were when the pass began. They depend on the factor that
    /// the pass changes, so they cannot be worked out again.
    pub linear_terms: &'a mut Option<Factor<f64>>,
    /// That of a variational fit.
    pub posterior: Option<&'a mut Posterior<T>>,
}

/// Does `work` on each row of H.
pub fn pass_rows<T: Real>(
    pair: &mut Pair<T>,
    passes: &Passes,
    model: &Model<T>,
    work: LineWork,
    scoring: Scoring,
    PassState { cursor, linear_terms, posterior }: PassState<T>,
) -> Result<Status> {
    let shared = pair.w.column_sums();
    let sums = match model.multipliers() {
        Some(multipliers) => LinearTerms::PerGroup(
            linear_terms.get_or_insert_with(|| multipliers.cell_terms(model.at(pair, passes.isa))),
            &multipliers.groups().of_cell,
        ),
        None => LinearTerms::Shared(&shared),
    };
    if let (Some(posterior), LineWork::QuasiNewton(steps)) = (posterior, work) {
        return variational::pass_rows(Pass { passes, model, sums, steps }, pair, posterior, cursor);
    }
    let is_scored = scoring == Scoring::Scored;
    let subproblems =
        Subproblems { other: pair.w.as_stored(), sums, work, first_free: 0, pseudo: None, is_scored };
    whole_lines::solve(passes, &passes.matrix.rows, subproblems, &mut pair.h, cursor)
}

/// Makes one pass over the columns, in the iteration that follows `done` others.
pub fn pass_columns<T: Real>(
    pair: &mut Pair<T>,
    passes: &Passes,
    model: &Model<T>,
    pass: ColumnPass,
    done: u64,
    PassState { cursor, linear_terms, posterior }: PassState<T>,
) -> Result<Status> {
    let is_measuring = matches!(pass, ColumnPass::Score | ColumnPass::Residual);
    if let Some(multipliers) =
        model.multipliers().filter(|_| linear_terms.is_none() && pass != ColumnPass::Skip)
    {
        let level = if is_measuring { Level::AsItIs } else { model.level_for_step() };
        let terms = linear_terms.insert(multipliers.feature_terms(model.at(pair, passes.isa), level));
        if posterior.is_none() {
            terms.update_rows(|_, row| model.add_pseudo_usages(row));
        }
    }
    if let Some(posterior) = posterior.filter(|_| pass != ColumnPass::Skip) {
        let shared = pair.h.column_sums();
        let sums = linear_terms.as_ref().map_or(LinearTerms::Shared(&shared), LinearTerms::PerLine);
        let pass = Pass { passes, model, sums, steps: u8::from(!is_measuring) };
        return variational::pass_columns(pass, pair, posterior, cursor);
    }
    let other = pair.h.raised_to_floor();
    let mut shared = other.column_sums();
    model.add_pseudo_usages(&mut shared);
    let sums = linear_terms.as_ref().map_or(LinearTerms::Shared(&shared), LinearTerms::PerLine);
    let first_free = model.held();
    let pseudo = model.pseudo_cells().map(|cells| cells.counts);
    let file = &passes.matrix.columns;
    let choose = |line, row: &[T]| newton::choose_topics(row, sums.of(line), first_free, done as usize);
    let terms = match pass {
        ColumnPass::Whole(work) => {
            let subproblems = Subproblems { other, sums, work, first_free, pseudo, is_scored: true };
            return whole_lines::solve(passes, file, subproblems, &mut pair.w, cursor);
        }
        ColumnPass::QuasiNewton => {
            return damped::step(
                passes,
                damped::Columns { other, sums, first_free, pseudo },
                &mut pair.w,
                cursor,
            );
        }
        ColumnPass::Em => Terms::Slopes,
        ColumnPass::Newton => Terms::Hessian(&choose),
        ColumnPass::Score => Terms::SlopesAndDivergence,
        ColumnPass::Residual => Terms::SlopesAndDiagonals,
        ColumnPass::Skip => return Ok(Status::Done),
    };
    // Floats that are not negative have the order of their bits.
    let kkt = AtomicU64::new(cursor.score.kkt.to_bits());
    let finish = |Summed { line, row, slopes, topics, hessian }: Summed<T>| {
        let pseudo = pseudo.map(|pseudo| pseudo.span(line..line + 1));
        let mut row = Row { b: row, sums: sums.of(line), pseudo: pseudo.as_deref(), first_free };
        match pass {
            ColumnPass::Em => row.em_step(slopes),
            ColumnPass::Newton => row.newton_step(slopes, topics, hessian),
            _ => _ = kkt.fetch_max(row.kkt(slopes).to_bits(), Ordering::Relaxed),
        }
    };
    let status = LineSums { file, other, terms }.run(passes, &mut pair.w, cursor, finish)?;
    if is_measuring {
        cursor.score.kkt = passes.sharing.team.max(f64::from_bits(kkt.into_inner()));
    }
    Ok(status)
}

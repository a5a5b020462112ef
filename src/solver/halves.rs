//! The halves of an iteration: a pass that updates or scores H, and one that does so for W.

use topicstream_formats::Result;

use super::passes::{Cursor, Lines, Passes};
use super::tiled::{Summed, Wanted};
use super::{Model, Pair};
use crate::kernels::newton::{self, Row};
use crate::kernels::{FLOOR, Real, Steps};

/// What a pass over the columns does. All but the first work on sums over tiles.
#[derive(Clone, Copy, PartialEq)]
pub enum ColumnPass {
    /// Solves and scores whole columns.
    Whole,
    Em,
    Newton,
    /// A Newton step with no EM step before it, and with the Hessian from a sample.
    QuickNewton {
        is_bent: bool,
    },
    Score,
}

impl<T: Real> Pair<T> {
    /// Solves the rows of H. Returns false if the pass paused.
    pub fn pass_rows(
        &mut self,
        passes: &Passes,
        steps: Steps,
        score: bool,
        cursor: &mut Cursor,
    ) -> Result<bool> {
        let (other, sums) = ((&self.w, 0.0), &self.w.column_sums(0.0));
        let lines = Lines { other, sums, steps, first_free: 0, pseudo: None, score };
        passes.solve(&passes.matrix.rows, lines, &mut self.h, cursor)
    }

    /// Makes one pass over the columns in iteration number `turn`. Returns false if it paused.
    pub fn pass_columns(
        &mut self,
        passes: &Passes,
        model: &Model<T>,
        pass: ColumnPass,
        steps: Steps,
        turn: usize,
        cursor: &mut Cursor,
    ) -> Result<bool> {
        let is_quick = matches!(pass, ColumnPass::QuickNewton { .. });
        // Where W comes first, H has been raised already.
        let floor = if is_quick { 0.0 } else { FLOOR };
        let (other, sums) = ((&self.h, floor), &model.with_rates(self.h.column_sums(floor)));
        let (first_free, pseudo) = (model.fixed, model.prior.as_ref().map(|prior| &prior.pseudo));
        let file = &passes.matrix.columns;
        if pass == ColumnPass::Whole {
            return passes.solve(
                file,
                Lines { other, sums, steps, first_free, pseudo, score: true },
                &mut self.w,
                cursor,
            );
        }
        let choose = |row: &[T]| newton::choose_topics(row, sums, first_free, turn);
        let hessian = (is_quick || pass == ColumnPass::Newton).then_some(&choose as _);
        let wanted = Wanted {
            other,
            product: false,
            hessian,
            sample: is_quick,
            divergence: pass == ColumnPass::Score,
        };
        passes.moments(file, wanted, &mut self.w, cursor, |Summed { line, row, slopes, topics, hessian }| {
            let mut row = Row { b: row, sums, pseudo: pseudo.map(|pseudo| pseudo.row(line)), first_free };
            match pass {
                ColumnPass::Em => row.em_step(slopes),
                ColumnPass::Newton => row.newton_step(slopes, topics, hessian),
                ColumnPass::QuickNewton { is_bent: true } => row.bent_step(slopes, topics, hessian),
                ColumnPass::QuickNewton { is_bent: false } => row.guarded_step(slopes, topics, hessian),
                ColumnPass::Whole | ColumnPass::Score => return row.kkt(slopes),
            }
            0.0
        })
    }
}

//! The method of an iteration: its steps, its momentum and its passes.

use topicstream_kernels::Steps;
use topicstream_store::matrix::Matrix;

use super::momentum::Momentum;

/// Which factor an iteration updates first. Its loss comes from the pass that updates the other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    HFirst,
    WFirst,
}

/// What a pass over the columns does. All but the first work on sums over tiles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ColumnPass {
    /// Solves and scores whole columns.
    Whole,
    Em,
    /// A Newton step with the exact Hessian.
    Newton,
    /// A bent Newton step with a sampled Hessian.
    BentNewton,
    /// A Newton step with a sampled Hessian, or an EM step for a column that is far from its optimum.
    GuardedNewton,
    Score,
    /// No pass at all.
    Skip,
}

/// How W is updated where its columns are cut into tiles.
#[derive(Clone, Copy, Debug)]
pub enum TiledUpdate {
    /// After H: a pass for each EM step, one for a Newton step in place of the sweeps, and one to score.
    PassPerStep,
    /// Before H, in one pass. The step is bent in this many first iterations, and guarded after them.
    OnePass { bent_iterations: u64 },
    /// Not at all, and whole columns are not either. The model must hold all topics fixed.
    Never,
}

/// What an iteration does.
#[derive(Clone, Copy, Debug)]
pub struct Method {
    pub steps: Steps,
    /// `None` for an iteration that is not extrapolated.
    pub momentum: Option<Momentum>,
    pub tiled: TiledUpdate,
    /// This many first pairs of iterations each end in a [remix](super::remix), in place of momentum.
    /// They are made only where W is updated first, and suit only a model without terms.
    pub remixes: u64,
}

impl Method {
    pub fn order(self, matrix: &Matrix) -> Order {
        match self.tiled {
            TiledUpdate::OnePass { .. } if matrix.columns.tiles() > 1 => Order::WFirst,
            TiledUpdate::Never => Order::WFirst,
            _ => Order::HFirst,
        }
    }

    /// The passes over the columns, in order, of the iteration that follows `done` others.
    pub fn column_passes(self, matrix: &Matrix, done: u64) -> Vec<ColumnPass> {
        match self.tiled {
            TiledUpdate::Never => vec![ColumnPass::Skip],
            _ if matrix.columns.tiles() == 1 => vec![ColumnPass::Whole],
            TiledUpdate::OnePass { bent_iterations } if done < bent_iterations => {
                vec![ColumnPass::BentNewton]
            }
            TiledUpdate::OnePass { .. } => vec![ColumnPass::GuardedNewton],
            TiledUpdate::PassPerStep => {
                let newton = (self.steps.sweeps > 0).then_some(ColumnPass::Newton);
                std::iter::repeat_n(ColumnPass::Em, self.steps.em.into())
                    .chain(newton)
                    .chain([ColumnPass::Score])
                    .collect()
            }
        }
    }
}

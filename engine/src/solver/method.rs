//! The method of an iteration: its rule, its momentum and its passes.

use topicstream_kernels::Steps;
use topicstream_store::matrix::Matrix;

use super::momentum::Momentum;

/// Which factor an iteration updates first. Its loss comes from the pass that updates the other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Order {
    HFirst,
    WFirst,
}

/// How the lines are updated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    /// The steps of the paper, which schedules take. Where columns are cut into tiles, W takes a pass for each EM
    /// step, one for a Newton step in place of the sweeps, and one to score.
    Published(Steps),
    /// A quasi-Newton step on each line. Columns that are cut into tiles come first, since their pass cannot
    /// score its result.
    QuasiNewton,
    /// The same on the means of a variational fit. The columns always come first.
    Variational,
    /// The same for H alone. The model must hold all topics fixed.
    ProportionsOnly,
}

/// What a pass over whole lines does with each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LineWork {
    Published(Steps),
    /// This many steps.
    QuasiNewton(u8),
}

impl LineWork {
    /// Whether its score has the KKT residual too.
    pub fn measures_kkt(self) -> bool {
        matches!(self, Self::Published(_) | Self::QuasiNewton(0))
    }
}

/// The steps that fit H to given topics, from equal shares. Schedules use them, so they never change.
pub const FIT_H: Steps = Steps { em: 2, sweeps: 2, skip_settled: true, newton: 2 };
/// The default route's steps for that. With fewer, W takes up the error, and the iterations lose more time than is saved.
const FIT_H_STEPS: u8 = 4;

impl Rule {
    /// What an iteration does with a whole line.
    pub fn update(self) -> LineWork {
        if let Self::Published(steps) = self { LineWork::Published(steps) } else { LineWork::QuasiNewton(1) }
    }

    /// What only scores a whole line.
    pub fn score(self) -> LineWork {
        if let Self::Published(_) = self {
            LineWork::Published(Steps::NONE)
        } else {
            LineWork::QuasiNewton(0)
        }
    }

    /// What fits a row of H to given topics, from equal shares.
    pub fn fit_h(self) -> LineWork {
        if let Self::Published(_) = self {
            LineWork::Published(FIT_H)
        } else {
            LineWork::QuasiNewton(FIT_H_STEPS)
        }
    }

    pub fn order(self, matrix: &Matrix) -> Order {
        match self {
            Self::QuasiNewton if matrix.columns.tiles() > 1 => Order::WFirst,
            Self::Variational | Self::ProportionsOnly => Order::WFirst,
            _ => Order::HFirst,
        }
    }

    /// An iteration's passes over the columns, in order.
    pub fn column_passes(self, matrix: &Matrix) -> Vec<ColumnPass> {
        match self {
            Self::ProportionsOnly => vec![ColumnPass::Skip],
            Self::Variational => vec![ColumnPass::QuasiNewton],
            _ if matrix.columns.tiles() == 1 => vec![ColumnPass::Whole(self.update())],
            Self::QuasiNewton => vec![ColumnPass::QuasiNewton],
            Self::Published(steps) => {
                let newton = (steps.sweeps > 0).then_some(ColumnPass::Newton);
                std::iter::repeat_n(ColumnPass::Em, steps.em.into())
                    .chain(newton)
                    .chain([ColumnPass::Score])
                    .collect()
            }
        }
    }

    /// The pass that measures the KKT residual of W.
    pub fn column_residual(self) -> ColumnPass {
        if let Self::Published(_) = self { ColumnPass::Score } else { ColumnPass::Residual }
    }
}

/// What a pass over the columns does. All but the first work on sums over tiles.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ColumnPass {
    /// Solves and scores whole columns.
    Whole(LineWork),
    Em,
    /// A Newton step with the exact Hessian.
    Newton,
    /// A damped quasi-Newton step.
    QuasiNewton,
    /// Takes the divergence and the KKT residual.
    Score,
    /// Takes the KKT residual alone.
    Residual,
    /// No pass at all.
    Skip,
}

/// What an iteration does.
#[derive(Clone, Copy, Debug)]
pub struct Method {
    pub rule: Rule,
    /// `None` for an iteration that is not extrapolated.
    pub momentum: Option<Momentum>,
}

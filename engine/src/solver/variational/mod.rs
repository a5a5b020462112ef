//! A variational fit, whose H and W are posterior means under Gamma priors. [`topicstream_kernels::variational`] has the
//! approximation, and `docs/variational.md` the model.

mod gammas;
mod learning;
mod passes;
mod posterior;

pub use self::gammas::{Gammas, Strengths, sparsity};
pub(super) use self::passes::{Pass, pass_columns, pass_rows};
pub use self::posterior::Posterior;

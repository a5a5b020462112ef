//! The alternating solver: factors, the model's terms, passes over a matrix, and iterations.

pub mod batches;
pub mod buffers;
pub mod dense;
pub mod engine;
mod factor;
mod imbalance;
pub mod line_sums;
mod model;
pub mod momentum;
mod pair;
pub mod passes;
pub mod plan;
mod relay;
pub mod remix;
pub mod sharing;
pub mod team;
pub mod topic_model;
mod updates;
pub mod whole_lines;

pub use self::factor::{Factor, block_rows, dot, normalise};
pub use self::model::{Model, Prior};
pub use self::pair::{Pair, log_poisson};

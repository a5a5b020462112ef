//! The alternating solver: factors, the contract of the model's terms, passes over a matrix, and iterations.

mod aligned;
pub mod buffers;
pub mod damped;
pub mod dense;
pub mod engine;
mod factor;
pub mod group_counts;
pub mod groups;
pub mod line_sums;
pub mod method;
mod model;
pub mod momentum;
pub mod movement;
mod pair;
pub mod passes;
pub mod pseudo_counts;
mod relay;
pub mod sharing;
pub mod team;
pub mod term;
pub mod topic_model;
mod updates;
pub mod variational;
pub mod weights;
pub mod whole_lines;

pub use self::factor::{Factor, block_rows, dot, normalise};
pub use self::model::Model;
pub use self::pair::{Pair, log_poisson};

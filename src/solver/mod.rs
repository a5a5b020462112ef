//! The alternating solver: factors, passes over a matrix, and iterations.

pub mod engine;
mod factor;
mod halves;
mod pair;
pub mod passes;
pub mod tiled;

pub use self::factor::{Factor, normalise};
pub use self::pair::{Model, Pair, Prior, dot, log_poisson};

//! Finds where the iterations on all cells start: starts, moves between optima, and the default route.

mod cluster;
mod corrected;
mod explore;
mod merge;
mod moves;
pub mod route;
mod searcher;
pub mod similarity;
mod spectral;
mod stand_in;
pub mod start;
mod subsample;
mod workspace;

pub use self::searcher::{Found, Progress, Search};
pub use self::workspace::Workspace;

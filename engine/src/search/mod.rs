//! Finds where the iterations on all cells start: starts, moves between optima, and the default route.

mod cluster;
mod divide;
mod explore;
pub mod ladder;
mod moves;
mod order;
mod prune;
pub mod refit;
pub mod route;
mod searcher;
pub mod similarity;
mod size;
pub(crate) mod spectral;
mod stability;
mod stand_in;
pub mod start;
pub mod subsample;
mod tasks;
mod workspace;

pub use self::searcher::{Found, Progress, Search};
pub use self::tasks::EDITION;
pub use self::workspace::Workspace;

//! Chooses K: fits a range of K to halves of the cells, and scores each on the other half.
//!
//! Each (K, restart) is a trial with its own folder, lock and checkpoints, and builds on the trial of the next lower K. So a
//! process for each restart can share the work, and a killed one loses little.

mod conclusion;
mod files;
mod heldout;
mod options;
mod prediction;
mod restart;
mod scores;
mod splits;
mod trials;

#[cfg(feature = "report")]
pub use self::files::read_selection;
pub use self::options::{SelectKOptions, Share};
pub use self::scores::{KScore, Selection};
#[cfg(feature = "report")]
pub use self::splits::{Level, Topic};
pub use self::trials::run;

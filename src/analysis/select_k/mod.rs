//! Chooses K: fits a range of K from several starts, and scores each on held-out counts.
//!
//! Each (K, restart) is a trial with its own folder, lock and checkpoints, so any number of
//! processes can share the work, and a killed one loses little.

mod files;
mod heldout;
mod scores;
mod trials;

#[cfg(feature = "report")]
pub use self::files::read_selection;
pub use self::scores::{KScore, Selection};
pub use self::trials::{SelectKOptions, Share, run};

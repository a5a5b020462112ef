//! What is done with a fit: projection, the choice of K, marker features and export. And practice data.

pub mod export;
#[cfg(feature = "report")]
pub mod groups;
pub mod markers;
mod new_batches;
pub mod project;
mod proportions;
pub mod select_k;
pub mod simulate;

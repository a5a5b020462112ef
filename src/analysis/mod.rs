//! What is done with a fit: projection, the choice of K, marker genes and export.

mod contrast;
pub mod export;
mod heldout;
pub mod markers;
pub mod project;
pub mod select_k;
mod stability;

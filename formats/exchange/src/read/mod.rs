//! Readers of count matrices.
//!
//! A reader is a function that streams one input into a `Sink`. Its contract:
//!
//! - It names every cell and every feature, in order, and calls `Sink::expect` as soon as it knows
//!   how many there are.
//! - It delivers the counts either as whole cells in order or as single entries in any order.
//! - It calls `Sink::reached` after each stretch of counts. The sink may save and stop there, and a
//!   later process then runs the reader again. So it names everything on every run, but delivers only
//!   the counts after `Sink::position`.
//! - It holds about `Sink::batch` entries at a time, and holds anything larger in the sink's memory budget.
//! - It says with `Sink::note` what it took and what it left out, and obeys or refuses each option.
//! - It stops delivering once `Sink::wants_more` is false.
//!
//! Sorting, summing duplicates and checking values are the sink's work.

mod anndata;
mod archive;
mod blocks;
mod compressed;
mod delimited;
mod detect;
mod discover;
pub(crate) mod evidence;
mod first_values;
pub mod fitted;
mod h5;
mod identity;
mod ids;
mod in_memory;
mod long;
mod loom;
mod matrix_market;
mod name_list;
pub(crate) mod options;
mod orientation;
mod parquet;
pub(crate) mod part;
mod sidecars;
mod sink;
mod sort;
mod source;
pub(crate) mod stamp;
mod tenx;
mod text_cells;
mod topic_copies;
mod tree;
mod wide;
mod zarr;

pub use self::blocks::{Block, Blocks};
pub use self::in_memory::{CountMatrix, Numbers};
pub use self::options::{Orientation, ReadOptions};
pub(crate) use self::sink::Context;
pub use self::source::Counts;
pub(crate) use self::source::Source;
pub use self::stamp::SourceFile;

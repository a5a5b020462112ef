//! What a variational fit says of single cells, with its topics held fixed: their posterior means, and intervals.

mod marginal;
mod means;
mod prior;
mod table;

pub use self::marginal::{Cell, bytes_per_thread};
pub use self::means::Subproblems;
pub use self::prior::CellPrior;
pub use self::table::{IntervalsOptions, column_names, columns, write};

/// The levels that an interval may have.
pub const LEVELS: std::ops::RangeInclusive<f64> = 0.5..=0.999;

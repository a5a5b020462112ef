//! Tables with named columns, streamed a batch at a time.

mod columns;
mod join;
mod reader;
mod typing;
mod writer;

pub use self::columns::*;
pub use self::join::join;
pub use self::reader::{ColumnStream, TableReader};
pub use self::typing::{common_type, infer_type, is_missing, parse_number, typed};
pub(crate) use self::writer::inert;
pub use self::writer::{TableFormat, TableWriter, without_guard};

/// The memory that a Parquet reader or writer takes for each column.
pub const BYTES_PER_COLUMN: usize = 48 << 10;

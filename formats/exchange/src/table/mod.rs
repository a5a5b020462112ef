//! Tables with named columns, streamed a batch at a time.

mod columns;
mod reader;
mod writer;

pub use self::columns::*;
pub use self::reader::{ColumnStream, TableReader};
pub use self::writer::{TableFormat, TableWriter};

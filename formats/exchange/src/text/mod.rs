//! Text as people save it: gzipped or not, UTF-8 or UTF-16, any line ending, any common delimiter.

mod decode;
mod records;
mod table;

pub(crate) use self::decode::{open, read_error};
pub use self::records::Records;
pub use self::table::{KEY_COLUMNS, TextRows, TextTable};

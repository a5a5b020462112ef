//! Text as people save it: compressed or not, UTF-8 or UTF-16, any line ending, any common delimiter.

mod decode;
mod records;
mod table;

pub(crate) use self::decode::{decompressed, is_compressed, open, read_error};
pub use self::records::Records;
pub use self::table::{TextRows, TextTable};

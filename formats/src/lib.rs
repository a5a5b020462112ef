//! Everything topicstream reads from or writes to disk. Knows no solver.
//!
//! This crate is an implementation detail of `topicstream`. Its file formats are stable (see
//! `docs/formats.md`); its Rust interface is not part of the public API.

#[cfg(target_endian = "big")]
compile_error!("topicstream's files are little-endian, and so must the target be");

pub mod checkpoint;
pub mod chunks;
pub mod codec;
pub mod convert;
pub mod digest;
pub mod envelope;
mod error;
pub mod factors;
pub mod labels;
pub mod matrix;
pub mod output;
pub mod read;
mod rows;
pub mod store;
pub mod table;
pub mod text;
pub mod text_table;
mod transpose;
mod watch;
pub mod write;

pub use error::{Error, ErrorKind, IoContext, Result};
pub use rows::Rows;
pub use watch::{Progress, Watch};

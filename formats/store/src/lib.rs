//! Errors, interrupts, the memory budget, safe outputs, and the chunk store. Knows no input format.
//!
//! This crate is an implementation detail of `topicstream`. Its file formats are stable (see
//! `docs/formats.md`); only what `topicstream` re-exports is part of the public API.

#[cfg(target_endian = "big")]
compile_error!("topicstream's files are little-endian, and so must the target be");

pub mod checkpoint;
pub mod chunks;
pub mod codec;
pub mod digest;
pub mod envelope;
mod error;
pub mod matrix;
pub mod matrix_writer;
pub mod memory;
mod message;
pub mod output;
mod rows;
pub mod store;
mod transpose;
pub mod watch;

pub use self::error::{Difference, Error, ErrorKind, IoContext, Result};
pub use self::memory::Memory;
pub use self::message::{Message, OptionName, listing, option};
pub use self::rows::Rows;
pub use self::watch::{Deadline, Observer, Progress, Watch};

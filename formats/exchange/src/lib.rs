//! Other tools' formats: readers of counts behind one contract, conversion into a store, tables,
//! names, and writers. Knows no solver.
//!
//! This crate is an implementation detail of `topicstream`. Only what that crate re-exports is part
//! of the public API.

pub mod convert;
pub mod factors;
pub mod gene_sets;
pub mod headers;
pub mod names;
pub mod programs;
pub mod read;
pub mod table;
pub mod text;
pub mod weights;
pub mod write;

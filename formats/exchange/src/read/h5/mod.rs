//! HDF5 files as trees.

mod dataset;
mod filters;
mod node;
mod numbers;

pub(super) use self::node::{Node, SIGNATURE, has_signature};

//! What the HDF5-based readers share: groups, datasets, columns of names, and matrices.

mod columns;
mod dataset;
mod matrices;
mod node;
mod numbers;

pub(super) use self::columns::{Column, name_cells, name_features};
pub(super) use self::matrices::{holds_counts, read_dense, read_sparse};
pub(super) use self::node::{Node, has_signature};

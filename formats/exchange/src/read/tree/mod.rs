//! What readers need of a file that is a tree of groups and arrays: HDF5 or Zarr.

mod columns;
mod keyed;
mod matrices;

use std::path::{Path, PathBuf};

use topicstream_store::{Error, Memory, Result};

pub(super) use self::columns::{Column, NamedColumns, name_cells, name_features};
pub(super) use self::keyed::Keyed;
pub(super) use self::matrices::{Grid, embeddings, holds_counts, read_dense, read_sparse};
use super::compressed::{Number, NumberStream};

/// A group of an open file. A name may be a path with slashes.
pub(super) trait Group<'a>: Sized {
    /// What messages call the file.
    fn path(&self) -> &'a Path;
    fn memory(&self) -> &'a Memory;
    fn has(&self, name: &str) -> bool;
    fn members(&self) -> Vec<String>;
    /// The group `name`, if there is one.
    fn group(&self, name: &str) -> Option<Self>;
    /// The values of an attribute as text; empty if it is absent or holds no text, booleans or integers.
    fn attribute(&self, name: &str) -> Vec<String>;
    /// The text of the array `name`, if it is a single value.
    fn single_text(&self, name: &str) -> Option<String>;
    /// The array `name`, which must exist; `None` unless it is a list of numbers, booleans or text.
    fn column(&self, name: &str) -> Result<Option<Column<'a>>>;
    /// The fields of the array of records `name`, as far as they can be columns.
    fn fields(&self, name: &str) -> Result<NamedColumns<'a>>;
    /// The list of numbers `name`, which must exist.
    fn numbers<T: Number>(&self, name: &str) -> Result<Box<dyn NumberStream<T> + 'a>>;
    /// The array `name`, which must exist; `None` unless it has two dimensions.
    fn grid(&self, name: &str) -> Result<Option<Grid<'a>>>;
    /// The resolved paths of the files that links have led to so far.
    fn linked_files(&self) -> Vec<PathBuf>;

    /// The array `name` as a column, which it must be.
    fn required_column(&self, name: &str) -> Result<Column<'a>> {
        self.column(name)?
            .ok_or_else(|| unexpected(self.path(), format!("{name} is not a list of names or numbers")))
    }
}

/// The error for a sound file that is not laid out as its format usually is.
pub(super) fn unexpected(path: &Path, cause: String) -> Error {
    Error::input(path, cause, "save the counts again with anndata, or as 10x HDF5 or MatrixMarket")
}

//! What a search works with, none of which is saved.

use std::path::Path;

use topicstream_kernels::Isa;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Error, Memory, Watch};

use crate::solver::Model;
use crate::solver::passes::Passes;
use crate::solver::sharing::Sharing;

#[derive(Clone, Copy)]
pub struct Workspace<'a, T> {
    pub matrix: &'a Matrix,
    /// The model, as it was made for this matrix.
    pub model: &'a Model<T>,
    pub isa: Isa,
    pub sharing: &'a Sharing,
    /// Where subsamples may be put.
    pub scratch: &'a Path,
    pub memory: &'a Memory,
    pub watch: &'a Watch,
}

impl<'a, T> Workspace<'a, T> {
    pub fn passes(&self, pause: &'a (dyn Fn(f64) -> bool + Sync)) -> Passes<'a> {
        Passes { matrix: self.matrix, isa: self.isa, sharing: self.sharing, pause }
    }

    pub(super) fn inconsistent(&self) -> Error {
        Error::damaged(self.scratch, "the checkpoint's tasks lack a fit to work on")
    }
}

//! What a search works with, none of which is saved.

use std::path::Path;

use topicstream_kernels::Isa;
use topicstream_store::matrix::Matrix;
use topicstream_store::{Error, Memory, Watch};

use crate::solver::batches::Batches;
use crate::solver::passes::Passes;
use crate::solver::sharing::Sharing;

#[derive(Clone, Copy)]
pub struct Workspace<'a> {
    pub matrix: &'a Matrix,
    pub batches: Option<&'a Batches>,
    pub isa: Isa,
    pub sharing: &'a Sharing,
    /// Where subsamples may be put.
    pub scratch: &'a Path,
    pub memory: &'a Memory,
    pub watch: &'a Watch,
}

impl<'a> Workspace<'a> {
    pub fn passes(&self, pause: &'a (dyn Fn(f64) -> bool + Sync)) -> Passes<'a> {
        let mixing = self.batches.map_or(0.0, |batches| batches.strength.mixing_on(self.matrix));
        Passes {
            matrix: self.matrix,
            batches: self.batches,
            mixing,
            isa: self.isa,
            sharing: self.sharing,
            pause,
        }
    }

    pub(super) fn inconsistent(&self) -> Error {
        Error::damaged(self.scratch, "the checkpoint's tasks lack a fit to work on")
    }
}

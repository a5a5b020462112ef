//! What can be asked of a contrast.

use std::path::PathBuf;

/// What to compare. Each column is one of `cell_table`, or else an annotation of the cells.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ContrastOptions {
    /// The column of conditions.
    pub by: String,
    /// The column of samples. One that has cells in several conditions is compared with itself.
    pub sample: String,
    /// The condition that the others are compared with. By default the lowest of ordered categories, or else one
    /// named like a control, or else the first.
    pub reference: Option<String>,
    /// Columns of categories to allow for, such as the donor.
    pub covariates: Vec<String>,
    /// Columns of numbers to allow for, such as age.
    pub numeric_covariates: Vec<String>,
    /// A table with a column of cell names.
    pub cell_table: Option<PathBuf>,
}

impl ContrastOptions {
    /// Compares the levels of the column `by`, over the samples in the column `sample`.
    pub fn new(by: impl Into<String>, sample: impl Into<String>) -> Self {
        Self {
            by: by.into(),
            sample: sample.into(),
            reference: None,
            covariates: Vec::new(),
            numeric_covariates: Vec::new(),
            cell_table: None,
        }
    }

    /// Every column that is read.
    pub(crate) fn columns(&self) -> Vec<&String> {
        [&self.by, &self.sample].into_iter().chain(&self.covariates).chain(&self.numeric_covariates).collect()
    }
}

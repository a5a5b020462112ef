//! What can be asked of a contrast.

use std::path::{Path, PathBuf};

/// What to compare. Each column is one of `sample_table`, or else of `cell_table`, or else an annotation of the cells.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ContrastOptions {
    /// The column of conditions.
    pub by: String,
    /// The column of samples. If most have cells in several conditions, each is compared with itself.
    pub sample: String,
    /// The condition that the others are compared with. By default the lowest of ordered categories, or else one
    /// named like a control, or else the first in sort order.
    pub reference: Option<String>,
    /// Columns of categories to allow for, such as the donor.
    pub covariates: Vec<String>,
    /// Columns of numbers to allow for, such as age.
    pub numeric_covariates: Vec<String>,
    /// A table with a column of cell names.
    pub cell_table: Option<PathBuf>,
    /// A table with a row for each sample.
    pub sample_table: Option<PathBuf>,
    /// A column of groups, such as cell types, each of which is tested by itself.
    pub within: Option<String>,
    /// Whether `by` holds numbers, and the effect is the change for each unit.
    pub continuous: bool,
    /// A replicate with fewer cells is left out. By default 10, or a fifth of the replicates' mean if that is less.
    pub min_cells: Option<usize>,
    /// A table to write as well, with each replicate's mean shares: `.tsv`, `.csv` or `.parquet`.
    pub replicates: Option<PathBuf>,
    /// The conditions from the lowest up, where a binding has staged ordered categories as text.
    pub(crate) ranking: Vec<String>,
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
            sample_table: None,
            within: None,
            continuous: false,
            min_cells: None,
            replicates: None,
            ranking: Vec::new(),
        }
    }

    /// Every column that is read.
    pub(crate) fn columns(&self) -> Vec<&String> {
        let covariates = self.covariates.iter().chain(&self.numeric_covariates);
        [&self.by, &self.sample].into_iter().chain(covariates).chain(&self.within).collect()
    }

    /// The user's tables.
    pub(crate) fn tables(&self) -> Vec<&Path> {
        self.cell_table.iter().chain(&self.sample_table).map(PathBuf::as_path).collect()
    }
}

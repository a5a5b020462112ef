//! What a projection is given, and what it reports.

use std::path::Path;

use topicstream_exchange::names::FeatureMatching;
use topicstream_store::store::Store;

use crate::analysis::scaled_programs::ProgramScale;
use crate::run::BatchOptions;

/// How to project new cells.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ProjectOptions {
    /// The batches of the new cells, whose multipliers are estimated. If none are given and the run has
    /// batches, the new cells are one batch. The penalty on uneven topics does not apply.
    pub batches: BatchOptions,
    /// An annotation of the run's cells, from which the new cells get a label and a confidence.
    pub transfer: Option<String>,
    /// The scale of a table of programs. By default its name and its numbers tell.
    pub program_scale: Option<ProgramScale>,
    /// Whether the table gets the columns that mark the cells which the topics explain badly.
    pub novelty: bool,
    /// The level, such as 0.9, of an interval for each proportion. The run must be variational.
    pub intervals: Option<f64>,
}

/// What a projection found.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Projection {
    /// The number of cells.
    pub cells: usize,
    /// How many of them did not converge.
    pub unconverged_cells: usize,
    /// The features of the new cells that the topics speak of.
    pub matched_features: usize,
    /// The share of the new counts that lie in those features.
    pub counts_used: f64,
    /// The least share of any topic that lies in those features, with any weights of the fit.
    pub least_topic_covered: f64,
    /// The cells that the topics explain badly.
    pub novel_cells: usize,
}

/// The cells to project.
pub struct NewCells<'a> {
    pub store: &'a Store,
    /// What messages call them.
    pub name: &'a Path,
    pub matching: FeatureMatching,
}

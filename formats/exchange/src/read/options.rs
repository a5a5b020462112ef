//! The choices that the user can make about reading.

use std::path::PathBuf;

use serde::{Serialize, Serializer};

/// What the rows of a table or a MatrixMarket file are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Orientation {
    /// A row per cell.
    CellsByFeatures,
    /// A row per feature.
    FeaturesByCells,
}

/// Writes a path as text, even one that is not UTF-8.
pub(crate) fn lossy_path<S: Serializer>(path: &Option<PathBuf>, out: S) -> Result<S::Ok, S::Error> {
    path.as_ref().map(|path| path.to_string_lossy()).serialize(out)
}

/// How to read an input, where its structure leaves a choice.
// A store records these fields by name and in this order, so they are part of its format.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The genome to read.
    pub genome: Option<String>,
    /// The layer of an h5ad or loom file.
    pub layer: Option<String>,
    /// A table that names the features of a Parquet or MatrixMarket input.
    #[serde(serialize_with = "lossy_path")]
    pub features: Option<PathBuf>,
    /// What the rows of a table are.
    pub orientation: Option<Orientation>,
    /// The column of cell ids.
    pub cell_column: Option<String>,
    /// The column of feature ids.
    pub feature_column: Option<String>,
    /// The column of counts.
    pub count_column: Option<String>,
    /// Accept values that are not whole numbers.
    pub allow_fractional: bool,
}

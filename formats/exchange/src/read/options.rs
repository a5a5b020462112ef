//! The choices that the user can make about reading.

use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};
use topicstream_store::{Error, Result, message, option};

use crate::headers;

/// In a list of columns, this says that there are none, where an empty list leaves it to the evidence.
pub(super) const NONE: &str = "none";

/// What the rows of a table or a MatrixMarket file are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum Orientation {
    /// A row per cell.
    CellsByFeatures,
    /// A row per feature.
    FeaturesByCells,
}

/// Writes a path as text, even one that is not UTF-8.
pub(crate) fn lossy_path<S: Serializer>(
    path: &Option<PathBuf>,
    out: S,
) -> std::result::Result<S::Ok, S::Error> {
    path.as_ref().map(|path| path.to_string_lossy()).serialize(out)
}

/// How to read an input, where its structure leaves a choice.
// A store records these fields by name and in this order, so they are part of its format.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The genome to read.
    pub genome: Option<String>,
    /// The layer of an AnnData, MuData or loom file.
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
    /// A list or table that names the cells of a MatrixMarket input.
    #[serde(serialize_with = "lossy_path")]
    pub cells: Option<PathBuf>,
    /// The columns of a table that tell cells with the same barcode apart, or "none".
    pub sample_columns: Vec<String>,
    /// The numeric columns of a wide table that are not counts, or "none".
    pub annotation_columns: Vec<String>,
    /// The modality of a MuData file.
    pub modality: Option<String>,
}

impl ReadOptions {
    /// The options that only some formats take.
    pub(super) const SPECIFIC: [&'static str; 10] = [
        "layer",
        "features",
        "orientation",
        "cell_column",
        "feature_column",
        "count_column",
        "cells",
        "sample_columns",
        "annotation_columns",
        "modality",
    ];

    /// These options, with one of [`Self::SPECIFIC`] unset.
    pub(super) fn without(&self, name: &str) -> Self {
        let mut rest = self.clone();
        match name {
            "layer" => rest.layer = None,
            "features" => rest.features = None,
            "orientation" => rest.orientation = None,
            "cell_column" => rest.cell_column = None,
            "feature_column" => rest.feature_column = None,
            "count_column" => rest.count_column = None,
            "cells" => rest.cells = None,
            "sample_columns" => rest.sample_columns.clear(),
            "annotation_columns" => rest.annotation_columns.clear(),
            "modality" => rest.modality = None,
            _ => unreachable!("{name} applies to every format"),
        }
        rest
    }

    /// Refuses any of the options `names` that is set, since the input at `path` is `what`.
    pub(super) fn refuse(&self, names: &[&'static str], path: &Path, what: &str) -> Result<()> {
        names.iter().find(|name| self.without(name) != *self).map_or(Ok(()), |&name| {
            Err(Error::input(
                path,
                message![option(name), format!(" does not apply to {what}")],
                "leave it out",
            ))
        })
    }

    /// The places in `header` of the columns of samples, if the user has said which they are.
    pub(super) fn sample_places(&self, header: &[String], path: &Path) -> Result<Option<Vec<usize>>> {
        let places = self
            .sample_columns
            .iter()
            .filter(|name| *name != NONE)
            .map(|name| headers::required(header, name, path));
        (!self.sample_columns.is_empty()).then(|| places.collect()).transpose()
    }
}

//! Everything that decides what a store holds, besides its inputs.

use std::path::{Path, PathBuf};

use serde::{Serialize, Serializer};

use crate::names::FeatureMatching;
use crate::read::options::{ReadOptions, lossy_path};

/// Which features to keep from several inputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Join {
    /// All of them. One that an input lacks counts as zero there.
    #[default]
    Union,
    /// Those that every input has.
    Intersection,
}

fn is_intersection<S: Serializer>(join: &Join, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_bool(*join == Join::Intersection)
}

/// How inputs become a store.
// A store records these fields, and those of `Filters`, by name and in this order.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Recipe {
    /// How to read each input.
    pub read: ReadOptions,
    /// The feature types to keep, or "all". Empty means Gene Expression, where there is any.
    pub feature_types: Vec<String>,
    /// Which features to keep from several inputs.
    #[serde(rename = "intersect", serialize_with = "is_intersection")]
    pub join: Join,
    /// Which cells and features to keep.
    pub filters: Filters,
    /// How features are matched between inputs, and with those of a fit that they are projected on.
    pub matching: FeatureMatching,
}

/// Which cells and features to keep. The filters apply in the order of these fields.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Filters {
    /// A list of the only cells to keep.
    #[serde(serialize_with = "lossy_path")]
    pub keep_cells: Option<PathBuf>,
    /// A list of cells to drop.
    #[serde(serialize_with = "lossy_path")]
    pub drop_cells: Option<PathBuf>,
    /// The least total count of a cell.
    pub min_counts: Option<u64>,
    /// The fewest features detected in a cell.
    pub min_features: Option<u64>,
    /// A list of the only features to keep, by id or symbol.
    #[serde(serialize_with = "lossy_path")]
    pub keep_features: Option<PathBuf>,
    /// A list of features to drop.
    #[serde(serialize_with = "lossy_path")]
    pub drop_features: Option<PathBuf>,
    /// Regular expressions; a feature whose id or symbol starts with a match is dropped.
    pub drop_patterns: Vec<String>,
    /// The fewest cells in which a feature is detected.
    pub min_cells: Option<u64>,
    /// How many of the most variable features to keep.
    pub top_features: Option<usize>,
    /// For the bindings: a line for each cell of a single input, which is 1 to keep it. It applies with `keep_cells`.
    #[doc(hidden)]
    #[serde(serialize_with = "lossy_path")]
    pub cell_mask: Option<PathBuf>,
    /// The same for the features, with `keep_features`.
    #[doc(hidden)]
    #[serde(serialize_with = "lossy_path")]
    pub feature_mask: Option<PathBuf>,
}

impl Filters {
    /// Each list, with the name of its field.
    pub(super) fn named_lists(&self) -> impl Iterator<Item = (&'static str, &Path)> {
        let lists = [
            ("keep_cells", &self.keep_cells),
            ("drop_cells", &self.drop_cells),
            ("keep_features", &self.keep_features),
            ("drop_features", &self.drop_features),
            ("cell_mask", &self.cell_mask),
            ("feature_mask", &self.feature_mask),
        ];
        lists.into_iter().filter_map(|(name, path)| Some((name, path.as_deref()?)))
    }

    pub(super) fn lists(&self) -> impl Iterator<Item = &Path> {
        self.named_lists().map(|list| list.1)
    }
}

//! The flags that say how inputs become a store.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::values;
use crate::commands::{self, Counts, FeatureMatching, Input, Orientation, Recipe};

#[derive(Clone, Copy, ValueEnum)]
enum Rows {
    CellsByFeatures,
    FeaturesByCells,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Join {
    Union,
    Intersection,
}

#[derive(Args)]
#[command(next_help_heading = "Reading inputs")]
pub struct RecipeArgs {
    /// The input is the R package's temporary copy of an object
    #[arg(long, hide = true)]
    staged: bool,
    /// Feature types to keep, or "all" [default: Gene Expression, where there is any]
    #[arg(long, value_name = "TYPE", value_delimiter = ',')]
    feature_type: Vec<String>,
    /// The genome to read from a file with several
    #[arg(long)]
    genome: Option<String>,
    /// The modality of a MuData file [default: rna]
    #[arg(long)]
    modality: Option<String>,
    /// A list or table that names the cells of a MatrixMarket input
    #[arg(long, value_name = "TABLE")]
    cells: Option<PathBuf>,
    /// The layer of an AnnData or loom file that holds counts; "raw" for raw.X
    #[arg(long)]
    layer: Option<String>,
    /// A table that names the features of Parquet or MatrixMarket inputs
    #[arg(long, value_name = "TABLE")]
    features: Option<PathBuf>,
    /// What the rows of a table or MatrixMarket file are [default: inferred]
    #[arg(long)]
    orientation: Option<Rows>,
    /// The column of cell ids
    #[arg(long, value_name = "NAME")]
    cell_column: Option<String>,
    /// The column of feature ids, or of their lists
    #[arg(long, value_name = "NAME")]
    feature_column: Option<String>,
    /// The column of counts, or of their lists
    #[arg(long, value_name = "NAME")]
    count_column: Option<String>,
    /// The columns of a table that tell cells with the same barcode apart, or "none" [default: inferred]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    sample_column: Vec<String>,
    /// The numeric columns of a wide table that are not counts, or "none" [default: inferred]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    annotation_column: Vec<String>,
    #[command(flatten)]
    matching: MatchingArgs,
    /// Accept values that are not whole numbers, unrounded
    #[arg(long)]
    allow_fractional: bool,
    /// Which features to keep from several inputs [default: union]
    #[arg(long)]
    join: Option<Join>,
    #[command(flatten)]
    filters: FilterArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Filters, applied in this order")]
struct FilterArgs {
    /// Keep only the cells listed in this file
    #[arg(long, value_name = "FILE")]
    keep_cells: Option<PathBuf>,
    /// Drop the cells listed in this file
    #[arg(long, value_name = "FILE")]
    drop_cells: Option<PathBuf>,
    /// Drop cells with fewer counts
    #[arg(long, value_name = "N")]
    min_counts: Option<u64>,
    /// Drop cells with fewer detected features
    #[arg(long, value_name = "N")]
    min_features: Option<u64>,
    /// Keep only the features listed in this file, by id or symbol
    #[arg(long, value_name = "FILE")]
    keep_features: Option<PathBuf>,
    /// Drop the features listed in this file
    #[arg(long, value_name = "FILE")]
    drop_features: Option<PathBuf>,
    /// Drop features whose id or symbol starts with this regular expression, such as MT-
    #[arg(long, value_name = "REGEX")]
    drop_pattern: Vec<String>,
    /// Drop features detected in fewer cells
    #[arg(long, value_name = "N")]
    min_cells: Option<u64>,
    /// Keep this many of the most variable features, by Poisson deviance
    #[arg(long, value_name = "N", value_parser = values::up_to::<{ i32::MAX as usize }>)]
    top_features: Option<usize>,
    #[arg(long, hide = true)]
    cell_mask: Option<PathBuf>,
    #[arg(long, hide = true)]
    feature_mask: Option<PathBuf>,
}

#[derive(Args)]
pub struct MatchingArgs {
    /// Match features that have only numbers by those numbers
    #[arg(long)]
    match_by_number: bool,
    /// The share of the smaller set of features that must match the other [default: 0.25]
    #[arg(long, value_name = "SHARE")]
    min_overlap: Option<f64>,
}

impl MatchingArgs {
    pub fn matching(self) -> FeatureMatching {
        let mut matching = FeatureMatching::default();
        matching.by_number = self.match_by_number;
        matching.min_overlap = self.min_overlap;
        matching
    }
}

/// The counts at `paths`, or in the one that the R package has staged.
pub fn counts(mut paths: Vec<PathBuf>, is_staged: bool) -> Counts<'static> {
    if is_staged { Counts::Staged(paths.swap_remove(0)) } else { Counts::Paths(paths) }
}

impl RecipeArgs {
    pub fn recipe(self) -> Recipe {
        let mut recipe = Recipe::default();
        recipe.feature_types = self.feature_type;
        if self.join == Some(Join::Intersection) {
            recipe.join = commands::Join::Intersection;
        }
        recipe.matching = self.matching.matching();
        let read = &mut recipe.read;
        read.modality = self.modality;
        read.cells = self.cells;
        read.sample_columns = self.sample_column;
        read.annotation_columns = self.annotation_column;
        read.genome = self.genome;
        read.layer = self.layer;
        read.features = self.features;
        read.orientation = self.orientation.map(|rows| match rows {
            Rows::CellsByFeatures => Orientation::CellsByFeatures,
            Rows::FeaturesByCells => Orientation::FeaturesByCells,
        });
        read.cell_column = self.cell_column;
        read.feature_column = self.feature_column;
        read.count_column = self.count_column;
        read.allow_fractional = self.allow_fractional;
        let filters = &mut recipe.filters;
        filters.keep_cells = self.filters.keep_cells;
        filters.drop_cells = self.filters.drop_cells;
        filters.min_counts = self.filters.min_counts;
        filters.min_features = self.filters.min_features;
        filters.keep_features = self.filters.keep_features;
        filters.drop_features = self.filters.drop_features;
        filters.drop_patterns = self.filters.drop_pattern;
        filters.min_cells = self.filters.min_cells;
        filters.cell_mask = self.filters.cell_mask;
        filters.feature_mask = self.filters.feature_mask;
        filters.top_features = self.filters.top_features;
        recipe
    }

    /// The input made of `paths`, whose store is to be kept at `store`.
    pub fn input(self, paths: Vec<PathBuf>, store: Option<PathBuf>) -> Input<'static> {
        Input { counts: counts(paths, self.staged), recipe: self.recipe(), store }
    }
}

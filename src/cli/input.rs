//! The flags that say how inputs become a store.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Args, ValueEnum};
use topicstream_formats::convert::{Conversion, Filters, Recipe};
use topicstream_formats::read::{Orientation, ReadOptions};
use topicstream_formats::store::Store;
use topicstream_formats::{Error, ErrorKind, Result, output};

use super::values;
use crate::resources::Resources;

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
    /// Feature types to keep, or "all" [default: Gene Expression, where there is any]
    #[arg(long, value_name = "TYPE", value_delimiter = ',')]
    feature_type: Vec<String>,
    /// The genome to read from a file with several
    #[arg(long)]
    genome: Option<String>,
    /// The layer of an h5ad or loom file that holds counts; "raw" for raw.X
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
}

impl From<RecipeArgs> for Recipe {
    fn from(args: RecipeArgs) -> Self {
        let RecipeArgs {
            genome,
            layer,
            features,
            cell_column,
            feature_column,
            count_column,
            allow_fractional,
            ..
        } = args;
        let FilterArgs {
            keep_cells,
            drop_cells,
            min_counts,
            min_features,
            keep_features,
            drop_features,
            drop_pattern,
            min_cells,
            top_features,
        } = args.filters;
        let orientation = args.orientation.map(|rows| match rows {
            Rows::CellsByFeatures => Orientation::CellsByFeatures,
            Rows::FeaturesByCells => Orientation::FeaturesByCells,
        });
        Self {
            read: ReadOptions {
                genome,
                layer,
                features,
                orientation,
                cell_column,
                feature_column,
                count_column,
                allow_fractional,
            },
            feature_types: args.feature_type,
            intersect: args.join == Some(Join::Intersection),
            filters: Filters {
                keep_cells,
                drop_cells,
                min_counts,
                min_features,
                keep_features,
                drop_features,
                drop_patterns: drop_pattern,
                min_cells,
                top_features,
            },
        }
    }
}

/// The store, if `inputs` is one and not files to convert.
pub fn existing_store(inputs: &[PathBuf], recipe: &Recipe) -> Result<Option<Store>> {
    let [path] = inputs else { return Ok(None) };
    if !Store::is_at(path) {
        return Ok(None);
    }
    if serde_json::json!(recipe) != serde_json::json!(Recipe::default()) {
        return Err(Error::input(
            path,
            "is already a store, so reading and filter flags cannot apply",
            "pass them to `topicstream convert`",
        ));
    }
    Store::open(path).map(Some)
}

/// Opens `inputs` as a store. Other files are converted once, into `store` or else into a folder
/// beside `output` that later commands find again. With `repair`, a damaged one is converted anew.
pub fn obtain_store(
    inputs: &[PathBuf],
    recipe: &Recipe,
    store: Option<PathBuf>,
    output: &Path,
    repair: bool,
    resources: &Resources,
) -> Result<Store> {
    if let Some(store) = existing_store(inputs, recipe)? {
        return Ok(store);
    }
    let (conversion, watch) = (Conversion::new(inputs, recipe)?, &resources.watch);
    let folder = store.unwrap_or_else(|| {
        output::parent(&output::resolve(output).unwrap_or_default()).join(conversion.store_name())
    });
    let force = repair
        && Store::open(&folder)
            .and_then(|store| store.verify(watch))
            .is_err_and(|e| e.kind() == ErrorKind::Damaged);
    // The tasks of a job array all arrive here at once; one converts, and the others wait.
    loop {
        match conversion.run(&folder, resources.memory as usize, force, watch) {
            Err(e) if e.kind() == ErrorKind::Busy => {
                watch.step("waiting for another process to convert the input", 0, 0)?
            }
            outcome => return outcome,
        }
        std::thread::sleep(Duration::from_millis(200));
    }
}

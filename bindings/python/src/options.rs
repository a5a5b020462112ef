//! The library's larger options, from the arguments that `_options.py` lists.

use std::path::PathBuf;

use pyo3::prelude::*;
use topicstream::command_line;
use topicstream::commands::{
    BatchOptions, FeatureMatching, FitOptions, Join, Labels, Orientation, Precision, PriorShape, Recipe,
    Schedule, Start, Stopping,
};

use crate::arguments::Arguments;
use crate::errors::{invalid_option, raised};

/// Sets each of some fields from the argument of the same name.
macro_rules! set_fields {
    ($options:expr, $arguments:ident.$take:ident: $($field:ident),+) => {
        $($options.$field = $arguments.$take(stringify!($field))?;)+
    };
}

pub fn matching(arguments: &Arguments) -> PyResult<FeatureMatching> {
    let mut matching = FeatureMatching::default();
    arguments.set("match_by_number", &mut matching.by_number)?;
    matching.min_overlap = arguments.optional("min_overlap")?;
    Ok(matching)
}

pub fn recipe(arguments: &Arguments) -> PyResult<Recipe> {
    let mut recipe = Recipe::default();
    let joins = [("union", Join::Union), ("intersection", Join::Intersection)];
    let orientations = [
        ("cells-by-features", Orientation::CellsByFeatures),
        ("features-by-cells", Orientation::FeaturesByCells),
    ];
    recipe.join = arguments.choice("join", &joins)?.unwrap_or_default();
    recipe.matching = matching(arguments)?;
    recipe.feature_types = arguments.list("feature_types")?;
    recipe.read.orientation = arguments.choice("orientation", &orientations)?;
    arguments.set("allow_fractional", &mut recipe.read.allow_fractional)?;
    set_fields!(recipe.read, arguments.optional: genome, layer, modality, cells, features);
    set_fields!(recipe.read, arguments.optional: cell_column, feature_column, count_column);
    set_fields!(recipe.read, arguments.list: sample_columns, annotation_columns);
    set_fields!(recipe.filters, arguments.optional: keep_cells, drop_cells, keep_features, drop_features);
    set_fields!(recipe.filters, arguments.optional: min_counts, min_features, min_cells, top_features);
    set_fields!(recipe.filters, arguments.optional: cell_mask, feature_mask);
    recipe.filters.drop_patterns = arguments.list("drop_patterns")?;
    Ok(recipe)
}

/// The batches of new cells. A fit also takes `batch_mixing`.
pub fn batches(arguments: &Arguments) -> PyResult<BatchOptions> {
    let mut batches = BatchOptions::default();
    batches.columns = arguments.list("batch")?;
    batches.cell_table = arguments.optional("cell_table")?;
    batches.shrinkage = arguments.optional("batch_shrinkage")?;
    Ok(batches)
}

pub fn fitted_batches(arguments: &Arguments) -> PyResult<BatchOptions> {
    let mut batches = batches(arguments)?;
    batches.mixing = arguments.optional("batch_mixing")?;
    Ok(batches)
}

pub fn stopping(arguments: &Arguments) -> PyResult<Stopping> {
    let mut stopping = Stopping::default();
    set_fields!(stopping, arguments.optional: tolerance, kkt_tolerance, max_iterations);
    Ok(stopping)
}

pub fn schedule(arguments: &Arguments) -> PyResult<Option<Schedule>> {
    let text: Option<String> = arguments.optional("schedule")?;
    text.map(|text| text.parse()).transpose().map_err(|error| raised(arguments.py(), &error))
}

fn start(arguments: &Arguments) -> PyResult<Option<Start>> {
    let h = arguments.optional("init_h")?;
    let w = arguments.optional("init_w")?;
    let starts = [
        arguments.choice("init", &[("spectral", Start::Spectral), ("random", Start::Random)])?,
        (h.is_some() || w.is_some()).then_some(Start::Factors { h, w }),
        Labels::from_parts(arguments.optional("init_labels")?, arguments.optional("label_column")?)
            .map(Start::Labels),
    ];
    let mut given = starts.into_iter().flatten();
    match (given.next(), given.next()) {
        (only, None) => Ok(only),
        _ => {
            let remedy =
                "give one kind of start: `init`, `init_h` and `init_w`, or `init_labels` and `label_column`";
            Err(invalid_option(arguments.py(), "init", remedy))
        }
    }
}

#[derive(FromPyObject)]
enum Shape {
    Constant(f64),
    Table(PathBuf),
}

pub fn fit(arguments: &Arguments) -> PyResult<FitOptions> {
    let mut options = FitOptions::new(arguments.required("k")?);
    set_fields!(options, arguments.optional: seed, restarts, fixed_topics, kkt_every);
    options.precision = arguments.choice("precision", &[("f32", Precision::F32), ("f64", Precision::F64)])?;
    options.schedule = schedule(arguments)?;
    options.start = start(arguments)?;
    let fix: Result<_, _> =
        arguments.list::<String>("fix")?.iter().map(|name| command_line::topic(name)).collect();
    options.fix =
        fix.map_err(|_| invalid_option(arguments.py(), "fix", r#"name topics, as in ["k1", "k3"]"#))?;
    options.prior_shape = arguments.optional("prior_shape")?.map(|shape| match shape {
        Shape::Constant(shape) => PriorShape::Constant(shape),
        Shape::Table(path) => PriorShape::Table(path),
    });
    options.prior_rate = arguments.list("prior_rate")?;
    options.batches = fitted_batches(arguments)?;
    options.stopping = stopping(arguments)?;
    Ok(options)
}

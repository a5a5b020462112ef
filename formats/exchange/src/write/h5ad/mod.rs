//! Writes a fit as an AnnData file without a count matrix.

mod elements;
mod frame;
mod topic_columns;

use std::convert::identity;
use std::path::Path;

use hdf5::Group;
use ndarray::{ArrayView2, s};
use serde_json::Value;
use topicstream_store::output::Draft;
use topicstream_store::{Result, Watch};

use self::elements::{group, mark, unstructured};
use self::frame::frame;
pub use self::topic_columns::ShownTopic;
use self::topic_columns::TopicColumns;
use super::{Outcome, write_hdf5};
use crate::factors;
use crate::names::{Meaning, Meanings};
use crate::table::{self, TableReader};

/// The tables of a run.
pub struct Tables<'a> {
    /// Cell names and annotations, for `obs`.
    pub cells: &'a Path,
    /// Feature names, for `var`.
    pub features: &'a Path,
    /// L, for `obsm["X_topics"]`.
    pub proportions: &'a Path,
    /// F, for `varm["topics"]`.
    pub topics: &'a Path,
    /// H and the column sums of W, whose product is `obsm["topic_sizes"]`.
    pub sizes: Option<(&'a Path, &'a [f64])>,
    /// The number that stands for the fit, which each cell gets in `obsm["topic_fit"]`.
    pub origin: f64,
    /// Each cell's batch, for `obsm["topic_batches"]`, and the multipliers, for `varm["topic_multipliers"]`.
    pub batches: Option<[&'a Path; 2]>,
    /// The bounds of the proportions, for `obsm["topic_lower"]` and `obsm["topic_upper"]`.
    pub intervals: Option<&'a Path>,
    /// The features' weights, for `varm["topic_weights"]`.
    pub weights: Option<&'a [f32]>,
    /// The topics that get columns in `obs`.
    pub shown: &'a [ShownTopic],
}

/// Writes the factor table at `path` as an array of this `shape`, with its values changed by `map`.
fn factor(
    parent: &Group,
    name: &str,
    path: &Path,
    (rows, width): (usize, usize),
    watch: &Watch,
    map: impl Fn(Vec<f64>) -> Vec<f64>,
) -> Outcome {
    let dataset = parent.new_dataset::<f64>().shape((rows, width)).create(name)?;
    mark(&dataset, "array")?;
    let mut done = 0;
    let mut outcome = Ok(());
    factors::read(path, |batch| {
        let values = map(batch.values);
        let count = values.len() / width;
        let block = ArrayView2::from_shape((count, width), &values).expect("whole rows");
        if outcome.is_ok() {
            outcome = dataset.write_slice(block, s![done..done + count, ..]);
        }
        done += count;
        watch.step(&format!("writing {name}"), done, rows)
    })?;
    Ok(outcome?)
}

/// Writes the columns of `table` with these `names` as one array.
fn columns(parent: &Group, name: &str, table: &TableReader, names: &[impl AsRef<str>]) -> Outcome {
    let dataset = parent.new_dataset::<f64>().shape((table.rows(), names.len())).create(name)?;
    mark(&dataset, "array")?;
    let mut done = 0;
    for batch in table.batches(names, table::BATCH.min(factors::BATCH_VALUES / names.len()).max(1))? {
        let columns =
            batch?.iter().map(|column| table::as_floats(column, &table.path)).collect::<Result<Vec<_>>>()?;
        let block = ndarray::Array2::from_shape_fn((columns[0].len(), names.len()), |(row, column)| {
            columns[column][row]
        });
        dataset.write_slice(&block, s![done..done + block.nrows(), ..])?;
        done += block.nrows();
    }
    Ok(())
}

/// Puts the coordinates among the cells' annotations back together.
fn embeddings(parent: &Group, cells: &Path) -> Outcome {
    let table = TableReader::open(cells)?;
    let meanings = Meanings::of(&table).0;
    let mut axes = indexmap::IndexMap::<&str, Vec<&String>>::new();
    for (name, meaning) in &meanings {
        if let Meaning::Coordinate { embedding } = meaning {
            axes.entry(embedding).or_default().push(name);
        }
    }
    axes.into_iter().try_for_each(|(embedding, names)| columns(parent, embedding, &table, &names))
}

/// Writes the tables of a fit with `k` topics, and `summary` as `uns["topicstream"]`.
pub fn write(draft: Draft, tables: &Tables, k: usize, summary: &Value, watch: &Watch) -> Result<()> {
    let shown = TopicColumns::new(tables.proportions, tables.features, tables.shown, watch)?;
    write_hdf5(draft, |root| {
        mark(root, "anndata")?;
        let cells = frame(root, "obs", tables.cells, Some(&shown), watch)?;
        let features = frame(root, "var", tables.features, None, watch)?;
        let by_cell = group(root, "obsm", "dict")?;
        let by_feature = group(root, "varm", "dict")?;
        factor(&by_cell, "X_topics", tables.proportions, (cells, k), watch, identity)?;
        if let Some((h, scales)) = tables.sizes {
            let size = |row: &[f64]| row.iter().zip(scales).map(|(h, scale)| h * scale).sum();
            factor(&by_cell, "topic_sizes", h, (cells, 1), watch, |values| {
                values.chunks(k).map(size).collect()
            })?;
        }
        factor(&by_cell, "topic_fit", tables.proportions, (cells, 1), watch, |values| {
            vec![tables.origin; values.len() / k]
        })?;
        if let Some(path) = tables.intervals {
            for (end, name) in ["topic_lower", "topic_upper"].into_iter().enumerate() {
                let names: Vec<String> =
                    (0..k).map(|topic| factors::interval_names(topic)[end].clone()).collect();
                columns(&by_cell, name, &TableReader::open(path)?, &names)?;
            }
        }
        embeddings(&by_cell, tables.cells)?;
        factor(&by_feature, "topics", tables.topics, (features, k), watch, identity)?;
        if let Some(weights) = tables.weights {
            let column =
                ndarray::Array2::from_shape_fn((weights.len(), 1), |(row, _)| f64::from(weights[row]));
            let dataset = by_feature.new_dataset_builder().with_data(&column).create("topic_weights")?;
            mark(&dataset, "array")?;
        }
        if let Some([batches, multipliers]) = tables.batches {
            frame(&by_cell, "topic_batches", batches, None, watch)?;
            frame(&by_feature, "topic_multipliers", multipliers, None, watch)?;
        }
        let uns = group(root, "uns", "dict")?;
        shown.write_colours(&uns)?;
        Ok(unstructured(&uns, "topicstream", summary)?)
    })
}

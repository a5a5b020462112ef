//! A row per cell, with one list of features and one of counts (Tahoe-100M and its kin).

use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BooleanArray, LargeListArray};
use arrow_schema::DataType;

use super::Shards;
use crate::read::ids::FeatureIds;
use crate::read::{Labels, ReadOptions, Sink, long};
use crate::{Error, Result, table, text};

const FEATURES: &[&str] = &["genes", "gene_token_id", "gene_ids", "features", "indices", "gene"];
const COUNTS: &[&str] = &["expressions", "gene_expression", "counts", "values", "data", "count"];
/// A guess at the entries of a cell, to size batches.
const TYPICAL_CELL: usize = 2048;

pub(super) fn is_list(kind: &DataType) -> bool {
    matches!(kind, DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..))
}

/// Cells, as flat columns and the end of each cell in them.
struct Batch {
    features: ArrayRef,
    counts: Vec<f64>,
    ends: Vec<usize>,
    markers: usize,
}

fn as_lists(array: &ArrayRef, path: &Path) -> Result<LargeListArray> {
    match array.data_type() {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Ok(table::cast(array, &DataType::LargeList(Arc::clone(item)), path)?.as_list().clone())
        }
        _ => Err(Error::input(
            path,
            "a column of features or counts does not hold lists",
            "check the column names",
        )),
    }
}

impl Batch {
    /// Flattens the lists of the cells from number `first` on, without their markers.
    fn new(columns: &[ArrayRef], first: usize, path: &Path) -> Result<Self> {
        let (features, counts) = (as_lists(&columns[0], path)?, as_lists(&columns[1], path)?);
        let (flat, offsets) = (table::as_floats(counts.values(), path)?, counts.value_offsets());
        let mut keep = vec![false; features.values().len()];
        let (mut kept, mut ends, mut markers) = (Vec::with_capacity(flat.len()), Vec::new(), 0);
        for cell in 0..counts.len() {
            let (genes, values) = (features.value_length(cell), counts.value_length(cell));
            if genes != values {
                let cause = format!("row {} lists {genes} features but {values} counts", first + cell + 1);
                return Err(Error::malformed(path, cause));
            }
            let values = &flat[offsets[cell] as usize..offsets[cell + 1] as usize];
            let start = features.value_offsets()[cell] as usize;
            let marker = usize::from(values.first().is_some_and(|&v| v < 0.0));
            keep[start + marker..start + values.len()].fill(true);
            kept.extend(&values[marker..]);
            ends.push(kept.len());
            markers += marker;
        }
        let features = arrow_select::filter::filter(features.values(), &BooleanArray::from(keep));
        Ok(Self { features: features.map_err(|e| Error::malformed(path, e))?, counts: kept, ends, markers })
    }
}

pub(super) fn read(shards: &Shards, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let (names, path) = (shards.first.names(), &shards.first.path);
    let feature = long::find(&names, options.feature_column.as_ref(), FEATURES, path)?;
    let count = long::find(&names, options.count_column.as_ref(), COUNTS, path)?;
    let (Some(feature), Some(count)) = (feature, count) else {
        let cause = format!("has no lists of features and counts; its columns are {}", text::listing(&names));
        let remedy = match names.iter().any(|name| name == "input_ids") {
            true => {
                "input_ids holds rank tokens (Geneformer), from which counts cannot be recovered; use the original counts"
            }
            false => "name them with --feature-column and --count-column",
        };
        return Err(Error::input(path, cause, remedy));
    };
    let (wanted, rows) = ([&names[feature], &names[count]], sink.batch() / TYPICAL_CELL);
    let mut features = FeatureIds::new(options)?;
    let mut done = 0;
    if !features.is_fixed() {
        sink.note(
            "features are named by the ids in the lists; --features can name them from a table".to_owned(),
        );
        shards.each_batch(&wanted, rows, |path, columns| {
            features.collect(&Batch::new(&columns, done, path)?.features, path)?;
            done += columns[0].len();
            sink.progress(done, shards.rows).map(|()| true)
        })?;
        features.sort();
    }
    let (mut done, mut markers) = (0, 0);
    shards.each_batch(&wanted, rows, |path, columns| {
        let batch = Batch::new(&columns, done, path)?;
        let (places, mut start) = (features.places(&batch.features, path)?, 0);
        for &end in &batch.ends {
            sink.cell(&places[start..end], &batch.counts[start..end])?;
            start = end;
        }
        (done, markers) = (done + batch.ends.len(), markers + batch.markers);
        sink.progress(done, shards.rows).map(|()| sink.wants_more())
    })?;
    if markers > 0 {
        sink.note(format!("dropped the leading marker (a negative value) of {markers} cells"));
    }
    let scalars = shards.first.schema().fields().iter().filter(|field| !field.data_type().is_nested());
    let scalars: Vec<String> = scalars.map(|field| field.name().clone()).collect();
    Ok(Labels::new(shards.row_labels(&scalars, None, options)?.1, features.into_features()))
}

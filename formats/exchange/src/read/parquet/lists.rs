//! A row per cell, with one list of features and one of counts (Tahoe-100M and its kin).

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BooleanArray, LargeListArray};
use arrow_schema::DataType;

use topicstream_store::{Error, Result, listing, message, option};

use super::shards::Shards;
use crate::read::ids::FeatureIds;
use crate::read::long;
use crate::read::sink::Sink;
use crate::table;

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
        let features = as_lists(&columns[0], path)?;
        let counts = as_lists(&columns[1], path)?;
        let flat = table::as_floats(counts.values(), path)?;
        let offsets = counts.value_offsets();
        let mut keep = vec![false; features.values().len()];
        let mut kept = Vec::with_capacity(flat.len());
        let mut ends = Vec::new();
        let mut markers = 0;
        for cell in 0..counts.len() {
            let genes = features.value_length(cell);
            let values = counts.value_length(cell);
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

/// The sink's position counts cells.
pub(super) fn read(shards: &Shards, sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let names = shards.first.names();
    let path = &shards.first.path;
    let feature = long::find(&names, options.feature_column.as_ref(), FEATURES, path)?;
    let count = long::find(&names, options.count_column.as_ref(), COUNTS, path)?;
    let (Some(feature), Some(count)) = (feature, count) else {
        let cause = format!("has no lists of features and counts; its columns are {}", listing(&names));
        let remedy = match names.iter().any(|name| name == "input_ids") {
            true => {
                "input_ids holds rank tokens (Geneformer), from which counts cannot be recovered; use the original counts".into()
            }
            false => message!["name them with ", option("feature_column"), " and ", option("count_column")],
        };
        return Err(Error::input(path, cause, remedy));
    };
    let scalars = shards.first.schema().fields().iter().filter(|field| !field.data_type().is_nested());
    let scalars: Vec<String> = scalars.map(|field| field.name().clone()).collect();
    shards.each_label_batch(&scalars, shards.key_column(&scalars, options)?, |names, annotations| {
        sink.name_cells(names, annotations).map(ControlFlow::Continue)
    })?;
    let wanted = [&names[feature], &names[count]];
    let rows = sink.batch() / TYPICAL_CELL;
    let mut features = FeatureIds::new(sink)?;
    if !features.is_from_table() {
        sink.note("features are named by the ids in the lists; a table of features can name them");
        let mut done = 0;
        shards.each_batch(0, &wanted, rows, |path, columns| {
            features.collect(&Batch::new(&columns, done, path)?.features, path)?;
            done += columns[0].len();
            sink.progress(done, shards.rows()).map(ControlFlow::Continue)
        })?;
    }
    features.settle(sink)?;
    let shape = sink.named();
    sink.expect(shape.0, shape.1)?;
    shards.each_batch(sink.position(), &wanted, rows, |path, columns| {
        let batch = Batch::new(&columns, sink.position(), path)?;
        let places = features.places(&batch.features, path)?;
        let mut start = 0;
        for &end in &batch.ends {
            sink.cell(&places[start..end], &batch.counts[start..end])?;
            start = end;
        }
        if batch.markers > 0 {
            sink.note("dropped the leading marker (a negative value) of the cells that have one");
        }
        sink.reached(sink.position() + batch.ends.len(), shards.rows())?;
        Ok(sink.flow())
    })
}

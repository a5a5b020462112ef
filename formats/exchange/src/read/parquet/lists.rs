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
use crate::read::options::Orientation;
use crate::read::sink::Sink;
use crate::{headers, table};

/// A guess at the entries of a cell, to size batches.
const TYPICAL_CELL: usize = 2048;

pub(super) fn is_list(kind: &DataType) -> bool {
    item_of(kind).is_some()
}

fn item_of(kind: &DataType) -> Option<&arrow_schema::FieldRef> {
    use DataType::*;
    if let List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) = kind
    {
        Some(item)
    } else {
        None
    }
}

/// Cells, as flat columns and the end of each cell in them.
struct Batch {
    features: ArrayRef,
    counts: Vec<f64>,
    ends: Vec<usize>,
    markers: usize,
}

fn as_lists(array: &ArrayRef, path: &Path) -> Result<LargeListArray> {
    let Some(item) = item_of(array.data_type()) else {
        return Err(Error::input(
            path,
            "a column of features or counts does not hold lists",
            "check the column names",
        ));
    };
    Ok(table::cast(array, &DataType::LargeList(Arc::clone(item)), path)?.as_list().clone())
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
    options.refuse(&["annotation_columns"], path, "a table of lists")?;
    if options.orientation != Some(Orientation::CellsByFeatures) {
        options.refuse(&["orientation"], path, "a table of lists")?;
    }
    let feature = headers::LISTS[0].choose(&names, options.feature_column.as_ref(), path)?;
    let count = headers::LISTS[1].choose(&names, options.count_column.as_ref(), path)?;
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
    let header = &shards.header;
    let named = headers::CELL.choose(header, options.cell_column.as_ref(), path)?;
    let key = shards.index().filter(|_| options.cell_column.is_none()).or(named);
    let cells = key.map_or("numbered".to_owned(), |at| format!("named by {:?}", header[at]));
    sink.note(format!(
        "a row for each cell, {cells}, with features in {:?} and counts in {:?}",
        names[feature], names[count]
    ));
    let known = (0..header.len()).filter(|&at| headers::SAMPLE.fits(&header[at])).collect();
    sink.tell_cells_apart_by(
        options.sample_places(header, path)?.unwrap_or(known).into_iter().map(|at| header[at].clone()),
    );
    shards.describe_annotations(header, sink)?;
    shards.each_label_batch(header, key, |names, annotations| {
        sink.name_cells(names, annotations).map(ControlFlow::Continue)
    })?;
    let wanted = [&names[feature], &names[count]];
    let rows = sink.batch() / TYPICAL_CELL;
    let mut features = FeatureIds::new(sink)?;
    if !features.is_from_table() {
        sink.note("features are named by the ids in the lists; a table of features can name them");
        let mut done = 0;
        shards.each_named_batch(0, &wanted, rows, |path, columns| {
            features.collect(&Batch::new(&columns, done, path)?.features, None, path)?;
            done += columns[0].len();
            sink.progress(done, shards.total_rows()).map(ControlFlow::Continue)
        })?;
    }
    features.settle(sink)?;
    let shape = sink.named();
    sink.expect(shape.0, shape.1)?;
    shards.each_named_batch(sink.position(), &wanted, rows, |path, columns| {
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
        sink.reached(sink.position() + batch.ends.len(), shards.total_rows())?;
        Ok(sink.flow())
    })
}

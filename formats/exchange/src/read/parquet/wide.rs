//! A wide table: a numeric column per feature (or per cell), and names in an index column.

use std::ops::ControlFlow;

use topicstream_store::{Error, Result, message, option};

use super::shards::Shards;
use crate::read::options::Orientation;
use crate::read::sink::Sink;
use crate::read::{long, orientation};
use crate::table::{self, TableReader};
use crate::text;

/// Columns read together; each needs buffers of its own in the Parquet reader.
const COLUMNS_AT_ONCE: usize = 64;

/// The orientation is judged from about this many row names: more than any genome has genes.
const JUDGED_ROWS: usize = 100_000;

/// The sink's position counts groups of columns, shard after shard.
pub(super) fn read(shards: &Shards, sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let path = &shards.first.path;
    let index = shards.index_columns();
    let all = shards.first.names();
    let is_label = |name: &String| {
        index.contains(name)
            || options.cell_column.as_ref() == Some(name)
            || text::KEY_COLUMNS.contains(&name.as_str())
    };
    let mut numbers = Vec::new();
    let mut labels = Vec::new();
    for field in shards.first.schema().fields().iter().filter(|field| !field.data_type().is_nested()) {
        let is_count = field.data_type().is_numeric() && !is_label(field.name());
        if is_count { &mut numbers } else { &mut labels }.push(field.name().clone());
    }
    if all.iter().any(|name| name == "token_id") {
        let remedy =
            message!["give the expression shards as the input, and this file as ", option("features")];
        return Err(Error::input(path, "this is a table of genes, not a count matrix", remedy));
    }
    let key = shards.key_column(&labels, options)?.or((!labels.is_empty()).then_some(0));
    let mut row_names = Vec::new();
    shards.each_label_batch(key.map_or(&[], |at| &labels[at..=at]), key.map(|_| 0), |names, _| {
        row_names.extend(table::as_strings(&names, path)?);
        Ok(if row_names.len() < JUDGED_ROWS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    let inferred = orientation::infer(&row_names, &numbers, key.map_or("", |at| &labels[at]));
    drop(row_names);
    if numbers.is_empty() || (all.len() <= 4 && index.is_empty() && options.orientation.is_none()) {
        return Err(long::unnamed(&all, path));
    }
    let (orientation, why) = match (options.orientation, inferred) {
        (Some(asked), _) => (asked, "as asked"),
        (None, Some(inferred)) => (inferred, "judging by the names"),
        (None, None) => (Orientation::CellsByFeatures, "as is usual in Parquet, unless another is asked for"),
    };
    orientation::state(orientation, why, sink);
    let shape = orientation::swap(orientation, (shards.rows(), numbers.len()));
    sink.expect(shape.0, shape.1)?;
    orientation::name_columns(orientation, &numbers, sink)?;
    shards.each_label_batch(&labels, key, |names, annotations| {
        match orientation {
            Orientation::CellsByFeatures => sink.name_cells(names, annotations)?,
            Orientation::FeaturesByCells => table::as_strings(&names, path)?
                .iter()
                .try_for_each(|name| orientation::name_row(orientation, name, sink))?,
        }
        Ok(ControlFlow::Continue(()))
    })?;
    let groups = numbers.len().div_ceil(COLUMNS_AT_ONCE);
    let mut top = 0;
    for (number, path) in shards.paths.iter().enumerate() {
        let shard = TableReader::open(path)?;
        if shard.schema().fields().len() != all.len() {
            return Err(Error::input(
                path,
                "has other columns than the first shard",
                "convert the shards as separate inputs",
            ));
        }
        for (group, names) in
            numbers.chunks(COLUMNS_AT_ONCE).enumerate().skip(sink.position().saturating_sub(number * groups))
        {
            let mut row = top;
            for columns in shard.batches(names, sink.batch() / COLUMNS_AT_ONCE)? {
                let columns = columns?;
                for (column, values) in columns.iter().enumerate() {
                    for (i, value) in table::as_floats(values, path)?.into_iter().enumerate() {
                        orientation::entry(
                            orientation,
                            row + i,
                            group * COLUMNS_AT_ONCE + column,
                            value,
                            sink,
                        )?;
                    }
                }
                row += columns[0].len();
            }
            sink.reached(number * groups + group + 1, shards.paths.len() * groups)?;
            if !sink.wants_more() {
                return Ok(());
            }
        }
        top += shard.rows();
    }
    Ok(())
}

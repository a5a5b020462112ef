//! A wide table: a numeric column per feature (or per cell), and names in an index column.

use std::ops::ControlFlow;

use topicstream_store::{Error, Result, message, option};

use super::shards::Shards;
use crate::read::options::Orientation;
use crate::read::sink::Sink;
use crate::read::wide::{Header, Roles};
use crate::read::{long, orientation};
use crate::table::{self, TableReader};

/// Columns read together; each needs buffers of its own in the Parquet reader.
const COLUMNS_AT_ONCE: usize = 64;
/// The orientation is judged from about this many row names: more than any genome has genes.
const JUDGED_ROWS: usize = 100_000;

/// Decides what the columns are, and names the cells and features.
fn label(shards: &Shards, sink: &mut Sink) -> Result<Roles> {
    let options = sink.options;
    let path = &shards.first.path;
    let names = &shards.header;
    if names.iter().any(|name| name == "token_id") {
        let remedy =
            message!["give the expression shards as the input, and this file as ", option("features")];
        return Err(Error::input(path, "this is a table of genes, not a count matrix", remedy));
    }
    let fields = shards.first.schema().fields();
    let is_numeric = |at: usize| shards.stored.get(at).is_some_and(|&at| fields[at].data_type().is_numeric());
    let is_numeric: Vec<bool> = (0..names.len()).map(is_numeric).collect();
    let index = shards.index();
    if !is_numeric.contains(&true) || (names.len() <= 4 && index.is_none() && options.orientation.is_none()) {
        return Err(long::unnamed(names, path));
    }
    let header = Header { path, names, is_numeric: &is_numeric, index };
    let key = header.key(options)?;
    let mut row_names = Vec::new();
    shards.each_label_batch(key.map_or(&[], |at| &names[at..=at]), key.map(|_| 0), |names, _| {
        row_names.extend(table::as_strings(&names, path)?);
        Ok(if row_names.len() < JUDGED_ROWS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    let roles = header.roles(key, &row_names, Some(Orientation::CellsByFeatures), sink)?;
    drop(row_names);
    let shape = orientation::swap(roles.orientation, (shards.total_rows(), roles.counts.len()));
    sink.expect(shape.0, shape.1)?;
    roles.name_columns(names, sink)?;
    let labels: Vec<String> = roles.others.iter().chain(&key).map(|&at| names[at].clone()).collect();
    shards.describe_annotations(&labels, sink)?;
    shards.each_label_batch(&labels, key.map(|_| roles.others.len()), |names, others| {
        if roles.orientation == Orientation::CellsByFeatures {
            return sink.name_cells(names, others).map(ControlFlow::Continue);
        }
        let others =
            others.iter().map(|column| table::as_strings(&column.1, path)).collect::<Result<Vec<_>>>()?;
        for (row, id) in table::as_strings(&names, path)?.iter().enumerate() {
            roles.name_feature(id, &others.iter().map(|column| &column[row]).collect::<Vec<_>>(), sink)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(roles)
}

/// The sink's position counts groups of columns, shard after shard.
pub(super) fn read(shards: &Shards, sink: &mut Sink) -> Result<()> {
    let roles = label(shards, sink)?;
    let first_names = shards.first.names();
    let groups = roles.counts.len().div_ceil(COLUMNS_AT_ONCE);
    let mut top = 0;
    for (number, path) in shards.files.paths.iter().enumerate() {
        let shard = TableReader::open(path)?;
        // Names may repeat, so they find the columns only where the shards order them differently.
        let places = match shard.names() {
            names if names == first_names => roles.counts.iter().map(|&at| shards.stored[at]).collect(),
            names if names.len() == first_names.len() => {
                shard.positions(&roles.counts.iter().map(|&at| &shards.header[at]).collect::<Vec<_>>())?
            }
            _ => {
                return Err(Error::input(
                    path,
                    "has other columns than the first shard",
                    "convert the shards as separate inputs",
                ));
            }
        };
        for (group, places) in
            places.chunks(COLUMNS_AT_ONCE).enumerate().skip(sink.position().saturating_sub(number * groups))
        {
            let mut row = top;
            for columns in shard.batches_at(0, places.to_vec(), sink.batch() / COLUMNS_AT_ONCE)? {
                let columns = columns?;
                for (column, values) in columns.iter().enumerate() {
                    for (i, value) in table::as_floats(values, path)?.into_iter().enumerate() {
                        orientation::entry(
                            roles.orientation,
                            row + i,
                            group * COLUMNS_AT_ONCE + column,
                            value,
                            sink,
                        )?;
                    }
                }
                row += columns[0].len();
            }
            sink.reached(number * groups + group + 1, shards.files.paths.len() * groups)?;
            if !sink.wants_more() {
                return Ok(());
            }
        }
        top += shard.rows();
    }
    Ok(())
}

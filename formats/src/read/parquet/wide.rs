//! A wide table: a numeric column per feature (or per cell), and names in an index column.

use super::Shards;
use crate::read::{Labels, Orientation, ReadOptions, Sink, long};
use crate::table::{self, TableReader};
use crate::{Error, Result, text};

/// Columns read together; each needs buffers of its own in the Parquet reader.
const COLUMNS_AT_ONCE: usize = 64;

pub(super) fn read(shards: &Shards, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let (path, index, all) = (&shards.first.path, shards.index_columns(), shards.first.names());
    let is_label = |name: &String| {
        index.contains(name)
            || options.cell_column.as_ref() == Some(name)
            || text::KEY_COLUMNS.contains(&name.as_str())
    };
    let (mut numbers, mut labels) = (Vec::new(), Vec::new());
    for field in shards.first.schema().fields().iter().filter(|field| !field.data_type().is_nested()) {
        let is_count = field.data_type().is_numeric() && !is_label(field.name());
        if is_count { &mut numbers } else { &mut labels }.push(field.name().clone());
    }
    if all.iter().any(|name| name == "token_id") {
        let remedy = "give the expression shards as the input, and this file as --features";
        return Err(Error::input(path, "this is a table of genes, not a count matrix", remedy));
    }
    let (corner, rows) = shards.row_labels(&labels, labels.first(), options)?;
    let row_names = table::as_strings(&rows.names, path)?;
    let inferred = Orientation::infer(&row_names, &numbers, &corner);
    if numbers.is_empty() || (all.len() <= 4 && index.is_empty() && options.orientation.is_none()) {
        return Err(long::unnamed(&all, path));
    }
    let (orientation, why) = match (options.orientation, inferred) {
        (Some(asked), _) => (asked, "as asked"),
        (None, Some(inferred)) => (inferred, "judging by the names"),
        (None, None) => (Orientation::CellsByFeatures, "as is usual in Parquet; --orientation changes it"),
    };
    orientation.state(why, sink);
    let mut top = 0;
    for path in shards.paths {
        let shard = TableReader::open(path)?;
        if shard.schema().fields().len() != all.len() {
            return Err(Error::input(
                path,
                "has other columns than the first shard",
                "convert the shards as separate inputs",
            ));
        }
        for (group, names) in numbers.chunks(COLUMNS_AT_ONCE).enumerate() {
            let mut row = top;
            for columns in shard.batches(names, sink.batch() / COLUMNS_AT_ONCE)? {
                let columns = columns?;
                for (column, values) in columns.iter().enumerate() {
                    for (i, value) in table::as_floats(values, path)?.into_iter().enumerate() {
                        orientation.entry(row + i, group * COLUMNS_AT_ONCE + column, value, sink)?;
                    }
                }
                row += columns[0].len();
            }
            sink.progress(top + shard.rows() * group * COLUMNS_AT_ONCE / numbers.len(), shards.rows)?;
        }
        top += shard.rows();
    }
    let mut labels = orientation.labels(&row_names, &numbers);
    if orientation == Orientation::CellsByFeatures {
        labels.cells = rows;
    }
    Ok(labels)
}

//! Parquet, as one file or as shards: long, a row per cell with lists, or wide.

mod lists;
mod wide;

use std::path::PathBuf;

use arrow_array::ArrayRef;

use super::long::{self, Batch};
use super::{Labels, ReadOptions, Sink};
use crate::labels::Cells;
use crate::table::{self, TableReader};
use crate::{Result, text};

/// The files of one table. Footers are read one at a time: an atlas has thousands of shards.
struct Shards<'a> {
    paths: &'a [PathBuf],
    first: TableReader,
    rows: usize,
}

impl<'a> Shards<'a> {
    /// Calls `visit` with batches of the named columns until it returns false.
    fn each_batch(
        &self,
        names: &[&String],
        rows: usize,
        mut visit: impl FnMut(&'a PathBuf, Vec<ArrayRef>) -> Result<bool>,
    ) -> Result<()> {
        for path in self.paths {
            for batch in TableReader::open(path)?.batches(names, rows)? {
                if !visit(path, batch?)? {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// How pandas describes its index: names of columns, or a range.
    fn pandas_index(&self) -> Vec<serde_json::Value> {
        let metadata = self.first.metadata("pandas").and_then(|json| serde_json::from_str(json).ok());
        let metadata: serde_json::Value = metadata.unwrap_or_default();
        metadata["index_columns"].as_array().cloned().unwrap_or_default()
    }

    /// The columns that pandas stored its index in.
    fn index_columns(&self) -> Vec<String> {
        self.pandas_index().iter().filter_map(|name| name.as_str().map(str::to_owned)).collect()
    }

    /// Names for rows that no column names: a single file's range index, or else their positions.
    fn row_numbers(&self) -> ArrayRef {
        let range =
            self.pandas_index().into_iter().next().filter(|_| self.paths.len() == 1).unwrap_or_default();
        let (start, step) = (range["start"].as_i64().unwrap_or(0), range["step"].as_i64().unwrap_or(1));
        table::texts(
            (0..self.rows as i64).map(|row| start.saturating_add(row.saturating_mul(step)).to_string()),
        )
    }

    /// The names and annotations of a table with a row per cell, from `columns`. The names are in
    /// the column that a flag, the pandas index or a usual header marks, else in `fallback`.
    fn row_labels(
        &self,
        columns: &[String],
        fallback: Option<&String>,
        options: &ReadOptions,
    ) -> Result<(String, Cells)> {
        let index = self.index_columns();
        let known: Vec<&str> = index.iter().map(String::as_str).chain(text::KEY_COLUMNS).collect();
        let key = long::find(columns, options.cell_column.as_ref(), &known, &self.first.path)?;
        let key = key.or_else(|| columns.iter().position(|name| Some(name) == fallback));
        let mut pieces = vec![Vec::new(); columns.len()];
        if !columns.is_empty() {
            self.each_batch(&columns.iter().collect::<Vec<_>>(), 1 << 16, |path, batch| {
                for (pieces, array) in pieces.iter_mut().zip(batch) {
                    pieces.push(table::cast(&array, &table::plain_type(array.data_type()), path)?);
                }
                Ok(true)
            })?;
        }
        let join = |(name, pieces): (&String, Vec<ArrayRef>)| {
            Ok((name.clone(), table::concat(&pieces, &self.first.path)?))
        };
        let mut annotations: table::Columns = columns.iter().zip(pieces).map(join).collect::<Result<_>>()?;
        let (key, names) =
            key.map_or_else(|| (String::new(), self.row_numbers()), |at| annotations.remove(at));
        Ok((key, Cells { names, annotations }))
    }
}

pub(super) fn read(paths: &[PathBuf], options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let rows = paths.iter().map(|path| Ok(TableReader::open(path)?.rows())).sum::<Result<usize>>()?;
    let shards = Shards { paths, first: TableReader::open(&paths[0])?, rows };
    let (names, path) = (shards.first.names(), &paths[0]);
    if shards.first.schema().fields().iter().any(|field| lists::is_list(field.data_type())) {
        return lists::read(&shards, options, sink);
    }
    let Some(at) = long::columns(&names, options, path)? else { return wide::read(&shards, options, sink) };
    let (wanted, batch) = (at.map(|i| &names[i]), sink.batch().min(1 << 16));
    let stream = |with_counts: bool, visit: &mut dyn FnMut(Batch<'_>) -> Result<bool>| {
        shards.each_batch(&wanted[..2 + usize::from(with_counts)], batch, |path, columns| {
            let counts =
                columns.get(2).map(|counts| table::as_floats(counts, path)).transpose()?.unwrap_or_default();
            visit(Batch { path, cells: columns[0].clone(), features: columns[1].clone(), counts })
        })
    };
    long::read(stream, rows, options, sink)
}

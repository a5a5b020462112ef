//! The files of one Parquet table, read as if they were one.

use std::io::{Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use arrow_array::ArrayRef;
use topicstream_store::digest::open_input;
use topicstream_store::memory::Held;
use topicstream_store::{Memory, Result};

use crate::read::long;
use crate::read::options::ReadOptions;
use crate::table::{self, Columns, TableReader};
use crate::text::KEY_COLUMNS;

/// A parsed footer takes up to about this many times its stored size.
const FOOTER_COST: usize = 10;

/// Footers are read one at a time, besides the first: an atlas has thousands of shards.
pub struct Shards<'a> {
    pub paths: &'a [PathBuf],
    pub first: TableReader,
    /// The rows of each shard.
    lengths: Vec<usize>,
    _footers: Held,
}

/// The stored size of a file's footer, or 0 if its end is not that of a Parquet file.
fn footer_bytes(path: &Path) -> usize {
    let read = || {
        let mut file = open_input(path).ok()?;
        let mut end = [0; 8];
        let length = file.seek(SeekFrom::End(-8)).ok()?;
        file.read_exact(&mut end).ok()?;
        let bytes = u32::from_le_bytes(*end.first_chunk()?);
        (end.ends_with(b"PAR1") && u64::from(bytes) <= length).then_some(bytes as usize)
    };
    read().unwrap_or(0)
}

impl<'a> Shards<'a> {
    pub fn open(paths: &'a [PathBuf], memory: &Memory) -> Result<Self> {
        let largest = paths.iter().map(|path| footer_bytes(path)).max().unwrap_or(0);
        let _footers = memory.hold(2 * FOOTER_COST * largest, "the Parquet footers")?;
        let lengths = paths.iter().map(|path| Ok(TableReader::open(path)?.rows())).collect::<Result<_>>()?;
        Ok(Self { paths, first: TableReader::open(&paths[0])?, lengths, _footers })
    }

    pub fn rows(&self) -> usize {
        self.lengths.iter().fold(0, |sum, rows| sum.saturating_add(*rows))
    }

    /// Calls `visit` with batches of the named columns, from row number `first` on, until it breaks.
    pub fn each_batch(
        &self,
        mut first: usize,
        names: &[&String],
        rows: usize,
        mut visit: impl FnMut(&'a Path, Vec<ArrayRef>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        for (path, &length) in self.paths.iter().zip(&self.lengths) {
            if first < length {
                for batch in TableReader::open(path)?.batches_from(first, names, rows)? {
                    if visit(path, batch?)?.is_break() {
                        return Ok(());
                    }
                }
            }
            first = first.saturating_sub(length);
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
    pub fn index_columns(&self) -> Vec<String> {
        self.pandas_index().iter().filter_map(|name| name.as_str().map(str::to_owned)).collect()
    }

    /// Which of `columns` names the rows: the one that the user, the pandas index or a usual header marks.
    pub fn key_column(&self, columns: &[String], options: &ReadOptions) -> Result<Option<usize>> {
        let index = self.index_columns();
        let known: Vec<&str> = index.iter().map(String::as_str).chain(KEY_COLUMNS).collect();
        long::find(columns, options.cell_column.as_ref(), &known, &self.first.path)
    }

    /// Calls `visit` with batches of the rows' names and of the rest of `columns`, until it breaks.
    /// Without a `key` among them, the names are a single file's range index, or else the rows' positions.
    pub fn each_label_batch(
        &self,
        columns: &[String],
        key: Option<usize>,
        mut visit: impl FnMut(ArrayRef, Columns) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let range =
            self.pandas_index().into_iter().next().filter(|_| self.paths.len() == 1).unwrap_or_default();
        let start = range["start"].as_i64().unwrap_or(0);
        let step = range["step"].as_i64().unwrap_or(1);
        let mut numbers =
            (0..self.rows() as i64).map(|row| start.saturating_add(row.saturating_mul(step)).to_string());
        let mut next_numbers = |count| table::texts(numbers.by_ref().take(count).collect::<Vec<_>>());
        if columns.is_empty() {
            for _ in (0..self.rows()).step_by(table::BATCH) {
                if visit(next_numbers(table::BATCH), Vec::new())?.is_break() {
                    break;
                }
            }
            return Ok(());
        }
        self.each_batch(0, &columns.iter().collect::<Vec<_>>(), table::BATCH, |_, batch| {
            let rows = batch[0].len();
            let mut annotations: Columns = columns.iter().cloned().zip(batch).collect();
            visit(key.map_or_else(|| next_numbers(rows), |at| annotations.remove(at).1), annotations)
        })
    }
}

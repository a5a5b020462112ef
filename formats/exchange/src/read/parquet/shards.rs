//! The files of one Parquet table, read as if they were one.

use std::io::{Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use std::sync::Arc;

use arrow_array::{ArrayRef, StringArray};
use topicstream_store::digest::open_input;
use topicstream_store::memory::Held;
use topicstream_store::{Memory, Result};

use crate::names::Meaning;
use crate::read::sink::Sink;
use crate::table::{self, Columns, TableReader};

/// What stands in a partition's name for a missing value.
const NO_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";

/// The files of a table. The folders between `root` and a file are partitions, named `key=value`.
#[derive(Clone)]
pub(crate) struct ShardFiles {
    pub root: PathBuf,
    pub paths: Vec<PathBuf>,
}

impl ShardFiles {
    fn partitions(&self, path: &Path) -> Vec<(String, Option<String>)> {
        let decoded =
            |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let partition = |folder: &std::ffi::OsStr| {
            let (key, value) = folder.to_str()?.split_once('=')?;
            Some((decoded(key), (value != NO_VALUE).then(|| decoded(value))))
        };
        path.strip_prefix(&self.root)
            .ok()
            .and_then(Path::parent)
            .into_iter()
            .flatten()
            .filter_map(partition)
            .collect()
    }
}

/// A parsed footer takes up to about this many times its stored size.
const FOOTER_COST: usize = 10;

/// Footers are read one at a time, besides the first: an atlas has thousands of shards.
pub struct Shards<'a> {
    pub files: &'a ShardFiles,
    pub first: TableReader,
    /// The first shard's columns that are not nested, and then the keys of its partitions.
    pub header: Vec<String>,
    /// The places in the first shard of those that it holds.
    pub stored: Vec<usize>,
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
    pub fn open(files: &'a ShardFiles, memory: &Memory) -> Result<Self> {
        let paths = &files.paths;
        let largest = paths.iter().map(|path| footer_bytes(path)).max().unwrap_or(0);
        let _footers = memory.hold(2 * FOOTER_COST * largest, "the Parquet footers")?;
        let lengths = paths.iter().map(|path| Ok(TableReader::open(path)?.rows())).collect::<Result<_>>()?;
        let first = TableReader::open(&paths[0])?;
        let fields = first.schema().fields();
        let stored: Vec<usize> =
            (0..fields.len()).filter(|&at| !fields[at].data_type().is_nested()).collect();
        let mut header: Vec<String> = stored.iter().map(|&at| fields[at].name().clone()).collect();
        let keys = files.partitions(&paths[0]).into_iter().map(|partition| partition.0);
        header.extend(keys.filter(|key| fields.find(key).is_none()));
        Ok(Self { files, first, header, stored, lengths, _footers })
    }

    pub fn partition_keys(&self) -> &[String] {
        &self.header[self.stored.len()..]
    }

    pub fn total_rows(&self) -> usize {
        self.lengths.iter().fold(0, |sum, rows| sum.saturating_add(*rows))
    }

    /// Calls `visit` with batches of the named columns, from row number `first` on, until it breaks.
    pub fn each_named_batch(
        &self,
        mut first: usize,
        names: &[&String],
        rows: usize,
        mut visit: impl FnMut(&'a Path, Vec<ArrayRef>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let is_stored = |name: &String| !self.partition_keys().contains(name);
        let mut stored: Vec<String> =
            names.iter().filter(|name| is_stored(name)).map(|&name| name.clone()).collect();
        if stored.is_empty() {
            // Some column has to tell how long each batch is.
            stored = self.first.names()[..1].to_vec();
        }
        for (path, &length) in self.files.paths.iter().zip(&self.lengths) {
            if first < length {
                let partitions = self.files.partitions(path);
                for batch in TableReader::open(path)?.batches_from(first, &stored, rows)? {
                    let batch = batch?;
                    let mut read = batch.iter().cloned();
                    let column = |&name: &&String| -> ArrayRef {
                        if is_stored(name) {
                            return read.next().expect("a column for each name");
                        }
                        let value = partitions
                            .iter()
                            .find(|partition| partition.0 == *name)
                            .and_then(|p| p.1.as_deref());
                        Arc::new(std::iter::repeat_n(value, batch[0].len()).collect::<StringArray>())
                    };
                    if visit(path, names.iter().map(column).collect())?.is_break() {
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

    /// The place in the header of the last column that pandas stored its index in.
    pub fn index(&self) -> Option<usize> {
        self.pandas_index().iter().rev().find_map(|name| self.header.iter().position(|own| name == own))
    }

    /// Tells the sink of the categories of these annotations, and which of them come from partitions.
    pub fn describe_annotations(&self, names: &[String], sink: &mut Sink) -> Result<()> {
        for name in names {
            if self.partition_keys().contains(name) {
                sink.describe_annotation(name, Meaning::Untyped);
            } else if let Some((categories, is_ordered)) = self.first.dictionary(name)?
                && let Some(meaning) = Meaning::categories(&categories, is_ordered, &self.first.path)?
            {
                sink.describe_annotation(name, meaning);
            }
        }
        if sink.options.sample_columns.is_empty() {
            sink.tell_cells_apart_by(self.partition_keys().iter().cloned());
        }
        Ok(())
    }

    /// Calls `visit` with batches of the rows' names and of the rest of `columns`, until it breaks.
    /// Without a `key` among them, the names are a single file's range index, or else the rows' positions.
    pub fn each_label_batch(
        &self,
        columns: &[String],
        key: Option<usize>,
        mut visit: impl FnMut(ArrayRef, Columns) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let range = self
            .pandas_index()
            .into_iter()
            .next()
            .filter(|_| self.files.paths.len() == 1)
            .unwrap_or_default();
        let start = range["start"].as_i64().unwrap_or(0);
        let step = range["step"].as_i64().unwrap_or(1);
        let mut numbers = (0..self.total_rows() as i64)
            .map(|row| start.saturating_add(row.saturating_mul(step)).to_string());
        let mut next_numbers = |count| table::texts(numbers.by_ref().take(count).collect::<Vec<_>>());
        if columns.is_empty() {
            for _ in (0..self.total_rows()).step_by(table::BATCH) {
                if visit(next_numbers(table::BATCH), Vec::new())?.is_break() {
                    break;
                }
            }
            return Ok(());
        }
        self.each_named_batch(0, &columns.iter().collect::<Vec<_>>(), table::BATCH, |_, batch| {
            let rows = batch[0].len();
            let mut annotations: Columns = columns.iter().cloned().zip(batch).collect();
            visit(key.map_or_else(|| next_numbers(rows), |at| annotations.remove(at).1), annotations)
        })
    }
}

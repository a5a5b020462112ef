//! Parquet, as one file or as shards: long, a row per cell with lists, or wide.

mod lists;
mod shards;
mod wide;

use std::path::Path;

use topicstream_store::Result;

pub(super) use self::shards::ShardFiles;
use self::shards::Shards;
use super::long::{self, LongTable, Visitor};
use super::sink::Sink;

/// Rows of a long table that are read at a time: about a megabyte.
const LONG_BATCH: usize = 1 << 16;

impl LongTable for Shards<'_> {
    fn path(&self) -> &Path {
        &self.first.path
    }

    fn header(&self) -> &[String] {
        &self.header
    }

    fn rows(&self) -> usize {
        self.total_rows()
    }

    fn has_types(&self) -> bool {
        true
    }

    fn each_batch(&self, first: usize, places: &[usize], visit: Visitor) -> Result<()> {
        let names: Vec<&String> = places.iter().map(|&at| &self.header[at]).collect();
        self.each_named_batch(first, &names, LONG_BATCH, visit)
    }
}

pub(super) fn read(files: &ShardFiles, sink: &mut Sink) -> Result<()> {
    let shards = Shards::open(files, sink.memory)?;
    if shards.first.schema().fields().iter().any(|field| lists::is_list(field.data_type())) {
        return lists::read(&shards, sink);
    }
    let Some(columns) = long::columns(&shards.header, sink.options, &shards.first.path)? else {
        return wide::read(&shards, sink);
    };
    if files.paths.len() > 1 {
        sink.doubt_duplicates("the files, which can be given as separate inputs".to_owned());
    }
    long::read(&shards, columns, sink)
}

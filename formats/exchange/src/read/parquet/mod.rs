//! Parquet, as one file or as shards: long, a row per cell with lists, or wide.

mod lists;
mod shards;
mod wide;

use std::ops::ControlFlow;
use std::path::PathBuf;

use topicstream_store::Result;

use self::shards::Shards;
use super::long::{self, Batch, LongTable};
use super::sink::Sink;

/// Rows of a long table that are read at a time: about a megabyte.
const LONG_BATCH: usize = 1 << 16;

struct LongParquet<'a> {
    shards: &'a Shards<'a>,
    /// The names of the columns of cells, features and counts.
    columns: [&'a String; 3],
}

impl LongTable for LongParquet<'_> {
    fn rows(&self) -> usize {
        self.shards.rows()
    }

    fn each_batch(
        &self,
        first: usize,
        visit: &mut dyn FnMut(Batch) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.shards.each_batch(first, &self.columns, LONG_BATCH, |path, columns| {
            let [cells, features, counts] = columns.try_into().expect("three columns");
            visit(Batch { path, cells, features, counts })
        })
    }
}

pub(super) fn read(paths: &[PathBuf], sink: &mut Sink) -> Result<()> {
    let shards = Shards::open(paths, sink.memory)?;
    if shards.first.schema().fields().iter().any(|field| lists::is_list(field.data_type())) {
        return lists::read(&shards, sink);
    }
    let names = shards.first.names();
    match long::columns(&names, sink.options, &paths[0])? {
        Some(places) => {
            long::read(&LongParquet { shards: &shards, columns: places.map(|at| &names[at]) }, sink)
        }
        None => wide::read(&shards, sink),
    }
}

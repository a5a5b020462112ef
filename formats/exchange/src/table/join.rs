//! Joins Parquet tables without decoding them.

use std::path::PathBuf;
use std::sync::Arc;

use parquet::column::writer::ColumnCloseResult;
use parquet::errors::ParquetError;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaDataOptions, ParquetMetaDataReader};
use parquet::file::writer::SerializedFileWriter;
use topicstream_store::digest::open_own;
use topicstream_store::output::Draft;
use topicstream_store::{Error, IoContext, Result};

use super::writer::{io_error, properties};

/// Writes the row groups of `parts`, which are one or more tables of a [`super::TableWriter`] with the same
/// columns. That gives the bytes which one writer would have written. The caller commits the draft.
pub fn join(draft: Draft, parts: &[PathBuf]) -> Result<Draft> {
    let path = draft.path().to_owned();
    let open = |part: &PathBuf| {
        let file = open_own(part)?;
        let options = ParquetMetaDataOptions::new().with_encoding_stats_as_mask(false);
        let reader = ParquetMetaDataReader::new().with_metadata_options(Some(options));
        let metadata = reader.with_page_index_policy(PageIndexPolicy::Optional).parse_and_finish(&file);
        metadata.map(|metadata| (file, metadata)).map_err(|e| Error::damaged(part, e))
    };
    let first = open(&parts[0])?.1;
    let described = first.file_metadata();
    let properties = properties().set_key_value_metadata(described.key_value_metadata().cloned()).build();
    let out =
        SerializedFileWriter::new(draft, described.schema_descr().root_schema_ptr(), Arc::new(properties));
    let mut out = out.map_err(io_error).writing(&path)?;
    for part in parts {
        let (file, metadata) = open(part)?;
        let mut append = |number: usize| -> std::result::Result<(), ParquetError> {
            let group = metadata.row_group(number);
            let pages = metadata.page_index_for_row_group(number);
            let mut writer = out.next_row_group()?;
            for (at, column) in group.columns().iter().enumerate() {
                let closed = ColumnCloseResult {
                    bytes_written: column.compressed_size() as u64,
                    rows_written: group.num_rows() as u64,
                    metadata: column.clone(),
                    bloom_filter: None,
                    column_index: None,
                    offset_index: pages.offset_index(at).cloned(),
                };
                writer.append_column(&file, closed)?;
            }
            writer.close().map(drop)
        };
        (0..metadata.num_row_groups()).try_for_each(&mut append).map_err(io_error).writing(&path)?;
    }
    out.into_inner().map_err(io_error).writing(&path)
}

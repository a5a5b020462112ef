//! Writes a fit in the forms that scanpy, Seurat and spreadsheets read.

use std::path::{Path, PathBuf};

use topicstream_formats::output::OutputFile;
use topicstream_formats::store::{CELLS, FEATURES};
use topicstream_formats::table::{self, TableReader, TableWriter};
use topicstream_formats::write::h5ad;
use topicstream_formats::{Result, Watch};

use crate::fit::results::{F, L, Results};

/// Writes `obs`, `var`, `obsm["X_topics"]`, `varm["topics"]` and `uns["topicstream"]`.
pub fn h5ad(results: &Results, file: &OutputFile, watch: &Watch) -> Result<()> {
    let [cells, features, proportions, topics] = [CELLS, FEATURES, L, F].map(|name| results.file(name));
    let tables =
        h5ad::Tables { cells: &cells?, features: &features?, proportions: &proportions?, topics: &topics? };
    let mut summary = serde_json::json!(results.summary);
    summary["files"].take();
    h5ad::write(file.draft()?, &tables, results.summary.settings.k, &summary, watch)
}

/// Streams a Parquet table to CSV, TSV or Parquet, as the name of `file` ends.
pub fn table(source: &Path, file: &OutputFile, watch: &Watch) -> Result<()> {
    let (reader, mut writer) = (TableReader::open(source)?, TableWriter::by_extension(file.draft()?)?);
    let (names, mut done) = (reader.names(), 0);
    for batch in reader.batches(&names, table::BATCH.min((1 << 17) / names.len()))? {
        watch.step(&format!("writing {}", file.path().display()), done, reader.rows())?;
        let batch = batch?;
        done += batch[0].len();
        writer.write(names.iter().cloned().zip(batch).collect())?;
    }
    writer.finish()?.commit().map(drop)
}

/// The files of a text export into `folder`, and the result file that each comes from.
pub fn text_files(folder: &Path, extension: &str) -> [(PathBuf, &'static str); 4] {
    [L, F, CELLS, FEATURES].map(|name| (folder.join(name).with_extension(extension), name))
}

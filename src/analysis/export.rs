//! Writes a fit in the forms that scanpy, Seurat and spreadsheets read.

use std::path::Path;

use topicstream_exchange::table::{self, TableFormat, TableReader, TableWriter};
use topicstream_exchange::write::h5ad;
use topicstream_store::output::OutputFile;
use topicstream_store::output::kinds::{BATCHES, CELLS, F, FEATURES, H, L, MULTIPLIERS};
use topicstream_store::{Result, Watch};

use crate::run::Results;

/// Values copied at a time. Each takes about 25 bytes as text.
const BATCH_VALUES: usize = 1 << 17;

/// The forms in which a fit can be exported.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExportFormat {
    /// AnnData.
    H5ad,
    /// Comma-separated text.
    Csv,
    /// Tab-separated text.
    Tsv,
    /// A folder of cNMF's tables, with a reference for starCAT. This reads the counts.
    Cnmf,
    /// A folder with the top peaks of each topic, in `k1.bed` and so on.
    Bed,
}

impl ExportFormat {
    pub(crate) fn extension(self) -> &'static str {
        match self {
            Self::H5ad => "h5ad",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Cnmf => "txt",
            Self::Bed => "bed",
        }
    }

    pub(crate) fn of(path: &Path) -> Option<Self> {
        [Self::H5ad, Self::Csv, Self::Tsv]
            .into_iter()
            .find(|format| path.extension().is_some_and(|own| own == format.extension()))
    }
}

/// Writes `obs`, `var`, `obsm["X_topics"]`, `varm["topics"]` and `uns["topicstream"]`, and what any table of `intervals` holds.
pub fn h5ad(results: &Results, intervals: Option<&Path>, file: &OutputFile, watch: &Watch) -> Result<()> {
    let [cells, features, proportions, topics] = [CELLS, FEATURES, L, F].map(|name| results.file(name));
    let batches = results
        .summary
        .header
        .settings
        .batches
        .as_ref()
        .map(|_| Result::Ok([results.file(BATCHES)?, results.file(MULTIPLIERS)?]))
        .transpose()?;
    let batches = batches.as_ref().map(|tables| tables.each_ref().map(|table| table.as_path()));
    let weights = results.weights()?;
    let record = results.record()?;
    let h = results.has(H).then(|| results.file(H)).transpose()?;
    let names = results.summary.names();
    let shown = |topic| h5ad::ShownTopic {
        topic,
        label: names.label(topic),
        colour: names.colour(topic).to_string(),
    };
    let tables = h5ad::Tables {
        shown: &results.summary.used_topics().into_iter().map(shown).collect::<Vec<_>>(),
        cells: &cells?,
        features: &features?,
        proportions: &proportions?,
        topics: &topics?,
        sizes: h.as_deref().zip(record.scales.as_deref()),
        origin: record.origin().unwrap_or(f64::NAN),
        batches,
        intervals,
        weights: weights.as_deref(),
    };
    h5ad::write(file.draft()?, &tables, results.summary.k(), &record.notes(), watch)
}

/// Writes a table of `rows`, whose columns `columns` makes a batch at a time.
pub fn rows<R>(
    rows: &[R],
    file: &OutputFile,
    format: TableFormat,
    columns: impl Fn(&[R]) -> table::Columns,
) -> Result<()> {
    let mut writer = TableWriter::new(file.draft()?, format);
    // A table without rows still gets its header.
    rows.chunks(table::BATCH)
        .chain(rows.is_empty().then_some(rows))
        .try_for_each(|batch| writer.write(columns(batch)))?;
    writer.finish()?.commit().map(drop)
}

/// Streams a Parquet table to `file`, with each batch of columns as `named` makes it.
pub fn table(
    source: &Path,
    file: &OutputFile,
    format: TableFormat,
    named: impl Fn(table::Columns) -> table::Columns,
    watch: &Watch,
) -> Result<()> {
    let reader = TableReader::open(source)?;
    let mut writer = TableWriter::new(file.draft()?, format);
    let names = reader.names();
    let task = format!("writing {}", file.path().display());
    let mut done = 0;
    for batch in reader.batches(&names, table::BATCH.min(BATCH_VALUES / names.len()))? {
        watch.step(&task, done, reader.rows())?;
        let batch = batch?;
        done += batch[0].len();
        writer.write(named(names.iter().cloned().zip(batch).collect()))?;
    }
    writer.finish()?.commit().map(drop)
}

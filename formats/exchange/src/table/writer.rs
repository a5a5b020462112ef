//! Writes tables as Parquet or delimited text.

use std::io;
use std::path::{Path, PathBuf};

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use topicstream_store::output::Draft;
use topicstream_store::{Error, IoContext, Result};

use super::columns::Columns;

/// A Parquet row group is closed at this size, which bounds the writer's memory.
const ROW_GROUP_BYTES: usize = 16 << 20;

/// The kinds of table that topicstream writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableFormat {
    /// Comma-separated text.
    Csv,
    /// Tab-separated text.
    Tsv,
    /// Parquet.
    Parquet,
}

impl TableFormat {
    /// The format that a file's extension stands for.
    pub fn of(path: &Path) -> Result<Self> {
        match path.extension().and_then(|e| e.to_str()) {
            Some("csv") => Ok(Self::Csv),
            Some("tsv" | "txt") => Ok(Self::Tsv),
            Some("parquet") => Ok(Self::Parquet),
            _ => Err(Error::input(path, "unknown kind of table", "end the name in .csv, .tsv or .parquet")),
        }
    }
}

enum Sink {
    /// A Parquet file, whose schema the first batch will set.
    Unopened(Option<Draft>),
    Parquet(Box<ArrowWriter<Draft>>),
    Text {
        out: Box<csv::Writer<Draft>>,
        has_header: bool,
    },
}

/// Writes a table a batch at a time. The first batch sets the columns.
pub struct TableWriter {
    path: PathBuf,
    sink: Sink,
}

pub(super) fn properties() -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::None)
}

pub(super) fn io_error(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(e) => e.downcast().map_or_else(io::Error::other, |e| *e),
        other => io::Error::other(other),
    }
}

/// Keeps a spreadsheet from running text as a formula, by a leading apostrophe.
pub(crate) fn inert(text: &str) -> std::borrow::Cow<'_, str> {
    let formula =
        text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.len() > 1 && text.parse::<f64>().is_err();
    if formula { format!("'{text}").into() } else { text.into() }
}

/// A text without the apostrophe that [`inert`] may have put before it.
pub fn without_guard(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| inert(rest) == text).unwrap_or(text)
}

impl TableWriter {
    /// The most memory that a writer takes for `rows` rows of a long name and `numbers` numbers.
    pub fn bytes(rows: usize, numbers: usize) -> usize {
        (rows * (100 + numbers * size_of::<f64>())).min(ROW_GROUP_BYTES)
    }
    /// Writes Parquet.
    pub fn parquet(draft: Draft) -> Self {
        Self::new(draft, TableFormat::Parquet)
    }

    /// Writes `format`. Fields of text are quoted where needed.
    pub fn new(draft: Draft, format: TableFormat) -> Self {
        let path = draft.path().to_owned();
        let text = |delimiter, draft| Sink::Text {
            out: Box::new(csv::WriterBuilder::new().delimiter(delimiter).from_writer(draft)),
            has_header: false,
        };
        let sink = match format {
            TableFormat::Csv => text(b',', draft),
            TableFormat::Tsv => text(b'\t', draft),
            TableFormat::Parquet => Sink::Unopened(Some(draft)),
        };
        Self { path, sink }
    }

    /// Adds to the key-value metadata of a Parquet table that has had a batch.
    pub fn set_metadata(&mut self, key: &str, value: String) {
        if let Sink::Parquet(out) = &mut self.sink {
            out.append_key_value_metadata(KeyValue::new(key.to_owned(), value));
        }
    }

    /// Appends rows.
    pub fn write(&mut self, columns: Columns) -> Result<()> {
        self.try_write(columns).writing(&self.path)
    }

    fn try_write(&mut self, columns: Columns) -> io::Result<()> {
        let nullable = columns.into_iter().map(|(name, array)| (name, array, true));
        let batch = RecordBatch::try_from_iter_with_nullable(nullable).map_err(io::Error::other)?;
        if let Sink::Unopened(draft) = &mut self.sink {
            let mut properties = properties();
            // Dictionaries only slow down columns whose values all differ.
            let is_unique = |name: &str| ["cell", "barcode", "feature", "name"].contains(&name);
            for field in
                batch.schema().fields().iter().filter(|f| f.data_type().is_floating() || is_unique(f.name()))
            {
                properties = properties.set_column_dictionary_enabled(field.name().as_str().into(), false);
            }
            let draft = draft.take().ok_or_else(|| io::Error::other("an earlier write failed"))?;
            let writer = ArrowWriter::try_new(draft, batch.schema(), Some(properties.build()));
            self.sink = Sink::Parquet(Box::new(writer.map_err(io_error)?));
        }
        match &mut self.sink {
            Sink::Unopened(_) => unreachable!("opened above"),
            Sink::Parquet(out) => {
                out.write(&batch).map_err(io_error)?;
                if out.memory_size() > ROW_GROUP_BYTES { out.flush().map_err(io_error) } else { Ok(()) }
            }
            Sink::Text { out, has_header } => {
                if !std::mem::replace(has_header, true) {
                    out.write_record(batch.schema().fields().iter().map(|f| inert(f.name()).into_owned()))?;
                }
                write_text(out, &batch)
            }
        }
    }

    /// Makes the rows that follow start a new row group, in a Parquet table.
    pub fn end_row_group(&mut self) -> Result<()> {
        let Sink::Parquet(out) = &mut self.sink else { return Ok(()) };
        out.flush().map_err(io_error).writing(&self.path)
    }

    /// Ends the table, which must have had a batch. The caller commits the draft.
    pub fn finish(self) -> Result<Draft> {
        let draft = match self.sink {
            Sink::Unopened(_) => Err(io::Error::other("the table has no columns")),
            Sink::Parquet(out) => out.into_inner().map_err(io_error),
            Sink::Text { out, .. } => out.into_inner().map_err(|e| e.into_error()),
        };
        draft.writing(&self.path)
    }
}

fn write_text(out: &mut csv::Writer<Draft>, batch: &RecordBatch) -> io::Result<()> {
    let columns = batch.columns().iter().map(|column| arrow_cast::cast(column, &DataType::Utf8));
    let columns: Vec<ArrayRef> = columns.collect::<std::result::Result<_, _>>().map_err(io::Error::other)?;
    for row in 0..batch.num_rows() {
        for column in &columns {
            let text = if column.is_null(row) { "" } else { column.as_string::<i32>().value(row) };
            out.write_field(inert(text).as_bytes())?;
        }
        out.write_record(None::<&[u8]>)?;
    }
    Ok(())
}

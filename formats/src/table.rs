//! Tables with named columns: read from Parquet, written as Parquet or delimited text.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_array::{Array, ArrayRef, Float64Array, RecordBatch, StringArray};
use arrow_schema::{DataType, SchemaRef};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::Compression;
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

use crate::output::Draft;
use crate::{Error, IoContext, Result};

/// Rows handled at a time.
pub const BATCH: usize = 8192;
/// A Parquet row group is closed at this size, which bounds the writer's memory.
const ROW_GROUP_BYTES: usize = 16 << 20;

/// Named columns of equal length.
pub type Columns = Vec<(String, ArrayRef)>;

/// A column of text.
pub fn texts<S: AsRef<str>>(values: impl IntoIterator<Item = S>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

/// A column of floats.
pub fn floats(values: impl IntoIterator<Item = f64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(values))
}

/// The type in which an annotation of type `kind` is kept.
pub fn plain_type(kind: &DataType) -> DataType {
    match kind {
        DataType::Boolean => DataType::Boolean,
        kind if kind.is_integer() && *kind != DataType::UInt64 => DataType::Int64,
        kind if kind.is_floating() => DataType::Float64,
        _ => DataType::Utf8,
    }
}

/// Converts a column read from `path`. Values that do not convert become null.
pub fn cast(array: &ArrayRef, to: &DataType, path: &Path) -> Result<ArrayRef> {
    arrow_cast::cast(array, to).map_err(|e| {
        Error::input(path, format!("a column has an unusable type ({e})"), "check the column names")
    })
}

/// A column as text.
pub fn as_texts(array: &ArrayRef, path: &Path) -> Result<StringArray> {
    Ok(cast(array, &DataType::Utf8, path)?.as_string().clone())
}

/// A column as owned text, with "" for null.
pub fn as_strings(array: &ArrayRef, path: &Path) -> Result<Vec<String>> {
    Ok(as_texts(array, path)?.iter().map(|text| text.unwrap_or_default().to_owned()).collect())
}

/// A column as floats, with NaN for null.
pub fn as_floats(array: &ArrayRef, path: &Path) -> Result<Vec<f64>> {
    let array = cast(array, &DataType::Float64, path)?;
    let array = array.as_primitive::<Float64Type>();
    Ok(match array.null_count() {
        0 => array.values().to_vec(),
        _ => array.iter().map(|v| v.unwrap_or(f64::NAN)).collect(),
    })
}

/// A Parquet file.
pub struct TableReader {
    /// Where it lies.
    pub path: PathBuf,
    metadata: ArrowReaderMetadata,
}

fn unreadable(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::malformed(path, format!("cannot be read as Parquet ({error})"))
}

impl TableReader {
    /// Reads the file's footer.
    pub fn open(path: &Path) -> Result<Self> {
        let metadata = ArrowReaderMetadata::load(&File::open(path).reading(path)?, Default::default());
        Ok(Self { path: path.to_owned(), metadata: metadata.map_err(|e| unreadable(path, e))? })
    }

    /// Its columns.
    pub fn schema(&self) -> &SchemaRef {
        self.metadata.schema()
    }

    /// The names of its columns.
    pub fn names(&self) -> Vec<String> {
        self.schema().fields().iter().map(|f| f.name().clone()).collect()
    }

    /// Whether the file was written by the library that topicstream writes Parquet with.
    pub fn is_written_like_ours(&self) -> bool {
        self.metadata.metadata().file_metadata().created_by().is_some_and(|by| by.starts_with("parquet-rs"))
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.metadata.metadata().file_metadata().num_rows().max(0) as usize
    }

    /// A value from the file's key-value metadata.
    pub fn metadata(&self, key: &str) -> Option<&str> {
        let pairs = self.metadata.metadata().file_metadata().key_value_metadata()?;
        pairs.iter().find(|pair| pair.key == key)?.value.as_deref()
    }

    /// Streams the named columns, in the order asked, `rows` rows at a time.
    pub fn batches<S: AsRef<str>>(
        &self,
        names: &[S],
        rows: usize,
    ) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>> + use<S>> {
        let known: std::collections::HashMap<&str, usize> =
            self.schema().fields().iter().enumerate().map(|(i, f)| (f.name().as_str(), i)).collect();
        let position = |name: &S| {
            known.get(name.as_ref()).copied().ok_or_else(|| {
                let remedy = format!("its columns are {}", crate::text::listing(&self.names()));
                Error::input(&self.path, format!("has no column {:?}", name.as_ref()), remedy)
            })
        };
        let wanted: Vec<usize> = names.iter().map(position).collect::<Result<_>>()?;
        let mut stored = wanted.clone();
        stored.sort_unstable();
        stored.dedup();
        let order: Vec<usize> = wanted.iter().map(|w| stored.partition_point(|s| s < w)).collect();
        let (path, file) = (self.path.clone(), File::open(&self.path).reading(&self.path)?);
        let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(file, self.metadata.clone())
            .with_projection(ProjectionMask::roots(self.metadata.parquet_schema(), stored))
            .with_batch_size(rows.max(1))
            .build()
            .map_err(|e| unreadable(&path, e))?;
        Ok(reader.map(move |batch| {
            let batch = batch.map_err(|e| unreadable(&path, e))?;
            Ok(order.iter().map(|&i| batch.column(i).clone()).collect())
        }))
    }

    /// One whole column.
    pub fn column(&self, name: &str) -> Result<ArrayRef> {
        let parts: Vec<ArrayRef> =
            self.batches(&[name], BATCH)?.map(|b| Ok(b?.remove(0))).collect::<Result<_>>()?;
        concat(&parts, &self.path)
    }

    /// One whole column as text, with "" for null.
    pub fn strings(&self, name: &str) -> Result<Vec<String>> {
        as_strings(&self.column(name)?, &self.path)
    }
}

/// Joins pieces of a column read from `path`.
pub fn concat(parts: &[ArrayRef], path: &Path) -> Result<ArrayRef> {
    if parts.is_empty() {
        return Ok(arrow_array::new_empty_array(&DataType::Utf8));
    }
    let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
    arrow_select::concat::concat(&parts).map_err(|e| {
        Error::input(path, format!("a column changes type ({e})"), "give every shard the same column types")
    })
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

fn io_error(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(e) => e.downcast().map_or_else(io::Error::other, |e| *e),
        other => io::Error::other(other),
    }
}

/// Keeps a spreadsheet from running text as a formula, by a leading apostrophe.
fn inert(text: &str) -> std::borrow::Cow<'_, str> {
    let formula =
        text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.len() > 1 && text.parse::<f64>().is_err();
    if formula { format!("'{text}").into() } else { text.into() }
}

impl TableWriter {
    /// Writes Parquet.
    pub fn parquet(draft: Draft) -> Self {
        Self { path: draft.path().to_owned(), sink: Sink::Unopened(Some(draft)) }
    }

    /// Writes text, quoting fields where needed.
    pub fn delimited(draft: Draft, delimiter: u8) -> Self {
        let path = draft.path().to_owned();
        let out = Box::new(csv::WriterBuilder::new().delimiter(delimiter).from_writer(draft));
        Self { path, sink: Sink::Text { out, has_header: false } }
    }

    /// Writes CSV, TSV or Parquet, as the draft's extension says.
    pub fn by_extension(draft: Draft) -> Result<Self> {
        match draft.path().extension().and_then(|e| e.to_str()) {
            Some("csv") => Ok(Self::delimited(draft, b',')),
            Some("tsv" | "txt") => Ok(Self::delimited(draft, b'\t')),
            Some("parquet") => Ok(Self::parquet(draft)),
            _ => Err(Error::input(
                draft.path(),
                "unknown kind of table",
                "end the name in .csv, .tsv or .parquet",
            )),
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
            let mut properties = WriterProperties::builder()
                .set_compression(Compression::SNAPPY)
                .set_statistics_enabled(EnabledStatistics::None);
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
            Sink::Text { out, has_header } => write_text(out, &batch, !std::mem::replace(has_header, true)),
        }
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

fn write_text(out: &mut csv::Writer<Draft>, batch: &RecordBatch, header: bool) -> io::Result<()> {
    if header {
        out.write_record(batch.schema().fields().iter().map(|f| inert(f.name()).into_owned()))?;
    }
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

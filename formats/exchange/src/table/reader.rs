//! Streams the columns of a Parquet file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_schema::{DataType, Field, Schema, SchemaRef};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use parquet::file::metadata::RowGroupMetaData;
use topicstream_store::digest::open_input;
use topicstream_store::{Error, Result, listing};

use super::columns::{BATCH, BATCH_BYTES, as_texts, cast, concat, in_pieces};

/// A Parquet file.
pub struct TableReader {
    /// Where it lies.
    pub path: PathBuf,
    schema: SchemaRef,
    /// Has text decoded as views, which repeat a dictionary's entry without copying it.
    metadata: ArrowReaderMetadata,
}

fn unreadable(path: &Path, error: impl std::fmt::Display) -> Error {
    let cause = format!("cannot be read as Parquet ({error})");
    let is_unsupported = ["NYI", "not supported", "encrypt"].iter().any(|word| cause.contains(word));
    if is_unsupported {
        Error::input(path, cause, "save it again with pyarrow's defaults")
    } else {
        Error::malformed(path, cause)
    }
}

fn is_text(kind: &DataType) -> bool {
    match kind {
        DataType::Dictionary(_, values) => is_text(values),
        kind => matches!(kind, DataType::Utf8 | DataType::LargeUtf8),
    }
}

/// pandas stores a categorical column without any values as a dictionary of nulls, on which the decoder would panic.
fn without_empty_dictionary(field: &Arc<Field>) -> Arc<Field> {
    match field.data_type() {
        DataType::Dictionary(_, values) if values.is_null() => {
            Arc::new(Field::clone(field).with_data_type(DataType::Null))
        }
        _ => Arc::clone(field),
    }
}

impl TableReader {
    /// Reads the file's footer.
    pub fn open(path: &Path) -> Result<Self> {
        let stored = ArrowReaderMetadata::load(&open_input(path)?, Default::default());
        let stored = stored.map_err(|e| unreadable(path, e))?;
        let as_views = |field: &Arc<Field>| match is_text(field.data_type()) {
            true => Arc::new(Field::clone(field).with_data_type(DataType::Utf8View)),
            false => Arc::clone(field),
        };
        let fields: Vec<_> = stored.schema().fields().iter().map(without_empty_dictionary).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, stored.schema().metadata().clone()));
        let fields: Vec<_> = schema.fields().iter().map(as_views).collect();
        let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields)));
        let metadata = ArrowReaderMetadata::try_new(Arc::clone(stored.metadata()), options).unwrap_or(stored);
        Ok(Self { path: path.to_owned(), schema, metadata })
    }

    /// Its columns.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The names of its columns.
    pub fn names(&self) -> Vec<String> {
        self.schema.fields().iter().map(|f| f.name().clone()).collect()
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

    /// The places of the named columns.
    pub fn positions<S: AsRef<str>>(&self, names: &[S]) -> Result<Vec<usize>> {
        let known: HashMap<&str, usize> =
            self.schema.fields().iter().enumerate().map(|(i, f)| (f.name().as_str(), i)).collect();
        let position = |name: &S| {
            known.get(name.as_ref()).copied().ok_or_else(|| {
                let remedy = format!("its columns are {}", listing(self.names()));
                Error::input(&self.path, format!("has no column {:?}", name.as_ref()), remedy)
            })
        };
        names.iter().map(position).collect()
    }

    /// Streams the named columns, in the order asked, at most `rows` rows at a time. A batch has
    /// fewer if its rows are long.
    pub fn batches<S: AsRef<str>>(
        &self,
        names: &[S],
        rows: usize,
    ) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>> + Send + use<S>> {
        self.batches_from(0, names, rows)
    }

    /// Like [`Self::batches`], from row number `first` on.
    pub fn batches_from<S: AsRef<str>>(
        &self,
        first: usize,
        names: &[S],
        rows: usize,
    ) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>> + Send + use<S>> {
        self.batches_at(first, self.positions(names)?, rows)
    }

    /// The values of a column of text that is stored as categories, and whether they are ordered.
    pub fn dictionary(&self, name: &str) -> Result<Option<(ArrayRef, bool)>> {
        let is_dictionary =
            |found: &(usize, &Arc<Field>)| matches!(found.1.data_type(), DataType::Dictionary(..));
        let Some((at, field)) = self.schema.fields().find(name).filter(is_dictionary) else {
            return Ok(None);
        };
        let builder = ParquetRecordBatchReaderBuilder::try_new(open_input(&self.path)?)
            .map_err(|e| unreadable(&self.path, e))?;
        let mask = ProjectionMask::roots(builder.parquet_schema(), [at]);
        let first = builder
            .with_projection(mask)
            .with_batch_size(1)
            .build()
            .ok()
            .and_then(|mut batches| batches.next()?.ok());
        let values =
            first.and_then(|batch| Some(Arc::clone(batch.column(0).as_any_dictionary_opt()?.values())));
        Ok(values.map(|values| (values, field.dict_is_ordered() == Some(true))))
    }

    /// Like [`Self::batches_from`], for the columns at these places.
    pub fn batches_at(
        &self,
        first: usize,
        wanted: Vec<usize>,
        rows: usize,
    ) -> Result<impl Iterator<Item = Result<Vec<ArrayRef>>> + Send + use<>> {
        let mut stored = wanted.clone();
        stored.sort_unstable();
        stored.dedup();
        let order: Vec<usize> = wanted.iter().map(|w| stored.partition_point(|s| s < w)).collect();
        let mask = ProjectionMask::roots(self.metadata.parquet_schema(), stored);
        let bytes_per_row = |group: &RowGroupMetaData| {
            let read = group.columns().iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf));
            // A value that is stored in a few bits takes 8 bytes once it is decoded.
            let bytes = read.map(|(_, c)| c.uncompressed_size().max(c.num_values().saturating_mul(8)));
            (bytes.fold(0, i64::saturating_add) / group.num_rows().max(1)).max(1) as usize
        };
        let widest = self.metadata.metadata().row_groups().iter().map(bytes_per_row).max().unwrap_or(1);
        let path = self.path.clone();
        let mut builder =
            ParquetRecordBatchReaderBuilder::new_with_metadata(open_input(&path)?, self.metadata.clone())
                .with_projection(mask)
                .with_batch_size(rows.min(BATCH_BYTES / widest).max(1));
        if first > 0 {
            // An offset alone would read through all the row groups before it.
            let groups = self.metadata.metadata().row_groups();
            let mut offset = first;
            let is_before = |group: &&RowGroupMetaData| {
                offset.checked_sub(group.num_rows() as usize).inspect(|&left| offset = left).is_some()
            };
            let skipped = groups.iter().take_while(is_before).count();
            builder = builder.with_row_groups((skipped..groups.len()).collect()).with_offset(offset);
        }
        let reader = builder.build().map_err(|e| unreadable(&path, e))?;
        Ok(reader.flat_map(move |batch| {
            let failure = batch.as_ref().err().map(|e| Err(unreadable(&path, e)));
            let columns = batch.map(|batch| order.iter().map(|&i| batch.column(i).clone()).collect());
            let path = path.clone();
            let spell_out = move |array: &ArrayRef| match array.data_type() {
                DataType::Utf8View => cast(array, &DataType::Utf8, &path),
                _ => Ok(array.clone()),
            };
            in_pieces(columns.unwrap_or_default())
                .map(move |piece| piece.iter().map(&spell_out).collect())
                .chain(failure)
        }))
    }

    /// Calls `visit` with the number and the text of each row of a column, with "" for null.
    pub fn each_text(&self, name: &str, mut visit: impl FnMut(usize, &str) -> Result<()>) -> Result<()> {
        let mut row = 0;
        for batch in self.batches(&[name], BATCH)? {
            for text in &as_texts(&batch?[0], &self.path)? {
                visit(row, text.unwrap_or_default())?;
                row += 1;
            }
        }
        Ok(())
    }

    /// The text in row number `row` of the first column; empty if there is no such row.
    pub fn name_at(&self, row: usize) -> Result<String> {
        let batch = self.batches_from(row, &self.names()[..1], 1)?.next().transpose()?;
        let texts = batch.map(|batch| as_texts(&batch[0], &self.path)).transpose()?;
        Ok(texts.and_then(|texts| texts.iter().flatten().next().map(str::to_owned)).unwrap_or_default())
    }
}

/// One column, handed out in pieces of the lengths that are asked for.
pub struct ColumnStream {
    path: PathBuf,
    batches: Box<dyn Iterator<Item = Result<Vec<ArrayRef>>> + Send>,
    left_over: Option<ArrayRef>,
}

impl ColumnStream {
    /// Starts on the first column of the table at `path`.
    pub fn of_names(path: &Path) -> Result<Self> {
        let table = TableReader::open(path)?;
        let batches = Box::new(table.batches(&table.names()[..1], BATCH)?);
        Ok(Self { path: path.to_owned(), batches, left_over: None })
    }

    /// The next `rows` values.
    pub fn take(&mut self, mut rows: usize) -> Result<ArrayRef> {
        let mut parts = Vec::new();
        while rows > 0 {
            let next =
                self.left_over.take().map(Ok).or_else(|| Some(self.batches.next()?.map(|mut b| b.remove(0))));
            let next = next.ok_or_else(|| Error::damaged(&self.path, "it has too few rows"))??;
            let taken = rows.min(next.len());
            self.left_over = (taken < next.len()).then(|| next.slice(taken, next.len() - taken));
            parts.push(next.slice(0, taken));
            rows -= taken;
        }
        concat(&parts, &self.path)
    }
}

//! Writes a table of cells.

use std::path::{Path, PathBuf};

use arrow_array::ArrayRef;
use arrow_array::builder::{ArrayBuilder, StringBuilder};
use arrow_schema::DataType;
use topicstream_store::output::Draft;
use topicstream_store::{Error, Result};

use super::meanings::{Meaning, Meanings};
use crate::table::{self, Columns, TableWriter};

/// The name of a cell among those of several samples. A sample that is one library keeps its name.
pub fn full_name(sample: &str, barcode: &str) -> String {
    if sample == barcode { barcode.to_owned() } else { format!("{sample}_{barcode}") }
}

/// The full names of cells whose sample is given by the columns `samples`.
pub fn qualified(samples: &[ArrayRef], barcodes: &ArrayRef, path: &Path) -> Result<ArrayRef> {
    samples.iter().rev().try_fold(barcodes.clone(), |names, samples| {
        let pairs = table::as_strings(samples, path)?.into_iter().zip(table::as_strings(&names, path)?);
        // A blank name stays blank, and is refused as such.
        Ok(table::texts(
            pairs.map(|(sample, name)| if name.is_empty() { name } else { full_name(&sample, &name) }),
        ))
    })
}

/// Writes `cell`, then each annotation as text, integers, floats or booleans.
pub struct CellWriter {
    /// What messages call the source of the names.
    input: PathBuf,
    out: TableWriter,
    /// The name and type of each column, once the first batch has set them.
    columns: Vec<(String, DataType)>,
    /// The meanings that have been given, by the input's names, and those of the columns.
    given: Meanings,
    meanings: Meanings,
    pending: StringBuilder,
    count: usize,
}

impl CellWriter {
    /// Starts the table of the cells of `input`.
    pub fn new(draft: Draft, input: &Path) -> Self {
        let out = TableWriter::parquet(draft);
        Self {
            input: input.to_owned(),
            out,
            columns: Vec::new(),
            given: Meanings::default(),
            meanings: Meanings::default(),
            pending: StringBuilder::new(),
            count: 0,
        }
    }

    /// The cells so far.
    pub fn count(&self) -> usize {
        self.count + self.pending.len()
    }

    /// Says what an annotation is, before the first cells come.
    pub fn describe(&mut self, annotation: &str, meaning: Meaning) {
        self.given.0.insert(annotation.to_owned(), meaning);
    }

    /// Appends a cell without annotations.
    pub fn push_name(&mut self, name: &str) -> Result<()> {
        self.pending.append_value(name);
        let is_full =
            self.pending.len() == table::BATCH || self.pending.values_slice().len() >= table::BATCH_BYTES;
        if is_full { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let names = ArrayBuilder::finish(&mut self.pending);
        self.push(names, Vec::new())
    }

    /// Appends cells. Every batch must have the same annotations.
    pub fn push(&mut self, names: ArrayRef, annotations: Columns) -> Result<()> {
        let types = annotations.iter().map(|(_, values)| table::plain_type(values.data_type()));
        if self.columns.is_empty() {
            self.columns.push(("cell".to_owned(), DataType::Utf8));
            for ((name, _), kind) in annotations.iter().zip(types) {
                let meaning = self.given.0.get(name).cloned();
                let name = table::unused_name(name, |name| self.columns.iter().any(|taken| taken.0 == name));
                self.meanings.0.extend(meaning.map(|meaning| (name.clone(), meaning)));
                self.columns.push((name, kind));
            }
        } else if let Some(((name, _), _)) =
            self.columns[1..].iter().zip(types).find(|(own, kind)| own.1 != *kind)
        {
            let cause = format!("the column {name:?} changes type");
            return Err(Error::input(&self.input, cause, "give every shard the same column types"));
        }
        self.count += names.len();
        let arrays = [names].into_iter().chain(annotations.into_iter().map(|column| column.1)).collect();
        for piece in table::in_pieces(arrays) {
            let plain = |((name, kind), array): (&(String, DataType), ArrayRef)| {
                Ok((name.clone(), table::cast(&array, kind, &self.input)?))
            };
            self.out.write(self.columns.iter().zip(piece).map(plain).collect::<Result<_>>()?)?;
        }
        Ok(())
    }

    /// Ends a table that has some cells. The caller commits the draft.
    pub fn finish(mut self) -> Result<Draft> {
        if !self.pending.is_empty() {
            self.flush()?;
        }
        self.meanings.write(&mut self.out);
        self.out.finish()
    }
}

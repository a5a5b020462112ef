//! Gathers the cells of a text table, with their annotations, into batches for the sink.

use arrow_array::builder::{ArrayBuilder, StringBuilder};
use topicstream_store::Result;

use super::sink::Sink;
use crate::names::Meaning;
use crate::table;

pub(super) struct TextCells {
    names: StringBuilder,
    annotations: Vec<(String, StringBuilder)>,
    bytes: usize,
}

impl TextCells {
    /// For cells whose annotations have these headers. One without a header is passed over.
    pub fn new(headers: Vec<String>) -> Self {
        let annotations = headers.into_iter().map(|header| (header, StringBuilder::new())).collect();
        Self { names: StringBuilder::new(), annotations, bytes: 0 }
    }

    pub fn push<S: AsRef<str>>(&mut self, name: &str, values: &[S], sink: &mut Sink) -> Result<()> {
        self.names.append_value(name);
        self.annotations.iter_mut().zip(values).for_each(|(column, value)| column.1.append_value(value));
        self.bytes +=
            name.len() + values.iter().map(|value| value.as_ref().len() + size_of::<i32>()).sum::<usize>();
        if self.names.len() == table::BATCH || self.bytes >= table::BATCH_BYTES {
            self.flush(sink)
        } else {
            Ok(())
        }
    }

    /// Passes on the cells that are held.
    pub fn flush(&mut self, sink: &mut Sink) -> Result<()> {
        if self.names.is_empty() {
            return Ok(());
        }
        self.bytes = 0;
        let mut columns: table::Columns = self
            .annotations
            .iter_mut()
            .map(|(header, values)| (header.clone(), ArrayBuilder::finish(values)))
            .collect();
        columns.retain(|column| !column.0.is_empty());
        columns.iter().for_each(|column| sink.describe_annotation(&column.0, Meaning::Untyped));
        sink.name_cells(ArrayBuilder::finish(&mut self.names), columns)
    }
}

//! Writes and reads a table of features.

use std::path::Path;

use arrow_array::builder::{ArrayBuilder, StringBuilder};
use arrow_array::{Array, StringArray};
use topicstream_store::Result;
use topicstream_store::output::Draft;

use crate::table::{self, TableReader, TableWriter};

/// One feature. Fields other than `id` are empty where the input has none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Feature<'a> {
    /// The name that the input lists it under.
    pub id: &'a str,
    /// Its symbol. Where there is none, the table gets the id again.
    pub name: &'a str,
    /// A stable id, where the input lists features by symbol (scanpy's `gene_ids`).
    pub accession: &'a str,
    /// For example "Gene Expression".
    pub kind: &'a str,
    /// The reference genome.
    pub genome: &'a str,
}

/// The table's columns, in the order of the fields of a [`Feature`].
const COLUMNS: [&str; 5] = ["feature", "name", "accession", "feature_type", "genome"];

/// A batch of features: a column for each field of a [`Feature`], where the input has it.
pub type FeatureColumns = [Option<StringArray>; 5];

impl<'a> Feature<'a> {
    /// A feature of which only the id is known.
    pub fn named(id: &'a str) -> Self {
        Self { id, ..Self::default() }
    }

    /// The features in a batch.
    pub fn all_in(columns: &'a FeatureColumns) -> impl Iterator<Item = Self> {
        (0..columns[0].as_ref().map_or(0, Array::len)).map(|row| {
            let text = |column: &'a Option<StringArray>| {
                column.as_ref().filter(|texts| texts.is_valid(row)).map_or("", |texts| texts.value(row))
            };
            let [id, name, accession, kind, genome] = columns.each_ref().map(text);
            Self { id, name, accession, kind, genome }
        })
    }

    /// The id by which files are aligned.
    pub fn key(&self) -> &'a str {
        if self.accession.is_empty() { self.id } else { self.accession }
    }
}

/// Writes a table of features.
pub struct FeatureWriter {
    out: TableWriter,
    pending: [StringBuilder; 5],
    count: usize,
}

impl FeatureWriter {
    /// Starts the table.
    pub fn new(draft: Draft) -> Self {
        Self { out: TableWriter::parquet(draft), pending: Default::default(), count: 0 }
    }

    /// The features so far.
    pub fn count(&self) -> usize {
        self.count
    }

    /// Appends a feature.
    pub fn push(&mut self, Feature { id, name, accession, kind, genome }: Feature) -> Result<()> {
        let [name, accession, kind, genome] =
            [name, accession, kind, genome].map(|text| if table::is_missing(text) { "" } else { text });
        let fields = [id, if name.is_empty() { id } else { name }, accession, kind, genome];
        self.pending.iter_mut().zip(fields).for_each(|(column, text)| column.append_value(text));
        self.count += 1;
        let bytes: usize = self.pending.iter().map(|column| column.values_slice().len()).sum();
        if self.pending[0].len() == table::BATCH || bytes >= table::BATCH_BYTES {
            self.flush()
        } else {
            Ok(())
        }
    }

    fn flush(&mut self) -> Result<()> {
        let arrays = self.pending.iter_mut().map(ArrayBuilder::finish);
        self.out.write(COLUMNS.map(str::to_owned).into_iter().zip(arrays).collect())
    }

    /// Ends the table. The caller commits the draft.
    pub fn finish(mut self) -> Result<Draft> {
        self.flush()?;
        self.out.finish()
    }
}

/// Calls `visit` with the number of each feature in a table, and the feature.
pub fn each(path: &Path, mut visit: impl FnMut(usize, Feature) -> Result<()>) -> Result<()> {
    let mut row = 0;
    for batch in TableReader::open(path)?.batches(&COLUMNS, table::BATCH)? {
        let mut columns = FeatureColumns::default();
        for (column, array) in columns.iter_mut().zip(batch?) {
            *column = Some(table::as_texts(&array, path)?);
        }
        for feature in Feature::all_in(&columns) {
            visit(row, feature)?;
            row += 1;
        }
    }
    Ok(())
}

/// Like [`each`], for a visitor that cannot fail.
pub fn each_of(path: &Path, visit: &mut dyn FnMut(usize, Feature)) -> Result<()> {
    each(path, |row, feature| {
        visit(row, feature);
        Ok(())
    })
}

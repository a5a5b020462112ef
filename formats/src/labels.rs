//! The names and annotations of cells and features.

use std::path::Path;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, StringArray};
use serde::{Deserialize, Serialize};

use crate::output::Draft;
use crate::table::{self, TableReader, TableWriter};
use crate::{Error, Result};

/// One feature. Fields other than `id` and `name` are empty where the input has none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Feature {
    /// The name that the input lists it under.
    pub id: String,
    /// Its symbol, or the id again.
    pub name: String,
    /// A stable id, where the input lists features by symbol (scanpy's `gene_ids`).
    pub accession: String,
    /// For example "Gene Expression".
    pub kind: String,
    /// The reference genome.
    pub genome: String,
}

const COLUMNS: [&str; 5] = ["feature", "name", "accession", "feature_type", "genome"];

impl Feature {
    /// A feature of which only the id is known.
    pub fn named(id: &str) -> Self {
        Self { id: id.to_owned(), name: id.to_owned(), ..Self::default() }
    }

    /// The id by which files are aligned.
    pub fn key(&self) -> &str {
        if self.accession.is_empty() { &self.id } else { &self.accession }
    }

    /// Builds features from columns in the order of the fields. A column of another length than
    /// the ids is taken as absent.
    pub fn from_columns(columns: [Vec<String>; 5]) -> Vec<Self> {
        let count = columns[0].len();
        let mut columns = columns.map(|c| if c.len() == count { c } else { Vec::new() }.into_iter());
        let feature = |_| {
            let [id, name, accession, kind, genome] =
                columns.each_mut().map(|c| c.next().unwrap_or_default());
            Self { name: if name.is_empty() { id.clone() } else { name }, id, accession, kind, genome }
        };
        (0..count).map(feature).collect()
    }

    /// Writes a table of features.
    pub fn write(features: &[Self], draft: Draft) -> Result<Draft> {
        let column = |i: usize| {
            let texts = features.iter().map(|f| [&f.id, &f.name, &f.accession, &f.kind, &f.genome][i]);
            (COLUMNS[i].to_owned(), table::texts(texts))
        };
        let mut writer = TableWriter::parquet(draft);
        writer.write((0..COLUMNS.len()).map(column).collect())?;
        writer.finish()
    }

    /// Reads what [`Self::write`] wrote.
    pub fn read(path: &Path) -> Result<Vec<Self>> {
        let table = TableReader::open(path)?;
        let [a, b, c, d, e] = COLUMNS.map(|name| table.strings(name));
        Ok(Self::from_columns([a?, b?, c?, d?, e?]))
    }
}

/// The cells of one input.
pub struct Cells {
    /// Their names.
    pub names: ArrayRef,
    /// Further columns, as long as `names`.
    pub annotations: table::Columns,
}

impl Cells {
    /// Cells without annotations.
    pub fn named<S: AsRef<str>>(names: impl IntoIterator<Item = S>) -> Self {
        Self { names: Arc::new(StringArray::from_iter_values(names)), annotations: Vec::new() }
    }

    /// Cells named by their position, from 0.
    pub fn numbered(count: usize) -> Self {
        Self::named((0..count).map(|i| i.to_string()))
    }

    /// Writes the table: `cell`, then each annotation as text, integers, floats or booleans.
    pub fn write(&self, draft: Draft) -> Result<Draft> {
        let path = draft.path().to_owned();
        let mut names = vec!["cell".to_owned()];
        for (name, _) in &self.annotations {
            names.push(unused_name(name, |name| names.iter().any(|taken| taken == name)));
        }
        let cells: ArrayRef = Arc::new(table::as_texts(&self.names, &path)?);
        let mut writer = TableWriter::parquet(draft);
        for start in (0..self.names.len().max(1)).step_by(table::BATCH) {
            let length = table::BATCH.min(self.names.len() - start);
            let arrays = std::iter::once(&cells).chain(self.annotations.iter().map(|c| &c.1));
            let plain =
                |a: &ArrayRef| table::cast(&a.slice(start, length), &table::plain_type(a.data_type()), &path);
            writer
                .write(names.iter().cloned().zip(arrays.map(plain).collect::<Result<Vec<_>>>()?).collect())?;
        }
        writer.finish()
    }
}

/// `name`, with `_original` added until `taken` no longer holds.
pub fn unused_name(name: &str, taken: impl Fn(&str) -> bool) -> String {
    let mut name = name.to_owned();
    while taken(&name) {
        name += "_original";
    }
    name
}

/// The rows of `array` where `keep` is true.
pub(crate) fn filter(array: &ArrayRef, keep: &[bool], path: &Path) -> Result<ArrayRef> {
    arrow_select::filter::filter(array, &BooleanArray::from(keep.to_vec()))
        .map_err(|e| Error::damaged(path, e))
}

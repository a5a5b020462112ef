//! A label for each cell, from its own annotations or from a table that the user supplies.

use std::collections::HashSet;
use std::path::Path;

use topicstream_store::{Error, Result, listing};

use super::cells::full_name;
use super::index::{NameIndex, key};
use crate::headers;
use crate::table::{self, TableReader};
use crate::text::TextTable;

/// A column that has named this many of the cells, before any other did, is taken to hold their names.
const ENOUGH_MATCHES: usize = 1000;

enum Source {
    Annotation { cells: TableReader, column: String },
    Table { table: TextTable, index: NameIndex, key: Key, column: usize },
}

/// Labels that can be streamed any number of times.
pub struct CellLabels(Source);

/// The columns of a table that name the cells.
#[derive(Clone, Copy)]
struct Key {
    names: usize,
    /// The column of samples, if the names are only barcodes.
    samples: Option<usize>,
}

impl Key {
    /// The key that names most of the cells in `index`; the first, if several name as many.
    fn find(table: &TextTable, index: &NameIndex) -> Result<Option<Self>> {
        let columns = 0..table.header.len();
        let samples = columns.clone().filter(|&at| headers::SAMPLE.fits(&table.header[at])).map(Some);
        let keys: Vec<Self> = [None]
            .into_iter()
            .chain(samples)
            .flat_map(|samples| columns.clone().map(move |names| Self { names, samples }))
            .collect();
        let mut matched = vec![HashSet::new(); keys.len()];
        for row in table.rows(columns.collect())? {
            let row = row?;
            for (key, cells) in keys.iter().zip(&mut matched) {
                let name = key
                    .samples
                    .map_or_else(|| row[key.names].clone(), |at| full_name(&row[at], &row[key.names]));
                cells.extend(index.rows(&name).next());
            }
            if matched.iter().any(|cells| cells.len() >= ENOUGH_MATCHES) {
                break;
            }
        }
        Ok((0..keys.len())
            .rev()
            .filter(|&at| !matched[at].is_empty())
            .max_by_key(|&at| matched[at].len())
            .map(|at| keys[at]))
    }

    /// The name of the cell in each row, and its label in `column`, which is empty if it is missing.
    fn labels(
        self,
        table: &TextTable,
        column: usize,
    ) -> Result<impl Iterator<Item = Result<(String, String)>> + use<>> {
        let rows = table.rows([column, self.names].into_iter().chain(self.samples).collect())?;
        Ok(rows.map(|row| {
            let row = row?;
            let name = row.get(2).map_or_else(|| row[1].clone(), |sample| full_name(sample, &row[1]));
            // Labels that were pasted from a page carry spaces of other kinds.
            Ok((
                name,
                if table::is_missing(&row[0]) {
                    String::new()
                } else {
                    row[0].replace(char::is_whitespace, " ")
                },
            ))
        }))
    }
}

impl CellLabels {
    /// The memory that joining a table to `cells` cells takes.
    pub fn bytes_for_table(cells: usize) -> usize {
        cells * (NameIndex::BYTES_PER_NAME + size_of::<u32>())
    }

    /// The annotation `column` of the table of cells at `cells`.
    pub fn annotation(cells: &Path, column: &str) -> Result<Self> {
        let cells = TableReader::open(cells)?;
        let names = cells.names();
        let column = names[headers::required(&names, column, &cells.path)?].clone();
        Ok(Self(Source::Annotation { cells, column }))
    }

    /// `column` of the user's table at `path`; by default the first that does not hold the cell names.
    pub fn from_table(cells: &Path, path: &Path, column: Option<&str>) -> Result<Self> {
        let cells = TableReader::open(cells)?;
        let table = TextTable::of_labels(path)?;
        let index = NameIndex::of_column(&cells, "cell")?;
        let Some(key_at) = Key::find(&table, &index)? else {
            let remedy = format!("add a column of cell names such as {:?}", cells.name_at(0)?);
            return Err(Error::input(path, "no column holds these cells' names", remedy));
        };
        let first_other =
            || (0..table.header.len()).find(|&at| at != key_at.names && Some(at) != key_at.samples);
        let Some(column_at) = column.map_or_else(first_other, |name| table.named(name)) else {
            let cause = format!("has no column {}", column.map_or("of labels".into(), |c| format!("{c:?}")));
            return Err(Error::input(path, cause, format!("its columns are {}", listing(&table.header))));
        };
        // For each cell, an odd hash of its label, or 0 until it is listed.
        let mut seen = vec![0; cells.rows()];
        for row in key_at.labels(&table, column_at)? {
            let (name, label) = row?;
            let label = key(&label)[0] | 1;
            if index.rows(&name).any(|cell| ![0, label].contains(&std::mem::replace(&mut seen[cell], label)))
            {
                let cause = format!("cell {name:?} is listed with two different values");
                return Err(Error::input(path, cause, "keep one row per cell"));
            }
        }
        let unlisted = seen.iter().filter(|&&label| label == 0).count();
        if unlisted > 0 {
            log::warn!("{}: {unlisted} of {} cells are not listed", path.display(), seen.len());
        }
        Ok(Self(Source::Table { table, index, key: key_at, column: column_at }))
    }

    /// `column` of the user's `table` if that has it, and else the annotation of that name.
    pub fn of_either(cells: &Path, table: Option<&Path>, column: &str) -> Result<Self> {
        let is_annotation = headers::named(&TableReader::open(cells)?.names(), column).is_some();
        match table {
            Some(table) if !is_annotation || TextTable::of_labels(table)?.named(column).is_some() => {
                Self::from_table(cells, table, Some(column))
            }
            _ => Self::annotation(cells, column),
        }
    }

    /// The file that the labels come from.
    pub fn path(&self) -> &Path {
        match &self.0 {
            Source::Annotation { cells, .. } => &cells.path,
            Source::Table { table, .. } => &table.path,
        }
    }

    /// Calls `visit` with the number and the label of each cell that has one, in any order, and
    /// perhaps more than once.
    pub fn each(&self, mut visit: impl FnMut(usize, &str) -> Result<()>) -> Result<()> {
        let mut visit = |cell, label: &str| if label.is_empty() { Ok(()) } else { visit(cell, label) };
        match &self.0 {
            Source::Annotation { cells, column } => cells.each_text(column, visit),
            Source::Table { table, index, key, column } => key.labels(table, *column)?.try_for_each(|row| {
                let (name, label) = row?;
                index.rows(&name).try_for_each(|cell| visit(cell, &label))
            }),
        }
    }
}

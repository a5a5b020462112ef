//! A label for each cell, from its own annotations or from a table that the user supplies.

use std::collections::HashSet;
use std::path::Path;

use topicstream_store::{Error, Result, listing};

use super::index::{NameIndex, key};
use crate::table::TableReader;
use crate::text::TextTable;

/// A column that has named this many of the cells, before any other did, is taken to hold their names.
const ENOUGH_MATCHES: usize = 1000;

enum Source {
    Annotation { cells: TableReader, column: String },
    Table { table: TextTable, index: NameIndex, key: usize, column: usize },
}

/// Labels that can be streamed any number of times.
pub struct CellLabels(Source);

/// The column of `table` that names most of the cells in `index`; the first, if several name as many.
fn key_column(table: &TextTable, index: &NameIndex) -> Result<Option<usize>> {
    let mut matched = vec![HashSet::new(); table.header.len()];
    for row in table.rows((0..table.header.len()).collect())? {
        matched.iter_mut().zip(row?).for_each(|(cells, name)| cells.extend(index.rows(&name).next()));
        if matched.iter().any(|cells| cells.len() >= ENOUGH_MATCHES) {
            break;
        }
    }
    Ok((0..matched.len()).rev().filter(|&at| !matched[at].is_empty()).max_by_key(|&at| matched[at].len()))
}

impl CellLabels {
    /// The memory that joining a table to `cells` cells takes.
    pub fn bytes_for_table(cells: usize) -> usize {
        cells * (NameIndex::BYTES_PER_NAME + size_of::<u32>())
    }

    /// The annotation `column` of the table of cells at `cells`.
    pub fn annotation(cells: &Path, column: &str) -> Result<Self> {
        let cells = TableReader::open(cells)?;
        cells.positions(&[column])?;
        Ok(Self(Source::Annotation { cells, column: column.to_owned() }))
    }

    /// `column` of the user's table at `path`; by default the first that does not hold the cell names.
    pub fn from_table(cells: &Path, path: &Path, column: Option<&str>) -> Result<Self> {
        let cells = TableReader::open(cells)?;
        let table = TextTable::open(path)?;
        let index = NameIndex::build(cells.rows(), |add| {
            cells.each_text("cell", |row, name| {
                add(name, 0, row);
                Ok(())
            })
        })?;
        let Some(key_at) = key_column(&table, &index)? else {
            let remedy = format!("add a column of cell names such as {:?}", cells.name_at(0)?);
            return Err(Error::input(path, "no column holds these cells' names", remedy));
        };
        let is_wanted = |&at: &usize| column.map_or(at != key_at, |name| table.header[at] == name);
        let Some(column_at) = (0..table.header.len()).find(is_wanted) else {
            let cause = format!("has no column {}", column.map_or("of labels".into(), |c| format!("{c:?}")));
            return Err(Error::input(path, cause, format!("its columns are {}", listing(&table.header))));
        };
        // For each cell, an odd hash of its label, or 0 until it is listed.
        let mut seen = vec![0; cells.rows()];
        for row in table.rows(vec![key_at, column_at])? {
            let row = row?;
            let label = key(&row[1])[0] | 1;
            if index
                .rows(&row[0])
                .any(|cell| ![0, label].contains(&std::mem::replace(&mut seen[cell], label)))
            {
                let cause = format!("cell {:?} is listed with two different values", row[0]);
                return Err(Error::input(path, cause, "keep one row per cell"));
            }
        }
        let unlisted = seen.iter().filter(|&&label| label == 0).count();
        if unlisted > 0 {
            log::warn!("{}: {unlisted} of {} cells are not listed", path.display(), seen.len());
        }
        Ok(Self(Source::Table { table, index, key: key_at, column: column_at }))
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
            Source::Table { table, index, key, column } => {
                table.rows(vec![*key, *column])?.try_for_each(|row| {
                    let row = row?;
                    index.rows(&row[0]).try_for_each(|cell| visit(cell, &row[1]))
                })
            }
        }
    }
}

//! A label for each cell, from its own annotations or from a table that the user supplies.

use std::collections::HashSet;
use std::path::Path;

use topicstream_store::{Error, Result, listing};

use super::cells::full_name;
use super::identity::{self, Naming};
use super::index::{NameIndex, key};
use super::meanings::{Meaning, Meanings};
use crate::headers;
use crate::table::{self, TableReader};
use crate::text::TextTable;

/// A column that has named this many of the cells, before any other did, is taken to hold their names.
const ENOUGH_MATCHES: usize = 1000;

enum Source {
    Annotation {
        cells: TableReader,
        column: String,
    },
    /// `listed` has the number of each row that lists a cell, and that cell.
    Table {
        table: TextTable,
        listed: Vec<(u32, u32)>,
        column: usize,
    },
}

/// Labels that can be streamed any number of times.
pub struct CellLabels(Source);

/// The columns that name most of the `cells`; the first, if several name as many.
fn find_naming(table: &TextTable, cells: &TableReader) -> Result<Option<Naming>> {
    let index = NameIndex::of_column(cells, "cell")?;
    let columns = 0..table.header.len();
    let samples = columns.clone().filter(|&at| headers::SAMPLE.fits(&table.header[at])).map(Some);
    let namings: Vec<Naming> = [None]
        .into_iter()
        .chain(samples)
        .flat_map(|samples| columns.clone().map(move |names| Naming { names, samples }))
        .collect();
    let mut matched = vec![HashSet::new(); namings.len()];
    for row in table.rows(columns.collect())? {
        let row = row?;
        for (Naming { names, samples }, cells) in namings.iter().zip(&mut matched) {
            let name = samples.map_or_else(|| row[*names].clone(), |at| full_name(&row[at], &row[*names]));
            cells.extend(index.rows(&name).next());
        }
        if matched.iter().any(|cells| cells.len() >= ENOUGH_MATCHES) {
            break;
        }
    }
    Ok((0..namings.len())
        .rev()
        .filter(|&at| !matched[at].is_empty())
        .max_by_key(|&at| matched[at].len())
        .map(|at| namings[at]))
}

/// A field of a user's table as a label, which is empty if it is missing.
pub(super) fn label_in(field: &str) -> String {
    // Labels that were pasted from a page carry spaces of other kinds.
    if table::is_missing(field) || field == "nan" {
        String::new()
    } else {
        field.replace(char::is_whitespace, " ")
    }
}

/// Calls `visit` with the cell of each row that is `listed`, and its label in `column`.
fn each_listed(
    table: &TextTable,
    listed: &[(u32, u32)],
    column: usize,
    mut visit: impl FnMut(usize, &str) -> Result<()>,
) -> Result<()> {
    let mut listed = listed.iter().peekable();
    for (row, number) in table.rows(vec![column])?.zip(0..) {
        if let Some(&(_, cell)) = listed.next_if(|listed| listed.0 == number) {
            visit(cell as usize, &label_in(&row?[0]))?;
        }
    }
    Ok(())
}

impl CellLabels {
    /// The memory that joining a table to `cells` cells takes.
    pub fn bytes_for_table(cells: usize) -> usize {
        2 * cells * identity::BYTES_PER_ROW
    }

    /// The annotation `column` of the table of cells at `cells`.
    pub fn annotation(cells: &Path, column: &str) -> Result<Self> {
        let cells = TableReader::open(cells)?;
        let names = cells.names();
        // An annotation called "cell" has had to give way to the cells' names.
        let renamed = names.iter().position(|name| column == "cell" && name == "cell_original");
        let column =
            names[renamed.map_or_else(|| headers::required(&names, column, &cells.path), Ok)?].clone();
        Ok(Self(Source::Annotation { cells, column }))
    }

    /// `column` of the user's table at `path`; by default the first that does not hold the cell names.
    pub fn from_table(cells: &Path, path: &Path, column: Option<&str>) -> Result<Self> {
        let cells = TableReader::open(cells)?;
        let table = TextTable::of_labels(path)?;
        let Some(naming) = find_naming(&table, &cells)? else {
            let remedy = format!("add a column of cell names such as {:?}", cells.name_at(0)?);
            return Err(Error::input(path, "no column holds these cells' names", remedy));
        };
        let first_other =
            || (0..table.header.len()).find(|&at| at != naming.names && Some(at) != naming.samples);
        let Some(column) = column.map_or_else(first_other, |name| table.named(name)) else {
            let cause = format!("has no column {}", column.map_or("of labels".into(), |c| format!("{c:?}")));
            return Err(Error::input(path, cause, format!("its columns are {}", listing(&table.header))));
        };
        let listed = identity::listed_cells(&cells.path, &table, naming, column)?;
        // For each cell, an odd hash of its label, or 0 until it is listed.
        let mut seen = vec![0; cells.rows()];
        each_listed(&table, &listed, column, |cell, label| {
            let label = key(label)[0] | 1;
            if [0, label].contains(&std::mem::replace(&mut seen[cell], label)) {
                return Ok(());
            }
            let cause = format!("cell {:?} is listed with two different values", cells.name_at(cell)?);
            Err(Error::input(path, cause, "keep one row per cell"))
        })?;
        let unlisted = seen.iter().filter(|&&label| label == 0).count();
        if unlisted > 0 {
            log::warn!("{}: {unlisted} of {} cells are not listed", path.display(), seen.len());
        }
        Ok(Self(Source::Table { table, listed, column }))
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
            Source::Annotation { cells, column } => {
                let is_float =
                    cells.schema().field_with_name(column).is_ok_and(|field| field.data_type().is_floating());
                cells.each_text(column, |cell, label| {
                    visit(cell, if is_float && label == "NaN" { "" } else { label })
                })
            }
            Source::Table { table, listed, column } => each_listed(table, listed, *column, visit),
        }
    }

    /// The name of the annotation, unless the labels come from a user's table.
    pub fn annotation_name(&self) -> Option<&str> {
        if let Source::Annotation { column, .. } = &self.0 { Some(column) } else { None }
    }

    /// The categories from the lowest up, if they are ordered.
    pub(super) fn ranking(&self) -> Option<Vec<String>> {
        match &self.0 {
            Source::Table { table, column, .. } => table.ranking(*column),
            Source::Annotation { cells, column } => match Meanings::of(cells).0.remove(column) {
                Some(Meaning::Categories { values, is_ordered: true, .. }) => Some(values),
                _ => None,
            },
        }
    }
}

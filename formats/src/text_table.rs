//! Small tables that people supply: cell labels and feature names.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::table::TableReader;
use crate::text::{KEY_COLUMNS, Records, listing, starts_with};
use crate::{Error, Result};

/// A table with a header, from delimited text or Parquet, held as text.
pub struct TextTable {
    path: PathBuf,
    /// The name and the values of each column.
    pub columns: Vec<(String, Vec<String>)>,
}

impl TextTable {
    /// Reads the table. Title lines above the header are skipped; a header one field short, as R
    /// writes it, leaves the first column unnamed.
    pub fn read(path: &Path) -> Result<Self> {
        if starts_with(path, b"PAR1")? {
            let table = TableReader::open(path)?;
            let columns = table.names().into_iter().filter_map(|name| {
                let nested = table.schema().field_with_name(&name).is_ok_and(|f| f.data_type().is_nested());
                (!nested).then(|| table.strings(&name).map(|values| (name, values)))
            });
            return Ok(Self { path: path.to_owned(), columns: columns.collect::<Result<_>>()? });
        }
        let mut rows = Records::open_names(path)?.collect()?;
        let width = rows.iter().map(Vec::len).max().unwrap_or(0);
        // A lone name directly above two columns is R's header unless the next line looks like one too.
        let titles = rows.iter().take_while(|row| row.len() == 1 && width > 1).count();
        let short_header = width == 2
            && titles > 0
            && rows.get(titles).is_some_and(|next| {
                !next[0].is_empty() && !KEY_COLUMNS.contains(&next[0].to_lowercase().as_str())
            });
        rows.drain(..titles - usize::from(short_header));
        if rows.is_empty() {
            return Err(Error::input(path, "the table is empty", "give a header line and at least one row"));
        }
        let mut header = rows.remove(0);
        if header.len() + 1 == width {
            header.insert(0, String::new());
        }
        if header.len() < width {
            let cause = format!("the header has {} fields but a row has {width}", header.len());
            return Err(Error::input(
                path,
                cause,
                "name every column, and quote fields that hold the delimiter",
            ));
        }
        let mut take = |i: usize| {
            rows.iter_mut().map(|r| r.get_mut(i).map(std::mem::take).unwrap_or_default()).collect()
        };
        let columns = header.into_iter().enumerate().map(|(i, name)| (name, take(i))).collect();
        Ok(Self { path: path.to_owned(), columns })
    }

    /// The first of `names` that is a column, in any letter case.
    pub fn find(&self, names: &[&str]) -> Option<&[String]> {
        let named = |name: &&str| self.columns.iter().find(|c| c.0.eq_ignore_ascii_case(name));
        names.iter().find_map(named).map(|c| c.1.as_slice())
    }

    /// For each of `cells`, its value in `column` (by default the first that does not hold the cell
    /// names). The names are taken from whichever column matches most cells.
    pub fn lookup(&self, cells: &[String], column: Option<&str>) -> Result<Vec<Option<&str>>> {
        let rows_by = |key: usize| -> HashMap<&str, usize> {
            self.columns[key].1.iter().enumerate().map(|(row, name)| (name.as_str(), row)).collect()
        };
        let matches = |key: usize| {
            let rows = rows_by(key);
            cells.iter().filter(|cell| rows.contains_key(cell.as_str())).count()
        };
        let best = (0..self.columns.len()).rev().map(|key| (matches(key), key)).max_by_key(|found| found.0);
        let Some((found @ 1.., key)) = best else {
            let remedy =
                format!("add a column of cell names such as {}", listing(&cells[..cells.len().min(2)]));
            return Err(Error::input(&self.path, "no column holds these cells' names", remedy));
        };
        let wanted = |(i, (name, _)): &(usize, &(String, _))| column.map_or(*i != key, |c| c == name);
        let Some((_, (_, values))) = self.columns.iter().enumerate().find(wanted) else {
            let names: Vec<&String> = self.columns.iter().map(|c| &c.0).collect();
            let cause = format!("has no column {}", column.map_or("of labels".into(), |c| format!("{c:?}")));
            return Err(Error::input(&self.path, cause, format!("its columns are {}", listing(&names))));
        };
        let rows = rows_by(key);
        if let Some((name, _)) =
            self.columns[key].1.iter().zip(values).find(|(n, v)| values[rows[n.as_str()]] != **v)
        {
            let cause = format!("cell {name:?} is listed with two different values");
            return Err(Error::input(&self.path, cause, "keep one row per cell"));
        }
        if found < cells.len() {
            log::warn!(
                "{}: {} of {} cells are not listed",
                self.path.display(),
                cells.len() - found,
                cells.len()
            );
        }
        let value =
            |cell: &String| Some(values[*rows.get(cell.as_str())?].as_str()).filter(|v| !v.is_empty());
        Ok(cells.iter().map(value).collect())
    }
}

//! CSV and TSV: a dense table with row and column names, or the long form.

use std::path::Path;

use super::long::{self, Batch};
use super::orientation;
use super::{Labels, Orientation, ReadOptions, Sink};
use crate::text::Records;
use crate::{Error, Result, table};

/// Rows whose names are consulted for the orientation.
const SAMPLE: usize = 200;
/// How far down the table may start.
const MAX_TITLES: usize = 30;

/// The top of a table.
struct Head {
    /// Records before the first row of data.
    skip: usize,
    header: Vec<String>,
    /// Fields in a row of data.
    width: usize,
    row_names: Vec<String>,
}

fn is_missing(field: &str) -> bool {
    ["", "NA", "N/A", "null"].iter().any(|word| field.eq_ignore_ascii_case(word))
}

impl Head {
    /// The header is the first record that is as wide as the data, or one field short as in R.
    fn find(path: &Path) -> Result<Self> {
        let mut records = Records::open(path)?;
        let (mut top, mut widths, mut names) = (Vec::new(), Vec::new(), Vec::new());
        while names.len() < SAMPLE && records.advance()? {
            if top.len() < MAX_TITLES {
                top.push(records.fields().map(str::to_owned).collect::<Vec<_>>());
            }
            widths.push(records.fields().count());
            names.extend(records.fields().next().map(str::to_owned));
        }
        let width = widths
            .iter()
            .copied()
            .max_by_key(|&w| (widths.iter().filter(|&&o| o == w).count(), w))
            .unwrap_or(0);
        let header = top
            .iter()
            .position(|fields| fields.len() + 1 >= width && (fields.len() > 1 || widths.len() == 1));
        match header.filter(|&at| width > 1 && at + 1 < names.len()) {
            Some(at) => Ok(Self {
                skip: at + 1,
                header: top.swap_remove(at),
                width,
                row_names: names.split_off(at + 1),
            }),
            None => {
                let remedy = "give 10x HDF5, h5ad, loom, Parquet, MatrixMarket, or CSV/TSV with a header and row names";
                Err(Error::input(path, "no table of counts found in this text file", remedy))
            }
        }
    }

    /// Calls `visit` on each row of data until it returns false.
    fn each_row(&self, path: &Path, mut visit: impl FnMut(&Records) -> Result<bool>) -> Result<()> {
        let mut records = Records::open(path)?;
        (0..self.skip).try_for_each(|_| records.advance().map(drop))?;
        while records.advance()? {
            let found = records.fields().count();
            if found != self.width {
                let cause = format!("has {found} fields, but the table has {}", self.width);
                return Err(
                    records.error(cause, "write 0 for an absent count, and remove lines that are not data")
                );
            }
            if !visit(&records)? {
                break;
            }
        }
        Ok(())
    }
}

fn count(records: &Records, field: &str, column: &str) -> Result<f64> {
    // "1.000" is one to a program and a thousand to a spreadsheet in much of Europe.
    if let Some((whole, fraction)) = field.split_once('.').filter(|_| records.has_decimal_comma())
        && fraction.len() == 3
        && !whole.starts_with('0')
    {
        let cause = format!("{field:?} in column {column:?} may hold a thousands separator");
        return Err(records.error(cause, "write counts as plain digits"));
    }
    records.number(field).or(is_missing(field).then_some(f64::NAN)).ok_or_else(|| {
        let remedy = "write counts as plain digits, and keep one column of names, the first";
        records.error(format!("{field:?} in column {column:?} is not a number"), remedy)
    })
}

pub(super) fn read(path: &Path, options: &ReadOptions, sink: &mut Sink) -> Result<Labels> {
    let head = Head::find(path)?;
    if let Some(columns) = long::columns(&head.header, options, path)? {
        return read_long(path, &head, columns, options, sink);
    }
    if head.header.len() > head.width {
        let cause = format!("the header has {} fields, but the rows have {}", head.header.len(), head.width);
        return Err(Error::input(path, cause, "write 0 for an absent count"));
    }
    let (corner, columns) = head.header.split_at(head.header.len() + 1 - head.width);
    let numeric = |names: &[String]| names.iter().all(|name| name.parse::<f64>().is_ok());
    let distinct =
        |names: &[String]| names.iter().collect::<std::collections::HashSet<_>>().len() == names.len();
    if numeric(columns) && !distinct(columns) {
        return Err(Error::input(
            path,
            "the first line holds counts, not names",
            "add a header line that names the columns",
        ));
    }
    let corner = corner.first().map_or("", String::as_str);
    if numeric(&head.row_names) && !orientation::heads_names(corner) {
        let remedy = "add a first column of row names (if it is one, leave its header empty)";
        return Err(Error::input(
            path,
            format!("the first column, {corner:?}, holds numbers, not names"),
            remedy,
        ));
    }
    let orientation = options.orientation.or_else(|| Orientation::infer(&head.row_names, columns, corner));
    let orientation = orientation.ok_or_else(|| Orientation::unknown(path))?;
    orientation.state(if options.orientation.is_some() { "as asked" } else { "judging by the names" }, sink);
    let mut rows = Vec::new();
    head.each_row(path, |records| {
        let mut fields = records.fields();
        let name = fields.next().filter(|name| !name.is_empty());
        rows.push(
            name.ok_or_else(|| records.error("has no name", "name every row in the first column"))?
                .to_owned(),
        );
        for (column, field) in fields.enumerate() {
            orientation.entry(rows.len() - 1, column, count(records, field, &columns[column])?, sink)?;
        }
        sink.progress(rows.len(), 0)?;
        Ok(sink.wants_more())
    })?;
    let is_total =
        |name: &&String| ["total", "totals", "sum", "grand total"].contains(&name.to_lowercase().as_str());
    if let Some(name) = rows.last().into_iter().chain(columns.last()).find(is_total) {
        return Err(Error::input(
            path,
            format!("the last row or column, {name:?}, holds totals"),
            "remove it, or rename it if it is data",
        ));
    }
    Ok(orientation.labels(&rows, columns))
}

fn read_long(
    path: &Path,
    head: &Head,
    at: [usize; 3],
    options: &ReadOptions,
    sink: &mut Sink,
) -> Result<Labels> {
    // R's row numbers have no header.
    let shift = head.width.saturating_sub(head.header.len());
    let stream = |_: bool, visit: &mut dyn FnMut(Batch) -> Result<bool>| {
        let mut pending: Vec<(String, String, f64)> = Vec::new();
        let mut flush = |pending: &mut Vec<(String, String, f64)>| {
            let (cells, features) =
                (table::texts(pending.iter().map(|e| &e.0)), table::texts(pending.iter().map(|e| &e.1)));
            visit(Batch { path, cells, features, counts: pending.drain(..).map(|e| e.2).collect() })
        };
        head.each_row(path, |records| {
            let [cell, feature, value] = at.map(|i| records.fields().nth(i + shift).unwrap_or_default());
            pending.push((cell.to_owned(), feature.to_owned(), count(records, value, &head.header[at[2]])?));
            if pending.len() == table::BATCH { flush(&mut pending) } else { Ok(true) }
        })?;
        flush(&mut pending).map(drop)
    };
    long::read(stream, 0, options, sink)
}

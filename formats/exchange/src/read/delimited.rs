//! CSV and TSV: a dense table with row and column names, or the long form.

use std::ops::ControlFlow;
use std::path::Path;

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};

use super::long::{self, Batch, LongTable};
use super::orientation;
use super::sink::Sink;
use crate::table;
use crate::text::Records;

/// Rows whose names are consulted for the orientation.
const SAMPLE: usize = 200;
/// How far down the table may start.
const MAX_TITLES: usize = 30;

/// What a field of the header takes besides its text: a string, and its place in a record and in a set.
const BYTES_PER_COLUMN: usize = 96;
/// The work can be saved after about this many fields.
const STRETCH: usize = 1 << 16;

/// The top of a table.
struct Head<'a> {
    path: &'a Path,
    memory: &'a Memory,
    _header_memory: Held,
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

impl<'a> Head<'a> {
    /// The header is the first record that is as wide as the data, or one field short as in R.
    fn find(path: &'a Path, memory: &'a Memory) -> Result<Self> {
        let mut records = Records::open(path)?.within(memory);
        let mut widths = Vec::new();
        let mut lengths = Vec::new();
        let mut names = Vec::new();
        while names.len() < SAMPLE
            && let Some(record) = records.advance()?
        {
            widths.push(record.fields().count());
            lengths.push(record.fields().map(str::len).sum::<usize>());
            names.extend(record.fields().next().map(str::to_owned));
        }
        drop(records);
        let width = widths
            .iter()
            .copied()
            .max_by_key(|&w| (widths.iter().filter(|&&o| o == w).count(), w))
            .unwrap_or(0);
        let is_header = |&fields: &usize| fields + 1 >= width && (fields > 1 || widths.len() == 1);
        let Some(at) = widths
            .iter()
            .take(MAX_TITLES)
            .position(is_header)
            .filter(|&at| width > 1 && at + 1 < names.len())
        else {
            let remedy =
                "give 10x HDF5, h5ad, loom, Parquet, MatrixMarket, or CSV/TSV with a header and row names";
            return Err(Error::input(path, "no table of counts found in this text file", remedy));
        };
        let mut rows = Records::open(path)?.within(memory).into_rows();
        let _header_memory =
            memory.hold(widths[at] * BYTES_PER_COLUMN + 2 * lengths[at], "the table's header")?;
        let header = rows.nth(at).transpose()?.unwrap_or_default();
        Ok(Self {
            path,
            memory,
            _header_memory,
            skip: at + 1,
            header,
            width,
            row_names: names.split_off(at + 1),
        })
    }

    /// Calls `visit` with the number of each row of data, and the row, until it breaks.
    fn each_row(&self, mut visit: impl FnMut(usize, &Records) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut records = Records::open(self.path)?.within(self.memory);
        (0..self.skip).try_for_each(|_| records.advance().map(drop))?;
        for row in 0.. {
            let Some(record) = records.advance()? else { break };
            let found = record.fields().count();
            if found != self.width {
                let cause = format!("has {found} fields, but the table has {}", self.width);
                return Err(
                    record.error(cause, "write 0 for an absent count, and remove lines that are not data")
                );
            }
            if visit(row, record)?.is_break() {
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

pub(super) fn read(path: &Path, sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let head = Head::find(path, sink.memory)?;
    if let Some(columns) = long::columns(&head.header, options, path)? {
        return long::read(&LongText { head, columns }, sink);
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
    let orientation = options.orientation.or_else(|| orientation::infer(&head.row_names, columns, corner));
    let orientation = orientation.ok_or_else(|| orientation::unknown(path))?;
    let why = if options.orientation.is_some() { "as asked" } else { "judging by the names" };
    orientation::state(orientation, why, sink);
    orientation::name_columns(orientation, columns, sink)?;
    let delivered = sink.position();
    let mut last_name = String::new();
    head.each_row(|row, record| {
        let mut fields = record.fields();
        let name = fields.next().filter(|name| !name.is_empty());
        let name = name.ok_or_else(|| record.error("has no name", "name every row in the first column"))?;
        orientation::name_row(orientation, name, sink)?;
        name.clone_into(&mut last_name);
        if row < delivered {
            return sink.progress(row, 0).map(ControlFlow::Continue);
        }
        for (column, field) in fields.enumerate() {
            orientation::entry(orientation, row, column, count(record, field, &columns[column])?, sink)?;
        }
        if (row + 1).is_multiple_of(STRETCH.div_ceil(head.width)) {
            sink.reached(row + 1, 0)?;
        }
        Ok(sink.flow())
    })?;
    let is_total =
        |name: &&String| ["total", "totals", "sum", "grand total"].contains(&name.to_lowercase().as_str());
    if let Some(name) = [&last_name].into_iter().chain(columns.last()).find(is_total) {
        return Err(Error::input(
            path,
            format!("the last row or column, {name:?}, holds totals"),
            "remove it, or rename it if it is data",
        ));
    }
    Ok(())
}

/// A text table in the long form.
struct LongText<'a> {
    head: Head<'a>,
    /// The places in the header of the cell, the feature and the count.
    columns: [usize; 3],
}

impl LongTable for LongText<'_> {
    fn rows(&self) -> usize {
        0
    }

    fn each_batch(
        &self,
        first: usize,
        visit: &mut dyn FnMut(Batch) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let Self { head, columns } = self;
        // R's row numbers have no header.
        let shift = head.width.saturating_sub(head.header.len());
        let mut pending: Vec<(String, String, f64)> = Vec::new();
        let mut flush = |pending: &mut Vec<(String, String, f64)>| {
            let cells = table::texts(pending.iter().map(|e| &e.0));
            let features = table::texts(pending.iter().map(|e| &e.1));
            visit(Batch {
                path: head.path,
                cells,
                features,
                counts: table::floats(pending.drain(..).map(|e| e.2)),
            })
        };
        head.each_row(|row, record| {
            if row >= first {
                let [cell, feature, value] =
                    columns.map(|i| record.fields().nth(i + shift).unwrap_or_default());
                pending.push((
                    cell.to_owned(),
                    feature.to_owned(),
                    count(record, value, &head.header[columns[2]])?,
                ));
            }
            if pending.len() == table::BATCH { flush(&mut pending) } else { Ok(ControlFlow::Continue(())) }
        })?;
        flush(&mut pending).map(drop)
    }
}

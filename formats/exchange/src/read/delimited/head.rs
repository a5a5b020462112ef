//! The top of a text table: its header, and what its first rows hold.

use std::ops::ControlFlow;
use std::path::Path;

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result, message, option};

use crate::read::evidence::SAMPLE;
use crate::table::is_missing;
use crate::text::Records;

/// How far down the table may start.
const MOST_TITLES: usize = 30;
/// What a field of the header takes besides its text: a string, and its places in a record and in lists.
const BYTES_PER_COLUMN: usize = 96;

pub(super) struct Head<'a> {
    pub path: &'a Path,
    memory: &'a Memory,
    _header_memory: Held,
    /// Records before the first row of data.
    pub skip: usize,
    /// A name for each column. The first is empty where the header is one field short, as R writes it.
    pub header: Vec<String>,
}

impl<'a> Head<'a> {
    /// The header is the first record that is as wide as the data, or one field short.
    pub fn find(path: &'a Path, memory: &'a Memory) -> Result<Self> {
        let mut records = Records::open(path)?.within(memory);
        let mut widths = Vec::new();
        let mut lengths = Vec::new();
        while widths.len() < SAMPLE
            && let Some(record) = records.advance()?
        {
            widths.push(record.fields().count());
            lengths.push(record.fields().map(str::len).sum::<usize>());
        }
        drop(records);
        let frequency = |width: &usize| (widths.iter().filter(|&other| other == width).count(), *width);
        let width = widths.iter().copied().max_by_key(frequency).unwrap_or(0);
        let is_header = |&fields: &usize| fields + 1 >= width && fields > 1;
        let found = widths.iter().take(MOST_TITLES).position(is_header);
        let Some(at) = found.filter(|&at| width > 1 && at + 1 < widths.len()) else {
            let remedy =
                "give 10x HDF5, h5ad, loom, Parquet, MatrixMarket, or CSV/TSV with a header and row names";
            return Err(Error::input(path, "no table of counts found in this text file", remedy));
        };
        let _header_memory =
            memory.hold(widths[at] * BYTES_PER_COLUMN + 2 * lengths[at], "the table's header")?;
        let mut header =
            Records::open(path)?.within(memory).into_rows().nth(at).transpose()?.unwrap_or_default();
        if header.len() < width {
            header.insert(0, String::new());
        }
        Ok(Self { path, memory, _header_memory, skip: at + 1, header })
    }

    /// Calls `visit` with the number of each row of data, and the row, until it breaks.
    pub fn each_row(&self, mut visit: impl FnMut(usize, &Records) -> Result<ControlFlow<()>>) -> Result<()> {
        let mut records = Records::open(self.path)?.within(self.memory);
        (0..self.skip).try_for_each(|_| records.advance().map(drop))?;
        for row in 0.. {
            let Some(record) = records.advance()? else { break };
            if !record.has_width(self.header.len()) {
                let cause = format!(
                    "has {} fields, but the table has {}",
                    record.fields().count(),
                    self.header.len()
                );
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

    fn each_first_row(&self, mut visit: impl FnMut(&Records)) -> Result<()> {
        self.each_row(|row, record| {
            visit(record);
            Ok(if row + 1 < SAMPLE { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })
    }

    /// The first values of a column.
    pub fn sample(&self, column: usize) -> Result<Vec<String>> {
        let mut values = Vec::new();
        self.each_first_row(|record| {
            values.push(record.fields().nth(column).unwrap_or_default().to_owned())
        })?;
        Ok(values)
    }

    /// Which columns are meant as numbers, even if some are written wrongly: all but those with text alone.
    pub fn numeric_columns(&self) -> Result<Vec<bool>> {
        let mut has_number = vec![false; self.header.len()];
        let mut has_text = has_number.clone();
        self.each_first_row(|record| {
            for (at, field) in record.fields().enumerate() {
                if !has_number[at] && !is_missing(field) {
                    has_number[at] = record.number(field).is_some() || !field.contains(char::is_alphabetic);
                    has_text[at] |= !has_number[at];
                }
            }
        })?;
        Ok(has_number
            .into_iter()
            .zip(has_text)
            .map(|(has_number, has_text)| has_number || !has_text)
            .collect())
    }

    /// The count in a field of `column`; NaN if it is missing.
    pub fn count(&self, record: &Records, field: &str, column: usize) -> Result<f64> {
        let column = &self.header[column];
        // "1.000" is one to a program and a thousand to a spreadsheet in much of Europe.
        if let Some((whole, fraction)) = field.split_once('.').filter(|_| record.has_decimal_comma())
            && fraction.len() == 3
            && !whole.starts_with('0')
        {
            let cause = format!("{field:?} in column {column:?} may hold a thousands separator");
            return Err(record.error(cause, "write counts as plain digits"));
        }
        record.number(field).or_else(|| is_missing(field).then_some(f64::NAN)).ok_or_else(|| {
            let remedy = message![
                "write counts as plain digits, or list the columns without counts in ",
                option("annotation_columns")
            ];
            record.error(format!("{field:?} in column {column:?} is not a number"), remedy)
        })
    }
}

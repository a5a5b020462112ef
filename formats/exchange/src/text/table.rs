//! Tables that people supply, such as cell labels and feature names, streamed as text.

use std::path::{Path, PathBuf};

use topicstream_store::digest::starts_with;
use topicstream_store::{Error, Result};

use super::records::{Delimiters, Records};
use crate::headers;
use crate::table::{self, TableReader};

/// Rows of text.
pub type TextRows = Box<dyn Iterator<Item = Result<Vec<String>>>>;

enum Layout {
    Parquet(TableReader),
    /// Delimited text, whose rows start after this many records.
    Text {
        skipped: usize,
        delimiters: Delimiters,
    },
}

/// A table with a header, in delimited text or Parquet.
pub struct TextTable {
    /// Where it lies.
    pub path: PathBuf,
    /// The name of each column.
    pub header: Vec<String>,
    layout: Layout,
}

impl TextTable {
    /// Finds the table's header. Title lines above it are skipped; a header one field short, as R
    /// writes it, leaves the first column unnamed.
    pub fn open(path: &Path) -> Result<Self> {
        Self::with(path, Delimiters::BetweenNames)
    }

    /// Like [`Self::open`], for a table that must have several columns, which spaces may then separate.
    pub fn of_labels(path: &Path) -> Result<Self> {
        let table = Self::open(path)?;
        if table.header.len() > 1 { Ok(table) } else { Self::with(path, Delimiters::Any) }
    }

    /// A text file whose first line is a row already. The names of its columns are empty.
    pub fn without_header(path: &Path, width: usize) -> Self {
        let layout = Layout::Text { skipped: 0, delimiters: Delimiters::BetweenNames };
        Self { path: path.to_owned(), header: vec![String::new(); width], layout }
    }

    fn with(path: &Path, delimiters: Delimiters) -> Result<Self> {
        if starts_with(path, b"PAR1")? {
            let table = TableReader::open(path)?;
            let plain = table.schema().fields().iter().filter(|field| !field.data_type().is_nested());
            let header: Vec<String> = plain.map(|field| field.name().clone()).collect();
            if header.is_empty() {
                return Err(Error::input(path, "has no plain columns", "give a table of text or numbers"));
            }
            return Ok(Self { path: path.to_owned(), header, layout: Layout::Parquet(table) });
        }
        let mut records = Records::with(path, delimiters)?;
        let mut width = 0;
        // The records of one field at the top, and the first field of the record after them.
        let mut lone = 0;
        let mut after_lone = None;
        while let Some(record) = records.advance()? {
            width = width.max(record.fields().count());
            if width == 1 {
                lone += 1;
            } else if after_lone.is_none() {
                after_lone = record.fields().next().map(str::to_lowercase);
            }
        }
        let titles = if width > 1 { lone } else { 0 };
        // A lone name directly above two columns is R's header unless the next line looks like one too.
        let is_data = after_lone.is_some_and(|first| {
            let roles = [headers::CELL, headers::FEATURE_ID, headers::FEATURE, headers::SYMBOL];
            !first.is_empty() && !roles.iter().any(|role| role.fits(&first))
        });
        let at = titles - usize::from(width == 2 && titles > 0 && is_data);
        let Some(mut header) = Records::with(path, delimiters)?.into_rows().nth(at).transpose()? else {
            return Err(Error::input(path, "the table is empty", "give a header line and at least one row"));
        };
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
        Ok(Self { path: path.to_owned(), header, layout: Layout::Text { skipped: at + 1, delimiters } })
    }

    /// The place of the column `name`.
    pub fn named(&self, name: &str) -> Option<usize> {
        headers::named(&self.header, name)
    }

    /// The categories of a column from the lowest up, if it is stored as ordered ones.
    pub fn ranking(&self, column: usize) -> Option<Vec<String>> {
        let Layout::Parquet(reader) = &self.layout else { return None };
        let (values, _) = reader.dictionary(&self.header[column]).ok()?.filter(|categories| categories.1)?;
        table::as_strings(&values, &self.path).ok()
    }

    /// Streams the columns at `places`, with "" for a missing value.
    pub fn rows(&self, places: Vec<usize>) -> Result<TextRows> {
        match &self.layout {
            Layout::Text { skipped, delimiters } => {
                let mut records = Records::with(&self.path, *delimiters)?;
                (0..*skipped).try_for_each(|_| records.advance().map(drop))?;
                let pick = move |record: &Records| {
                    let fields: Vec<&str> = record.fields().collect();
                    places.iter().map(|&at| fields.get(at).copied().unwrap_or_default().to_owned()).collect()
                };
                Ok(Box::new(std::iter::from_fn(move || records.advance().map(|r| r.map(&pick)).transpose())))
            }
            Layout::Parquet(reader) => {
                let names: Vec<String> = places.iter().map(|&at| self.header[at].clone()).collect();
                let path = self.path.clone();
                // Each field becomes a string of its own, so wide tables take shorter batches.
                let batches = reader.batches(&names, table::BATCH / names.len().max(1))?;
                Ok(Box::new(batches.flat_map(move |batch| {
                    let texts = batch.and_then(|b| b.iter().map(|c| table::as_strings(c, &path)).collect());
                    let (columns, failure): (Vec<Vec<String>>, _) = match texts {
                        Ok(columns) => (columns, None),
                        Err(e) => (Vec::new(), Some(Err(e))),
                    };
                    let mut columns: Vec<_> = columns.into_iter().map(Vec::into_iter).collect();
                    let rows = columns.first().map_or(0, ExactSizeIterator::len);
                    (0..rows)
                        .map(move |_| Ok(columns.iter_mut().filter_map(Iterator::next).collect()))
                        .chain(failure)
                })))
            }
        }
    }
}

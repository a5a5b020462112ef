//! CSV and TSV: a dense table with row and column names, or the long form.

mod head;
mod headerless;

use std::ops::ControlFlow;
use std::path::Path;

use arrow_array::builder::{ArrayBuilder, StringBuilder};
use topicstream_store::{Error, Memory, Result};

use self::head::Head;
use super::long::{self, LongTable, Visitor};
use super::options::Orientation;
use super::sink::Sink;
use super::text_cells::TextCells;
use super::wide::{self, Header, Roles};
use super::{evidence, orientation};
use crate::table;

/// The work can be saved after about this many fields.
const STRETCH: usize = 1 << 16;

/// Whether the file starts like a table with numbers in it.
pub(super) fn is_table(path: &Path) -> bool {
    let memory = Memory::unlimited();
    Head::find(path, &memory)
        .and_then(|head| head.numeric_columns())
        .is_ok_and(|columns| columns[1..].contains(&true))
}

pub(super) fn read(path: &Path, sink: &mut Sink) -> Result<()> {
    let options = sink.options;
    let mut head = Head::find(path, sink.memory)?;
    let mut is_numeric = head.numeric_columns()?;
    let mut usual = None;
    if headerless::is_headerless(&head, &is_numeric) {
        headerless::add_header(&mut head, &mut is_numeric, sink)?;
        usual = Some(Orientation::FeaturesByCells);
    } else if let Some(columns) = long::columns(&head.header, options, path)? {
        return long::read(&head, columns, sink);
    }
    let is_unnamed = head.header[0].is_empty();
    let numbers_rows = evidence::are_row_numbers(&head.sample(0)?);
    let index = (is_unnamed && !numbers_rows).then_some(0);
    let header = Header { path, names: &head.header, is_numeric: &is_numeric, index };
    // Text after row numbers is taken for the names only if its header or its look says so.
    let mut key = header.key(options)?;
    if let Some(at) =
        key.filter(|_| is_unnamed && options.cell_column.is_none() && options.feature_column.is_none())
    {
        let names = head.sample(at)?;
        let is_key = (evidence::heads_names(&head.header[at])
            && !crate::headers::SAMPLE.fits(&head.header[at]))
            || evidence::most(&names, evidence::is_code);
        key = key.filter(|_| is_key);
    }
    let Some(key) = key.or(evidence::heads_names(&head.header[0]).then_some(0)) else {
        let cause = format!("the first column, {:?}, holds numbers, not names", head.header[0]);
        return Err(Error::input(
            path,
            cause,
            "add a first column of row names (if it is one, leave its header empty)",
        ));
    };
    let roles = header.roles(Some(key), &head.sample(key)?, usual, sink)?;
    read_wide(&head, key, &roles, sink)
}

/// The sink's position counts rows.
fn read_wide(head: &Head, key: usize, roles: &Roles, sink: &mut Sink) -> Result<()> {
    let width = head.header.len();
    roles.name_columns(&head.header, sink)?;
    let mut cells = TextCells::new(roles.others.iter().map(|&at| head.header[at].clone()).collect());
    let delivered = sink.position();
    let mut last_name = String::new();
    head.each_row(|row, record| {
        let fields: Vec<&str> = record.fields().chain(std::iter::repeat("")).take(width).collect();
        if fields[key].is_empty() {
            return Err(record.error("has no name", format!("name every row in column {}", key + 1)));
        }
        fields[key].clone_into(&mut last_name);
        let others: Vec<&str> = roles.others.iter().map(|&at| fields[at]).collect();
        match roles.orientation {
            Orientation::CellsByFeatures => cells.push(fields[key], &others, sink),
            Orientation::FeaturesByCells => roles.name_feature(fields[key], &others, sink),
        }?;
        if row < delivered {
            return sink.progress(row, 0).map(ControlFlow::Continue);
        }
        for (column, &at) in roles.counts.iter().enumerate() {
            orientation::entry(roles.orientation, row, column, head.count(record, fields[at], at)?, sink)?;
        }
        if (row + 1).is_multiple_of(STRETCH.div_ceil(width)) {
            sink.reached(row + 1, 0)?;
        }
        Ok(sink.flow())
    })?;
    cells.flush(sink)?;
    wide::refuse_total(&last_name, head.path)
}

impl LongTable for Head<'_> {
    fn path(&self) -> &Path {
        self.path
    }

    fn header(&self) -> &[String] {
        &self.header
    }

    fn rows(&self) -> usize {
        0
    }

    fn has_types(&self) -> bool {
        false
    }

    fn each_batch(&self, first: usize, places: &[usize], visit: Visitor) -> Result<()> {
        let mut texts = places.iter().map(|_| StringBuilder::new()).collect::<Vec<_>>();
        let mut counts = Vec::new();
        let mut flush = |texts: &mut [StringBuilder], counts: &mut Vec<f64>| {
            let mut batch: Vec<_> = texts.iter_mut().map(ArrayBuilder::finish).collect();
            batch[2] = table::floats(counts.drain(..));
            visit(self.path, batch)
        };
        self.each_row(|row, record| {
            if row < first {
                return Ok(ControlFlow::Continue(()));
            }
            let field = |at: usize| record.fields().nth(at).unwrap_or_default();
            if field(places[0]).is_empty() || field(places[1]).is_empty() {
                return Err(record.error(
                    "the cell or the feature is blank",
                    "name both in every row, and remove any row of totals",
                ));
            }
            counts.push(self.count(record, field(places[2]), places[2])?);
            texts.iter_mut().zip(places).for_each(|(column, &at)| column.append_value(field(at)));
            let bytes: usize = texts.iter().map(|column| column.values_slice().len()).sum();
            if counts.len() == table::BATCH || bytes > table::BATCH_BYTES {
                flush(&mut texts, &mut counts)
            } else {
                Ok(ControlFlow::Continue(()))
            }
        })?;
        flush(&mut texts, &mut counts).map(drop)
    }
}

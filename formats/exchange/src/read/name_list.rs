//! A list of cells or features in a file of its own, with or without a header.

use std::path::Path;

use topicstream_store::Result;
use topicstream_store::digest::starts_with;

use super::evidence::{self, SAMPLE};
use super::sink::Sink;
use super::text_cells::TextCells;
use crate::headers;
use crate::names::Feature;
use crate::text::{Records, TextTable};

/// A header is looked for in this many first lines, since a title may stand above it.
const TOP: usize = 3;

pub(super) struct NameList {
    /// Without a header, its columns' names are empty.
    pub table: TextTable,
    pub len: usize,
    /// The first rows.
    sample: Vec<Vec<String>>,
}

/// Whether the first of a list's `top` records looks like a header, or one of them does.
fn shows_header(top: &[Vec<String>]) -> bool {
    let first_field = |row: usize| top.get(row).and_then(|fields| fields.first()).map_or("", String::as_str);
    let is_known = |field: &String| {
        evidence::heads_names(field)
            || headers::INTERVAL[1].fits(field)
            || ["x", "V1"].contains(&field.as_str())
    };
    let stands_out =
        !evidence::is_code(first_field(0)) && (1..TOP).all(|row| evidence::is_code(first_field(row)));
    let is_short = top.get(1).is_some_and(|second| top[0].len() < second.len());
    // pandas heads a series with 0.
    let is_zero = first_field(0) == "0" && first_field(1).parse::<i64>().is_err();
    top.iter().any(|fields| fields.iter().take(2).any(is_known)) || stands_out || is_short || is_zero
}

fn is_interval(fields: &[String]) -> bool {
    fields.len() >= 3 && fields[1..3].iter().all(|field| field.parse::<u64>().is_ok())
}

impl NameList {
    /// `sides` are those of the matrix that it belongs to, if they are known. Otherwise the list is
    /// taken to have a header unless it starts with an accession or an interval.
    pub fn open(path: &Path, sides: Option<[usize; 2]>) -> Result<Self> {
        let mut table = None;
        if !starts_with(path, b"PAR1")? {
            let mut rows = Records::open_names(path)?.into_rows();
            let top = rows.by_ref().take(TOP).collect::<Result<Vec<_>>>()?;
            let records = top.len() + rows.try_fold(0, |count, row| row.map(|_| count + 1))?;
            let has_header = match sides {
                Some(sides) => {
                    shows_header(&top) && (sides.contains(&(records - 1)) || !sides.contains(&records))
                }
                None => {
                    top.first().is_some_and(|first| !evidence::is_accession(&first[0]) && !is_interval(first))
                }
            };
            table = (!has_header)
                .then(|| TextTable::without_header(path, top.iter().map(Vec::len).max().unwrap_or(1)));
        }
        let table = table.map_or_else(|| TextTable::open(path), Ok)?;
        let len = table.rows(vec![0])?.try_fold(0, |count, row| row.map(|_| count + 1))?;
        let sample = table.rows((0..table.header.len()).collect())?.take(SAMPLE).collect::<Result<_>>()?;
        Ok(Self { table, len, sample })
    }

    fn has_header(&self) -> bool {
        self.table.header.iter().any(|name| !name.is_empty())
    }

    /// The first column that does more than number the rows.
    fn first_telling(&self) -> usize {
        let numbers: Vec<&String> = self.sample.iter().map(|row| &row[0]).collect();
        let has_text_next =
            self.sample.first().and_then(|row| row.get(1)).is_some_and(|next| next.parse::<f64>().is_err());
        usize::from(has_text_next && evidence::are_row_numbers(&numbers))
    }

    /// The first column, if it is an index that pandas or R has saved without a header.
    fn index(&self) -> Option<usize> {
        (self.table.header[0].is_empty() && self.first_telling() == 0).then_some(0)
    }

    /// Passes the cells on. `given` is the column that the user has named.
    pub fn name_cells(&self, given: Option<&String>, sink: &mut Sink) -> Result<()> {
        let TextTable { header, path, .. } = &self.table;
        let named = headers::CELL.choose(header, given, path)?;
        let key = self.index().filter(|_| given.is_none()).or(named).unwrap_or(self.first_telling());
        let others: Vec<usize> =
            (0..header.len()).filter(|&at| at != key && !header[at].is_empty()).collect();
        let mut cells = TextCells::new(others.iter().map(|&at| header[at].clone()).collect());
        sink.tell_cells_apart_by(header.iter().filter(|name| headers::SAMPLE.fits(name)).cloned());
        for row in self.table.rows([key].into_iter().chain(others).collect())? {
            let row = row?;
            cells.push(&row[0], &row[1..], sink)?;
        }
        cells.flush(sink)
    }

    /// Calls `visit` with each feature. `given` is the column of ids that the user has named.
    pub fn each_feature(
        &self,
        given: Option<&String>,
        mut visit: impl FnMut(Feature) -> Result<()>,
    ) -> Result<()> {
        let TextTable { header, path, .. } = &self.table;
        let find = |role: headers::Role| role.find(header);
        let id = headers::FEATURE_ID.choose(header, given, path)?.or(find(headers::FEATURE));
        let symbol = find(headers::SYMBOL).or(find(headers::FEATURE)).filter(|&at| Some(at) != id);
        let interval = match headers::INTERVAL.map(find) {
            [Some(chromosome), Some(start), Some(end)] if id.or(symbol).is_none() => {
                Some(vec![chromosome, start, end])
            }
            _ => (!self.has_header() && self.sample.first().is_some_and(|row| is_interval(row)))
                .then(|| vec![0, 1, 2]),
        };
        if let Some(places) = interval {
            return self.table.rows(places)?.try_for_each(|row| {
                let row = row?;
                visit(Feature {
                    kind: "Peaks",
                    ..Feature::named(&format!("{}:{}-{}", row[0], row[1], row[2]))
                })
            });
        }
        let places = match self.has_header() {
            true => {
                let id = id.or(self.index()).or(symbol).unwrap_or(self.first_telling());
                [Some(id), symbol.or(self.index()), find(headers::FEATURE_TYPE), find(headers::GENOME)]
            }
            false => [0, 1, 2, usize::MAX].map(|at| (at < header.len()).then_some(at)),
        };
        self.table.rows(places.iter().flatten().copied().collect())?.try_for_each(|row| {
            let row = row?;
            let mut fields = row.iter();
            let [id, name, kind, genome] =
                places.map(|place| place.and_then(|_| fields.next()).map_or("", String::as_str));
            visit(Feature { id, name, accession: "", kind, genome })
        })
    }
}

//! Splits delimited text into records, within a bound on memory.

use std::fmt::Display;
use std::io::{self, BufRead, Read};
use std::path::{Path, PathBuf};

use topicstream_store::{Error, IoContext, Memory, Message, Result};

use super::decode::{open, read_error};

/// The delimiter is judged from this many lines, and from this many bytes of each.
const SNIFFED_LINES: usize = 40;
const SNIFFED_BYTES: u64 = 1 << 16;
/// A quoted field may hold line breaks, but one that goes on for this long was never closed.
const LONGEST_QUOTED: usize = 1 << 20;
/// The longest line of a table that lists names, factors or labels.
const LONGEST_SIDE_LINE: usize = 8 << 20;
/// A line takes up to this many times its length in memory: each field of two bytes needs ten.
const LINE_COST: usize = 8;

fn first_lines(path: &Path) -> Result<Vec<Vec<u8>>> {
    let mut source = open(path)?;
    let mut lines = Vec::new();
    while lines.len() < SNIFFED_LINES {
        let mut line = Vec::new();
        let length = (&mut source).take(SNIFFED_BYTES).read_until(b'\n', &mut line);
        if length.map_err(|e| read_error(path, &e))? == 0 {
            break;
        }
        if line.pop_if(|last| *last == b'\n').is_none() && !line.contains(&0) {
            source.skip_until(b'\n').map_err(|e| read_error(path, &e))?;
        }
        lines.push(line);
    }
    Ok(lines)
}

/// Which characters may separate fields.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Delimiters {
    Any,
    /// Not bars or bare spaces, which names can hold.
    BetweenNames,
}

/// Why a record was given up.
#[derive(Clone, Copy)]
enum Overrun {
    OpenQuote,
    LongLine { bytes: usize },
}

/// Feeds the parser, and fails once the record in hand has grown too large.
struct Bounded {
    source: Box<dyn BufRead + Send>,
    longest_line: usize,
    /// The bytes fed for the record in hand, and those among them that came with a line break.
    fed: usize,
    fed_with_breaks: usize,
    has_ended: bool,
    overrun: Option<Overrun>,
}

impl Read for Bounded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // The parser asks for more only if all that it was fed belongs to the record in hand.
        if self.fed_with_breaks > LONGEST_QUOTED {
            self.overrun = Some(Overrun::OpenQuote);
        } else if self.fed > self.longest_line {
            self.overrun = Some(Overrun::LongLine { bytes: self.fed + self.source.skip_until(b'\n')? });
        }
        if self.overrun.is_some() {
            return Err(io::Error::other("the record is too long"));
        }
        let length = self.source.read(buffer)?;
        self.fed += length;
        self.has_ended = length == 0;
        if buffer[..length].contains(&b'\n') {
            self.fed_with_breaks += length;
        }
        Ok(length)
    }
}

/// The delimiter of the file's first lines, and how many lines of `#` comments or `sep=` precede them.
fn sniff(path: &Path, delimiters: Delimiters) -> Result<(Option<u8>, usize)> {
    let lines = first_lines(path)?;
    if lines.iter().any(|line| line.contains(&0)) {
        let remedy = "give 10x HDF5, h5ad, loom, Zarr, Parquet, MatrixMarket or CSV, and tables as CSV, TSV or Parquet";
        return Err(Error::input(
            path,
            "the file is in a binary format that topicstream does not read",
            remedy,
        ));
    }
    let preamble =
        lines.iter().take_while(|l| l.starts_with(b"sep=") || l.starts_with(b"# ") || l.starts_with(b"##"));
    let preamble = preamble.count();
    let body: Vec<&[u8]> =
        lines[preamble..].iter().map(|l| l.trim_ascii_start()).filter(|l| !l.is_empty()).collect();
    let splits =
        |delimiter: u8, line: &[u8]| line.split(|&b| b == b'"').step_by(2).any(|s| s.contains(&delimiter));
    let common =
        |&delimiter: &u8| 2 * body.iter().filter(|line| splits(delimiter, line)).count() >= body.len().max(1);
    // R's write.table separates by spaces, and quotes its text.
    let is_quoted = body.iter().all(|line| line.starts_with(b"\""));
    let is_allowed = |delimiter: &u8| {
        delimiters == Delimiters::Any || b"\t;,".contains(delimiter) || (*delimiter == b' ' && is_quoted)
    };
    Ok((b"\t;,| ".iter().copied().find(common).filter(is_allowed), preamble))
}

/// The non-empty records of a delimited text file, with fields trimmed.
pub struct Records {
    path: PathBuf,
    reader: csv::Reader<Bounded>,
    /// The budget that a long line is refused by, if there is one.
    memory: Option<Memory>,
    delimiter: u8,
    preamble: usize,
    record: csv::StringRecord,
}

impl Records {
    /// Opens a file and detects its delimiter.
    pub fn open(path: &Path) -> Result<Self> {
        Self::with(path, Delimiters::Any)
    }

    /// Like [`Self::open`], for tables of names, which may hold spaces.
    pub fn open_names(path: &Path) -> Result<Self> {
        Self::with(path, Delimiters::BetweenNames)
    }

    /// Like [`Self::open_names`], for formats such as GMT in which a quote between tabs is only text.
    pub fn open_unquoted(path: &Path) -> Result<Self> {
        Self::quoting(path, Delimiters::BetweenNames, |delimiter| delimiter != b'\t')
    }

    /// Lets lines be as long as `memory` allows, for tables of counts.
    #[must_use]
    pub fn within(mut self, memory: &Memory) -> Self {
        self.reader.get_mut().longest_line = (memory.spare() / LINE_COST).max(1 << 20);
        Self { memory: Some(memory.clone()), ..self }
    }

    pub(super) fn with(path: &Path, delimiters: Delimiters) -> Result<Self> {
        Self::quoting(path, delimiters, |_| true)
    }

    /// `has_quotes` says whether quotes count in a file with the given delimiter.
    fn quoting(path: &Path, delimiters: Delimiters, has_quotes: fn(u8) -> bool) -> Result<Self> {
        let (delimiter, preamble) = sniff(path, delimiters)?;
        let delimiter = delimiter.unwrap_or(b'\t');
        let mut source = open(path)?;
        (0..preamble).try_for_each(|_| source.skip_until(b'\n').map(drop)).reading(path)?;
        let source = Bounded {
            source,
            longest_line: LONGEST_SIDE_LINE,
            fed: 0,
            fed_with_breaks: 0,
            has_ended: false,
            overrun: None,
        };
        let reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .quoting(has_quotes(delimiter))
            .has_headers(false)
            .flexible(true)
            .from_reader(source);
        Ok(Self {
            path: path.to_owned(),
            reader,
            memory: None,
            delimiter,
            preamble,
            record: csv::StringRecord::new(),
        })
    }

    /// Moves to the next record that has any text, and returns it; `None` at the end.
    pub fn advance(&mut self) -> Result<Option<&Self>> {
        loop {
            let source = self.reader.get_mut();
            source.fed = 0;
            source.fed_with_breaks = 0;
            match self.reader.read_record(&mut self.record) {
                Ok(false) => return Ok(None),
                Ok(true) if self.record.iter().all(|field| field.trim().is_empty()) => {}
                // Only a field whose quote was never closed runs on to the end of the file.
                Ok(true)
                    if self.reader.get_ref().has_ended
                        && self.record.iter().next_back().is_some_and(|last| last.contains('\n')) =>
                {
                    return Err(self.overrun(Overrun::OpenQuote));
                }
                Ok(true) => return Ok(Some(self)),
                Err(e) => return Err(self.failure(&e)),
            }
        }
    }

    fn failure(&self, error: &csv::Error) -> Error {
        match (self.reader.get_ref().overrun, error.kind()) {
            (Some(overrun), _) => self.overrun(overrun),
            (None, csv::ErrorKind::Io(e)) => read_error(&self.path, e),
            (None, _) => {
                let line = error.position().map_or(0, |p| p.line()) as usize + self.preamble;
                Error::input(&self.path, format!("line {line} is not UTF-8 text"), "save the file as UTF-8")
            }
        }
    }

    fn overrun(&self, overrun: Overrun) -> Error {
        let Overrun::LongLine { bytes } = overrun else {
            return self.error("a quote is opened and never closed", "remove the quote, or close it");
        };
        let refusal =
            self.memory.as_ref().and_then(|memory| memory.hold(LINE_COST * bytes, "one line of text").err());
        refusal.unwrap_or_else(|| {
            self.error(format!("is {bytes} bytes long"), "check that this is the right file")
        })
    }

    /// The fields of the current record, without the empty ones at its end.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        let padding = self.record.iter().rev().take_while(|field| field.trim().is_empty()).count();
        let aligned = self.delimiter == b' ';
        self.record
            .iter()
            .take(self.record.len() - padding)
            .map(str::trim)
            .filter(move |f| !(aligned && f.is_empty()))
    }

    /// Parses a number. A decimal comma is accepted unless it could be a thousands separator.
    pub fn number(&self, field: &str) -> Option<f64> {
        if let [digit @ b'0'..=b'9'] = field.as_bytes() {
            return Some(f64::from(digit - b'0'));
        }
        crate::table::parse_number(field)
    }

    /// Whether the current record has `width` fields, if empty ones at its end are counted as needed.
    pub fn has_width(&self, width: usize) -> bool {
        let filled = self.fields().count();
        filled == width || (filled < width && self.record.len() >= width && self.delimiter != b' ')
    }

    /// Whether the delimiter is that of locales with a decimal comma.
    pub fn has_decimal_comma(&self) -> bool {
        self.delimiter == b';'
    }

    /// An error about the current record.
    pub fn error(&self, cause: impl Display, remedy: impl Into<Message>) -> Error {
        let line = self.record.position().map_or(0, |p| p.line()) as usize + self.preamble;
        Error::input(&self.path, format!("line {line}: {cause}"), remedy)
    }

    /// The fields of each remaining record.
    pub fn into_rows(mut self) -> impl Iterator<Item = Result<Vec<String>>> {
        let owned = |record: &Self| record.fields().map(str::to_owned).collect();
        std::iter::from_fn(move || self.advance().map(|record| record.map(owned)).transpose())
    }
}

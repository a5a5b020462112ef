//! Text as people save it: gzipped or not, UTF-8 or UTF-16, any line ending, any common delimiter.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use encoding_rs_io::DecodeReaderBytesBuilder;

pub use crate::digest::starts_with;
use crate::{Error, IoContext, Result};

/// The first few of `items`, for a message.
pub fn listing<S: AsRef<str>>(items: &[S]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<String> = items.iter().take(SHOWN).map(|item| format!("{:?}", item.as_ref())).collect();
    match items.len() {
        0 => "none".to_owned(),
        count if count > SHOWN => format!("{} and {} more", shown.join(", "), count - SHOWN),
        _ => shown.join(", "),
    }
}

/// The error for a failed read of decoded text.
pub(crate) fn read_error(path: &Path, error: &io::Error) -> Error {
    match error.raw_os_error() {
        Some(_) => Error::io(path, "read", error),
        None => Error::malformed(path, format!("the compressed data is cut off or damaged ({error})")),
    }
}

/// Turns every CR or CRLF into LF.
struct Newlines<R> {
    source: R,
    after_return: bool,
}

impl<R: Read> Read for Newlines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.source.read(buffer)?;
            if length == 0 || !(self.after_return || buffer[..length].contains(&b'\r')) {
                return Ok(length);
            }
            let mut kept = 0;
            for i in 0..length {
                let byte = buffer[i];
                if !(std::mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n') {
                    buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                    kept += 1;
                }
            }
            if kept > 0 {
                return Ok(kept);
            }
        }
    }
}

/// Opens a text file as UTF-8 with LF line endings, whatever it was saved as.
pub fn open(path: &Path) -> Result<Box<dyn BufRead + Send>> {
    let file = BufReader::new(File::open(path).reading(path)?);
    let bytes: Box<dyn Read + Send> = match starts_with(path, &[0x1f, 0x8b])? {
        true => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        false => Box::new(file),
    };
    let mut bytes = BufReader::with_capacity(1 << 16, bytes);
    // Without a byte-order mark, UTF-16 shows as ASCII alternating with zeros.
    let unmarked = match bytes.fill_buf().map_err(|e| read_error(path, &e))? {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(Error::input(path, "the text is UTF-32", "save it as UTF-8"));
        }
        [1..=127, 0, 1..=127, 0, ..] => Some(encoding_rs::UTF_16LE),
        [0, 1..=127, 0, 1..=127, ..] => Some(encoding_rs::UTF_16BE),
        _ => None,
    };
    let source =
        DecodeReaderBytesBuilder::new().encoding(unmarked).utf8_passthru(true).strip_bom(true).build(bytes);
    Ok(Box::new(BufReader::with_capacity(1 << 16, Newlines { source, after_return: false })))
}

/// The delimiter of the file's first lines, and how many lines of `#` comments or `sep=` precede them.
fn sniff(path: &Path) -> Result<(Option<u8>, usize)> {
    let lines = open(path)?.take(64 << 20).split(b'\n').take(40);
    let lines: Vec<Vec<u8>> = lines.collect::<io::Result<_>>().map_err(|e| read_error(path, &e))?;
    if lines.iter().any(|line| line.contains(&0)) {
        let remedy = "give text, Parquet or HDF5; unpack archives, and export .rds or .xlsx files first";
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
    Ok((b"\t;,| ".iter().copied().find(common), preamble))
}

/// The non-empty records of a delimited text file, with fields trimmed.
pub struct Records {
    path: PathBuf,
    reader: csv::Reader<Box<dyn BufRead + Send>>,
    delimiter: u8,
    preamble: usize,
    record: csv::StringRecord,
}

impl Records {
    /// Opens a file and detects its delimiter.
    pub fn open(path: &Path) -> Result<Self> {
        Self::with(path, true)
    }

    /// Like [`Self::open`], for tables of names, where a space is never a delimiter.
    pub fn open_names(path: &Path) -> Result<Self> {
        Self::with(path, false)
    }

    fn with(path: &Path, spaces: bool) -> Result<Self> {
        let (delimiter, preamble) = sniff(path)?;
        let delimiter = delimiter.filter(|d| spaces || !b" |".contains(d)).unwrap_or(b'\t');
        let mut source = open(path)?;
        (0..preamble).try_for_each(|_| source.skip_until(b'\n').map(drop)).reading(path)?;
        let reader = csv::ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(source);
        Ok(Self { path: path.to_owned(), reader, delimiter, preamble, record: csv::StringRecord::new() })
    }

    /// Moves to the next record that has any text; false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        loop {
            match self.reader.read_record(&mut self.record) {
                Ok(true) if self.record.iter().all(|field| field.trim().is_empty()) => {}
                Ok(more) => return Ok(more),
                Err(e) => {
                    let line = e.position().map_or(0, |p| p.line()) as usize + self.preamble;
                    return Err(match e.kind() {
                        csv::ErrorKind::Io(e) => read_error(&self.path, e),
                        _ => Error::input(
                            &self.path,
                            format!("line {line} is not UTF-8 text"),
                            "save the file as UTF-8",
                        ),
                    });
                }
            }
        }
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
        field.parse().ok().or_else(|| {
            let (whole, fraction) = field.split_once(',')?;
            let thousands = fraction.len() == 3 && whole.len() <= 3 && whole != "0";
            if thousands { None } else { format!("{whole}.{fraction}").parse().ok() }
        })
    }

    /// Whether the delimiter is that of locales with a decimal comma.
    pub fn has_decimal_comma(&self) -> bool {
        self.delimiter == b';'
    }

    /// An error about the current record.
    pub fn error(&self, cause: impl Display, remedy: impl Display) -> Error {
        let line = self.record.position().map_or(0, |p| p.line()) as usize + self.preamble;
        Error::input(&self.path, format!("line {line}: {cause}"), remedy)
    }

    /// All remaining records.
    pub fn collect(mut self) -> Result<Vec<Vec<String>>> {
        let mut rows = Vec::new();
        while self.advance()? {
            rows.push(self.fields().map(str::to_owned).collect());
        }
        Ok(rows)
    }
}

/// The first field of each line of a list.
pub fn read_list(path: &Path) -> Result<Vec<String>> {
    Ok(Records::open_names(path)?.collect()?.into_iter().filter_map(|row| row.into_iter().next()).collect())
}

/// Header names of a column of cell names, the most specific first.
pub const KEY_COLUMNS: [&str; 12] = [
    "cell",
    "cell_id",
    "cellid",
    "barcode",
    "barcodes",
    "barcode_sub_lib_id",
    "bc_wells",
    "cell_barcode",
    "obs_names",
    "obs_id",
    "__index_level_0__",
    "soma_joinid",
];

//! MatrixMarket files, in coordinate or array form.

use std::io::{BufRead, Read};
use std::path::Path;

use topicstream_store::{Error, Result, listing, message, option};

use super::name_list::NameList;
use super::options::Orientation;
use super::orientation;
use super::sidecars::{Files, file_name};
use super::sink::Sink;
use crate::names::Feature;
use crate::text;

/// The most rows or columns that a file may claim when no list of names bears it out.
const MAX_UNNAMED: usize = 1 << 27;

/// Only a comment can be longer than this, and its end is of no interest.
const LONGEST_LINE: u64 = 1 << 16;
/// The work can be saved after this many entries.
const STRETCH: usize = 1 << 16;

struct Lines<'a> {
    path: &'a Path,
    source: Box<dyn BufRead + Send>,
    line: Vec<u8>,
    number: usize,
}

impl Lines<'_> {
    /// Moves to the next line that has text, and returns its first character; `None` at the end.
    fn next_line(&mut self) -> Result<Option<u8>> {
        let failed = |e| text::read_error(self.path, &e);
        loop {
            self.line.clear();
            self.number += 1;
            let length =
                (&mut self.source).take(LONGEST_LINE).read_until(b'\n', &mut self.line).map_err(failed)?;
            let first = self.line.trim_ascii_start().first().copied();
            if length as u64 == LONGEST_LINE && !self.line.ends_with(b"\n") {
                if first != Some(b'%') {
                    return Err(self.error("is far too long"));
                }
                self.source.skip_until(b'\n').map_err(failed)?;
            }
            if length == 0 || first.is_some() {
                return Ok(first);
            }
        }
    }

    /// Like [`Self::next_line`], but passes over comments.
    fn next_data(&mut self) -> Result<Option<u8>> {
        loop {
            match self.next_line()? {
                Some(b'%') => {}
                first => return Ok(first),
            }
        }
    }

    /// The line as exactly `out.len()` numbers.
    fn numbers(&self, out: &mut [f64]) -> Result<()> {
        let mut fields = self.line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let number = |field: &[u8]| match field.len() < 16 && field.iter().all(u8::is_ascii_digit) {
            true => Some(field.iter().fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0')) as f64),
            false => std::str::from_utf8(field).ok()?.parse().ok(),
        };
        let filled =
            out.iter_mut().all(|slot| fields.next().and_then(number).map(|value| *slot = value).is_some());
        if filled && fields.next().is_none() {
            Ok(())
        } else {
            Err(self.error(&format!("is not {} numbers", out.len())))
        }
    }

    fn error(&self, cause: &str) -> Error {
        let shown: String = String::from_utf8_lossy(self.line.trim_ascii()).chars().take(60).collect();
        Error::malformed(self.path, format!("line {} ({shown:?}) {cause}", self.number))
    }
}

/// Passes the features of a list on, with the symbols that kb and the types that alevin-fry adds.
fn name_features(list: &NameList, files: &Files, sink: &mut Sink) -> Result<()> {
    let symbols =
        files.symbols.as_deref().map(|path| NameList::open(path, Some([list.len; 2]))).transpose()?;
    if let Some(symbols) = symbols.as_ref().filter(|symbols| symbols.len != list.len) {
        let cause = format!("lists {} symbols for {} features", symbols.len, list.len);
        return Err(Error::input(
            &symbols.table.path,
            cause,
            "give the list that belongs to this matrix, or move it away",
        ));
    }
    let mut symbols = symbols.map(|symbols| symbols.table.rows(vec![0])).transpose()?.into_iter().flatten();
    // alevin-fry may list all genes three times: for spliced, unspliced and ambiguous molecules.
    let last = files
        .is_from_alevin()
        .then(|| list.table.rows(vec![0]))
        .transpose()?
        .and_then(Iterator::last)
        .transpose()?;
    let has_splicing = list.len.is_multiple_of(3) && last.is_some_and(|row| row[0].ends_with("-A"));
    let mut row = 0;
    let options = sink.options;
    list.each_feature(options.feature_column.as_ref(), |feature| {
        let symbol = symbols.next().transpose()?;
        let kind = if has_splicing {
            ["Gene Expression", "Unspliced", "Ambiguous"][3 * row / list.len]
        } else {
            feature.kind
        };
        row += 1;
        sink.name_feature(Feature {
            name: symbol.as_ref().map_or(feature.name, |row| &row[0]),
            kind,
            ..feature
        })
    })
}

/// Finds the orientation in which the lists fit a matrix of `shape`, and fills in missing lists.
fn label(files: &Files, shape: [usize; 2], sink: &mut Sink) -> Result<Orientation> {
    use Orientation::*;
    let options = sink.options;
    match &files.cells {
        Some(path) => NameList::open(path, Some(shape))?.name_cells(options.cell_column.as_ref(), sink),
        None => options.refuse(&["cell_column"], &files.matrix, "a matrix without a list of cells"),
    }?;
    match &files.features {
        Some(path) => name_features(&NameList::open(path, Some(shape))?, files, sink),
        None => options.refuse(&["feature_column"], &files.matrix, "a matrix without a list of features"),
    }?;
    sink.note(format!("read from {}", listing(files.all().into_iter().map(file_name))));
    if !files.passed_over.is_empty() {
        sink.note(format!(
            "left out the other lists: {}",
            listing(files.passed_over.iter().map(|path| file_name(path)))
        ));
    }
    let named = sink.named();
    let listed = [files.cells.as_ref().map(|_| named.0), files.features.as_ref().map(|_| named.1)];
    let sides = |orientation| <[usize; 2]>::from(orientation::swap(orientation, shape.into()));
    let fits = |orientation| {
        options.orientation.is_none_or(|asked| asked == orientation)
            && listed
                .iter()
                .zip(sides(orientation))
                .all(|(listed, side)| listed.map_or(side <= MAX_UNNAMED, |l| l == side))
    };
    let (orientation, why) = match (fits(CellsByFeatures), fits(FeaturesByCells)) {
        (true, true) => {
            let customary =
                files.customary_orientation().ok_or_else(|| orientation::unknown(&files.matrix))?;
            (customary, "judging by the file names, as the matrix is square")
        }
        (false, false) => {
            let describe = |path: &Option<std::path::PathBuf>, count: Option<usize>, what| match path
                .as_ref()
                .zip(count)
            {
                Some((path, count)) => format!("{} lists {count} {what}", path.display()),
                None => format!("no file lists the {what}"),
            };
            let lists = [
                describe(&files.cells, listed[0], "cells"),
                describe(&files.features, listed[1], "features"),
            ];
            let cause = format!("the matrix is {} × {}, but {}", shape[0], shape[1], lists.join(" and "));
            return Err(Error::input(
                &files.matrix,
                cause,
                message![
                    "name the lists that belong to this matrix with ",
                    option("cells"),
                    " and ",
                    option("features"),
                    ", and check ",
                    option("orientation")
                ],
            ));
        }
        (by_cell, _) => {
            let why = if options.orientation.is_some() {
                "as asked"
            } else {
                "judging by the lengths of the lists"
            };
            (if by_cell { CellsByFeatures } else { FeaturesByCells }, why)
        }
    };
    orientation::state(orientation, why, sink);
    for (what, _) in ["cells", "features"].iter().zip(listed).filter(|list| list.1.is_none()) {
        sink.note(format!("no list of {what} beside the matrix; they are numbered from 0"));
    }
    let [cells, features] = sides(orientation);
    sink.expect(cells, features)?;
    sink.number_cells(cells - named.0)?;
    sink.number_features(features - named.1)?;
    Ok(orientation)
}

/// The sink's position counts the file's entries.
pub(super) fn read(files: &Files, sink: &mut Sink) -> Result<()> {
    let path = &files.matrix;
    let mut lines = Lines { path, source: text::open(path)?, line: Vec::new(), number: 0 };
    lines.next_line()?;
    let banner = String::from_utf8_lossy(&lines.line).to_lowercase();
    let fields = match banner.split_whitespace().skip(1).collect::<Vec<_>>()[..] {
        ["matrix", "coordinate", "pattern", "general"] => 2,
        ["matrix", "coordinate", "integer" | "real" | "double" | "unsigned-integer", "general"] => 3,
        ["matrix", "array", "integer" | "real" | "double" | "unsigned-integer", "general"] => 1,
        _ => {
            let cause = format!("this kind of MatrixMarket file is not supported: {:?}", banner.trim());
            return Err(Error::input(path, cause, "save it as a general integer or real matrix"));
        }
    };
    let mut size = [0.0; 3];
    lines.next_data()?;
    lines.numbers(&mut size[..if fields == 1 { 2 } else { 3 }])?;
    let shape = [size[0] as usize, size[1] as usize];
    let entries = if fields == 1 { shape[0].saturating_mul(shape[1]) } else { size[2] as usize };
    let orientation = label(files, shape, sink)?;
    let delivered = sink.position();
    if delivered > entries {
        return Ok(());
    }
    for done in 0..entries {
        if lines.next_data()?.is_none() {
            return Err(Error::malformed(
                path,
                format!("the file is cut off: it has {done} of {entries} entries"),
            ));
        }
        if done < delivered {
            if done.is_multiple_of(STRETCH) {
                sink.progress(done, entries)?;
            }
            continue;
        }
        let mut entry = [0.0, 0.0, 1.0];
        if fields == 1 {
            entry = [(done % shape[0] + 1) as f64, (done / shape[0] + 1) as f64, 0.0];
        }
        lines.numbers(if fields == 1 { &mut entry[2..] } else { &mut entry[..fields] })?;
        let [row, column] = [entry[0] as usize, entry[1] as usize];
        if [row as f64, column as f64] != entry[..2]
            || !(1..=shape[0]).contains(&row)
            || !(1..=shape[1]).contains(&column)
        {
            return Err(lines.error(&format!("is outside the {} × {} matrix", shape[0], shape[1])));
        }
        orientation::entry(orientation, row - 1, column - 1, entry[2], sink)?;
        if !sink.wants_more() {
            return Ok(());
        }
        if (done + 1).is_multiple_of(STRETCH) {
            sink.reached(done + 1, entries)?;
        }
    }
    if lines.next_data()?.is_some() {
        Err(lines.error(&format!("follows the last of {entries} entries")))
    } else {
        Ok(())
    }
}

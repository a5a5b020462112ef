//! A table with a row for each sample, whose values hold for all the sample's cells.

use std::collections::HashMap;
use std::path::Path;

use topicstream_store::{Error, Memory, Result, listing};

use super::labels::label_in;
use super::levels::Levels;
use crate::table::parse_number;
use crate::text::TextTable;

/// A sample sheet, joined to the samples of the cells.
pub struct SampleSheet<'a> {
    table: TextTable,
    samples: &'a Levels,
    /// The sample that each row lists, if it is one of the cells'.
    listed: Vec<Option<usize>>,
}

/// The sample that each field of a column names. A name that is a number may be spelt in any way, as 7 and 7.0.
fn samples_in(table: &TextTable, column: usize, samples: &Levels) -> Result<Vec<Option<usize>>> {
    let by_name: HashMap<&str, usize> = samples.names.iter().map(String::as_str).zip(0..).collect();
    let mut by_value = HashMap::new();
    for (sample, name) in samples.names.iter().enumerate() {
        // A number that stands for two samples names neither.
        by_value
            .entry(parse_number(name).map(f64::to_bits))
            .and_modify(|own| *own = None)
            .or_insert(Some(sample));
    }
    let sample = |field: &str| {
        let as_number = || *by_value.get(&Some(parse_number(field)?.to_bits()))?;
        by_name.get(label_in(field).as_str()).copied().or_else(as_number)
    };
    table.rows(vec![column])?.map(|row| Ok(sample(&row?[0]))).collect()
}

/// What [`samples_in`] gives for the column that holds the samples' names: that called `name`, or else the only one
/// that lists the most of them. Names that are numbers could be in any column of numbers, so theirs must be called so.
fn join(table: &TextTable, name: &str, samples: &Levels) -> Result<Vec<Option<usize>>> {
    let count =
        |listed: &[Option<usize>]| listed.iter().flatten().collect::<std::collections::HashSet<_>>().len();
    let are_numbers = samples.names.iter().all(|name| parse_number(name).is_some());
    let any = if are_numbers { 0..0 } else { 0..table.header.len() };
    let columns = table.named(name).map_or(any, |at| at..at + 1);
    let (mut best, mut is_tied) = (Vec::new(), false);
    for column in columns {
        let listed = samples_in(table, column, samples)?;
        if count(&listed) > count(&best) {
            (best, is_tied) = (listed, false);
        } else {
            is_tied |= count(&listed) == count(&best) && listed != best;
        }
    }
    let cause = match count(&best) {
        0 => "has no column that is known to list the cells' samples",
        _ if is_tied => "has several columns that could hold the samples' names",
        _ => return Ok(best),
    };
    let remedy =
        format!("give it a column {name:?} with names such as {}", listing(samples.names.iter().take(3)));
    Err(Error::input(&table.path, cause, remedy))
}

impl<'a> SampleSheet<'a> {
    /// Opens the sheet at `path`. The cells' `samples` come from their column `name`.
    pub fn open(path: &Path, name: &str, samples: &'a Levels) -> Result<Self> {
        let table = TextTable::of_labels(path)?;
        let listed = join(&table, name, samples)?;
        let mut is_listed = vec![false; samples.names.len()];
        listed.iter().flatten().for_each(|&sample| is_listed[sample] = true);
        if is_listed.contains(&false) {
            let unlisted =
                samples.names.iter().zip(is_listed).filter(|sample| !sample.1).map(|sample| sample.0);
            log::warn!("{}: does not list the samples {}", path.display(), listing(unlisted));
        }
        Ok(Self { table, samples, listed })
    }

    /// The names of its columns.
    pub fn header(&self) -> &[String] {
        &self.table.header
    }

    /// Each cell's label in the column `name`, if the sheet has that.
    pub fn levels(&self, name: &str, cells: usize, memory: &Memory) -> Result<Option<Levels>> {
        let Some(column) = self.table.named(name) else { return Ok(None) };
        let mut labels = vec![None; self.samples.names.len()];
        for (row, sample) in self.table.rows(vec![column])?.zip(&self.listed) {
            let (label, Some(sample)) = (label_in(&row?[0]), *sample) else { continue };
            if *labels[sample].get_or_insert_with(|| label.clone()) != label {
                let cause =
                    format!("sample {:?} is listed with two values of {name:?}", self.samples.names[sample]);
                return Err(Error::input(&self.table.path, cause, "keep one row for each sample"));
            }
        }
        let label_of =
            |cell: usize| labels[self.samples.of(cell)?].as_deref().filter(|label| !label.is_empty());
        let each = |visit: &mut dyn FnMut(usize, &str) -> Result<()>| {
            (0..cells).try_for_each(|cell| label_of(cell).map_or(Ok(()), |label| visit(cell, label)))
        };
        Levels::collect(each, self.table.ranking(column), cells, memory).map(Some)
    }
}

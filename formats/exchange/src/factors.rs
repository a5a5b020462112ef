//! Tables of factors: a name, then `k1`…`kK`.

use std::ops::Range;
use std::path::Path;

use rayon::prelude::*;
use topicstream_store::digest::starts_with;
use topicstream_store::output::Draft;
use topicstream_store::{Error, Result, Watch};

use crate::table::{self, Columns, TableReader, TableWriter};
use crate::text::Records;

/// Numbers read or written at a time.
pub(crate) const BATCH_VALUES: usize = 1 << 17;

/// A topic's id, which heads its column; topics count from 0.
pub fn topic_id(topic: usize) -> String {
    format!("k{}", topic + 1)
}

/// The names of the columns of a topic's lower and upper bounds.
pub fn interval_names(topic: usize) -> [String; 2] {
    ["lower", "upper"].map(|end| format!("{}_{end}", topic_id(topic)))
}

/// The topic that a column's heading stands for: an id, which a space and a name may follow.
pub fn parse_topic(heading: &str) -> Option<usize> {
    heading.split(' ').next()?.strip_prefix('k')?.parse::<usize>().ok()?.checked_sub(1)
}

/// Turns row-major `values` into columns `k1`…`kK`.
pub fn topic_columns(values: &[f64], k: usize) -> Columns {
    let column = |topic| table::floats(values.iter().skip(topic).step_by(k).copied());
    (0..k).map(|topic| (topic_id(topic), column(topic))).collect()
}

/// Writes some `stretches` of the rows of a factor table, with the names in the first column of `names`, a
/// Parquet file. `fill` gives the values of a row. Each stretch starts a row group, so that tables of
/// different stretches can be joined. The caller finishes the table.
pub fn write(
    draft: Draft,
    names: &Path,
    stretches: &[Range<usize>],
    k: usize,
    watch: &Watch,
    fill: &(dyn Fn(usize, &mut [f64]) + Sync),
) -> Result<TableWriter> {
    let table = TableReader::open(names)?;
    let mut writer = TableWriter::parquet(draft);
    let key = table.names().into_iter().next().unwrap_or_default();
    for rows in stretches {
        let mut done = rows.start;
        for batch in table.batches_from(done, &[&key], BATCH_VALUES / k)? {
            watch.step("writing the results", done, stretches[stretches.len() - 1].end)?;
            let names = batch?.remove(0);
            let names = names.slice(0, names.len().min(rows.end - done));
            let mut values = vec![0.0; names.len() * k];
            values.par_chunks_mut(k).enumerate().for_each(|(i, row)| fill(done + i, row));
            done += names.len();
            writer.write([(key.clone(), names)].into_iter().chain(topic_columns(&values, k)).collect())?;
            if done == rows.end {
                break;
            }
        }
        writer.end_row_group()?;
    }
    Ok(writer)
}

/// Consecutive rows of a factor table.
pub struct Batch {
    /// The name of each row; empty if the table has none.
    pub names: Vec<String>,
    /// The number of topics.
    pub k: usize,
    /// The values, row after row; all finite and not negative.
    pub values: Vec<f64>,
}

/// Streams a factor table: Parquet as a run writes it, or text with or without names and header.
pub fn read(path: &Path, mut visit: impl FnMut(Batch) -> Result<()>) -> Result<()> {
    let mut rows = 0;
    let mut checked = |batch: Batch| {
        if let Some(at) = batch.values.iter().position(|v| !(*v >= 0.0 && v.is_finite())) {
            let row = rows + at / batch.k + 1;
            let topic = topic_id(at % batch.k);
            let cause = format!("row {row}, topic {topic} is {}", batch.values[at]);
            return Err(Error::input(path, cause, "factors must be finite and not negative"));
        }
        rows += batch.values.len() / batch.k;
        visit(batch)
    };
    if starts_with(path, b"PAR1")? { read_parquet(path, &mut checked) } else { read_text(path, &mut checked) }
}

fn read_parquet(path: &Path, visit: &mut dyn FnMut(Batch) -> Result<()>) -> Result<()> {
    let table = TableReader::open(path)?;
    let all = table.names();
    let mut wanted: Vec<String> =
        (0..).map_while(|topic| all.iter().find(|name| parse_topic(name) == Some(topic)).cloned()).collect();
    let k = wanted.len();
    if k == 0 {
        return Err(Error::input(
            path,
            "has no column k1",
            "name the topics' columns k1, k2 and so on, as in a run's tables",
        ));
    }
    wanted.extend(all.first().filter(|name| parse_topic(name).is_none()).cloned());
    for columns in table.batches(&wanted, BATCH_VALUES / k)? {
        let columns = columns?;
        let mut values = vec![0.0; columns[0].len() * k];
        for (topic, column) in columns[..k].iter().enumerate() {
            let slots = values.iter_mut().skip(topic).step_by(k);
            slots.zip(table::as_floats(column, path)?).for_each(|(slot, value)| *slot = value);
        }
        let names =
            columns.get(k).map(|names| table::as_strings(names, path)).transpose()?.unwrap_or_default();
        visit(Batch { names, k, values })?;
    }
    Ok(())
}

/// If a header ends with k1 to kK in any order, the place of each among those last fields.
fn columns_by_topic(header: &[&str]) -> Option<Vec<usize>> {
    let k = header.iter().rev().take_while(|field| parse_topic(field).is_some()).count();
    (0..k)
        .map(|topic| header[header.len() - k..].iter().position(|field| parse_topic(field) == Some(topic)))
        .collect()
}

fn read_text(path: &Path, visit: &mut dyn FnMut(Batch) -> Result<()>) -> Result<()> {
    let mut records = Records::open(path)?;
    // The fields in a row, and how many of them are names.
    let mut shape = None;
    let mut order = None;
    while let Some(records) = records.advance()? {
        let fields: Vec<&str> = records.fields().collect();
        let number = |field: &&str| records.number(field);
        if shape.is_none() && fields.last().is_some_and(|field| parse_topic(field).is_some()) {
            order = columns_by_topic(&fields);
            let from_k1 =
                fields.iter().position(|field| parse_topic(field) == Some(0)).map(|at| fields.len() - at);
            shape = order.as_ref().map(Vec::len).or(from_k1).map(|k| (None, Some(k)));
            continue;
        }
        let (width, k) = shape.get_or_insert((None, None));
        let width = *width.get_or_insert(fields.len());
        let k = *k.get_or_insert(width - usize::from(width > 1 && number(&fields[0]).is_none()));
        if fields.len() != width || width < k {
            let cause = format!("has {} fields, not {}", fields.len(), width.max(k));
            return Err(records.error(cause, "give every row one number per topic"));
        }
        let (names, numbers) = fields.split_at(width - k);
        let numbers: Vec<&str> =
            (0..k).map(|topic| numbers[order.as_ref().map_or(topic, |order| order[topic])]).collect();
        let parse = |field| {
            number(field).ok_or_else(|| {
                records.error(
                    format!("{field:?} is not a number"),
                    "write numbers like 0.25, and in any header name the topics k1, k2 and so on",
                )
            })
        };
        let names = names.first().map(|name| name.to_string()).into_iter().collect();
        visit(Batch { names, k, values: numbers.iter().map(parse).collect::<Result<_>>()? })?;
    }
    Ok(())
}

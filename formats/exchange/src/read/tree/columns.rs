//! Streams names and annotations, in whatever way a tree stores them.

use std::ops::Range;
use std::path::Path;
use std::rc::Rc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, Int64Array};
use arrow_schema::DataType;
use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};

use crate::names::features::FeatureColumns;
use crate::names::{Feature, Meaning, NameIndex};
use crate::read::evidence::SAMPLE;
use crate::read::sink::Sink;
use crate::table;

/// A column that has not been read.
#[derive(Clone)]
pub struct Column<'a> {
    pub len: usize,
    pub meaning: Option<Meaning>,
    path: &'a Path,
    /// The bytes that a value takes while it is read, apart from any text of variable length.
    width: usize,
    read: Rc<dyn Fn(Range<usize>) -> Result<ArrayRef> + 'a>,
}

pub type NamedColumns<'a> = Vec<(String, Column<'a>)>;

/// A column in memory. Its text is held as views, so repeating a value copies nothing.
struct Whole {
    values: ArrayRef,
    _held: Held,
}

impl Whole {
    /// The values in `rows`, with null for a row that does not exist.
    fn at(&self, rows: impl Iterator<Item = Option<i64>>, path: &Path) -> Result<ArrayRef> {
        let exists = |row: &i64| usize::try_from(*row).is_ok_and(|row| row < self.values.len());
        let rows: Int64Array = rows.map(|row| row.filter(exists)).collect();
        if self.values.is_empty() {
            return Ok(arrow_array::new_null_array(self.values.data_type(), rows.len()));
        }
        arrow_select::take::take(&self.values, &rows, None).map_err(|e| Error::malformed(path, e))
    }
}

impl<'a> Column<'a> {
    /// `read` gives text as large strings.
    pub fn new(
        len: usize,
        width: usize,
        path: &'a Path,
        read: impl Fn(Range<usize>) -> Result<ArrayRef> + 'a,
    ) -> Self {
        Self { len, meaning: None, path, width, read: Rc::new(read) }
    }

    /// The numbers from 0 to below `len`.
    pub fn numbering(len: usize, path: &'a Path) -> Self {
        Self::new(len, 0, path, |span| Ok(table::texts(span.map(|row| row.to_string()))))
    }

    /// The same text `len` times.
    pub fn constant(text: String, len: usize, path: &'a Path) -> Self {
        Self::new(len, text.len(), path, move |span| Ok(table::texts(span.map(|_| &text))))
    }

    /// The values in `span`.
    pub fn read(&self, span: Range<usize>) -> Result<ArrayRef> {
        (self.read)(span)
    }

    /// The first values, as text.
    pub fn sample(&self) -> Result<Vec<String>> {
        table::as_strings(&self.read(0..self.len.min(SAMPLE))?, self.path)
    }

    /// This column with `change` applied to each stretch of it.
    pub fn map(self, change: impl Fn(ArrayRef, Range<usize>) -> Result<ArrayRef> + 'a) -> Self {
        let read = self.read;
        Self { read: Rc::new(move |span: Range<usize>| change(read(span.clone())?, span)), ..self }
    }

    fn whole(&self, memory: &Memory) -> Result<Whole> {
        let mut held = memory.hold(0, "the categories of the annotations")?;
        let mut parts = Vec::new();
        let mut bytes = 0;
        each_batch(&[self], |mut batch| {
            let part = batch.remove(0);
            let is_text = table::plain_type(part.data_type()) == DataType::Utf8;
            let part = if is_text { table::cast(&part, &DataType::Utf8View, self.path)? } else { part };
            // Joining the parts copies their views.
            bytes += part.get_buffer_memory_size() + size_of::<u128>() * part.len();
            parts.push(part);
            held.grow_to(bytes)
        })?;
        Ok(Whole { values: table::concat(&parts, self.path)?, _held: held })
    }

    /// Takes this column as codes for `categories`. A code out of range is a missing value.
    pub fn with_categories(self, categories: &Self, is_ordered: bool, memory: &Memory) -> Result<Self> {
        let path = self.path;
        let mut categories = categories.whole(memory)?;
        let meaning = Meaning::categories(&categories.values, is_ordered, path)?;
        categories.values = table::cast(&categories.values, &DataType::Utf8View, path)?;
        let decoded = self.map(move |codes, _| {
            categories
                .at(table::cast(&codes, &DataType::Int64, path)?.as_primitive::<Int64Type>().iter(), path)
        });
        Ok(Self { meaning, ..decoded })
    }

    /// Takes the values of this column as missing where `mask` is true.
    pub fn masked(self, mask: Self) -> Result<Self> {
        let path = self.path;
        if mask.len != self.len {
            return Err(Error::malformed(path, "a column's mask is not as long as its values"));
        }
        Ok(self.map(move |values, span| {
            let mask = table::cast(&mask.read(span)?, &DataType::Boolean, path)?;
            arrow_select::nullif::nullif(&values, mask.as_boolean()).map_err(|e| Error::malformed(path, e))
        }))
    }

    /// The `columns` of a table whose rows are named by `names`, for the rows that this column names.
    pub fn look_up(
        &self,
        names: &Self,
        columns: NamedColumns<'a>,
        memory: &Memory,
    ) -> Result<NamedColumns<'a>> {
        if columns.is_empty() {
            return Ok(columns);
        }
        let path = self.path;
        let held = memory.hold(names.len * NameIndex::BYTES_PER_NAME, "joining two tables")?;
        let index = NameIndex::build(names.len, |add| {
            let mut rows = 0..;
            each_batch(&[names], |batch| {
                table::as_strings(&batch[0], path)?
                    .iter()
                    .zip(&mut rows)
                    .for_each(|(name, row)| add(name, 0, row));
                Ok(())
            })
        })?;
        let index = Rc::new((index, held));
        let joined = |(name, column): (String, Self)| {
            let whole = column.whole(memory)?;
            let index = Rc::clone(&index);
            let found = self.clone().map(move |names, _| {
                whole.at(
                    table::as_strings(&names, path)?
                        .iter()
                        .map(|name| index.0.rows(name).next().map(|row| row as i64)),
                    path,
                )
            });
            Ok((name, Self { meaning: column.meaning, ..found }))
        };
        columns.into_iter().map(joined).collect()
    }
}

/// Calls `visit` with batches of columns of equal length. The length of text is unknown until it is
/// read, so batches start short, and grow while they stay within [`table::BATCH_BYTES`].
fn each_batch(columns: &[&Column], mut visit: impl FnMut(Vec<ArrayRef>) -> Result<()>) -> Result<()> {
    let least_bytes: usize = columns.iter().map(|column| column.width.max(16)).sum();
    let mut start = 0;
    let mut rows = 1;
    while start < columns[0].len {
        let span = start..columns[0].len.min(start + rows);
        let batch: Vec<ArrayRef> =
            columns.iter().map(|column| column.read(span.clone())).collect::<Result<_>>()?;
        let texts = batch.iter().filter_map(|array| array.as_string_opt::<i64>());
        let text_bytes: usize =
            texts.map(|texts| (texts.value_offsets()[texts.len()] - texts.value_offsets()[0]) as usize).sum();
        let fitting = table::BATCH_BYTES / (least_bytes + text_bytes / span.len());
        rows = fitting.clamp(1, table::BATCH.min(8 * rows));
        start = span.end;
        visit(batch)?;
    }
    Ok(())
}

/// Passes the cells' names on, with those of `annotations` that are as long.
pub fn name_cells(names: &Column, annotations: &[(String, Column)], sink: &mut Sink) -> Result<()> {
    let annotations: Vec<_> = annotations.iter().filter(|annotation| annotation.1.len == names.len).collect();
    for (name, column) in &annotations {
        column.meaning.iter().for_each(|meaning| sink.describe_annotation(name, meaning.clone()));
    }
    let columns: Vec<&Column> = [names].into_iter().chain(annotations.iter().map(|a| &a.1)).collect();
    each_batch(&columns, |mut batch| {
        sink.name_cells(batch.remove(0), annotations.iter().map(|a| a.0.clone()).zip(batch).collect())
    })
}

/// Passes the features on. `others` holds the columns for the further fields of a [`Feature`], in
/// order; one of another length than `ids` is taken as absent.
pub fn name_features(ids: &Column, others: [Option<&Column>; 4], sink: &mut Sink) -> Result<()> {
    let fields = [Some(ids)].into_iter().chain(others).enumerate();
    let (places, columns): (Vec<usize>, Vec<&Column>) = fields
        .filter_map(|(place, column)| Some((place, column.filter(|column| column.len == ids.len)?)))
        .unzip();
    each_batch(&columns, |batch| {
        for piece in table::in_pieces(batch) {
            let mut texts = FeatureColumns::default();
            for (&place, array) in places.iter().zip(piece) {
                texts[place] = Some(table::as_texts(&array, ids.path)?);
            }
            Feature::all_in(&texts).try_for_each(|feature| sink.name_feature(feature))?;
        }
        Ok(())
    })
}

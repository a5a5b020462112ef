//! Streams names and annotations: plain datasets, fields of compound ones, and AnnData's encodings.

use std::ops::Range;
use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef, Int64Array};
use arrow_schema::DataType;
use hdf5::types::TypeDescriptor;
use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result};

use super::dataset::Data;
use crate::names::Feature;
use crate::names::features::FeatureColumns;
use crate::read::sink::Sink;
use crate::table;

enum Encoding<'a> {
    /// Each row's own number.
    Numbering,
    Plain {
        data: Data<'a>,
        kind: TypeDescriptor,
        field: Option<String>,
    },
    /// A code out of range is a missing value. Text categories are views, so repeating one copies nothing.
    Categorical {
        codes: Box<Column<'a>>,
        categories: ArrayRef,
        _held: Held,
    },
    Masked {
        values: Box<Column<'a>>,
        mask: Box<Column<'a>>,
    },
}

/// A column that has not been read.
pub struct Column<'a> {
    pub len: usize,
    path: &'a Path,
    encoding: Encoding<'a>,
}

impl<'a> Column<'a> {
    fn plain(data: Data<'a>, kind: TypeDescriptor, field: Option<String>) -> Result<Option<Self>> {
        if data.dataset.ndim() != 1 || !Data::is_column_type(&kind) {
            return Ok(None);
        }
        Ok(Some(Self { len: data.len()?, path: data.path, encoding: Encoding::Plain { data, kind, field } }))
    }

    /// The numbers from 0 to below `len`.
    pub fn numbering(len: usize, path: &'a Path) -> Self {
        Self { len, path, encoding: Encoding::Numbering }
    }

    /// The dataset as a column; `None` unless it is a list of numbers, booleans or text.
    pub fn of(data: Data<'a>) -> Result<Option<Self>> {
        data.kind().map_or(Ok(None), |kind| Self::plain(data, kind, None))
    }

    /// The dataset as a column, which it must be.
    pub fn required(data: Data<'a>) -> Result<Self> {
        Self::of(data.clone())?.ok_or_else(|| data.error("it is not a list of names"))
    }

    /// The fields of a compound dataset that can be columns.
    pub fn fields(data: &Data<'a>) -> Result<Vec<(String, Self)>> {
        let Some(TypeDescriptor::Compound(compound)) = data.kind() else {
            return Err(data.error("it is not a table"));
        };
        let mut columns = Vec::new();
        for field in compound.fields {
            columns.extend(
                Self::plain(data.clone(), field.ty, Some(field.name.clone()))?.map(|c| (field.name, c)),
            );
        }
        Ok(columns)
    }

    /// Takes this column as codes for `categories`, which are held in `memory`.
    pub fn with_categories(self, categories: &Self, memory: &Memory) -> Result<Self> {
        let mut held = memory.hold(0, "the categories of the annotations")?;
        let mut parts = Vec::new();
        let mut bytes = 0;
        each_batch(&[categories], |mut batch| {
            let part = batch.remove(0);
            let is_text = *part.data_type() == DataType::LargeUtf8;
            let part = if is_text { table::cast(&part, &DataType::Utf8View, self.path)? } else { part };
            // Joining the parts copies their views.
            bytes += part.get_buffer_memory_size() + size_of::<u128>() * part.len();
            parts.push(part);
            held.grow_to(bytes)
        })?;
        let categories = table::cast(&table::concat(&parts, self.path)?, &DataType::Utf8View, self.path)?;
        Ok(Self {
            len: self.len,
            path: self.path,
            encoding: Encoding::Categorical { codes: Box::new(self), categories, _held: held },
        })
    }

    /// Takes the values of this column as missing where `mask` is true.
    pub fn masked(self, mask: Self) -> Result<Self> {
        if mask.len != self.len {
            return Err(Error::malformed(self.path, "a column's mask is not as long as its values"));
        }
        Ok(Self {
            len: self.len,
            path: self.path,
            encoding: Encoding::Masked { values: Box::new(self), mask: Box::new(mask) },
        })
    }

    /// The values in `span`.
    pub fn read(&self, span: Range<usize>) -> Result<ArrayRef> {
        let joined = match &self.encoding {
            Encoding::Numbering => return Ok(table::texts(span.map(|row| row.to_string()))),
            Encoding::Plain { data, kind, field } => return data.read_column(kind, field.as_deref(), span),
            Encoding::Categorical { codes, categories, .. } => {
                let codes = table::cast(&codes.read(span)?, &DataType::Int64, self.path)?;
                let known = |code: &i64| usize::try_from(*code).is_ok_and(|code| code < categories.len());
                let codes: Int64Array =
                    codes.as_primitive::<Int64Type>().iter().map(|code| code.filter(known)).collect();
                match categories.is_empty() {
                    true => Ok(arrow_array::new_null_array(&DataType::Utf8, codes.len())),
                    false => arrow_select::take::take(categories, &codes, None),
                }
            }
            Encoding::Masked { values, mask } => {
                let mask = table::cast(&mask.read(span.clone())?, &DataType::Boolean, self.path)?;
                arrow_select::nullif::nullif(&values.read(span)?, mask.as_boolean())
            }
        };
        joined.map_err(|e| Error::malformed(self.path, e))
    }

    /// The bytes that a value takes in the file, if that is fixed.
    fn stored_width(&self) -> usize {
        match &self.encoding {
            Encoding::Plain { kind, .. } => kind.size(),
            _ => 8,
        }
    }
}

/// Calls `visit` with batches of columns of equal length. The length of text is unknown until it is
/// read, so batches start short, and grow while they stay within [`table::BATCH_BYTES`].
fn each_batch(columns: &[&Column], mut visit: impl FnMut(Vec<ArrayRef>) -> Result<()>) -> Result<()> {
    let least_bytes: usize = columns.iter().map(|column| column.stored_width().max(16)).sum();
    let mut start = 0;
    let mut rows = 1;
    while start < columns[0].len {
        let span = start..columns[0].len.min(start + rows);
        let batch: Vec<ArrayRef> =
            columns.iter().map(|column| column.read(span.clone())).collect::<Result<_>>()?;
        let texts = batch.iter().filter_map(|array| array.as_string_opt::<i64>());
        let text_bytes: usize = texts.map(|texts| texts.value_data().len()).sum();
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
    let columns: Vec<&Column> = [names].into_iter().chain(annotations.iter().map(|a| &a.1)).collect();
    each_batch(&columns, |mut batch| {
        sink.name_cells(batch.remove(0), annotations.iter().map(|a| a.0.clone()).zip(batch).collect())
    })
}

/// Passes the features on. `others` holds the columns for the further fields of a [`Feature`], in
/// order; one of another length than `ids` is taken as absent. `genome` stands in for a missing one.
pub fn name_features(
    ids: &Column,
    others: [Option<&Column>; 4],
    genome: &str,
    sink: &mut Sink,
) -> Result<()> {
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
            for feature in Feature::all_in(&texts) {
                sink.name_feature(Feature {
                    genome: if texts[4].is_some() { feature.genome } else { genome },
                    ..feature
                })?;
            }
        }
        Ok(())
    })
}

//! Columns in memory, and conversions between their types.

use std::path::Path;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Float64Type;
use arrow_array::{Array, ArrayRef, Float64Array, StringArray};
use arrow_schema::DataType;
use topicstream_store::{Error, Result};

/// The most rows handled at a time.
pub const BATCH: usize = 8192;
/// The most bytes handled at a time, unless one row has more. It also keeps a batch of text far below
/// the 2 GiB that an Arrow string column can hold.
pub const BATCH_BYTES: usize = 4 << 20;

/// Named columns of equal length.
pub type Columns = Vec<(String, ArrayRef)>;

/// A column of text.
pub fn texts<S: AsRef<str>>(values: impl IntoIterator<Item = S>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

/// A column of floats.
pub fn floats(values: impl IntoIterator<Item = f64>) -> ArrayRef {
    Arc::new(Float64Array::from_iter_values(values))
}

/// A column of integers.
pub fn integers(values: impl IntoIterator<Item = usize>) -> ArrayRef {
    Arc::new(arrow_array::Int64Array::from_iter_values(values.into_iter().map(|value| value as i64)))
}

/// Gives columns their names.
pub fn named<const N: usize>(columns: [(&str, ArrayRef); N]) -> Columns {
    columns.into_iter().map(|(name, values)| (name.to_owned(), values)).collect()
}

/// The type in which an annotation of type `kind` is kept.
pub fn plain_type(kind: &DataType) -> DataType {
    match kind {
        DataType::Boolean => DataType::Boolean,
        kind if kind.is_integer() && *kind != DataType::UInt64 => DataType::Int64,
        kind if kind.is_floating() => DataType::Float64,
        _ => DataType::Utf8,
    }
}

/// Converts a column read from `path`. Values that do not convert become null.
pub fn cast(array: &ArrayRef, to: &DataType, path: &Path) -> Result<ArrayRef> {
    // Named time zones would need a database. The instant is the same in UTC.
    let in_utc = match array.data_type() {
        DataType::Timestamp(unit, Some(_)) => {
            arrow_cast::cast(array, &DataType::Timestamp(*unit, Some("+00:00".into()))).ok()
        }
        _ => None,
    };
    arrow_cast::cast(in_utc.as_ref().unwrap_or(array), to).map_err(|e| {
        Error::input(path, format!("a column has an unusable type ({e})"), "check the column names")
    })
}

/// A column as text.
pub fn as_texts(array: &ArrayRef, path: &Path) -> Result<StringArray> {
    Ok(cast(array, &DataType::Utf8, path)?.as_string().clone())
}

/// A column as owned text, with "" for null.
pub fn as_strings(array: &ArrayRef, path: &Path) -> Result<Vec<String>> {
    Ok(as_texts(array, path)?.iter().map(|text| text.unwrap_or_default().to_owned()).collect())
}

/// A column as floats, with NaN for null.
pub fn as_floats(array: &ArrayRef, path: &Path) -> Result<Vec<f64>> {
    let array = cast(array, &DataType::Float64, path)?;
    let array = array.as_primitive::<Float64Type>();
    Ok(match array.null_count() {
        0 => array.values().to_vec(),
        _ => array.iter().map(|v| v.unwrap_or(f64::NAN)).collect(),
    })
}

/// Adds the length of each row's text to `bytes`.
fn add_text_lengths(array: &dyn Array, bytes: &mut [usize]) {
    let mut add = |length: &dyn Fn(usize) -> usize| {
        bytes.iter_mut().enumerate().for_each(|(row, sum)| *sum += length(row));
    };
    match array.data_type() {
        DataType::Utf8 => add(&|row| array.as_string::<i32>().value_length(row) as usize),
        DataType::LargeUtf8 => add(&|row| array.as_string::<i64>().value_length(row) as usize),
        // The low half of a view's first word is its length.
        DataType::Utf8View => add(&|row| array.as_string_view().views()[row] as u32 as usize),
        _ => {}
    }
}

/// Cuts columns of equal length into pieces whose text takes at most [`BATCH_BYTES`] once it is
/// spelled out. A column of views can stand for far more text than it holds.
pub fn in_pieces(arrays: Vec<ArrayRef>) -> impl Iterator<Item = Vec<ArrayRef>> {
    let mut bytes = vec![0; arrays.first().map_or(0, |array| array.len())];
    arrays.iter().for_each(|array| add_text_lengths(array, &mut bytes));
    let mut start = 0;
    std::iter::from_fn(move || {
        let mut total = 0;
        let fits = |row: &&usize| {
            total += **row;
            total <= BATCH_BYTES
        };
        let rest = bytes.get(start..).filter(|rest| !rest.is_empty())?;
        let rows = rest.iter().take_while(fits).count().max(1);
        start += rows;
        Some(arrays.iter().map(|array| array.slice(start - rows, rows)).collect())
    })
}

/// Joins pieces of a column read from `path`.
pub fn concat(parts: &[ArrayRef], path: &Path) -> Result<ArrayRef> {
    if parts.is_empty() {
        return Ok(arrow_array::new_empty_array(&DataType::Utf8));
    }
    let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
    arrow_select::concat::concat(&parts).map_err(|e| Error::malformed(path, e))
}

/// `name`, with `_original` added until `taken` no longer holds.
pub fn unused_name(name: &str, taken: impl Fn(&str) -> bool) -> String {
    let mut name = name.to_owned();
    while taken(&name) {
        name += "_original";
    }
    name
}

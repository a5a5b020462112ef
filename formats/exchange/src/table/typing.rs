//! Gives a column of text the type that all its values have.

use std::sync::Arc;

use arrow_array::{ArrayRef, BooleanArray, Float64Array, Int64Array, StringArray};
use arrow_schema::DataType;
use topicstream_store::Result;

use super::columns::{BATCH, as_texts};
use super::reader::TableReader;

/// Whether a field is empty, or is how R, pandas or a spreadsheet writes a missing value.
pub fn is_missing(field: &str) -> bool {
    ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "null", "NULL"].contains(&field)
}

/// Parses a number. A decimal comma is accepted unless it could be a thousands separator.
pub fn parse_number(field: &str) -> Option<f64> {
    field.parse().ok().or_else(|| {
        let (whole, fraction) = field.split_once(',')?;
        let thousands = fraction.len() == 3 && whole.len() <= 3 && whole != "0";
        if thousands { None } else { format!("{whole}.{fraction}").parse().ok() }
    })
}

fn parse_boolean(field: &str) -> Option<bool> {
    ["true", "false"].iter().position(|word| field.eq_ignore_ascii_case(word)).map(|at| at == 0)
}

fn type_of(field: &str) -> DataType {
    // An id such as 007, or one too long for an integer, would not survive as a number.
    let is_digits = field.bytes().all(|byte| byte.is_ascii_digit());
    match field.parse::<i64>() {
        Ok(number) if number.to_string() == field => DataType::Int64,
        _ if !is_digits && parse_number(field).is_some() => DataType::Float64,
        _ if parse_boolean(field).is_some() => DataType::Boolean,
        _ => DataType::Utf8,
    }
}

/// The narrowest type that holds every value of a column of text; `Null` if all are missing.
pub fn infer_type(table: &TableReader, name: &str) -> Result<DataType> {
    let mut kind = DataType::Null;
    for batch in table.batches(&[name], BATCH)? {
        let texts = as_texts(&batch?[0], &table.path)?;
        kind = texts
            .iter()
            .flatten()
            .filter(|field| !is_missing(field))
            .fold(kind, |kind, field| common_type(kind, type_of(field)));
        if kind == DataType::Utf8 {
            break;
        }
    }
    Ok(kind)
}

/// The type that holds the values of two others.
pub fn common_type(a: DataType, b: DataType) -> DataType {
    match (a, b) {
        (DataType::Null, kind) | (kind, DataType::Null) => kind,
        (a, b) if a == b => a,
        (a, b) if a.is_numeric() && b.is_numeric() => DataType::Float64,
        _ => DataType::Utf8,
    }
}

/// The values of a column of text as `kind`, with null for missing ones.
pub fn typed(texts: &StringArray, kind: &DataType) -> ArrayRef {
    let fields = texts.iter().map(|field| field.filter(|field| !is_missing(field)));
    match kind {
        DataType::Int64 => Arc::new(fields.map(|field| field?.parse().ok()).collect::<Int64Array>()),
        DataType::Float64 => Arc::new(fields.map(|field| parse_number(field?)).collect::<Float64Array>()),
        DataType::Boolean => Arc::new(fields.map(|field| parse_boolean(field?)).collect::<BooleanArray>()),
        _ => Arc::new(fields.collect::<StringArray>()),
    }
}

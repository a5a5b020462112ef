//! AnnData's encodings of groups, arrays and single values.

use hdf5::types::VarLenUnicode;
use hdf5::{Dataset, Group, H5Type, Location};
use serde_json::Value;

pub fn unicode(text: &str) -> VarLenUnicode {
    text.replace('\0', "").parse().unwrap_or_default()
}

pub fn attribute<T: H5Type>(place: &Location, name: &str, value: &T) -> hdf5::Result<()> {
    place.new_attr::<T>().create(name)?.write_scalar(value)
}

/// Marks an element with AnnData's name for its encoding.
pub fn mark(place: &Location, encoding: &str) -> hdf5::Result<()> {
    let early = matches!(encoding, "anndata" | "dict") || encoding.starts_with("nullable-");
    attribute(place, "encoding-type", &unicode(encoding))?;
    attribute(place, "encoding-version", &unicode(if early { "0.1.0" } else { "0.2.0" }))
}

pub fn group(parent: &Group, name: &str, encoding: &str) -> hdf5::Result<Group> {
    let group = parent.create_group(name)?;
    mark(&group, encoding).map(|()| group)
}

/// A one-dimensional dataset that is filled from its start.
pub struct Array {
    dataset: Dataset,
    filled: usize,
}

impl Array {
    pub fn new<T: H5Type>(parent: &Group, name: &str, length: usize, encoding: &str) -> hdf5::Result<Self> {
        let dataset = parent.new_dataset::<T>().shape(length).create(name)?;
        mark(&dataset, encoding).map(|()| Self { dataset, filled: 0 })
    }

    pub fn extend<T: H5Type>(&mut self, values: impl Iterator<Item = T>) -> hdf5::Result<()> {
        let values: Vec<T> = values.collect();
        let span = self.filled..self.filled + values.len();
        self.filled = span.end;
        if span.is_empty() { Ok(()) } else { self.dataset.write_slice(&values, span) }
    }
}

pub fn write_categories<T: H5Type>(
    group: &Group,
    encoding: &str,
    values: impl ExactSizeIterator<Item = T>,
) -> hdf5::Result<()> {
    Array::new::<T>(group, "categories", values.len(), encoding)?.extend(values)
}

pub fn unstructured(parent: &Group, name: &str, value: &Value) -> hdf5::Result<()> {
    fn scalar<T: H5Type>(parent: &Group, name: &str, value: T, encoding: &str) -> hdf5::Result<()> {
        let dataset = parent.new_dataset::<T>().create(name)?;
        dataset.write_scalar(&value).and_then(|()| mark(&dataset, encoding))
    }
    match value {
        Value::Null => Ok(()),
        Value::Bool(flag) => scalar(parent, name, *flag, "numeric-scalar"),
        Value::Number(number) => match number.as_i64() {
            Some(integer) => scalar(parent, name, integer, "numeric-scalar"),
            None => scalar(parent, name, number.as_f64().unwrap_or(f64::NAN), "numeric-scalar"),
        },
        Value::String(text) => scalar(parent, name, unicode(text), "string"),
        Value::Array(_) => scalar(parent, name, unicode(&value.to_string()), "string"),
        Value::Object(fields) => {
            let group = group(parent, name, "dict")?;
            fields.iter().try_for_each(|(name, value)| unstructured(&group, name, value))
        }
    }
}

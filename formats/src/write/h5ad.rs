//! Writes a fit as an AnnData file without a count matrix.

use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use hdf5::types::VarLenUnicode;
use hdf5::{Group, H5Type, Location};
use indexmap::IndexSet;
use ndarray::{ArrayView2, s};
use serde_json::Value;

use super::{Outcome, list, write_hdf5};
use crate::output::Draft;
use crate::table::{self, TableReader};
use crate::{Result, Watch, factors};

/// The tables of a run.
pub struct Tables<'a> {
    /// Cell names and annotations, for `obs`.
    pub cells: &'a Path,
    /// Feature names, for `var`.
    pub features: &'a Path,
    /// L, for `obsm["X_topics"]`.
    pub proportions: &'a Path,
    /// F, for `varm["topics"]`.
    pub topics: &'a Path,
}

fn unicode(text: &str) -> VarLenUnicode {
    text.replace('\0', "").parse().unwrap_or_default()
}

fn attribute<T: H5Type>(place: &Location, name: &str, value: &T) -> hdf5::Result<()> {
    place.new_attr::<T>().create(name)?.write_scalar(value)
}

/// Marks an element with AnnData's name for its encoding.
fn mark(place: &Location, encoding: &str) -> hdf5::Result<()> {
    let early = matches!(encoding, "anndata" | "dict" | "nullable-integer" | "nullable-boolean");
    attribute(place, "encoding-type", &unicode(encoding))?;
    attribute(place, "encoding-version", &unicode(if early { "0.1.0" } else { "0.2.0" }))
}

fn group(parent: &Group, name: &str, encoding: &str) -> hdf5::Result<Group> {
    let group = parent.create_group(name)?;
    mark(&group, encoding).map(|()| group)
}

fn array<T: H5Type>(parent: &Group, name: &str, values: &[T]) -> hdf5::Result<()> {
    mark(&*list(parent, name, values)?, "array")
}

fn strings<'a>(parent: &Group, name: &str, texts: impl Iterator<Item = &'a str>) -> hdf5::Result<()> {
    mark(&*list(parent, name, &texts.map(unicode).collect::<Vec<_>>())?, "string-array")
}

fn nullable<T: H5Type + Default>(
    parent: &Group,
    name: &str,
    encoding: &str,
    values: impl Iterator<Item = Option<T>>,
) -> hdf5::Result<()> {
    let (mask, values): (Vec<bool>, Vec<T>) =
        values.map(|value| (value.is_none(), value.unwrap_or_default())).unzip();
    if !mask.contains(&true) {
        return array(parent, name, &values);
    }
    let group = group(parent, name, encoding)?;
    array(&group, "values", &values).and_then(|()| array(&group, "mask", &mask))
}

fn column(frame: &Group, name: &str, values: &ArrayRef, path: &Path) -> Outcome {
    match values.data_type() {
        DataType::Float64 => array(frame, name, &table::as_floats(values, path)?)?,
        DataType::Int64 => {
            nullable(frame, name, "nullable-integer", values.as_primitive::<Int64Type>().iter())?
        }
        DataType::Boolean => nullable(frame, name, "nullable-boolean", values.as_boolean().iter())?,
        _ => {
            let (texts, mut categories) = (table::as_texts(values, path)?, IndexSet::new());
            let codes: Vec<i32> =
                texts.iter().map(|t| t.map_or(-1, |t| categories.insert_full(t).0 as i32)).collect();
            let group = group(frame, name, "categorical")?;
            attribute(&group, "ordered", &false)?;
            array(&group, "codes", &codes)?;
            strings(&group, "categories", categories.into_iter())?;
        }
    }
    Ok(())
}

/// Writes a table, a column at a time, with its first as the index. Returns the number of rows.
fn frame(root: &Group, name: &str, path: &Path, watch: &Watch) -> Outcome<usize> {
    let (table, frame) = (TableReader::open(path)?, group(root, name, "dataframe")?);
    let names = table.names();
    strings(
        &frame,
        "_index",
        table::as_texts(&table.column(&names[0])?, path)?.iter().map(Option::unwrap_or_default),
    )?;
    let mut order = Vec::new();
    for (done, original) in names.iter().enumerate().skip(1) {
        watch.step(&format!("writing {name}"), done, names.len())?;
        let values = table.column(original)?;
        if values.as_string_opt::<i32>().is_some_and(|texts| texts.value_data().is_empty()) {
            continue;
        }
        // A slash would nest the column in a group of its own.
        let name = crate::labels::unused_name(&original.replace('/', "_"), |n| {
            n.is_empty() || n == "." || frame.link_exists(n)
        });
        column(&frame, &name, &values, path)?;
        order.push(unicode(&name));
    }
    attribute(&frame, "_index", &unicode("_index"))?;
    frame.new_attr_builder().with_data(&order).create("column-order")?;
    Ok(table.rows())
}

fn factor(parent: &Group, name: &str, path: &Path, (rows, k): (usize, usize), watch: &Watch) -> Outcome {
    let dataset = parent.new_dataset::<f64>().shape((rows, k)).create(name)?;
    mark(&dataset, "array")?;
    let (mut done, mut outcome) = (0, Ok(()));
    factors::read(path, |batch| {
        let count = batch.values.len() / batch.k;
        let block = ArrayView2::from_shape((count, batch.k), &batch.values).expect("whole rows");
        if outcome.is_ok() {
            outcome = dataset.write_slice(block, s![done..done + count, ..]);
        }
        done += count;
        watch.step(&format!("writing {name}"), done, rows)
    })?;
    Ok(outcome?)
}

fn unstructured(parent: &Group, name: &str, value: &Value) -> hdf5::Result<()> {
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

/// Writes the tables of a fit with `k` topics, and `summary` as `uns["topicstream"]`.
pub fn write(draft: Draft, tables: &Tables, k: usize, summary: &Value, watch: &Watch) -> Result<()> {
    write_hdf5(draft, |root| {
        mark(root, "anndata")?;
        let cells = frame(root, "obs", tables.cells, watch)?;
        let features = frame(root, "var", tables.features, watch)?;
        factor(&group(root, "obsm", "dict")?, "X_topics", tables.proportions, (cells, k), watch)?;
        factor(&group(root, "varm", "dict")?, "topics", tables.topics, (features, k), watch)?;
        Ok(unstructured(&group(root, "uns", "dict")?, "topicstream", summary)?)
    })
}

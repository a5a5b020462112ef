//! Writes a fit as an AnnData file without a count matrix.

use std::convert::identity;
use std::path::Path;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_schema::DataType;
use hdf5::types::VarLenUnicode;
use hdf5::{Dataset, Group, H5Type, Location};
use indexmap::IndexSet;
use ndarray::{ArrayView2, s};
use serde_json::Value;

use topicstream_store::output::Draft;
use topicstream_store::{Result, Watch};

use super::{Outcome, write_hdf5};
use crate::factors;
use crate::names::{CategoryType, Meaning, Meanings};
use crate::table::{self, TableReader};

/// Text is written as a categorical while its distinct values take less memory than this, counting
/// [`BYTES_PER_CATEGORY`] for each besides its text. Beyond that they are names, not categories.
const MOST_CATEGORY_BYTES: usize = 8 << 20;
const BYTES_PER_CATEGORY: usize = 80;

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
    /// H and the column sums of W, whose product is `obsm["topic_sizes"]`.
    pub sizes: Option<(&'a Path, &'a [f64])>,
    /// The number that stands for the fit, which each cell gets in `obsm["topic_fit"]`.
    pub origin: f64,
    /// Each cell's batch, for `obsm["topic_batches"]`, and the multipliers, for `varm["topic_multipliers"]`.
    pub batches: Option<[&'a Path; 2]>,
    /// The bounds of the proportions, for `obsm["topic_lower"]` and `obsm["topic_upper"]`.
    pub intervals: Option<&'a Path>,
    /// The features' weights, for `varm["topic_weights"]`.
    pub weights: Option<&'a [f32]>,
}

fn unicode(text: &str) -> VarLenUnicode {
    text.replace('\0', "").parse().unwrap_or_default()
}

fn attribute<T: H5Type>(place: &Location, name: &str, value: &T) -> hdf5::Result<()> {
    place.new_attr::<T>().create(name)?.write_scalar(value)
}

/// Marks an element with AnnData's name for its encoding.
fn mark(place: &Location, encoding: &str) -> hdf5::Result<()> {
    let early = matches!(encoding, "anndata" | "dict") || encoding.starts_with("nullable-");
    attribute(place, "encoding-type", &unicode(encoding))?;
    attribute(place, "encoding-version", &unicode(if early { "0.1.0" } else { "0.2.0" }))
}

fn group(parent: &Group, name: &str, encoding: &str) -> hdf5::Result<Group> {
    let group = parent.create_group(name)?;
    mark(&group, encoding).map(|()| group)
}

/// A one-dimensional dataset that is filled from its start.
struct Array {
    dataset: Dataset,
    filled: usize,
}

impl Array {
    fn new<T: H5Type>(parent: &Group, name: &str, length: usize, encoding: &str) -> hdf5::Result<Self> {
        let dataset = parent.new_dataset::<T>().shape(length).create(name)?;
        mark(&dataset, encoding).map(|()| Self { dataset, filled: 0 })
    }

    fn extend<T: H5Type>(&mut self, values: impl Iterator<Item = T>) -> hdf5::Result<()> {
        let values: Vec<T> = values.collect();
        let span = self.filled..self.filled + values.len();
        self.filled = span.end;
        if span.is_empty() { Ok(()) } else { self.dataset.write_slice(&values, span) }
    }
}

fn write_categories<T: H5Type>(
    group: &Group,
    encoding: &str,
    values: impl ExactSizeIterator<Item = T>,
) -> hdf5::Result<()> {
    Array::new::<T>(group, "categories", values.len(), encoding)?.extend(values)
}

/// One column of a table, which is read as often as needed instead of being held.
struct Column<'a> {
    table: &'a TableReader,
    name: &'a str,
    meaning: Option<&'a Meaning>,
    watch: &'a Watch,
}

/// What decides how a column is encoded.
struct Survey {
    has_nulls: bool,
    /// Whether it is text, and all of that empty.
    is_blank: bool,
    /// The distinct values of a column of text, unless there are too many.
    categories: Option<IndexSet<String>>,
}

impl Column<'_> {
    fn each_batch(&self, mut visit: impl FnMut(&ArrayRef) -> Outcome) -> Outcome {
        for batch in self.table.batches(&[self.name], table::BATCH)? {
            self.watch.check()?;
            visit(&batch?[0])?;
        }
        Ok(())
    }

    fn survey(&self) -> Outcome<Survey> {
        let known =
            if let Some(Meaning::Categories { values, .. }) = self.meaning { &values[..] } else { &[] };
        let mut survey = Survey {
            has_nulls: false,
            is_blank: known.is_empty(),
            categories: Some(known.iter().cloned().collect()),
        };
        let mut bytes = 0;
        self.each_batch(|values| {
            survey.has_nulls |= values.null_count() > 0;
            let texts = values.as_string_opt::<i32>();
            survey.is_blank &= texts.is_some_and(|texts| texts.iter().flatten().all(str::is_empty));
            for text in texts.into_iter().flatten().flatten() {
                if let Some(categories) = survey.categories.as_mut().filter(|known| !known.contains(text)) {
                    categories.insert(text.to_owned());
                    bytes += text.len() + BYTES_PER_CATEGORY;
                    survey.categories.take_if(|_| bytes > MOST_CATEGORY_BYTES);
                }
            }
            Ok(())
        })?;
        Ok(survey)
    }

    /// Writes the values as they come out of `convert`.
    fn write_plain<T: H5Type>(
        &self,
        parent: &Group,
        name: &str,
        encoding: &str,
        convert: impl Fn(&ArrayRef) -> Vec<T>,
    ) -> Outcome {
        let mut array = Array::new::<T>(parent, name, self.table.rows(), encoding)?;
        self.each_batch(|values| Ok(array.extend(convert(values).into_iter())?))
    }

    fn write_texts(&self, parent: &Group, name: &str) -> Outcome {
        let convert = |values: &ArrayRef| {
            values.as_string::<i32>().iter().map(|t| unicode(t.unwrap_or_default())).collect()
        };
        self.write_plain(parent, name, "string-array", convert)
    }

    fn write_categorical(&self, frame: &Group, name: &str, categories: &IndexSet<String>) -> Outcome {
        let group = group(frame, name, "categorical")?;
        let (kind, is_ordered) = match self.meaning {
            Some(Meaning::Categories { kind, is_ordered, .. }) => (*kind, *is_ordered),
            _ => (CategoryType::Text, false),
        };
        attribute(&group, "ordered", &is_ordered)?;
        let code = |text: Option<&str>| {
            text.and_then(|text| categories.get_index_of(text)).map_or(-1, |at| at as i32)
        };
        self.write_plain(&group, "codes", "array", |values| {
            values.as_string::<i32>().iter().map(code).collect()
        })?;
        let texts = categories.iter();
        Ok(match kind {
            CategoryType::Text => write_categories(&group, "string-array", texts.map(|text| unicode(text))),
            CategoryType::Integer => {
                write_categories(&group, "array", texts.map(|text| text.parse::<i64>().unwrap_or_default()))
            }
            CategoryType::Float => {
                write_categories(&group, "array", texts.map(|text| text.parse().unwrap_or(f64::NAN)))
            }
            CategoryType::Boolean => write_categories(&group, "array", texts.map(|text| text == "true")),
        }?)
    }

    fn write(&self, frame: &Group, name: &str, kind: &DataType, survey: &Survey) -> Outcome {
        let write_values = |parent: &Group, name: &str| match kind {
            DataType::Int64 => self.write_plain(parent, name, "array", |values| {
                values.as_primitive::<Int64Type>().iter().map(Option::unwrap_or_default).collect()
            }),
            DataType::Boolean => self.write_plain(parent, name, "array", |values| {
                values.as_boolean().iter().map(Option::unwrap_or_default).collect()
            }),
            _ => self.write_texts(parent, name),
        };
        let encoding = match (kind, &survey.categories) {
            (DataType::Float64, _) => {
                return self.write_plain(frame, name, "array", |values| {
                    values
                        .as_primitive::<Float64Type>()
                        .iter()
                        .map(|value| value.unwrap_or(f64::NAN))
                        .collect()
                });
            }
            (DataType::Utf8, Some(categories)) => return self.write_categorical(frame, name, categories),
            _ if !survey.has_nulls => return write_values(frame, name),
            (DataType::Int64, _) => "nullable-integer",
            (DataType::Boolean, _) => "nullable-boolean",
            _ => "nullable-string-array",
        };
        let group = group(frame, name, encoding)?;
        write_values(&group, "values")?;
        self.write_plain(&group, "mask", "array", |values| {
            (0..values.len()).map(|row| values.is_null(row)).collect()
        })
    }
}

/// Writes a table, a column at a time, with its first as the index. Returns the number of rows.
fn frame(root: &Group, name: &str, path: &Path, watch: &Watch) -> Outcome<usize> {
    let table = TableReader::open(path)?;
    let frame = group(root, name, "dataframe")?;
    let names = table.names();
    Column { table: &table, name: &names[0], meaning: None, watch }.write_texts(&frame, "_index")?;
    let meanings = Meanings::of(&table).0;
    let mut order = Vec::new();
    for (done, original) in names.iter().enumerate().skip(1) {
        watch.step(&format!("writing {name}"), done, names.len())?;
        let column = Column { table: &table, name: original, meaning: meanings.get(original), watch };
        if matches!(column.meaning, Some(Meaning::Coordinate { .. })) {
            continue;
        }
        let survey = column.survey()?;
        if survey.is_blank {
            continue;
        }
        // A slash would nest the column in a group of its own.
        let name = table::unused_name(&original.replace('/', "_"), |n| {
            n.is_empty() || n == "." || frame.link_exists(n)
        });
        column.write(&frame, &name, table.schema().field(done).data_type(), &survey)?;
        order.push(unicode(&name));
    }
    attribute(&frame, "_index", &unicode("_index"))?;
    frame.new_attr_builder().with_data(&order).create("column-order")?;
    Ok(table.rows())
}

/// Writes the factor table at `path` as an array of this `shape`, with its values changed by `map`.
fn factor(
    parent: &Group,
    name: &str,
    path: &Path,
    (rows, width): (usize, usize),
    watch: &Watch,
    map: impl Fn(Vec<f64>) -> Vec<f64>,
) -> Outcome {
    let dataset = parent.new_dataset::<f64>().shape((rows, width)).create(name)?;
    mark(&dataset, "array")?;
    let mut done = 0;
    let mut outcome = Ok(());
    factors::read(path, |batch| {
        let values = map(batch.values);
        let count = values.len() / width;
        let block = ArrayView2::from_shape((count, width), &values).expect("whole rows");
        if outcome.is_ok() {
            outcome = dataset.write_slice(block, s![done..done + count, ..]);
        }
        done += count;
        watch.step(&format!("writing {name}"), done, rows)
    })?;
    Ok(outcome?)
}

/// Writes the columns of `table` with these `names` as one array.
fn columns(parent: &Group, name: &str, table: &TableReader, names: &[impl AsRef<str>]) -> Outcome {
    let dataset = parent.new_dataset::<f64>().shape((table.rows(), names.len())).create(name)?;
    mark(&dataset, "array")?;
    let mut done = 0;
    for batch in table.batches(names, table::BATCH.min(factors::BATCH_VALUES / names.len()).max(1))? {
        let columns =
            batch?.iter().map(|column| table::as_floats(column, &table.path)).collect::<Result<Vec<_>>>()?;
        let block = ndarray::Array2::from_shape_fn((columns[0].len(), names.len()), |(row, column)| {
            columns[column][row]
        });
        dataset.write_slice(&block, s![done..done + block.nrows(), ..])?;
        done += block.nrows();
    }
    Ok(())
}

/// Puts the coordinates among the cells' annotations back together.
fn embeddings(parent: &Group, cells: &Path) -> Outcome {
    let table = TableReader::open(cells)?;
    let meanings = Meanings::of(&table).0;
    let mut axes = indexmap::IndexMap::<&str, Vec<&String>>::new();
    for (name, meaning) in &meanings {
        if let Meaning::Coordinate { embedding } = meaning {
            axes.entry(embedding).or_default().push(name);
        }
    }
    axes.into_iter().try_for_each(|(embedding, names)| columns(parent, embedding, &table, &names))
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
        let by_cell = group(root, "obsm", "dict")?;
        let by_feature = group(root, "varm", "dict")?;
        factor(&by_cell, "X_topics", tables.proportions, (cells, k), watch, identity)?;
        if let Some((h, scales)) = tables.sizes {
            let size = |row: &[f64]| row.iter().zip(scales).map(|(h, scale)| h * scale).sum();
            factor(&by_cell, "topic_sizes", h, (cells, 1), watch, |values| {
                values.chunks(k).map(size).collect()
            })?;
        }
        factor(&by_cell, "topic_fit", tables.proportions, (cells, 1), watch, |values| {
            vec![tables.origin; values.len() / k]
        })?;
        if let Some(path) = tables.intervals {
            for (end, name) in ["topic_lower", "topic_upper"].into_iter().enumerate() {
                let names: Vec<String> =
                    (0..k).map(|topic| factors::interval_names(topic)[end].clone()).collect();
                columns(&by_cell, name, &TableReader::open(path)?, &names)?;
            }
        }
        embeddings(&by_cell, tables.cells)?;
        factor(&by_feature, "topics", tables.topics, (features, k), watch, identity)?;
        if let Some(weights) = tables.weights {
            let column =
                ndarray::Array2::from_shape_fn((weights.len(), 1), |(row, _)| f64::from(weights[row]));
            let dataset = by_feature.new_dataset_builder().with_data(&column).create("topic_weights")?;
            mark(&dataset, "array")?;
        }
        if let Some([batches, multipliers]) = tables.batches {
            frame(&by_cell, "topic_batches", batches, watch)?;
            frame(&by_feature, "topic_multipliers", multipliers, watch)?;
        }
        Ok(unstructured(&group(root, "uns", "dict")?, "topicstream", summary)?)
    })
}

//! Writes a table as one of AnnData's data frames.

use std::path::Path;

use arrow_array::ArrayRef;
use arrow_array::cast::AsArray;
use arrow_array::types::{Float64Type, Int64Type};
use arrow_schema::DataType;
use hdf5::{Group, H5Type};
use indexmap::IndexSet;
use topicstream_store::Watch;

use super::elements::{Array, attribute, group, unicode, write_categories};
use super::topic_columns::TopicColumns;
use crate::names::{CategoryType, Meaning, Meanings};
use crate::table::{self, TableReader};
use crate::write::Outcome;

/// Text is written as a categorical while its distinct values take less memory than this, counting
/// [`BYTES_PER_CATEGORY`] for each besides its text. Beyond that they are names, not categories.
const MOST_CATEGORY_BYTES: usize = 8 << 20;
const BYTES_PER_CATEGORY: usize = 80;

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

/// Writes a table, a column at a time, with its first as the index. Returns the number of rows. With `topics`, the frame
/// ends with their columns.
pub fn frame(
    root: &Group,
    name: &str,
    path: &Path,
    topics: Option<&TopicColumns>,
    watch: &Watch,
) -> Outcome<usize> {
    let table = TableReader::open(path)?;
    let frame = group(root, name, "dataframe")?;
    let names = table.names();
    Column { table: &table, name: &names[0], meaning: None, watch }.write_texts(&frame, "_index")?;
    let meanings = Meanings::of(&table).0;
    let last = topics.map(|topics| topics.write(&frame, watch)).transpose()?.unwrap_or_default();
    let mut order = Vec::new();
    for (done, original) in names.iter().enumerate().skip(1) {
        watch.step(&format!("writing {name}"), done, names.len())?;
        let column = Column { table: &table, name: original, meaning: meanings.get(original), watch };
        if matches!(column.meaning, Some(Meaning::Coordinate { .. }))
            || topics.map_or(Ok(false), |own| own.repeats(&table, original))?
        {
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
    order.extend(last.iter().map(|name| unicode(name)));
    attribute(&frame, "_index", &unicode("_index"))?;
    frame.new_attr_builder().with_data(&order).create("column-order")?;
    Ok(table.rows())
}

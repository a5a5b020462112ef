//! What the annotations of a table of cells are, beyond their stored types. This is kept as JSON in
//! the table's metadata, so the names of the variants and fields are part of the format.

use std::collections::BTreeMap;
use std::path::Path;

use arrow_array::ArrayRef;
use arrow_schema::DataType;
use serde::{Deserialize, Serialize};
use topicstream_store::Result;

use crate::table::{self, TableReader, TableWriter};

const KEY: &str = "topicstream.annotations";
/// Categories that take more than this are names rather than groups, and their order is not kept.
const MOST_CATEGORY_BYTES: usize = 1 << 18;

/// What the values of some categories are.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CategoryType {
    /// Text.
    Text,
    /// Integers.
    Integer,
    /// Floats.
    Float,
    /// Booleans.
    Boolean,
}

/// What one annotation is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Meaning {
    /// It comes from text, and its type is still to be inferred. A finished store has none of these.
    Untyped,
    /// It is stored as the text of one of some categories.
    Categories {
        /// All of them, in their order.
        values: Vec<String>,
        /// What that text stands for.
        kind: CategoryType,
        /// Whether the order is a ranking.
        is_ordered: bool,
    },
    /// It is the first or the second coordinate of an embedding.
    Coordinate {
        /// Its key in AnnData's `obsm`.
        embedding: String,
    },
}

impl Meaning {
    /// The meaning of a column with these categories, unless they are too many.
    pub fn categories(values: &ArrayRef, is_ordered: bool, path: &Path) -> Result<Option<Self>> {
        if values.get_buffer_memory_size() > 4 * MOST_CATEGORY_BYTES {
            return Ok(None);
        }
        let kind = match table::plain_type(values.data_type()) {
            DataType::Int64 => CategoryType::Integer,
            DataType::Float64 => CategoryType::Float,
            DataType::Boolean => CategoryType::Boolean,
            _ => CategoryType::Text,
        };
        let values = table::as_strings(values, path)?;
        let bytes: usize = values.iter().map(|value| value.len() + size_of::<String>()).sum();
        Ok((bytes <= MOST_CATEGORY_BYTES).then_some(Self::Categories { values, kind, is_ordered }))
    }

    /// What an annotation is that is `self` in one input and `other` in the next.
    pub fn merged(self, other: Self) -> Option<Self> {
        match (self, other) {
            (own, other) if own == other => Some(own),
            (
                Self::Categories { mut values, kind, .. },
                Self::Categories { values: more, kind: other, .. },
            ) => {
                let known: std::collections::HashSet<String> = values.iter().cloned().collect();
                values.extend(more.into_iter().filter(|value| !known.contains(value)));
                Some(Self::Categories {
                    values,
                    kind: if kind == other { kind } else { CategoryType::Text },
                    is_ordered: false,
                })
            }
            _ => None,
        }
    }
}

/// The meaning of each annotation that has one.
#[derive(Clone, Default)]
pub struct Meanings(pub BTreeMap<String, Meaning>);

impl Meanings {
    /// Those that a table records.
    pub fn of(table: &TableReader) -> Self {
        Self(table.metadata(KEY).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default())
    }

    /// Records them in a table that has had a batch.
    pub fn write(&self, writer: &mut TableWriter) {
        if !self.0.is_empty() {
            writer.set_metadata(KEY, serde_json::json!(self.0).to_string());
        }
    }
}

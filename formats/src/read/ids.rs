//! Maps the ids in a table to positions, and to the features that `--features` describes.

use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use indexmap::IndexSet;

use super::ReadOptions;
use crate::labels::Feature;
use crate::text::listing;
use crate::text_table::TextTable;
use crate::{Error, Result, table};

pub(super) const ID_COLUMNS: &[&str] =
    &["ensembl_id", "feature_id", "gene_id", "gene_ids", "id", "feature", "gene"];
pub(super) const NAME_COLUMNS: &[&str] = &["gene_symbol", "feature_name", "gene_name", "symbol", "name"];
const NUMBER_COLUMNS: &[&str] = &["token_id", "gene_token_id", "soma_joinid", "index"];

/// The features of a table with a header.
pub(super) fn features_of(table: &TextTable) -> Vec<Feature> {
    let column = |names| table.find(names).unwrap_or_default().to_vec();
    let ids = table.find(ID_COLUMNS).or(table.find(NAME_COLUMNS)).unwrap_or(&table.columns[0].1).to_vec();
    Feature::from_columns([
        ids,
        column(NAME_COLUMNS),
        Vec::new(),
        column(&["feature_types"]),
        column(&["genome"]),
    ])
}

/// The distinct ids of a column: integers or text.
#[derive(Default)]
pub(super) struct Ids {
    integers: IndexSet<i64, foldhash::fast::RandomState>,
    texts: IndexSet<Box<str>, foldhash::fast::RandomState>,
}

enum Column {
    Integers(Vec<i64>),
    Texts(arrow_array::StringArray),
}

impl Column {
    fn of(ids: &ArrayRef, path: &Path) -> Result<Self> {
        if ids.logical_null_count() > 0 {
            return Err(Error::input(path, "a cell or feature id is missing (null)", "remove those rows"));
        }
        if !ids.data_type().is_numeric() {
            return Ok(Self::Texts(table::as_texts(ids, path)?));
        }
        let fractional =
            ids.data_type().is_floating() && table::as_floats(ids, path)?.iter().any(|id| id.fract() != 0.0);
        let integers = table::cast(ids, &DataType::Int64, path)?;
        if fractional || integers.null_count() > 0 {
            return Err(Error::input(path, "an id is not a 64-bit integer", "use integers or text as ids"));
        }
        Ok(Self::Integers(integers.as_primitive::<Int64Type>().values().to_vec()))
    }
}

impl Ids {
    pub fn collect(&mut self, ids: &ArrayRef, path: &Path) -> Result<()> {
        match Column::of(ids, path)? {
            Column::Integers(ids) => self.integers.extend(ids),
            Column::Texts(ids) => {
                for id in ids.iter().flatten() {
                    if !self.texts.contains(id) {
                        self.texts.insert(id.into());
                    }
                }
            }
        }
        if self.integers.is_empty() || self.texts.is_empty() {
            return Ok(());
        }
        Err(Error::input(
            path,
            "ids are integers in one shard and text in another",
            "give every shard the same types",
        ))
    }

    /// Puts integers, even as text, in numeric order. Other text stays in order of appearance.
    pub fn sort(&mut self) {
        self.integers.sort_unstable();
        if self.texts.iter().all(|id| id.parse::<i64>().is_ok()) {
            self.texts.sort_by_cached_key(|id| id.parse::<i64>().ok());
        }
    }

    pub fn places(&self, ids: &ArrayRef, path: &Path) -> Result<Vec<u32>> {
        let unknown = |id: &dyn std::fmt::Display| {
            Error::input(
                path,
                format!("id {id} is not in the --features table"),
                "give the table that belongs to this data",
            )
        };
        match Column::of(ids, path)? {
            Column::Integers(ids) => ids
                .iter()
                .map(|id| Ok(self.integers.get_index_of(id).ok_or_else(|| unknown(id))? as u32))
                .collect(),
            Column::Texts(ids) => {
                let place = |id: &str| {
                    self.texts
                        .get_index_of(id)
                        .or_else(|| self.integers.get_index_of(&id.parse::<i64>().ok()?))
                };
                ids.iter().flatten().map(|id| Ok(place(id).ok_or_else(|| unknown(&id))? as u32)).collect()
            }
        }
    }

    pub fn names(&self) -> Vec<String> {
        self.integers.iter().map(i64::to_string).chain(self.texts.iter().map(|id| id.to_string())).collect()
    }
}

/// The features of an input: those of the `--features` table, or else the ids that occur.
pub(super) struct FeatureIds {
    ids: Ids,
    table: Option<Vec<Feature>>,
}

impl FeatureIds {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        let Some(path) = &options.features else { return Ok(Self { ids: Ids::default(), table: None }) };
        let table = TextTable::read(path)?;
        let features = features_of(&table);
        let parse = |column: &[String]| column.iter().map(|id| id.parse().ok()).collect::<Option<Vec<i64>>>();
        let numbers = match table.find(NUMBER_COLUMNS) {
            Some(column) => parse(column),
            None => table.find(ID_COLUMNS).and_then(parse).or(Some((0..features.len() as i64).collect())),
        };
        let integers: IndexSet<_, _> = numbers.into_iter().flatten().collect();
        if integers.len() != features.len() {
            let remedy = format!("give each row its own integer in one of {}", listing(NUMBER_COLUMNS));
            return Err(Error::input(path, "the feature numbers are missing or repeated", remedy));
        }
        let mut texts: IndexSet<Box<str>, _> = features.iter().map(|f| f.id.as_str().into()).collect();
        if texts.len() != features.len() {
            // Repeated ids cannot identify a row.
            texts.clear();
        }
        Ok(Self { ids: Ids { integers, texts }, table: Some(features) })
    }

    /// Whether the features are known without reading the ids first.
    pub fn is_fixed(&self) -> bool {
        self.table.is_some()
    }

    pub fn collect(&mut self, ids: &ArrayRef, path: &Path) -> Result<()> {
        if self.is_fixed() { Ok(()) } else { self.ids.collect(ids, path) }
    }

    pub fn sort(&mut self) {
        if !self.is_fixed() {
            self.ids.sort();
        }
    }

    pub fn places(&self, ids: &ArrayRef, path: &Path) -> Result<Vec<u32>> {
        self.ids.places(ids, path)
    }

    pub fn into_features(self) -> Vec<Feature> {
        self.table.unwrap_or_else(|| self.ids.names().iter().map(|id| Feature::named(id)).collect())
    }
}

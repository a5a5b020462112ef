//! Maps the ids in a table to positions, and to the features that the user's table describes.

use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Array, ArrayRef};
use arrow_schema::DataType;
use indexmap::IndexSet;

use topicstream_store::memory::Held;
use topicstream_store::{Error, Memory, Result, message, option};

use super::first_values::FirstValues;
use super::name_list::NameList;
use super::sink::Sink;
use crate::names::Feature;
use crate::{headers, table};

/// What an id takes in a set that may be about to double, besides its text.
const BYTES_PER_ID: usize = 80;

/// The distinct ids of a column: integers or text.
pub(super) struct Ids {
    integers: IndexSet<i64, foldhash::fast::RandomState>,
    texts: IndexSet<Box<str>, foldhash::fast::RandomState>,
    text_bytes: usize,
    held: Held,
}

enum Column {
    Integers(Vec<i64>),
    Texts(arrow_array::StringArray),
}

impl Column {
    fn of(ids: &ArrayRef, path: &Path) -> Result<Self> {
        let missing =
            || Error::input(path, "a cell or feature id is missing (null or blank)", "remove those rows");
        if ids.logical_null_count() > 0 {
            return Err(missing());
        }
        if !ids.data_type().is_numeric() {
            let texts = table::as_texts(ids, path)?;
            return if texts.iter().flatten().any(str::is_empty) {
                Err(missing())
            } else {
                Ok(Self::Texts(texts))
            };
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
    pub fn new(memory: &Memory) -> Result<Self> {
        let held = memory.hold(0, "the ids that have been found so far")?;
        Ok(Self { integers: IndexSet::default(), texts: IndexSet::default(), text_bytes: 0, held })
    }

    fn add_text(&mut self, id: &str) {
        if !self.texts.contains(id) {
            self.texts.insert(id.into());
            self.text_bytes += id.len();
        }
    }

    fn check_memory(&mut self) -> Result<()> {
        self.held.grow_to(
            self.integers.len() * BYTES_PER_ID / 2 + self.texts.len() * BYTES_PER_ID + self.text_bytes,
        )
    }

    pub fn collect(&mut self, ids: &ArrayRef, path: &Path) -> Result<()> {
        match Column::of(ids, path)? {
            Column::Integers(ids) => ids.into_iter().for_each(|id| _ = self.integers.insert(id)),
            Column::Texts(ids) => ids.iter().flatten().for_each(|id| self.add_text(id)),
        }
        self.check_memory()?;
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
    /// Returns the place that each id had before.
    pub fn sort(&mut self) -> Vec<u32> {
        let mut order: Vec<u32> = (0..self.integers.len().max(self.texts.len()) as u32).collect();
        if !self.integers.is_empty() {
            order.sort_unstable_by_key(|&at| self.integers[at as usize]);
            self.integers.sort_unstable();
        } else if self.texts.iter().all(|id| id.parse::<i64>().is_ok()) {
            order.sort_by_cached_key(|&at| self.texts[at as usize].parse::<i64>().ok());
            self.texts.sort_by_cached_key(|id| id.parse::<i64>().ok());
        }
        order
    }

    pub fn places(&self, ids: &ArrayRef, path: &Path) -> Result<Vec<u32>> {
        let unknown = |id: &dyn std::fmt::Display| {
            Error::input(
                path,
                message![format!("id {id} is not in the table given as "), option("features")],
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

    pub fn names(&self) -> impl Iterator<Item = String> {
        self.integers.iter().map(i64::to_string).chain(self.texts.iter().map(|id| id.to_string()))
    }
}

/// The features of an input: those of the user's table, or else the ids that occur.
pub(super) struct FeatureIds {
    ids: Ids,
    is_from_table: bool,
    symbols: FirstValues,
}

impl FeatureIds {
    /// If there is a table, its features are passed on to the sink at once.
    pub fn new(sink: &mut Sink) -> Result<Self> {
        let mut ids = Ids::new(sink.memory)?;
        let symbols = FirstValues::new(sink.memory)?;
        let Some(path) = &sink.options.features else {
            return Ok(Self { ids, is_from_table: false, symbols });
        };
        let list = NameList::open(path, None)?;
        let table = &list.table;
        list.each_feature(None, |feature| {
            ids.add_text(feature.id);
            ids.check_memory()?;
            sink.name_feature(feature)
        })?;
        let features = sink.named().1;
        let numbers = headers::FEATURE_NUMBER.find(&table.header);
        let mut are_numbers = false;
        for row in numbers
            .or(headers::FEATURE_ID.find(&table.header))
            .or(headers::FEATURE.find(&table.header))
            .map(|at| table.rows(vec![at]))
            .transpose()?
            .into_iter()
            .flatten()
        {
            are_numbers = row?[0].parse().map(|id| ids.integers.insert(id)).is_ok();
            if !are_numbers {
                break;
            }
        }
        if numbers.is_none() && !are_numbers {
            ids.integers = (0..features as i64).collect();
        }
        ids.check_memory()?;
        if ids.integers.len() != features {
            let remedy = "give each row its own integer in a column called token_id, soma_joinid or index";
            return Err(Error::input(path, "the feature numbers are missing or repeated", remedy));
        }
        if ids.texts.len() != features {
            // Repeated ids cannot identify a row.
            ids.texts.clear();
        }
        Ok(Self { ids, is_from_table: true, symbols })
    }

    /// Whether the features are known without reading the ids first.
    pub fn is_from_table(&self) -> bool {
        self.is_from_table
    }

    pub fn collect(&mut self, ids: &ArrayRef, symbols: Option<&ArrayRef>, path: &Path) -> Result<()> {
        if self.is_from_table {
            return Ok(());
        }
        self.ids.collect(ids, path)?;
        symbols.map_or(Ok(()), |symbols| self.symbols.add(&self.ids.places(ids, path)?, symbols, path))
    }

    /// Once all ids are collected, puts them in order and passes them on as the features.
    pub fn settle(&mut self, sink: &mut Sink) -> Result<()> {
        if self.is_from_table {
            return Ok(());
        }
        let order = self.ids.sort();
        let path = Path::new("the column of symbols");
        let symbols = std::mem::replace(&mut self.symbols, FirstValues::new(sink.memory)?).finish(path)?;
        let mut ids = self.ids.names();
        for rows in order.chunks(table::BATCH) {
            let names = if symbols.is_empty() {
                vec![String::new(); rows.len()]
            } else {
                table::as_strings(&symbols.at(rows)?, path)?
            };
            for (name, id) in names.iter().zip(&mut ids) {
                // A number that the table states is an id, which the number of a row is not.
                let accession = if id.parse::<i64>().is_ok() { &id } else { "" };
                sink.name_feature(Feature { name, accession, ..Feature::named(&id) })?;
            }
        }
        Ok(())
    }

    pub fn places(&self, ids: &ArrayRef, path: &Path) -> Result<Vec<u32>> {
        self.ids.places(ids, path)
    }
}

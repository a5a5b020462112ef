//! Finds the rows of a run, or of a store, that belong to the cells and features of an object.

use std::path::Path;

use topicstream_exchange::convert::{Conversion, Kept, Listing, Recipe, kept_by};
use topicstream_exchange::names::identity::{self, Places};
use topicstream_exchange::read::Counts;
use topicstream_exchange::table::TableReader;
use topicstream_store::output::kinds::{CELLS, FEATURES};
use topicstream_store::output::{Existing, Scratch};
use topicstream_store::store::{NameTables, Origin, Store};
use topicstream_store::{Error, Memory, Result};

use super::state::Data;
use super::{Attempt, Results};

/// The cells and features that results have been computed for.
struct Known {
    names: NameTables,
    data: Data,
    /// How their store was made, if it still exists.
    origin: Option<Origin>,
}

impl Known {
    fn open(folder: &Path, memory: &Memory) -> Result<Self> {
        if Store::is_at(folder) {
            let store = Store::open(folder, memory)?;
            return Ok(Self {
                names: store.name_tables()?.clone(),
                data: Data::of(&store.matrix),
                origin: Some(store.origin),
            });
        }
        let results = Results::open(folder)?;
        Ok(Self {
            names: NameTables { cells: results.file(CELLS)?, features: results.file(FEATURES)? },
            origin: results.store(None, memory).ok().map(|store| store.origin),
            data: results.summary.header.data,
        })
    }

    /// What was kept of the counts that the results were computed from. Without a record, all is taken to be.
    fn kept(&self) -> Kept {
        let everything =
            || Kept { cells: vec![true; self.data.cells], features: vec![true; self.data.features] };
        self.origin.as_ref().and_then(kept_by).unwrap_or_else(everything)
    }

    /// Whether `counts` give the same store. They may have come from a file, or in another type.
    fn is_converted_from(&self, counts: Conversion, Attempt { memory, watch, .. }: &Attempt) -> Result<bool> {
        let scratch = Scratch::within(&std::env::temp_dir())?;
        match counts.keeping(&self.kept()).run(scratch.path(), Existing::Keep, memory, watch) {
            Ok(store) => Ok(Data::of(&store.matrix) == self.data),
            Err(Error::Input { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }
}

/// For each cell and each feature of an object, its row in the run or store `folder`. The very counts that the
/// folder was made from are in its order, whatever they are called. Otherwise names decide. An object that is only
/// a path stands for its names alone.
pub fn find(folder: &Path, object: &Counts, attempt: &Attempt) -> Result<[Places; 2]> {
    let Attempt { memory, watch, .. } = attempt;
    let known = Known::open(folder, memory)?;
    let path =
        object.anndata().ok_or_else(|| Error::setting("there are no names to match", "give an AnnData"))?;
    let listing = Listing::of_anndata(path, None, None, memory, watch)?;
    let NameTables { cells, features } = &listing.tables;
    let rows = (known.data.cells + TableReader::open(cells)?.rows())
        .max(3 * (known.data.features + TableReader::open(features)?.rows()));
    let by_name = || {
        let _held = memory.hold(rows * identity::BYTES_PER_ROW, "matching names")?;
        Ok([
            identity::cell_places(&known.names.cells, cells)?,
            identity::feature_places(&known.names.features, features)?,
        ])
    };
    let shown = |error: Error| error.showing(cells, path).showing(features, path);
    let by_name = by_name().map_err(shown);
    let is_in_order = |places: &Places| places.iter().zip(0..).all(|(&place, row)| place == Some(row));
    if matches!(object, Counts::Paths(_)) || by_name.as_ref().is_ok_and(|both| both.iter().all(is_in_order)) {
        return by_name;
    }
    let mut recipe = Recipe::default();
    recipe.read.allow_fractional = true;
    let counts = Conversion::new(object, &recipe)?;
    let has_same_counts = known.origin.as_ref().is_some_and(|origin| counts.has_counts_of(origin))
        || (by_name.is_err() && known.is_converted_from(counts, attempt)?);
    if has_same_counts { Ok(known.kept().places()) } else { by_name }
}

//! `convert`, `info` and `verify`.

use std::path::Path;

use topicstream_exchange::convert::{AfterShare, Conversion, InputInfo, Recipe};
use topicstream_exchange::read::Counts;
use topicstream_exchange::table::TableReader;
use topicstream_store::store::Store;
use topicstream_store::{Error, Result};

use super::places::{Output, convert_together};
use super::resources::Resources;
use crate::analysis::select_k::Share;
use crate::run::state::Data;
use crate::run::{self, Attempt, locate};

/// What a store holds.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct StoreInfo {
    /// The number of cells.
    pub cells: usize,
    /// The number of features.
    pub features: usize,
    /// The number of counts above zero.
    pub nonzeros: u64,
    /// The sum of all counts.
    pub total: f64,
    /// The cells without counts.
    pub empty_cells: usize,
    /// The features without counts.
    pub empty_features: usize,
    /// The name of the first cell.
    pub first_cell: String,
    /// The id of the first feature.
    pub first_feature: String,
    /// The names of the cells' annotations.
    pub annotations: Vec<String>,
    /// The size of the counts in order of cell.
    pub row_bytes: u64,
    /// The size of the counts in order of feature.
    pub column_bytes: u64,
    /// Identifies the counts, but not their names.
    pub fingerprint: String,
    /// What the conversion had to say about its inputs.
    pub notes: Vec<String>,
}

impl StoreInfo {
    fn of(store: &Store) -> Result<Self> {
        let matrix = &store.matrix;
        let tables = store.name_tables()?;
        let names = TableReader::open(&tables.cells)?;
        let Data { cells, features, nonzeros, total, fingerprint } = Data::of(matrix);
        Ok(Self {
            cells,
            features,
            nonzeros,
            total,
            empty_cells: matrix.totals.empty_cells(),
            empty_features: matrix.totals.empty_features(),
            first_cell: names.name_at(0)?,
            first_feature: TableReader::open(&tables.features)?.name_at(0)?,
            annotations: names.names().split_off(1),
            row_bytes: matrix.rows.bytes(),
            column_bytes: matrix.columns.bytes(),
            fingerprint,
            notes: store.origin.notes.clone(),
        })
    }
}

/// Converts counts into the store `output`. One that was made from the same counts in the same way is
/// reused, and an unfinished one is continued.
pub fn convert(
    counts: &Counts,
    output: &Output,
    recipe: &Recipe,
    resources: &Resources,
) -> Result<StoreInfo> {
    resources.attempt(|attempt| {
        let conversion = Conversion::new(counts, recipe)?;
        StoreInfo::of(&convert_together(&conversion, &output.path, output.existing, &attempt.streaming())?)
    })
}

/// Like [`convert`], for one of several processes that each read a `share` of the inputs. The last to
/// finish builds the store, which is the one that [`convert`] gives. The others get `None`.
pub fn convert_share(
    counts: &Counts,
    output: &Output,
    recipe: &Recipe,
    share: Share,
    resources: &Resources,
) -> Result<Option<StoreInfo>> {
    share.validate()?;
    resources.attempt(|attempt| {
        let Attempt { memory, watch, .. } = attempt.streaming();
        let conversion = Conversion::new(counts, recipe)?;
        let unread = match conversion.read_share(
            &output.path,
            output.existing,
            (share.index, share.of),
            &memory,
            &watch,
        )? {
            AfterShare::Reused(store) => return StoreInfo::of(&store).map(Some),
            AfterShare::Unread(count) => count,
        };
        if unread > 0 {
            log::info!(
                "this share has been read; the last of the {unread} others to finish builds the store"
            );
            return Ok(None);
        }
        match conversion.run(&output.path, output.existing, &memory, &watch) {
            Err(Error::Busy { .. }) => {
                log::info!("another process is building the store");
                Ok(None)
            }
            store => StoreInfo::of(&store?).map(Some),
        }
    })
}

/// Describes a store.
pub fn info(store: impl AsRef<Path>, resources: &Resources) -> Result<StoreInfo> {
    let store = store.as_ref();
    resources.attempt(|attempt| StoreInfo::of(&Store::open(store, &attempt.streaming().memory)?))
}

/// Says what a conversion would take from `counts`, from their names alone. The recipe must have no
/// filters. Names, and the contents of any archive, pass through the system's folder for temporary files.
pub fn inspect(counts: &Counts, recipe: &Recipe, resources: &Resources) -> Result<InputInfo> {
    resources.attempt(|attempt| {
        let Attempt { memory, watch, .. } = attempt.streaming().without_deadline();
        Conversion::new(counts, recipe)?.inspect(&memory, &watch)
    })
}

/// Whether `path` is a store, even an unfinished or damaged one.
pub fn is_store(path: impl AsRef<Path>) -> bool {
    Store::is_at(path.as_ref())
}

/// What a folder was found to be, with every byte in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verified {
    /// A store.
    Store,
    /// A run.
    #[non_exhaustive]
    Run {
        /// Whether it has results.
        is_finished: bool,
        /// The number of its checkpoints.
        checkpoints: usize,
    },
}

/// Checks every byte of a store or a run.
pub fn verify(folder: impl AsRef<Path>, resources: &Resources) -> Result<Verified> {
    let folder = folder.as_ref();
    resources.attempt(|attempt| {
        let Attempt { memory, watch, .. } = attempt.streaming().without_deadline();
        if !locate::is_run(folder) {
            return Store::open(folder, &memory)?.verify(&memory, &watch).map(|()| Verified::Store);
        }
        let (checkpoints, results) = run::verify(folder, &memory)?;
        Ok(Verified::Run { is_finished: results.is_some(), checkpoints })
    })
}

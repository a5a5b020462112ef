//! Converts inputs into a store.
//!
//! Each input is first read into a part: canonical row chunks and names, kept until the store is
//! whole, so that a killed conversion does not read it again. The parts are then aligned, filtered,
//! rewritten as the store's rows, and transposed.

mod align;
mod cells;
mod filter;
mod part;

use std::path::{Path, PathBuf};

use serde::Serialize;

use self::align::Selection;
pub use self::filter::Filters;
use self::part::{Part, Source};
use crate::durable::{self, Draft, Lock};
use crate::labels::Feature;
use crate::matrix::{MAX_SIDE, MatrixWriter};
use crate::read::ReadOptions;
use crate::store::{self, Origin, Store};
use crate::{Error, ErrorKind, IoContext, Result, Watch};

const PARTS: &str = "parts";

/// Everything that decides what a store holds.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Recipe {
    /// How to read each input.
    pub read: ReadOptions,
    /// The feature types to keep, or "all". Empty means Gene Expression, where there is any.
    pub feature_types: Vec<String>,
    /// Keep only the features that every input has.
    pub intersect: bool,
    /// Which cells and features to keep.
    pub filters: Filters,
}

/// Whether `found` has all that `wanted` has. Options added by later releases are null, false or
/// empty by default, so a store made before they existed still matches.
fn same_recipe(found: &serde_json::Value, wanted: &serde_json::Value) -> bool {
    use serde_json::Value::*;
    match (found, wanted) {
        (Object(_), Object(wanted)) => wanted.iter().all(|(key, value)| same_recipe(&found[key], value)),
        (Null, Bool(false)) => true,
        (Null, Array(items)) => items.is_empty(),
        _ => found == wanted,
    }
}

/// Converts `inputs` into the store at `folder`, holding about `memory` bytes at most. A store
/// already made from the same inputs and recipe is reused; any other is replaced only if `force`.
pub fn convert(
    inputs: &[PathBuf],
    folder: &Path,
    recipe: &Recipe,
    memory: usize,
    force: bool,
    watch: &Watch,
) -> Result<Store> {
    if inputs.is_empty() {
        return Err(Error::setting("no input given", "name at least one file or folder"));
    }
    let sources: Vec<Source> = inputs.iter().map(|input| Source::new(input, &recipe.read)).collect::<Result<_>>()?;
    let rules = recipe.filters.load()?;
    let identities: Vec<_> = sources.iter().map(|source| &source.identity).collect();
    let lists = part::stamps(recipe.filters.lists())?;
    let wanted = serde_json::json!({ "inputs": identities, "lists": lists, "options": recipe });
    let is_new = !folder.exists();
    let _lock = Lock::acquire(folder, "store", store::MANIFEST)?;
    if folder.join(store::MANIFEST).exists() && !force {
        let store = Store::open(folder)?;
        if !serde_json::from_str(&store.origin.recipe).is_ok_and(|found| same_recipe(&found, &wanted)) {
            let cause = "holds a store made from different data or conversion options";
            return Err(Error::input(folder, cause, "choose another folder, or pass --force to replace it"));
        }
        log::info!("{}: reusing the store already made from this input", folder.display());
        return durable::remove(&folder.join(PARTS)).map(|()| store);
    }
    let job = Job { folder, recipe, memory, watch };
    let outcome = job.run(&sources, &rules, wanted.to_string());
    if outcome.as_ref().is_err_and(|e| e.kind() == ErrorKind::Invalid) && is_new && sources.len() == 1 {
        durable::remove(folder)?;
    }
    outcome?;
    durable::remove(&folder.join(PARTS))?;
    Store::open(folder)
}

struct Job<'a> {
    folder: &'a Path,
    recipe: &'a Recipe,
    memory: usize,
    watch: &'a Watch,
}

impl Job<'_> {
    fn run(&self, sources: &[Source], rules: &filter::Rules, recipe: String) -> Result<()> {
        let work = self.folder.join(PARTS);
        std::fs::create_dir_all(&work).writing(&work)?;
        let mut notes = Notes(Vec::new());
        let mut parts = Vec::new();
        for source in sources {
            parts.push(Part::obtain(source, &work, &self.recipe.read, self.memory, self.watch, &mut notes)?);
        }
        let mut selection = Selection::align(parts, self.recipe, &mut notes)?;
        rules.apply(&mut selection, self.watch, &mut notes)?;
        let (cells, features) = (selection.cells(), selection.features.len());
        if cells > MAX_SIDE {
            return Err(Error::setting(format!("{cells} cells are above the limit of {MAX_SIDE}"), "convert fewer inputs"));
        }
        let draft = |name: &str| Draft::create(&self.folder.join(name));
        let mut writer = MatrixWriter::new(draft(store::ROWS)?, &work, features, selection.nonzeros());
        selection.scan("writing rows", self.watch, |rows| writer.push(&rows))?;
        let (matrix, chunk_files) = writer.finish(draft(store::COLUMNS)?, self.memory, self.watch)?;
        let empty = |totals: &[f64]| totals.iter().filter(|&&total| total == 0.0).count();
        let (empty_cells, empty_features) = (empty(&matrix.totals.cells), empty(&matrix.totals.features));
        if empty_cells + empty_features > 0 {
            notes.add(format!("{empty_cells} empty cells and {empty_features} empty features keep their rows"));
        }
        let names = [cells::write(&selection, draft(store::CELLS)?)?, Feature::write(&selection.features, draft(store::FEATURES)?)?];
        Store::commit(self.folder, matrix, chunk_files, names, Origin { recipe, notes: notes.0 })
    }
}

/// What the user should know about a conversion: said now, and kept in the store.
struct Notes(Vec<String>);

impl Notes {
    fn add(&mut self, note: String) {
        log::info!("{note}");
        self.0.push(note);
    }

    fn about(&mut self, input: &Path, note: &str) {
        self.add(format!("{}: {note}", input.file_name().unwrap_or(input.as_os_str()).display()));
    }
}

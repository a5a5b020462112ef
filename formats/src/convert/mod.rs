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
use crate::labels::Feature;
use crate::matrix::{MAX_SIDE, MatrixWriter};
use crate::output::kinds::{STORE, WORK};
use crate::output::{Outputs, OwnFolder};
use crate::read::ReadOptions;
use crate::store::{self, Origin, Store};
use crate::{Error, ErrorKind, Result, Watch};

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

/// Drops the fields that are null, false or empty. Options added by later releases default to
/// these, so a store made before they existed still matches.
fn without_defaults(value: serde_json::Value) -> serde_json::Value {
    use serde_json::Value::*;
    let Object(fields) = value else { return value };
    let is_set = |value: &serde_json::Value| {
        ![Null, Bool(false), Array(Vec::new()), Object(Default::default())].contains(value)
    };
    Object(
        fields
            .into_iter()
            .map(|(key, value)| (key, without_defaults(value)))
            .filter(|field| is_set(&field.1))
            .collect(),
    )
}

/// Inputs of known format, and a recipe.
pub struct Conversion<'a> {
    sources: Vec<Source>,
    recipe: &'a Recipe,
    rules: filter::Rules<'a>,
    /// The files and options, as a store records them.
    description: serde_json::Value,
}

impl<'a> Conversion<'a> {
    /// Detects the formats and reads the filters' lists.
    pub fn new(inputs: &[PathBuf], recipe: &'a Recipe) -> Result<Self> {
        if inputs.is_empty() {
            return Err(Error::setting("no input given", "name at least one file or folder"));
        }
        let sources: Vec<Source> =
            inputs.iter().map(|input| Source::new(input, &recipe.read)).collect::<Result<_>>()?;
        let identities: Vec<_> = sources.iter().map(|source| &source.identity).collect();
        let lists = part::stamps(recipe.filters.lists())?;
        let description = serde_json::json!({ "inputs": identities, "lists": lists, "options": recipe });
        Ok(Self {
            sources,
            recipe,
            rules: recipe.filters.load()?,
            description: without_defaults(description),
        })
    }

    /// A folder name that is the same whenever the inputs and the recipe are.
    pub fn store_name(&self) -> String {
        let stem = self.sources[0].path.file_stem().unwrap_or("input".as_ref()).display();
        format!("{stem}-{:08x}.store", crc32fast::hash(self.description.to_string().as_bytes()))
    }

    /// Every file that the conversion reads.
    pub fn files(&self) -> Vec<&Path> {
        let sources = self.sources.iter().flat_map(Source::files);
        sources.chain(self.recipe.filters.lists()).chain(self.recipe.read.features.as_deref()).collect()
    }

    /// The store at `folder` if there is one, which must have been made by an equal conversion.
    fn reuse(&self, folder: &Path) -> Result<Option<Store>> {
        if !folder.join(store::MANIFEST).exists() {
            return Ok(None);
        }
        let store = Store::open(folder)?;
        if serde_json::from_str(&store.origin.recipe).ok().as_ref() != Some(&self.description) {
            let cause = "holds a store made from different data or conversion options";
            return Err(Error::input(folder, cause, "choose another folder, or pass --force to replace it"));
        }
        log::info!("{}: reusing the store already made from this input", folder.display());
        Ok(Some(store))
    }

    /// Makes the store at `folder`, holding about `memory` bytes at most. A store made by an equal
    /// conversion is reused, unless `force`; any other is replaced only with `force`.
    pub fn run(&self, folder: &Path, memory: usize, force: bool, watch: &Watch) -> Result<Store> {
        let outputs = Outputs::default().sparing(self.files());
        let folder = &outputs.shared_folder(folder, &STORE)?;
        // A finished store is only read, so many jobs may share it without the lock.
        let reuse = || if force { Ok(None) } else { self.reuse(folder) };
        if !folder.join(WORK).exists()
            && let Some(store) = reuse()?
        {
            return Ok(store);
        }
        let own = outputs.folder(folder, &STORE)?;
        if reuse()?.is_none() {
            own.check_writable()?;
            let job = Job { folder: &own, recipe: self.recipe, memory, watch };
            let outcome = job.run(&self.sources, &self.rules, self.description.to_string());
            if outcome.as_ref().is_err_and(|e| e.kind() == ErrorKind::Invalid) && self.sources.len() == 1 {
                own.clear_work()?;
            }
            outcome?;
        }
        own.clear_work()?;
        Store::open(folder)
    }
}

struct Job<'a> {
    folder: &'a OwnFolder,
    recipe: &'a Recipe,
    memory: usize,
    watch: &'a Watch,
}

impl Job<'_> {
    fn run(&self, sources: &[Source], rules: &filter::Rules, recipe: String) -> Result<()> {
        let work = self.folder.work_folder()?;
        let mut notes = Notes(Vec::new());
        let mut parts = Vec::new();
        for source in sources {
            parts.push(Part::obtain(
                source,
                self.folder,
                &self.recipe.read,
                self.memory,
                self.watch,
                &mut notes,
            )?);
        }
        let mut selection = Selection::align(parts, self.recipe, &mut notes)?;
        rules.apply(&mut selection, self.watch, &mut notes)?;
        let (cells, features) = (selection.cells(), selection.features.len());
        if cells > MAX_SIDE {
            return Err(Error::setting(
                format!("{cells} cells are above the limit of {MAX_SIDE}"),
                "convert fewer inputs",
            ));
        }
        let draft = |name: &str| self.folder.draft(name);
        let write_counts = || {
            let mut writer = MatrixWriter::new(draft(store::ROWS)?, &work, features, selection.nonzeros());
            selection.scan("writing rows", self.watch, |rows| writer.push(&rows))?;
            writer.finish(draft(store::COLUMNS)?, self.memory, self.watch)
        };
        let write_names = || {
            let cells = cells::write(&selection, draft(store::CELLS)?)?;
            Result::Ok([cells, Feature::write(&selection.features, draft(store::FEATURES)?)?])
        };
        let (counts, names) = rayon::join(write_counts, write_names);
        let ((matrix, chunk_files), names) = (counts?, names?);
        let (empty_cells, empty_features) = (matrix.totals.empty_cells(), matrix.totals.empty_features());
        if empty_cells + empty_features > 0 {
            notes.add(format!(
                "{empty_cells} empty cells and {empty_features} empty features keep their rows"
            ));
        }
        Store::commit(self.folder, matrix, chunk_files, names, Origin { recipe, notes: notes.0 })
    }
}

/// Outputs that spare the files which the store at `folder` was made from, wherever they are now.
pub fn sparing_sources(mut outputs: Outputs, folder: &Path) -> Outputs {
    let recipe = Store::open(folder).ok().and_then(|store| serde_json::from_str(&store.origin.recipe).ok());
    let recipe: serde_json::Value = recipe.unwrap_or_default();
    let inputs = recipe["inputs"].as_array().into_iter().flatten().filter_map(|input| input.as_array());
    for stamp in inputs.flatten().filter_map(|stamp| stamp.as_str()) {
        if let [modified, bytes, path] = stamp.rsplitn(3, ' ').collect::<Vec<_>>()[..]
            && let (Ok(modified), Ok(bytes)) = (modified.parse(), bytes.parse())
        {
            let modified = std::time::UNIX_EPOCH + std::time::Duration::from_nanos(modified);
            outputs = outputs.sparing([path]).sparing_moved(bytes, modified);
        }
    }
    outputs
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

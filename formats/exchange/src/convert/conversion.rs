//! Drives a conversion: reuses the store that is there, or makes it.

use std::path::{Path, PathBuf};
use std::time::Instant;

use topicstream_store::chunks::digest_of;
use topicstream_store::digest::Digest;
use topicstream_store::matrix::MAX_SIDE;
use topicstream_store::matrix_writer::BuildMemory;
use topicstream_store::output::kinds::{MANIFEST, STORE, WORK};
use topicstream_store::output::{Existing, Outputs, OwnFolder};
use topicstream_store::store::{BuiltCounts, Origin, Store, StoreBuilder};
use topicstream_store::{Error, ErrorKind, Memory, Result, Watch, message};

use super::filters::Rules;
use super::inputs::{other_shape, read_all, sample_names, write_names};
use super::kept::Kept;
use super::listing::Listing;
use super::notes::Notes;
use super::provenance::{self, Provenance};
use super::recipe::Recipe;
use super::selection::Selection;
use super::{align, shares};
use crate::names::checksum_of_names;
use crate::read::part;
use crate::read::stamp::Stamp;
use crate::read::{Context, Counts, Source};
use crate::table::{TableReader, TableWriter};

/// Inputs of known format, and a recipe.
pub struct Conversion<'a> {
    sources: Vec<Source<'a>>,
    /// The sample name of each input; empty if there is only one.
    samples: Vec<String>,
    recipe: &'a Recipe,
    rules: Rules<'a>,
    /// The files and options, as a store records them.
    description: serde_json::Value,
    /// As much of that as decides the counts and their names.
    essentials: serde_json::Value,
    /// What to keep, in place of the recipe's choices.
    kept: Option<&'a Kept>,
}

/// What a conversion would take from its inputs.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct InputInfo {
    /// The number of cells.
    pub cells: usize,
    /// The number of features.
    pub features: usize,
    /// The name of the first cell.
    pub first_cell: String,
    /// The id of the first feature.
    pub first_feature: String,
    /// The names of the cells' annotations.
    pub annotations: Vec<String>,
    /// What was taken as cells, features and counts, and what was left out.
    pub notes: Vec<String>,
}

/// Where a conversion stands once one process has read its share of the inputs.
pub enum AfterShare {
    /// The store was there already.
    Reused(Box<Store>),
    /// It can be built once this many other shares have been read.
    Unread(usize),
}

/// A short name that changes with a description.
fn key_of(description: &serde_json::Value) -> String {
    let mut digest = Digest::default();
    digest.extend(description.to_string().as_bytes());
    format!("{:08x}", digest.crc32)
}

/// The memory that aligning, filtering and writing a matrix take.
struct Need {
    parts: [(usize, &'static str); 3],
    per_thread: usize,
}

impl Need {
    /// For inputs with `cells` cells and `listed` features in all, of which `distinct` differ.
    fn of(cells: usize, listed: usize, distinct: usize) -> Self {
        let build = BuildMemory::of(cells, distinct);
        // Aligning and filtering give their tables back before the sums are allocated.
        let sums = build.shared.max(align::BYTES_PER_FEATURE * distinct);
        let parts = [
            (sums, "the sums of cells and features"),
            (Selection::bytes(cells, listed), "the selection"),
            (TableWriter::bytes(cells.max(distinct), 0), "writing the names"),
        ];
        Self { parts, per_thread: build.per_thread }
    }

    /// Checks, while an input is read, that its cells and features will fit once the reader has given its memory back.
    fn check_for_later(memory: &Memory) -> impl Fn(usize, usize) -> Result<()> + use<> {
        let later = memory.snapshot();
        move |cells, features| Self::of(cells, features, features).check(&later)
    }

    fn check(&self, memory: &Memory) -> Result<()> {
        memory.hold_all(&[&self.parts[..], &[(self.per_thread, "the threads' buffers")]].concat()).map(drop)
    }
}

impl<'a> Conversion<'a> {
    /// Detects the formats, and checks the filters as far as that needs no data.
    pub fn new(counts: &Counts<'a>, recipe: &'a Recipe) -> Result<Self> {
        let sources = Source::all_of(counts, &recipe.read)?;
        if !recipe.matching.min_overlap.is_none_or(|share| (0.0..=1.0).contains(&share)) {
            return Err(Error::setting(
                message![topicstream_store::option("min_overlap"), " is out of range"],
                "give a share from 0 to 1",
            ));
        }
        if recipe.filters.top_features == Some(0) {
            let cause = message![topicstream_store::option("top_features"), " is not valid"];
            return Err(Error::setting(cause, "give at least 1"));
        }
        let description = provenance::describe(&sources, recipe)?;
        Ok(Self {
            samples: sample_names(&sources),
            essentials: provenance::essentials(&description, recipe)?,
            description,
            kept: None,
            rules: Rules::new(&recipe.filters)?,
            sources,
            recipe,
        })
    }

    /// Keeps these cells and features of a single input, whatever their types and the filters say.
    #[must_use]
    pub fn keeping(mut self, kept: &'a Kept) -> Self {
        for description in [&mut self.description, &mut self.essentials] {
            description["kept"] = key_of(&serde_json::json!(kept)).into();
        }
        Self { kept: Some(kept), ..self }
    }

    /// Lets an object's store serve whatever the cells' annotations have become. Whoever uses it must then call
    /// [`Self::update_annotations`].
    pub fn for_any_annotations(mut self, memory: &Memory, watch: &Watch) -> Result<Self> {
        if let [source @ Source { counts: Some(counts), .. }] = &self.sources[..] {
            let Listing { tables, scratch: _scratch } = Listing::of_one(source, None, memory, watch)?;
            self.essentials["inputs"] =
                serde_json::json!([counts, checksum_of_names(&tables.cells, &tables.features)?]);
        }
        Ok(self)
    }

    /// Gives an object's store the annotations that the object has now. Nothing on disk changes.
    pub fn update_annotations(&self, store: &mut Store, memory: &Memory, watch: &Watch) -> Result<()> {
        match Provenance::of(&store.origin) {
            Some(Provenance { description, kept: Some(kept), object_counts: Some(_), .. })
                if description != self.description =>
            {
                let Listing { tables, scratch } =
                    Listing::of_one(&self.sources[0], Some(&kept), memory, watch)?;
                store.annotate_with(tables.cells, Some(scratch))
            }
            _ => Ok(()),
        }
    }

    /// Whether the counts are an object's, and the very ones that a store was made from.
    pub fn has_counts_of(&self, store: &Origin) -> bool {
        let recorded = Provenance::of(store).and_then(|recorded| recorded.object_counts);
        recorded.is_some() && recorded == self.sources[0].counts
    }

    /// What messages call the first input.
    pub fn first_input(&self) -> &Path {
        &self.sources[0].path
    }

    /// Every file that the conversion reads.
    pub fn files(&self) -> Vec<&Path> {
        self.sources.iter().flat_map(Source::files).chain(self.recipe.filters.lists()).collect()
    }

    /// A place in `folder` for this conversion's store: the same whenever the inputs and the recipe
    /// are, and never that of a store which other runs may still need.
    pub fn place_in(&self, folder: &Path, memory: &Memory, watch: &Watch) -> Result<PathBuf> {
        let stem = self.first_input().file_stem().unwrap_or("input".as_ref()).display();
        // Earlier releases named a store after its whole description.
        let is_there = |key: &String| Store::is_at(&folder.join(format!("{stem}-{key}.store")));
        let key = Some(self.key()).filter(is_there).unwrap_or_else(|| key_of(&self.essentials));
        let mut place = folder.join(format!("{stem}-{key}.store"));
        for number in 2.. {
            match Store::open(&place, memory) {
                Ok(store) if self.difference(&store, watch)?.is_some() => {
                    place = folder.join(format!("{stem}-{key}-{number}.store"));
                }
                _ => break,
            }
        }
        Ok(place)
    }

    fn key(&self) -> String {
        key_of(&self.description)
    }

    fn difference(&self, store: &Store, watch: &Watch) -> Result<Option<String>> {
        provenance::difference(
            store,
            (&self.description, &self.essentials),
            &self.samples,
            &self.files(),
            watch,
        )
    }

    /// The store at `folder` if there is one, which must have been made by an equal conversion.
    fn reuse(&self, folder: &Path, memory: &Memory, watch: &Watch) -> Result<Option<Store>> {
        if !folder.join(MANIFEST).exists() {
            return Ok(None);
        }
        let store = Store::open(folder, memory)?;
        if let Some(difference) = self.difference(&store, watch)? {
            let remedy = message!["choose another folder, or pass ", Error::replacing(), " to replace it"];
            return Err(Error::input(folder, format!("holds a store made {difference}"), remedy));
        }
        log::info!("{}: reusing the store already made from this input", folder.display());
        Ok(Some(store))
    }

    /// Reads every input whose number leaves `index` when divided by `of`, for a later [`Self::run`] in
    /// `folder`. Other processes may read the other shares meanwhile.
    pub fn read_share(
        &self,
        folder: &Path,
        existing: Existing,
        (index, of): (usize, usize),
        memory: &Memory,
        watch: &Watch,
    ) -> Result<AfterShare> {
        let outputs = Outputs::default().sparing(self.files());
        let folder = outputs.shared_folder(folder, &STORE)?;
        if of == 1 {
            return Ok(AfterShare::Unread(0));
        }
        if let Some(store) = self.finished_store(&folder, existing, memory, watch)? {
            return Ok(AfterShare::Reused(Box::new(store)));
        }
        let key = format!("{}-{of}", self.key());
        let place = |index: usize| shares::folder(&folder, &key, index);
        if !shares::is_done(&place(index)) {
            let share = outputs.folder(&place(index), &STORE)?;
            let context =
                Context { first_position: 0, memory, watch, check_shape: &Need::check_for_later(memory) };
            let sources = Source::ready(&self.sources, &share, watch)?;
            let read = sources
                .iter()
                .skip(index)
                .step_by(of)
                .try_for_each(|own| own.read(&share, context).map(drop));
            if read.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
                share.clear_work()?;
            }
            read.and_then(|()| shares::mark_done(&share))?;
            watch.note_advance();
        }
        Ok(AfterShare::Unread((0..of).filter(|&index| !shares::is_done(&place(index))).count()))
    }

    /// The store at `folder`, if it is finished and may be kept. It is only read, so many jobs may share it
    /// without the lock.
    fn finished_store(
        &self,
        folder: &Path,
        existing: Existing,
        memory: &Memory,
        watch: &Watch,
    ) -> Result<Option<Store>> {
        let store = if existing == Existing::Keep { self.reuse(folder, memory, watch)? } else { None };
        // A process that was killed at its very end has left its work. Anyone who can may clear it.
        if store.is_some()
            && folder.join(WORK).exists()
            && let Ok(own) = Outputs::default().sparing(self.files()).folder(folder, &STORE)
        {
            shares::remove(folder)?;
            own.clear_work()?;
        }
        Ok(store)
    }

    /// Makes the store at `folder`, or goes on with the unfinished one there.
    pub fn run(&self, folder: &Path, existing: Existing, memory: &Memory, watch: &Watch) -> Result<Store> {
        let outputs = Outputs::default().sparing(self.files());
        let folder = outputs.shared_folder(folder, &STORE)?;
        if let Some(store) = self.finished_store(&folder, existing, memory, watch)? {
            return Ok(store);
        }
        let own = outputs.folder(&folder, &STORE)?;
        // Another process may have finished it meanwhile.
        if existing == Existing::Keep
            && let Some(store) = self.reuse(&folder, memory, watch)?
        {
            return Ok(store);
        }
        own.check_writable()?;
        part::remove_first_release_parts(&own, &folder.join(WORK))?;
        shares::take_over(&own)?;
        let outcome = self.build(&own, memory, watch);
        let is_work_useless = match &outcome {
            Ok(()) => true,
            Err(Error::NotEnoughMemory { .. }) => false,
            // Where there are several inputs, those that were read may serve once the bad one is mended.
            Err(e) => {
                e.kind() == ErrorKind::Damaged || (e.kind() == ErrorKind::Invalid && self.sources.len() == 1)
            }
        };
        if is_work_useless {
            shares::remove(&folder)?;
            own.clear_work()?;
        }
        outcome?;
        watch.note_advance();
        Store::open(&folder, memory)
    }

    /// Reads the names alone. No filter may be set.
    pub fn inspect(&self, memory: &Memory, watch: &Watch) -> Result<InputInfo> {
        if self.recipe.filters != Default::default() {
            return Err(Error::setting("filters apply only when converting", "leave them out"));
        }
        let mut notes = Notes::default();
        let listing = Listing::read(
            &self.sources,
            |parts, notes| align::align(parts, self.recipe, memory, notes),
            &mut notes,
            memory,
            watch,
        )?;
        let cells = TableReader::open(&listing.tables.cells)?;
        let features = TableReader::open(&listing.tables.features)?;
        Ok(InputInfo {
            cells: cells.rows(),
            features: features.rows(),
            first_cell: cells.name_at(0)?,
            first_feature: features.name_at(0)?,
            annotations: cells.names().split_off(1),
            notes: notes.all,
        })
    }

    fn build(&self, folder: &OwnFolder, memory: &Memory, watch: &Watch) -> Result<()> {
        let context =
            Context { first_position: 0, memory, watch, check_shape: &Need::check_for_later(memory) };
        let mut notes = Notes::default();
        let sources = Source::ready(&self.sources, folder, watch)?;
        let samples = sample_names(&sources);
        let mut parts = read_all(&sources, folder, context, &mut notes)?;
        let began = Instant::now();
        let mut contents: Vec<Stamp> = parts.iter().flat_map(|part| part.stamps.clone()).collect();
        contents.dedup_by_key(|stamp| stamp.path());
        for list in self.recipe.filters.lists() {
            contents.push(Stamp::take(list, watch)?);
        }
        let all_cells: usize = parts.iter().map(|part| part.names.cells).sum();
        let listed: usize = parts.iter().map(|part| part.names.features).sum();
        let widest = parts.iter().map(|part| part.names.features).max().unwrap_or(0);
        let need = Need::of(all_cells, listed, widest);
        need.check(memory)?;
        let selection = memory.run_within(&need.parts[1..2], need.per_thread, || {
            if let Some(kept) = self.kept {
                return kept.select(parts.swap_remove(0)).ok_or_else(|| other_shape(self.first_input()));
            }
            let mut selection = align::align(parts, self.recipe, memory, &mut notes)?;
            self.rules.apply(&mut selection, &samples, memory, watch, &mut notes)?;
            Ok(selection)
        })?;
        let cells = selection.cells();
        if cells > MAX_SIDE {
            let cause = format!("{cells} cells are above the limit of {MAX_SIDE}");
            return Err(Error::setting(cause, "convert fewer inputs"));
        }
        let provenance = Provenance {
            description: self.description.clone(),
            essentials: (self.essentials != self.description).then(|| self.essentials.clone()),
            object_counts: self.sources[0].counts.clone(),
            kept: Kept::of(&selection),
            contents: Some(contents),
            samples: self.samples.clone(),
            unpacked_samples: (samples != self.samples).then(|| samples.clone()),
            unmeasured: Some(
                selection
                    .members
                    .iter()
                    .map(|member| provenance::unmeasured_by(member, selection.features))
                    .collect(),
            ),
        };
        let need = Need::of(all_cells, listed, selection.features);
        memory.run_within(&need.parts, need.per_thread, || {
            let builder = StoreBuilder::new(
                folder,
                build_key(&selection),
                selection.features,
                selection.nonzeros(),
                watch,
            )?;
            if builder.batches() > 0 {
                watch.allow_for_preparation(began);
            }
            let (counts, names) = rayon::join(
                || write_counts(&selection, builder, memory, watch),
                || write_names(&selection, &samples, folder, &watch.without_deadline()),
            );
            let counts = counts?;
            if let Some(empty) = counts.matrix.totals.describe_empty() {
                notes.add(format!("{empty} keep their rows"));
            }
            counts.commit(
                folder,
                names?,
                Origin { recipe: serde_json::json!(provenance).to_string(), notes: notes.all },
            )
        })
    }
}

/// Changes whenever the batches of the selection's counts do.
fn build_key(selection: &Selection) -> String {
    let mut digest = Digest::default();
    for member in &selection.members {
        let chunks = &member.part.chunks;
        digest = digest.followed_by(digest_of(chunks));
        digest.extend(&chunks.len().to_le_bytes());
        digest.extend(bytemuck::cast_slice(&member.keep));
        digest.extend(bytemuck::cast_slice(&member.places));
    }
    format!("{} {digest:?}", selection.features)
}

fn write_counts(
    selection: &Selection,
    mut builder: StoreBuilder,
    memory: &Memory,
    watch: &Watch,
) -> Result<BuiltCounts> {
    selection.scan_from(builder.batches(), |rows| {
        watch.show("writing rows", builder.batches(), selection.batches());
        builder.push(&rows)
    })?;
    builder.finish(memory.spare())
}

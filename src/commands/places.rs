//! What a command reads, and where it writes.

use std::path::{Path, PathBuf};
use std::time::Duration;

use topicstream_exchange::convert::{AfterShare, Conversion, Recipe};
use topicstream_exchange::read::Counts;
use topicstream_store::output::kinds::FolderKind;
use topicstream_store::output::{self, Existing, OutputFile, Outputs};
use topicstream_store::store::Store;
use topicstream_store::{Error, Memory, Result, message, option};

use crate::run::Attempt;

/// How often a process looks whether another has finished converting their common input.
const WAITING_STEP: Duration = Duration::from_millis(200);

/// Each rank reads a share of the inputs, and then the first builds the store.
pub(super) fn convert_together(
    conversion: &Conversion,
    place: &Path,
    existing: Existing,
    Attempt { memory, watch, team }: &Attempt,
) -> Result<Store> {
    let read = conversion.read_share(place, existing, (team.rank(), team.size()), memory, watch);
    let built = match team.stop_together(read)? {
        AfterShare::Reused(store) => Ok(Some(*store)),
        AfterShare::Unread(_) => {
            (team.rank() == 0).then(|| conversion.run(place, existing, memory, watch)).transpose()
        }
    };
    let built = team.stop_together(built)?;
    output::look_again(place);
    built.map_or_else(|| Store::open(place, memory), Ok)
}

/// The tasks of a job array all arrive here at once. One converts, and the others wait.
fn convert_or_wait(
    conversion: &Conversion,
    place: &Path,
    existing: Existing,
    attempt: &Attempt,
) -> Result<Store> {
    let Attempt { memory, watch, team } = attempt;
    if !team.is_alone() {
        return convert_together(conversion, place, existing, attempt);
    }
    loop {
        match conversion.run(place, existing, memory, watch) {
            Err(Error::Busy { .. }) if watch.should_pause() => return Err(Error::stopped()),
            Err(Error::Busy { .. }) => watch.show("waiting for another process to convert the input", 0, 0),
            outcome => return outcome,
        }
        std::thread::sleep(WAITING_STEP);
    }
}

/// A file or folder to write.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Output {
    /// Where it goes.
    pub path: PathBuf,
    /// What to do if it is there already.
    pub existing: Existing,
}

impl Output {
    /// An output that keeps what is already there.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), existing: Existing::Keep }
    }

    /// An output that replaces what is already there, unless that is an input or a part of other work.
    pub fn replacing(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), existing: Existing::Replace }
    }

    pub(super) fn file(&self, outputs: &Outputs) -> Result<OutputFile> {
        outputs.file(&self.path, self.existing)
    }
}

/// Counts to work on: a store, or anything that can be converted into one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Input<'a> {
    /// The counts.
    pub counts: Counts<'a>,
    /// How to convert them.
    pub recipe: Recipe,
    /// Where to keep the store that they are converted into. A fit and a choice of K by default keep it
    /// beside their output and find it there again; a projection by default does not keep it.
    pub store: Option<PathBuf>,
}

impl<'a> Input<'a> {
    /// Counts that are converted without options.
    pub fn new(counts: Counts<'a>) -> Self {
        Self { counts, recipe: Recipe::default(), store: None }
    }

    /// What messages call it.
    pub(super) fn name(&self) -> PathBuf {
        match &self.counts {
            Counts::Paths(paths) if !paths.is_empty() => paths[0].clone(),
            _ => "the new cells".into(),
        }
    }

    /// The store, if the counts are one already.
    pub(super) fn ready_store(&self, memory: &Memory) -> Result<Option<Store>> {
        let Counts::Paths(paths) = &self.counts else { return Ok(None) };
        let [path] = &paths[..] else { return Ok(None) };
        if !Store::is_at(path) {
            return Ok(None);
        }
        // How features are matched still matters to a projection.
        let mut unused = self.recipe.clone();
        unused.matching = Default::default();
        if unused != Recipe::default() {
            return Err(Error::input(
                path,
                "is already a store, so options for reading and filtering cannot apply",
                "give them when converting",
            ));
        }
        if self.store.as_ref().is_some_and(|store| output::resolve(store).ok() != output::resolve(path).ok())
        {
            log::warn!("{}: is already a store, so no other is made", path.display());
        }
        Store::open(path, memory).map(Some)
    }

    /// The store for work that goes into `output`, a folder of the given kind.
    pub(super) fn store_for(&self, output: &Output, kind: &FolderKind, attempt: &Attempt) -> Result<Store> {
        let Attempt { memory, watch, .. } = attempt;
        // A refusal should not come only after a long conversion.
        let folder = Outputs::default().shared_folder(&output.path, kind)?;
        if let Some(store) = self.ready_store(memory)? {
            return Ok(store);
        }
        let conversion = Conversion::new(&self.counts, &self.recipe)?.for_any_annotations(memory, watch)?;
        let place = match &self.store {
            Some(place) => output::resolve(place)?,
            None => conversion.place_in(output::parent(&folder), memory, watch)?,
        };
        if place == folder {
            let remedy = message!["give ", option("store"), " a folder of its own"];
            return Err(Error::input(
                &output.path,
                format!("cannot be both the store and the {}", kind.name),
                remedy,
            ));
        }
        // Replacing the output also mends a damaged store.
        let is_damaged = |place: &Path| {
            matches!(
                Store::open(place, memory).and_then(|store| store.verify(memory, watch)),
                Err(Error::Damaged { .. })
            )
        };
        let existing = if output.existing == Existing::Replace && is_damaged(&place) {
            Existing::Replace
        } else {
            Existing::Keep
        };
        let mut store = convert_or_wait(&conversion, &place, existing, attempt)?;
        conversion.update_annotations(&mut store, memory, watch).map(|()| store)
    }
}

//! Finds a run's store and the files that it rests on.

use std::path::Path;

use topicstream_exchange::convert::source_files;
use topicstream_exchange::read::SourceFile;
use topicstream_store::checkpoint::Checkpoints;
use topicstream_store::output::kinds::{MANIFEST, RUN, SUMMARY};
use topicstream_store::output::{self, Outputs};
use topicstream_store::store::Store;
use topicstream_store::{Error, Memory, Result, message, option};

use super::state::{Data, Header};
use super::wire;

/// Whether `folder` is a run, even an unfinished or damaged one.
pub fn is_run(folder: &Path) -> bool {
    let has_parts = folder.join(SUMMARY).exists() || !Checkpoints::of(folder).files().is_empty();
    RUN.is_at(folder) || (has_parts && !folder.join(MANIFEST).exists())
}

pub fn no_checkpoint(folder: &Path) -> Error {
    Error::input(folder, "has no checkpoint to resume from", "start the fit again")
}

/// Refuses a store that holds other counts than the work in `folder` was started on.
pub fn require_same_data(recorded: &Data, store: &Store, folder: &Path) -> Result<()> {
    let found = Data::of(&store.matrix);
    if found.fingerprint == recorded.fingerprint {
        return Ok(());
    }
    let describe = |Data { cells, features, nonzeros, fingerprint, .. }: &Data| {
        format!("{cells} cells, {features} features, {nonzeros} nonzeros, fingerprint {fingerprint}")
    };
    let cause = format!(
        "was started on different data ({}) than the store {} ({})",
        describe(recorded),
        store.folder.display(),
        describe(&found)
    );
    Err(Error::input(folder, cause, "give the store that it was started on, or choose another folder"))
}

/// The store where the header says, or else beside or within the run, in case they were moved together.
fn find_store(header: &Header, run: &Path) -> Option<std::path::PathBuf> {
    let name = header.store.file_name()?;
    let beside = output::parent(&output::resolve(run).ok()?).join(name);
    [header.store.clone(), beside, run.join(name)].into_iter().find(|path| Store::is_at(path))
}

/// Opens the store of `run`: the one `given`, or else the one that it records.
pub fn open_store(given: Option<&Path>, header: &Header, run: &Path, memory: &Memory) -> Result<Store> {
    let Some(path) = given.map(Path::to_owned).or_else(|| find_store(header, run)) else {
        let cause = format!("its store is no longer at {}", header.store.display());
        return Err(Error::input(run, cause, message!["say where the store is now with ", option("store")]));
    };
    let store = Store::open(&path, memory)?;
    require_same_data(&header.data, &store, run).map(|()| store)
}

fn sparing(outputs: Outputs, files: &[SourceFile]) -> Outputs {
    let outputs = outputs.sparing(files.iter().map(|file| &file.path));
    files.iter().fold(outputs, |outputs, file| outputs.sparing_moved(file.bytes, file.modification_time()))
}

/// Adds to `outputs` the protection of the files that the store at `store` was made from, if it is one.
pub fn sparing_store_sources(outputs: Outputs, store: &Path) -> Outputs {
    sparing(outputs, &Store::origin_of(store).map(|origin| source_files(&origin.recipe)).unwrap_or_default())
}

/// The header of `run`, finished or not, if it can be read.
pub fn header_of(run: &Path) -> Option<Header> {
    let from_checkpoint = || Checkpoints::of(run).load(wire::read_header).ok().flatten();
    wire::read_summary(run).ok().map(|summary| summary.header).or_else(from_checkpoint)
}

/// Outputs that spare the files which `run` was fitted to.
pub fn outputs_for(run: &Path) -> Outputs {
    sparing_run_sources(Outputs::default(), run)
}

/// Adds to `outputs` the protection of the files which `run` was fitted to.
pub fn sparing_run_sources(outputs: Outputs, run: &Path) -> Outputs {
    let Some(header) = header_of(run) else { return outputs };
    let outputs = sparing(outputs, &header.sources);
    find_store(&header, run)
        .into_iter()
        .fold(outputs, |outputs, store| sparing_store_sources(outputs, &store))
}

//! The hidden folders within a store in which several processes each read a share of its inputs. Whoever
//! then builds the store takes their parts over, and so finds those inputs read.

use std::path::{Path, PathBuf};
use std::time::Duration;

use topicstream_store::output::kinds::{STORE, WORK};
use topicstream_store::output::{Outputs, OwnFolder, entries};
use topicstream_store::{Error, Result};

const PREFIX: &str = ".share-";
/// The work file that marks a share as read.
const DONE: &str = "done";

/// The folder of share number `index` of the conversion that `key` stands for.
pub fn folder(store: &Path, key: &str, index: usize) -> PathBuf {
    store.join(format!("{PREFIX}{key}-{index}"))
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

pub fn is_done(share: &Path) -> bool {
    entries(&share.join(WORK)).iter().any(|path| name_of(path).ends_with(DONE))
}

pub fn mark_done(share: &OwnFolder) -> Result<()> {
    share.work().draft(DONE)?.commit().map(drop)
}

/// Calls `visit` with each share in `store` that no other process is writing.
fn each_free(store: &Path, mut visit: impl FnMut(OwnFolder) -> Result<()>) -> Result<()> {
    for path in
        entries(store).into_iter().filter(|path| name_of(path).starts_with(PREFIX) && STORE.is_at(path))
    {
        let mut claim = Outputs::default().folder(&path, &STORE);
        if matches!(claim, Err(Error::Busy { .. })) && is_done(&path) {
            // Its process has ended its work, and is about to let go.
            std::thread::sleep(Duration::from_secs(1));
            claim = Outputs::default().folder(&path, &STORE);
        }
        match claim {
            Err(Error::Busy { .. }) => {}
            claim => visit(claim?)?,
        }
    }
    Ok(())
}

/// Moves the parts of the shares that are done into the work folder of `store`.
pub fn take_over(store: &OwnFolder) -> Result<()> {
    let own = store.work();
    each_free(store.path(), |share| {
        if !is_done(share.path()) {
            return Ok(());
        }
        let theirs = share.work();
        let is_part = |name: &String| name != DONE && !name.starts_with("unpacked-");
        let names = theirs.names().into_iter().filter(is_part);
        // A record vouches for the other files of its part, so it goes first and comes last.
        let (records, files): (Vec<String>, Vec<String>) = names.partition(|name| name.ends_with(".saved"));
        records.iter().try_for_each(|name| own.remove(name))?;
        files.iter().chain(&records).try_for_each(|name| own.take(name, &theirs))
    })
}

/// Removes the shares of a store that has been built.
pub fn remove(store: &Path) -> Result<()> {
    each_free(store, OwnFolder::dissolve)
}

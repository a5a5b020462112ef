//! The files that a locked folder keeps besides its fixed ones. Their names carry its ledger's random tag,
//! which proves them topicstream's.

use std::fs;
use std::path::{Path, PathBuf};

use super::kinds::WORK;
use super::{Draft, disk};
use crate::{Error, IoContext, Result};

/// The means to write them. The holder of the lock may pass its tag to the processes that work with it.
pub struct WorkFiles {
    folder: PathBuf,
    tag: String,
}

impl WorkFiles {
    /// Those of the locked `folder` whose ledger has this `tag`.
    pub fn of(folder: &Path, tag: String) -> Self {
        Self { folder: folder.join(WORK), tag }
    }

    /// A name that no other work file has had.
    pub fn new_name() -> String {
        disk::random_tag()
    }

    /// The folder that they lie in, which is created if need be.
    pub fn folder(&self) -> Result<&Path> {
        if self.folder.symlink_metadata().is_ok_and(|found| !found.is_dir()) {
            return Err(Error::foreign_file(&self.folder));
        }
        fs::create_dir_all(&self.folder).writing(&self.folder).map(|()| self.folder.as_path())
    }

    /// What the file `name` is called on disk.
    pub fn file_name(&self, name: &str) -> String {
        format!("{}-{name}", self.tag)
    }

    /// Where the file `name` lies.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(self.file_name(name))
    }

    /// Starts the file `name`, which appears once it is committed.
    pub fn draft(&self, name: &str) -> Result<Draft> {
        self.folder()?;
        self.draft_of(&self.path(name))
    }

    /// A draft of `path` whose name shows that it belongs to this folder.
    pub(super) fn draft_of(&self, path: &Path) -> Result<Draft> {
        Draft::beside(path, &self.file_name(&disk::random_tag()))
    }

    /// The names of the plain files that there are.
    pub fn names(&self) -> Vec<String> {
        let files = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        let plain = files.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
        let prefix = self.file_name("");
        plain
            .filter_map(|entry| Some(entry.file_name().to_str()?.strip_prefix(&prefix)?.to_owned()))
            .collect()
    }

    /// Removes the file `name`, if it is there.
    pub fn remove(&self, name: &str) -> Result<()> {
        disk::remove_file(&self.path(name))
    }

    /// Moves the file `name` here from `other`.
    pub fn take(&self, name: &str, other: &Self) -> Result<()> {
        self.folder()?;
        disk::rename(&other.path(name), &self.path(name))
    }
}

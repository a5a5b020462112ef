//! Decides where a command may write or delete. No other module creates, renames or removes a file.
//!
//! The rules:
//!
//! - A path is resolved before it is judged, so `..` and symbolic links hide nothing.
//! - No output replaces an input, or a part of a store, a run or a `select-k` folder.
//! - A file that the user named as the output is replaced only if they ask for that.
//! - Any other file is replaced or removed only if its contents, or a record made when it was
//!   written, prove that topicstream wrote it.
//! - A folder is removed only once it is empty.

mod disk;
mod draft;
mod folder;
pub mod kinds;
mod ledger;
mod resolve;
#[cfg(test)]
mod tests;
mod work_files;

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub use self::draft::Draft;
pub use self::folder::{OwnFolder, entries};
use self::kinds::FolderKind;
pub use self::resolve::{parent, resolve};
pub use self::work_files::WorkFiles;
use crate::{Error, IoContext, Result};

/// What to do about an output that is already there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Existing {
    /// Leave it. Equal work is reused or continued, and anything else is an error.
    #[default]
    Keep,
    /// Replace it, unless it is an input or a part of some other run or store.
    Replace,
}

/// Tells from a file's contents whether topicstream wrote it.
pub type Proof<'a> = &'a dyn Fn(&Path) -> bool;

/// Hands out the places that one command may write.
#[derive(Clone, Default)]
pub struct Outputs {
    /// Each input, and what the file system knows of it.
    inputs: Vec<(PathBuf, Metadata)>,
    /// The size and modification time of inputs that were read earlier and may have moved since.
    earlier_inputs: Vec<(u64, std::time::SystemTime)>,
}

fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

impl Outputs {
    /// Protects these files from being replaced or removed.
    #[must_use]
    pub fn sparing(mut self, inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Self {
        let with_metadata = |path: &Path| Some((path.to_owned(), path.metadata().ok()?));
        self.inputs.extend(inputs.into_iter().filter_map(|path| with_metadata(path.as_ref())));
        self
    }

    /// Protects any file of this size and modification time: an input, under whatever name it has now.
    #[must_use]
    pub fn sparing_moved(mut self, bytes: u64, modified: std::time::SystemTime) -> Self {
        self.earlier_inputs.push((bytes, modified));
        self
    }

    fn refuse_input(&self, path: &Path) -> Result<()> {
        let Ok(found) = path.metadata() else { return Ok(()) };
        let has_moved_here =
            found.modified().is_ok_and(|time| self.earlier_inputs.contains(&(found.len(), time)));
        if has_moved_here || self.inputs.iter().any(|input| is_same_file(&input.1, &found)) {
            return Err(Error::output_refused(path, "is an input of this work, and would be lost"));
        }
        Ok(())
    }

    /// Resolves the path of a file, and refuses one where no file may ever be written.
    fn check_file(&self, path: &Path) -> Result<PathBuf> {
        let path = resolve(path)?;
        self.refuse_input(&path)?;
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Error::output_refused(&path, "is a folder, a pipe or a device, not a regular file"));
        }
        Ok(path)
    }

    /// The file at `path`, which the user named.
    pub fn file(&self, path: &Path, existing: Existing) -> Result<OutputFile> {
        // A run may keep a part elsewhere through a link, so the link's own place counts too.
        if let Some(name) = path.file_name() {
            kinds::refuse_part(&resolve(parent(path))?.join(name))?;
        }
        let resolved = self.check_file(path)?;
        kinds::refuse_part(&resolved)?;
        if resolved.exists() && existing == Existing::Keep {
            return Err(Error::OutputExists { path: path.to_owned() });
        }
        Ok(OutputFile { was_absent: !resolved.exists(), path: resolved })
    }

    /// A file whose name topicstream chose. One that is already there must pass `proof`.
    pub fn own_file(&self, path: &Path, proof: Proof) -> Result<OutputFile> {
        let path = self.check_file(path)?;
        if path.exists() && !proof(&path) {
            return Err(Error::foreign_file(&path));
        }
        Ok(OutputFile { path, was_absent: false })
    }

    /// Removes the file at `path` if it passes `proof` and is no input. Any other is left alone.
    pub fn remove_own(&self, path: &Path, proof: Proof) -> Result<()> {
        let is_plain_file = path.symlink_metadata().is_ok_and(|found| found.is_file());
        if is_plain_file && self.refuse_input(path).is_ok() && proof(path) {
            disk::remove_file(path)?;
        }
        Ok(())
    }

    /// Resolves the path of a folder that several processes fill at once. It must be new, empty, or
    /// of this kind already. Nothing is written.
    pub fn shared_folder(&self, path: &Path, kind: &FolderKind) -> Result<PathBuf> {
        let path = resolve(path)?;
        kinds::refuse_part(&path)?;
        kind.refuse_occupied(&path)?;
        Ok(path)
    }

    /// Takes and locks a folder, which must be new, empty, or of this kind already.
    pub fn folder(&self, path: &Path, kind: &'static FolderKind) -> Result<OwnFolder> {
        OwnFolder::claim(self.shared_folder(path, kind)?, kind, self.clone())
    }
}

/// A place where a file may be written.
pub struct OutputFile {
    path: PathBuf,
    /// If so, a file that appears here during the work is someone else's.
    was_absent: bool,
}

impl OutputFile {
    /// The resolved path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Starts the file, and creates its folder if need be.
    pub fn draft(&self) -> Result<Draft> {
        let folder = parent(&self.path);
        fs::create_dir_all(folder).writing(folder)?;
        let draft = Draft::beside(&self.path, &disk::random_tag())?;
        Ok(if self.was_absent { draft.never_replacing() } else { draft })
    }

    /// Writes the whole file at once.
    pub fn write(&self, contents: &[u8]) -> Result<()> {
        let mut draft = self.draft()?;
        draft.append(contents)?;
        draft.commit().map(drop)
    }

    /// Makes a scratch folder on the same disk.
    pub fn scratch(&self) -> Result<Scratch> {
        Scratch::within(self.path.ancestors().find(|place| place.is_dir()).unwrap_or(&self.path))
    }
}

/// A new hidden folder with a random name, which goes when the value is dropped.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    /// Makes one within `folder`.
    pub fn within(folder: &Path) -> Result<Self> {
        tempfile::Builder::new().prefix(".topicstream-").tempdir_in(folder).map(Self).writing(folder)
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        self.0.path()
    }
}

/// Makes this machine see what another has just put in `folder`. A network file system remembers that a
/// name was missing until the folder that would hold it is opened.
pub fn look_again(folder: &Path) {
    [parent(folder), folder].into_iter().for_each(|place| drop(fs::read_dir(place)));
}

/// Removes a folder if it is empty, and so holds nothing that could be lost.
pub fn remove_if_empty(folder: &Path) {
    // Failure means that it holds something, or is not there.
    let _ = fs::remove_dir(folder);
}

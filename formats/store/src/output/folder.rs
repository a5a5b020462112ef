//! A store, run or trial that this process has locked and may change.

use std::fs::{self, File, TryLockError};
use std::path::{Component, Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use rayon::prelude::*;

use super::kinds::{FolderKind, OPTIONAL, Opening, WORK};
use super::ledger::{self, Ledger};
use super::{Draft, Outputs, WorkFiles, disk, is_same_file, remove_if_empty};
use crate::digest::Digest;
use crate::{Error, IoContext, Result};

/// Whose a file is, judging by its first bytes and by the ledger.
#[derive(PartialEq)]
enum Standing {
    Absent,
    /// It starts with a magic.
    Proven,
    /// Topicstream wrote a file of this name and sort here. A checksum tells whether this is it.
    Likely,
    Foreign,
}

/// The exclusive right to write a folder. The kernel withdraws it when the process ends.
pub struct OwnFolder {
    path: PathBuf,
    kind: &'static FolderKind,
    outputs: Outputs,
    ledger: Mutex<Ledger>,
    /// Whether the folder was of its kind before this claim.
    was_ours: bool,
    /// Declared last, so that it is released after all cleaning up.
    _lock: Lock,
}

/// A locked file. If the folder holds nothing else in the end, the lock leaves no trace.
struct Lock {
    path: PathBuf,
    /// The folders that were made for it, innermost first.
    created: Vec<PathBuf>,
    _file: File,
}

impl Lock {
    fn acquire(folder: &Path, kind: &FolderKind) -> Result<Self> {
        let path = folder.join(kind.lock_name());
        let created = folder.ancestors().take_while(|place| !place.exists()).map(Path::to_owned).collect();
        if path.symlink_metadata().is_ok() && !path.is_file() {
            return Err(Error::foreign_file(&path));
        }
        fs::create_dir_all(folder).writing(folder)?;
        let file = File::options().append(true).create(true).open(&path).writing(&path)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::Busy { path: folder.to_owned() }),
            Err(TryLockError::Error(e)) => log::warn!(
                "{}: this file system has no locks ({e}); do not let two processes write here",
                folder.display()
            ),
        }
        // The last holder may have removed the file between our opening and our locking it.
        let held = file.metadata().reading(&path)?;
        if !path.metadata().is_ok_and(|found| is_same_file(&found, &held)) {
            return Err(Error::Busy { path: folder.to_owned() });
        }
        Ok(Self { path, created, _file: file })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let is_alone = fs::read_dir(super::parent(&self.path)).is_ok_and(|entries| entries.count() == 1);
        if is_alone && self.path.symlink_metadata().is_ok_and(|found| found.len() == 0) {
            let _ = fs::remove_file(&self.path);
            self.created.iter().for_each(|folder| remove_if_empty(folder));
        }
    }
}

/// What is in `folder`; nothing if it cannot be read.
pub fn entries(folder: &Path) -> Vec<PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

impl OwnFolder {
    pub(super) fn claim(path: PathBuf, kind: &'static FolderKind, outputs: Outputs) -> Result<Self> {
        let lock = Lock::acquire(&path, kind)?;
        let was_ours = kind.is_at(&path);
        // The first release kept no ledger. Its files are listed without checksums, until `vouch` gives them.
        let inherited = || {
            let present =
                kind.files.iter().filter(|file| !OPTIONAL.contains(&file.0) && path.join(file.0).exists());
            present
                .filter(|_| kind.is_marked(&path))
                .map(|file| (file.0.to_owned(), Digest::default()))
                .collect()
        };
        let ledger = Mutex::new(Ledger::open(&path, kind.name, inherited)?);
        let this = Self { path, kind, outputs, ledger, was_ours, _lock: lock };
        // These are the drafts of a process that was killed.
        this.remove_tagged(&this.path, &[])?;
        Ok(this)
    }

    /// The resolved path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The outputs of the command that holds the folder.
    pub fn outputs(&self) -> &Outputs {
        &self.outputs
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Records that topicstream wrote these files, as a sound manifest or summary attests.
    pub fn vouch(&self, files: Vec<(String, Digest)>) -> Result<()> {
        self.ledger().record(files)
    }

    fn standing(&self, name: &str) -> Standing {
        let path = self.path.join(name);
        let opening = self.kind.files.iter().find(|file| file.0 == name).expect("a file of this kind").1;
        let is_listed = !self.ledger().digests(name).is_empty();
        match (opening, opening.is_in(&path)) {
            _ if path.symlink_metadata().is_err() => Standing::Absent,
            (Opening::Magic(_), true) => Standing::Proven,
            (Opening::Magic(_), false)
                if path.is_file() && (is_listed || self.kind.is_marked(&self.path)) =>
            {
                Standing::Likely
            }
            (Opening::Usual(_), true) if is_listed => Standing::Likely,
            _ => Standing::Foreign,
        }
    }

    fn check_replaceable(&self, name: &str) -> Result<Standing> {
        let path = self.path.join(name);
        self.outputs.refuse_input(&path)?;
        match self.standing(name) {
            Standing::Foreign => Err(Error::foreign_file(&path)),
            standing => Ok(standing),
        }
    }

    /// Finds out before the work, not after it, whether all the folder's files can be written.
    pub fn check_writable(&self) -> Result<()> {
        self.check_files(self.kind.files.iter().map(|file| file.0).filter(|name| !OPTIONAL.contains(name)))
    }

    /// Like [`Self::check_writable`], for these files.
    pub fn check_files<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Result<()> {
        names.into_iter().try_for_each(|name| self.check_replaceable(name).map(drop))
    }

    /// Makes sure that nothing is lost if `name` is replaced. A file of topicstream's that has changed
    /// may be damaged or may have been edited, so it is kept under another name.
    fn make_way(&self, name: &str) -> Result<()> {
        let path = self.path.join(name);
        if self.check_replaceable(name)? != Standing::Likely {
            return Ok(());
        }
        let digests = self.ledger().digests(name);
        if digests.contains(&Digest::of_file(&path)?) {
            return Ok(());
        }
        let mut candidates = (1..).map(|number| self.path.join(format!("{name}.changed-{number}")));
        let aside = candidates.find(|path| path.symlink_metadata().is_err()).expect("a free name");
        log::warn!("{}: is not as topicstream wrote it, and is kept as {}", path.display(), aside.display());
        disk::rename(&path, &aside)
    }

    /// Removes one of the folder's files.
    pub fn remove(&self, name: &str) -> Result<()> {
        if OPTIONAL.contains(&name) && self.standing(name) == Standing::Foreign {
            return Ok(());
        }
        self.make_way(name)?;
        let path = self.path.join(name);
        if path.exists() { disk::remove_file(&path) } else { Ok(()) }
    }

    /// Gives one of the folder's files the name of another, which it replaces.
    pub fn rename(&self, from: &str, to: &str) -> Result<()> {
        self.make_way(from)?;
        self.make_way(to)?;
        let from = self.path.join(from);
        if from.exists() { disk::rename(&from, &self.path.join(to)) } else { Ok(()) }
    }

    /// Starts one of the folder's files, for [`Self::commit`] or [`Self::replace_all`].
    pub fn draft(&self, name: &str) -> Result<Draft> {
        self.work().draft_of(&self.path.join(name))
    }

    fn name_of(draft: &Draft) -> String {
        draft.path().file_name().unwrap_or_default().to_string_lossy().into_owned()
    }

    /// Puts a file that starts with a magic in place.
    pub fn commit(&self, draft: Draft) -> Result<()> {
        self.make_way(&Self::name_of(&draft))?;
        draft.commit().map(drop)
    }

    /// Puts files in place, and then `marker`, which makes them a whole. The earlier files stay whole
    /// until the new ones are all on disk, and no moment shows a mixture under a marker.
    pub fn replace_all(&self, mut drafts: Vec<Draft>, marker: Draft) -> Result<()> {
        self.check_writable()?;
        drafts.par_iter_mut().try_for_each(Draft::sync)?;
        self.vouch(drafts.iter().chain([&marker]).map(|d| (Self::name_of(d), d.digest())).collect())?;
        self.remove(&Self::name_of(&marker))?;
        for draft in drafts {
            self.make_way(&Self::name_of(&draft))?;
            draft.commit_unsynced()?;
        }
        disk::sync_folder(&self.path)?;
        marker.commit().map(drop)
    }

    /// The ledger's tag, with which other processes can write work files.
    pub fn tag(&self) -> String {
        self.ledger().tag.clone()
    }

    /// The folder's work files.
    pub fn work(&self) -> WorkFiles {
        WorkFiles::of(&self.path, self.tag())
    }

    /// Starts the file `inner` within the work folder `name`. A path that could lead out of that is refused.
    pub fn nested_work_draft(&self, name: &str, inner: &Path) -> Result<Draft> {
        if !inner.components().all(|part| matches!(part, Component::Normal(_))) {
            return Err(Error::output_refused(inner, "lies outside the folder for unfinished work"));
        }
        self.work().folder()?;
        let path = self.work().path(name).join(inner);
        fs::create_dir_all(super::parent(&path)).writing(&path)?;
        self.work().draft_of(&path)
    }

    /// Opens a work file that outlasts the process, at the point where its digest was `written`. If it
    /// is committed, it becomes the folder's file `name`.
    pub fn growing_draft(&self, name: &str, written: Digest) -> Result<Draft> {
        self.work().folder()?;
        Draft::lasting(&self.path.join(name), self.work().path(name), written)
    }

    /// Removes all work files.
    pub fn clear_work(&self) -> Result<()> {
        let folder = self.path.join(WORK);
        self.remove_tagged(&folder, &[])?;
        let prefix = self.work().path("").into_os_string();
        for path in entries(&folder) {
            let is_tagged = path.as_os_str().as_encoded_bytes().starts_with(prefix.as_encoded_bytes());
            if is_tagged && path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
                fs::remove_dir_all(&path).writing(&path)?;
            }
        }
        remove_if_empty(&folder);
        Ok(())
    }

    /// Removes the plain work files, and any drafts of them, whose names on disk start with none of `kept`.
    pub fn clear_work_except(&self, kept: &[String]) -> Result<()> {
        self.remove_tagged(&self.path.join(WORK), kept)?;
        remove_if_empty(&self.path.join(WORK));
        Ok(())
    }

    /// Removes a folder that was claimed only for work files, unless something else has been put in it.
    pub fn dissolve(mut self) -> Result<()> {
        self.clear_work()?;
        self.was_ours = false;
        let path = self.path.clone();
        drop(self);
        remove_if_empty(&path);
        Ok(())
    }

    fn remove_tagged(&self, folder: &Path, kept: &[String]) -> Result<()> {
        let tag = self.tag();
        let is_spent = |path: &Path| {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            name.contains(&tag) && !kept.iter().any(|stem| name.starts_with(stem))
        };
        entries(folder).iter().try_for_each(|path| self.outputs.remove_own(path, &is_spent))
    }
}

impl Drop for OwnFolder {
    /// Gives up the claim to a folder in which nothing came to be written.
    fn drop(&mut self) {
        let has_file = self.kind.files.iter().any(|file| self.path.join(file.0).exists());
        if !self.was_ours && !has_file && !self.path.join(WORK).exists() {
            let _ = fs::remove_file(self.path.join(ledger::NAME));
        }
    }
}

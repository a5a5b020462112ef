//! Writes that survive a kill: write under another name, sync, rename, sync the folder.

use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use super::disk::{self, DiskFile};
use super::resolve::parent;
use crate::digest::{Digest, check_length, open_own};
use crate::{Error, IoContext, Result};

/// Where a draft's contents lie.
enum Place {
    /// In a file without a name.
    Nowhere,
    /// Under a name that goes when the draft is dropped.
    Temporary(PathBuf),
    /// Under a name that stays, so that a later process can go on writing.
    Lasting(PathBuf),
}

/// A file under construction. It takes its name, whole, at [`Self::commit`].
pub struct Draft {
    path: PathBuf,
    place: Place,
    may_replace: bool,
    out: BufWriter<DiskFile>,
    digest: Digest,
}

impl Draft {
    /// Starts a file that will replace `path`. Meanwhile it has a hidden name that ends in `tag`.
    pub(super) fn beside(path: &Path, tag: &str) -> Result<Self> {
        let temporary = path.with_file_name(format!(".topicstream-{tag}.tmp"));
        let file = File::options().read(true).write(true).create_new(true).open(&temporary);
        Ok(Self::new(path, Place::Temporary(temporary), file.writing(path)?))
    }

    /// Goes on with the file at `location` from the point where its digest was `written`.
    pub(super) fn lasting(path: &Path, location: PathBuf, written: Digest) -> Result<Self> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&location);
        let mut file = file.writing(path)?;
        check_length(&location, file.metadata().writing(path)?.len().min(written.bytes), written.bytes)?;
        file.set_len(written.bytes).and_then(|()| file.seek(io::SeekFrom::End(0))).writing(path)?;
        let mut draft = Self::new(path, Place::Lasting(location), file);
        draft.digest = written;
        Ok(draft)
    }

    /// Starts a nameless file in `folder`, which the system removes even after a kill.
    pub fn scratch(folder: &Path) -> Result<Self> {
        Ok(Self::new(folder, Place::Nowhere, tempfile::tempfile_in(folder).writing(folder)?))
    }

    fn new(path: &Path, place: Place, file: File) -> Self {
        let out = BufWriter::with_capacity(1 << 18, DiskFile(file));
        Self { path: path.to_owned(), place, may_replace: true, out, digest: Digest::default() }
    }

    /// Makes the commit fail if a file has taken the name meanwhile.
    pub(super) fn never_replacing(mut self) -> Self {
        self.may_replace = false;
        self
    }

    /// The name that it will take.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where the contents are now, for libraries that open files by name.
    pub fn location(&self) -> &Path {
        match &self.place {
            Place::Nowhere => &self.path,
            Place::Temporary(location) | Place::Lasting(location) => location,
        }
    }

    /// The digest of what has been written.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// Appends `data`.
    pub fn append(&mut self, data: &[u8]) -> Result<()> {
        self.write_all(data).writing(&self.path)
    }

    /// Appends the contents of a file.
    pub fn copy_of(mut self, source: &Path) -> Result<Self> {
        io::copy(&mut open_own(source)?, &mut self).writing(&self.path)?;
        Ok(self)
    }

    /// A handle that reads what has been written.
    pub fn reader(&mut self) -> Result<File> {
        self.out.flush().and_then(|()| self.out.get_ref().0.try_clone()).writing(&self.path)
    }

    /// Forces the contents to disk.
    pub fn sync(&mut self) -> Result<()> {
        self.out.flush().and_then(|()| self.out.get_ref().sync()).writing(&self.path)
    }

    /// Syncs the file and gives it its name.
    pub fn commit(mut self) -> Result<Digest> {
        self.sync()?;
        let folder = parent(&self.path).to_owned();
        let digest = self.commit_unsynced()?;
        disk::sync_folder(&folder).map(|()| digest)
    }

    /// Gives the file its name without syncing it or its folder. After a power cut it may be
    /// incomplete, so its readers must check it.
    pub fn commit_unsynced(mut self) -> Result<Digest> {
        self.out.flush().writing(&self.path)?;
        if !self.may_replace && self.path.symlink_metadata().is_ok() {
            return Err(Error::OutputExists { path: self.path.clone() });
        }
        if self.location() != self.path {
            disk::rename(self.location(), &self.path)?;
        }
        self.place = Place::Nowhere;
        Ok(self.digest)
    }
}

impl Write for Draft {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let written = self.out.write(data)?;
        self.digest.extend(&data[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Place::Temporary(temporary) = &self.place {
            // A leftover is harmless: nothing reads temporary names.
            let _ = fs::remove_file(temporary);
        }
    }
}

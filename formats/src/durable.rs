//! Writes that survive a kill: write, sync, rename, sync the folder. Also folder locks.

use std::fs::{self, File, TryLockError};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::{Error, IoContext, Result};

/// Counts writes, syncs and renames. From the one numbered `TOPICSTREAM_FAIL_AT` on they all fail as
/// on a full disk; at the one numbered `TOPICSTREAM_KILL_AT` the process gets SIGKILL.
#[cfg(feature = "faults")]
fn fault_point() -> io::Result<()> {
    use std::sync::atomic::{AtomicU64, Ordering};
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let now = COUNT.fetch_add(1, Ordering::SeqCst);
    let reached = |name| std::env::var(name).is_ok_and(|v| v.parse().is_ok_and(|at: u64| now >= at));
    if reached("TOPICSTREAM_KILL_AT") {
        std::process::Command::new("sh").args(["-c", "kill -9 $PPID"]).status()?;
    }
    if reached("TOPICSTREAM_FAIL_AT") { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
}

#[cfg(not(feature = "faults"))]
fn fault_point() -> io::Result<()> {
    Ok(())
}

/// The length and CRC-32 of a file's contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    /// Length in bytes.
    pub bytes: u64,
    /// CRC-32 (IEEE).
    pub crc32: u32,
}

impl Digest {
    fn extend(&mut self, data: &[u8]) {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.crc32);
        hasher.update(data);
        *self = Self { bytes: self.bytes + data.len() as u64, crc32: hasher.finalize() };
    }

    /// Digests all that `source` yields.
    pub fn of(mut source: impl Read) -> io::Result<Self> {
        let (mut digest, mut buffer) = (Self::default(), vec![0; 1 << 17]);
        loop {
            match source.read(&mut buffer)? {
                0 => return Ok(digest),
                n => digest.extend(&buffer[..n]),
            }
        }
    }

    /// Fails unless the file at `path` has this digest.
    pub fn verify(self, path: &Path) -> Result<()> {
        let found = Self::of(open_own(path)?).reading(path)?;
        check_length(path, found.bytes, self.bytes)?;
        if found == self { Ok(()) } else { Err(Error::damaged(path, "its checksum does not match")) }
    }
}

pub(crate) fn check_length(path: &Path, found: u64, expected: u64) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    let how = if found < expected { "cut off" } else { "too long" };
    Err(Error::damaged(path, format!("the file is {how}: {found} bytes instead of {expected}")))
}

/// Opens a file that topicstream wrote, and whose absence is therefore damage.
pub fn open_own(path: &Path) -> Result<File> {
    match File::open(path) {
        Err(e) if e.kind() == io::ErrorKind::NotFound => Err(Error::damaged(path, "the file is missing")),
        other => other.reading(path),
    }
}

struct Tap(File);

impl Write for Tap {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        fault_point()?;
        self.0.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A file under construction. It takes its name, whole, at [`Self::commit`]; dropped, it vanishes.
pub struct Draft {
    path: PathBuf,
    /// The name it has meanwhile; `None` for scratch files, which never have one.
    temporary: Option<PathBuf>,
    out: BufWriter<Tap>,
    digest: Digest,
}

impl Draft {
    /// Starts a file that will replace `path`, in a folder that this process has locked. The
    /// temporary name is fixed, so the next attempt overwrites what a killed one left.
    pub fn create(path: &Path) -> Result<Self> {
        Self::named(path, "tmp")
    }

    /// Like [`Self::create`], in a folder that other processes may be writing.
    pub fn create_shared(path: &Path) -> Result<Self> {
        use std::hash::{BuildHasher, RandomState};
        Self::named(path, &format!("{:x}.tmp", RandomState::new().hash_one(std::process::id())))
    }

    fn named(path: &Path, suffix: &str) -> Result<Self> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let temporary = path.with_file_name(format!(".{name}.{suffix}"));
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&temporary);
        Ok(Self::new(path, Some(temporary), file.writing(path)?))
    }

    /// Starts a nameless file in `folder`, which the system removes even after a kill.
    pub fn scratch(folder: &Path) -> Result<Self> {
        Ok(Self::new(folder, None, tempfile::tempfile_in(folder).writing(folder)?))
    }

    fn new(path: &Path, temporary: Option<PathBuf>, file: File) -> Self {
        let out = BufWriter::with_capacity(1 << 18, Tap(file));
        Self { path: path.to_owned(), temporary, out, digest: Digest::default() }
    }

    /// The name to use in messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where the contents are now, for libraries that open files by name.
    pub fn location(&self) -> &Path {
        self.temporary.as_deref().unwrap_or(&self.path)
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
        let file = self.reader()?;
        fault_point().and_then(|()| file.sync_all()).writing(&self.path)
    }

    /// Syncs the file and gives it its name.
    pub fn commit(mut self) -> Result<Digest> {
        self.sync()?;
        let folder = parent(&self.path).to_owned();
        self.name().and_then(|digest| sync_folder(&folder).map(|()| digest))
    }

    /// Gives the file its name without syncing it or its folder. After a power cut it may be
    /// incomplete, unless the caller sees to both.
    pub fn name(mut self) -> Result<Digest> {
        self.out.flush().writing(&self.path)?;
        if let Some(temporary) = &self.temporary {
            rename(temporary, &self.path)?;
            self.temporary = None;
        }
        Ok(self.digest)
    }
}

/// Syncs the drafts, which share a folder, removes the file `marker` that vouches for the ones they
/// replace, and puts them in place. The caller then writes a new marker.
pub fn replace_all(mut drafts: Vec<Draft>, marker: &Path) -> Result<Vec<Digest>> {
    drafts.par_iter_mut().try_for_each(Draft::sync)?;
    remove(marker)?;
    let digests = drafts.into_iter().map(Draft::name).collect::<Result<_>>()?;
    sync_folder(parent(marker)).map(|()| digests)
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
        if let Some(temporary) = &self.temporary {
            // A leftover is harmless: nothing reads temporary names.
            let _ = fs::remove_file(temporary);
        }
    }
}

/// The folder that holds `path`.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|p| !p.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Renames a file.
pub fn rename(from: &Path, to: &Path) -> Result<()> {
    fault_point().and_then(|()| fs::rename(from, to)).writing(to)
}

fn sync_folder(folder: &Path) -> Result<()> {
    match fault_point().and_then(|()| File::open(folder)?.sync_all()) {
        // Some network file systems cannot sync folders.
        Err(e) if matches!(e.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => Ok(()),
        other => other.writing(folder),
    }
}

/// Removes a file or a folder, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(e) if e.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.writing(path),
    }
}

/// Writes a whole file at once.
pub fn write(path: &Path, contents: &[u8]) -> Result<()> {
    let mut draft = Draft::create_shared(path)?;
    draft.append(contents)?;
    draft.commit().map(drop)
}

/// The exclusive right to write a folder. The kernel withdraws it when the process ends.
pub struct Lock {
    _file: File,
}

impl Lock {
    /// Creates `folder` if need be and locks it as a `kind` ("store", "run", …). Refuses a folder
    /// that holds anything else, unless it has the file `proof`, which marks that kind.
    pub fn acquire(folder: &Path, kind: &str, proof: &str) -> Result<Self> {
        let path = folder.join(format!(".{kind}.lock"));
        let occupied = folder.is_file() || fs::read_dir(folder).is_ok_and(|mut d| d.next().is_some());
        if occupied && !path.exists() && !folder.join(proof).exists() {
            let cause = format!("already exists and is not a topicstream {kind}");
            return Err(Error::input(folder, cause, "choose a new or empty folder"));
        }
        fs::create_dir_all(folder).writing(folder)?;
        let file = File::options().append(true).create(true).open(&path).writing(&path)?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(Error::busy(folder, kind)),
            Err(TryLockError::Error(e)) => log::warn!(
                "{}: this file system has no locks ({e}); do not let two processes write here",
                folder.display()
            ),
        }
        Ok(Self { _file: file })
    }
}

//! The operations that change the disk. Tests can make each of them fail.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::path::Path;

use crate::{IoContext, Result};

#[cfg(test)]
thread_local! {
    /// The operations that this thread may still make before all of them fail.
    pub static OPERATIONS_LEFT: std::cell::Cell<u64> = const { std::cell::Cell::new(u64::MAX) };
}

/// Counts writes, syncs, renames and removals. From the one numbered `TOPICSTREAM_FAIL_AT` on they
/// all fail as on a full disk; at the one numbered `TOPICSTREAM_KILL_AT` the process gets SIGKILL,
/// and at `TOPICSTREAM_FREEZE_AT` SIGSTOP.
fn fault_point() -> io::Result<()> {
    #[cfg(test)]
    OPERATIONS_LEFT.set(OPERATIONS_LEFT.get().checked_sub(1).ok_or(io::ErrorKind::StorageFull)?);
    #[cfg(feature = "faults")]
    {
        use std::sync::atomic::{AtomicU64, Ordering};
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let now = COUNT.fetch_add(1, Ordering::SeqCst);
        let reached = |name| std::env::var(name).is_ok_and(|v| v.parse().is_ok_and(|at: u64| now >= at));
        for (name, command) in
            [("TOPICSTREAM_KILL_AT", "kill -9 $PPID"), ("TOPICSTREAM_FREEZE_AT", "kill -STOP $PPID")]
        {
            if reached(name) {
                std::process::Command::new("sh").args(["-c", command]).status()?;
            }
        }
        if reached("TOPICSTREAM_FAIL_AT") {
            return Err(io::ErrorKind::StorageFull.into());
        }
    }
    Ok(())
}

/// A file whose writes and syncs can be made to fail.
pub struct DiskFile(pub File);

impl DiskFile {
    pub fn sync(&self) -> io::Result<()> {
        fault_point().and_then(|()| self.0.sync_all())
    }
}

impl Write for DiskFile {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        fault_point()?;
        self.0.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sixteen hexadecimal digits that no other name will have by chance.
pub fn random_tag() -> String {
    format!("{:016x}", RandomState::new().hash_one(std::process::id()))
}

pub fn rename(from: &Path, to: &Path) -> Result<()> {
    fault_point().and_then(|()| fs::rename(from, to)).writing(to)
}

/// Removes a file, if it is there.
pub fn remove_file(path: &Path) -> Result<()> {
    match fault_point().and_then(|()| fs::remove_file(path)) {
        Err(e) if e.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.writing(path),
    }
}

/// Forces a folder's list of names to disk.
pub fn sync_folder(folder: &Path) -> Result<()> {
    match File::open(folder).and_then(|file| DiskFile(file).sync()) {
        // Some network file systems cannot sync folders.
        Err(e) if matches!(e.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => Ok(()),
        other => other.writing(folder),
    }
}

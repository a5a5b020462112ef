//! Checksums of whole files, and the errors for files that fail them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{Error, IoContext, Result};

/// The length and CRC-32 of a file's contents.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    /// Length in bytes.
    pub bytes: u64,
    /// CRC-32 (IEEE).
    pub crc32: u32,
}

impl Digest {
    /// Takes in more contents.
    pub fn extend(&mut self, data: &[u8]) {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.crc32);
        hasher.update(data);
        *self = Self { bytes: self.bytes + data.len() as u64, crc32: hasher.finalize() };
    }

    /// The digest of these contents followed by those that `next` describes.
    #[must_use]
    pub fn followed_by(self, next: Self) -> Self {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.crc32);
        hasher.combine(&crc32fast::Hasher::new_with_initial_len(next.crc32, next.bytes));
        Self { bytes: self.bytes + next.bytes, crc32: hasher.finalize() }
    }

    /// Digests all that `source` yields.
    pub fn of(mut source: impl Read) -> io::Result<Self> {
        let mut digest = Self::default();
        let mut buffer = vec![0; 1 << 17];
        loop {
            match source.read(&mut buffer)? {
                0 => return Ok(digest),
                n => digest.extend(&buffer[..n]),
            }
        }
    }

    /// Digests the file at `path`.
    pub fn of_file(path: &Path) -> Result<Self> {
        Self::of(open_input(path)?).reading(path)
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
    if path.try_exists().reading(path)? {
        open_input(path)
    } else {
        Err(Error::damaged(path, "the file is missing"))
    }
}

/// Opens a file that the user named. Inputs are read more than once, and opening a pipe can block
/// forever, so only regular files are taken.
pub fn open_input(path: &Path) -> Result<File> {
    if !path.metadata().reading(path)?.is_file() {
        let cause = "is a pipe, a device or a folder, not a regular file";
        return Err(Error::input(path, cause, "save the data to a file first"));
    }
    File::open(path).reading(path)
}

/// Whether the file begins with `magic`.
pub fn starts_with(path: &Path, magic: &[u8]) -> Result<bool> {
    let mut head = Vec::new();
    open_input(path)?.take(magic.len() as u64).read_to_end(&mut head).reading(path)?;
    Ok(head == magic)
}

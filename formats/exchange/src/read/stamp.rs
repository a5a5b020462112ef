//! Tells whether a file is still the one that was read.

use std::fs::Metadata;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use topicstream_store::digest::{Digest, open_input};
use topicstream_store::{IoContext, Result, Watch};

/// File systems round times to as much as this, so a change within it could leave the same time.
const TIME_GRAIN: Duration = Duration::from_secs(2);

/// A file's place, size and modification time. Two files can share all three and still differ.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SourceFile {
    /// The resolved path.
    pub path: String,
    /// The length.
    pub bytes: u64,
    /// The modification time, in nanoseconds since 1970.
    pub modified: u64,
}

fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as u64
}

/// When the file's contents or attributes last changed. No program can set this time.
pub fn change_time(metadata: &Metadata) -> SystemTime {
    UNIX_EPOCH + Duration::new(metadata.ctime().max(0) as u64, metadata.ctime_nsec() as u32)
}

impl SourceFile {
    /// Describes the regular file at `path`.
    pub fn of(path: &Path) -> Result<Self> {
        let metadata = open_input(path)?.metadata().reading(path)?;
        let resolved = path.canonicalize().reading(path)?.to_string_lossy().into_owned();
        Ok(Self {
            path: resolved,
            bytes: metadata.len(),
            modified: nanoseconds(metadata.modified().reading(path)?),
        })
    }

    /// The form that a store's recipe holds.
    pub fn to_line(&self) -> String {
        format!("{} {} {}", self.path, self.bytes, self.modified)
    }

    /// Parses what [`Self::to_line`] wrote.
    pub fn from_line(line: &str) -> Option<Self> {
        let [modified, bytes, path] = line.rsplitn(3, ' ').collect::<Vec<_>>()[..] else { return None };
        Some(Self { path: path.to_owned(), bytes: bytes.parse().ok()?, modified: modified.parse().ok()? })
    }

    /// The modification time.
    pub fn modification_time(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_nanos(self.modified)
    }
}

/// The checksum of a file's contents, and a quick way to tell that it still holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Stamp {
    /// The resolved path, as bytes where it is not UTF-8.
    path: std::result::Result<String, Vec<u8>>,
    pub(super) contents: Digest,
    /// The inode and its change time, unless that was too recent to trust.
    state: Option<(u64, u64)>,
}

fn state_of(metadata: &Metadata) -> (u64, u64) {
    (metadata.ino(), nanoseconds(change_time(metadata)))
}

fn digest(path: &Path, watch: &Watch) -> Result<Digest> {
    const STRETCH: u64 = 1 << 26;
    let mut file = open_input(path)?;
    let length = file.metadata().reading(path)?.len();
    let task = format!("checking {}", path.file_name().unwrap_or_default().display());
    let mut digest = Digest::default();
    for start in (0..length).step_by(STRETCH as usize) {
        watch.step(&task, start as usize, length as usize)?;
        digest = digest.followed_by(Digest::of((&mut file).take(STRETCH)).reading(path)?);
    }
    Ok(digest)
}

impl Stamp {
    /// Reads the whole file.
    pub fn take(path: &Path, watch: &Watch) -> Result<Self> {
        let metadata = path.metadata().reading(path)?;
        let is_settled = change_time(&metadata).elapsed().is_ok_and(|age| age > TIME_GRAIN);
        let resolved = path.canonicalize().reading(path)?.into_os_string();
        Ok(Self {
            path: resolved.into_string().map_err(|name| name.into_encoded_bytes()),
            contents: digest(path, watch)?,
            state: is_settled.then(|| state_of(&metadata)),
        })
    }

    /// Where the file lay.
    pub fn path(&self) -> PathBuf {
        match &self.path {
            Ok(text) => text.into(),
            Err(bytes) => {
                <std::ffi::OsString as std::os::unix::ffi::OsStringExt>::from_vec(bytes.clone()).into()
            }
        }
    }

    /// Whether the file has the same contents. It is read only if it may have changed.
    fn holds(&self, watch: &Watch) -> Result<bool> {
        let path = self.path();
        match path.metadata() {
            Ok(found) if found.len() == self.contents.bytes => {
                Ok(self.state == Some(state_of(&found)) || digest(&path, watch)? == self.contents)
            }
            _ => Ok(false),
        }
    }
}

/// The first of `stamps` whose file has changed.
pub fn first_changed<'a>(stamps: &'a [Stamp], watch: &Watch) -> Result<Option<&'a Stamp>> {
    for stamp in stamps {
        if !stamp.holds(watch)? {
            return Ok(Some(stamp));
        }
    }
    Ok(None)
}

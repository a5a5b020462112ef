//! The two checkpoint files of a run: the latest, and the one before it.

use std::fs::File;
use std::path::{Path, PathBuf};

use crate::digest::open_own;
use crate::envelope::{Format, Reader, Writer};
use crate::output::OwnFolder;
use crate::output::kinds::{CHECKPOINT, CHECKPOINT_MAGIC, PREVIOUS_CHECKPOINT};
use crate::{Error, ErrorKind, Result};

/// The envelope of a checkpoint.
pub const FORMAT: Format = Format { magic: CHECKPOINT_MAGIC, version: 5 };

/// The checkpoints in a run's folder.
pub struct Checkpoints {
    latest: PathBuf,
    previous: PathBuf,
    /// A damaged latest checkpoint must not displace the good one before it.
    latest_is_damaged: bool,
}

impl Checkpoints {
    /// Names the checkpoints of `run`, whether or not they exist.
    pub fn of(run: &Path) -> Self {
        Self {
            latest: run.join(CHECKPOINT),
            previous: run.join(PREVIOUS_CHECKPOINT),
            latest_is_damaged: false,
        }
    }

    /// The files that exist, newest first.
    pub fn files(&self) -> Vec<PathBuf> {
        [&self.latest, &self.previous].into_iter().filter(|p| p.exists()).cloned().collect()
    }

    /// Writes a new checkpoint, and only once that is on disk retires the older ones.
    pub fn save(
        &mut self,
        folder: &OwnFolder,
        contents: impl FnOnce(&mut Writer) -> Result<()>,
    ) -> Result<()> {
        let mut writer = Writer::new(folder.draft(CHECKPOINT)?, FORMAT)?;
        contents(&mut writer)?;
        let mut draft = writer.seal()?;
        draft.sync()?;
        if self.latest.exists() && !self.latest_is_damaged {
            folder.rename(CHECKPOINT, PREVIOUS_CHECKPOINT)?;
        }
        folder.commit(draft)?;
        self.latest_is_damaged = false;
        Ok(())
    }

    /// Parses the newest checkpoint that is whole; `None` if there are no checkpoints.
    pub fn load<T>(&mut self, parse: impl Fn(&mut Reader<File>) -> Result<T>) -> Result<Option<T>> {
        let mut failure: Option<Error> = None;
        for path in self.files() {
            match read(&path, &parse) {
                Ok(value) => {
                    if let Some(failure) = failure.filter(|_| !self.latest_is_damaged) {
                        log::warn!(
                            "{}: {}; using the previous checkpoint",
                            self.latest.display(),
                            failure.reason()
                        );
                        self.latest_is_damaged = true;
                    }
                    return Ok(Some(value));
                }
                Err(e) if e.kind() == ErrorKind::Damaged => failure = failure.or(Some(e)),
                Err(e) => return Err(e),
            }
        }
        failure.map_or(Ok(None), Err)
    }
}

/// Removes both checkpoints, the older first.
pub fn clear(folder: &OwnFolder) -> Result<()> {
    folder.remove(PREVIOUS_CHECKPOINT)?;
    folder.remove(CHECKPOINT)
}

/// Parses one checkpoint file.
pub fn read<T>(path: &Path, parse: impl Fn(&mut Reader<File>) -> Result<T>) -> Result<T> {
    parse(&mut Reader::open(open_own(path)?, path, FORMAT)?)
}

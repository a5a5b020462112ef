//! Unpacks tar, zip and compressed files into a store's folder for unfinished work.

use std::io::{BufReader, Read};
use std::path::{Component, Path, PathBuf};

use topicstream_store::digest::open_input;
use topicstream_store::output::OwnFolder;
use topicstream_store::{Error, Result, Watch};

use super::sidecars::file_name;
use crate::text;

/// Archives may lie this deep within each other: a series, a sample, and a compressed file.
pub(super) const DEEPEST: usize = 3;
/// An archive and those within it may expand to this many times its size, plus [`FREE_BYTES`].
const MOST_EXPANSION: u64 = 200;
const FREE_BYTES: u64 = 256_000_000;
const MOST_FILES: usize = 1_000_000;
/// A file from this size up is synced, and is then not unpacked again by a later attempt.
const LEAST_KEPT: u64 = 1 << 22;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Packing {
    /// Compressed or not.
    Tar,
    Zip,
    /// A compressed file that cannot be read as a stream.
    OneFile,
}

/// What one input may still expand to.
pub(super) struct Allowance {
    bytes: u64,
    files: usize,
}

impl Allowance {
    pub fn for_archive_of(bytes: u64) -> Self {
        Self { bytes: bytes.saturating_mul(MOST_EXPANSION).saturating_add(FREE_BYTES), files: MOST_FILES }
    }

    fn spend(&mut self, bytes: u64, files: usize, archive: &Path) -> Result<()> {
        let left = self.bytes.checked_sub(bytes).zip(self.files.checked_sub(files));
        let cause = || {
            format!(
                "expands to more than {MOST_EXPANSION} times its size plus {} MB, or to more than {MOST_FILES} files",
                FREE_BYTES / 1_000_000
            )
        };
        (self.bytes, self.files) =
            left.ok_or_else(|| Error::input(archive, cause(), "if you trust it, unpack it yourself"))?;
        Ok(())
    }
}

pub(super) struct Unpacker<'a> {
    pub archive: &'a Path,
    pub folder: &'a OwnFolder,
    /// The work folder to fill. Equal names must mean equal archives.
    pub name: &'a str,
    pub allowance: &'a mut Allowance,
    pub watch: &'a Watch,
}

impl Unpacker<'_> {
    /// Writes one member as a regular file.
    fn write(&mut self, member: &Path, contents: &mut dyn Read) -> Result<()> {
        if member.components().any(|part| part == Component::ParentDir) {
            let cause = format!("holds a file whose path leads out of the archive: {member:?}");
            return Err(Error::input(self.archive, cause, "if you trust it, unpack it yourself"));
        }
        let inner: PathBuf =
            member.components().filter(|part| matches!(part, Component::Normal(_))).collect();
        if inner.as_os_str().is_empty() {
            return Ok(());
        }
        if inner == Path::new("[Content_Types].xml") {
            return Err(Error::input(
                self.archive,
                "this is a spreadsheet or another office document",
                "save the table as CSV",
            ));
        }
        self.allowance.spend(0, 1, self.archive)?;
        if let Some(kept) = self
            .folder
            .work()
            .path(self.name)
            .join(&inner)
            .metadata()
            .ok()
            .filter(|kept| kept.len() >= LEAST_KEPT)
        {
            return self.allowance.spend(kept.len(), 0, self.archive);
        }
        let task = format!("unpacking {}", file_name(self.archive));
        let mut draft = self.folder.nested_work_draft(self.name, &inner)?;
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = contents.read(&mut buffer).map_err(|e| text::read_error(self.archive, &e))? {
            self.allowance.spend(length as u64, 0, self.archive)?;
            draft.append(&buffer[..length])?;
            self.watch.step(&task, 0, 0)?;
        }
        if draft.digest().bytes < LEAST_KEPT {
            draft.commit_unsynced().map(drop)
        } else {
            draft.commit().map(|_| self.watch.note_advance())
        }
    }

    fn refuse_link(&self, member: &Path) -> Error {
        Error::input(
            self.archive,
            format!("holds a link, {member:?}, which could lead anywhere"),
            "unpack it yourself, or pack the files that the links lead to",
        )
    }

    fn unpack_tar(&mut self) -> Result<()> {
        let archive = self.archive;
        let failed = |e| text::read_error(archive, &e);
        let mut tar = tar::Archive::new(text::decompressed(archive)?);
        for entry in tar.entries().map_err(failed)? {
            let mut entry = entry.map_err(failed)?;
            let member = entry.path().map_err(failed)?.into_owned();
            let kind = entry.header().entry_type();
            if kind.is_symlink() || kind.is_hard_link() {
                return Err(self.refuse_link(&member));
            } else if kind.is_file() || kind.is_gnu_sparse() {
                let size = entry.size();
                self.write(&member, &mut Exactly { source: &mut entry, left: size })?;
            }
        }
        // Only at its end does a compressed stream show whether its checksum holds.
        std::io::copy(&mut tar.into_inner().take(1 << 24), &mut std::io::sink()).map(drop).map_err(failed)
    }

    fn unpack_zip(&mut self) -> Result<()> {
        use zip::result::ZipError;
        let archive = self.archive;
        let failed = |error: ZipError| match error {
            ZipError::InvalidArchive(_) | ZipError::Io(_) => {
                Error::malformed(archive, format!("cannot be read as a zip file ({error})"))
            }
            _ => Error::input(
                archive,
                format!("is a kind of zip file that topicstream does not read ({error})"),
                "unpack it first",
            ),
        };
        let mut zip = zip::ZipArchive::new(BufReader::new(open_input(archive)?)).map_err(failed)?;
        for number in 0..zip.len() {
            let mut entry = zip.by_index(number).map_err(failed)?;
            let member = PathBuf::from(entry.name().replace('\\', "/"));
            if entry.is_symlink() {
                return Err(self.refuse_link(&member));
            } else if entry.is_file() {
                self.write(&member, &mut entry)?;
            }
        }
        Ok(())
    }

    /// Returns the folder or the file that the contents are now in.
    pub fn unpack(mut self, packing: Packing) -> Result<PathBuf> {
        let place = self.folder.work().path(self.name);
        match packing {
            Packing::Tar => self.unpack_tar()?,
            Packing::Zip => self.unpack_zip()?,
            Packing::OneFile => {
                let member = Path::new(self.archive.file_stem().unwrap_or_default());
                return self
                    .write(member, &mut text::decompressed(self.archive)?)
                    .map(|()| place.join(member));
            }
        }
        if place.exists() {
            Ok(place)
        } else {
            Err(Error::input(self.archive, "holds no files", "check that this is the right archive"))
        }
    }
}

/// Fails if its source ends early, as a member of a tar file that is cut off does.
struct Exactly<R> {
    source: R,
    left: u64,
}

impl<R: Read> Read for Exactly<R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = self.source.read(buffer)?;
        self.left = self.left.saturating_sub(length as u64);
        if length == 0 && self.left > 0 { Err(std::io::ErrorKind::UnexpectedEof.into()) } else { Ok(length) }
    }
}

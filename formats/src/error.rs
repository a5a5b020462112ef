//! The one error type: a file, a cause and a remedy.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

/// A result whose error is an [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// The broad reason for an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An input file or a setting cannot be used as given.
    Invalid,
    /// A file that topicstream wrote no longer holds what was written.
    Damaged,
    /// The operating system refused a read or a write.
    Io,
    /// Another process is writing the same store or run.
    Busy,
    /// The work was asked to stop. Repeating the call continues it.
    Stopped,
}

/// A failure, with the file it concerns, its cause and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{}{cause}\n  remedy: {remedy}", path.as_ref().map_or(String::new(), |p| format!("{}: ", p.display())))]
pub struct Error {
    kind: ErrorKind,
    path: Option<PathBuf>,
    cause: String,
    remedy: String,
}

impl Error {
    /// The broad reason.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The file or folder concerned, if there is one.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    fn new(kind: ErrorKind, path: Option<&Path>, cause: impl Display, remedy: impl Display) -> Self {
        Self { kind, path: path.map(Path::to_owned), cause: cause.to_string(), remedy: remedy.to_string() }
    }

    #[doc(hidden)]
    pub fn cause(&self) -> &str {
        &self.cause
    }

    #[doc(hidden)]
    pub fn input(path: &Path, cause: impl Display, remedy: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, Some(path), cause, remedy)
    }

    #[doc(hidden)]
    pub fn setting(cause: impl Display, remedy: impl Display) -> Self {
        Self::new(ErrorKind::Invalid, None, cause, remedy)
    }

    /// An input file that breaks the rules of its own format.
    #[doc(hidden)]
    pub fn malformed(path: &Path, cause: impl Display) -> Self {
        Self::input(path, cause, "the file is damaged or incomplete; download or export it again")
    }

    #[doc(hidden)]
    pub fn damaged(path: &Path, cause: impl Display) -> Self {
        let remedy = "restore the file from a copy, or repeat the command that wrote it with --force";
        Self::new(ErrorKind::Damaged, Some(path), format!("damaged: {cause}"), remedy)
    }

    pub(crate) fn output_exists(path: &Path) -> Self {
        Self::input(path, "already exists", "choose another name, or pass --force to replace it")
    }

    pub(crate) fn foreign_file(path: &Path) -> Self {
        let cause = "is in the way, and is not a file that topicstream wrote";
        Self::input(path, cause, "move or delete it, or write somewhere else")
    }

    pub(crate) fn busy(folder: &Path, kind: &str) -> Self {
        let cause = format!("another process is writing this {kind} and holds its lock");
        Self::new(ErrorKind::Busy, Some(folder), cause, "wait for it to end, or choose another folder")
    }

    #[doc(hidden)]
    pub fn stopped() -> Self {
        let remedy = "run the same command again to continue";
        Self::new(ErrorKind::Stopped, None, "stopped before the end; finished work is saved", remedy)
    }

    #[doc(hidden)]
    pub fn io(path: &Path, action: &str, error: &io::Error) -> Self {
        use io::ErrorKind::*;
        let remedy = match error.kind() {
            NotFound => "check the path",
            PermissionDenied | ReadOnlyFilesystem => "check the permissions, or choose another place",
            StorageFull | QuotaExceeded | FileTooLarge => {
                "free some disk space and run the command again; saved work is intact"
            }
            _ => "check the path and the disk, then run the command again",
        };
        Self::new(ErrorKind::Io, Some(path), format!("cannot {action}: {error}"), remedy)
    }
}

/// Attaches a path to an I/O error.
pub trait IoContext<T> {
    /// The error arose while reading `path`.
    fn reading(self, path: &Path) -> Result<T>;
    /// The error arose while writing `path`.
    fn writing(self, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn reading(self, path: &Path) -> Result<T> {
        self.map_err(|e| Error::io(path, "read", &e))
    }

    fn writing(self, path: &Path) -> Result<T> {
        self.map_err(|e| Error::io(path, "write", &e))
    }
}

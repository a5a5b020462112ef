//! The one error type. Every error has a cause and a remedy, and most concern a file.

use std::fmt::{self, Display};
use std::io;
use std::path::{Path, PathBuf};

use crate::message;
use crate::message::{Message, OptionName, option};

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

/// A setting that differs from the one that earlier work was started with.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// Which setting.
    pub option: OptionName,
    /// Its earlier value.
    pub was: String,
    /// The value asked for now.
    pub now: String,
}

impl Difference {
    /// The difference between two values of the option `name`, if they differ.
    #[doc(hidden)]
    pub fn between(name: &'static str, was: impl Display, now: impl Display) -> Option<Self> {
        Some(Self { option: option(name), was: was.to_string(), now: now.to_string() })
            .filter(|d| d.was != d.now)
    }
}

/// A failure. Later releases may add variants, and fields to any of them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Error {
    /// A sound input cannot be used as given.
    #[non_exhaustive]
    Input {
        /// The input.
        path: PathBuf,
        /// Why not.
        cause: Message,
        /// What to do.
        remedy: Message,
    },
    /// An option cannot be used as given.
    #[non_exhaustive]
    Setting {
        /// Why not.
        cause: Message,
        /// What to do.
        remedy: Message,
    },
    /// An input breaks the rules of its own format.
    #[non_exhaustive]
    Malformed {
        /// The input.
        path: PathBuf,
        /// Which rule it breaks.
        cause: String,
    },
    /// A file that topicstream wrote no longer holds what was written.
    #[non_exhaustive]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// A file was written by a later release.
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format version.
        found: u32,
        /// The newest version that this release reads.
        newest: u32,
    },
    /// The output is there already, and replacing it was not asked for.
    #[non_exhaustive]
    OutputExists {
        /// The output.
        path: PathBuf,
    },
    /// Writing the output would harm a file that must be kept.
    #[non_exhaustive]
    OutputRefused {
        /// The file or folder in the way.
        path: PathBuf,
        /// Why it must be kept.
        cause: String,
    },
    /// A folder holds work that was started with other settings.
    #[non_exhaustive]
    DifferentSettings {
        /// The folder.
        path: PathBuf,
        /// The settings that differ.
        differences: Vec<Difference>,
        /// What to do.
        remedy: Message,
    },
    /// The work does not fit the memory budget.
    #[non_exhaustive]
    NotEnoughMemory {
        /// The bytes that it needs.
        needed: u64,
        /// The budget, in bytes.
        allowed: u64,
        /// The bytes of each large part, and what they are for.
        parts: Vec<(u64, String)>,
    },
    /// The operating system refused a read or a write.
    #[non_exhaustive]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The system's reason.
        reason: io::ErrorKind,
        /// What was refused, and the system's own words.
        cause: String,
    },
    /// Another process is writing the same folder.
    #[non_exhaustive]
    Busy {
        /// The folder.
        path: PathBuf,
    },
    /// The work was asked to stop. Repeating the call continues it.
    #[non_exhaustive]
    Stopped,
}

/// A size for people, in powers of 1000.
pub(crate) fn human_bytes(bytes: u64) -> String {
    match bytes as f64 {
        bytes @ 1e9.. => format!("{:.2} GB", bytes / 1e9),
        bytes => format!("{:.1} MB", bytes / 1e6),
    }
}

/// The parts of a memory plan, as a phrase.
pub(crate) fn describe_parts(parts: &[(u64, String)]) -> String {
    let parts = parts.iter().map(|(bytes, purpose)| format!("{} for {purpose}", human_bytes(*bytes)));
    parts.collect::<Vec<_>>().join(", ")
}

impl Error {
    /// The broad reason.
    pub fn kind(&self) -> ErrorKind {
        match self {
            Self::Damaged { .. } => ErrorKind::Damaged,
            Self::Io { .. } => ErrorKind::Io,
            Self::Busy { .. } => ErrorKind::Busy,
            Self::Stopped => ErrorKind::Stopped,
            _ => ErrorKind::Invalid,
        }
    }

    /// The file or folder concerned, if there is one.
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Input { path, .. }
            | Self::Malformed { path, .. }
            | Self::Damaged { path, .. }
            | Self::NewerFormat { path, .. }
            | Self::OutputExists { path }
            | Self::OutputRefused { path, .. }
            | Self::DifferentSettings { path, .. }
            | Self::Io { path, .. }
            | Self::Busy { path } => Some(path),
            Self::Setting { .. } | Self::NotEnoughMemory { .. } | Self::Stopped => None,
        }
    }

    /// The whole error as text: the file, the cause and the remedy. A front end spells the options in
    /// it with [`Message::spelled`].
    pub fn message(&self) -> Message {
        let file = self.path().map_or(String::new(), |path| format!("{}: ", path.display()));
        message![file, self.reason(), "\n  remedy: ", self.remedy()]
    }

    pub(crate) fn reason(&self) -> Message {
        match self {
            Self::Input { cause, .. } | Self::Setting { cause, .. } => cause.clone(),
            Self::Malformed { cause, .. } | Self::OutputRefused { cause, .. } | Self::Io { cause, .. } => {
                cause.as_str().into()
            }
            Self::Damaged { cause, .. } => format!("damaged: {cause}").into(),
            Self::NewerFormat { found, newest, .. } => {
                format!("has format version {found}; this release reads versions up to {newest}").into()
            }
            Self::OutputExists { .. } => "already exists".into(),
            Self::DifferentSettings { differences, .. } => {
                let mut text = Message::from("was started with different settings");
                for (number, Difference { option, was, now }) in differences.iter().enumerate() {
                    let separator = if number == 0 { ": " } else { "; " };
                    text = message![text, separator, option.clone(), format!(" was {was}, now {now}")];
                }
                text
            }
            Self::NotEnoughMemory { needed, allowed, parts } => message![
                format!("this needs {} of memory ({}), but ", human_bytes(*needed), describe_parts(parts)),
                option("memory"),
                format!(" is {}", human_bytes(*allowed)),
            ],
            Self::Busy { .. } => "another process is writing this folder and holds its lock".into(),
            Self::Stopped => "stopped before the end; finished work is saved".into(),
        }
    }

    fn remedy(&self) -> Message {
        use io::ErrorKind::*;
        match self {
            Self::Input { remedy, .. }
            | Self::Setting { remedy, .. }
            | Self::DifferentSettings { remedy, .. } => remedy.clone(),
            Self::Malformed { .. } => "the file is damaged or incomplete; download or export it again".into(),
            Self::Damaged { .. } => message![
                "restore the file from a copy, or repeat the command that wrote it with ",
                Self::replacing(),
            ],
            Self::NewerFormat { .. } => "upgrade topicstream".into(),
            Self::OutputExists { .. } => {
                message!["choose another name, or pass ", Self::replacing(), " to replace it"]
            }
            Self::OutputRefused { .. } => "write the output somewhere else, or move this away".into(),
            Self::NotEnoughMemory { needed, .. } => {
                let enough = option("memory").set_to(format!("{}M", needed.div_ceil(1_000_000)));
                message!["pass ", enough, " or more, or make the largest of these smaller"]
            }
            Self::Io { reason: NotFound, .. } => "check the path".into(),
            Self::Io { reason: PermissionDenied | ReadOnlyFilesystem, .. } => {
                "check the permissions, or choose another place".into()
            }
            Self::Io { reason: StorageFull | QuotaExceeded | FileTooLarge, .. } => {
                "free some disk space and run the command again; saved work is intact".into()
            }
            Self::Io { .. } => "check the path and the disk, then run the command again".into(),
            Self::Busy { .. } => "wait for it to end, or choose another folder".into(),
            Self::Stopped => "run the same command again to continue".into(),
        }
    }
}

/// Constructors for topicstream's own crates.
#[doc(hidden)]
impl Error {
    /// The option that allows an output to be replaced.
    pub fn replacing() -> OptionName {
        option("existing").set_to("Replace")
    }

    pub fn input(path: &Path, cause: impl Into<Message>, remedy: impl Into<Message>) -> Self {
        Self::Input { path: path.to_owned(), cause: cause.into(), remedy: remedy.into() }
    }

    pub fn setting(cause: impl Into<Message>, remedy: impl Into<Message>) -> Self {
        Self::Setting { cause: cause.into(), remedy: remedy.into() }
    }

    pub fn malformed(path: &Path, cause: impl Display) -> Self {
        Self::Malformed { path: path.to_owned(), cause: cause.to_string() }
    }

    pub fn damaged(path: &Path, cause: impl Display) -> Self {
        Self::Damaged { path: path.to_owned(), cause: cause.to_string() }
    }

    pub fn output_exists(path: &Path) -> Self {
        Self::OutputExists { path: path.to_owned() }
    }

    pub fn output_refused(path: &Path, cause: impl Display) -> Self {
        Self::OutputRefused { path: path.to_owned(), cause: cause.to_string() }
    }

    pub(crate) fn foreign_file(path: &Path) -> Self {
        Self::output_refused(path, "is in the way, and is not a file that topicstream wrote")
    }

    pub fn different_settings(path: &Path, differences: Vec<Difference>, remedy: impl Into<Message>) -> Self {
        Self::DifferentSettings { path: path.to_owned(), differences, remedy: remedy.into() }
    }

    /// Makes an error about an input name a file or folder by `shown` instead of by its `real` path.
    #[must_use]
    pub fn showing(self, real: &Path, shown: &Path) -> Self {
        let rename = |text: &str| text.replace(&*real.to_string_lossy(), &shown.to_string_lossy());
        let moved = |path: PathBuf| PathBuf::from(rename(&path.to_string_lossy()));
        match self {
            Self::Input { path, cause, remedy } => Self::Input {
                path: moved(path),
                cause: cause.map_text(rename),
                remedy: remedy.map_text(rename),
            },
            Self::Malformed { path, cause } => Self::Malformed { path: moved(path), cause: rename(&cause) },
            other => other,
        }
    }

    pub fn stopped() -> Self {
        Self::Stopped
    }

    pub fn io(path: &Path, action: &str, error: &io::Error) -> Self {
        Self::Io { path: path.to_owned(), reason: error.kind(), cause: format!("cannot {action}: {error}") }
    }
}

impl Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.message().fmt(out)
    }
}

impl std::error::Error for Error {}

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

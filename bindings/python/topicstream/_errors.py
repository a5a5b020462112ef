"""The exceptions. Each message gives the cause and a remedy."""

from pathlib import Path


class TopicstreamError(Exception):
    """The base of topicstream's exceptions. ``path`` is the file or folder concerned, if there is one."""

    path: Path | None = None


class InputError(TopicstreamError, ValueError):
    """Counts, a table or a run cannot be used as given."""


class OptionError(TopicstreamError, ValueError):
    """An argument cannot be used as given."""


class DifferentSettingsError(OptionError):
    """The output holds work that was started with other settings."""


class OutputError(TopicstreamError, FileExistsError):
    """Something that must be kept is in the way of the output."""


class DamagedError(TopicstreamError):
    """A file that topicstream wrote no longer holds what was written."""


class MemoryLimitError(TopicstreamError, MemoryError):
    """The work does not fit in ``memory``. It needs ``needed`` bytes."""

    needed: int


class FileError(TopicstreamError, OSError):
    """The operating system refused a read or a write."""


class MissingFileError(FileError, FileNotFoundError):
    """A file or folder does not exist."""


class BusyError(TopicstreamError):
    """Another process is writing the same store or run."""


class StoppedError(TopicstreamError):
    """``max_time`` ran out. The work is saved, and repeating the call continues it."""


class TopicstreamWarning(UserWarning):
    """Something about the data or a result that you should know."""

"""Runs a command on a thread of its own, while the calling thread shows its progress and takes signals."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from datetime import timedelta
from types import FrameType
from typing import Any, TypeVar

from . import _native
from ._errors import TopicstreamError, TopicstreamWarning

Result = TypeVar("Result")

LOGGER = logging.getLogger("topicstream")
SECONDS_BETWEEN_UPDATES = 0.1
# Stands for the table of cells in a store, whose place the library chooses.
ANY_CELL_TABLE = "/cells.parquet"
# The signals with which schedulers warn a job.
WARNING_SIGNALS = [signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGALRM, signal.SIGHUP]


def warn(message: str) -> None:
    """Warns, in the name of the line that called topicstream."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__package__")).split(".")[0] == __package__:
        frame = frame.f_back
        level += 1
    warnings.warn(message, TopicstreamWarning, stacklevel=level)


def as_shown(text: str, shown: Mapping[str, str]) -> str:
    """A message, with the user's names for the temporary files in it."""
    for own in sorted(shown.keys() - {ANY_CELL_TABLE}, key=len, reverse=True):
        text = text.replace(own, shown[own])
    place, colon, rest = text.partition(": ")
    return shown[ANY_CELL_TABLE] + colon + rest if ANY_CELL_TABLE in shown and place.endswith(ANY_CELL_TABLE) else text


def as_arguments(text: str) -> str:
    """A message, with the flags that it advises spelled as arguments."""
    text = text.replace("--weights balanced", '`weights="balanced"`').replace("--novelty", "`novelty=True`")
    text = text.replace("--variational", "`variational=True`")
    for flag in ["batch", "keep-features", "program-scale", "min-counts", "min-cells", "reference"]:
        text = text.replace(f"--{flag}", f"`{flag.replace('-', '_')}`")
    return text


def pass_on_messages(shown: Mapping[str, str]) -> None:
    for level, message in _native.take_messages():
        text = as_arguments(as_shown(message, shown))
        if level >= logging.WARNING:
            warn(text)
        else:
            LOGGER.log(level, "%s", text)


class Bar:
    """One progress bar for all the tasks of a command. It appears once there is progress to show."""

    def __init__(self) -> None:
        self.shown: Any = None
        self.task = ""

    def show(self, task: str, done: int, total: int, detail: str) -> None:
        if self.shown is None:
            with warnings.catch_warnings():
                # Without ipywidgets, tqdm warns and then draws a bar of text, which serves.
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            self.shown = tqdm(leave=False, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}")
        if task != self.task or done < self.shown.n:
            self.task = task
            self.shown.reset()
            self.shown.set_description_str(task, refresh=False)
        self.shown.total = max(total, done + 1)
        self.shown.set_postfix_str(detail, refresh=False)
        self.shown.update(done - self.shown.n)
        self.shown.refresh()

    def close(self) -> None:
        if self.shown is not None:
            self.shown.close()


@contextmanager
def saving_before_signals(job: _native.Job) -> Iterator[None]:
    """A signal that would end the process stops the job first, and is raised again once that has ended."""
    received: list[int] = []

    def stop(number: int, _: FrameType | None) -> None:
        received.append(number)
        job.stop()

    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in WARNING_SIGNALS if is_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


def is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def run(
    command: Callable[[_native.Job, dict[str, Any]], Result], arguments: Mapping[str, Any], shown: Mapping[str, str]
) -> Result:
    """Runs a function of ``_native``. An exception such as KeyboardInterrupt is raised once the work is saved.

    ``shown`` has what messages are to say in place of the paths of temporary files.
    """
    given = {name: x.total_seconds() if isinstance(x, timedelta) else x for name, x in arguments.items()}
    progress = given.pop("progress", None)
    shows_bar = is_watched() if progress is None else progress
    job = _native.Job()
    bar = Bar()
    with saving_before_signals(job), ThreadPoolExecutor(1, "topicstream") as pool:
        try:
            outcome = pool.submit(command, job, given)
            while not wait([outcome], SECONDS_BETWEEN_UPDATES).done:
                pass_on_messages(shown)
                if shows_bar and (standing := job.standing()):
                    bar.show(*standing)
        finally:
            # Leaving the pool waits for the command, which is still running if this is an interruption.
            job.stop()
            bar.close()
    pass_on_messages(shown)
    if isinstance(error := outcome.exception(), TopicstreamError):
        error.args = (as_shown(str(error), shown),)
        if error.path is not None and as_shown(str(error.path), shown) != str(error.path):
            error.path = None
    return outcome.result()

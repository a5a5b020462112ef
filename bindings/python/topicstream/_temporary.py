"""Folders that last as long as something in Python refers to them."""

import gc
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

import anndata as ad

from ._options import StrPath


class TemporaryRun:
    """The folder of a run without ``out``. It is deleted once nothing refers to this."""

    #: Those that exist, by the path of their run.
    alive: ClassVar["weakref.WeakValueDictionary[Path, TemporaryRun]"] = weakref.WeakValueDictionary()

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="topicstream-")).resolve() / "run"
        self.deletion = weakref.finalize(self, shutil.rmtree, self.path.parent, ignore_errors=True)
        self.alive[self.path] = self

    def tie_to(self, adata: ad.AnnData) -> None:
        """Keeps the run for as long as ``adata`` lives, or any copy of it that names the run."""
        weakref.finalize(adata, self._pass_on).atexit = False

    def _pass_on(self) -> None:
        # A copy has only the run's path, so nothing but a search can find it.
        for other in gc.get_objects():
            if issubclass(type(other), ad.AnnData):
                notes = vars(other).get("_uns") or {}
                if any(isinstance(own, dict) and str(own.get("run")) == str(self.path) for own in notes.values()):
                    return self.tie_to(other)


# The folder for markers and findings of each AnnData that has been analysed, by its id.
CACHES: dict[int, TemporaryRun] = {}


def cache_of(adata: ad.AnnData) -> Path:
    if id(adata) not in CACHES:
        CACHES[id(adata)] = TemporaryRun()
        weakref.finalize(adata, CACHES.pop, id(adata))
    return CACHES[id(adata)].path


@contextmanager
def output_folder(out: StrPath | None) -> Iterator[Path]:
    """The folder ``out``, or a temporary one, which is kept if a failure would otherwise lose work."""
    if out is not None:
        yield Path(out)
        return
    temporary = TemporaryRun()
    try:
        yield temporary.path
    except BaseException as error:
        if any(temporary.path.rglob("checkpoint*")):
            temporary.deletion.detach()
            error.add_note(f"The work is kept; to continue it, repeat the call with out={str(temporary.path)!r}.")
        raise

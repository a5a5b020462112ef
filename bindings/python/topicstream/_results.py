"""A finished run, and the folder of any run that an analysis is given."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import anndata as ad
import pandas as pd

from . import _native
from ._anndata import Annotated, is_annotated
from ._annotating import Target
from ._columns import colours_in
from ._errors import OptionError
from ._held import HeldFit
from ._options import MuData, StrPath
from ._scratch import Scratch, is_path, scratch_folder
from ._slots import ids_of, naming_in, notes_of
from ._temporary import TemporaryRun, cache_of


def read_summary(folder: Path) -> dict[str, Any]:
    return dict(json.loads(_native.result_file(folder, "summary.json").read_bytes()))


def subset_of(folder: StrPath) -> str | None:
    """Such as "80 of the 240 fitted cells", if the run in ``folder`` was restored from a part of a fit."""
    subset: str | None = read_summary(Path(folder)).get("restored", {}).get("subset")
    return subset


class Fit:
    """A finished run. Its tables are read, and checked against their checksums, each time they are asked for.

    A pickled fit takes its tables along, or the AnnData that it was made from.

    Parameters
    ----------
    run
        The run's folder, or an AnnData that holds a fit. The tables then have the cells, features and labels that
        the AnnData has now, and figures such as ``loglik`` stay those of the whole fit.
    key
        The ``key_added`` of that fit. By default ``"topics"``, or the only one.
    """

    #: The run's folder. For an AnnData whose run is gone, a temporary one.
    path: Path
    #: The folder of the tables.
    _folder: Path
    #: Keeps that folder, if it is temporary.
    _temporary: TemporaryRun | None = None
    _held: HeldFit | None = None
    #: What ``uns`` is to say of the counts that were fitted.
    _notes: Mapping[str, Any] = {}

    def __init__(self, run: "Run", *, key: str | None = None) -> None:
        if isinstance(run, Fit):
            vars(self).update(vars(run))
        elif is_annotated(run):
            self._restore(HeldFit(run, key))
        elif is_path(run):
            self._open(Path(run))
        else:
            raise TypeError(f"`run` must be a Fit, its folder or a fitted AnnData, not {type(run).__name__}")

    def _open(self, folder: Path) -> None:
        self.path = self._folder = folder.resolve()
        self._temporary = TemporaryRun.alive.get(self.path)
        _native.result_file(self.path, "summary.json")

    def _restore(self, held: HeldFit) -> None:
        temporary = TemporaryRun()
        with scratch_folder() as scratch:
            held.restore(temporary.path, {"progress": False}, scratch)
        self._open(temporary.path)
        self._held = held
        self._notes = {name: held.notes[name] for name in ["layer", "allow_fractional"] if name in held.notes}
        self.path = Path(self.summary["restored"]["run"] or self.path)

    def __getstate__(self) -> dict[str, Any]:
        if self._held:
            return {"held": self._held}
        names = ["summary.json", *self.summary["files"]]
        files = {name: _native.result_file(self._folder, name).read_bytes() for name in names}
        return {"path": self.path, "notes": self._notes, "files": files}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "held" in state:
            return self._restore(state["held"])
        self._notes = state.get("notes", {})
        folder, files = state["path"], state.get("files")
        summary = folder / "summary.json"
        # Earlier releases pickled only the path.
        if files is None or (summary.is_file() and summary.read_bytes() == files[summary.name]):
            return self._open(folder)
        temporary = TemporaryRun()
        temporary.path.mkdir()
        for name, contents in files.items():
            (temporary.path / name).write_bytes(contents)
        self._open(temporary.path)

    def __fspath__(self) -> str:
        return str(self._folder if self._held and subset_of(self._folder) else self.path)

    def __repr__(self) -> str:
        summary = self.summary
        shape = f"{summary['data']['cells']} cells × {summary['data']['features']} features"
        if subset := subset_of(self._folder):
            return f"<A subset of a fit of {self.k} topics: {subset}>"
        return f"<Fit of {self.k} topics to {shape}, {'' if self.converged else 'not '}converged, in {self.path}>"

    def _table(self, name: str) -> pd.DataFrame:
        table = pd.read_parquet(_native.result_file(self._folder, f"{name}.parquet"))
        return table.set_index(table.columns[0])

    @property
    def summary(self) -> dict[str, Any]:
        """The figures and settings in ``summary.json``."""
        return read_summary(self._folder)

    @property
    def k(self) -> int:
        """The number of topics, with those of any gene sets."""
        return int(self.summary["settings"]["k"])

    @property
    def names(self) -> pd.Series:
        """Each topic's name, or else its id. ``fit.proportions.rename(columns=fit.names)`` heads a table with them."""
        ids, names = ids_of(self.k), naming_in(self.summary).get("topic_names", {})
        return pd.Series([names.get(id_, id_) for id_ in ids], pd.Index(ids, name="topic"), name="name")

    @property
    def colours(self) -> pd.Series:
        """The colour that each topic has in every figure, such as ``"#0072b2"``."""
        return pd.Series(colours_in(self.summary, self.k), name="colour").rename_axis("topic")

    @property
    def loglik(self) -> float:
        """The Poisson log-likelihood."""
        return float("nan" if (loglik := self.summary["loglik"]) is None else loglik)

    @property
    def converged(self) -> bool:
        """Whether the stopping rules were met."""
        return bool(self.summary["converged"])

    @property
    def proportions(self) -> pd.DataFrame:
        """L: a row for each cell, which sums to 1."""
        return self._table("L")

    @property
    def topics(self) -> pd.DataFrame:
        """F: a row for each feature, and a column for each topic, which sums to 1 over all fitted features."""
        return self._table("F")

    @property
    def h(self) -> pd.DataFrame:
        """The cells' factor of the Poisson model."""
        return self._table("H")

    @property
    def w(self) -> pd.DataFrame:
        """The features' factor of the Poisson model."""
        return self._table("W")

    @property
    def multipliers(self) -> pd.DataFrame | None:
        """A row for each feature and a column for each batch, if the fit has batches."""
        return self._table("multipliers") if "multipliers.parquet" in self.summary["files"] else None

    @property
    def weights(self) -> pd.Series | None:
        """The weight of each feature, if the fit has weights."""
        return self._table("weights")["weight"] if "weights.parquet" in self.summary["files"] else None

    def _guided_table(self, name: str, numbers: list[str]) -> pd.DataFrame | None:
        if name not in self.summary["files"]:
            return None
        table = pd.read_csv(_native.result_file(self._folder, name), sep="\t", dtype=str, keep_default_na=False)
        # The file keeps spreadsheets from running a name as a formula by a leading apostrophe.
        table = table.replace(r"^'(?=[-=+@\t\r])", "", regex=True)
        return table.assign(**{column: pd.to_numeric(table[column], errors="coerce") for column in numbers})

    @property
    def guided(self) -> pd.DataFrame | None:
        """A row for the topic of each gene set, with whether it is ``supported`` and why, if the fit has any."""
        numbers = ["share", "evidence", "rising", "measured", "tested", "kept", "dropped", "taken_up"]
        table = self._guided_table("guided.tsv", numbers)
        return None if table is None else table.assign(supported=table.supported == "true").set_index("topic")

    @property
    def guided_genes(self) -> pd.DataFrame | None:
        """The genes that each supported set's topic has kept, dropped and taken up, with their ``evidence``."""
        return self._guided_table("guided-genes.tsv", ["evidence", "frequency"])

    @property
    def cells(self) -> pd.DataFrame:
        """The cells' annotations."""
        return self._table("cells")

    @property
    def features(self) -> pd.DataFrame:
        """The features' symbols, ids and types."""
        return self._table("features")

    @property
    def progress(self) -> pd.DataFrame:
        """The log-likelihood and other figures after each iteration on all cells."""
        return pd.read_csv(_native.result_file(self._folder, "progress.tsv"), sep="\t", index_col=0)

    def annotate(self, adata: ad.AnnData | MuData, *, key_added: str = "topics", modality: str | None = None) -> None:
        """Puts the fit into ``adata`` as ``export`` lays it out.

        That is ``obsm["X_topics"]``, ``varm["topics"]``, ``uns["topicstream"]``, and a few entries of ``obsm`` and
        ``varm`` that start with ``topic_``. For plots, ``obs`` gets ``k1``, ``k2`` and so on, and ``topics_main``.
        Another ``key_added`` gives ``obsm["X_key"]``, ``varm["key"]``, ``obs["key_k1"]``, and so on. Cells that were not fitted get NaN, and
        features 0.

        Cells and features are matched by name. Where names repeat or are missing, samples, ids or the counts
        themselves must show which is which, or else the AnnData is refused.
        """
        with scratch_folder() as scratch:
            self._put_into(self._target(Annotated.of(adata, modality), key_added, scratch), key_added, scratch)

    def _target(self, annotated: Annotated, key: str, scratch: Scratch) -> Target:
        layer = {**notes_of(annotated.adata, key), **self._notes}.get("layer")
        return Target.of(annotated, layer if layer in annotated.layers() else "X", self._folder, scratch)

    def _put_into(self, target: Target, key: str, scratch: Scratch) -> None:
        notes = {name: value for name, value in self._notes.items() if name != "layer"}
        target.put_fit(self._folder, key, {**notes, "run": str(self.path)}, scratch)
        if temporary := TemporaryRun.alive.get(self.path):
            temporary.tie_to(target.annotated.adata)


Run: TypeAlias = Fit | ad.AnnData | MuData | StrPath


class Opened:
    """A run as the library is to be given it. That of an AnnData is rebuilt from what the AnnData holds now."""

    def __init__(
        self, run: Run, key: str | None, options: Mapping[str, Any], scratch: Scratch, place: str = "run"
    ) -> None:
        self.scratch = scratch
        self.held = run._held if isinstance(run, Fit) else HeldFit(run, key) if is_annotated(run) else None
        if self.held is None:
            if not is_path(run):
                raise TypeError(f"expected a Fit, its folder or a fitted AnnData, not {type(run).__name__}")
            if key is not None:
                raise OptionError("`key` applies only to an AnnData\n  remedy: leave it out")
            self.folder = Path(run)
            return
        name = self.held.annotated.name
        # The report is headed by the folder's name.
        self.folder = scratch.place(f"{place}/{Path(str(self.held.notes.get('run', name))).name}", name)
        scratch.shown[str(self.folder / "cells.parquet")] = f"{name}.obs"
        limits = {name: options.get(name) for name in ["threads", "memory", "progress"]}
        self.options = {**limits, "cache": cache_of(self.held.annotated.adata)}
        self.held.restore(self.folder, self.options, scratch)

    def with_counts(self) -> Path:
        """The folder, for an analysis that reads the counts. Those of an unchanged fit are in its own store."""
        if self.held and not read_summary(self.folder)["store"]:
            self.held.add_counts(self.folder, self.options, self.scratch)
        return self.folder

"""A finished run, and how it is put into an AnnData."""

import json
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import anndata as ad
import h5py
import numpy as np
import pandas as pd

from . import _native
from ._errors import InputError
from ._inputs import scratch_folder
from ._options import StrPath
from ._running import run, warn


class TemporaryRun:
    """The folder of a run without ``out``. It is deleted once nothing refers to this."""

    #: Those that exist, by the path of their run.
    alive: ClassVar["weakref.WeakValueDictionary[Path, TemporaryRun]"] = weakref.WeakValueDictionary()

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="topicstream-")).resolve() / "run"
        self.deletion = weakref.finalize(self, shutil.rmtree, self.path.parent, ignore_errors=True)
        self.alive[self.path] = self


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


def uns_key(key: str) -> str:
    return "topicstream" if key == "topics" else key


def rows_among(kept: pd.Index, names: pd.Index, side: str) -> Any:
    """For each of an AnnData's ``names``, its row in a result, or -1 if it was left out."""
    if names.equals(kept) or (len(names) == len(kept) and not names.is_unique):
        return np.arange(len(names))
    if not names.is_unique:
        raise InputError(f"the {side}_names repeat, and some were left out\n  remedy: call {side}_names_make_unique()")
    rows = kept.get_indexer(names)
    if (rows < 0).all():
        raise InputError(
            f"none of the {side}_names, such as {names[0]!r}, is among the result's, such as {kept[0]!r}"
            "\n  remedy: give the AnnData that was fitted, or use `project`"
        )
    return rows


def by_cell(table: pd.DataFrame, adata: ad.AnnData) -> pd.DataFrame:
    """A table with a row for each cell of ``adata``, which is missing for a cell that was left out."""
    rows = rows_among(table.index, adata.obs_names, "obs")
    return table.reset_index(drop=True).reindex(rows).set_axis(adata.obs_names)


def by_feature(table: pd.DataFrame, features: pd.DataFrame, adata: ad.AnnData) -> pd.DataFrame:
    """The like for features. Where their names repeat or are only numbers, their ids or symbols tell them apart."""
    keys = [(features.index, adata.var_names)]
    if not (adata.var_names.is_unique and features.index.isin(adata.var_names).any()):
        columns = [pd.Index(column.astype(str)) for _, column in adata.var.items()]
        own = [features.index, *(pd.Index(features[name]) for name in ["accession"] if name in features)]
        keys += [(a, b) for a in own for b in columns if a.is_unique and b.is_unique and a.isin(b).all()]
    return table.reset_index(drop=True).reindex(rows_among(*keys[-1], "var")).set_axis(adata.var_names)


def put_proportions(proportions: pd.DataFrame, adata: ad.AnnData, key: str) -> None:
    values = by_cell(proportions, adata).to_numpy()
    if missing := np.isnan(values[:, 0]).sum():
        warn(f"{missing} cells were left out, and are NaN in obsm['X_{key}']")
    adata.obsm[f"X_{key}"] = np.ascontiguousarray(values)


class Fit:
    """A finished run. Its tables are read, and checked against their checksums, each time they are asked for.

    Parameters
    ----------
    run
        The run's folder, or an AnnData that :func:`topicstream.fit` has annotated.
    key
        The ``key_added`` of that fit.
    """

    def __init__(self, run: "Run", *, key: str = "topics") -> None:
        if isinstance(run, ad.AnnData):
            noted = run.uns.get(uns_key(key), {})
            if "run" not in noted or not Path(noted["run"]).exists():
                raise InputError(
                    f"uns[{uns_key(key)!r}] names no run that still exists"
                    "\n  remedy: pass the run's folder; `fit` keeps a run beyond this process only with `out`"
                )
            if Fit(noted["run"]).loglik != noted["loglik"]:
                raise InputError(
                    f"{noted['run']}: holds another fit now than the one in this AnnData"
                    "\n  remedy: pass that folder, or bring the AnnData up to date with Fit(folder).annotate(adata)"
                )
            run = noted["run"]
        #: The run's folder.
        self.path: Path = Path(run).resolve()
        self._temporary = TemporaryRun.alive.get(self.path)
        _native.result_file(self.path, "summary.json")

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        summary = self.summary
        shape = f"{summary['data']['cells']} cells × {summary['data']['features']} features"
        return f"<Fit of {self.k} topics to {shape}, {'' if self.converged else 'not '}converged, in {self.path}>"

    def _table(self, name: str) -> pd.DataFrame:
        table = pd.read_parquet(_native.result_file(self.path, f"{name}.parquet"))
        return table.set_index(table.columns[0])

    @property
    def summary(self) -> dict[str, Any]:
        """The figures and settings in ``summary.json``."""
        return dict(json.loads(_native.result_file(self.path, "summary.json").read_bytes()))

    @property
    def k(self) -> int:
        """The number of topics."""
        return int(self.summary["settings"]["k"])

    @property
    def loglik(self) -> float:
        """The Poisson log-likelihood."""
        return float(self.summary["loglik"])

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
        """F: a row for each feature, and a column for each topic, which sums to 1."""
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
        return pd.read_csv(_native.result_file(self.path, "progress.tsv"), sep="\t", index_col=0)

    def annotate(self, adata: ad.AnnData, *, key_added: str = "topics") -> None:
        """Puts the fit into ``adata`` as ``export`` lays it out, matching cells and features by name.

        That is ``obsm["X_topics"]``, ``varm["topics"]`` and ``uns["topicstream"]``, and with batches
        ``obsm["topic_batches"]`` and ``varm["topic_multipliers"]``. Another ``key_added`` gives
        ``obsm["X_key"]``, ``varm["key"]``, ``uns["key"]``, and so on. Cells that were not fitted get NaN, and
        features 0.
        """
        with scratch_folder() as scratch:
            run(_native.export, {"run": self, "out": scratch / "fit.h5ad", "progress": False})
            with h5py.File(scratch / "fit.h5ad") as file:
                parts = {name: ad.io.read_elem(file[name]) for name in ["obsm", "varm", "uns"]}
                cells = pd.Index(ad.io.read_elem(file["obs/_index"]))
        features = self.features
        topics = by_feature(pd.DataFrame(parts["varm"]["topics"]), features, adata)
        put_proportions(pd.DataFrame(parts["obsm"]["X_topics"], cells), adata, key_added)
        adata.varm[key_added] = topics.fillna(0.0).to_numpy()
        adata.uns[uns_key(key_added)] = {**parts["uns"]["topicstream"], "run": str(self.path)}
        prefix = "topic" if key_added == "topics" else key_added
        adata.obsm.pop(f"{prefix}_batches", None)
        adata.varm.pop(f"{prefix}_multipliers", None)
        if "topic_batches" in parts["obsm"]:
            adata.obsm[f"{prefix}_batches"] = by_cell(parts["obsm"]["topic_batches"].astype("category"), adata)
            adata.varm[f"{prefix}_multipliers"] = by_feature(parts["varm"]["topic_multipliers"], features, adata)
        # A temporary run lasts as long as the AnnData that names it.
        weakref.finalize(adata, id, self._temporary)


Run: TypeAlias = Fit | ad.AnnData | StrPath


def folder_of(run: Run) -> StrPath:
    """The folder of a run, which need not be finished unless an AnnData names it."""
    return Fit(run) if isinstance(run, ad.AnnData) else run

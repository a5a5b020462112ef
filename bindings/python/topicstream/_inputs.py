"""Turns the counts and tables that users pass into arguments of ``_native``."""

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp

from . import _matrices
from ._errors import InputError, OptionError
from ._options import Names, StrPath

Data: TypeAlias = ad.AnnData | pd.DataFrame | _matrices.Array | sp.spmatrix | sp.sparray | StrPath | Sequence[StrPath]
Batch: TypeAlias = Names | Sequence[int] | pd.Series | pd.Categorical | _matrices.Array | None

# The library keeps these coordinates with the cells, for the report.
EMBEDDINGS = ["X_umap", "X_tsne", "spatial", "X_spatial"]


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="topicstream-") as folder:
        yield Path(folder)


def writable(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table in which the names are text, as is every column that holds no plain numbers."""
    frame = frame.set_axis(pd.Index(frame.index.map(str), dtype=object).rename(None)).rename(columns=str).copy()
    frame = frame.loc[:, ~frame.columns.duplicated()]
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = column.cat.categories
            if categories.dtype.kind not in "biuf":
                frame[name] = column.cat.rename_categories(pd.Index(categories.map(str), dtype=object))
        elif column.dtype.kind == "f":
            frame[name] = column.to_numpy(getattr(column.dtype, "numpy_dtype", column.dtype), na_value=np.nan)
        elif column.dtype.kind not in "biu":
            texts = column.astype(object).map(str, na_action="ignore")
            frame[name] = pd.Series(texts, dtype=object) if texts.notna().all() else as_categories(texts)
    return frame


def as_categories(texts: pd.Series) -> pd.Categorical:
    return pd.Categorical(texts, pd.Index(sorted(texts.dropna().unique()), dtype=object))


def staged(value: Any, path: Path, rows: str) -> Any:
    """A data frame becomes a file at ``path``, whose first column has the name ``rows``. Anything else stays."""
    if not isinstance(value, pd.DataFrame | pd.Series):
        return value
    frame = writable(pd.DataFrame(value))
    frame = frame if rows in frame.columns else frame.reset_index(names=rows)
    frame.to_parquet(path.with_suffix(".parquet"), index=False)
    return path.with_suffix(".parquet")


def with_tables(options: Mapping[str, Any], scratch: Path) -> dict[str, Any]:
    """The options, with a file for each data frame among them."""
    by_feature = ["init_w", "fixed_topics", "prior_shape"]
    return {name: staged(x, scratch / name, "feature" if name in by_feature else "cell") for name, x in options.items()}


def positions(index: Any, count: int) -> _matrices.Array | None:
    """The places that a view's index selects, or None for all of them."""
    return None if isinstance(index, slice) and index == slice(None) else np.arange(count)[index].reshape(-1)


def counts_of(adata: ad.AnnData, layer: str | None) -> tuple[_matrices.Matrix, pd.DataFrame]:
    """The matrix of a layer, and its features."""
    # Asking a view for its matrix would copy it, so its part of the whole is read instead.
    whole = adata._adata_ref if adata.is_view else adata
    cells = positions(adata._oidx, whole.n_obs) if adata.is_view else None
    features = positions(adata._vidx, whole.n_vars) if adata.is_view else None
    if layer is not None and layer in whole.layers:
        return _matrices.describe(whole.layers[layer], cells, features), adata.var
    if layer == "raw" and whole.raw is not None:
        return _matrices.describe(whole.raw.X, cells), whole.raw.var
    has_x = "X" in whole.file if whole.isbacked else whole.X is not None
    if layer in (None, "X") and has_x:
        return _matrices.describe(whole.X, cells, features), adata.var
    names = [*["X"] * has_x, *whole.layers, *["raw"] * (whole.raw is not None)]
    raise InputError(f"`data` has no layer {layer or 'X'!r}\n  remedy: choose with `layer` from {names}")


def paths_in(data: Any) -> list[StrPath] | None:
    paths = list(data) if isinstance(data, list | tuple) else [data]
    return paths if all(isinstance(path, str | os.PathLike) for path in paths) else None


def is_labels(batch: Batch) -> bool:
    """Whether ``batch`` has a label for each cell, not the names of columns, which are text and all differ."""
    if isinstance(batch, list | tuple):
        return len(set(batch)) < len(batch) or not all(isinstance(name, str) for name in batch)
    return batch is not None and not isinstance(batch, str)


def add_batches(obs: pd.DataFrame, labels: Any) -> str:
    """Adds the labels to ``obs``, and returns the name of their column."""
    if isinstance(labels, pd.Series) and obs.index.is_unique and labels.index.is_unique:
        by_name = labels.set_axis(labels.index.map(str))
        labels = by_name.loc[obs.index] if obs.index.isin(by_name.index).all() else labels
    if np.ndim(labels) != 1 or len(labels) != len(obs):
        raise OptionError(
            f"`batch` has the shape {np.shape(labels)}, but there are {len(obs)} cells"
            "\n  remedy: give a label for each cell, or the name of a column"
        )
    name = "batch"
    while name in obs.columns:
        name += "_"
    obs[name] = writable(pd.DataFrame({name: pd.Series(labels)}))[name].array
    return name


def stored_name(column: str) -> str:
    """HDF5 would take a slash for a folder."""
    return column.replace("/", "_")


def write_annotations(path: Path, obs: pd.DataFrame, var: pd.DataFrame, data: Any) -> Path:
    embeddings = {name: np.asarray(data.obsm[name]) for name in EMBEDDINGS if name in getattr(data, "obsm", ())}
    obs, var = (frame.rename(columns=stored_name) for frame in (obs, var))
    with warnings.catch_warnings():
        # The library deals with repeated names, and says what it did.
        warnings.filterwarnings("ignore", ".* names are not unique")
        ad.AnnData(obs=obs, var=var, obsm=embeddings).write_h5ad(path)
    return path


def source(data: Data, layer: str | None, batch: Batch, scratch: Path) -> dict[str, Any]:
    """The arguments that say what the counts and their batches are."""
    batches = {} if batch is None else {"batch": batch}
    if (paths := paths_in(data)) is not None:
        if is_labels(batch):
            raise OptionError("`batch` must name columns when `data` is a path\n  remedy: pass labels as `cell_table`")
        return {"paths": paths, "layer": layer, **batches}
    if isinstance(data, ad.AnnData):
        matrix, var = counts_of(data, layer)
        obs = data.obs
    elif layer is not None:
        raise OptionError("`layer` does not apply to a bare matrix\n  remedy: leave it out")
    elif isinstance(data, pd.DataFrame):
        is_sparse = all(isinstance(dtype, pd.SparseDtype) for dtype in data.dtypes)
        matrix = _matrices.describe(data.sparse.to_coo() if is_sparse else data.to_numpy())
        obs, var = pd.DataFrame(index=data.index), pd.DataFrame(index=data.columns)
    elif hasattr(data, "shape") and hasattr(data, "dtype"):
        matrix = _matrices.describe(data)
        obs, var = (pd.DataFrame(index=range(side)) for side in matrix.shape)
    else:
        raise TypeError(f"`data` must be AnnData, a matrix, a path or a list of paths, not {type(data).__name__}")
    obs = writable(obs)
    if batch is not None:
        columns = [add_batches(obs, batch)] if is_labels(batch) else np.atleast_1d(batch).tolist()
        batches = {"batch": [stored_name(name) for name in columns]}
    matrix.annotations = write_annotations(scratch / "annotations.h5ad", obs, writable(var), data)
    return {"matrix": matrix, **batches}

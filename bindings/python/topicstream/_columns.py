"""The columns of ``obs`` by which scanpy's plots can show the topics. They are only copies of the proportions."""

import json
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

from . import _native
from ._anndata import in_memory, stored_name
from ._running import warn
from ._slots import DEFAULT_KEY, Slots, ids_of, keys_in, naming_in, notes_of, prefix_of

# pandas grows slow, and warns, once about twice this many columns have been added one by one.
MANY_COLUMNS = 50


def gene_sets_in(notes: Mapping[str, Any]) -> dict[str, str | None]:
    """The gene set of each guided topic, or None if the counts do not support it."""
    try:
        summary = json.loads(notes["record"])["summary"]
    except (KeyError, TypeError, ValueError):
        # The library says what is wrong with a record.
        return {}
    if not summary.get("guided"):
        return {}
    sets = summary["settings"]["gene_sets"]["names"]
    guided = zip(ids_of(summary["settings"]["k"])[-len(sets) :], sets, summary["guided"], strict=True)
    return {id_: None if fitted is None else name for id_, name, fitted in guided}


def colours_in(notes: Mapping[str, Any], k: int) -> dict[str, str]:
    return dict(zip(ids_of(k), _native.palette(k), strict=True)) | naming_in(notes).get("topic_colours", {})


def planned(adata: ad.AnnData, key: str) -> Iterator[tuple[str, Any]]:
    """The columns of the fit ``key``: one for each topic's id and for its name, and one of each cell's largest topic."""
    shares, notes = np.asarray(in_memory(adata.obsm[Slots.of(key).proportions])), notes_of(adata, key)
    sets, names = gene_sets_in(notes), naming_in(notes).get("topic_names", {})
    used = {id_: place for place, id_ in enumerate(ids_of(shares.shape[1])) if sets.get(id_, id_)}
    for label, place in [*used.items(), *((names[id_], place) for id_, place in used.items() if id_ in names)]:
        yield prefix_of(key) + stored_name(label), shares[:, place].astype(np.float32)
    # A cell without counts has equal shares.
    has_main = (shares.max(axis=1) > 1 / shares.shape[1]) | (shares[:, 0] == 1)
    codes = np.where(has_main, np.searchsorted(list(used.values()), shares.argmax(axis=1)), -1)
    yield f"{key}_main", pd.Categorical.from_codes(codes, pd.Index([names.get(id_, id_) for id_ in used], dtype=object))


def is_copy(column: pd.Series | pd.DataFrame, own: Any) -> bool:
    if isinstance(column, pd.DataFrame) or column.dtype.name != own.dtype.name:
        return False
    if own.dtype.name != "category":
        return np.allclose(column, own, 1e-6, 1e-12, equal_nan=True)
    return bool(((column.to_numpy(object) == own.to_numpy(object)) | column.isna() | own.isna()).all())


def orphans(obs: pd.DataFrame, key: str) -> list[str]:
    """The columns of a fit whose notes are lost, as after ``concat``. They are known by their order and their sum."""
    names, main = list(obs.columns), f"{key}_main"
    before = obs.iloc[:, : names.index(main) if main in names else 0].select_dtypes(np.float32)
    ids = before.filter(regex=f"^{re.escape(prefix_of(key))}k\\d+$")
    sums = ids.sum(axis=1, min_count=1).dropna()
    if sums.empty or not obs.columns.is_unique or not np.allclose(sums, 1, atol=1e-3):
        return []
    block = before.loc[:, ids.columns[0] :]
    return [name for name in block if any(map(block[name].equals, (ids[id_] for id_ in ids)))] + [main]


def own_columns(adata: ad.AnnData, key: str) -> list[str]:
    """The columns of the fit ``key`` that ``obs`` has, still as they were written. Any other is the user's."""
    obs = adata.obs
    if not isinstance(obs, pd.DataFrame):
        return []
    if not notes_of(adata, key) and (found := orphans(obs, key)):
        return found
    if key not in keys_in(adata) or not {f"{key}_main", f"{prefix_of(key)}k1"} & set(obs.columns):
        return []
    return [name for name, own in planned(adata, key) if name in obs and is_copy(obs[name], own)]


def copies_in(adata: ad.AnnData) -> list[str]:
    """Those of all its fits."""
    return [name for key in {DEFAULT_KEY, *keys_in(adata)} for name in own_columns(adata, key)]


def add(adata: ad.AnnData, key: str) -> None:
    """Adds the columns whose names are free, and the colours for that of the largest topics."""
    # The annotations of a lazy AnnData are still on disk.
    if not isinstance(adata.obs, pd.DataFrame):
        return
    earlier, taken, main = adata.obs.shape[1], [], f"{key}_main"
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        for name, values in planned(adata, key):
            if name in adata.obs or name in adata.var_names or name in ("_index", "."):
                taken.append(name)
            else:
                adata.obs[name] = values
    if main not in taken:
        notes = notes_of(adata, key)
        colours, sets = colours_in(notes, adata.obsm[Slots.of(key).proportions].shape[1]), gene_sets_in(notes)
        adata.uns[f"{main}_colors"] = np.array([own for id_, own in colours.items() if sets.get(id_, id_)], object)
    if adata.obs.shape[1] > earlier + MANY_COLUMNS:
        adata.obs = adata.obs.copy()
    if taken:
        warn(f"these names are those of features or of other columns, so plots of them do not show this fit: {taken}")

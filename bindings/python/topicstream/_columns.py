"""The columns of ``obs`` by which scanpy's plots can show the topics. They are only copies of the proportions."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

from . import _native
from ._anndata import in_memory, stored_name
from ._running import warn
from ._slots import DEFAULT_KEY, Slots, ids_of, keys_in, naming_in, notes_of

# pandas grows slow, and warns, once about twice this many columns have been added one by one.
MANY_COLUMNS = 50


def gene_sets_in(notes: Mapping[str, Any]) -> dict[str, str | None]:
    """The gene set of each guided topic, or None if the counts do not support it."""
    summary = json.loads(notes["record"])["summary"] if "record" in notes else {}
    if not summary.get("guided"):
        return {}
    sets = summary["settings"]["gene_sets"]["names"]
    guided = zip(ids_of(summary["settings"]["k"])[-len(sets) :], sets, summary["guided"], strict=True)
    return {id_: None if fitted is None else name for id_, name, fitted in guided}


def colours_in(notes: Mapping[str, Any], k: int) -> dict[str, str]:
    return dict(zip(ids_of(k), _native.palette(k), strict=True)) | naming_in(notes).get("topic_colours", {})


def planned(adata: ad.AnnData, key: str) -> dict[str, int]:
    """The name of each column of the fit ``key``, and the place of its topic."""
    ids = ids_of(adata.obsm[Slots.of(key).proportions].shape[-1])
    names = naming_in(notes_of(adata, key)).get("topic_names", {})
    prefix = "" if key == DEFAULT_KEY else f"{key}_"
    labels = [*enumerate(ids), *((place, names[id_]) for place, id_ in enumerate(ids) if id_ in names)]
    return {prefix + stored_name(label): place for place, label in labels}


def own_columns(adata: ad.AnnData, key: str) -> list[str]:
    """Those of them that ``obs`` has, still with the proportions in them. Any other is the user's."""
    obs = adata.obs
    if key not in keys_in(adata) or not isinstance(obs, pd.DataFrame):
        return []
    present = {name: place for name, place in planned(adata, key).items() if obs.columns.tolist().count(name) == 1}
    if not present:
        return []
    shares = np.asarray(in_memory(adata.obsm[Slots.of(key).proportions]))
    return [
        name
        for name, place in present.items()
        if obs[name].dtype.kind == "f" and np.allclose(obs[name], shares[:, place], 1e-6, 1e-12, equal_nan=True)
    ]


def without_topics(obs: pd.DataFrame, adata: ad.AnnData) -> pd.DataFrame:
    """The cells' annotations, as the library is to see them."""
    return obs.drop(columns=[name for key in keys_in(adata) for name in own_columns(adata, key)])


def add(adata: ad.AnnData, key: str) -> None:
    """Adds a column for each topic's id and for its name, and one of each cell's largest topic with its colours."""
    # The annotations of a lazy AnnData are still on disk.
    if not isinstance(adata.obs, pd.DataFrame):
        return
    shares, notes = np.asarray(in_memory(adata.obsm[Slots.of(key).proportions])), notes_of(adata, key)
    ids, sets = ids_of(shares.shape[1]), gene_sets_in(notes)
    used = [place for place, id_ in enumerate(ids) if sets.get(id_, id_)]
    columns = {name: place for name, place in planned(adata, key).items() if place in used}
    main = f"{key}_main"
    taken = [name for name in columns if name in adata.obs or name in adata.var_names or name in (main, "_index", ".")]
    if taken:
        warn(f"these topics get no column in obs, because a feature or another column is called so: {taken}")
    names, colours = naming_in(notes).get("topic_names", {}), colours_in(notes, len(ids))
    # A cell without counts has equal shares.
    has_main = (shares.max(axis=1) > 1 / len(ids)) | (shares[:, 0] == 1)
    codes = np.where(has_main, np.searchsorted(used, shares.argmax(axis=1)), -1)
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        for name in [name for name in columns if name not in taken]:
            adata.obs[name] = shares[:, columns[name]].astype(np.float32)
        labels = pd.Index([names.get(ids[place], ids[place]) for place in used], dtype=object)
        adata.obs[main] = pd.Categorical.from_codes(codes, labels)
    adata.uns[f"{main}_colors"] = np.array([colours[ids[place]] for place in used], dtype=object)
    if len(columns) > MANY_COLUMNS:
        adata.obs = adata.obs.copy()

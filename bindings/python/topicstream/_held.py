"""The fit that an AnnData holds, and the run that the library rebuilds from it for each analysis."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

from . import _matrices, _native
from ._anndata import Annotated, in_memory, write_annotations
from ._columns import copies_in
from ._errors import InputError
from ._inputs import IN_MEMORY
from ._running import LOGGER, warn
from ._scratch import Scratch
from ._slots import DEFAULT_KEY, USUAL, Slots, keys_in, naming_in, notes_of


def find_fit(data: Any, key: str | None) -> tuple[Annotated, str]:
    """The AnnData in ``data`` that has the fit ``key``, and that key: by default the usual or the only one."""
    modalities = {None: data} if isinstance(data, ad.AnnData) else dict(data.mod)
    held = [(name, own) for name, adata in modalities.items() for own in keys_in(adata)]
    fits = [(name, own) for name, own in held if "topic_shares" in notes_of(modalities[name], own)]
    found = [pair for pair in held if pair[1] == (key or DEFAULT_KEY)] or (fits if key is None else [])
    if len(found) == 1:
        return Annotated.of(data, found[0][0]), found[0][1]
    if len({name for name, _ in found}) > 1:
        raise InputError(f"several modalities hold a fit\n  remedy: pass one of them, such as mdata[{found[0][0]!r}]")
    remedy = f"choose `key` from {[own for _, own in fits]}" if fits else "fit it first, or project a fit on it"
    raise InputError(f"the AnnData has no obsm['X_{key or DEFAULT_KEY}']\n  remedy: {remedy}")


def record_in(notes: Mapping[str, Any]) -> str | None:
    """The JSON that describes the fit. The first layout had only the summary's fields, with lists as text."""

    def plain(name: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {own: value[own] if name == "asked" else plain(own, value[own]) for own in value}
        if name in ("topic_shares", "topic_stability", "prior_rate"):
            return json.loads(value)
        return value.item() if isinstance(value, np.generic) else value

    if "record" in notes:
        return str(notes["record"])
    return json.dumps({"summary": plain("", notes)}) if "topic_shares" in notes else None


def matrices_like_var(
    annotated: Annotated, first: str, accepts_fractions: bool
) -> Iterator[tuple[str, _matrices.Matrix]]:
    """The layers that may hold the counts of the features in ``var``, with their matrices, ``first`` first."""
    for layer in sorted(annotated.layers(), key=lambda layer: (layer != first, layer != "counts")):
        if not (accepts_fractions or annotated.has_counts(layer)):
            continue
        if not annotated.is_raw(layer):
            yield layer, annotated.matrix(layer)
        elif ((places := annotated.places_in_raw()) >= 0).all():
            yield layer, annotated.matrix(layer, places)


class HeldFit:
    """The fit in an AnnData, with the cells, features and labels that it has when this is made."""

    def __init__(self, data: Any, key: str | None) -> None:
        self.annotated, self.key = find_fit(data, key)
        adata, slots = self.annotated.adata, Slots.of(self.key)
        self.notes = notes_of(adata, self.key)
        self.layer = str(self.notes.get("layer", "X"))
        self.is_of_raw = self.annotated.is_raw(self.layer) and slots.topics in self.annotated.raw_varm()
        # The library has the shares anyway. Each cell's largest topic stays, as a label to group by.
        shares = [name for name in copies_in(adata) if adata.obs[name].dtype.kind == "f"]
        self.obs = self.annotated.obs.drop(columns=shares).copy()
        self.var = self.annotated.var(self.layer if self.is_of_raw else None).copy()

        def parts(held: Any, names: list[str], usual: list[str]) -> dict[str, Any]:
            found = {new: in_memory(held[own]) for own, new in zip(names, usual, strict=True) if own in held}
            return {name: part if isinstance(part, pd.DataFrame) else np.asarray(part) for name, part in found.items()}

        self.obsm = {**self.annotated.embeddings(), **parts(adata.obsm, slots.by_cell, USUAL.by_cell)}
        varm = self.annotated.raw_varm() if self.is_of_raw else adata.varm
        self.varm = parts(varm, slots.by_feature, USUAL.by_feature)

    def restore(self, out: Path, options: Mapping[str, Any], scratch: Scratch) -> None:
        """Rebuilds the run in ``out``, without counts."""
        notes = {"record": record_in(self.notes), "run": self.notes.get("run")}
        texts = {name: str(value) for name, value in notes.items() if value is not None}
        uns = {USUAL.notes: {**texts, **naming_in(self.notes)}}
        path = scratch.place("fitted.h5ad", self.annotated.name)
        write_annotations(path, self.obs, self.var, obsm=self.obsm, varm=self.varm, uns=uns)
        scratch.run(_native.restore, {**options, "paths": [path], "out": out})

    def add_counts(self, out: Path, options: Mapping[str, Any], scratch: Scratch) -> None:
        """After :meth:`restore`, gives the run the first layer that the library finds to be the fitted counts."""
        accepts_fractions = bool(self.notes.get("allow_fractional"))
        if self.is_of_raw:
            candidates = iter([(self.layer, self.annotated.matrix(self.layer))])
        else:
            candidates = matrices_like_var(self.annotated, self.layer, accepts_fractions)
        for layer, matrix in candidates:
            matrix.annotations = scratch.path / "fitted.h5ad"
            scratch.shown[IN_MEMORY] = self.annotated.shown(layer)
            own = {"matrix": matrix, "out": out, "force": True, "allow_fractional": accepts_fractions}
            try:
                scratch.run(_native.restore, {**options, **own})
            except InputError as error:
                LOGGER.info("%s", error)
                continue
            if layer not in (self.layer, "counts"):
                warn(f"{self.annotated.shown(layer)} is taken for the counts that were fitted")
            return

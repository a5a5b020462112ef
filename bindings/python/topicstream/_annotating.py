"""Puts a fit, or a projection, into an AnnData. The library says which of its rows is which."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd

from . import _columns, _matrices, _native
from ._anndata import Annotated, write_annotations
from ._held import matrices_like_var
from ._inputs import IN_MEMORY, Source
from ._running import warn
from ._scratch import Scratch
from ._slots import USUAL, Slots, check_key


def taken(values: Any, rows: _matrices.Array, names: pd.Index, fill: float = np.nan) -> Any:
    """These ``rows`` of an array or a data frame, with ``fill`` for a row of -1."""
    if isinstance(values, pd.DataFrame):
        return values.reset_index(drop=True).reindex(rows).set_axis(names)
    return np.where((rows >= 0)[:, None], np.asarray(values)[rows], fill)


@dataclass
class Target:
    """An AnnData, and for each of its cells and of the features of its ``layer`` the row in a result, or -1."""

    annotated: Annotated
    layer: str
    cells: _matrices.Array
    features: _matrices.Array

    @classmethod
    def of_source(cls, source: Source, folder: Path) -> "Target":
        """The AnnData whose counts the run or store ``folder`` has just been made from."""
        assert source.annotated is not None
        limits = {name: source.arguments.get(name) for name in ["threads", "memory"]}
        own = {"folder": folder, "matrix": source.arguments["matrix"], "progress": False}
        cells, features = source.scratch.run(_native.match_rows, {**limits, **own})
        return cls(source.annotated, source.layer, np.array(cells), np.array(features))

    @classmethod
    def of(cls, annotated: Annotated, layer: str, folder: Path, scratch: Scratch) -> "Target":
        """Any AnnData. Its counts are the evidence where its names are not enough."""
        path = write_annotations(scratch.place("names.h5ad", annotated.name), annotated.obs, annotated.var(layer))
        scratch.shown[IN_MEMORY] = annotated.name
        if annotated.is_raw(layer):
            matrix: _matrices.Matrix | None = annotated.matrix(layer)
        else:
            found, matrix = next(matrices_like_var(annotated, layer, accepts_fractions=False), (layer, None))
            layer = layer if annotated.is_raw(found) else found
        if matrix:
            matrix.annotations = path
        counts = {"matrix": matrix} if matrix else {"paths": [path]}
        cells, features = scratch.run(_native.match_rows, {"folder": folder, **counts, "progress": False})
        return cls(annotated, layer, np.array(cells), np.array(features))

    def by_cell(self, values: Any) -> Any:
        return taken(values, self.cells, self.annotated.obs.index)

    def put_proportions(self, proportions: _matrices.Array, key: str, notes: dict[str, Any]) -> None:
        """Replaces all that the AnnData has under ``key`` by these proportions, and any ``notes`` on them."""
        adata, slots = self.annotated.adata, Slots.of(key)
        if missing := (self.cells < 0).sum():
            warn(f"{missing} cells were left out, and are NaN in obsm['{slots.proportions}']")
        earlier = _columns.own_columns(adata, key)
        # This comes first, since it turns a view into an AnnData of its own.
        adata.obsm[slots.proportions] = self.by_cell(proportions)
        stale = [(adata.obsm, slots.by_cell[1:]), (adata.varm, slots.by_feature), (adata.uns, [slots.notes])]
        stale.append((adata.obs, earlier))
        if adata.raw is not None:
            stale.append((adata.raw.varm, slots.by_feature))
        for held, names in stale:
            for name in filter(held.__contains__, names):
                del held[name]
        if notes:
            adata.uns[slots.notes] = notes
        _columns.add(adata, key)

    def put_fit(self, folder: Path, key: str, notes: dict[str, Any], scratch: Scratch) -> None:
        """Puts the run in ``folder`` into the AnnData, with more ``notes`` in ``uns``."""
        with warnings.catch_warnings():
            # The file's own obs is not used.
            warnings.filterwarnings("ignore", "the (annotation|topic) .* (becomes|gets no column) ")
            scratch.run(_native.export, {"run": folder, "out": scratch.path / "fit.h5ad", "progress": False})
        with h5py.File(scratch.path / "fit.h5ad") as file:
            obsm, varm, uns = (ad.io.read_elem(file[name]) for name in ["obsm", "varm", "uns"])
        adata, slots = self.annotated.adata, Slots.of(key)
        check_key(adata, key, adds_batches=USUAL.batches in obsm)
        layer = {} if self.layer == "X" else {"layer": self.layer}
        self.put_proportions(obsm[USUAL.proportions], key, {**uns[USUAL.notes], **layer, **notes})
        for usual, name in zip(USUAL.by_cell[1:], slots.by_cell[1:], strict=True):
            if usual in obsm:
                adata.obsm[name] = self.by_cell(obsm[usual])
        holders = [(adata.varm, self.features, adata.var_names)]
        if self.annotated.is_raw(self.layer):
            # The AnnData's own features may be only some of those that were fitted.
            rows = np.append(self.features, -1)[self.annotated.places_in_raw()]
            holders = [(adata.varm, rows, adata.var_names), (adata.raw.varm, self.features, adata.raw.var_names)]
        for held, rows, names in holders:
            for usual, name in zip(USUAL.by_feature, slots.by_feature, strict=True):
                if usual in varm:
                    held[name] = taken(varm[usual], rows, names, fill=0.0)

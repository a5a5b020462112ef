"""What is read of an AnnData or a MuData: its annotations, and the matrices that may hold its counts."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

from . import _matrices
from ._errors import InputError
from ._scratch import as_texts, writable

# The library keeps these coordinates with the cells, for the report.
EMBEDDINGS = ["X_umap", "X_tsne", "spatial", "X_spatial"]
EXPRESSION = ["rna", "gex", "gene_expression"]


def is_annotated(data: Any) -> bool:
    """Whether ``data`` is an AnnData or a MuData. The second is known by its looks, as mudata may be absent."""
    return isinstance(data, ad.AnnData) or (hasattr(data, "mod") and hasattr(data, "obsmap"))


def in_memory(value: Any) -> Any:
    """A table or an array of an AnnData that may have been read lazily."""
    for method in ["to_memory", "compute"]:
        if hasattr(type(value), method):
            return getattr(value, method)()
    return value


def stored_name(column: str) -> str:
    """HDF5 would take a slash for a folder."""
    return column.replace("/", "_")


def positions(index: Any, count: int) -> _matrices.Array | None:
    """The places that a view's index selects, or None for all of them."""
    return None if isinstance(index, slice) and index == slice(None) else np.arange(count)[index].reshape(-1)


def write_annotations(path: Path, obs: pd.DataFrame, var: pd.DataFrame, **mappings: Any) -> Path:
    """Writes an AnnData without counts. Data frames among its ``obsm`` and ``varm`` go by position."""
    obs, var = (writable(frame.rename(columns=lambda name: stored_name(str(name)))) for frame in (obs, var))
    for name, frame in [("obsm", obs), ("varm", var)]:
        for key, value in mappings.get(name, {}).items():
            if isinstance(value, pd.DataFrame):
                mappings[name] = {**mappings[name], key: writable(value).set_axis(frame.index)}
    with warnings.catch_warnings():
        # The library deals with repeated names, and says what it did.
        warnings.filterwarnings("ignore", ".* names are not unique")
        obs, var = (frame.rename(columns={"_index": "_index_original"}) for frame in (obs, var))
        ad.AnnData(obs=obs, var=var, **mappings).write_h5ad(path)
    return path


@dataclass
class Annotated:
    """An AnnData, or one modality of a MuData."""

    adata: ad.AnnData
    #: The cells' annotations. A modality also has those of its MuData.
    obs: pd.DataFrame
    #: What messages call it.
    name: str
    #: Whether its MuData has as many cells in another order, so that values without names could follow either.
    has_two_orders: bool = False

    @classmethod
    def of(cls, data: Any, modality: str | None = None) -> "Annotated":
        if isinstance(data, ad.AnnData):
            if modality is not None:
                raise InputError("`modality` does not apply to an AnnData\n  remedy: leave it out")
            return cls(data, in_memory(data.obs), "adata")
        names = list(data.mod)
        usual = names if len(names) == 1 else [name for name in names if name.lower() in EXPRESSION]
        chosen = modality or (usual[0] if usual else None)
        if chosen not in names:
            raise InputError(f"the MuData has the modalities {names}\n  remedy: choose one of them with `modality`")
        adata = data.mod[chosen]
        obs = in_memory(adata.obs)
        places = np.ravel(data.obsmap[chosen])
        shared = data.obs.iloc[np.flatnonzero(places)[np.argsort(places[places > 0])]]
        # A modality that has been changed since the MuData's last update no longer has these rows.
        if shared.index.equals(obs.index):
            obs = obs.assign(**{name: shared[name].array for name in shared if ":" not in name and name not in obs})
        has_two_orders = data.n_obs == adata.n_obs and not data.obs_names.equals(adata.obs_names)
        return cls(adata, obs, f"mdata[{chosen!r}]", has_two_orders)

    @property
    def _whole(self) -> ad.AnnData:
        """Asking a view for its matrix would copy it, so its part of the whole is read instead."""
        return self.adata._adata_ref if self.adata.is_view else self.adata

    def layers(self) -> list[str]:
        """The values of ``layer`` that name a matrix."""
        whole = self._whole
        has_x = "X" in whole.file if whole.isbacked else whole.X is not None
        named = [name for name in whole.layers if name is not None]
        return [*["X"] * has_x, *named, *["raw"] * (whole.raw is not None)]

    def is_raw(self, layer: str | None) -> bool:
        return layer == "raw" and "raw" not in self._whole.layers and self._whole.raw is not None

    def shown(self, layer: str) -> str:
        """What messages call the matrix of a layer."""
        if self.is_raw(layer):
            return f"{self.name}.raw.X"
        return f"{self.name}.layers[{layer!r}]" if layer in self._whole.layers else f"{self.name}.X"

    def var(self, layer: str | None = None) -> pd.DataFrame:
        """The features of a layer."""
        if not self.is_raw(layer):
            return in_memory(self.adata.var)
        var = in_memory(self._whole.raw.var)
        # SeuratDisk numbers these rows, and leaves the names in a column.
        return var.set_index("_index") if "_index" in var else var

    def raw_varm(self) -> Any:
        return self._whole.raw.varm

    def places_in_raw(self) -> _matrices.Array:
        """The place of each of the AnnData's features in ``raw``, or -1 unless its name says which it is."""
        raw, own = as_texts(self.var("raw").index), as_texts(self.var().index)
        if raw.equals(own):
            return np.arange(len(own))
        is_single = ~raw.duplicated(keep=False)
        return np.asarray(np.append(np.flatnonzero(is_single), -1)[raw[is_single].get_indexer(own)])

    def matrix(self, layer: str, raw_features: _matrices.Array | None = None) -> _matrices.Matrix:
        """The matrix of a layer. Of ``raw``, the features at ``raw_features`` or else all."""
        if layer not in self.layers():
            raise InputError(f"{self.name} has no layer {layer!r}\n  remedy: choose with `layer` from {self.layers()}")
        adata, whole = self.adata, self._whole
        cells = positions(adata._oidx, whole.n_obs) if adata.is_view else None
        if self.is_raw(layer):
            return _matrices.describe(whole.raw.X, cells, raw_features)
        features = positions(adata._vidx, whole.n_vars) if adata.is_view else None
        is_named = layer in whole.layers
        return _matrices.describe(whole.layers[layer] if is_named else whole.X, cells, features)

    def has_counts(self, layer: str) -> bool:
        """Whether the first values of a layer are counts."""
        try:
            return self.matrix(layer).starts_with_counts()
        except InputError:
            return False

    def embeddings(self) -> dict[str, _matrices.Array]:
        """The coordinates that the report can draw. Text becomes numbers, or NaN."""
        found = {}
        for name in filter(self.adata.obsm.__contains__, EMBEDDINGS):
            values = np.asarray(in_memory(self.adata.obsm[name]))
            if values.dtype.kind in "iuf":
                found[name] = values
            elif values.ndim == 2:
                found[name] = pd.DataFrame(values[:, :2]).apply(pd.to_numeric, errors="coerce").to_numpy(float)
        return found

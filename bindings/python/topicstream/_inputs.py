"""Turns the counts that users pass, with their batches and filters, into arguments of ``_native``."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp

from . import _matrices, _native, _running
from ._anndata import Annotated, is_annotated, stored_name, write_annotations
from ._columns import copies_in
from ._errors import InputError, OptionError
from ._filters import is_in_order, staged_filters
from ._options import MuData, Names, StrPath
from ._scratch import Scratch, as_texts, is_path

Data: TypeAlias = (
    ad.AnnData | MuData | pd.DataFrame | _matrices.Array | sp.spmatrix | sp.sparray | StrPath | Sequence[StrPath]
)
Batch: TypeAlias = Names | Sequence[int] | pd.Series | pd.Categorical | _matrices.Array | None

# What the library's messages call counts that are not in a file.
IN_MEMORY = "counts-in-memory"


def paths_in(data: Any) -> list[StrPath] | None:
    paths = list(data) if isinstance(data, list | tuple) else [data]
    return paths if all(map(is_path, paths)) else None


def is_labels(batch: Batch) -> bool:
    """Whether ``batch`` has a label for each cell, not the names of columns, which are text and all differ."""
    if isinstance(batch, list | tuple):
        return len(set(batch)) < len(batch) or not all(isinstance(name, str) for name in batch)
    return batch is not None and not isinstance(batch, str)


def batch_arguments(batch: Batch, obs: pd.DataFrame, names: pd.Index | None, scratch: Scratch) -> dict[str, Any]:
    """The arguments for the batches of cells that have these ``names``. Labels in their order are added to ``obs``."""
    if batch is None:
        return {}
    if not is_labels(batch):
        return {"batch": [stored_name(name) for name in np.atleast_1d(batch).tolist()]}
    name = "batch"
    while name in obs.columns:
        name += "_"
    if names is not None and isinstance(batch, pd.Series) and not is_in_order(batch, names):
        return {"batch": name, "cell_table": scratch.table(batch.to_frame(name), "batch", "cell")}
    if np.ndim(batch) != 1 or len(batch) != len(obs):
        raise OptionError(
            f"`batch` has the shape {np.shape(batch)}, but there are {len(obs)} cells"
            "\n  remedy: give a label for each cell, or the name of a column"
        )
    obs[name] = pd.Series(batch).array
    return {"batch": name}


def named_weights(options: Mapping[str, Any], features: pd.Index | None) -> dict[str, Any]:
    """The options, with a table for any weights that go by name, or by their order among the ``features``."""
    weights = options.get("weights")
    if weights is None or is_path(weights) or isinstance(weights, pd.DataFrame):
        return dict(options)
    if isinstance(weights, pd.Series) and isinstance(weights.index, pd.RangeIndex):
        weights = weights.to_numpy()
    if not isinstance(weights, pd.Series | Mapping):
        if features is None or np.shape(weights) not in [(len(features),), (len(features), 1)]:
            known = "`data` is a path" if features is None else f"there are {len(features)} features"
            raise OptionError(
                f"`weights` has no names and the shape {np.shape(weights)}, but {known}"
                '\n  remedy: give "balanced", a number for each feature, or a series with their names'
            )
        weights = pd.Series(np.ravel(weights), features)
    return {**options, "weights": pd.Series(weights).to_frame("weight")}


def refuse_positions(options: Mapping[str, Any]) -> None:
    """Refuses labels and masks of cells that do not carry the cells' names."""
    for argument in ["batch", "keep_cells", "drop_cells"]:
        value = options.get(argument)
        is_by_cell = value is not None and (argument == "batch" or np.asarray(value).dtype == bool)
        if is_by_cell and not (isinstance(value, pd.Series) and value.index.dtype.kind not in "iu"):
            raise OptionError(
                f"`{argument}` has no names, and the modality has its cells in another order than the MuData"
                "\n  remedy: give a series with the cells' names"
            )


def bare_matrix(data: Any) -> tuple[_matrices.Matrix, pd.DataFrame, pd.DataFrame]:
    """A matrix or a data frame, and its cells and features."""
    if isinstance(data, pd.DataFrame):
        is_sparse = all(isinstance(dtype, pd.SparseDtype) for dtype in data.dtypes)
        matrix = _matrices.describe(data.sparse.to_coo() if is_sparse else data.to_numpy())
        return matrix, pd.DataFrame(index=data.index), pd.DataFrame(index=data.columns)
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        raise TypeError(f"`data` must be AnnData, a matrix, a path or a list of paths, not {type(data).__name__}")
    matrix = _matrices.describe(data)
    return matrix, pd.DataFrame(index=range(matrix.shape[0])), pd.DataFrame(index=range(matrix.shape[1]))


@dataclass
class Source:
    """The counts of a call, and all its options."""

    arguments: dict[str, Any]
    scratch: Scratch
    annotated: Annotated | None = None
    layer: str = "X"
    #: The names of the features, if the counts are in memory.
    features: pd.Index | None = None

    @classmethod
    def of(cls, data: Data, layer: str | None, batch: Batch, options: Mapping[str, Any], scratch: Scratch) -> "Source":
        if (paths := paths_in(data)) is not None:
            if is_labels(batch):
                remedy = "pass labels as `cell_table`"
                raise OptionError(f"`batch` must name columns when `data` is a path\n  remedy: {remedy}")
            own = {"paths": paths, "layer": layer, **({} if batch is None else {"batch": batch})}
            return cls(
                {**scratch.tables(staged_filters(named_weights(options, None), {}, None, scratch)), **own}, scratch
            )
        options = dict(options)
        annotated = Annotated.of(data, options.pop("modality", None)) if is_annotated(data) else None
        if annotated and annotated.has_two_orders:
            refuse_positions({**options, "batch": batch if is_labels(batch) else None})
        if annotated:
            matrix, var = annotated.matrix(layer or "X"), annotated.var(layer)
            obs = annotated.obs.drop(columns=copies_in(annotated.adata))
            scratch.shown[IN_MEMORY] = annotated.shown(layer or "X")
        elif layer is not None:
            raise OptionError("`layer` does not apply to a bare matrix\n  remedy: leave it out")
        else:
            matrix, obs, var = bare_matrix(data)
            scratch.shown[IN_MEMORY] = "`data`"
        has_names = annotated is not None or isinstance(data, pd.DataFrame)
        names = {"cell": as_texts(obs.index), "feature": as_texts(var.index)} if has_names else {}
        options = named_weights(options, var.index)
        batches = batch_arguments(batch, obs, names.get("cell"), scratch)
        path = scratch.place("annotations.h5ad", annotated.name if annotated else "`data`")
        matrix.annotations = write_annotations(path, obs, var, obsm=annotated.embeddings() if annotated else {})
        scratch.shown[_running.ANY_CELL_TABLE] = f"{annotated.name}.obs" if annotated else "`data`"
        arguments = {**scratch.tables(staged_filters(options, names, var, scratch)), **batches, "matrix": matrix}
        return cls(arguments, scratch, annotated, layer or "X", as_texts(var.index))

    def run(self, command: Callable[[_native.Job, dict[str, Any]], _running.Result], /, **more: Any) -> _running.Result:
        """Runs a command on the counts. If they turn out to be no counts, the error names the layers that are."""
        try:
            return self.scratch.run(command, {**self.arguments, **more})
        except InputError as error:
            cause, needs_counts, rest = str(error).partition("topic models need raw counts")
            if not (self.annotated and needs_counts):
                raise
            others = [layer for layer in self.annotated.layers() if layer != self.layer]
            if others := list(filter(self.annotated.has_counts, others)):
                advice = f"pass `layer={others[0]!r}` (layers with counts: {others})"
                error.args = (f"{cause}{advice}; {needs_counts}{rest}",)
            raise

"""Describes matrices to the library. It reads plain ones where they lie, and others a block at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ._errors import InputError

Array: TypeAlias = NDArray[Any]
Block: TypeAlias = tuple[list[int], Array, Array]

# A block holds about this many values, which take 12 MB.
VALUES_PER_BLOCK = 1 << 20


@dataclass
class Matrix:
    """What ``counts.rs`` takes."""

    shape: tuple[int, int]
    #: Whether the storage runs feature after feature, not cell after cell.
    is_by_feature: bool
    #: All the values; the offsets, indices and counts; or a function that gives the block at a line.
    storage: Array | tuple[Array, Array, Array] | Callable[[int], Block]
    #: An h5ad file with the names and annotations.
    annotations: Path | None = None

    def starts_with_counts(self) -> bool:
        """Whether the first values are whole numbers, and not negative."""
        if 0 in self.shape:
            return False
        arrays = self.storage(0) if callable(self.storage) else self.storage
        values = (arrays[2] if isinstance(arrays, tuple) else arrays)[:VALUES_PER_BLOCK]
        return bool(((values >= 0) & (values == np.round(values))).all())


def can_lend(array: Array) -> bool:
    is_plain = array.dtype.isnative and array.dtype.char in "bhilqBHILQfd"
    return is_plain and array.flags.c_contiguous and array.flags.aligned


def plain(array: Array) -> Array:
    """The same memory under a type that does not spell out its byte order, which the buffer protocol would pass on."""
    return array.view(array.dtype.char)


def lent(counts: Any) -> Matrix | None:
    """The matrix, if the library can read it in place."""
    if isinstance(counts, np.ndarray):
        for is_by_feature, values in [(False, np.asarray(counts)), (True, np.asarray(counts).T)]:
            if can_lend(values):
                return Matrix(counts.shape, is_by_feature, plain(values.reshape(-1)))
    elif sp.issparse(counts):
        arrays = (counts.indptr, counts.indices[: counts.nnz], counts.data[: counts.nnz])
        if all(map(can_lend, arrays)):
            return Matrix(counts.shape, counts.format == "csc", (plain(arrays[0]), plain(arrays[1]), plain(arrays[2])))
    return None


def stored_values_before(counts: Any, lines: int, width: int) -> Array:
    """For each line and for the end, how many values are stored before it."""
    if sp.issparse(counts):
        return np.asarray(counts.indptr, np.int64)
    if hasattr(counts, "group"):
        return np.asarray(counts.group["indptr"], np.int64)
    return np.arange(lines + 1) * width


def as_sparse(part: Any) -> sp.csr_matrix:
    return sp.csr_matrix(part if sp.issparse(part) else np.asarray(part, np.float64))


def as_block(part: sp.csr_matrix) -> Block:
    return part.indptr.tolist(), plain(part.indices.astype(np.uint32)), plain(part.data.astype(np.float64))


def in_chunks(counts: Any, cells: Array | None, features: Array | None) -> Matrix:
    """Some cells and features, or all, of a Dask array. Each of its chunks is computed once in a reading."""
    counts = counts if cells is None else counts[cells]
    counts = counts if features is None else counts[:, features]
    is_by_feature = len(counts.chunks[1]) > len(counts.chunks[0])
    ends = np.cumsum(counts.chunks[is_by_feature])

    def block_at(first: int) -> Block:
        lines = slice(first, int(ends[np.searchsorted(ends, first, side="right")]))
        return as_block(as_sparse(counts[:, lines].compute().T if is_by_feature else counts[lines].compute()))

    return Matrix(counts.shape, is_by_feature, block_at)


def in_blocks(counts: Any, cells: Array | None, features: Array | None) -> Matrix:
    """Some cells and features, or all, of a matrix that can be sliced."""
    is_by_feature = getattr(counts, "format", None) == "csc"
    all_lines, all_places = counts.shape[::-1] if is_by_feature else counts.shape
    chosen, places = (features, cells) if is_by_feature else (cells, features)
    lines = np.arange(all_lines) if chosen is None else chosen
    sizes = np.diff(stored_values_before(counts, all_lines, all_places))[lines]
    starts = np.concatenate([[0], np.cumsum(sizes)])

    def block_at(first: int) -> Block:
        end = max(first + 1, np.searchsorted(starts, starts[first] + VALUES_PER_BLOCK) - 1)
        # Files can only be read in ascending order.
        ascending, back = np.unique(lines[first:end], return_inverse=True)
        is_stretch = ascending[-1] - ascending[0] + 1 == len(ascending)
        wanted = slice(int(ascending[0]), int(ascending[-1]) + 1) if is_stretch else ascending
        part = counts[:, wanted].T if is_by_feature else counts[wanted]
        block = as_sparse(part)[back]
        return as_block(block if places is None else block[:, places])

    width = all_places if places is None else len(places)
    return Matrix((width, len(lines)) if is_by_feature else (len(lines), width), is_by_feature, block_at)


def describe(counts: Any, cells: Array | None = None, features: Array | None = None) -> Matrix:
    """Some cells and features, or all, of any matrix of cells by features."""
    if len(counts.shape) != 2 or np.dtype(counts.dtype).kind not in "biuf":
        raise InputError(
            f"`data` has the shape {counts.shape} and the type {counts.dtype}"
            "\n  remedy: give a matrix of numbers, with a row for each cell"
        )
    if hasattr(counts, "dask"):
        return in_chunks(counts, cells, features)
    if sp.issparse(counts) and counts.format not in ("csr", "csc"):
        counts = counts.tocsr()
    whole = lent(counts) if cells is None and features is None else None
    return whole or in_blocks(counts, cells, features)

"""The temporary files through which Python's values reach the library."""

import csv
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from . import _native, _running
from ._errors import OptionError
from ._options import GeneSets, StrPath

TABLES_BY_FEATURE = ["init_w", "fixed_topics", "prior_shape", "weights"]


def is_path(value: Any) -> TypeGuard[StrPath]:
    return isinstance(value, str | os.PathLike)


def as_texts(index: Iterable[Any]) -> pd.Index:
    return pd.Index([str(name) for name in index], dtype=object)


def plain_column(column: pd.Series) -> Any:
    """A column in one of the types that every version of anndata and pyarrow writes."""
    kind = column.dtype.kind
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        plain = pd.Index(categories.tolist()) if categories.dtype.kind in "biuf" else as_texts(categories)
        if plain.is_unique:
            return pd.Categorical.from_codes(column.cat.codes, plain, ordered=column.cat.ordered)
    elif kind == "f":
        return column.to_numpy(getattr(column.dtype, "numpy_dtype", None), na_value=np.nan)
    elif kind in "biu":
        is_numpy = isinstance(column.dtype, np.dtype)
        return column.array if is_numpy else pd.array(column.astype(object), "boolean" if kind == "b" else "Int64")
    texts = column.astype(object).map(str, na_action="ignore")
    if texts.notna().all():
        return texts.to_numpy(object)
    return pd.Categorical(texts, as_texts(sorted(texts.dropna().unique())))


def writable(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table in which the names are text, as is every column that holds no plain numbers."""
    columns: dict[str, pd.Series] = {}
    for name, column in frame.items():
        values = plain_column(column)
        columns.setdefault(str(name), pd.Series(values, dtype=object if values.dtype == object else None))
    plain = pd.DataFrame(columns, index=range(len(frame)))
    return plain.set_axis(as_texts(frame.index)).set_axis(as_texts(columns), axis=1)


class Scratch:
    """A folder for one call. Messages name each file in it as the user knows it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: What messages are to say in place of each text.
        self.shown: dict[str, str] = {}

    def place(self, name: str, shown: str) -> Path:
        self.shown[str(self.path / name)] = shown
        return self.path / name

    def table(self, value: Any, argument: str, rows: str) -> Any:
        """A data frame becomes a file, whose first column has the name ``rows``. Anything else stays."""
        if not isinstance(value, pd.DataFrame | pd.Series):
            return value
        frame = writable(pd.DataFrame(value))
        # A column of that name holds the names only if the index does not.
        if rows in frame.columns and value.index.dtype.kind not in "iu":
            frame = frame.reset_index(names=f"{rows}_name", allow_duplicates=True)
        elif rows not in frame.columns:
            frame = frame.reset_index(names=rows)
        path = self.place(f"{argument}.parquet", f"`{argument}`")
        frame.to_parquet(path, index=False)
        return path

    def gene_sets(self, sets: GeneSets | None) -> Any:
        """A dictionary or a data frame of gene sets becomes a file."""
        if sets is None or is_path(sets):
            return sets
        if isinstance(sets, Mapping | pd.Series):
            lists = {name: [genes] if isinstance(genes, str) else genes for name, genes in sets.items()}
            # An empty set keeps its place.
            rows = [(name, gene) for name, genes in lists.items() for gene in list(genes) or [""]]
            sets = pd.DataFrame(rows, columns=["gene_set", "gene"])
        if not isinstance(sets, pd.DataFrame):
            raise OptionError("`gene_sets` is not valid\n  remedy: give a dictionary of lists, a data frame or a file")
        path = self.place("gene_sets.parquet", "`gene_sets`")
        writable(sets).to_parquet(path, index=False)
        return path

    def tables(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options, with a file for each data frame and any gene sets among them."""
        return {
            name: self.gene_sets(value)
            if name == "gene_sets"
            else self.table(value, name, "feature" if name in TABLES_BY_FEATURE else "cell")
            for name, value in options.items()
        }

    def lines(self, values: Iterable[Any], name: str, shown: str) -> Path:
        """A list as a file. A second column makes the delimiter plain, whatever the values hold."""
        path = self.place(f"{name}.tsv", shown)
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter="\t", quoting=csv.QUOTE_ALL).writerows((value, "") for value in values)
        return path

    def run(
        self, command: Callable[[_native.Job, dict[str, Any]], _running.Result], arguments: Mapping[str, Any]
    ) -> _running.Result:
        return _running.run(command, arguments, self.shown)


@contextmanager
def scratch_folder() -> Iterator[Scratch]:
    with tempfile.TemporaryDirectory(prefix="topicstream-") as folder:
        yield Scratch(Path(folder).resolve())

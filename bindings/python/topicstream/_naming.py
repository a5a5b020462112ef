"""``name`` and ``suggest_names``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import anndata as ad
import pandas as pd

from . import _columns, _native
from ._analysis import as_stored, read_result
from ._errors import OptionError
from ._options import GeneSets, Resources, StrPath, Table
from ._results import Fit, Opened, Run, read_summary, subset_of
from ._scratch import Scratch, is_path, scratch_folder
from ._slots import NAMING, Slots, ids_of, naming_in, notes_of

ByTopic: TypeAlias = Mapping[Any, Any] | pd.Series | Sequence[Any]


def by_topic(values: ByTopic, argument: str, k: int) -> pd.Series:
    """Names or colours under their topics. Those of a list, or of a series that counts from 0, go by their order."""
    series = pd.Series(values, dtype=object)
    if series.index.dtype.kind in "iu" and not isinstance(values, Mapping):
        if list(series.index) != list(range(k)):
            remedy = 'give one for each topic, in their order, or a dictionary such as {"k1": ...}'
            raise OptionError(f"`{argument}` has {len(series)} entries for {k} topics, and no ids\n  remedy: {remedy}")
        series.index = ids_of(k)
    return series


def staged(values: Table | ByTopic, argument: str, k: int, scratch: Scratch) -> Any:
    """The table that the library reads."""
    if is_path(values):
        return values
    if isinstance(values, pd.DataFrame):
        frame = values if "topic" in values else values.reset_index(names="topic")
    else:
        frame = by_topic(values, argument, k).rename(argument.removesuffix("s")).rename_axis("topic").reset_index()
    frame = frame.astype(object).where(frame.notna(), "").rename(columns=str)
    if argument == "colours":
        from matplotlib.colors import is_color_like, to_hex

        frame["colour"] = [to_hex(colour) if is_color_like(colour) else colour for colour in frame["colour"]]
    path = scratch.place(f"{argument}.parquet", f"`{argument}`")
    frame.astype(str).to_parquet(path, index=False)
    return path


def renamed(notes: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """An AnnData's notes, with the names that the run in ``folder`` has."""
    return {name: value for name, value in notes.items() if name not in NAMING} | naming_in(read_summary(folder))


def rename_in(adata: ad.AnnData, key: str, folder: Path) -> None:
    earlier = _columns.own_columns(adata, key)
    # This comes first, since it turns a view into an AnnData of its own.
    adata.uns[Slots.of(key).notes] = renamed(notes_of(adata, key), folder)
    for column in earlier:
        del adata.obs[column]
    _columns.add(adata, key)


def name(
    run: Run,
    names: Table | ByTopic | None = None,
    *,
    colours: ByTopic | None = None,
    key: str | None = None,
    **options: Unpack[Resources],
) -> pd.DataFrame:
    """Names the topics. Later tables, figures, reports, exports and projections show the names; the ids stay valid.

    Parameters
    ----------
    run
        An AnnData keeps the names, gets a column in ``obs`` for each, and passes them on to its run unless it is only a
        part of that. A :class:`Fit` or a folder changes only the run.
    names
        A dictionary such as ``{"k1": "Monocytes"}``, a name for each topic, or a table with the columns ``topic`` and
        ``name``, such as that of :func:`suggest_names`. Topics that are not listed keep their names, and None takes
        one away.
    colours
        Colours of your own, given likewise, in any form that matplotlib takes.
    key
        The ``key_added`` of an AnnData's fit.

    Returns
    -------
    Each topic's ``name`` and ``colour``.
    """
    with scratch_folder() as scratch:
        opened = Opened(run, key, options, scratch)
        fit = Fit(opened.folder)
        for argument, values in {"names": names, "colours": colours}.items():
            if values is None:
                continue
            table = staged(values, argument, fit.k, scratch)
            scratch.run(_native.name, {**options, "run": opened.folder, "table": table})
            if opened.held and isinstance(run, Fit):
                opened.held.notes = renamed(opened.held.notes, opened.folder)
                run._restore(opened.held)
            elif opened.held:
                rename_in(opened.held.annotated.adata, opened.held.key, opened.folder)
        return pd.concat([fit.names, fit.colours], axis=1)


def suggest_names(
    run: Run,
    *,
    annotation: str | None = None,
    gene_sets: GeneSets | None = None,
    cell_table: Table | None = None,
    key: str | None = None,
    store: StrPath | None = None,
    **options: Unpack[Resources],
) -> pd.DataFrame:
    """Suggests a name for each topic, to check, edit and then give to :func:`name`. Topics that have one keep it.

    Parameters
    ----------
    annotation
        Labels of the cells, which name the topics that almost only those cells use. By default a column that is called
        like cell types or clusters.
    gene_sets
        As for :func:`enrich`. They name activities, such as the cell cycle.
    cell_table
        A table with a row for each cell, which has the ``annotation``.
    store
        Where the run's store is now, if it has moved.

    Returns
    -------
    A row for each topic, with the ``name``, and the ``label``, ``gene_set`` and ``top_genes`` that it could come from.
    """
    with scratch_folder() as scratch:
        opened = Opened(run, key, options, scratch)
        folder, out = opened.with_counts(), scratch.path / "names.parquet"
        own = scratch.tables({"gene_sets": gene_sets, "cell_table": cell_table, "store": store})
        own["annotation"] = annotation and as_stored(annotation, opened)
        scratch.run(_native.suggest_names, {**options, **own, "run": folder, "out": out})
        return read_result(out, folder, subset_of(folder)).set_index("topic")

"""What is done with a fit. A ``run`` is a :class:`Fit`, its folder, or an AnnData that it has annotated."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Unpack

import anndata as ad
import pandas as pd

from . import _native, _running
from ._fitting import can_annotate, copy_of, require_anndata_for
from ._inputs import Batch, Data, scratch_folder, source, staged, with_tables, writable
from ._options import Matching, Names, Projecting, Resources, StrPath, Table
from ._results import Fit, Run, by_cell, folder_of, put_proportions, uns_key

# These follow the proportions in a projection, and are followed by any label and its confidence.
FIGURES_OF_A_CELL = ["loglik", "loglik_multinom", "counts"]


def topics_in(topics: Run | pd.DataFrame, path: Path) -> Any:
    return staged(topics, path, "feature") if isinstance(topics, pd.DataFrame) else folder_of(topics)


def changed_labels(run: Run, columns: Sequence[str | None]) -> pd.DataFrame | None:
    """Those columns of an AnnData's ``obs``, if they or the cells have changed since the fit."""
    if not isinstance(run, ad.AnnData):
        return None
    names = [name for name in dict.fromkeys(columns) if name in run.obs]
    if not names:
        return None
    now = writable(run.obs[names])
    then = writable(Fit(run).cells.filter(names))
    is_same = all(name in then and now[name].astype(str).equals(then[name].astype(str)) for name in now)
    return None if is_same else now


def project(
    topics: Run | pd.DataFrame,
    data: Data,
    *,
    batch: Batch = None,
    layer: str | None = None,
    transfer: str | None = None,
    key_added: str = "topics",
    copy: bool = False,
    **options: Unpack[Projecting],
) -> pd.DataFrame | ad.AnnData:
    """Estimates the topic proportions of new cells. Features are matched by their ids and symbols.

    Parameters
    ----------
    topics
        A run, or a table of programs: a file, or a data frame with a row for each feature.
    data, batch, layer, **options
        The new cells, as for :func:`fit`.
    transfer
        An annotation of the run's cells, from which the new cells get a label and a confidence.
    key_added
        An AnnData gets ``obsm["X_topics"]``, and with ``transfer="type"`` also ``obs["topics_type"]`` and
        ``obs["topics_type_confidence"]``.
    copy
        Whether to annotate and return a copy of the AnnData.

    Returns
    -------
    Each cell's proportions, ``loglik``, ``loglik_multinom`` and ``counts``, or with ``copy`` the annotated copy. The
    table's ``attrs`` has ``matched_features``, ``counts_used``, ``least_topic_covered`` and ``unconverged_cells``.
    """
    require_anndata_for(copy, data)
    with scratch_folder() as scratch:
        own = {"topics": topics_in(topics, scratch / "topics"), "transfer": transfer, "out": scratch / "L.parquet"}
        arguments = {**with_tables(options, scratch), **source(data, layer, batch, scratch), **own}
        figures = _running.run(_native.project, arguments)
        table = pd.read_parquet(own["out"]).set_index("cell")
    table.attrs.update(figures)
    if isinstance(data, ad.AnnData):
        data = copy_of(data) if copy else data
        if can_annotate(data):
            put_proportions(table.iloc[:, : -len(FIGURES_OF_A_CELL) - 2 * bool(transfer)], data, key_added)
            # The AnnData's proportions no longer come from any fit that it names.
            data.uns.pop(uns_key(key_added), None)
            data.varm.pop(key_added, None)
            if transfer:
                labels = by_cell(table.iloc[:, -2:], data)
                data.obs[f"{key_added}_{transfer}"] = labels.iloc[:, 0].astype("category").array
                data.obs[f"{key_added}_{transfer}_confidence"] = labels.iloc[:, 1].array
    return data if copy else table


def markers(run: Run, *, store: StrPath | None = None, **options: Unpack[Resources]) -> pd.DataFrame:
    """Finds each topic's marker features. ``store`` is where the run's store is now, if it has moved.

    Returns
    -------
    A row for each topic and feature. ``rank_shrunk`` orders a topic's markers, ``lfc_shrunk`` is the log2 fold
    change against the closest other topic, and ``lfsr`` the chance that its sign is wrong.
    """
    with scratch_folder() as scratch:
        _running.run(_native.markers, {**options, "run": folder_of(run), "store": store, "out": scratch / "t.parquet"})
        return pd.read_parquet(scratch / "t.parquet")


def enrich(
    run: Run, gene_sets: StrPath, *, min_size: int = 5, store: StrPath | None = None, **options: Unpack[Resources]
) -> pd.DataFrame:
    """Tests gene sets against each topic's markers.

    Parameters
    ----------
    gene_sets
        A GMT file, whose genes are symbols in any letter case, or ids.
    min_size
        Sets with fewer measured genes are left out.
    store
        Where the run's store is now, if it has moved.

    Returns
    -------
    The columns ``topic``, ``gene_set``, ``size``, ``score``, ``p``, ``fdr`` and ``leading_genes``.
    """
    own = {"run": folder_of(run), "gene_sets": gene_sets, "min_size": min_size, "store": store}
    with scratch_folder() as scratch:
        _running.run(_native.enrich, {**options, **own, "out": scratch / "t.parquet"})
        return pd.read_parquet(scratch / "t.parquet")


def contrast(
    run: Run,
    by: str,
    sample: str,
    *,
    reference: str | None = None,
    covariates: Names = (),
    numeric_covariates: Names = (),
    cell_table: Table | None = None,
    **options: Unpack[Resources],
) -> pd.DataFrame:
    """Tests each topic's share between conditions, with samples as the replicates.

    Parameters
    ----------
    by, sample
        The columns of conditions and of replicates: in the AnnData's ``obs`` as it is now, in the run's
        annotations, or in ``cell_table``.
    reference
        The condition to compare the others with. By default one named like a control, or the first.
    covariates, numeric_covariates
        Columns of categories, and of numbers, to allow for.
    cell_table
        A table of labels with a row for each cell.

    Returns
    -------
    The columns ``topic``, ``level``, ``effect`` (in log2 odds), ``se``, ``p`` and ``fdr``. The table's ``attrs``
    has the ``reference``, and the numbers of ``samples`` and of degrees of ``freedom``.
    """
    lists = {"covariates": covariates, "numeric_covariates": numeric_covariates}
    others = [name for names in lists.values() for name in ([names] if isinstance(names, str) else names)]
    cell_table = changed_labels(run, [by, sample, *others]) if cell_table is None else cell_table
    own = {"run": folder_of(run), "by": by, "sample": sample, "reference": reference, "cell_table": cell_table}
    with scratch_folder() as scratch:
        arguments = {**options, **with_tables(own, scratch), **lists, "out": scratch / "t.parquet"}
        figures = _running.run(_native.contrast, arguments)
        table = pd.read_parquet(scratch / "t.parquet")
    table.attrs.update(figures)
    return table


@dataclass(frozen=True)
class Comparison:
    """What :func:`compare` finds."""

    #: Each topic's partner in each other source.
    matches: pd.DataFrame
    #: The groups of similar topics, with their support.
    groups: pd.DataFrame
    #: The consensus topics, which ``project``, ``init_w`` and ``fixed_topics`` take.
    consensus: pd.DataFrame


def compare(
    sources: Sequence[Run | pd.DataFrame],
    *,
    min_similarity: float = 0.7,
    min_support: int | None = None,
    **options: Unpack[Matching],
) -> Comparison:
    """Matches topics across runs and tables of programs.

    Parameters
    ----------
    sources
        Two or more runs or tables. The result's ``source`` columns give their places in this list.
    min_similarity
        Topics form a group while their mean cosine is at least this.
    min_support
        The sources that a group needs to be in the consensus. By default more than half.
    """
    with scratch_folder() as scratch:
        paths = [topics_in(topics, scratch / f"source{place}") for place, topics in enumerate(sources)]
        own = {"sources": paths, "min_similarity": min_similarity, "min_support": min_support, "out": scratch / "out"}
        pairs, groups = _running.run(_native.compare, {**options, **own})
        consensus = pd.read_parquet(scratch / "out" / "consensus.parquet").set_index("feature")
    matches = pd.DataFrame(
        [(*a[:2], f"k{a[2] + 1}", *b[:2], f"k{b[2] + 1}", similarity) for a, b, similarity in pairs],
        columns=["source", "topic", "group", "other_source", "other_topic", "other_group", "similarity"],
    )
    rows = {
        f"k{number}": (len(members), similarity, f"k{number}" in consensus, [own[:2] for own in members], features)
        for number, (members, similarity, features) in enumerate(groups, 1)
    }
    columns = ["support", "similarity", "in_consensus", "members", "top_features"]
    return Comparison(matches, pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("group"), consensus)


def report(
    run: Run,
    out: StrPath,
    *,
    group_by: str | None = None,
    groups: Table | None = None,
    select_k: StrPath | None = None,
    store: StrPath | None = None,
    force: bool = False,
    **options: Unpack[Resources],
) -> Path:
    """Writes the HTML page ``out`` about a run, finished or not, and returns its path.

    Parameters
    ----------
    group_by
        The annotation, or column of ``groups``, by which the cells are first grouped.
    groups
        A table of labels with a row for each cell.
    select_k
        The ``out`` of a :func:`select_k`, whose scores are to be shown.
    store
        Where the run's store is now, if it has moved.
    force
        Whether to replace a file that is not an earlier report.
    """
    groups = changed_labels(run, [group_by]) if groups is None else groups
    own = {"run": folder_of(run), "group_by": group_by, "groups": groups, "select_k": select_k, "store": store}
    with scratch_folder() as scratch:
        return _running.run(_native.report, {**options, **with_tables(own, scratch), "out": out, "force": force})


def export(
    run: Run,
    out: StrPath | None = None,
    *,
    format: Literal["h5ad", "csv", "tsv"] | None = None,
    factors: bool = False,
    store: StrPath | None = None,
    force: bool = False,
    **options: Unpack[Resources],
) -> ad.AnnData:
    """Returns a run, finished or not, as an AnnData without counts.

    Parameters
    ----------
    out
        Also write it here: an ``.h5ad`` file, a ``.csv`` or ``.tsv`` file of the proportions, or a folder of tables.
    format
        The format of ``out``. By default its extension tells, and a folder gets CSV.
    factors
        Whether a folder also gets H and W.
    store
        Where the run's store is now, if it has moved.
    force
        Whether to replace ``out``.
    """
    common = {**options, "run": folder_of(run), "store": store}
    if out is not None:
        _running.run(_native.export, {**common, "out": out, "format": format, "factors": factors, "force": force})
    with scratch_folder() as scratch:
        return ad.read_h5ad(_running.run(_native.export, {**common, "out": scratch / "fit.h5ad"})[0])

"""What is done with a fit. A ``run`` is a :class:`Fit`, its folder, or an AnnData that holds one.

An AnnData is read as it is now: its cells, features, labels and coordinates. ``key`` is the ``key_added`` of its fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias, Unpack

import anndata as ad
import numpy as np
import pandas as pd

from . import _matrices, _native
from ._anndata import is_annotated, stored_name
from ._annotating import Target
from ._errors import OptionError
from ._fitting import can_annotate, copy_of
from ._inputs import Batch, Data, Source
from ._options import GeneSets, Matching, Names, Projecting, Resources, StrPath, Table
from ._results import Opened, Run, read_summary, subset_of
from ._running import warn
from ._scratch import Scratch, scratch_folder, writable
from ._slots import check_key, ids_of, naming_in, notes_of

ProgramScale: TypeAlias = Literal["counts", "variance"] | None

# These follow the proportions in a projection, and are followed by any label and its confidence, the marks,
# any intervals, and the copies of named topics.
FIGURES_OF_A_CELL = ["loglik", "loglik_multinom", "counts"]
MARKS_OF_A_CELL = ["unexplained", "novelty", "is_novel"]


def named_programs(programs: _matrices.Array, source: Source) -> pd.DataFrame:
    """A matrix of programs without names, under the names of the features of the new cells."""
    features = source.features if source.features is not None else pd.Index([])
    if programs.ndim != 2 or programs.shape.count(len(features)) != 1:
        raise OptionError(
            f"`topics` has the shape {programs.shape} and no names, so exactly one side must be as long as the features"
            " of `data` in memory\n  remedy: give a data frame with a row for each feature"
        )
    by_feature = programs if len(programs) == len(features) else programs.T
    source.arguments["match_by_number"] = True
    return pd.DataFrame(by_feature, features, ids_of(by_feature.shape[1]))


def topics_in(topics: Any, argument: str, key: str | None, options: Mapping[str, Any], scratch: Scratch) -> Any:
    """The path of a run or of a table of programs."""
    if isinstance(topics, pd.DataFrame):
        return scratch.table(topics, argument, "feature")
    return Opened(topics, key, options, scratch, argument).folder


def name_of_collection(gene_sets: GeneSets) -> str | None:
    """What the report calls sets that are not in a file, unless the user names them."""
    if isinstance(gene_sets, pd.DataFrame):
        return f"a table of {len(gene_sets)} rows"
    names = [str(name) for name, _ in gene_sets.items()] if isinstance(gene_sets, Mapping | pd.Series) else []
    return f"{names[0]} and {len(names) - 1} more" if len(names) > 1 else next(iter(names), None)


def staged_sheet(sheet: Table | None, scratch: Scratch) -> Any:
    """A sample sheet as a file. Its index becomes columns, since it may name the samples."""
    if not isinstance(sheet, pd.DataFrame | pd.Series):
        return sheet
    frame = pd.DataFrame(sheet)
    names = [
        name if name is not None and name not in frame else f"level {level} of the index"
        for level, name in enumerate(frame.index.names)
    ]
    path = scratch.place("sample_table.parquet", "`sample_table`")
    writable(frame.reset_index(names=names)).to_parquet(path, index=False)
    return path


def ranking_of(by: str, *tables: Table | None) -> list[str]:
    """The levels of the column ``by`` from the lowest up, if that is one of ordered categories in a data frame."""
    frames = [pd.DataFrame(table) for table in tables if isinstance(table, pd.DataFrame | pd.Series)]
    kind = next((frame[by].dtype for frame in frames if by in frame), None)
    return [str(level) for level in kind.categories] if isinstance(kind, pd.CategoricalDtype) and kind.ordered else []


def as_stored(column: str, opened: Opened) -> str:
    """The name under which the library knows a column of an AnnData's ``obs``."""
    return stored_name(column) if opened.held and column in opened.held.obs else column


def naming_of(topics: Any) -> dict[str, dict[str, str]]:
    """The names and colours of the run at this path. A table of programs has none."""
    return naming_in(read_summary(Path(topics))) if Path(topics).is_dir() else {}


def read_result(path: Path, run: Path, subset: str | None, **figures: Any) -> pd.DataFrame:
    """The table, with what its figures need to know of the ``run`` among its ``attrs``."""
    table = pd.read_parquet(path)
    table.attrs.update(naming_of(run), **figures if subset is None else {**figures, "subset": subset})
    return table


def project(
    topics: Run | pd.DataFrame | _matrices.Array,
    data: Data,
    *,
    batch: Batch = None,
    layer: str | None = None,
    transfer: str | None = None,
    novelty: bool = False,
    intervals: float | None = None,
    program_scale: ProgramScale = None,
    key: str | None = None,
    key_added: str = "topics",
    copy: bool = False,
    **options: Unpack[Projecting],
) -> pd.DataFrame | ad.AnnData:
    """Estimates the topic proportions of new cells. Features are matched by their ids and symbols.

    Parameters
    ----------
    topics
        A run, or a table of programs: a file, a data frame with a row for each feature, or a matrix whose features
        are those of ``data`` in their order.
    data, batch, layer, **options
        The new cells, as for :func:`fit`.
    transfer
        An annotation of the run's cells, from which the new cells get a label and a confidence.
    novelty
        Whether to mark the cells that the topics explain badly: the table gets ``unexplained``, ``novelty`` and
        ``is_novel``, and an AnnData ``obs["topics_is_novel"]``.
    intervals
        A level, such as 0.9. The table then ends with the columns of :func:`intervals`. An AnnData does not get them.
    program_scale
        Whether a table of programs is on the scale of counts, or has each gene divided by its standard deviation, as
        starCAT's references do. By default its name and numbers tell.
    key
        The ``key_added`` of the fit, if ``topics`` is an AnnData.
    key_added
        An AnnData gets ``obsm["X_topics"]``, and with ``transfer="type"`` also ``obs["topics_type"]`` and
        ``obs["topics_type_confidence"]``.
    copy
        Whether to annotate and return a copy of the AnnData.

    Returns
    -------
    Each cell's proportions, ``loglik``, ``loglik_multinom`` and ``counts``, or with ``copy`` the annotated copy. The
    table's ``attrs`` has ``matched_features``, ``counts_used``, ``least_topic_covered``, ``unconverged_cells`` and
    ``novel_cells``.
    """
    if copy and intervals is not None:
        raise OptionError("`intervals` are in the table, which `copy` does not return\n  remedy: leave one of them out")
    data = copy_of(data) if copy else data
    with scratch_folder() as scratch:
        source = Source.of(data, layer, batch, options, scratch)
        if isinstance(topics, np.ndarray):
            topics = named_programs(topics, source)
        own = {"topics": topics_in(topics, "topics", key, options, scratch), "out": scratch.path / "L.parquet"}
        own |= {"program_scale": program_scale, "novelty": novelty, "intervals": intervals}
        annotates = can_annotate(source)
        if annotates and source.arguments.get("store") is None:
            # The store says which cells the filters kept. As it is temporary, no time limit may stop its making.
            own |= {"store": scratch.path / "store", "max_time": None}
        is_stored = transfer and is_annotated(topics)
        figures = source.run(_native.project, **own, transfer=stored_name(str(transfer)) if is_stored else transfer)
        table = read_result(own["out"], own["topics"], None, **figures).set_index("cell")
        if annotates:
            target = Target.of_source(source, own.get("store") or source.arguments["store"])
            check_key(target.annotated.adata, key_added, adds_batches=False)
            if "topic_shares" in notes_of(target.annotated.adata, key_added):
                warn(f"the projection replaces the fit in {target.annotated.name}; another `key_added` would keep both")
            naming = naming_of(own["topics"])
            marked = table.iloc[:, : table.shape[1] - len(naming.get("topic_names", {}))]
            marked = marked if intervals is None else marked.iloc[:, : table.columns.get_loc("k1_lower")]
            rest = marked.iloc[:, : -len(MARKS_OF_A_CELL)] if novelty else marked
            shares = rest.iloc[:, : -len(FIGURES_OF_A_CELL) - 2 * bool(transfer)]
            target.put_proportions(shares.to_numpy(), key_added, naming)
            obs = target.annotated.adata.obs
            if novelty:
                obs[f"{key_added}_is_novel"] = target.by_cell(marked.iloc[:, -1:]).iloc[:, 0].eq(True).to_numpy(bool)
            if transfer:
                labels = target.by_cell(rest.iloc[:, -2:])
                obs[f"{key_added}_{transfer}"] = labels.iloc[:, 0].astype("category").array
                obs[f"{key_added}_{transfer}_confidence"] = labels.iloc[:, 1].array
    return data if copy else table


def intervals(
    run: Run, *, level: float = 0.9, key: str | None = None, store: StrPath | None = None, **options: Unpack[Resources]
) -> pd.DataFrame:
    """Gives each proportion of a variational fit an interval, which holds the true one with the chance ``level``.

    ``store`` is where the run's store is now, if it has moved.

    Returns
    -------
    A row for each fitted cell, with the columns ``k1_lower``, ``k1_upper`` and so on.
    """
    with scratch_folder() as scratch:
        folder, out = Opened(run, key, options, scratch).with_counts(), scratch.path / "intervals.parquet"
        scratch.run(_native.intervals, {**options, "run": folder, "out": out, "level": level, "store": store})
        return read_result(out, folder, subset_of(folder)).set_index("cell")


def markers(
    run: Run,
    *,
    all_topics: bool = False,
    key: str | None = None,
    store: StrPath | None = None,
    **options: Unpack[Resources],
) -> pd.DataFrame:
    """Finds each topic's marker features. ``store`` is where the run's store is now, if it has moved.

    An AnnData's markers come from its raw counts, in whichever layer they are now. A topic without evidence from
    held-out cells gets none, unless ``all_topics`` is true.

    Returns
    -------
    A row for each topic and feature. ``rank_score`` orders a topic's top genes by their ``score``. ``lfc_shrunk`` is
    the log2 fold change against the closest other topic, and ``lfsr`` the chance that its sign is wrong. For a part of
    a fit, ``attrs["subset"]`` says which.
    """
    with scratch_folder() as scratch:
        own = {"run": Opened(run, key, options, scratch).with_counts(), "out": scratch.path / "markers.parquet"}
        subset = scratch.run(_native.markers, {**options, **own, "store": store, "all_topics": all_topics})
        return read_result(own["out"], own["run"], subset)


def describe(
    run: Run, *, key: str | None = None, store: StrPath | None = None, **options: Unpack[Resources]
) -> pd.DataFrame:
    """Says what each topic looks like. ``store`` is where the run's store is now, if it has moved.

    Returns
    -------
    A row for each topic, with its ``share``, ``stability`` and ``top_genes``; its ``kind``, which is identity or
    activity; any ``marks`` of an artefact; and the figures that those come from. A topic whose ``evidence`` is below 5
    may be noise, or repeat another.
    """
    with scratch_folder() as scratch:
        folder, out = Opened(run, key, options, scratch).with_counts(), scratch.path / "topics.parquet"
        scratch.run(_native.describe, {**options, "run": folder, "out": out, "store": store})
        return read_result(out, folder, subset_of(folder)).set_index("topic")


def enrich(
    run: Run,
    gene_sets: GeneSets,
    *,
    min_size: int = 5,
    collection: str | None = None,
    key: str | None = None,
    store: StrPath | None = None,
    **options: Unpack[Resources],
) -> pd.DataFrame:
    """Tests gene sets against each topic's markers.

    Parameters
    ----------
    gene_sets
        A dictionary of lists of genes; a data frame with a row for each gene of a set, or a column for each set; or a
        file, such as GMT. Genes are symbols in any letter case, or ids.
    min_size
        Sets with fewer measured genes are left out.
    collection
        What the report calls these sets, beside other collections. By default the name of the file, or of the first set.
    store
        Where the run's store is now, if it has moved.

    Returns
    -------
    The columns ``topic``, ``gene_set``, ``size``, ``score``, ``p``, ``fdr`` and ``leading_genes``.
    """
    with scratch_folder() as scratch:
        own = {"gene_sets": scratch.gene_sets(gene_sets), "min_size": min_size, "store": store}
        own["collection"] = collection or name_of_collection(gene_sets)
        folder, out = Opened(run, key, options, scratch).with_counts(), scratch.path / "sets.parquet"
        subset = scratch.run(_native.enrich, {**options, **own, "run": folder, "out": out})
        return read_result(out, folder, subset)


def contrast(
    run: Run,
    by: str,
    sample: str,
    *,
    reference: str | float | None = None,
    continuous: bool = False,
    within: str | None = None,
    min_cells: int | None = None,
    covariates: Names = (),
    numeric_covariates: Names = (),
    sample_table: Table | None = None,
    cell_table: Table | None = None,
    replicates: StrPath | None = None,
    key: str | None = None,
    **options: Unpack[Resources],
) -> pd.DataFrame:
    """Tests each topic's share between conditions, with samples as the replicates.

    Parameters
    ----------
    by, sample
        The columns of conditions and of replicates: in ``sample_table`` or ``cell_table``, or else in the AnnData's
        ``obs`` as it is now or in the run's annotations.
    reference
        The condition to compare the others with. By default the first of ordered categories, or else one named
        like a control, or else the first by name.
    continuous
        Whether ``by`` holds numbers, such as doses. The effect is then the change for each unit.
    within
        A column of groups, such as cell types, each of which is tested by itself.
    min_cells
        A replicate with fewer cells is left out. By default 10, or a fifth of the replicates' mean if that is less.
    covariates, numeric_covariates
        Columns of categories, and of numbers, to allow for.
    sample_table, cell_table
        Tables of labels with a row for each sample, and for each cell.
    replicates
        A new file for the table of each replicate's mean shares.

    Returns
    -------
    The columns ``topic``, ``level``, ``effect`` (in log2 odds), ``se``, ``p``, ``fdr``, the 95% interval from
    ``low`` to ``high``, ``freedom``, ``share`` and ``samples``, and with ``within`` also ``group``. The table's ``attrs``
    has the ``reference``, the numbers of ``samples``, ``cells`` and degrees of ``freedom``, any ``subset``, and the
    ``replicates`` that :func:`topicstream.pl.contrast` draws.
    """
    with scratch_folder() as scratch:
        opened = Opened(run, key, options, scratch)
        own = {
            "run": opened.folder,
            "ranking": ranking_of(by, sample_table, cell_table),
            "continuous": continuous,
            "within": within and as_stored(within, opened),
            "min_cells": min_cells,
            "replicates": replicates,
            "sample_table": staged_sheet(sample_table, scratch),
            "by": as_stored(by, opened),
            "sample": as_stored(sample, opened),
            "reference": None if reference is None else str(reference),
            "cell_table": scratch.table(cell_table, "cell_table", "cell"),
        }
        for argument, names in {"covariates": covariates, "numeric_covariates": numeric_covariates}.items():
            own[argument] = [as_stored(name, opened) for name in ([names] if isinstance(names, str) else names)]
        figures = scratch.run(_native.contrast, {**options, **own, "out": scratch.path / "effects.parquet"})
        return read_result(scratch.path / "effects.parquet", opened.folder, subset_of(opened.folder), **figures)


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
    program_scale: ProgramScale = None,
    **options: Unpack[Matching],
) -> Comparison:
    """Matches topics across runs and tables of programs.

    Parameters
    ----------
    sources
        Two or more runs or tables; ``Fit(adata, key=...)`` is one of an AnnData's fits. The result's ``source``
        columns give their places in this list.
    min_similarity
        Topics form a group while their mean cosine is at least this.
    min_support
        The sources that a group needs to be in the consensus. By default more than half.
    program_scale
        The scale of all the tables, as for :func:`project`.
    """
    with scratch_folder() as scratch:
        paths = [topics_in(topics, f"sources[{place}]", None, options, scratch) for place, topics in enumerate(sources)]
        own = {
            "sources": paths,
            "min_similarity": min_similarity,
            "min_support": min_support,
            "program_scale": program_scale,
        }
        pairs, groups = scratch.run(_native.compare, {**options, **own, "out": scratch.path / "out"})
        consensus = pd.read_parquet(scratch.path / "out" / "consensus.parquet").set_index("feature")
    matches = pd.DataFrame(
        [(*a[:2], f"k{a[2] + 1}", *b[:2], f"k{b[2] + 1}", similarity) for a, b, similarity in pairs],
        columns=["source", "topic", "group", "other_source", "other_topic", "other_group", "similarity"],
    )
    if any(own[3] for members, *_ in groups for own in members):
        for side, column in enumerate(["topic", "other_topic"]):
            labels = [pair[side][3] or pair[side][1] for pair in pairs]
            matches.insert(matches.columns.get_loc(column) + 1, f"{column}_name", labels)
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
    key: str | None = None,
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
    with scratch_folder() as scratch:
        opened = Opened(run, key, options, scratch)
        own = {"run": opened.with_counts(), "select_k": select_k, "store": store, "out": out, "force": force}
        grouping = {
            "group_by": group_by and as_stored(group_by, opened),
            "groups": scratch.table(groups, "groups", "cell"),
        }
        return scratch.run(_native.report, {**options, **own, **grouping})


def export(
    run: Run,
    out: StrPath | None = None,
    *,
    format: Literal["h5ad", "csv", "tsv", "cnmf", "bed"] | None = None,
    factors: bool = False,
    intervals: float | None = None,
    top_peaks: int | None = None,
    key: str | None = None,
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
        The format of ``out``. By default its extension tells, and a folder gets CSV. With ``"cnmf"`` it gets
        cNMF's tables and a reference for starCAT, and with ``"bed"`` a file of top peaks for each topic.
    factors
        Whether a folder also gets H and W.
    intervals
        A level, such as 0.9, for a variational fit. The AnnData gets ``obsm["topic_lower"]`` and
        ``obsm["topic_upper"]``, and a folder the table of :func:`intervals`.
    top_peaks
        The most peaks in each BED file. The default is 3000.
    store
        Where the run's store is now, if it has moved.
    force
        Whether to replace ``out``.
    """
    with scratch_folder() as scratch:
        opened = Opened(run, key, options, scratch)
        folder = opened.with_counts() if format == "cnmf" or intervals is not None else opened.folder
        common = {**options, "run": folder, "store": store, "intervals": intervals}
        if out is not None:
            own = {"out": out, "format": format, "factors": factors, "top_peaks": top_peaks, "force": force}
            scratch.run(_native.export, {**common, **own})
        return ad.read_h5ad(scratch.run(_native.export, {**common, "out": scratch.path / "fit.h5ad"})[0])

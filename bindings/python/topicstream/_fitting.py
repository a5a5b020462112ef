"""``fit``, ``update``, ``resume``, ``restore`` and ``select_k``."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import anndata as ad
import pandas as pd

from . import _native, _running
from ._anndata import is_annotated
from ._annotating import Target
from ._errors import BusyError, InputError, OptionError
from ._held import HeldFit
from ._inputs import Batch, Data, Source
from ._options import Fitting, MuData, Resources, Resuming, Selecting, StrPath, Updating
from ._results import Fit, Opened, Run
from ._scratch import is_path, scratch_folder
from ._slots import check_key
from ._temporary import output_folder


def copy_of(data: Any) -> Any:
    if not is_annotated(data):
        raise OptionError("`copy` applies only to an AnnData\n  remedy: leave it out")
    return data.to_memory(copy=True) if isinstance(data, ad.AnnData) and data.isbacked else data.copy()


def can_annotate(source: Source) -> bool:
    """AnnData cannot change a view of a backed file, so the caller is told where else the result is."""
    if source.annotated is None:
        return False
    adata = source.annotated.adata
    if adata.isbacked and adata.is_view:
        _running.warn("a view of a backed AnnData cannot be annotated; use the result that is returned")
    return not (adata.isbacked and adata.is_view)


def fit_into(folder: Path, source: Source, key: str, command: Callable[..., None], /, **arguments: Any) -> Fit:
    """Runs a ``command`` that fits the counts, and puts the result into their AnnData if they have one."""
    if source.annotated:
        check_key(source.annotated.adata, key, adds_batches="batch" in source.arguments)
    source.run(command, out=folder, **arguments)
    result = Fit(folder)
    layer = source.arguments.get("layer") or (None if source.layer == "X" else source.layer)
    notes = {"layer": layer, "allow_fractional": source.arguments.get("allow_fractional")}
    result._notes = {name: value for name, value in notes.items() if value}
    if can_annotate(source):
        result._put_into(Target.of_source(source, result.path), key, source.scratch)
    return result


@overload
def fit(
    data: Data,
    k: int,
    *,
    batch: Batch = None,
    layer: str | None = None,
    seed: int | None = None,
    out: StrPath | None = None,
    force: bool = False,
    key_added: str = "topics",
    copy: Literal[False] = False,
    **options: Unpack[Fitting],
) -> Fit: ...
@overload
def fit(
    data: ad.AnnData,
    k: int,
    *,
    batch: Batch = None,
    layer: str | None = None,
    seed: int | None = None,
    out: StrPath | None = None,
    force: bool = False,
    key_added: str = "topics",
    copy: Literal[True],
    **options: Unpack[Fitting],
) -> ad.AnnData: ...
def fit(
    data: Data,
    k: int,
    *,
    batch: Batch = None,
    layer: str | None = None,
    seed: int | None = None,
    out: StrPath | None = None,
    force: bool = False,
    key_added: str = "topics",
    copy: bool = False,
    **options: Unpack[Fitting],
) -> Fit | ad.AnnData:
    """Fits a topic model to raw counts.

    Parameters
    ----------
    data
        AnnData in memory, backed or lazy; MuData; a SciPy, NumPy or pandas matrix of cells by features; or the
        paths of count files or of a store. A matrix must not be changed while this runs.
    k
        The number of topics, besides those of any ``gene_sets``.
    batch
        One or more columns of ``obs``, or a label for each cell. Each batch gets a multiplier for every feature,
        so that its effects stay out of the topics.
    layer
        The layer that holds the counts, or ``"raw"``. By default ``X``.
    seed
        The same seed gives the same bits, here and on the command line. The default is 1.
    out
        The folder for checkpoints and results. Repeating a call that was stopped continues it. By default a
        temporary folder, which lasts as long as the fit, the AnnData or any copy of it.
    force
        Whether to replace another fit in ``out``.
    key_added
        Where an AnnData gets the result; see :meth:`Fit.annotate`.
    copy
        Whether to annotate and return a copy of the AnnData.
    **options
        The other flags of ``topicstream fit``, such as ``threads=8``, ``memory="4G"`` or ``min_cells=3``. A table,
        such as ``fixed_topics``, may be a data frame, and a filter, such as ``keep_features``, a list of names
        or a mask. ``mask_var`` works as in scanpy. ``gene_sets``, given as for :func:`enrich`, adds a topic for each
        set; :attr:`Fit.guided` says which of them the counts support. ``variational=True`` guards sparse counts, such
        as those of ATAC, against overfitting.

    Returns
    -------
    The fit, or with ``copy`` the annotated copy. An AnnData gets the whole fit, so that every analysis of it works
    without the folder.
    """
    data = copy_of(data) if copy else data
    with output_folder(out) as folder, scratch_folder() as scratch:
        source = Source.of(data, layer, batch, options, scratch)
        result = fit_into(folder, source, key_added, _native.fit, k=k, seed=seed, force=force)
    return data if copy else result


def update(
    run: Run,
    data: Data,
    *,
    new_topics: int = 0,
    batch: Batch = None,
    layer: str | None = None,
    seed: int | None = None,
    out: StrPath | None = None,
    force: bool = False,
    key: str | None = None,
    key_added: str = "topics",
    **options: Unpack[Updating],
) -> Fit:
    """Adds new cells to a finished fit, without reading its old counts or changing it.

    Parameters
    ----------
    run
        The fit to build on. Its weights, and whether it is variational, are kept.
    data, layer, seed, out, force, key_added, **options
        The new cells alone, and the new run, as for :func:`fit`.
    new_topics
        The number of further topics, for kinds of cell that the earlier cells lacked.
    batch
        The batches of the new cells. By default they come from the same columns as those of the fit.
    key
        The ``key_added`` of the fit, if ``run`` is an AnnData.

    Returns
    -------
    A fit with the proportions of the new cells, and topics that have learned from all. The earlier topics keep their
    numbers. :func:`project` gives the earlier cells their proportions of them.
    """
    with output_folder(out) as folder, scratch_folder() as scratch:
        own = {"run": Opened(run, key, options, scratch).folder, "new_topics": new_topics, "seed": seed, "force": force}
        return fit_into(folder, Source.of(data, layer, batch, options, scratch), key_added, _native.update, **own)


def resume(
    run: Run,
    *,
    iterations: int | None = None,
    store: StrPath | None = None,
    key: str | None = None,
    **options: Unpack[Resuming],
) -> Fit:
    """Continues a stopped run, or extends a finished one.

    Parameters
    ----------
    run
        The run. An AnnData is brought up to date, and its run's folder must still exist.
    iterations
        How many iterations to add.
    store
        Where the run's store is now, if it has moved.
    key
        The ``key_added`` of an AnnData's fit.
    **options
        A longer ``schedule``, other stopping rules, and limits such as ``threads``.
    """
    before = None if is_path(run) and not isinstance(run, Fit) else Fit(run, key=key)
    held = before._held if before and is_annotated(run) else None
    with scratch_folder() as scratch:
        target = None
        if before and held:
            if before.path == before._folder:
                raise InputError(
                    f"{held.notes.get('run', 'the run')}: no longer holds this fit and its checkpoint"
                    "\n  remedy: pass the run's folder, or start a new fit from these topics with `init_w`"
                )
            before._open(before.path)
            # Cells that cannot be matched are refused before the work, not after it.
            target = before._target(held.annotated, held.key, scratch)
        folder: Any = before.path if before else run
        scratch.run(_native.resume, {**options, "run": folder, "iterations": iterations, "store": store})
        result = Fit(folder)
        result._notes = before._notes if before else {}
        if held and target:
            result._put_into(target, held.key, scratch)
    return result


def restore(
    data: ad.AnnData | MuData | StrPath,
    out: StrPath,
    *,
    key: str | None = None,
    force: bool = False,
    **options: Unpack[Resources],
) -> Fit:
    """Writes the fit that an AnnData holds as a run, for the command line or for R.

    The run has the cells, features and labels that the AnnData has now, and its counts, but no checkpoint.

    Parameters
    ----------
    data
        The AnnData, or the path of its h5ad file or Zarr store.
    key
        The ``key_added`` of its fit.
    force
        Whether to replace a run that was restored before.
    """
    with scratch_folder() as scratch:
        if is_annotated(data):
            held = HeldFit(data, key)
            held.restore(Path(out), {**options, "force": force}, scratch)
            held.add_counts(Path(out), options, scratch)
        else:
            scratch.run(_native.restore, {**options, "paths": data, "out": out, "key": key, "force": force})
    return Fit(out)


def select_k(
    data: Data,
    k: Iterable[int],
    *,
    batch: Batch = None,
    layer: str | None = None,
    restarts: int = 3,
    holdout: float = 0.2,
    seed: int = 1,
    out: StrPath | None = None,
    **options: Unpack[Selecting],
) -> pd.DataFrame:
    """Scores several numbers of topics by how well they predict held-out cells, and by how many of them recur.

    Parameters
    ----------
    data, batch, layer, **options
        As for :func:`fit`.
    k
        The numbers of topics to try.
    restarts
        The fits of each, from different seeds.
    holdout
        The share of the counts to hold out.
    seed
        The seed of the split and of the first restart.
    out
        The folder for the trials. Those that it holds already are not repeated. It also gets ``splits.svg``, which shows
        how topics split as K grows, and for each K a table ``topics-K.parquet``, which :func:`fit` takes as ``init_w``.

    Returns
    -------
    A row for each K, with ``heldout_loglik``, ``heldout_se``, ``train_loglik``, ``stability`` and ``recommended``; the
    ``cell_gain`` that the recommendation goes by, with ``cell_gain_se`` and ``difference_se``; and the number of
    ``recurring`` topics. A warning says if there is no structure.
    """
    own = {"k": sorted(set(k)), "restarts": restarts, "holdout": holdout, "seed": seed}
    with output_folder(out) as folder, scratch_folder() as scratch:
        found = Source.of(data, layer, batch, options, scratch).run(_native.select_k, **own, out=folder)
    if found is None:
        raise BusyError(f"{out}: other processes still have trials to finish\n  remedy: repeat the call when they end")
    recommended, scores = found
    table = pd.DataFrame(scores).set_index("k").astype(float)
    table.insert(4, "recommended", table.index == recommended)
    return table

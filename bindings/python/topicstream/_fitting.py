"""``fit``, ``resume`` and ``select_k``."""

from collections.abc import Iterable
from typing import Literal, Unpack, overload

import anndata as ad
import pandas as pd

from . import _native, _running
from ._errors import BusyError, OptionError
from ._inputs import Batch, Data, scratch_folder, source, with_tables
from ._options import Fitting, Resuming, Selecting, StrPath
from ._results import Fit, Run, folder_of, output_folder


def require_anndata_for(copy: bool, data: Data) -> None:
    if copy and not isinstance(data, ad.AnnData):
        raise OptionError("`copy` applies only to an AnnData\n  remedy: leave it out")


def copy_of(adata: ad.AnnData) -> ad.AnnData:
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def can_annotate(adata: ad.AnnData) -> bool:
    """AnnData cannot change a view of a backed file, so the caller is told where else the result is."""
    if adata.isbacked and adata.is_view:
        _running.warn("a view of a backed AnnData cannot be annotated; use the result that is returned")
    return not (adata.isbacked and adata.is_view)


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
        AnnData in memory or backed; a SciPy, NumPy or pandas matrix of cells by features; or the paths of count
        files or of a store. A matrix must not be changed while this runs.
    k
        The number of topics.
    batch
        One or more columns of ``obs``, or a label for each cell. Each batch gets a multiplier for every feature,
        so that its effects stay out of the topics.
    layer
        The layer that holds the counts, or ``"raw"``. By default ``X``.
    seed
        The same seed gives the same bits, here and on the command line. The default is 1.
    out
        The folder for checkpoints and results. Repeating a call that was stopped continues it. By default a
        temporary folder, which lasts as long as the fit or the AnnData.
    force
        Whether to replace another fit in ``out``.
    key_added
        Where an AnnData gets the result; see :meth:`Fit.annotate`.
    copy
        Whether to annotate and return a copy of the AnnData.
    **options
        The other flags of ``topicstream fit``, such as ``threads=8``, ``memory="4G"`` or ``min_cells=3``. A table,
        such as ``fixed_topics``, may be a data frame.

    Returns
    -------
    The fit, or with ``copy`` the annotated copy. An AnnData gets ``obsm["X_topics"]``, ``varm["topics"]`` and
    ``uns["topicstream"]``.
    """
    require_anndata_for(copy, data)
    with output_folder(out) as folder, scratch_folder() as scratch:
        arguments = {**with_tables(options, scratch), **source(data, layer, batch, scratch)}
        _running.run(_native.fit, {**arguments, "k": k, "seed": seed, "out": folder, "force": force})
        result = Fit(folder)
        if isinstance(data, ad.AnnData):
            data = copy_of(data) if copy else data
            if can_annotate(data):
                result.annotate(data, key_added=key_added)
    return data if copy else result


def resume(
    run: Run, *, iterations: int | None = None, store: StrPath | None = None, **options: Unpack[Resuming]
) -> Fit:
    """Continues a stopped run, or extends a finished one.

    Parameters
    ----------
    run
        The run. An AnnData is brought up to date.
    iterations
        How many iterations to add.
    store
        Where the run's store is now, if it has moved.
    **options
        A longer ``schedule``, other stopping rules, and limits such as ``threads``.
    """
    folder = folder_of(run)
    _running.run(_native.resume, {**options, "run": folder, "iterations": iterations, "store": store})
    result = Fit(folder)
    if isinstance(run, ad.AnnData):
        result.annotate(run)
    return result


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
    """Scores several numbers of topics by held-out counts, and by how well restarts agree.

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
        The folder for the trials. Those that it holds already are not repeated.

    Returns
    -------
    A row for each K, with ``heldout_loglik``, ``heldout_se``, ``train_loglik``, ``stability`` and ``recommended``.
    """
    own = {"k": sorted(set(k)), "restarts": restarts, "holdout": holdout, "seed": seed}
    with output_folder(out) as folder, scratch_folder() as scratch:
        arguments = {**with_tables(options, scratch), **source(data, layer, batch, scratch)}
        found = _running.run(_native.select_k, {**arguments, **own, "out": folder})
    if found is None:
        raise BusyError(f"{out}: other processes still have trials to finish\n  remedy: repeat the call when they end")
    recommended, scores = found
    table = pd.DataFrame(scores).set_index("k").astype(float)
    return table.assign(recommended=table.index == recommended)

"""``convert``, ``info``, ``verify`` and ``simulate``."""

from typing import Unpack

import anndata as ad
import h5py
import pandas as pd
import scipy.sparse as sp

from . import _native
from ._inputs import Data, Source
from ._options import Reading, Resources, StrPath
from ._running import run
from ._scratch import scratch_folder


def convert(
    data: Data, out: StrPath, *, layer: str | None = None, force: bool = False, **options: Unpack[Reading]
) -> pd.Series:
    """Converts counts into the store ``out``, which later calls can take as their ``data``.

    Parameters
    ----------
    data, layer, **options
        As for :func:`fit`.
    force
        Whether to replace a store that was made from other counts.

    Returns
    -------
    What :func:`info` says of the store.
    """
    with scratch_folder() as scratch:
        return pd.Series(Source.of(data, layer, None, options, scratch).run(_native.convert, out=out, force=force))


def info(data: Data, *, layer: str | None = None, **options: Unpack[Reading]) -> pd.Series:
    """Describes a store, or says what converting ``data`` would take as its cells, features and annotations."""
    with scratch_folder() as scratch:
        return pd.Series(Source.of(data, layer, None, options, scratch).run(_native.info))


def verify(folder: StrPath, **options: Unpack[Resources]) -> pd.Series:
    """Checks every byte of a store or a run, and raises :class:`DamagedError` if one has changed.

    Returns
    -------
    Its ``kind``, and for a run whether it is ``finished`` and the number of its ``checkpoints``.
    """
    found = run(_native.verify, {**options, "folder": folder}, {})
    return pd.Series({"kind": "run", "finished": found[0], "checkpoints": found[1]} if found else {"kind": "store"})


def simulate(
    cells: int = 2000,
    features: int = 2000,
    k: int = 5,
    *,
    depth: float = 1500.0,
    seed: int = 1,
    **options: Unpack[Resources],
) -> ad.AnnData:
    """Draws counts from ``k`` known topics, with a mean total of ``depth`` for a cell.

    Returns
    -------
    The counts, with the truth in ``obsm["true_proportions"]`` and ``varm["true_topics"]``.
    """
    own = {"cells": cells, "features": features, "k": k, "depth": depth, "seed": seed}
    with scratch_folder() as scratch:
        counts, truth = scratch.path / "counts.h5", scratch.path / "truth"
        scratch.run(_native.simulate, {**options, **own, "out": counts, "truth": truth})
        with h5py.File(counts) as file:
            arrays = tuple(file["matrix"][name][:] for name in ["data", "indices", "indptr"])
        proportions, topics = (pd.read_parquet(truth / f"{name}.parquet") for name in "LF")
    return ad.AnnData(
        sp.csr_matrix(arrays, shape=(cells, features)),
        obs=pd.DataFrame(index=proportions.pop("cell").to_numpy()),
        var=pd.DataFrame(index=topics.pop("feature").to_numpy()),
        obsm={"true_proportions": proportions.to_numpy()},
        varm={"true_topics": topics.to_numpy()},
    )

"""Plots with matplotlib. Each draws on ``ax``, or on a new figure, and returns the axes."""

from typing import Any

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ._analysis import markers
from ._errors import OptionError
from ._results import Fit, Run

__all__ = ["heatmap", "structure", "volcano"]

# Names are the users' own, so a dollar sign in one starts no formula.
_PLAIN: dict[str, Any] = {"parse_math": False}


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    return plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def _grouped(run: Run, groupby: str | None, key: str) -> dict[str, pd.DataFrame]:
    """The proportions of the cells of each group. Cells that were not fitted are left out."""
    if isinstance(run, ad.AnnData):
        if f"X_{key}" not in run.obsm:
            raise OptionError(f"the AnnData has no obsm['X_{key}']\n  remedy: fit it first, or pass another `key`")
        shares = pd.DataFrame(np.asarray(run.obsm[f"X_{key}"])).rename(columns=lambda topic: f"k{topic + 1}")
    else:
        shares = Fit(run).proportions.reset_index(drop=True)
    if groupby is None:
        return {"": shares.dropna()}
    cells = run.obs if isinstance(run, ad.AnnData) else Fit(run).cells
    if groupby not in cells:
        raise OptionError(f"there is no annotation {groupby!r}\n  remedy: choose `groupby` from {list(cells)}")
    groups = shares.groupby(cells[groupby].reset_index(drop=True), observed=True, dropna=False)
    return {"no label" if pd.isna(name) else str(name): own.dropna() for name, own in groups if own.notna().any().any()}


def _by_main_topic(shares: NDArray[np.float64]) -> NDArray[np.float64]:
    """Orders cells by their largest topic, the commonest first, and then by its share."""
    main = shares.argmax(axis=1)
    return shares[np.lexsort((-shares.max(axis=1), main, -np.bincount(main)[main]))]


def structure(
    run: Run, groupby: str | None = None, *, key: str = "topics", max_cells: int = 2000, ax: Axes | None = None
) -> Axes:
    """A Structure plot: a stacked bar of topic proportions for each cell.

    Parameters
    ----------
    run
        A fit, its folder, or an AnnData with ``obsm["X_topics"]``.
    groupby
        The annotation by which to group the cells.
    key
        The ``key_added`` of the AnnData's proportions.
    max_cells
        About how many cells to draw. A large group is thinned more than a small one.
    """
    groups = _grouped(run, groupby, key)
    topics = list(next(iter(groups.values())))
    weights = np.sqrt([len(own) for own in groups.values()])
    quotas = np.ceil(max_cells * weights / weights.sum()).astype(int)
    gap = max(1.0, min(max_cells, sum(map(len, groups.values()))) / 200)
    few = plt.get_cmap("tab10" if len(topics) <= 10 else "tab20")(range(len(topics)))
    colours = few if len(topics) <= 20 else plt.get_cmap("hsv")(np.arange(len(topics)) * 0.381966 % 1)
    ax = _axes(ax, 10, 3.5)
    left = 0.0
    centres = []
    for own, quota in zip(groups.values(), quotas, strict=True):
        shares = _by_main_topic(own.sample(min(quota, len(own)), random_state=0).to_numpy())
        edges = left + np.arange(len(shares) + 1)
        steps = np.vstack([shares, shares[-1:]]).T
        bands = ax.stackplot(edges, steps, colors=colours, step="post", linewidth=0, rasterized=True)
        centres.append(edges.mean())
        left = edges[-1] + gap
    ax.set(xlim=(0, left - gap), ylim=(0, 1), ylabel="topic proportion")
    ax.set_xticks(centres, list(groups), rotation=40, ha="right", rotation_mode="anchor", **_PLAIN)
    ax.legend(bands, topics, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=(len(topics) + 9) // 10)
    return ax


def heatmap(run: Run, groupby: str, *, key: str = "topics", cmap: str = "Blues", ax: Axes | None = None) -> Axes:
    """The mean proportion of each topic in each group of cells. The arguments are those of :func:`structure`."""
    means = pd.DataFrame({name: own.mean() for name, own in _grouped(run, groupby, key).items()}).T
    ax = _axes(ax, 3.5 + 0.35 * means.shape[1], 1.5 + 0.28 * len(means))
    image = ax.imshow(means.to_numpy(), cmap=cmap, vmin=0, aspect="auto")
    ax.set_xticks(range(means.shape[1]), means.columns, rotation=90)
    ax.set_yticks(range(len(means)), means.index, **_PLAIN)
    ax.figure.colorbar(image, ax=ax, label="mean proportion")
    return ax


def volcano(run: Run | pd.DataFrame, topic: str | int, *, labelled: int = 10, ax: Axes | None = None) -> Axes:
    """One topic's shrunken fold changes against their strength, with its best markers named.

    Parameters
    ----------
    run
        A run, or the table that :func:`topicstream.markers` returns.
    topic
        Such as ``"k3"``, or 3.
    labelled
        How many markers to name.
    """
    table = run if isinstance(run, pd.DataFrame) else markers(run)
    topic = topic if isinstance(topic, str) else f"k{topic}"
    own = table[table["topic"] == topic]
    if own.empty:
        raise OptionError(f"there is no topic {topic!r}\n  remedy: choose `topic` from {list(table['topic'].unique())}")
    own = own.assign(strength=(own["lfc_shrunk"] / own["sd_shrunk"]).abs().fillna(0.0))
    ax = _axes(ax, 6, 4.5)
    colours = np.where(own["lfsr"] < 0.05, "tab:blue", "lightgrey")
    ax.scatter(own["lfc_shrunk"], own["strength"], s=8, c=colours, linewidths=0, rasterized=True)
    ax.set(xlabel="shrunken log2 fold change against the closest topic", ylabel="|z|", title=topic)
    # The names stand in a column beside the plot, so that none hides another.
    best = own.nsmallest(labelled, "rank_shrunk").sort_values("strength", ascending=False)
    line = {"arrowstyle": "-", "color": "grey", "linewidth": 0.5, "relpos": (0, 0.5)}
    for place, row in enumerate(best.itertuples()):
        beside = (1.03, 1 - (place + 0.5) / max(len(best), 12))
        point = (row.lfc_shrunk, row.strength)
        ax.annotate(row.name, point, beside, textcoords="axes fraction", va="center", arrowprops=line, **_PLAIN)
    return ax

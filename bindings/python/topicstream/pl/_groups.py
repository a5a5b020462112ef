"""Topics by groups of cells."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.cluster import hierarchy

from .._results import Run
from ._canvas import FAINTEST, PLAIN, SMALL, colour_bar, finish, grid_panel, label_ticks, topic_ticks
from ._cells import Cells
from ._topics import Choice, Palette


def mean_shares(cells: Cells, groupby: str) -> pd.DataFrame:
    """A row for each group."""
    return pd.DataFrame({name: own.mean() for name, own in cells.grouped(groupby).items()}).T


def percent(share: float) -> str:
    return f"{100 * share:.{int(share < 0.0995)}f}%"


def groups(
    run: Run,
    groupby: str,
    topics: Choice = None,
    *,
    cluster: bool = True,
    cmap: str = "Blues",
    palette: Palette = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Which groups use which topics. Each topic is scaled to its highest group, whose mean share stands at the right.

    Parameters
    ----------
    run
        An AnnData with proportions, a fit, or its folder.
    groupby
        The annotation by which to group the cells.
    cluster
        Whether to put like groups side by side, and each topic in the order of its highest group. Groups are
        clustered by average linkage, on the square roots of all their shares.
    """
    cells = Cells(run, key, topics, palette)
    means = mean_shares(cells, groupby)
    if cluster and len(means) > 2:
        tree = hierarchy.linkage(np.sqrt(means.to_numpy()), "average", optimal_ordering=len(means) <= 500)
        means = means.iloc[hierarchy.leaves_list(tree)]
    means = means[cells.topics.shown].T
    if cluster and not cells.topics.is_chosen:
        means = means.iloc[np.argsort(means.to_numpy().argmax(axis=1), kind="stable")]
    highest = means.max(axis=1)
    ax = grid_panel(ax, [cells.topics.labels[id_] for id_ in means.index], list(means.columns), step=0.2)
    image = ax.imshow(means.div(highest.clip(FAINTEST), axis=0).to_numpy(), cmap=cmap, vmin=0, vmax=1, aspect="auto")
    label_ticks(ax.xaxis, list(means.columns))
    topic_ticks(ax.yaxis, list(means.index), cells.topics)
    size = ax.get_yticklabels()[0].get_fontsize()
    beside: dict[str, Any] = {
        "xycoords": ("axes fraction", "data"),
        "textcoords": "offset points",
        "fontsize": size,
        "ha": "right",
    }
    for row, share in enumerate(highest):
        ax.annotate(percent(share), (1, row), (26, 0), va="center_baseline", **beside, **PLAIN)
    ax.annotate("highest", (1, -0.5), (32, 2), va="bottom", **beside, **PLAIN)
    colour_bar(ax, image, "mean share, scaled\nto the highest", gap=0.55, ticks=[0, 0.5, 1])
    ax.set_xlabel(groupby, fontsize=SMALL + 1, **PLAIN)
    finish([ax], None if cells.subset is None else f"{cells.subset}\n", show)
    return ax


def heatmap(
    run: Run,
    groupby: str,
    *,
    key: str | None = None,
    cmap: str = "Blues",
    ax: Axes | None = None,
    topics: Choice = None,
    palette: Palette = None,
    show: bool | None = None,
) -> Axes:
    """The mean share of each topic in each group, neither scaled nor clustered as by :func:`groups`."""
    cells = Cells(run, key, topics, palette)
    means = mean_shares(cells, groupby)[cells.topics.shown]
    ax = grid_panel(ax, list(means.index), [cells.topics.labels[id_] for id_ in means], step=0.2)
    image = ax.imshow(means.to_numpy(), cmap=cmap, vmin=0, aspect="auto")
    topic_ticks(ax.xaxis, list(means.columns), cells.topics)
    label_ticks(ax.yaxis, list(means.index))
    colour_bar(ax, image, "mean proportion")
    finish([ax], cells.subset, show)
    return ax

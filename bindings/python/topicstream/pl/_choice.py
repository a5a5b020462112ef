"""The choice of K."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ._canvas import GREY, SMALL, SomeAxes, finish, panels

INK = "#283c5a"
RING = "#d55e00"


def select_k(scores: pd.DataFrame, *, ax: SomeAxes = None, show: bool | None = None) -> Axes | list[Axes]:
    """How well each K predicts held-out cells, and how many of its topics recur in independent halves of the cells.

    A bar is the standard error of the difference from the best K, and a ring marks the recommended one.

    Parameters
    ----------
    scores
        What :func:`topicstream.select_k` returns.
    ax
        Two axes, or one for the first panel alone.
    """
    measures = {"cell_gain": "gain in a held-out cell", "recurring": "topics that recur"}
    axes = panels(ax, 1 if isinstance(ax, Axes) or scores["recurring"].isna().all() else 2, 2, 3.3, 2.6)
    chosen = scores[scores["recommended"]]
    for own, (column, label) in zip(axes, measures.items(), strict=False):
        errors = scores["difference_se"] if column == "cell_gain" else None
        own.errorbar(scores.index, scores[column], errors, color=INK, marker="o", markersize=3.5, linewidth=1)
        own.scatter(chosen.index, chosen[column], 110, "none", edgecolors=RING, linewidths=1.3, zorder=3)
        own.set_xlabel("number of topics, K", fontsize=SMALL + 1)
        own.set_ylabel(label, fontsize=SMALL + 1)
        own.xaxis.set_major_locator(MaxNLocator(integer=True))
        own.margins(0.08)
        own.spines[["top", "right"]].set_visible(False)
    for own in axes[1:]:
        own.plot(scores.index, scores.index, color=GREY, linestyle="--", linewidth=1, zorder=0, label="all")
        own.legend(frameon=False, fontsize=SMALL)
        own.yaxis.set_major_locator(MaxNLocator(integer=True))
    for k in chosen.index:
        axes[0].set_title(f"K = {k} is recommended", fontsize=SMALL + 1)
    finish(axes, None, show)
    return axes if len(axes) > 1 else axes[0]

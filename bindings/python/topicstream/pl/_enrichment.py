"""Gene sets by topics."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import OptionError
from .._matrices import Array
from ._canvas import SMALL, colour_bar, finish, from_corner, inches_of, label_ticks, one_panel, topic_ticks
from ._topics import Choice, Palette, Topics

# A dot grows until this false discovery rate. Models are not exact enough to tell smaller ones apart.
SUREST = 1e-10
# The inches between two dots.
STEP = 0.19


def area_of(rates: Array) -> Array:
    return np.asarray(8 + 92 * np.log(np.maximum(rates, SUREST)) / np.log(SUREST))


def enrichment(
    table: pd.DataFrame,
    topics: Choice = None,
    *,
    n_sets: int = 2,
    max_fdr: float = 0.05,
    cmap: str = "viridis_r",
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """A dot for each gene set in each topic that is rich in it. The colour is the score, and the size the FDR.

    Parameters
    ----------
    table
        What :func:`topicstream.enrich` returns.
    n_sets
        How many of each topic's best sets get a row.
    max_fdr
        No dot is drawn above this. Topics without any are left out, unless they are among ``topics``.
    """
    known = Topics.of_table(table, topics, palette)
    found = table[(table["fdr"] < max_fdr) & table["topic"].isin(known.shown)]
    if found.empty:
        raise OptionError(f"no set has an FDR below {max_fdr} in these topics\n  remedy: raise `max_fdr`")
    best = dict(list(found.sort_values(["p", "score"], ascending=[True, False]).groupby("topic")["gene_set"]))
    shown = [id_ for id_ in known.shown if id_ in best or known.is_chosen]
    sets = list(dict.fromkeys(name for id_ in shown for name in list(best.get(id_, []))[:n_sets]))
    found = found[found["gene_set"].isin(sets)]
    labels = [known.labels[id_] for id_ in shown]
    ax = one_panel(ax, inches_of(sets) + STEP * len(shown) + 1.4, inches_of(labels) + max(STEP * len(sets), 2.2) + 0.4)
    x, y = found["topic"].map(shown.index), found["gene_set"].map(sets.index)
    dots = ax.scatter(x, y, area_of(found["fdr"].to_numpy()), found["score"], cmap=cmap, vmin=0, linewidths=0, zorder=3)
    ax.set(xlim=(-0.6, len(shown) - 0.4), ylim=(len(sets) - 0.4, -0.6))
    topic_ticks(ax.xaxis, shown, known)
    label_ticks(ax.yaxis, sets)
    ax.grid(color="#ececec", linewidth=0.5)
    colour_bar(ax, dots, "score")
    rates = np.array([1e-2, 1e-5, SUREST])
    handles = [Line2D([], [], ls="", marker="o", ms=np.sqrt(area), mew=0, color="grey") for area in area_of(rates)]
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (0, -1.1),
        "bbox_transform": from_corner(ax),
        "frameon": False,
    }
    style: dict[str, Any] = {"fontsize": SMALL, "title_fontsize": SMALL, "handletextpad": 0.2, "borderaxespad": 0.2}
    ax.legend(handles, ["0.01", "1e-5", "≤ 1e-10"], title="FDR", **place, **style)
    finish([ax], table.attrs.get("subset"), show)
    return ax

"""Figures of the table of markers."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment

from .._analysis import markers
from .._errors import OptionError
from .._results import Run
from ._canvas import (
    GREY,
    PLAIN,
    SMALL,
    colour_bar,
    finish,
    grid_panel,
    inches_of,
    label_ticks,
    one_panel,
    short,
    topic_ticks,
)
from ._topics import Choice, Palette, Topics

# About this many genes fit across a page.
GENES = 60


def best_first(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of the features that are surely raised in their topic. Tables of early releases have no scores."""
    if "score" not in table:
        return table[table["lfc_shrunk"] > 0].sort_values("rank_shrunk", kind="stable")
    is_raised = (table["score"] > 0) & (table["lfc_null_shrunk"] > 0) & (table["lfsr_null"] < 0.05)
    return table[is_raised].sort_values("rank_score", kind="stable")


def genes(
    run: Run | pd.DataFrame,
    topics: Choice = None,
    *,
    n_genes: int | None = None,
    cmap: str = "Blues",
    palette: Palette = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """Each topic's top genes, with their frequency in every topic that is shown, scaled to the highest.

    Parameters
    ----------
    run
        A run, or the table that :func:`topicstream.markers` returns. Topics without markers are left out.
    n_genes
        The genes of each topic. By default up to five, and fewer with many topics. No gene is shown twice.
    """
    table = run if isinstance(run, pd.DataFrame) else markers(run, key=key)
    known = Topics.of_table(table, topics, palette)
    best = dict(list(best_first(table).groupby("topic")))
    shown = [id_ for id_ in known.shown if id_ in best]
    if not shown:
        raise OptionError("none of these topics has markers\n  remedy: see `describe` for their evidence")
    each = n_genes or int(np.clip(round(GENES / len(shown)), 1, 5))
    symbols: dict[str, str] = {}
    for id_ in shown:
        new = best[id_][~best[id_]["feature"].isin(symbols)].head(each)
        symbols |= dict(zip(new["feature"], new["name"], strict=True))
    rates = table[table["feature"].isin(symbols)].pivot_table("rate", "topic", "feature").loc[shown, list(symbols)]
    ax = grid_panel(ax, [known.labels[id_] for id_ in shown], list(symbols.values()), step=0.135)
    image = ax.imshow((rates / rates.max()).to_numpy(), cmap=cmap, vmin=0, vmax=1, aspect="auto")
    label_ticks(ax.xaxis, list(symbols.values()), fontstyle="italic")
    topic_ticks(ax.yaxis, shown, known)
    colour_bar(ax, image, "frequency, scaled\nto the highest", ticks=[0, 0.5, 1])
    finish([ax], table.attrs.get("subset"), show)
    return ax


def volcano(
    run: Run | pd.DataFrame,
    topic: str | int,
    *,
    key: str | None = None,
    labelled: int = 10,
    palette: Palette = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """One topic's shrunken fold changes against their strength, with its best markers named.

    Parameters
    ----------
    run
        A run, or the table that :func:`topicstream.markers` returns.
    topic
        Such as ``"k3"``, its name, or 3.
    labelled
        How many markers to name. One that another topic shares lies at the centre, and is not named.
    """
    table = run if isinstance(run, pd.DataFrame) else markers(run, key=key)
    known = Topics.of_table(table, topic, palette)
    own = table[table["topic"] == known.shown[0]]
    own = own.assign(strength=(own["lfc_shrunk"] / own["sd_shrunk"]).abs().fillna(0.0))
    best = best_first(own[(own["lfsr"] < 0.05) & (own["lfc_shrunk"] > 0)]).head(labelled)
    ax = one_panel(ax, 4.2 + inches_of(best["name"]), max(3.6, 0.17 * len(best) + 0.8))
    colours = np.where(own["lfsr"] < 0.05, known.colours[known.shown[0]], GREY)
    ax.scatter(own["lfc_shrunk"], own["strength"], s=8, c=colours, linewidths=0, rasterized=True)
    ax.set_xlabel("shrunken log2 fold change against the closest topic", fontsize=SMALL + 1)
    ax.set_ylabel("|z|", fontsize=SMALL + 1)
    ax.set_title(short(known.labels[known.shown[0]]), fontsize=SMALL + 2, **PLAIN)
    ax.spines[["top", "right"]].set_visible(False)
    if not own["strength"].any():
        ax.text(0.5, 0.75, "no markers; see its evidence", transform=ax.transAxes, ha="center", fontsize=SMALL)
    # The names stand in a column beside the plot. The lines to them are the shortest in all, so that no two cross.
    ax.autoscale_view()
    points = best[["lfc_shrunk", "strength"]].to_numpy()
    places = np.array([(1.04, 1 - (row + 0.5) / max(len(best), 14)) for row in range(len(best))]).reshape(-1, 2)
    lengths = np.linalg.norm(ax.transLimits.transform(points)[:, None] - places, axis=2)
    line = {"arrowstyle": "-", "color": "grey", "linewidth": 0.4, "relpos": (0, 0.5), "patchA": None, "shrinkB": 1}
    style = {"textcoords": "axes fraction", "va": "center", "fontsize": SMALL, "fontstyle": "italic", **PLAIN}
    for name, point, place in zip(best["name"], points, places[linear_sum_assignment(lengths)[1]], strict=True):
        ax.annotate(short(name), tuple(point), tuple(place), arrowprops=line, **style)
    finish([ax], table.attrs.get("subset"), show)
    return ax

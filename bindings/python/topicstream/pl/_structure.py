"""The Structure plot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .._matrices import Array
from .._results import Run
from ._canvas import GREY, LINE, PLAIN, SMALL, finish, inches_of, one_panel, short, size_of, wrapped
from ._cells import Cells
from ._topics import Choice, Palette, Topics

# A group's main topics have this share of its Σ l², and are at most this many. With more colours than that in all, ids
# are written into the plot.
MAIN_SHARE = 0.95
MOST_MAIN = 8
# A narrow group has room for one topic in each hundredth of the plot's width, and always for this many.
FEWEST_MAIN = 4
# A group also shows a topic if it has this much of the share that made it a main one elsewhere. In grey it would seem absent.
LIKE_SHARE = 0.5
# There are this many bars, each the mean of like cells. Single cells would make a speckle.
BARS = 400
# The size of an id, in points.
TINY = 6.5


def main_topics(shares: pd.DataFrame, width: float) -> list[str]:
    """Those that a group uses most. Squares leave out the traces that noise puts into all cells."""
    squares = (shares**2).sum().sort_values(ascending=False)
    if len(squares) > MOST_MAIN:
        room = int(np.clip(100 * width, FEWEST_MAIN, MOST_MAIN))
        squares = squares[squares.cumsum() - squares < MAIN_SHARE * squares.sum()].head(room)
    return list(squares.index)


def topics_by_group(groups: list[pd.DataFrame], widths: Array) -> list[list[str]]:
    """Each group's main topics, and those of other groups of which it has a like share. The largest comes first."""
    means = pd.DataFrame([own.mean() for own in groups])
    is_main = np.array([means.columns.isin(main_topics(*own)) for own in zip(groups, widths, strict=True)])
    is_shown = means >= LIKE_SHARE * means.where(is_main).min()
    return [list(own[is_shown.loc[row]].sort_values(ascending=False).index) for row, own in means.iterrows()]


def bars_of(shares: Array, count: int) -> Array:
    """Orders the cells by their largest topic and then by its share, and takes the means of ``count`` runs of them."""
    ordered = shares[np.lexsort((-shares.max(axis=1), shares.argmax(axis=1)))]
    return np.array([own.mean(axis=0) for own in np.array_split(ordered, min(count, len(ordered)))])


def write_ids(ax: Axes, bars: Array, edges: Array, ids: list[str], topics: Topics) -> None:
    """Writes each topic's id where it leads, if there is room."""
    width, height = (72 * inches for inches in size_of(ax))
    per_bar = width * (edges[1] - edges[0]) / ax.get_xlim()[1]
    tops = bars.cumsum(axis=1)
    for place, id_ in enumerate(ids):
        leads = np.flatnonzero(bars.argmax(axis=1) == place)
        run = leads[leads - leads[:1].sum() == np.arange(len(leads))]
        length = 0.65 * TINY * len(id_) + 2
        is_level = len(run) * per_bar >= length
        wide, high = (length, TINY + 1) if is_level else (TINY, length)
        # The shares of a run fall from left to right, so its band is thickest at the left.
        own = run[: int(np.ceil((wide + 1) / per_bar))]
        if len(own) * per_bar < wide:
            continue
        floor, ceiling = (tops - bars)[own, place].max(), tops[own, place].min()
        if (ceiling - floor) * height >= high:
            ink = "black" if np.dot(to_rgb(topics.colours[id_]), [0.3, 0.6, 0.1]) > 0.55 else "white"
            x, y = (edges[own[0]] + edges[own[-1] + 1]) / 2, (floor + ceiling) / 2
            ax.text(x, y, id_, size=TINY, color=ink, rotation=90 * (not is_level), ha="center", va="center", **PLAIN)


def legend_columns(labels: list[str], width: float) -> int:
    """The most that fit side by side."""
    widths = np.array([inches_of([label]) + 0.33 for label in labels])
    needed = (sum(column.max() for column in np.array_split(widths, count)) for count in range(1, len(labels) + 1))
    return max((count for count, inches in enumerate(needed, 1) if inches <= width), default=1)


def draw_legend(ax: Axes, entries: list[tuple[str, str]], columns: int, bottom: float) -> None:
    """Each of the ``entries`` has a colour and a label."""
    handles = [Patch(color=colour, linewidth=0) for colour, _ in entries]
    style: dict[str, Any] = {"handlelength": 1, "handleheight": 1, "handletextpad": 0.4, "columnspacing": 1.2}
    style |= {"labelspacing": 0.3, "loc": "lower left", "bbox_to_anchor": (0, bottom), "borderaxespad": 0}
    legend = ax.legend(handles, ["-"] * len(entries), ncols=columns, frameon=False, fontsize=SMALL, **style)
    # A legend would leave out a label that begins with an underscore.
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=short(label), **PLAIN)


def structure(
    run: Run,
    groupby: str | None = None,
    *,
    topics: Choice = None,
    palette: Palette = None,
    key: str | None = None,
    max_cells: int = 50_000,
    legend: bool = True,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes:
    """A Structure plot: the cells' stacked proportions, group beside group.

    With more than eight topics, each group shows those that it uses most, and those that another group shows with a
    like share. The rest is grey. With ``topics``, all groups show those. Among many cells, a bar is the mean of
    several like ones.

    Parameters
    ----------
    run
        An AnnData with proportions, a fit, or its folder.
    groupby
        The annotation by which to group the cells. Without one, a fit of many topics has them grouped by their largest.
    max_cells
        About how many cells to draw. A large group is thinned more than a small one.
    legend
        Whether to list the topics above the plot.
    """
    cells = Cells(run, key, topics, palette)
    known, groups = cells.topics, cells.grouped(groupby)
    if groupby is None and len(known.ids) > MOST_MAIN and not known.is_chosen:
        largest = cells.shares.to_numpy().argmax(axis=1)
        groups = {known.labels[known.ids[place]]: own for place, own in cells.shares.groupby(largest)}

    # Each group is at least as wide as its label is high.
    is_own = ax is None
    width = size_of(ax)[0] if ax else float(np.clip(0.5 * len(groups), 7, max(12, 0.22 * len(groups))))
    roots = np.sqrt([len(own) for own in groups.values()])
    least = min(0.2 / width, 1 / len(groups))
    widths = least + (1 - least * len(groups)) * roots / roots.sum()

    mains = [known.shown] * len(groups) if known.is_chosen else topics_by_group(list(groups.values()), widths)
    used = [id_ for id_ in known.shown if any(id_ in own for own in mains)]
    has_ids = len(used) > MOST_MAIN
    is_bare = {id_: not has_ids or known.labels[id_].split(" ")[0] == id_ for id_ in used}
    entries = [(known.colours[id_], ("" if is_bare[id_] else f"{id_} ") + known.labels[id_]) for id_ in used]
    entries += [(GREY, "other")] * any(len(own) < len(known.ids) for own in mains)

    lines = [wrapped(name, width * share).splitlines() for name, share in zip(groups, widths, strict=True)]
    is_level = all(
        len(own) <= 2 and inches_of(own) + 0.1 < width * share for own, share in zip(lines, widths, strict=True)
    )
    names = ["\n".join(own) for own in lines] if is_level else list(map(short, groups))
    below = 0.4 if is_level else inches_of(groups) + 0.15
    across = legend_columns([label for _, label in entries], width)
    ax = one_panel(ax, width + 0.6, 2.6 + below + legend * LINE * -(-len(entries) // across) + 0.2)
    gap = 0.03 / width
    ax.set(xlim=(0, 1 - gap), ylim=(0, 1), yticks=[0, 0.5, 1])
    ax.set_ylabel("topic proportion", fontsize=SMALL + 1)
    ax.grid(False)
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    lefts = np.cumsum(widths) - widths
    ax.set_xticks(lefts + (widths - gap) / 2, names, rotation=90 * (not is_level), **PLAIN)
    ax.tick_params(axis="x", length=0, labelsize=min(SMALL, 65 * width * widths.min()))
    if legend:
        draw_legend(ax, entries, across, 1.08 if cells.subset else 1.01)
    if is_own and isinstance(ax.figure, Figure):
        ax.figure.draw_without_rendering()

    for own, ids, left, share in zip(groups.values(), mains, lefts, widths, strict=True):
        sample = own[ids].sample(min(int(np.ceil(max_cells * share)), len(own)), random_state=0).to_numpy()
        bars = bars_of(sample, int(np.ceil(BARS * share)))
        edges = np.linspace(left, left + share - gap, len(bars) + 1)
        if len(ids) < len(known.ids):
            ax.axvspan(edges[0], edges[-1], color=GREY, linewidth=0, zorder=0)
        tops = np.vstack([bars, bars[-1:]]).cumsum(axis=1)
        # From the whole stack down, each painted over the last, which leaves no seams.
        for top, id_ in reversed(list(zip(tops.T, ids, strict=True))):
            ax.fill_between(edges, top, step="post", color=known.colours[id_], linewidth=0)
        if has_ids:
            write_ids(ax, bars, edges, ids, known)
    finish([ax], cells.subset, show)
    return ax

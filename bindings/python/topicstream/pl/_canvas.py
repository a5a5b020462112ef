"""The axes of a figure, and the marks that several figures share."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2DBase, Bbox, ScaledTranslation, Transform

from .._errors import OptionError
from .._running import warn
from ._topics import Topics

SomeAxes: TypeAlias = Axes | Iterable[Axes] | None

#: Names are the users' own, so a dollar sign in one starts no formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: The size of labels in points, and the inches that a line of them takes.
SMALL = 8
LINE = 0.16
# Smaller text cannot be read in print.
SMALLEST = 4
GREY = "#d4d4d4"
#: A scale ends at this share at least, so that a topic which no cell uses stays pale.
FAINTEST = 0.02
# Letters in a label.
LONGEST = 48


def short(text: str) -> str:
    """The middle of a long text is left out, since names often differ only at their ends."""
    text = " ".join(text.split())
    return text if len(text) <= LONGEST else f"{text[: LONGEST - 15]}…{text[-14:]}"


def wrapped(title: str, inches: float) -> str:
    """Breaks a title at spaces and after underscores, so that it is no wider than this if its words allow."""
    text = short(title).replace("_", "_\t")
    for letters in range(len(text) + 1, 0, -1):
        pieces = textwrap.wrap(text, letters, expand_tabs=False, break_long_words=False, break_on_hyphens=False)
        lines = [line.replace("_ ", "_") for line in pieces]
        if inches_of(lines) * (SMALL + 1) / SMALL <= inches:
            break
    return "\n".join(lines)


def inches_of(texts: Iterable[str]) -> float:
    """The width of the longest of some labels."""
    font = FontProperties(size=SMALL)
    longest = sorted(map(short, texts), key=len)[-5:]
    return max((text_to_path.get_text_width_height_descent(text, font, False)[0] for text in longest), default=0) / 72


def size_of(ax: Axes) -> tuple[float, float]:
    """Its width and height in inches, as it is laid out now."""
    box = ax.get_window_extent()
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi


def panels(ax: SomeAxes, count: int, ncols: int, width: float, height: float) -> list[Axes]:
    """The user's axes, or those of a new figure in which each panel has this size."""
    if ax is not None:
        given = [ax] if isinstance(ax, Axes) else list(np.ravel(np.array(list(ax), dtype=object)))
        if len(given) < count:
            raise OptionError(f"the figure has {count} panels, and `ax` {len(given)}\n  remedy: give axes for each")
        return given[:count]
    ncols = max(1, min(ncols, count))
    nrows = -(-count // ncols)
    figure = plt.figure(figsize=(width * ncols, height * nrows), layout="constrained")
    made = [figure.add_subplot(nrows, ncols, place + 1) for place in range(count)]
    for own in made:
        # scanpy's style has a grid, which would cross the heat maps.
        own.grid(False)
        own.tick_params(labelsize=SMALL)
    return made


def one_panel(ax: Axes | None, width: float, height: float) -> Axes:
    return panels(ax, 1, 1, width, height)[0]


def grid_panel(ax: Axes | None, rows: Sequence[str], columns: Sequence[str], step: float = LINE) -> Axes:
    """Axes with a line for each of the rows and ``step`` for each column, and room for their labels and a scale."""
    width = inches_of(rows) + step * len(columns) + 1.7
    return one_panel(ax, max(width, inches_of(rows) + 2.6), inches_of(columns) + max(LINE * len(rows), 1.5) + 0.6)


def label_ticks(axis: Axis, labels: Sequence[str], **style: Any) -> None:
    """Labels the places from 0 on. The text is made smaller if the user's axes are too short for it."""
    is_x = axis is axis.axes.xaxis
    room = size_of(axis.axes)[not is_x] * 72 / max(len(labels), 1)
    is_own = axis.axes.figure.get_layout_engine() is not None and len(axis.axes.figure.axes) == 1
    size = SMALL if is_own else min(SMALL, 0.9 * room)
    if size < SMALLEST:
        warn(f"the axes are too small for {len(labels)} labels; give larger ones, or show fewer topics or genes")
    axis.set_ticks(range(len(labels)), list(map(short, labels)), rotation=90 * is_x, fontsize=size, **PLAIN, **style)
    axis.set_tick_params(length=0)
    axis.grid(False)


def topic_ticks(axis: Axis, ids: Sequence[str], topics: Topics) -> None:
    """Labels an axis with topics, whose ticks are squares in their colours."""
    label_ticks(axis, [topics.labels[id_] for id_ in ids])
    side = float(axis.get_ticklabels()[0].get_fontsize())
    axis.set_tick_params(length=side, width=side)
    for tick, id_ in zip(axis.get_major_ticks(), ids, strict=True):
        tick.tick1line.set_markeredgecolor(topics.colours[id_])


def from_corner(ax: Axes) -> Transform:
    """Coordinates in inches from the top right corner of the axes."""
    return ax.figure.dpi_scale_trans + ScaledTranslation(1, 1, cast(Affine2DBase, ax.transAxes))


def colour_bar(ax: Axes, scale: ScalarMappable, label: str, gap: float = 0.12, **style: Any) -> Colorbar:
    """A small scale, ``gap`` inches to the right of the top of the axes."""
    bar = ax.inset_axes(Bbox([[gap, -1.0], [gap + 0.1, 0]]).bounds, transform=from_corner(ax))
    made = ax.figure.colorbar(scale, cax=bar, **style)
    made.set_label(label, fontsize=SMALL)
    bar.tick_params(labelsize=SMALL, length=2)
    bar.grid(False)
    made.outline.set_linewidth(0.5)
    return made


def finish(axes: Sequence[Axes], subset: str | None, show: bool | None) -> None:
    """Says above the figure if it is of a part of the fit."""
    if subset and not axes[0].get_title():
        axes[0].set_title(f"subset: {subset}", loc="right", fontsize=SMALL)
    elif subset:
        place: dict[str, Any] = {"xycoords": axes[0].title, "ha": "center", "va": "bottom"}
        axes[0].annotate(f"subset: {subset}", (0.5, 1.1), fontsize=SMALL - 1, **place)
    if show:
        plt.show()

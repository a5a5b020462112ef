"""A contrast, with a point for each sample."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._errors import OptionError
from ._canvas import GREY, PLAIN, SMALL, SomeAxes, finish, inches_of, panels, short, size_of, wrapped
from ._topics import Choice, Palette, Topics, number_of

# Unless topics are chosen, this many of the surest effects are drawn.
PANELS = 8


def in_words(rate: float) -> str:
    return "< 1e-10" if rate < 1e-10 else f"{rate:.0e}".replace("e-0", "e-") if rate < 0.00095 else f"{rate:.2g}"


def draw_samples(ax: Axes, points: pd.DataFrame, colour: str, is_continuous: bool) -> None:
    """``points`` has each replicate's ``sample``, ``place`` and ``share``."""
    # The golden ratio spreads the samples evenly, and each alike in all its conditions.
    aside = 0 if is_continuous else 0.3 * (pd.factorize(points["sample"])[0] * 0.618 % 1 - 0.5)
    points = points.assign(x=points["place"] + aside).sort_values("x")
    for _, own in points[points["sample"].duplicated(keep=False)].groupby("sample"):
        ax.plot(own["x"], own["share"], color=GREY, linewidth=0.7, zorder=1)
    ax.scatter(points["x"], points["share"], 20, colour, edgecolors="#333333", linewidths=0.3, zorder=3, clip_on=False)
    if not is_continuous:
        means = points.groupby("place")["share"].mean()
        ax.hlines(means, means.index - 0.27, means.index + 0.27, color="black", linewidth=1, zorder=2)
    ax.set_ylim(0, 1.08 * max(points["share"].max(), 1e-3))
    ax.spines[["top", "right"]].set_visible(False)


def contrast(
    table: pd.DataFrame,
    topics: Choice = None,
    *,
    ncols: int = 4,
    palette: Palette = None,
    ax: SomeAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes]:
    """A topic's mean share in each sample, by condition. Lines join the points of one sample, and bars are means.

    Parameters
    ----------
    table
        What :func:`topicstream.contrast` returns, or some of its rows.
    topics
        By default the eight with the surest effects. With ``within``, a topic has a panel for each group.
    ncols
        The panels in a row.
    """
    if "replicates" not in table.attrs:
        raise OptionError("the table has lost its replicates\n  remedy: give it as `topicstream.contrast` returns it")
    known = Topics.of_table(table, topics, palette)
    effects = table.assign(group=table.get("group", ""))
    replicates = pd.DataFrame(table.attrs["replicates"]).fillna({"group": ""})
    pairs = [(id_, group) for id_ in known.shown for group in effects.loc[effects["topic"] == id_, "group"].unique()]
    if not known.is_chosen:
        surest = effects.sort_values("p")[["topic", "group"]].drop_duplicates().head(PANELS)
        pairs = list(surest.itertuples(index=False, name=None))
    is_continuous = not table.attrs["reference"]
    levels = [] if is_continuous else list(dict.fromkeys([table.attrs["reference"], *effects["level"]]))
    step = 0.7 if len(levels) <= 2 else 0.55
    is_level = inches_of(levels) < step - 0.05
    width = 2.4 if is_continuous else 0.65 + step * len(levels)
    axes = panels(ax, len(pairs), ncols, width, 2.4 + (0 if is_level else inches_of(levels)))
    for own, (id_, group) in zip(axes, pairs, strict=True):
        points = replicates[(replicates["group"] == group) & (is_continuous | replicates["level"].isin(levels))]
        shares = [100 * row[number_of(id_) - 1] for row in points["shares"]]
        places = points["level"].map(float if is_continuous else levels.index)
        draw_samples(own, points.assign(share=shares, place=places), known.colours[id_], is_continuous)
        own.set_ylabel("mean share (%)", fontsize=SMALL + 1)
        lines = [known.labels[id_], *[f"in {group}"] * bool(group)]
        title = "\n".join(wrapped(line, width - 0.55 if ax is None else size_of(own)[0]) for line in lines)
        own.set_title(title, fontsize=SMALL + 1, pad=15, **PLAIN)
        if is_continuous:
            own.set_xlabel(table.attrs["by"], fontsize=SMALL + 1, **PLAIN)
        else:
            own.set_xticks(np.arange(len(levels)), list(map(short, levels)), rotation=90 * (not is_level), **PLAIN)
            own.set_xlim(-0.5, len(levels) - 0.5)
        tests = effects[(effects["topic"] == id_) & (effects["group"] == group)]
        if len(levels) > 2:
            notes = {(levels.index(row.level) + 0.5) / len(levels): in_words(row.fdr) for row in tests.itertuples()}
            notes[0.5 / len(levels)] = "FDR"
        else:
            notes = {0.5: f"FDR {in_words(tests['fdr'].iloc[0])}"}
        for x, note in notes.items():
            own.text(x, 1.01, note, transform=own.transAxes, ha="center", va="bottom", fontsize=SMALL)
    finish(axes, table.attrs.get("subset"), show)
    return axes if len(axes) > 1 else axes[0]

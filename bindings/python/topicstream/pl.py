"""Plots with matplotlib. Each draws on ``ax``, or on a new figure, and returns the axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ._analysis import markers
from ._anndata import in_memory, is_annotated
from ._errors import InputError, OptionError
from ._held import Slots, find_fit, notes_of
from ._results import Fit, Run, subset_of

__all__ = ["heatmap", "structure", "volcano"]

# Names are the users' own, so a dollar sign in one starts no formula.
_PLAIN: dict[str, Any] = {"parse_math": False}


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    return plt.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def _proportions(run: Run, key: str | None) -> tuple[pd.DataFrame, pd.DataFrame, str | None]:
    """The cells' proportions and annotations, and the words for them if they are a part of the fitted cells."""
    if not is_annotated(run):
        fit = Fit(run)
        return fit.proportions.reset_index(drop=True), fit.cells, subset_of(fit._folder)
    try:
        annotated, key = find_fit(run, key)
    except InputError as error:
        raise OptionError(*error.args) from None
    held = in_memory(annotated.adata.obsm[Slots.of(key).proportions])
    if isinstance(held, pd.DataFrame):
        shares = held.reset_index(drop=True)
    else:
        shares = pd.DataFrame(np.asarray(held)).rename(columns=lambda topic: f"k{topic + 1}")
    origins = np.asarray(in_memory(annotated.adata.obsm.get(Slots.of(key).origins, [])), float)
    if len(np.unique(origins[~np.isnan(origins)])) > 1:
        raise InputError(f"{annotated.name}: joins the cells of different fits\n  remedy: project all of it on one fit")
    notes = notes_of(annotated.adata, key)
    fitted = notes.get("restored", {}).get("fitted", notes.get("data", {})).get("cells", 0)
    cells = len(shares.dropna())
    return shares, annotated.obs, f"{cells} of the {fitted} fitted cells" if cells < fitted else None


def _grouped(shares: pd.DataFrame, cells: pd.DataFrame, groupby: str | None) -> dict[str, pd.DataFrame]:
    """The proportions of the cells of each group. Cells that were not fitted are left out."""
    if groupby is None:
        return {"": shares.dropna()}
    if groupby not in cells:
        raise OptionError(f"there is no annotation {groupby!r}\n  remedy: choose `groupby` from {list(cells)}")
    groups = shares.groupby(cells[groupby].reset_index(drop=True), observed=True, dropna=False)
    return {"no label" if pd.isna(name) else str(name): own.dropna() for name, own in groups if own.notna().any().any()}


def _note_subset(ax: Axes, subset: str | None) -> None:
    if subset:
        ax.set_title(f"subset: {subset}", loc="right", fontsize="small")


def _by_main_topic(shares: NDArray[np.float64]) -> NDArray[np.float64]:
    """Orders cells by their largest topic, the commonest first, and then by its share."""
    main = shares.argmax(axis=1)
    return shares[np.lexsort((-shares.max(axis=1), main, -np.bincount(main)[main]))]


def structure(
    run: Run, groupby: str | None = None, *, key: str | None = None, max_cells: int = 2000, ax: Axes | None = None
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
    all_shares, cells, subset = _proportions(run, key)
    groups = _grouped(all_shares, cells, groupby)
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
    legend = ax.legend(
        bands, topics, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=(len(topics) + 9) // 10
    )
    plt.setp(legend.get_texts(), **_PLAIN)
    _note_subset(ax, subset)
    return ax


def heatmap(run: Run, groupby: str, *, key: str | None = None, cmap: str = "Blues", ax: Axes | None = None) -> Axes:
    """The mean proportion of each topic in each group of cells. The arguments are those of :func:`structure`."""
    shares, cells, subset = _proportions(run, key)
    means = pd.DataFrame({name: own.mean() for name, own in _grouped(shares, cells, groupby).items()}).T
    ax = _axes(ax, 3.5 + 0.35 * means.shape[1], 1.5 + 0.28 * len(means))
    image = ax.imshow(means.to_numpy(), cmap=cmap, vmin=0, aspect="auto")
    ax.set_xticks(range(means.shape[1]), means.columns, rotation=90, **_PLAIN)
    ax.set_yticks(range(len(means)), means.index, **_PLAIN)
    ax.figure.colorbar(image, ax=ax, label="mean proportion")
    _note_subset(ax, subset)
    return ax


def volcano(
    run: Run | pd.DataFrame, topic: str | int, *, key: str | None = None, labelled: int = 10, ax: Axes | None = None
) -> Axes:
    """One topic's shrunken fold changes against their strength, with its best markers named.

    Parameters
    ----------
    run
        A run, or the table that :func:`topicstream.markers` returns.
    topic
        Such as ``"k3"``, or 3.
    key
        The ``key_added`` of an AnnData's fit.
    labelled
        How many markers to name.
    """
    table = run if isinstance(run, pd.DataFrame) else markers(run, key=key)
    topic = topic if isinstance(topic, str) else f"k{topic}"
    own = table[table["topic"] == topic]
    if own.empty:
        raise OptionError(f"there is no topic {topic!r}\n  remedy: choose `topic` from {list(table['topic'].unique())}")
    own = own.assign(strength=(own["lfc_shrunk"] / own["sd_shrunk"]).abs().fillna(0.0))
    ax = _axes(ax, 6, 4.5)
    colours = np.where(own["lfsr"] < 0.05, "tab:blue", "lightgrey")
    ax.scatter(own["lfc_shrunk"], own["strength"], s=8, c=colours, linewidths=0, rasterized=True)
    ax.set(xlabel="shrunken log2 fold change against the closest topic", ylabel="|z|", title=topic)
    _note_subset(ax, table.attrs.get("subset"))
    # The names stand in a column beside the plot, so that none hides another.
    rank, change = ("rank_score", "lfc_null_shrunk") if "score" in own else ("rank_shrunk", "lfc_shrunk")
    best = own[own[change] > 0].nsmallest(labelled, rank).sort_values("strength", ascending=False)
    line = {"arrowstyle": "-", "color": "grey", "linewidth": 0.5, "relpos": (0, 0.5)}
    for place, row in enumerate(best.itertuples()):
        beside = (1.03, 1 - (place + 0.5) / max(len(best), 12))
        point = (row.lfc_shrunk, row.strength)
        ax.annotate(row.name, point, beside, textcoords="axes fraction", va="center", arrowprops=line, **_PLAIN)
    return ax

"""Topics on a UMAP, a tissue or any other coordinates."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_rgb

from .._anndata import in_memory
from .._errors import OptionError
from .._matrices import Array
from .._results import Run
from ._canvas import FAINTEST, PLAIN, SMALL, SomeAxes, colour_bar, finish, panels, size_of, wrapped
from ._cells import Cells
from ._topics import Choice, Palette

# The scale ends at the share below which this much of a topic's Σ l² lies, so that outliers do not pale the rest.
SHADED = 0.9


def shades(colour: str) -> Colormap:
    """From grey to a topic's colour, and on to a darker shade, so that a light colour stands out too."""
    grey, own = np.full(3, 0.89), np.array(to_rgb(colour))
    return LinearSegmentedColormap.from_list("topic", [grey, 0.4 * grey + 0.6 * own, own, 0.55 * own])


def darkest(ascending: Array) -> float:
    squares = np.cumsum(ascending**2)
    return max(float(ascending[np.searchsorted(squares, SHADED * squares[-1])]), FAINTEST)


def coordinates(cells: Cells, basis: str) -> Array:
    name = next((name for name in [basis, f"X_{basis}"] if name in cells.obsm), None)
    places = np.asarray(in_memory(cells.obsm[name])) if name else None
    if places is None or places.ndim != 2 or places.shape[1] < 2:
        remedy = f"compute them first, or choose `basis` from {list(cells.obsm)}"
        raise OptionError(f"the cells have no coordinates {basis!r} in obsm\n  remedy: {remedy}")
    return np.asarray(places[cells.shares.index, :2], float)


def embedding(
    run: Run,
    basis: str,
    topics: Choice = None,
    *,
    ncols: int | None = None,
    size: float | None = None,
    vmax: float | None = None,
    cmap: str | Colormap | None = None,
    palette: Palette = None,
    key: str | None = None,
    ax: SomeAxes = None,
    show: bool | None = None,
) -> Axes | list[Axes]:
    """Each topic's share of the cells, on their coordinates. Cells with more of it lie on top.

    Parameters
    ----------
    run
        An AnnData with proportions, or a run whose cells had these coordinates when they were fitted.
    basis
        The coordinates in ``obsm``, such as ``"umap"`` or ``"X_tsne"``.
    ncols
        The panels in a row.
    size
        The area of a cell's dot, in square points.
    vmax
        The share at which every scale ends. By default each topic has its own, which leaves out outliers.
    cmap
        One colour map for all the topics, in place of their own colours.
    """
    if vmax is not None and not 0 < vmax <= 1:
        raise OptionError(f"`vmax` is {vmax}, which is no share\n  remedy: give one up to 1, such as 0.3 for 30%")
    cells = Cells(run, key, topics, palette)
    shown, places = cells.topics.shown, coordinates(cells, basis)
    extent = np.nanmax(places, axis=0) - np.nanmin(places, axis=0)
    aspect = float(np.clip(extent[1] / extent[0], 0.5, 1.6)) if extent.all() else 1.0
    side = 3.0 if len(shown) <= 2 else 2.0 if len(shown) <= 8 else 1.7
    ncols = ncols or int(np.clip(np.ceil(np.sqrt(len(shown))), 4, 8))
    axes = panels(ax, len(shown), ncols, side + 0.65, side * aspect + 0.45)
    for own, id_ in zip(axes, shown, strict=True):
        order = np.argsort(cells.shares[id_].to_numpy())
        shares = cells.shares[id_].to_numpy()[order]
        most = vmax or darkest(shares)
        width = side if ax is None else size_of(own)[0]
        area = size or float(np.clip(5000 * width**2 / len(shares), 0.3, 30))
        scale = cmap or shades(cells.topics.colours[id_])
        x, y = places[order].T
        dots = own.scatter(x, y, s=area, c=shares, cmap=scale, vmin=0, vmax=most, linewidths=0, rasterized=True)
        own.set_title(wrapped(cells.topics.labels[id_], width), fontsize=SMALL + 1, **PLAIN)
        own.set_aspect("equal", adjustable="datalim")
        own.set_axis_off()
        bar = colour_bar(own, dots, "", gap=0.03, extend="max" if shares[-1] > most else "neither", ticks=[0, most])
        bar.ax.yaxis.set_major_formatter(lambda share, _: f"{float(f'{100 * share:.2g}'):g}%")
    finish(axes, cells.subset, show)
    return axes if len(axes) > 1 else axes[0]


def umap(run: Run, topics: Choice = None, **options: Any) -> Axes | list[Axes]:
    """:func:`embedding` on ``obsm["X_umap"]``."""
    return embedding(run, "umap", topics, **options)


def spatial(run: Run, topics: Choice = None, *, show: bool | None = None, **options: Any) -> Axes | list[Axes]:
    """:func:`embedding` on ``obsm["spatial"]``. As in scanpy and in the tissue's image, y grows downwards."""
    drawn = embedding(run, "spatial", topics, **options)
    axes = drawn if isinstance(drawn, list) else [drawn]
    for own in axes:
        own.yaxis.set_inverted(True)
    finish(axes, None, show)
    return drawn

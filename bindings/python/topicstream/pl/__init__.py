"""Figures, with matplotlib. Each returns its axes, or a list of them if it has several panels.

They share these arguments, as far as they apply:

``topics``
    The topics to show, in their order: ids such as ``"k3"``, names, or numbers from 1.
``palette``
    Colours in place of the topics' own: a dictionary, a list, or the name of a colour map.
``ax``
    The axes to draw on, with one for each panel. By default a new figure is made, whose size suits what it shows.
``show``
    Whether to call ``plt.show``. A notebook shows the figure anyway.
``key``
    The ``key_added`` of an AnnData's fit.
"""

from ._choice import select_k
from ._contrast import contrast
from ._enrichment import enrichment
from ._groups import groups, heatmap
from ._maps import embedding, spatial, umap
from ._markers import genes, volcano
from ._structure import structure

__all__ = [
    "contrast",
    "embedding",
    "enrichment",
    "genes",
    "groups",
    "heatmap",
    "select_k",
    "spatial",
    "structure",
    "umap",
    "volcano",
]

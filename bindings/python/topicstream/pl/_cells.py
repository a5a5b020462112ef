"""The cells of a figure: their proportions, labels and coordinates."""

import numpy as np
import pandas as pd

from .._analysis import export
from .._anndata import in_memory, is_annotated
from .._errors import InputError, OptionError
from .._held import find_fit
from .._results import Run
from .._slots import Slots, ids_of, notes_of
from ._topics import Choice, Palette, Topics

# With more distinct values than this, fractional numbers are no labels.
MOST_NUMBERS = 200


class Cells:
    def __init__(self, run: Run, key: str | None, topics: Choice, palette: Palette) -> None:
        try:
            annotated, key = find_fit(run, key) if is_annotated(run) else find_fit(export(run, key=key), None)
        except InputError as error:
            raise OptionError(*error.args) if is_annotated(run) else error from None
        self.obs, self.obsm, slots = annotated.obs, annotated.adata.obsm, Slots.of(key)
        held = in_memory(self.obsm[slots.proportions])
        ids = list(map(str, held)) if isinstance(held, pd.DataFrame) else ids_of(held.shape[1])
        origins = np.asarray(in_memory(self.obsm.get(slots.origins, [])), float)
        if len(np.unique(origins[~np.isnan(origins)])) > 1:
            remedy = "project all of it on one fit"
            raise InputError(f"{annotated.name}: joins the cells of different fits\n  remedy: {remedy}")
        notes = notes_of(annotated.adata, key)
        self.topics = Topics(ids, notes, topics, palette)
        #: A row for each fitted cell, under its place in the AnnData.
        self.shares = pd.DataFrame(np.asarray(held, float), columns=ids)[self.topics.ids].dropna()
        if self.shares.empty:
            raise OptionError(f"{annotated.name}: has none of the fitted cells\n  remedy: give more of it")
        fitted = notes.get("restored", {}).get("fitted", notes.get("data", {})).get("cells", 0)
        self.subset = f"{len(self.shares)} of the {fitted} fitted cells" if len(self.shares) < fitted else None

    def grouped(self, groupby: str | None) -> dict[str, pd.DataFrame]:
        """The proportions of the cells of each group."""
        if groupby is None:
            return {"": self.shares}
        if groupby not in self.obs:
            raise OptionError(f"there is no annotation {groupby!r}\n  remedy: choose `groupby` from {list(self.obs)}")
        labels = self.obs[groupby].reset_index(drop=True)[self.shares.index]
        if labels.dtype.kind == "f" and labels.nunique() > MOST_NUMBERS:
            raise OptionError(f"{groupby!r} holds measurements, not groups\n  remedy: group them, as with pandas.qcut")
        groups = self.shares.groupby(labels.where(labels != ""), observed=True, dropna=False)
        return {"no label" if pd.isna(name) else str(name): own for name, own in groups}

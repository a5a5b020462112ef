"""What a figure calls the topics, their colours, and which of them it shows."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from .._columns import colours_in, gene_sets_in
from .._errors import OptionError
from .._running import warn
from .._slots import naming_in

Choice: TypeAlias = str | int | Iterable[str | int] | None
Palette: TypeAlias = str | Sequence[Any] | Mapping[Any, Any] | None

# A colour map with at most this many colours is a list of them, and any other a gradient.
MOST_LISTED = 20


def number_of(id_: str) -> int:
    return int(id_[1:]) if re.fullmatch(r"k\d+", id_) else 0


class Topics:
    """The topics with these ``ids``, as an AnnData's ``notes`` or a table's ``attrs`` describe them."""

    def __init__(self, ids: Iterable[str], notes: Mapping[str, Any], choice: Choice, palette: Palette) -> None:
        sets, names = gene_sets_in(notes), naming_in(notes).get("topic_names", {})
        #: All that are in use.
        self.ids = [id_ for id_ in ids if sets.get(id_, id_)]
        self.labels = {id_: names.get(id_) or f"{id_} {sets.get(id_, '')}".strip() for id_ in self.ids}
        usual = colours_in(notes, max(len(self.ids), *map(number_of, self.ids)))
        self.colours = {id_: usual.get(id_, usual[f"k{place}"]) for place, id_ in enumerate(self.ids, 1)}
        self.is_chosen = choice is not None
        wanted: Any = [choice] if isinstance(choice, str | int | np.integer) else choice
        self.shown = self.ids if choice is None else list(dict.fromkeys(map(self.find, wanted)))
        if not self.shown:
            raise OptionError("`topics` is empty\n  remedy: name a topic, or leave it out")
        if palette is not None:
            self.colours |= {id_: to_hex(colour) for id_, colour in self._colours_from(palette)}

    @classmethod
    def of_table(cls, table: pd.DataFrame, choice: Choice, palette: Palette) -> "Topics":
        if table.empty:
            raise OptionError("the table has no rows\n  remedy: give more of it")
        # pandas drops the attrs in some operations, but never the column.
        named = table.drop_duplicates("topic")
        names = dict(zip(named["topic"], named.get("topic_name", named["topic"]), strict=True))
        return cls(sorted(names, key=number_of), {**table.attrs, "topic_names": names}, choice, palette)

    def find(self, topic: str | int) -> str:
        by_label = {label: id_ for id_, label in self.labels.items()}
        found = by_label.get(topic, topic) if isinstance(topic, str) else f"k{topic}"
        if found not in self.ids:
            raise OptionError(f"there is no topic {topic!r}\n  remedy: choose from {list(self.labels.values())}")
        return found

    def _colours_from(self, palette: str | Sequence[Any] | Mapping[Any, Any]) -> list[tuple[str, Any]]:
        if isinstance(palette, Mapping | pd.Series):
            known = {*self.ids, *self.labels.values(), *map(number_of, self.ids)}
            # One palette may serve figures of other topics too.
            if not known & set(palette.keys()):
                raise OptionError(f"`palette` has none of the topics\n  remedy: use {list(self.labels.values())}")
            return [(self.find(topic), colour) for topic, colour in palette.items() if topic in known]
        if isinstance(palette, str):
            if palette not in mpl.colormaps:
                raise OptionError(f"there is no colour map {palette!r}\n  remedy: give one, or a list of colours")
            scale = mpl.colormaps[palette]
            palette = list(scale(range(scale.N) if scale.N <= MOST_LISTED else np.linspace(0, 1, len(self.shown))))
        if len(palette) < len(self.shown):
            warn(f"`palette` has {len(palette)} colours for {len(self.shown)} topics, so some cannot be told apart")
        return list(zip(self.shown, itertools.cycle(palette)))

"""Where an AnnData holds the parts of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import anndata as ad

from ._errors import OptionError

#: The notes that hold the topics' names and any colours, under their ids.
NAMING = ["topic_names", "topic_colours"]
DEFAULT_KEY = "topics"


def prefix_of(key: str) -> str:
    """What sets the names of a fit's parts apart from those of the usual fit."""
    return "" if key == DEFAULT_KEY else f"{key}_"


@dataclass(frozen=True)
class Slots:
    """The names under which an AnnData holds the parts of a fit."""

    proportions: str
    sizes: str
    origins: str
    batches: str
    topics: str
    multipliers: str
    weights: str
    notes: str

    @classmethod
    def of(cls, key: str) -> "Slots":
        notes, prefix = ("topicstream", "topic") if key == DEFAULT_KEY else (key, key)
        owner = prefix_of(key)
        return cls(
            proportions=f"X_{key}",
            sizes=f"{owner}topic_sizes",
            origins=f"{owner}topic_fit",
            batches=f"{prefix}_batches",
            topics=key,
            multipliers=f"{prefix}_multipliers",
            weights=f"{owner}topic_weights",
            notes=notes,
        )

    @property
    def by_cell(self) -> list[str]:
        return [self.proportions, self.sizes, self.origins, self.batches]

    @property
    def by_feature(self) -> list[str]:
        return [self.topics, self.multipliers, self.weights]


#: Where the library writes and reads them.
USUAL = Slots.of(DEFAULT_KEY)


def keys_in(adata: ad.AnnData) -> list[str]:
    """The keys under which the AnnData may hold proportions."""
    return [name.removeprefix("X_") for name in adata.obsm if name.startswith("X_")]


def check_key(adata: ad.AnnData, key_added: str, adds_batches: bool) -> None:
    """Refuses a key whose parts would overwrite those of another fit, as with "topic" and "topics" with batches."""
    new = Slots.of(key_added)
    for key in [key for key in keys_in(adata) if key != key_added]:
        old = Slots.of(key)
        shares_batches = old.batches == new.batches and (adds_batches or new.batches in adata.obsm)
        if shares_batches or old.notes == new.notes:
            raise OptionError(f"`key_added={key_added!r}` would overwrite parts of {key!r}\n  remedy: choose another")


def notes_of(adata: ad.AnnData, key: str) -> dict[str, Any]:
    notes = adata.uns.get(Slots.of(key).notes)
    return dict(notes) if isinstance(notes, Mapping) else {}


def naming_in(notes: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """The names and colours in an AnnData's notes or in a run's summary, as far as there are any."""
    return {part: {str(id_): str(text) for id_, text in notes[part].items()} for part in NAMING if notes.get(part)}


def ids_of(k: int) -> list[str]:
    return [f"k{number}" for number in range(1, k + 1)]

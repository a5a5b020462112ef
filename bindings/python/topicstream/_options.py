"""The keyword arguments that several functions share. Each means what the flag of the same name means."""

import os
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import NDArray

StrPath: TypeAlias = str | os.PathLike[str]
Table: TypeAlias = StrPath | pd.DataFrame
Names: TypeAlias = str | Sequence[str]
GeneSets: TypeAlias = StrPath | Mapping[str, Collection[str]] | pd.DataFrame
Mask: TypeAlias = Sequence[bool] | NDArray[np.bool_] | pd.Series
#: A file with a name on each line, the names themselves, or a mask.
Selection: TypeAlias = StrPath | Collection[str] | Mask


class MuData(Protocol):
    """A ``mudata.MuData``."""

    @property
    def mod(self) -> Any: ...
    @property
    def obsmap(self) -> Any: ...


class Resources(TypedDict, total=False):
    """Limits on a call. None of them changes its result."""

    threads: int | None
    #: Bytes, or a size such as ``"4G"``. What Python itself holds is not counted.
    memory: int | str | None
    #: Seconds, a ``timedelta``, or a time such as ``"4h"``.
    max_time: float | str | timedelta | None
    checkpoint_every: float | str | timedelta | None
    #: Whether to show a bar. By default terminals and notebooks get one.
    progress: bool | None


class Matching(Resources, total=False):
    """How the features of different sources are matched."""

    match_by_number: bool
    min_overlap: float | None


class Reading(Matching, total=False):
    """How counts are read and filtered."""

    feature_types: Names | None
    genome: str | None
    modality: str | None
    cells: StrPath | None
    features: StrPath | None
    orientation: Literal["cells-by-features", "features-by-cells"] | None
    cell_column: str | None
    feature_column: str | None
    count_column: str | None
    sample_columns: Names | None
    annotation_columns: Names | None
    allow_fractional: bool
    join: Literal["union", "intersection"] | None
    keep_cells: Selection | None
    drop_cells: Selection | None
    min_counts: int | None
    min_features: int | None
    #: As in scanpy: the features to keep, as a mask or the name of one in ``var``, such as ``"highly_variable"``.
    mask_var: str | Mask | None
    keep_features: Selection | None
    drop_features: Selection | None
    drop_patterns: Names | None
    min_cells: int | None
    top_features: int | None


class Projecting(Reading, total=False):
    """The batches of counts."""

    cell_table: Table | None
    batch_shrinkage: float | None


class Learning(Projecting, total=False):
    """What all that learns topics takes."""

    #: Where to keep the converted counts. By default they lie beside ``out``.
    store: StrPath | None
    batch_mixing: float | None


class Selecting(Learning, total=False):
    """What every first fit takes."""

    #: ``"balanced"``, or a weight for each feature: a series with their names, a table, or an array in their order.
    weights: Table | pd.Series | NDArray[Any] | None


class Converging(TypedDict, total=False):
    """When a fit has converged, or is given up."""

    tolerance: float | None
    kkt_tolerance: float | None
    max_iterations: int | None


class Stopping(Converging, total=False):
    """When a fit ends."""

    schedule: str | None


class Updating(Learning, Converging, total=False):
    """What adding cells to a fit takes."""


class Resuming(Resources, Stopping, total=False):
    """What continuing a run takes."""


class Fitting(Selecting, Stopping, total=False):
    """Starts, gene sets, fixed topics and priors."""

    #: For sparse counts: L and F are then posterior means under learned priors.
    variational: bool
    precision: Literal["f32", "f64"] | None
    kkt_every: int | None
    restarts: int | None
    init: Literal["spectral", "random"] | None
    init_h: Table | None
    init_w: Table | None
    init_labels: Table | None
    label_column: str | None
    #: As for ``enrich``. Each set gets a topic after the ``k`` free ones.
    gene_sets: GeneSets | None
    gene_set_strength: float | None
    fixed_topics: Table | None
    fix: Names | None
    prior_shape: float | Table | None
    prior_rate: float | Sequence[float] | None

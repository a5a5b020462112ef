"""Filters that are given as names or as masks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._errors import OptionError
from ._scratch import Scratch, as_texts, is_path

SIDES = {"cell": ["keep_cells", "drop_cells"], "feature": ["keep_features", "drop_features", "mask_var"]}


def is_in_order(values: Any, names: pd.Index | None) -> bool:
    """Whether ``values`` go by position, and not by their own index. ``names`` are the data's, if it has any."""
    if not isinstance(values, pd.Series):
        return True
    index = as_texts(values.index)
    if names is not None and index.equals(names):
        return True
    # Row numbers that are left over from sorting a table name nothing, unless the data has the same numbers.
    return bool(values.index.dtype.kind in "iu" and (names is None or not names.isin(index).all()))


def column_of_var(name: str, var: pd.DataFrame | None) -> pd.Series:
    if var is None or name not in var or var[name].dtype.kind != "b":
        masks = [] if var is None else [column for column in var if var[column].dtype.kind == "b"]
        raise OptionError(f"`mask_var` names no column of booleans in `var`\n  remedy: give a mask, or one of {masks}")
    return var[name]


def as_series(value: Any, argument: str, side: str) -> pd.Series:
    """The booleans or the names that a filter holds."""
    if pd.api.types.is_list_like(value) and np.ndim(value) < 2:
        values = pd.Series(value if hasattr(value, "dtype") else list(value))
        kind = pd.api.types.infer_dtype(values.astype(object), skipna=False)
        if kind == "boolean":
            return values.astype(bool)
        if kind in ("string", "empty") and argument != "mask_var":
            return values.astype(object)
    forms = "a column of `var`" if argument == "mask_var" else "a file, a list of names"
    raise OptionError(f"`{argument}` is not valid\n  remedy: give {forms}, or True or False for each {side}")


def staged_filters(
    options: Mapping[str, Any], names: Mapping[str, pd.Index | None], var: pd.DataFrame | None, scratch: Scratch
) -> dict[str, Any]:
    """The options, with a file for each filter that is not one yet. ``names`` has those of each side, if known."""
    staged = dict(options)
    if isinstance(staged.get("mask_var"), str):
        staged["mask_var"] = column_of_var(staged["mask_var"], var)
    for side, arguments in SIDES.items():
        masks = {}
        for argument in arguments:
            value = staged.pop(argument, None)
            if is_path(value):
                staged[argument] = value
            if value is None or is_path(value):
                continue
            values = as_series(value, argument, side)
            if values.dtype == bool and is_in_order(value, names.get(side)):
                masks[f"`{argument}`"] = values.to_numpy() != argument.startswith("drop")
                continue
            # A mask in another order is a list of the names that it marks.
            option = "keep_features" if argument == "mask_var" else argument
            if values.dtype == bool and (not values.index.is_unique or option in staged):
                raise OptionError(f"`{argument}` is in another order than the data\n  remedy: give it in their order")
            staged[option] = scratch.lines(
                values.index[values] if values.dtype == bool else values, argument, f"`{argument}`"
            )
        if len({len(mask) for mask in masks.values()}) > 1:
            raise OptionError(f"{' and '.join(masks)} differ in length\n  remedy: give True or False for each {side}")
        if masks:
            keep = np.logical_and.reduce(list(masks.values())).astype(int)
            staged[f"{side}_mask"] = scratch.lines(keep, f"{side}_mask", " and ".join(masks))
    return staged

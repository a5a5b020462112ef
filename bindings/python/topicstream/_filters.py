"""Filters that are given as names or as masks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._errors import OptionError
from ._scratch import Scratch, as_texts, is_path

SIDES = {"cell": ["keep_cells", "drop_cells"], "feature": ["mask_var", "keep_features", "drop_features"]}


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
            if value is None:
                continue
            if is_path(value):
                staged[argument] = value
                continue
            is_list = pd.api.types.is_list_like(value) and np.ndim(value) < 2
            values = pd.Series(value if hasattr(value, "dtype") else list(value)) if is_list else pd.Series([0.5])
            kind = pd.api.types.infer_dtype(values.astype(object), skipna=False)
            if kind == "boolean" and is_in_order(value, names.get(side)):
                masks[f"`{argument}`"] = values.to_numpy(bool) != argument.startswith("drop")
            elif (
                kind == "boolean"
                and values.index.is_unique
                and not (argument == "mask_var" and options.get(arguments[1]) is not None)
            ):
                listed = values.index[values.to_numpy(bool)]
                staged[arguments[1] if argument == "mask_var" else argument] = scratch.lines(
                    listed, argument, f"`{argument}`"
                )
            elif kind in ("string", "empty") and argument != "mask_var":
                staged[argument] = scratch.lines(values, argument, f"`{argument}`")
            else:
                forms = "a column of `var`" if argument == "mask_var" else "a file, a list of names"
                raise OptionError(
                    f"`{argument}` is not valid\n  remedy: give {forms}, or True or False for each {side}"
                )
        if len({len(mask) for mask in masks.values()}) > 1:
            raise OptionError(f"{' and '.join(masks)} differ in length\n  remedy: give True or False for each {side}")
        if masks:
            keep = np.logical_and.reduce(list(masks.values())).astype(int)
            staged[f"{side}_mask"] = scratch.lines(keep, f"{side}_mask", " and ".join(masks))
    return staged

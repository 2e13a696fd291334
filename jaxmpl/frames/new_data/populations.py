"""The populations that curves are averaged over, and the groups that they are compared between."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.history import has_column
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.profiles import Profiles, new_profiles
from jaxmpl.frames.weights import read_weights, weight_type_of
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.columns import column, numbers
from jaxmpl.tables.libraries import as_frame

_MOST_VALUES = 12


def read_population(population: Any, weights: str | None, weight_type: Any = None) -> tuple[pd.DataFrame, np.ndarray]:
    """A frame of covariates, and the column `weights` of it. A mean is the same for either type of weights."""
    frame = as_frame(population)
    weight_type_of(frame, weights, weight_type)
    shares = np.ones(len(frame)) if weights is None else read_weights(column(frame, weights, "`weights`"))
    if not shares.sum() > 0:
        raise DataError("The population has no rows, or its weights are missing or all zero.")
    return frame, shares


def levels_of(layout: Layout, frame: pd.DataFrame, by: Any) -> tuple[Any, list[Any]]:
    """The column and its levels, from a name or from `{name: values}`."""
    if isinstance(by, Mapping) and len(by) != 1:
        raise DataError("`by` must be a column's name, or {name: values} for one column.")
    name = next(iter(by)) if isinstance(by, Mapping) else by
    known = [*layout.columns, *layout.strata.columns]
    if name not in known:
        raise DataError(f"`by` must be a column that the model uses, one of {known}; not {name!r}.")
    if isinstance(by, Mapping):
        return name, list(by[name]) if pd.api.types.is_list_like(by[name]) else [by[name]]
    if name in layout.levels():
        return name, layout.levels()[name]
    values = np.unique(numbers(column(frame, name, "`by`")))
    if len(values) > _MOST_VALUES:
        raise DataError(f"Column {name!r} has {len(values):,} values. Choose some, as by={{{name!r}: [..., ...]}}.")
    return name, [int(value) if value.is_integer() else value for value in values.tolist()]


def set_to_each(
    layout: Layout, frame: pd.DataFrame, by: Any, history: Any = None, start: Any = None
) -> tuple[Any, dict[Any, Profiles]]:
    """The whole population with one column set to each of its levels in turn; or as it is, if `by` is `None`."""
    if by is None:
        return None, {None: new_profiles(layout, frame, history, start)}
    name, levels = levels_of(layout, frame, by)
    if not levels:
        raise DataError("`by` gives no values.")
    if history is not None and has_column(history := as_frame(history), name):
        history = history.drop(columns=[column(history, name, "`by`").name])
    changed, profiles = frame.copy(deep=False), {}
    for level in levels:
        changed[name] = pd.Series([level] * len(frame), frame.index)
        profiles[level] = new_profiles(layout, changed, history, start)
    return name, profiles


def typical(layout: Layout, frame: pd.DataFrame, weights: np.ndarray, by: Any) -> tuple[Profiles, list[Any]]:
    """For each level of `by`, and each stratum, the mean of the other covariates; and the level of each."""
    populations = set_to_each(layout, frame, by)[1]
    rows, levels, mixings = [], [], []
    for level, (x, offset, strata, _, _, mixing) in populations.items():
        for stratum in np.unique(strata):
            rows.append((np.average(x, 0, weights), np.average(offset, 0, weights), stratum, layout.follow_up[stratum]))
            mixings += [] if mixing is None else [np.average(mixing, 0, weights)]
            levels.append(level)
    x, offset, strata, follow_up = map(np.array, zip(*rows, strict=True))
    return Profiles(x, offset, strata, follow_up, None, np.array(mixings) if mixings else None), levels

"""The functions that a formula can call: formulaic's, with some mended."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import level_codes


def is_stateful(function: Any) -> bool:
    """Whether it learns something from the rows of the fit, and keeps that in its `_state`."""
    return getattr(function, "__is_stateful_transform__", False)


def as_number(value: Any) -> Any:
    """True and false as 1 and 0, as R takes them in arithmetic."""
    return value.astype(float) if getattr(value, "dtype", None) == np.dtype(bool) else value


def as_truth(value: Any, text: str, symbol: str) -> Any:
    """An operand of a logical operator. A column of true and false comes here as ones and zeros."""
    if not np.isin(np.asarray(value), (0, 1)).all():
        remedy = "Compare it with a value, between parentheses."
        raise DataError(f"In a formula, {symbol} is logical, but {text} is not just true and false. {remedy}")
    return value.astype(bool) if hasattr(value, "astype") else np.bool_(value)


def whole_numbers(values: pd.Series) -> pd.Series:
    """As integers if they all are, so that levels keep their spelling in the coefficients' names."""
    whole = values.dtype.kind == "f" and (values == values.round()).all() and values.abs().max() < 2**53
    return values.astype(np.int64) if whole else values


def refuse_other_levels(values: Any, levels: Any, name: Any, index: pd.Index) -> None:
    """Formulaic would only warn of a value that is not among a factor's levels, and code it as the reference."""
    series = pd.Series(getattr(values, "__wrapped__", values), name=name)
    level_codes(series.set_axis(index), list(levels))


def _factor(data: Any, *arguments: Any, levels: Any = None, **options: Any) -> Any:
    if levels is not None:
        others = pd.Series(data)[~pd.Series(data).isin(list(levels))]
        for level in others[:1].tolist():
            raise DataError(f"{others.name or 'A factor'!r} has the level {level!r}, which its `levels` leave out.")
    return TRANSFORMS["C"](data, *arguments, levels=levels, **options)


@stateful_transform
def _b_spline(x: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
    """Outside the range of the fit, each function goes on as a straight line."""
    if len(arguments) > 6 or "extrapolation" in options or not _warn_if_outside(x, _state):
        return TRANSFORMS["bs"](x, *arguments, _state=_state, **options)
    from scipy.interpolate import BSpline

    low, high, knots = _state["lower_bound"], _state["upper_bound"], _state["knots"]
    inside = np.clip(np.asarray(x, float), low, high)
    found = TRANSFORMS["bs"](inside, *arguments, _state=_state, **options)
    count = max(found) + 1
    splines = BSpline(knots, np.eye(count), len(knots) - count - 1)
    slopes = splines(np.nextafter(inside, (low + high) / 2), nu=1)
    for index in found:
        found[index] = found[index] + slopes[:, index] * (np.asarray(x) - inside)
    return found


@stateful_transform
def _natural_spline(x: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
    if "extrapolation" not in options:
        _warn_if_outside(x, _state)
    return TRANSFORMS["cr"](x, *arguments, _state=_state, **options)


def _warn_if_outside(x: Any, state: dict[str, Any]) -> bool:
    if "knots" not in state:
        return False
    low, high = state["lower_bound"], state["upper_bound"]
    count = int(np.sum((np.asarray(x) < low) | (np.asarray(x) > high)))
    if count:
        warn(
            f"{count:,} of the values of {getattr(x, 'name', None) or 'a spline'} lie outside {low:g} to {high:g}, the "
            "range of the fit. There its spline goes on as a straight line: that is extrapolation.",
            DataWarning,
        )
    return count > 0


def _by_single_numbers(transform: Callable[..., Any]) -> Callable[..., Any]:
    """A centre or a scale for each row would be remembered, and then applied to other rows."""

    @stateful_transform
    def checked(x: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
        if any(np.ndim(value) for value in (*arguments, *options.values())) and np.ndim(x) == 1:
            raise DataError("In a formula, a centre or a scale must be one number. For a column, write I(x - other).")
        return transform(x, *arguments, _state=_state, **options)

    return checked


NAMES: dict[str, Any] = TRANSFORMS | {
    "C": _factor,
    "bs": _b_spline,
    "cr": _natural_spline,
    "cs": _natural_spline,
    # Formulaic's is the tenth power.
    "exp10": functools.partial(np.power, 10.0),
    **{name: _by_single_numbers(TRANSFORMS[name]) for name in ("scale", "standardize")},
}

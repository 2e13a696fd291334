"""The functions that a formula can call, and the helpers that make its operators work as they do in R.

The functions are formulaic's, with some mended. A stateful one, such as `bs` or `scale`, learns something from the
rows of the fit, and keeps it in a state so that it can treat new rows alike.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform
from numpy.typing import ArrayLike

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import level_codes

# What one call of a stateful transform has learned. Each of formulaic's transforms chooses its own keys and values.
TransformState: TypeAlias = dict[str, Any]

# A call of `bs` with more positional arguments than this after `x` has given `extrapolation` among them.
_ARGUMENTS_BEFORE_EXTRAPOLATION = 6


def is_stateful(function: object) -> bool:
    """Return whether a function learns something from the rows of the fit, which it keeps in its `_state`."""
    return getattr(function, "__is_stateful_transform__", False)


def as_number(value: Any) -> object:
    """Return an operand of arithmetic, which may be anything, with true and false as 1 and 0. R takes them so."""
    if getattr(value, "dtype", None) == np.dtype(bool):
        return value.astype(float)
    return value


def as_truth(value: ArrayLike, text: str, symbol: str) -> ArrayLike:
    """Return an operand of a logical operator as true and false. A column of those comes here as ones and zeros.

    If it has other values, raise `DataError` with the operand's `text` and the operator's `symbol`.
    """
    if not np.isin(np.asarray(value), (0, 1)).all():
        raise DataError(
            f"In a formula, {symbol} is logical, but {text} is not just true and false. "
            "Compare it with a value, between parentheses."
        )
    if hasattr(value, "astype"):
        return value.astype(bool)
    return np.bool_(value)


def whole_numbers(values: pd.Series) -> pd.Series:
    """Return a column as integers if all its values are whole, so that levels keep their spelling in names."""
    if values.dtype.kind == "f" and (values == values.round()).all() and values.abs().max() < 2**53:
        return values.astype(np.int64)
    return values


def refuse_other_levels(values: object, levels: Iterable[Hashable], name: str, index: pd.Index) -> None:
    """Raise `DataError` for a value of a computed factor that is not among its levels.

    Formulaic would only warn of it, and code it as the reference level.
    """
    unwrapped = getattr(values, "__wrapped__", values)
    series = pd.Series(unwrapped, name=name).set_axis(index)
    level_codes(series, list(levels))


def _factor(
    data: ArrayLike, *arguments: object, levels: Iterable[Hashable] | None = None, **options: object
) -> FactorValues:
    """This is formulaic's `C`, except that it refuses a value that the given `levels` leave out."""
    if levels is not None:
        series = pd.Series(data)
        left_out = series[~series.isin(list(levels))]
        if len(left_out):
            name = series.name or "A factor"
            level = left_out[:1].tolist()[0]
            raise DataError(f"{name!r} has the level {level!r}, which its `levels` leave out.")
    return TRANSFORMS["C"](data, *arguments, levels=levels, **options)


@stateful_transform
def _b_spline(x: ArrayLike, *arguments: object, _state: TransformState, **options: object) -> FactorValues:
    """This is formulaic's `bs`, except that outside the range of the fit each function goes on as a straight line."""
    chooses_extrapolation = len(arguments) > _ARGUMENTS_BEFORE_EXTRAPOLATION or "extrapolation" in options
    if chooses_extrapolation or not _warn_if_outside(x, _state):
        return TRANSFORMS["bs"](x, *arguments, _state=_state, **options)
    from scipy.interpolate import BSpline

    low = _state["lower_bound"]
    high = _state["upper_bound"]
    knots = _state["knots"]
    inside = np.clip(np.asarray(x, float), low, high)
    columns = TRANSFORMS["bs"](inside, *arguments, _state=_state, **options)

    # The columns are keyed by the number of their function, which counts the first even if it was dropped.
    n_functions = max(columns) + 1
    degree = len(knots) - n_functions - 1
    # At a boundary, the slope must be that on the inner side.
    just_inside = np.nextafter(inside, (low + high) / 2)
    slopes = BSpline(knots, np.eye(n_functions), degree)(just_inside, nu=1)
    for index in columns:
        columns[index] = columns[index] + slopes[:, index] * (np.asarray(x) - inside)
    return columns


@stateful_transform
def _natural_spline(x: ArrayLike, *arguments: object, _state: TransformState, **options: object) -> FactorValues:
    """This is formulaic's `cr`, with a warning for values outside the range of the fit."""
    if "extrapolation" not in options:
        _warn_if_outside(x, _state)
    return TRANSFORMS["cr"](x, *arguments, _state=_state, **options)


def _warn_if_outside(x: ArrayLike, state: TransformState) -> bool:
    """Warn if a spline that has learned its knots is given values beyond them. Return whether it was."""
    if "knots" not in state:
        return False
    low = state["lower_bound"]
    high = state["upper_bound"]
    values = np.asarray(x)
    n_outside = int(np.sum((values < low) | (values > high)))
    if n_outside == 0:
        return False

    name = getattr(x, "name", None) or "a spline"
    warn(
        f"{n_outside:,} of the values of {name} lie outside {low:g} to {high:g}, the "
        "range of the fit. There its spline goes on as a straight line: that is extrapolation.",
        DataWarning,
    )
    return True


def _by_single_numbers(transform: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
    """Return a version of `scale` or `standardize` that refuses a column as its centre or its scale.

    A centre or a scale for each row would be remembered, and then applied to other rows.
    """

    @stateful_transform
    def checked(x: ArrayLike, *arguments: ArrayLike, _state: TransformState, **options: ArrayLike) -> ArrayLike:
        has_array_option = any(np.ndim(value) for value in (*arguments, *options.values()))
        if has_array_option and np.ndim(x) == 1:
            raise DataError("In a formula, a centre or a scale must be one number. For a column, write I(x - other).")
        return transform(x, *arguments, _state=_state, **options)

    return checked


# Every name that a formula can use, besides its columns and Python's built-in names.
FORMULA_NAMES: dict[str, object] = TRANSFORMS | {
    "C": _factor,
    "bs": _b_spline,
    "cr": _natural_spline,
    "cs": _natural_spline,
    # Formulaic's is the tenth power.
    "exp10": functools.partial(np.power, 10.0),
    "scale": _by_single_numbers(TRANSFORMS["scale"]),
    "standardize": _by_single_numbers(TRANSFORMS["standardize"]),
}

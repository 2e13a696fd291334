"""The effect of a `tv`, an `s` or an ordinary spline term is a curve, which has a pointwise interval."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.formulas.curved import curve_at, curve_columns
from jaxmpl.frames.formulas.expressions import Expression
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.terms.expansion import Smooth, smooth_columns
from jaxmpl.hazards.time_shapes import TimeShapes
from jaxmpl.inference.predictions.times import checked_times
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import folded

_POINTS = 200


class Curve(NamedTuple):
    """A log ratio at each point is a row of `contrasts` times `β`. A factor's `terms` each take the points in turn.

    For `s`, the points are values of `variable`, against its `reference`.
    """

    smooth: Smooth
    at: np.ndarray
    terms: list[str]
    contrasts: np.ndarray
    variable: str | None = None
    reference: float | None = None

    def table(self, **columns: np.ndarray) -> pd.DataFrame:
        """Return a table of these columns after the points, and after the terms if there are several."""
        labels = {}
        if len(self.terms) > 1:
            labels["term"] = np.repeat(self.terms, len(self.at))
        labels["at"] = np.tile(self.at, len(self.terms))
        return pd.DataFrame(labels | columns)

    def estimated(self, beta: ArrayLike, covariance: ArrayLike, level: float) -> pd.DataFrame:
        """Return the table of `Model.effect`. The `covariance` is that of all the parameters, with `β` first."""
        beta = np.asarray(beta)
        beta_covariance = np.asarray(covariance)[: len(beta), : len(beta)]
        estimate = self.contrasts @ beta
        variance = np.sum(self.contrasts @ beta_covariance * self.contrasts, axis=1)
        se = np.sqrt(variance.clip(0))
        reach = normal_quantile(level) * se
        return self.table(estimate=estimate, se=se, lower=estimate - reach, upper=estimate + reach)


def curve_of(
    layout: Layout, shapes: TimeShapes | None, name: str | None, at: ArrayLike | None, reference: float | None
) -> Curve:
    """Return the curve of the term that `name` picks out.

    By default the points run across the range of the data, and the `reference` of an `s` is the median.
    """
    smooth = _smooth_named(layout, name)
    if smooth.kind in ("s", "spline"):
        return _curve_in_covariate(layout, smooth, name, at, reference)
    if reference is not None:
        raise DataError(f"{smooth.label} is the effect of one unit at each time, so it takes no `reference`.")
    assert shapes is not None
    return _curve_in_time(layout, smooth, shapes, at)


def _curve_in_time(layout: Layout, smooth: Smooth, shapes: TimeShapes, at: ArrayLike | None) -> Curve:
    """Return the effect of one unit of each of the term's columns, at each time."""
    times = _default_times(smooth, shapes) if at is None else checked_times(at, "at")
    if smooth.kind == "tv" and ((times > smooth.reach[1]) | (times < smooth.reach[0])).any():
        warn(
            f"Some times lie outside {smooth.reach[0]:g} to {smooth.reach[1]:g}, where events were seen. There the "
            "effect is held at its nearest value: that is extrapolation.",
            DataWarning,
        )
    columns = layout.covariates.terms[smooth.inner[0]]
    names = [layout.covariates.names[column] for column in columns]
    contrasts = np.vstack([shapes.at(times) * np.equal(layout.expansion.sources, column) for column in columns])
    return Curve(smooth=smooth, at=times, terms=names, contrasts=contrasts)


def _default_times(smooth: Smooth, shapes: TimeShapes) -> np.ndarray:
    """Return times across the term's range, which include both sides of every step."""
    first, last = smooth.reach
    edges = np.asarray(shapes.edges)[(shapes.edges > first) & (shapes.edges < last)]
    after_steps = np.nextafter(edges, np.inf) if smooth.kind == "periods" else []
    return np.unique(np.concatenate([np.linspace(first, last, _POINTS), edges, after_steps]))


def _columns_in(layout: Layout, smooth: Smooth) -> list[str]:
    """Return the columns of the data that the expression inside a term reads."""
    inner = smooth.inner[0]
    columns = layout.covariates.columns
    if inner in columns:
        return [inner]
    return list(dict.fromkeys(Expression(inner, columns).columns))


def curves_in(layout: Layout) -> list[Smooth]:
    """Return the terms whose effect is a curve.

    An ordinary spline stands as a term of the kind "spline", inside which is its column.
    """
    positions = layout.expansion.terms
    splines = [
        Smooth("spline", term, [name], positions[term], [], layout.reaches.get(term, [np.nan] * 3))
        for term, name in curve_columns(layout.covariates).items()
        if term in positions
    ]
    return [smooth for smooth in layout.expansion.smooths if smooth.kind != "ridge"] + splines


def _smooth_named(layout: Layout, name: str | None) -> Smooth:
    """Return the one term that has this label, inner expression or column. A model's only curve needs no name."""
    curves = curves_in(layout)
    if not curves:
        raise DataError("The model has no `tv` or `s` term, and no spline, so no effect is a curve. See `summary`.")
    if name is None:
        # Beside one `tv` or `s` term, an ordinary spline must be asked for.
        matches = _splines_as_last_resort(curves)
    else:
        matches = _splines_as_last_resort([smooth for smooth in curves if name in (smooth.label, smooth.inner[0])])
        if not matches:
            matches = [smooth for smooth in curves if folded(name) in map(folded, _columns_in(layout, smooth))]
    if len(matches) != 1:
        listed = ", ".join(repr(smooth.inner[0]) for smooth in matches or curves)
        refusal = "" if name is None else f"; not {name!r}"
        raise DataError(f"Name one of the `tv` and `s` terms: {listed}{refusal}.")
    return matches[0]


def _splines_as_last_resort(curves: list[Smooth]) -> list[Smooth]:
    """Return the terms without the ordinary splines, unless there are no others."""
    return [smooth for smooth in curves if smooth.kind != "spline"] or curves


def _curve_in_covariate(
    layout: Layout, smooth: Smooth, name: str | None, at: ArrayLike | None, reference: float | None
) -> Curve:
    """Return the effect of each value of a covariate, against its `reference`.

    Named by its column, `s(log(x))` takes values of `x`. Named as written, it takes values of `log(x)`.
    """
    inner = smooth.inner[0]
    low, median, high = smooth.reach
    columns = _columns_in(layout, smooth)
    needs_defaults = at is None or reference is None
    needs_transform = name not in (None, smooth.label, inner) and columns != [inner]
    if needs_transform:
        advice = f"{smooth.label} is a curve in {inner}. Ask for {inner!r}"
        if len(columns) > 1:
            raise DataError(f"{advice}.")
        if needs_defaults:
            raise DataError(f"{advice}, or give both `at` and `reference` as values of {columns[0]!r}.")
    if np.isnan(median) and needs_defaults:
        raise DataError(f"This model was saved without the range of {inner!r}. Give both `at` and `reference`.")

    try:
        reference = float(median if reference is None else reference)
        if at is None:
            points = np.union1d(np.linspace(low, high, _POINTS), reference)
        else:
            points = np.atleast_1d(np.asarray(at, float))
        values = np.concatenate([points, [reference]])
    except (TypeError, ValueError):
        raise DataError(f"For {smooth.label}, `at` must be a list of numbers, and `reference` one number.") from None
    variable = inner
    if needs_transform:
        variable = columns[0]
        values = _transformed(layout, inner, variable, values)
    if not np.isfinite(values).all():
        raise DataError(f"{inner} must be finite at every value of `at`, and at `reference`.")

    # The last row is that of the reference.
    rows = smooth_columns(smooth, values) if smooth.kind == "s" else curve_at(layout.covariates, smooth.label, values)
    contrasts = np.zeros((len(points), len(layout.names)))
    contrasts[:, smooth.positions] = rows[:-1] - rows[-1]
    return Curve(smooth=smooth, at=points, terms=[inner], contrasts=contrasts, variable=variable, reference=reference)


def _transformed(layout: Layout, inner: str, column: str, values: np.ndarray) -> np.ndarray:
    """Return the expression `inner` at these values of the one column that it reads."""
    recipe = layout.covariates.recipe
    assert recipe is not None
    if not layout.covariates.row_by_row:
        raise DataError(f"{inner} depends on the other rows, so it has no value for these. Ask for {inner!r}.")
    result = Expression(inner, [column]).evaluate({column: pd.Series(values)}, dict(recipe.states))
    return np.asarray(result, float).ravel()

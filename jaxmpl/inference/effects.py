"""The curve of a `tv`, an `s` or an ordinary spline term, with its pointwise interval."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.formulas.curved import curve_at, curve_columns
from jaxmpl.frames.formulas.expressions import Expression
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.terms.expansion import Smooth, bent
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
        """With the points, and the terms if there are several."""
        terms = {"term": np.repeat(self.terms, len(self.at))} if self.terms[1:] else {}
        return pd.DataFrame(terms | {"at": np.tile(self.at, len(self.terms))} | columns)

    def estimated(self, beta: Any, covariance: Any, level: float) -> pd.DataFrame:
        """`Model.effect`."""
        estimate, size = self.contrasts @ np.asarray(beta), len(beta)
        se = np.sqrt(np.sum(self.contrasts @ np.asarray(covariance)[:size, :size] * self.contrasts, axis=1).clip(0))
        reach = normal_quantile(level) * se
        return self.table(estimate=estimate, se=se, lower=estimate - reach, upper=estimate + reach)


def curve_of(layout: Layout, shapes: TimeShapes | None, name: Any, at: Any, reference: Any) -> Curve:
    """By default, across the range of the data; and for `s`, against the median."""
    smooth, expansion = _smooth_named(layout, name), layout.expansion
    if smooth.kind in ("s", "spline"):
        return _against_reference(layout, smooth, name, at, reference)
    if reference is not None:
        raise DataError(f"{smooth.label} is the effect of one unit at each time, so it takes no `reference`.")
    assert shapes is not None
    times = _across_time(smooth, shapes) if at is None else checked_times(at, "at")
    if smooth.kind == "tv" and ((times > smooth.reach[1]) | (times < smooth.reach[0])).any():
        warn(
            f"Some times lie outside {smooth.reach[0]:g} to {smooth.reach[1]:g}, where events were seen. There the "
            "effect is held at its nearest value: that is extrapolation.",
            DataWarning,
        )
    columns = layout.covariates.terms[smooth.inner[0]]
    contrasts = np.vstack([shapes.at(times) * np.equal(expansion.sources, column) for column in columns])
    return Curve(smooth, times, [layout.covariates.names[column] for column in columns], contrasts)


def _across_time(smooth: Smooth, shapes: TimeShapes) -> np.ndarray:
    """With both sides of every step."""
    first, last = smooth.reach
    edges = np.asarray(shapes.edges)[(shapes.edges > first) & (shapes.edges < last)]
    steps = np.nextafter(edges, np.inf) if smooth.kind == "periods" else []
    return np.unique(np.concatenate([np.linspace(first, last, _POINTS), edges, steps]))


def _columns_in(layout: Layout, smooth: Smooth) -> list[str]:
    inner, columns = smooth.inner[0], layout.covariates.columns
    return [inner] if inner in columns else list(dict.fromkeys(Expression(inner, columns).columns))


def curves_in(layout: Layout) -> list[Smooth]:
    """The terms that have one. An ordinary spline stands as a term of the kind "spline", inside which is its column."""
    positions = layout.expansion.terms
    splines = [
        Smooth("spline", term, [name], positions[term], [], layout.reaches.get(term, [np.nan] * 3))
        for term, name in curve_columns(layout.covariates).items()
        if term in positions
    ]
    return [smooth for smooth in layout.expansion.smooths if smooth.kind != "ridge"] + splines


def _smooth_named(layout: Layout, name: Any) -> Smooth:
    curves = curves_in(layout)
    # Beside one `tv` or `s` term, an ordinary spline must be asked for.
    curves = [smooth for smooth in curves if name is not None or smooth.kind != "spline"] or curves
    if not curves:
        raise DataError("The model has no `tv` or `s` term, and no spline, so no effect is a curve. See `summary`.")
    found = [smooth for smooth in curves if name is None or name in (smooth.label, smooth.inner[0])]
    found = [smooth for smooth in found if smooth.kind != "spline"] or found
    found = found or [smooth for smooth in curves if folded(name) in map(folded, _columns_in(layout, smooth))]
    if len(found) != 1:
        listed = ", ".join(repr(smooth.inner[0]) for smooth in found or curves)
        raise DataError(f"Name one of the `tv` and `s` terms: {listed}{'' if name is None else f'; not {name!r}'}.")
    return found[0]


def _against_reference(layout: Layout, smooth: Smooth, name: Any, at: Any, reference: Any) -> Curve:
    """Named by its column, `s(log(x))` takes values of `x`; named as written, values of `log(x)`."""
    inner, (low, middle, high), columns = smooth.inner[0], smooth.reach, _columns_in(layout, smooth)
    transformed = name not in (None, smooth.label, inner) and columns != [inner]
    if transformed and (columns[1:] or at is None or reference is None):
        raise DataError(
            f"{smooth.label} is a curve in {inner}. Ask for {inner!r}"
            + ("." if columns[1:] else f", or give both `at` and `reference` as values of {columns[0]!r}.")
        )
    if np.isnan(middle) and (at is None or reference is None):
        raise DataError(f"This model was saved without the range of {inner!r}. Give both `at` and `reference`.")
    try:
        base = float(middle if reference is None else reference)
        points = np.atleast_1d(
            np.union1d(np.linspace(low, high, _POINTS), base) if at is None else np.asarray(at, float)
        )
        values = np.concatenate([points, [base]])
    except (TypeError, ValueError):
        raise DataError(f"For {smooth.label}, `at` must be a list of numbers, and `reference` one number.") from None
    if transformed:
        recipe = layout.covariates.recipe
        assert recipe is not None
        if not layout.covariates.row_by_row:
            raise DataError(f"{inner} depends on the other rows, so it has no value for these. Ask for {inner!r}.")
        table = {columns[0]: pd.Series(values)}
        values = np.asarray(Expression(inner, columns).evaluate(table, dict(recipe.states)), float).ravel()
    if not np.isfinite(values).all():
        raise DataError(f"{inner} must be finite at every value of `at`, and at `reference`.")
    rows = bent(smooth, values) if smooth.kind == "s" else curve_at(layout.covariates, smooth.label, values)
    contrasts = np.zeros((len(points), len(layout.names)))
    contrasts[:, smooth.positions] = rows[:-1] - rows[-1]
    return Curve(smooth, points, [inner], contrasts, columns[0] if transformed else inner, base)

"""Tables of quantiles, restricted means and standardized survival, with their intervals and differences."""

import numbers
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.engine.solution import Solution, as_fitted
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.laws import findings_for
from jaxmpl.inference.predictions.bands import reaches
from jaxmpl.inference.predictions.curves import curve_frame
from jaxmpl.inference.predictions.eventless import in_tail
from jaxmpl.inference.predictions.functionals import Survival
from jaxmpl.inference.predictions.limits import (
    Figures,
    figures_of,
    limits_of_difference,
    limits_of_share,
    uncertainty_of,
    widened,
)
from jaxmpl.inference.predictions.linearized import Linearized
from jaxmpl.inference.predictions.times import checked_given, checked_times, warn_of_extrapolation
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn

_POINT_NAMES = {"survival": "time", "restricted_mean": "horizon", "quantile": "q", "risk": "time"}

# A population is some profiles, with a weight for each.
Populations = dict[Hashable, tuple[Profiles, np.ndarray]]
# Each part is the positions of some rows of a table, and their answers.
_Parts = Iterable[tuple[ArrayLike, Linearized]]


class Question:
    """A question asks for one `kind` of summary at some points, which are times, horizons or probabilities."""

    def __init__(
        self, solution: Solution, kind: str, points: object, level: float, given: object, is_identified: bool = True
    ) -> None:
        check_choice("kind", kind, list(_POINT_NAMES))
        self._kind = kind
        self._level = level
        self._z = normal_quantile(level)
        # A quantile that only the tail would reach is not known.
        self._solution = as_fitted(solution) if kind == "quantile" else solution
        self._survival = Survival(self._solution, checked_given(given), is_identified)
        self._points = self._checked_points(points)
        if kind == "quantile":
            self._measure = self._survival.quantile(self._points)
        elif kind == "restricted_mean":
            self._measure = self._survival.restricted_mean(self._points)
        else:
            self._measure = self._survival.at(self._points)

    @np.errstate(all="ignore")
    def of_rows(self, profiles: Profiles, reference: object) -> pd.DataFrame:
        """Answer for each row, or for its difference from the row at the position `reference`."""
        count = len(profiles.x)
        is_position = isinstance(reference, numbers.Integral) and reference in range(count) and count > 1
        if reference is not None and not is_position:
            raise DataError(f"`reference` must be the position of one of several rows; not {reference!r}.")
        table, has_infinite = self._of_rows(profiles, reference)
        self._warn(table, [], profiles.follow_up, has_infinite)
        return self._finished(table, lambda question: question._of_rows(profiles, reference)[0])

    @np.errstate(all="ignore")
    def of_populations(self, populations: Populations, name: str | None, reference: Hashable) -> pd.DataFrame:
        """Answer for the mean curve of each population, or for its difference from the one labelled `reference`."""
        if reference is not None and (reference not in list(populations) or len(populations) < 2):
            levels = ", ".join(map(repr, populations)) if name is not None else "none, as `by` was not given"
            raise DataError(f"`reference` must be one of several levels, not {reference!r}. The levels are {levels}.")
        table, values = self._of_populations(populations, name, reference)
        follow_up = np.vstack([profiles.follow_up[weights > 0] for profiles, weights in populations.values()])
        self._warn(table, values[np.isfinite(values)], follow_up, bool(np.isinf(values).any()))
        return self._finished(table, lambda question: question._of_populations(populations, name, reference)[0])

    def _checked_points(self, points: object) -> np.ndarray:
        name = _POINT_NAMES[self._kind]
        checked = checked_shares(points) if self._kind == "quantile" else checked_times(points, name)
        if len(checked) == 0:
            raise DataError(f"Give at least one {name}.")
        start = self._survival.start
        if self._kind == "restricted_mean" and checked.min() <= start:
            raise DataError(f"Each horizon must be later than {start:g}, the time from which survival counts.")
        return checked

    def _of_rows(self, profiles: Profiles, reference: object) -> tuple[pd.DataFrame, bool]:
        """Return the table, and whether a figure behind it is infinite."""
        rows = np.arange(len(profiles.x))
        base = None
        if reference is not None:
            base = self._measure.of(profiles.take(rows == reference))
            rows = rows[rows != reference]
        table = self._table(self._each_row(profiles.take(rows)), base, "row", rows)
        if base is None:
            table = self._with_inverted_limits(table, lambda question: question._each_row(profiles))
        has_infinite = np.isinf(table["estimate"]).any() or (base is not None and np.isinf(base.value).any())
        return table, bool(has_infinite)

    def _of_populations(
        self, populations: Populations, name: str | None, reference: Hashable
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the table, and the means behind it."""
        means = dict(zip(populations, self._means(populations), strict=True))
        values = np.concatenate([mean.value for mean in means.values()], axis=None)
        base = None if reference is None else means.pop(reference)
        table = self._table(enumerate(means.values()), base, "group", None if name is None else list(means))
        if base is None:
            table = self._with_inverted_limits(table, lambda question: enumerate(question._means(populations)))
        return table, values

    def _each_row(self, profiles: Profiles) -> _Parts:
        return self._survival.in_groups(self._measure, profiles)

    def _means(self, populations: Populations) -> list[Linearized]:
        if self._kind == "quantile":
            return [self._survival.quantile_of_mean(self._points, *population) for population in populations.values()]
        return [self._survival.mean(self._measure, *population) for population in populations.values()]

    def _finished(self, table: pd.DataFrame, table_of: Callable[["Question"], pd.DataFrame]) -> pd.DataFrame:
        """Where the tail bears on a figure, widen its limits to hold those of the fit with no tail."""
        if in_tail(self._solution, self._points).any():
            question = Question(as_fitted(self._solution), self._kind, self._points, self._level, self._survival.given)
            table = widened(table, table_of(question))
        if self._kind != "risk":
            return table
        # So far the table has been of survival, or of differences in it.
        whole = 0 if "p" in table else 1
        return table.assign(
            estimate=whole - table["estimate"], lower=whole - table["upper"], upper=whole - table["lower"]
        )

    def _with_inverted_limits(self, table: pd.DataFrame, parts_of: Callable[["Question"], _Parts]) -> pd.DataFrame:
        """Near a plateau a quantile is far from normal. Its limits are then where those of survival cross the share."""
        if self._kind != "quantile" or not self._solution.law.levels_off:
            return table
        grid = self._survival.grid_to_plateau()
        question = Question(self._solution, "survival", grid, self._level, self._survival.given)
        band = question._table(parts_of(question), None, "row", range(len(table) // len(self._points)))
        lower = _crossings(band["lower"], grid, self._points)
        upper = _crossings(band["upper"], grid, self._points)
        lower = np.where(self._survival.is_identified | np.isfinite(lower), lower, np.nan)
        return table.assign(lower=np.fmin(lower, table["estimate"]), upper=np.fmax(upper, table["estimate"]))

    def _warn(self, table: pd.DataFrame, quantiles: ArrayLike, follow_up: np.ndarray, has_infinite: bool) -> None:
        """A population's `quantiles` can lie past the follow-up of some of its strata."""
        if self._kind == "quantile" and has_infinite:
            reason = findings_for(self._solution.law).why_quantiles_are_infinite
            warn(f"Some quantiles are infinite: {reason}", DataWarning)
        elif self._kind == "quantile" and table["estimate"].isna().any():
            first = follow_up[:, 1].min()
            last = follow_up[:, 1].max()
            where = f"the end of their stratum's data ({first:g} to {last:g})"
            if first == last:
                where = f"{last:g}, where the data end"
            if self._solution.basis.is_parametric:
                where = "the fitted distribution, which levels off first"
            warn(f"Some quantiles are not reached by {where}. They are NaN.", DataWarning)
        times = quantiles if self._kind == "quantile" else self._points
        if self._kind == "quantile" and self._solution.basis.is_parametric and "p" not in table:
            times = table["estimate"][np.isfinite(table["estimate"])]
        warn_of_extrapolation(times, self._survival.given, self._solution, follow_up)

    def _table(
        self, parts: _Parts, base: Linearized | None, name: str, labels: Sequence[object] | np.ndarray | None
    ) -> pd.DataFrame:
        figures = Figures(*np.empty((5, 1 if labels is None else len(labels), len(self._points))))
        for rows, answer in parts:
            for whole, part in zip(figures, self._figures(answer, base), strict=True):
                whole[np.atleast_1d(rows)] = part
        limits = self._interval(figures) if base is None else limits_of_difference(figures, self._greatest, self._z)
        table = curve_frame({"estimate": figures.value, "se": figures.se, **limits}, self._points, name, labels)
        return table.rename(columns={"time": _POINT_NAMES[self._kind]})

    def _figures(self, answer: Linearized, base: Linearized | None) -> Figures:
        solution = self._solution
        size = len(solution.covariance)
        value = answer.value
        gradient = answer.gradient(size)
        if base is not None:
            value = value - base.value
            gradient = gradient - base.gradient(size)
        return figures_of(value, gradient, uncertainty_of(solution), self._z)

    def _interval(self, figures: Figures) -> dict[str, np.ndarray]:
        """A quantile's is on the log scale. The others are shares of their greatest value."""
        start = self._survival.start
        if self._kind != "quantile":
            return limits_of_share(figures, self._greatest, self._z)
        down, up = reaches(figures.se, self._z, figures.bias)
        elapsed = figures.value - start
        return {"lower": start + elapsed * np.exp(-down / elapsed), "upper": start + elapsed * np.exp(up / elapsed)}

    @property
    def _greatest(self) -> np.ndarray | float:
        """The most that an answer can be at each point."""
        if self._kind == "quantile":
            return np.inf
        return self._points - self._survival.start if self._kind == "restricted_mean" else 1.0


def _crossings(curves: pd.Series, grid: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return when each curve on the grid first falls to `1 - share`, for each share; or `inf` if it never does."""
    falling = np.minimum.accumulate(curves.to_numpy().reshape(-1, len(grid)), axis=1)
    return np.concatenate([np.interp(shares - 1, -curve, grid, right=np.inf) for curve in falling])


def checked_shares(shares: object) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(shares, dtype=float))
        if values.ndim == 1 and ((values > 0) & (values < 1)).all():
            return values
    except (TypeError, ValueError):
        pass
    raise DataError(f"`q` must lie between 0 and 1, such as 0.5 for the median; not {shares!r}.")

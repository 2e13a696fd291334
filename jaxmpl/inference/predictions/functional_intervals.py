"""Tables of quantiles, restricted means and standardized survival, with their intervals and differences."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxmpl.engine.solution import Solution, as_fitted
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.courses import Linearized, needs_courses
from jaxmpl.inference.predictions.curves import curve_frame
from jaxmpl.inference.predictions.delta import log_interval, reaches
from jaxmpl.inference.predictions.functionals import Survival
from jaxmpl.inference.predictions.path_functionals import PathSurvival
from jaxmpl.inference.predictions.plateaus import CureSurvival
from jaxmpl.inference.predictions.times import checked_given, checked_times, warn_of_extrapolation
from jaxmpl.inference.predictions.unseen import in_tail, unseen_allowance, unseen_exposure
from jaxmpl.likelihood.cure import CURE
from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn

_POINT_NAMES = {"survival": "time", "restricted_mean": "horizon", "quantile": "q"}


class Question:
    """One `kind` of summary at some points: times, horizons or probabilities. Rows may come with `paths`.

    `plateau` is false for a cure model whose data show none.
    """

    def __init__(
        self,
        solution: Solution,
        kind: str,
        points: Any,
        level: float,
        given: Any,
        paths: bool = False,
        plateau: bool = True,
    ) -> None:
        check_choice("kind", kind, list(_POINT_NAMES))
        self.kind, self.z = kind, normal_quantile(level)
        given, self._level, self._paths = checked_given(given), level, paths
        # A quantile that only the tail would reach is not known.
        solution = as_fitted(solution) if kind == "quantile" else solution
        survival = (PathSurvival if needs_courses(solution, paths) else Survival)(solution, given)
        self.survival = survival = CureSurvival(solution, given, plateau) if CURE in solution.params.extra else survival
        self.points = _checked_shares(points) if kind == "quantile" else checked_times(points, _POINT_NAMES[kind])
        if len(self.points) == 0:
            raise DataError(f"Give at least one {_POINT_NAMES[kind]}.")
        if kind == "restricted_mean" and self.points.min() <= survival.start:
            raise DataError(f"Each horizon must be later than {survival.start:g}, the time from which survival counts.")
        builders = {"survival": survival.at, "restricted_mean": survival.restricted_mean, "quantile": survival.quantile}
        self.measure = builders[kind](self.points)

    @np.errstate(all="ignore")
    def of_rows(self, profiles: Profiles, reference: Any) -> pd.DataFrame:
        """For each row; or its difference from the row at the position `reference`."""
        count = len(profiles.x)
        is_position = isinstance(reference, numbers.Integral) and reference in range(count) and count > 1
        if reference is not None and not is_position:
            raise DataError(f"`reference` must be the position of one of several rows; not {reference!r}.")
        table, never = self._of_rows(profiles, reference)
        self._warn(table, [], profiles.follow_up, never)
        return self._widened(table, lambda bare: bare._of_rows(profiles, reference)[0])

    def _of_rows(self, profiles: Profiles, reference: Any) -> tuple[pd.DataFrame, bool]:
        """The table, and whether a figure behind it is infinite."""
        rows, base = np.arange(len(profiles.x)), None
        if reference is not None:
            base, rows = self.measure(profiles.take(rows == reference)), rows[rows != reference]
        table = self._table(self._each(profiles.take(rows)), base, "row", rows)
        if base is None:
            table = self._inverted(table, lambda curves: curves._each(profiles))
        return table, bool(np.isinf(table["estimate"]).any() or (base is not None and np.isinf(base.value).any()))

    @np.errstate(all="ignore")
    def of_populations(
        self, populations: dict[Any, tuple[Profiles, np.ndarray]], name: str | None, reference: Any
    ) -> pd.DataFrame:
        """For the mean curve of each weighted population; or its difference from the one labelled `reference`."""
        if reference is not None and (reference not in list(populations) or len(populations) < 2):
            levels = ", ".join(map(repr, populations)) if name is not None else "none, as `by` was not given"
            raise DataError(f"`reference` must be one of several levels, not {reference!r}. The levels are {levels}.")
        table, values = self._of_populations(populations, name, reference)
        spans = np.vstack([profiles.follow_up[weights > 0] for profiles, weights in populations.values()])
        self._warn(table, values[np.isfinite(values)], spans, bool(np.isinf(values).any()))
        return self._widened(table, lambda bare: bare._of_populations(populations, name, reference)[0])

    def _of_populations(
        self, populations: dict[Any, tuple[Profiles, np.ndarray]], name: str | None, reference: Any
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """The table, and the means behind it."""
        means = {label: self._mean(*population) for label, population in populations.items()}
        values = np.concatenate([mean.value for mean in means.values()], axis=None)
        base = None if reference is None else means.pop(reference)
        table = self._table(means.values(), base, "group", None if name is None else list(means))
        if base is None:
            table = self._inverted(table, lambda curves: [curves._mean(*each) for each in populations.values()])
        return table, values

    def _widened(self, table: pd.DataFrame, table_of: Callable[["Question"], pd.DataFrame]) -> pd.DataFrame:
        """Where the tail bears on a figure, its limits also hold those of the fit with no tail."""
        solution, given = self.survival.solution, self.survival.given
        if not in_tail(solution, self.points).any():
            return table
        bare = table_of(Question(as_fitted(solution), self.kind, self.points, self._level, given, self._paths))
        widest = {"lower": np.fmin, "upper": np.fmax, "p": np.fmax}
        return table.assign(**{name: pick(table[name], bare[name]) for name, pick in widest.items() if name in table})

    def _each(self, profiles: Profiles) -> Iterable[Linearized]:
        return (part for _, part in self.survival.in_slices(self.measure, profiles, len(self.points)))

    def _inverted(self, table: pd.DataFrame, parts: Callable[["Question"], Iterable[Linearized]]) -> pd.DataFrame:
        """Near a plateau a quantile is far from normal. Its limits are then where those of survival cross the share."""
        if self.kind != "quantile" or not isinstance(survival := self.survival, CureSurvival):
            return table
        curves = Question(survival.solution, "survival", survival.grid, self._level, survival.given)
        band = curves._table(parts(curves), None, "row", range(len(table) // len(self.points)))
        lower, upper = (survival.crossings(band[side], self.points) for side in ("lower", "upper"))
        lower = np.where(survival.plateau | np.isfinite(lower), lower, np.nan)
        return table.assign(lower=np.fmin(lower, table["estimate"]), upper=np.fmax(upper, table["estimate"]))

    def _warn(self, table: pd.DataFrame, quantiles: Any, follow_up: np.ndarray, never: bool) -> None:
        """A population's `quantiles` can lie past the follow-up of some of its strata."""
        survival, first, last = self.survival, follow_up[:, 1].min(), follow_up[:, 1].max()
        times = quantiles if self.kind == "quantile" else self.points
        if self.kind == "quantile" and never:
            warn(
                "Some quantiles are infinite: so many are cured that the population never reaches them. "
                "Those of the others need `susceptible=True`.",
                DataWarning,
            )
        elif self.kind == "quantile" and table["estimate"].isna().any():
            where = (
                f"{last:g}, where the data end"
                if first == last
                else f"the end of their stratum's data ({first:g} to {last:g})"
            )
            warn(f"Some quantiles are not reached by {where}. They are NaN.", DataWarning)
        warn_of_extrapolation(times, survival.given, survival.solution, follow_up)

    def _mean(self, profiles: Profiles, weights: np.ndarray) -> Linearized:
        if self.kind == "quantile":
            return self.survival.quantile_of_mean(self.points, profiles, weights)
        return self.survival.mean(self.measure, profiles, weights, len(self.points))

    def _table(self, parts: Iterable[Linearized], base: Linearized | None, name: str, labels: Any) -> pd.DataFrame:
        solution, found = self.survival.solution, []
        exposure = unseen_exposure(solution).ravel()
        of_theta = slice(len(solution.params.beta), len(solution.params.beta) + len(exposure))
        for value, gradient in parts:
            if base is not None:
                value, gradient = value - base.value, gradient - base.gradient
            variance = np.sum(np.tensordot(gradient, solution.covariance, 1) * gradient, axis=-1)
            unseen = (unseen_allowance(sign * gradient[..., of_theta], exposure, self.z) for sign in (-1, 1))
            found.append((value, np.sqrt(np.maximum(variance, 0)), gradient @ np.asarray(solution.bias), *unseen))
        value, se, bias, fall, rise = map(np.concatenate, zip(*found, strict=True))
        if base is None:
            limits = dict(zip(("lower", "upper"), self._interval(value, se, bias, fall), strict=True))
        else:
            down, up = np.hypot(self.z * se, fall), np.hypot(self.z * se, rise)
            distance = self.z * np.abs(value) / np.where(value > 0, down, up)
            limits = {"lower": value - down, "upper": value + up, "p": 2 * ndtr(-distance)}
        table = curve_frame({"estimate": value, "se": se, **limits}, self.points, name, labels)
        return table.rename(columns={"time": _POINT_NAMES[self.kind]})

    def _interval(
        self, value: np.ndarray, se: np.ndarray, bias: np.ndarray, fall: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """A quantile on the log scale; the others as shares of their greatest value, on the log(-log) scale.

        `fall` is what they could lose to a hazard where no event was seen.
        """
        start = self.survival.start
        if self.kind == "quantile":
            (down, up), elapsed = reaches(se, self.z, bias), value - start
            return start + elapsed * np.exp(-down / elapsed), start + elapsed * np.exp(up / elapsed)
        whole = self.points - start if self.kind == "restricted_mean" else 1
        lost = np.maximum(-np.log(value / whole), 0)
        least, most = log_interval(lost, se / value, self.z, -bias / value)
        most = np.maximum(most, lost + fall / value)
        return np.where(value > 0, whole * np.exp(-most), value), np.where(value > 0, whole * np.exp(-least), value)


def _checked_shares(shares: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(shares, dtype=float))
        if values.ndim == 1 and ((values > 0) & (values < 1)).all():
            return values
    except (TypeError, ValueError):
        pass
    raise DataError(f"`q` must lie between 0 and 1, such as 0.5 for the median; not {shares!r}.")

"""Quantiles, restricted means and averages of survival curves, each with its gradient in the parameters."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.linearized import Linearized, with_gradient
from jaxmpl.inference.predictions.roots import time_of_reaching
from jaxmpl.inference.predictions.row_curves import Times, in_groups, row_curves
from jaxmpl.inference.predictions.times import refined

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# Rows are taken in groups whose gradients, once multiplied out, hold about this many numbers.
_NUMBERS_AT_ONCE = 2**21
# A distribution's quantile is sought up to so many times the end of the data.
_FARTHEST_QUANTILE = 1e6


class Measure(NamedTuple):
    """A measure is a function `of` some profiles of one stratum. It gives so many `points` from so many `times`."""

    of: Callable[[Profiles], Linearized]
    points: int
    times: int


class Survival:
    """This is a model's survival from `start`, which is the time that it is conditioned on, or else the first knot.

    Where survival levels off, a share that is never reached has an infinite quantile, but only if the data show that
    level, so that it `is_identified`.
    """

    def __init__(self, solution: Solution, given: float | None, is_identified: bool = True) -> None:
        self.solution = solution
        self.given = given
        self.is_identified = is_identified
        self._horizon = float(solution.law.horizon)
        self._breaks = solution.basis.breaks()
        self.start = max(float(self._breaks[0]), given or 0.0)
        if self._horizon < np.inf:
            self._breaks = np.union1d(self._breaks, [self._horizon])

    def at(self, times: np.ndarray, kind: str = "survival") -> Measure:
        """Measure the chance of outliving each time, or another of the law's curves."""
        shared_times = self._times(times)

        def of(profiles: Profiles) -> Linearized:
            return row_curves(self.solution, profiles).at(kind, shared_times).linearized

        return Measure(of, len(times), len(times))

    def restricted_mean(self, horizons: np.ndarray) -> Measure:
        """Measure the area under the curve from `start` to each horizon."""
        panels = self._panels(horizons)
        shared_nodes, shared_weights = _quadrature(panels[None], horizons)
        shared_times = self._times(shared_nodes)

        def of(profiles: Profiles) -> Linearized:
            curves = row_curves(self.solution, profiles)
            changes = curves.breaks().clip(panels[0], panels[-1])
            if changes.size == 0:
                return curves.at("survival", shared_times).linearized.summed(shared_weights)
            edges = np.hstack([np.tile(panels, (len(changes), 1)), changes])
            nodes, weights = _quadrature(np.sort(edges), horizons)
            return curves.at("survival", self._times(nodes)).linearized.summed(weights)

        return Measure(of, len(horizons), shared_nodes.size)

    def quantile(self, shares: np.ndarray) -> Measure:
        """Measure the time by which each share has had the event. A smooth baseline's is NaN after the data end."""

        def of(profiles: Profiles) -> Linearized:
            without_gradient = row_curves(self.solution, profiles, self.solution.params)

            def cumulative(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                own_times = self._times(times)
                values = without_gradient.at("cumulative_hazard", own_times).linearized.value
                return values, without_gradient.at("hazard", own_times).linearized.value

            def survival_at(times: np.ndarray) -> Linearized:
                return row_curves(self.solution, profiles).at("survival", self._times(times)).linearized

            return self._quantile(shares, cumulative, survival_at, profiles.follow_up[:, 1:])

        return Measure(of, len(shares), len(shares))

    def quantile_of_mean(self, shares: np.ndarray, profiles: Profiles, weights: np.ndarray) -> Linearized:
        """Return the quantiles of a population's mean survival curve."""

        def mean_without_gradient(kind: str, times: Times) -> np.ndarray:
            def of(some: Profiles) -> Linearized:
                return row_curves(self.solution, some, self.solution.params).at(kind, times).linearized

            return self.mean(Measure(of, len(shares), len(shares)), profiles, weights).value

        def cumulative(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shared_times = self._times(times)
            risk = mean_without_gradient("risk", shared_times).clip(max=1)
            return -np.log1p(-risk), mean_without_gradient("density", shared_times) / (1 - risk)

        def survival_at(times: np.ndarray) -> Linearized:
            return self.mean(self.at(times[0]), profiles, weights)

        end = profiles.follow_up[weights > 0, 1].max().reshape(1, 1)
        return self._quantile(shares, cumulative, survival_at, end)

    def in_groups(self, measure: Measure, profiles: Profiles) -> Iterator[tuple[np.ndarray, Linearized]]:
        """Yield the positions of a few rows at a time, and their measure, so that memory goes with the result."""
        most = _NUMBERS_AT_ONCE // (measure.points * len(self.solution.covariance))
        for rows in in_groups(self.solution, profiles, measure.times, most):
            yield rows, measure.of(profiles.take(rows))

    def mean(self, measure: Measure, profiles: Profiles, weights: np.ndarray) -> Linearized:
        """Return the weighted mean over a population, as one row."""
        size = len(self.solution.covariance)
        value = np.zeros((1, measure.points))
        gradient = np.zeros((1, measure.points, size))
        shares = weights / weights.sum()
        for rows in in_groups(self.solution, profiles, measure.times):
            part = measure.of(profiles.take(rows)).averaged(shares[rows])
            value += part.value
            gradient += part.gradient(size)
        return with_gradient(value, gradient)

    def grid_to_plateau(self) -> np.ndarray:
        """Return a fine grid of times, at the last of which a curve that levels off has done so."""
        edges = self._breaks[self._breaks <= self._horizon]
        if self._horizon < np.inf:
            # The curve drops at the horizon.
            ends = np.array([np.nextafter(self._horizon, 0), self._horizon])
        else:
            ends = self._breaks[-1] * np.geomspace(1, 1e3, 100)
        grid = np.append(refined(edges, 1 + 256 // len(edges)), ends)
        return np.unique(np.maximum(grid, self.start))

    def _quantile(
        self,
        shares: np.ndarray,
        cumulative: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        survival_at: Callable[[np.ndarray], Linearized],
        end: np.ndarray,
    ) -> Linearized:
        """A quantile is an implicit root, so its gradient is that of survival there, over the density."""
        if self.solution.basis.is_parametric:
            end = _FARTHEST_QUANTILE * end
        times = time_of_reaching(cumulative, -np.log1p(-shares), self.start, end)
        is_reached = ~np.isnan(times)
        finite_times = np.where(is_reached, times, self.start)
        survival = survival_at(finite_times)
        _, hazard = cumulative(finite_times)
        quantiles = survival.times(np.where(is_reached, 1 / (hazard * survival.value), np.nan))
        if self.solution.law.levels_off and self.is_identified:
            plateau = survival_at(self.grid_to_plateau()[None, -1:]).value
            times = np.where(plateau > 1 - shares, np.inf, times)
        return quantiles._replace(value=times)

    def _times(self, times: np.ndarray) -> Times:
        return Times(times, self.given)

    def _panels(self, horizons: np.ndarray) -> np.ndarray:
        """Return edges that include the knots, and crowd toward the start, where a high risk spends all its time."""
        end = horizons.max()
        shares = np.append(np.linspace(0, 1, 17), 0.5 ** np.arange(5, 25))
        edges = np.concatenate([self._breaks, horizons, self.start + (end - self.start) * shares])
        return np.unique(np.clip(edges, self.start, end))


def _quadrature(edges: np.ndarray, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes between each row of edges, and a column of their weights for each horizon."""
    half_widths = np.diff(edges)[..., None] / 2
    nodes = (edges[:, :-1, None] + half_widths * (1 + _NODES)).reshape(len(edges), -1)
    weights = (half_widths * _WEIGHTS).reshape(nodes.shape)
    return nodes, weights[..., None] * (nodes[..., None] < horizons)

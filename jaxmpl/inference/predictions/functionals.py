"""Quantiles, restricted means and averages of survival curves, each with its gradient in `β` and `θ`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxmpl.engine.solution import Solution
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.courses import Linearized
from jaxmpl.inference.predictions.evaluation import basis_at, family_at, relative_risk, rise_for
from jaxmpl.inference.predictions.times import refined

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)

# Rows are taken in slices whose gradients hold about this many numbers.
_SLICE = 2**21


Measure = Callable[[Profiles], Linearized]


class _Cumulative(NamedTuple):
    """A cumulative hazard, and its derivatives: in `η`, in the rise of `H0` since the start, and in `H0` there."""

    value: np.ndarray
    d_eta: np.ndarray
    d_rise: np.ndarray
    d_before: np.ndarray


def quadrature(edges: np.ndarray, horizons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes between the edges, which run along the last axis; and a column of their weights for each horizon."""
    half, shape = np.diff(edges)[..., None] / 2, (*edges.shape[:-1], -1)
    nodes = (edges[..., :-1, None] + half * (1 + _NODES)).reshape(shape)
    return nodes, (half * _WEIGHTS).reshape(shape)[..., None] * (nodes[..., None] < horizons)


class Survival:
    """A model's survival from `start`: the time that it is conditioned on, or the first knot."""

    def __init__(self, solution: Solution, given: float | None) -> None:
        self.solution, self.given, self.knots = solution, given, solution.basis.breaks()
        self.start = max(float(self.knots[0]), given or 0.0)
        self.theta = np.reshape(solution.params.theta, (-1, solution.params.theta.shape[-1]))
        self.before = basis_at(solution.basis, np.array([given or 0.0])).integral[0]

    def at(self, times: np.ndarray) -> Measure:
        """The chance of outliving each time."""
        terms = basis_at(self.solution.basis, times, self.given).integral

        def measure(profiles: Profiles) -> Linearized:
            found = self._cumulative(profiles, self._rise(profiles, terms))
            value = np.exp(-found.value)
            d_rise = -(value * found.d_rise)[..., None] * terms
            return self._chain(profiles, value, -value * found.d_eta, d_rise, -value * found.d_before)

        return measure

    def restricted_mean(self, horizons: np.ndarray) -> Measure:
        """The area under the curve from `start` to each horizon."""
        nodes, weights = quadrature(self._panels(horizons), horizons)
        terms = basis_at(self.solution.basis, nodes, self.given).integral

        def measure(profiles: Profiles) -> Linearized:
            found = self._cumulative(profiles, self._rise(profiles, terms))
            curve = np.exp(-found.value)
            d_eta, d_rise, d_before = (-curve * part for part in found[1:])
            d_rise = np.stack([d_rise @ (column[:, None] * terms) for column in weights.T], axis=1)
            return self._chain(profiles, curve @ weights, d_eta @ weights, d_rise, d_before @ weights)

        return measure

    def quantile(self, shares: np.ndarray) -> Measure:
        """The time by which each share has had the event; NaN if that is after the data of the row's stratum end."""
        grid = refined(np.append(self.start, self.knots[self.knots > self.start]), 512)
        levels = np.maximum.accumulate(self.theta @ basis_at(self.solution.basis, grid, self.given).integral.T, axis=1)

        def measure(profiles: Profiles) -> Linearized:
            risk = self._risk(profiles)
            wanted = rise_for(self.solution.family, risk * self._before(profiles), -np.log1p(-shares)) / risk
            times, theta = np.empty_like(wanted), self.theta[profiles.strata][:, None]
            for stratum in np.unique(profiles.strata):
                own = profiles.strata == stratum
                times[own] = np.interp(wanted[own], levels[stratum], grid, right=np.nan)
            cell = np.clip(np.searchsorted(grid, times), 1, max(len(grid) - 1, 1))
            for _ in range(3):
                found = basis_at(self.solution.basis, np.nan_to_num(times).ravel(), self.given)
                psi, terms = (part.reshape(*times.shape, -1) for part in found[:2])
                hazard = np.where(np.isnan(times), np.nan, np.sum(psi * theta, axis=-1))
                step = np.where(hazard > 0, (wanted - np.sum(terms * theta, axis=-1)) / hazard, 0)
                times = np.clip(times + step, grid[cell - 1], grid[np.minimum(cell, len(grid) - 1)])
            reached = times <= profiles.follow_up[:, 1:]
            times, hazard = np.where(reached, times, np.nan), np.where(reached, hazard, np.nan)
            _, d_eta, d_rise, d_before = self._cumulative(profiles, wanted)
            rate = hazard * d_rise
            return self._chain(profiles, times, -d_eta / rate, -terms / hazard[..., None], -d_before / rate)

        return measure

    def in_slices(self, measure: Measure, profiles: Profiles, points: int) -> Iterator[tuple[slice, Linearized]]:
        """`measure` of a few rows at a time, so that memory goes with the result and not with its gradient."""
        size = max(_SLICE // self._values_per_row(profiles, points), 1)
        for first in range(0, len(profiles.x), size):
            rows = slice(first, first + size)
            yield rows, measure(profiles.take(rows))

    def mean(self, measure: Measure, profiles: Profiles, weights: np.ndarray, points: int) -> Linearized:
        """The weighted mean over a population, as one row."""
        value, gradient = np.zeros((1, points)), np.zeros((1, points, len(self.solution.covariance)))
        shares = weights / weights.sum()
        for rows, part in self.in_slices(measure, profiles, points):
            value += shares[rows] @ part.value
            gradient += np.tensordot(shares[rows], part.gradient, 1)
        return Linearized(value, gradient)

    def quantile_of_mean(self, shares: np.ndarray, profiles: Profiles, weights: np.ndarray) -> Linearized:
        """`quantile` for a population's mean survival curve."""
        weights, last = weights / weights.sum(), profiles.follow_up[weights > 0, 1].max()
        each_row = self._survival_and_hazard(profiles)

        def curves(time: float) -> tuple[float, float]:
            survival, hazard = each_row(time)
            return weights @ survival[:, 0], weights @ (hazard * survival)[:, 0]

        def excess(time: float, share: float) -> float:
            return curves(time)[0] - (1 - share)

        reached = np.array([excess(last, share) <= 0 for share in shares])
        times = np.full(len(shares), last)
        times[reached] = [brentq(excess, self.start, last, (share,), xtol=1e-13 * last) for share in shares[reached]]
        density = np.where(reached, [curves(time)[1] for time in times], np.nan)
        gradient = self.mean(self.at(times), profiles, weights, len(times)).gradient / density[:, None]
        return Linearized(np.where(reached, times, np.nan)[None], gradient)

    def _panels(self, horizons: np.ndarray) -> np.ndarray:
        """They end at the knots, and shrink toward the start, where a high risk spends all of its time."""
        end, shares = horizons.max(), np.append(np.linspace(0, 1, 17), 0.5 ** np.arange(5, 25))
        edges = np.concatenate([self.knots, horizons, self.start + (end - self.start) * shares])
        return np.unique(np.clip(edges, self.start, end))

    def _values_per_row(self, profiles: Profiles, points: int) -> int:
        return points * len(self.solution.covariance) + 1000

    def _survival_and_hazard(self, profiles: Profiles) -> Callable[[float], tuple[np.ndarray, np.ndarray]]:
        def at(time: float) -> tuple[np.ndarray, np.ndarray]:
            psi, terms, _ = basis_at(self.solution.basis, np.array([time]), self.given)
            found = self._cumulative(profiles, self._rise(profiles, terms))
            return np.exp(-found.value), found.d_rise * self._rise(profiles, psi)

        return at

    def _risk(self, profiles: Profiles) -> np.ndarray:
        eta = (profiles.x - np.asarray(self.solution.center)) @ np.asarray(self.solution.params.beta)
        return relative_risk(self.solution.family, eta + profiles.offset)[:, None]

    def _rise(self, profiles: Profiles, terms: np.ndarray) -> np.ndarray:
        return self.theta[profiles.strata] @ terms.T

    def _before(self, profiles: Profiles) -> np.ndarray:
        return self._rise(profiles, self.before[None])

    def _cumulative(self, profiles: Profiles, rise: np.ndarray) -> _Cumulative:
        risk, before = self._risk(profiles), self._before(profiles)
        value, slope, _, start_slope = family_at(self.solution.family, risk * before, risk * rise)
        d_rise, d_before = risk * slope, risk * (slope - start_slope)
        return _Cumulative(value, d_rise * rise + d_before * before, d_rise, d_before)

    def _chain(
        self, profiles: Profiles, value: np.ndarray, d_eta: np.ndarray, d_rise: np.ndarray, d_before: np.ndarray
    ) -> Linearized:
        """`d_rise` is the part of the gradient in `θ` that comes through the rise of `H0`."""
        by_stratum = np.zeros((*value.shape, *self.theta.shape))
        by_stratum[np.arange(len(value)), :, profiles.strata] = d_rise + d_before[..., None] * self.before
        d_beta = d_eta[..., None] * (profiles.x - np.asarray(self.solution.center))[:, None]
        return Linearized(value, np.concatenate([d_beta, by_stratum.reshape(*value.shape, -1)], axis=-1))

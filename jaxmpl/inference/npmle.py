"""The maximum likelihood estimate with an unsmoothed baseline; with no covariates, Turnbull's curve.

Each cycle is a step of Pan's iterative convex minorant algorithm and a Newton step in `β`. A minorant
step sees only the diagonal of the Hessian, and crawls among exact times, so an EM step follows it.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

_MOST_CYCLES = 20_000


class Npmle(NamedTuple):
    """The cumulative hazard at `x = 0` rises by `jumps`, each somewhere in `(starts, ends]`. A jump may be `inf`."""

    beta: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    jumps: np.ndarray
    loglik: float
    converged: bool
    iterations: int


class _Support:
    """Turnbull's innermost intervals. A row outlives the jumps `first ≤ j < low`, and meets one before `high`."""

    def __init__(self, left: np.ndarray, right: np.ndarray, entry: np.ndarray) -> None:
        grid = np.unique(np.concatenate([left, right, entry]))
        first, low, high = (2 * np.searchsorted(grid, part) for part in (entry, left, right))
        # An exact time is the interval that opens just before it.
        low -= left == right
        # Where one event comes on entry, all who enter then are at risk of it, and a left-censored event may be one.
        on_entry = np.isin(entry, entry[entry == right])
        low -= on_entry & (left == entry) & (left < right) & np.isfinite(right)
        first -= on_entry
        # Risk sets grow at an entry, so a jump is better placed before one than after.
        opens, closes = np.unique(low), np.unique(np.append(high, first))
        closes = np.unique(closes[np.searchsorted(closes, opens, side="right")])
        self.starts, self.ends = grid[(opens[np.searchsorted(opens, closes) - 1] + 1) // 2], grid[(closes + 1) // 2]
        first, low, high = (np.searchsorted(closes, part, side="right") for part in (first, low, high))

        # A jump that no row outlives is infinite, and makes certain the events that may lie in it.
        self.finite = _covering(first, low, np.ones(len(low)), len(closes)) > 0
        # Where no one is at risk, as before the first entry, there is no jump at all.
        self.infinite = ~self.finite & (_covering(low, high, 1.0 * np.isfinite(right), len(closes)) > 0)
        renumber = np.append(0, np.cumsum(self.finite))
        self.event = np.isfinite(right) & (renumber[high] - renumber[low] == high - low)
        self.first, self.low, self.high = renumber[first], renumber[low], renumber[np.where(self.event, high, low)]
        self.size = int(renumber[-1])


def _covering(start: np.ndarray, stop: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """For each `j`, the sum of `values` over the rows with `start ≤ j < stop`."""
    return np.cumsum((np.bincount(stop, values, size + 1) - np.bincount(start, values, size + 1))[:0:-1])[::-1]


class _Point:
    """The likelihood at one `β` and one cumulative hazard, `levels`, which starts with a zero."""

    def __init__(self, rows: "_Rows", beta: np.ndarray, levels: np.ndarray) -> None:
        support, self.beta, self.levels = rows.support, beta, levels
        self.risk = np.exp(rows.x @ beta + rows.offset)
        low = levels[support.low]
        self.survived, self.across = self.risk * (low - levels[support.first]), self.risk * (levels[support.high] - low)
        chance = np.where(support.event, -np.expm1(-self.across), 1)
        self.odds = support.event * (1 - chance) / chance
        self.loglik = float(rows.weights @ (np.log(chance) - self.survived))


class _Rows(NamedTuple):
    support: _Support
    x: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def search(self, point: _Point, beta_step: np.ndarray | float, level_step: np.ndarray | float) -> _Point:
        for size in 0.5 ** np.arange(12):
            trial = _Point(self, point.beta + size * beta_step, point.levels + size * level_step)
            if trial.loglik >= point.loglik:
                return trial
        return point

    def minorant_step(self, point: _Point) -> _Point:
        support, count = self.support, self.support.size + 1
        risk = self.weights * point.risk
        pull, bend = risk * point.odds, risk * point.risk * point.odds * (1 + point.odds)
        gradient = np.bincount(support.first, risk, count) + np.bincount(support.high, pull, count)
        gradient -= np.bincount(support.low, risk + pull, count)
        curvature = (np.bincount(support.low, bend, count) + np.bincount(support.high, bend, count))[1:]
        curvature += 1e-6 * np.median(curvature) + 1e-12
        levels = isotonic_regression(point.levels[1:] + gradient[1:] / curvature, weights=curvature).x
        return self.search(point, 0.0, np.append(0, np.maximum(levels, 0)) - point.levels)

    def em_step(self, point: _Point) -> _Point:
        support, risk = self.support, self.weights * point.risk
        expected = _covering(support.low, support.high, risk * (1 + point.odds), support.size)
        jumps = np.diff(point.levels) * expected / _covering(support.first, support.high, risk, support.size)
        return self.search(point, 0.0, np.append(0, np.cumsum(np.maximum(jumps, 0))) - point.levels)

    def newton_step(self, point: _Point) -> _Point:
        """In `β` and in a common factor of the jumps, which would otherwise hold each other back."""
        x = np.column_stack([np.ones(len(self.x)), self.x])
        slope = point.across * point.odds - point.survived
        curvature = point.across**2 * point.odds * (1 + point.odds) - slope
        step = np.linalg.lstsq((x.T * (self.weights * curvature)) @ x, (self.weights * slope) @ x)[0]
        step /= max(1, np.abs(step).max())
        return self.search(point, step[1:], np.expm1(step[0]) * point.levels)


def npmle(
    left: np.ndarray,
    right: np.ndarray,
    entry: np.ndarray | None,
    x: np.ndarray,
    weights: np.ndarray,
    offset: np.ndarray,
) -> Npmle:
    """For checked rows of positive weight, and covariates of moderate size."""
    support = _Support(left, right, np.zeros(len(left)) if entry is None else entry)
    rows, level = _Rows(support, x, weights / weights.mean(), offset - offset.mean()), offset.mean()
    with np.errstate(all="ignore"):
        point = _Point(rows, np.zeros(x.shape[1]), np.arange(support.size + 1) / max(support.size, 1))
        cycles, converged = 0, support.size == 0
        while not converged and cycles < _MOST_CYCLES and np.abs(point.beta).max(initial=0) < 30:
            before = point.loglik
            point = rows.newton_step(rows.em_step(rows.minorant_step(point)))
            cycles, converged = cycles + 1, point.loglik - before < 1e-11
    jumps = np.where(support.infinite, np.inf, 0)
    jumps[support.finite] = np.maximum(np.diff(point.levels), 0) * np.exp(-level)
    seen = np.isfinite(support.ends)
    loglik = point.loglik * weights.mean()
    return Npmle(point.beta, support.starts[seen], support.ends[seen], jumps[seen], loglik, converged, cycles)

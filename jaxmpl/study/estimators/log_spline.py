"""LPS: Cai and Betensky's (2003) linear penalized spline for the log hazard.

    log h0(t) = α0 + α1 t + Σ b_k (t - κ_k)+        b ~ N(0, σ² I)

`σ²` maximizes the Laplace approximation of the marginal likelihood, at the present information.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxmpl.likelihood.observations import Observations
from jaxmpl.study.estimators.base import Estimate, Table, inverse_or_nan, is_finite_maximum, read_observations
from jaxmpl.study.estimators.rowwise import quantile_knots, row_terms

_MOST_ITERATIONS = 200
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES, _WEIGHTS = (1 + _NODES) / 2, _WEIGHTS / 2
_POWERS = _WEIGHTS[:, None] * _NODES[:, None] ** np.arange(3)


class _Times:
    """Some times, placed among the knots. The log hazard is given by its `heights` at the knots."""

    def __init__(self, knots: np.ndarray, times: np.ndarray) -> None:
        self.count, self.widths = len(knots), np.diff(knots)
        self.piece = np.clip(np.searchsorted(knots, times) - 1, 0, len(knots) - 2)
        self.share = np.clip((times - knots[self.piece]) / self.widths[self.piece], 0, 1)

    def hats(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """A row for each time, with these values at the two knots around it."""
        matrix, rows = np.zeros((len(self.piece), self.count)), np.arange(len(self.piece))
        matrix[rows, self.piece], matrix[rows, self.piece + 1] = first, second
        return matrix

    def moments(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`∫ v^k h0` for `k` up to 2, where `v` runs from 0 to 1 on a piece: over whole pieces, and up to each time."""
        scale, rise = self.widths * np.exp(heights[:-1]), np.diff(heights)
        partial = np.exp((rise[self.piece] * self.share)[:, None] * _NODES) @ _POWERS
        partial *= np.cumprod([scale[self.piece] * self.share, self.share, self.share], axis=0).T
        return scale[:, None] * (np.exp(rise[:, None] * _NODES) @ _POWERS), partial

    def slopes(self, whole: np.ndarray, partial: np.ndarray) -> np.ndarray:
        """The gradient of the cumulative hazard in the heights. Each row sums to the cumulative hazard."""
        before = np.tri(self.count - 1, self.count, -1) * np.append(whole[:, 0] - whole[:, 1], 0)
        before[:, 1:] += np.tri(self.count - 1, k=-1) * whole[:, 1]
        return before[self.piece] + self.hats(partial[:, 0] - partial[:, 1], partial[:, 1])

    def curvature(self, whole: np.ndarray, partial: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Hessian of the weighted sum of the cumulative hazards."""
        within = np.bincount(self.piece, weights, len(whole))
        m0, m1, m2 = whole.T * (weights.sum() - np.cumsum(within)) + [
            np.bincount(self.piece, weights * part, len(whole)) for part in partial.T
        ]
        diagonal = np.append(m0 - 2 * m1 + m2, 0) + np.append(0, m2)
        return np.diag(diagonal) + np.diag(m1 - m2, 1) + np.diag(m1 - m2, -1)


@dataclass(frozen=True)
class LogSplineEstimate(Estimate):
    """The log hazard at `x = 0` joins the `heights` at the `knots`."""

    knots: np.ndarray
    heights: np.ndarray
    height_covariance: np.ndarray

    def hazard(self, times: Any) -> np.ndarray:
        return np.exp(np.interp(times, self.knots, self.heights))

    def cumulative_hazard(self, times: Any) -> np.ndarray:
        at = _Times(self.knots, np.ravel(times))
        within = at.slopes(*at.moments(self.heights)).sum(axis=1).reshape(np.shape(times))
        return within + np.maximum(np.subtract(times, self.knots[-1]), 0) * np.exp(self.heights[-1])

    def hazard_se(self, times: Any) -> np.ndarray:
        at = _Times(self.knots, np.ravel(times))
        hats = at.hats(1 - at.share, at.share)
        variance = np.sum(hats @ self.height_covariance * hats, axis=1)
        return self.hazard(times) * np.sqrt(variance).reshape(np.shape(times))


class _Expansion(NamedTuple):
    loglik: float
    score: np.ndarray
    information: np.ndarray


class _Likelihood:
    """A position is `β`, `α`, then `b`, on a time scale that ends at 1."""

    def __init__(self, table: Table, knots: np.ndarray) -> None:
        self.table, self.terms = table, table.x.shape[1]
        self.left = _Times(knots, table.left)
        self.right = _Times(knots, np.where(table.interval, table.right, table.left))
        self.at_exact = self.left.hats(1 - self.left.share, self.left.share) * table.exact[:, None]
        lines = np.column_stack([np.ones(len(knots)), np.maximum(knots[:, None] - knots[:-1], 0) / knots[-1]])
        self.to_heights = np.eye(self.terms + len(knots))
        self.to_heights[self.terms :, self.terms :] = lines

    def expand(self, position: np.ndarray) -> _Expansion:
        beta, heights = np.split(self.to_heights @ position, [self.terms])
        to_left, to_right = self.left.moments(heights), self.right.moments(heights)
        survived = self.left.slopes(*to_left)
        event = self.right.slopes(*to_right) - survived + self.at_exact * np.exp(self.at_exact @ heights)[:, None]
        rows = row_terms(self.table, beta, survived.sum(axis=1), event.sum(axis=1))
        # The log of an exact time's hazard is linear in the heights, so its two curvatures cancel.
        across, linear = rows.d * self.table.interval, rows._replace(d_d=rows.d_d * self.table.interval)
        information = linear.information(self.table.x, survived, event)
        curvature = self.left.curvature(*to_left, rows.a - across) + self.right.curvature(*to_right, across)
        information[self.terms :, self.terms :] -= curvature
        score = np.append(rows.eta @ self.table.x, rows.a @ survived + rows.d @ event)
        return _Expansion(rows.loglik, score @ self.to_heights, self.to_heights.T @ information @ self.to_heights)


def _log_variance(expansion: _Expansion, position: np.ndarray, fixed: int) -> float:
    """The `log σ²` that maximizes the restricted likelihood of the quadratic expansion."""
    information, pull = expansion.information, expansion.score + expansion.information @ position
    projection = np.linalg.lstsq(information[:fixed, :fixed], information[:fixed, fixed:])[0].T
    values, vectors = np.linalg.eigh(information[fixed:, fixed:] - projection @ information[:fixed, fixed:])
    signal = ((pull[fixed:] - projection @ pull[:fixed]) @ vectors)[values > 0] ** 2
    values = values[values > 0]

    def slope(log_variance: Any) -> Any:
        spread = 1 + np.multiply.outer(np.exp(log_variance), values)
        return np.sum(signal / spread**2 - values / spread, axis=-1)

    # The first maximum: far beyond it the expansion, and so the approximation, means nothing.
    grid = np.arange(-10.0, 12.0)
    falling = np.flatnonzero(slope(grid) <= 0)
    if len(falling) == 0 or falling[0] == 0:
        return float(grid[0 if len(falling) else -1])
    return float(brentq(slope, grid[falling[0] - 1], grid[falling[0]]))


def _maximize(likelihood: _Likelihood, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool, int]:
    fixed = likelihood.terms + 2
    current, log_variance, move, radius = likelihood.expand(position), 0.0, 0.0, 2.0
    for iteration in range(_MOST_ITERATIONS):
        ridge = np.where(np.arange(len(position)) < fixed, 0, np.exp(-log_variance))
        penalized, gradient = current.information + np.diag(ridge), current.score - ridge * position
        values, vectors = np.linalg.eigh(penalized)
        step = vectors @ (gradient @ vectors / np.maximum(np.abs(values), 1e-8))
        if gradient @ step < 1e-10 and abs(move) < 1e-4 and iteration > 0:
            return position, penalized, current.loglik, True, iteration
        least = current.loglik - ridge @ position**2 / 2 - 1e-9
        for size in 0.5 ** np.arange(30):
            trial = likelihood.expand(moved := position + size * step)
            if trial.loglik - ridge @ moved**2 / 2 >= least and np.isfinite(trial.information).all():
                position, current = moved, trial
                break
        if gradient @ step < 1:
            wanted = _log_variance(current, position, fixed) - log_variance
            # Halving the reach at every turn rules out a cycle.
            radius = min(radius, abs(move)) / 2 if wanted * move < 0 and iteration > 10 else radius
            move = float(np.clip(wanted, -radius, radius))
            log_variance += move
    return position, penalized, current.loglik, False, _MOST_ITERATIONS


def fit_lps(data: Observations) -> Estimate:
    """A log hazard that is linear between up to 30 knots, with a penalty on its changes of slope.

    It supports weights and offsets. There is a knot for every four rows, at quantiles of the distinct
    end points and midpoints. Standard errors come from the penalized information.
    """
    table = read_observations(data, "LPS")
    ends = np.where(table.interval, table.right, table.left)
    times = np.unique([table.left, ends, (table.left + ends) / 2])
    knots = quantile_knots(times[times > 0], times[-1], min(len(ends) // 4, 30))
    likelihood, terms = _Likelihood(table, knots), table.x.shape[1]
    start = np.zeros(terms + len(knots))
    start[terms] = np.log(table.weights @ np.isfinite(table.right) / ((table.weights * np.exp(table.offset)) @ ends))
    with np.errstate(all="ignore"):
        position, penalized, loglik, converged, iterations = _maximize(likelihood, start)
    covariance = inverse_or_nan(penalized)
    to_origin = likelihood.to_heights[terms:].copy()
    to_origin[:, :terms] = -table.center / table.scale
    return LogSplineEstimate(
        position[:terms] / table.scale,
        covariance[:terms, :terms] / np.outer(table.scale, table.scale),
        loglik,
        converged and is_finite_maximum(position[:terms]),
        iterations,
        knots,
        to_origin @ position,
        to_origin @ covariance @ to_origin.T,
    )

"""LPS: Cai and Betensky's (2003) linear penalized spline for the log hazard.

    log h0(t) = α0 + α1 t + Σ b_k (t - κ_k)+        b ~ N(0, σ² I)

`σ²` maximizes the Laplace approximation of the marginal likelihood, at the present information.

The same log hazard joins its values at the knots, the heights, by straight lines. The likelihood's derivatives are
worked out in the heights, and then carried over to `α` and `b`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from jaxmpl.likelihood.observations import Observations
from jaxmpl.study.estimators.base import Estimate, ScaledTable, inverse_or_nan, is_finite_maximum, read_observations
from jaxmpl.study.estimators.rowwise import ascent_step, quantile_knots, row_derivatives

_MOST_ITERATIONS = 200
_MOST_KNOTS = 30
_ROWS_PER_KNOT = 4

# Gauss-Legendre quadrature on [0, 1]. Column k of the moment weights integrates a function times v^k.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES = (1 + _LEGENDRE_NODES) / 2
_MOMENT_WEIGHTS = (_LEGENDRE_WEIGHTS / 2)[:, None] * _NODES[:, None] ** np.arange(3)


class _Moments(NamedTuple):
    """The integrals `∫ v^k h0` for `k` = 0, 1, 2, in three columns, where `v` runs from 0 to 1 between two knots.

    Attributes:
        whole: A row for each segment between two knots.
        partial: A row for each time, over its own segment up to that time.
    """

    whole: np.ndarray
    partial: np.ndarray


class _PlacedTimes:
    """Some times, placed among the knots: each lies a `fraction` of the way along its `segment`."""

    def __init__(self, knots: np.ndarray, times: np.ndarray) -> None:
        self.n_knots = len(knots)
        self.widths = np.diff(knots)
        self.segment = np.clip(np.searchsorted(knots, times) - 1, 0, len(knots) - 2)
        self.fraction = np.clip((times - knots[self.segment]) / self.widths[self.segment], 0, 1)

    def interpolation(self) -> np.ndarray:
        """Return the matrix whose product with the heights is the log hazard at each time."""
        return self._at_neighbouring_knots(1 - self.fraction, self.fraction)

    def moments(self, heights: np.ndarray) -> _Moments:
        """Return the integrals that the cumulative hazard and its two derivatives are made of."""
        scale = self.widths * np.exp(heights[:-1])
        rise = np.diff(heights)
        whole = scale[:, None] * (np.exp(rise[:, None] * _NODES) @ _MOMENT_WEIGHTS)

        # Shrinking the range of v to [0, fraction] multiplies the k-th moment by fraction^(k + 1).
        partial_rise = rise[self.segment] * self.fraction
        partial = np.exp(partial_rise[:, None] * _NODES) @ _MOMENT_WEIGHTS
        partial *= np.cumprod([scale[self.segment] * self.fraction, self.fraction, self.fraction], axis=0).T
        return _Moments(whole=whole, partial=partial)

    def gradient(self, moments: _Moments) -> np.ndarray:
        """Return the gradient of each time's cumulative hazard in the heights. A row sums to that cumulative hazard."""
        whole, partial = moments
        # A segment gives ∫ (1 - v) h0 to the knot at its start, and ∫ v h0 to the knot at its end.
        earlier_segments = np.tri(self.n_knots - 1, self.n_knots, -1) * np.append(whole[:, 0] - whole[:, 1], 0)
        earlier_segments[:, 1:] += np.tri(self.n_knots - 1, k=-1) * whole[:, 1]
        last_segment = self._at_neighbouring_knots(partial[:, 0] - partial[:, 1], partial[:, 1])
        return earlier_segments[self.segment] + last_segment

    def hessian(self, moments: _Moments, weights: np.ndarray) -> np.ndarray:
        """Return the Hessian, in the heights, of the weighted sum of the cumulative hazards. It is tridiagonal."""
        n_segments = len(moments.whole)
        weight_within = np.bincount(self.segment, weights, n_segments)
        weight_beyond = weights.sum() - np.cumsum(weight_within)
        partial_sums = [np.bincount(self.segment, weights * moment, n_segments) for moment in moments.partial.T]
        m0, m1, m2 = moments.whole.T * weight_beyond + partial_sums
        diagonal = np.append(m0 - 2 * m1 + m2, 0) + np.append(0, m2)
        off_diagonal = m1 - m2
        return np.diag(diagonal) + np.diag(off_diagonal, 1) + np.diag(off_diagonal, -1)

    def _at_neighbouring_knots(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return a row for each time, with these values at the two knots around it, and zero at the others."""
        rows = np.arange(len(self.segment))
        matrix = np.zeros((len(rows), self.n_knots))
        matrix[rows, self.segment] = before
        matrix[rows, self.segment + 1] = after
        return matrix


@dataclass(frozen=True)
class LogSplineEstimate(Estimate):
    """An estimate whose log hazard at `x = 0` joins the `heights` at the `knots` by straight lines."""

    knots: np.ndarray
    heights: np.ndarray
    height_covariance: np.ndarray

    def hazard(self, times: ArrayLike) -> np.ndarray:
        """Return the baseline hazard at `times`. Past the last knot it is constant."""
        return np.exp(np.interp(np.asarray(times), self.knots, self.heights))

    def cumulative_hazard(self, times: ArrayLike) -> np.ndarray:
        """Return the baseline's cumulative hazard at `times`."""
        placed = _PlacedTimes(self.knots, np.ravel(times))
        gradient = placed.gradient(placed.moments(self.heights))
        within_knots = gradient.sum(axis=1).reshape(np.shape(times))
        time_past_last = np.maximum(np.subtract(times, self.knots[-1]), 0)
        return within_knots + time_past_last * np.exp(self.heights[-1])

    def hazard_se(self, times: ArrayLike) -> np.ndarray:
        """Return the standard error of the hazard at `times`, by the delta method from that of its logarithm."""
        interpolation = _PlacedTimes(self.knots, np.ravel(times)).interpolation()
        log_variance = np.sum(interpolation @ self.height_covariance * interpolation, axis=1)
        return self.hazard(times) * np.sqrt(log_variance).reshape(np.shape(times))


class _Expansion(NamedTuple):
    """The quadratic expansion of the log-likelihood at one position, without the penalty."""

    loglik: float
    score: np.ndarray
    information: np.ndarray


class _Maximum(NamedTuple):
    """Where the iteration ended, for the scaled covariates."""

    position: np.ndarray
    penalized_information: np.ndarray
    loglik: float
    converged: bool
    iterations: int


class _Likelihood:
    """The likelihood of a table. A position is `β`, `α`, then `b`, on a time scale that ends at 1.

    Attributes:
        n_fixed: The number of coefficients that have no penalty: `β` and `α`.
        to_heights: The matrix that turns a position into `β` and the heights.
    """

    def __init__(self, table: ScaledTable, knots: np.ndarray) -> None:
        self.table = table
        self.n_terms = table.n_terms
        self.n_fixed = table.n_terms + 2
        self.left = _PlacedTimes(knots, table.left)
        self.right = _PlacedTimes(knots, table.last_time)
        self.exact_interpolation = self.left.interpolation() * table.exact[:, None]

        truncated_lines = np.maximum(knots[:, None] - knots[:-1], 0) / knots[-1]
        self.to_heights = np.eye(self.n_terms + len(knots))
        self.to_heights[self.n_terms :, self.n_terms :] = np.column_stack([np.ones(len(knots)), truncated_lines])

    def start(self) -> np.ndarray:
        """Return the position with no effects and a constant hazard: the events over the time at risk."""
        table = self.table
        events = table.weights @ np.isfinite(table.right)
        time_at_risk = (table.weights * np.exp(table.offset)) @ table.last_time
        position = np.zeros(len(self.to_heights))
        position[self.n_terms] = np.log(events / time_at_risk)
        return position

    def expand(self, position: np.ndarray) -> _Expansion:
        """Return the log-likelihood at a position, with its score and its information."""
        table = self.table
        beta, heights = np.split(self.to_heights @ position, [self.n_terms])
        left_moments = self.left.moments(heights)
        right_moments = self.right.moments(heights)

        # Each row of these gradients sums to its own function, `a` or `d`.
        a_gradient = self.left.gradient(left_moments)
        exact_gradient = self.exact_interpolation * np.exp(self.exact_interpolation @ heights)[:, None]
        d_gradient = self.right.gradient(right_moments) - a_gradient + exact_gradient
        derivatives = row_derivatives(table, beta, a=a_gradient.sum(axis=1), d=d_gradient.sum(axis=1))
        score = derivatives.score(table.x, a_gradient, d_gradient)

        # The log of an exact time's hazard is linear in the heights, so its two curvatures cancel.
        in_intervals = derivatives._replace(d=derivatives.d * table.interval, d_d=derivatives.d_d * table.interval)
        information = in_intervals.information(table.x, a_gradient, d_gradient)
        left_hessian = self.left.hessian(left_moments, derivatives.a - in_intervals.d)
        right_hessian = self.right.hessian(right_moments, in_intervals.d)
        information[self.n_terms :, self.n_terms :] -= left_hessian + right_hessian
        return _Expansion(
            loglik=derivatives.loglik,
            score=score @ self.to_heights,
            information=self.to_heights.T @ information @ self.to_heights,
        )


def _best_log_variance(expansion: _Expansion, position: np.ndarray, n_fixed: int) -> float:
    """Return the `log σ²` that maximizes the restricted likelihood of the quadratic expansion."""
    fixed = slice(None, n_fixed)
    random = slice(n_fixed, None)
    information = expansion.information
    score_at_zero = expansion.score + information @ position

    # With the fixed effects profiled out, `b` has independent parts along the eigenvectors of its information.
    projection = np.linalg.lstsq(information[fixed, fixed], information[fixed, random])[0].T
    profile_information = information[random, random] - projection @ information[fixed, random]
    profile_score = score_at_zero[random] - projection @ score_at_zero[fixed]
    eigenvalues, eigenvectors = np.linalg.eigh(profile_information)
    informative = eigenvalues > 0
    squared_scores = (profile_score @ eigenvectors)[informative] ** 2
    eigenvalues = eigenvalues[informative]

    def slope(log_variance: ArrayLike) -> np.ndarray:
        """Return twice the derivative of the restricted log-likelihood in `σ²`."""
        inflation = 1 + np.multiply.outer(np.exp(log_variance), eigenvalues)
        return np.sum(squared_scores / inflation**2 - eigenvalues / inflation, axis=-1)

    # The first maximum: far beyond it the expansion, and so the approximation, means nothing.
    grid = np.arange(-10.0, 12.0)
    falling = np.flatnonzero(slope(grid) <= 0)
    if len(falling) == 0:
        return float(grid[-1])
    if falling[0] == 0:
        return float(grid[0])
    return float(brentq(slope, grid[falling[0] - 1], grid[falling[0]]))


def _line_search(
    likelihood: _Likelihood, position: np.ndarray, current: _Expansion, step: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, _Expansion]:
    """Halve the step until the penalized likelihood does not fall. Return where that leads, or else where it began."""
    least_objective = current.loglik - ridge @ position**2 / 2 - 1e-9
    for size in 0.5 ** np.arange(30):
        trial_position = position + size * step
        trial = likelihood.expand(trial_position)
        objective = trial.loglik - ridge @ trial_position**2 / 2
        if objective >= least_objective and np.isfinite(trial.information).all():
            return trial_position, trial
    return position, current


def _maximize(likelihood: _Likelihood, position: np.ndarray) -> _Maximum:
    """Alternate Newton steps in the position with moves of `log σ²`, until both stand still."""
    is_fixed = np.arange(len(position)) < likelihood.n_fixed
    current = likelihood.expand(position)
    log_variance = 0.0
    last_move = 0.0
    largest_move = 2.0
    converged = False
    for iteration in range(_MOST_ITERATIONS):
        ridge = np.where(is_fixed, 0, np.exp(-log_variance))
        penalized_information = current.information + np.diag(ridge)
        penalized_score = current.score - ridge * position
        step = ascent_step(penalized_information, penalized_score, least_curvature=1e-8)
        decrement = penalized_score @ step
        if decrement < 1e-10 and abs(last_move) < 1e-4 and iteration > 0:
            converged = True
            break

        position, current = _line_search(likelihood, position, current, step, ridge)
        # The expansion says something about σ² only near the maximum.
        if decrement < 1:
            wanted_move = _best_log_variance(current, position, likelihood.n_fixed) - log_variance
            if wanted_move * last_move < 0 and iteration > 10:
                # Halving the reach at every turn rules out a cycle.
                largest_move = min(largest_move, abs(last_move)) / 2
            last_move = float(np.clip(wanted_move, -largest_move, largest_move))
            log_variance += last_move
    return _Maximum(
        position=position,
        penalized_information=penalized_information,
        loglik=current.loglik,
        converged=converged,
        iterations=iteration if converged else _MOST_ITERATIONS,
    )


def _place_knots(table: ScaledTable) -> np.ndarray:
    """Return knots at quantiles of the distinct end points and midpoints."""
    times = np.unique([table.left, table.last_time, (table.left + table.last_time) / 2])
    count = min(len(table.left) // _ROWS_PER_KNOT, _MOST_KNOTS)
    return quantile_knots(times[times > 0], times[-1], count)


def fit_lps(data: Observations) -> Estimate:
    """Fit a log hazard that is linear between up to 30 knots, with a penalty on its changes of slope.

    It supports weights and offsets. There is a knot for every four rows, at quantiles of the distinct
    end points and midpoints. Standard errors come from the penalized information.
    """
    table = read_observations(data, "LPS")
    knots = _place_knots(table)
    likelihood = _Likelihood(table, knots)
    start = likelihood.start()
    with np.errstate(all="ignore"):
        maximum = _maximize(likelihood, start)
    beta = maximum.position[: table.n_terms]
    covariance = inverse_or_nan(maximum.penalized_information)

    # The heights at x = 0 are linear in the position: those at the centre, less the centre's linear predictor.
    to_heights_at_origin = likelihood.to_heights[table.n_terms :].copy()
    to_heights_at_origin[:, : table.n_terms] = -table.center / table.scale
    return LogSplineEstimate(
        beta=beta / table.scale,
        covariance=table.unscaled_covariance(covariance),
        loglik=maximum.loglik,
        converged=maximum.converged and is_finite_maximum(beta),
        iterations=maximum.iterations,
        knots=knots,
        heights=to_heights_at_origin @ maximum.position,
        height_covariance=to_heights_at_origin @ covariance @ to_heights_at_origin.T,
    )

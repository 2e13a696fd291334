"""The working model, which says when each event is likely to have happened, given its interval and its predicted risk.

Each cause's hazard is constant within cells of time. Its logarithm is a smooth surface over time and the *rank* of the
risk, so the model owes nothing to the values of the risks, and its hazards may cross or turn back. The surface is a sum
of products of a shape in time and a shape in rank, each with a normal prior that is tighter the more it waves. The
priors are fixed, so the surface follows the data ever more closely as they grow.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.optimize import minimize
from scipy.special import ndtri

from jaxmpl.inference.validation.cohort import Cohort
from jaxmpl.laws.states.chances import mean_survival
from jaxmpl.likelihood.derivatives import score_variance
from jaxmpl.runtime.arrays import typed_as_jax
from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.padding import in_fixed_lengths
from jaxmpl.runtime.tiers import Tiered

# The hazards have so many cells before the time that is scored, and after it.
_CELLS_BEFORE = 10
_CELLS_AFTER = 8

# To put the events in order, each cell before that time is cut into so many steps.
_STEPS_IN_A_CELL = 4
STEPS = _CELLS_BEFORE * _STEPS_IN_A_CELL

# These are the prior standard deviations of the shapes: a constant, a straight line, and then ever shorter waves.
# The line is in log time, or in the normal score of the rank.
_OF_TIME = np.r_[10, 3, 1.0 / np.arange(1, 8)]
_OF_RANK = np.r_[10, 3, 1.0 / np.arange(1, 7)]
# Those of the products, where neither shape is the constant, are the products of these.
_OF_TIME_IN_PRODUCTS = np.r_[0.7, 0.7 / np.arange(1, 8) ** 1.5]
_OF_RANK_IN_PRODUCTS = np.r_[0.7, 0.7 / np.arange(1, 7) ** 1.5]

# A score averages over the ranks, so short waves cost it little. In a curve they would be noise, so they are damped.
_DAMPING_IN_A_CURVE = np.r_[1, 1, np.exp(-((np.arange(1, 7) / 3) ** 2))]

# An exact time counts as an interval that is this share of it long.
_INSTANT = 1e-9

_LARGEST_LOG_HAZARD = 50.0
_LARGEST_DECREMENT = 1e-4
_ROW_LENGTHS = (256, 512, 2048)
_ROWS_AT_ONCE = 2**15


class Cells(NamedTuple):
    """These are stretches of time, with each shape's value in them."""

    edges: Float[np.ndarray, " edges"]
    shapes: Float[np.ndarray, "shapes cells"]


class Subjects(NamedTuple):
    """These are a cohort's rows, on a clock that starts at the first entry, and on which the crude hazard is 1."""

    entry: Float[np.ndarray, "*rows"]
    left: Float[np.ndarray, "*rows"]
    right: Float[np.ndarray, "*rows"]
    may_be: Bool[np.ndarray, "*rows causes"]


class WorkingModel(NamedTuple):
    """This is the fit for one time.

    Attributes:
        steps: Its cells, with those before the time cut into `STEPS`.
        ranks: Each row's shapes in rank.
        surface: The coefficients of the products of the shapes.
        prior: Their prior standard deviations.
        inverse: The inverse of their information, with the prior's.
        scores: Each row's unweighted score in them.
    """

    subjects: Subjects
    steps: Cells
    ranks: Float[np.ndarray, "rows rank_shapes"]
    surface: Float[np.ndarray, "rank_shapes causes shapes"]
    prior: Float[np.ndarray, "rank_shapes causes shapes"]
    inverse: Float[np.ndarray, "coefficients coefficients"]
    scores: Float[np.ndarray, "rows coefficients"]

    def standard_errors(self, cohort: Cohort, gradients: np.ndarray, in_weights: np.ndarray | float = 0) -> np.ndarray:
        """Return those of some estimates, from their `gradients` in the surface, and their derivatives in the weights.

        The last term is the variance of what the prior holds back, which the visits may leave open.
        """
        moves = self.inverse @ gradients.reshape(len(gradients), -1).T
        influence = in_weights + self.scores @ moves
        cluster = None if cohort.cluster is None else typed_as_jax(np.unique(cohort.cluster, return_inverse=True)[1])
        covariance = score_variance(typed_as_jax(influence), typed_as_jax(cohort.weights), cluster)
        held_back = moves / self.prior.reshape(-1, 1)
        return np.sqrt(np.diagonal(covariance) + np.sum(held_back**2, axis=0))


def fit_working_model(cohort: Cohort, risks: np.ndarray, time: float, for_a_curve: bool = False) -> WorkingModel:
    """Fit the model to rows that all have weight, for a time that `check_time` has passed."""
    subjects, steps = _on_own_clock(cohort, time)
    firsts = np.r_[0:STEPS:_STEPS_IN_A_CELL, STEPS : STEPS + _CELLS_AFTER]
    cells = Cells(np.append(steps.edges[firsts], steps.edges[-1]), steps.shapes[:, firsts])
    ranks = rank_shapes(mid_ranks(risks, cohort.weights))
    prior = _prior(cohort.may_be.shape[1])
    if for_a_curve:
        prior *= _DAMPING_IN_A_CURVE[:, None, None]
    posterior = _Posterior(cells, subjects, cohort.weights, ranks, prior)

    found = minimize(
        lambda position: posterior.at(position).cost,
        np.zeros(prior.size),
        method="trust-exact",
        jac=lambda position: posterior.at(position).gradient,
        hess=lambda position: posterior.at(position).hessian,
        options={"gtol": 1e-3, "initial_trust_radius": 2.0},
    )
    best = posterior.at(found.x)
    inverse = np.linalg.inv(best.hessian)
    if not 0 <= best.gradient @ inverse @ best.gradient < _LARGEST_DECREMENT:
        raise DataError(f"The working model for the time {time:g} did not converge. Look for a wild time or weight.")
    return WorkingModel(
        subjects=subjects,
        steps=steps,
        ranks=ranks,
        surface=prior * (found.x - inverse @ best.gradient).reshape(prior.shape),
        prior=prior,
        inverse=prior.reshape(-1, 1) * inverse * prior.ravel(),
        scores=(ranks[:, :, None] * best.slopes[:, None]).reshape(len(ranks), -1),
    )


def mid_ranks(risks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the share of the weight that has a lower risk than each row, with half of that which has the same."""
    _, level = np.unique(risks, return_inverse=True)
    shares = np.bincount(level, weights) / weights.sum()
    return (np.cumsum(shares) - shares / 2)[level]


def rank_shapes(ranks: np.ndarray) -> Float[np.ndarray, "rows rank_shapes"]:
    """Return the shapes at some ranks, which lie between 0 and 1."""
    return _shapes(ndtri(ranks.clip(1e-6, 1 - 1e-6)), ranks, len(_OF_RANK)).T


def hazards_of(surface: Array, ranks: ArrayLike, cells: Cells) -> Float[Array, "causes cells"]:
    """Return the hazards of one subject, who has these shapes in rank."""
    return _hazards(jnp.tensordot(ranks, surface, 1), cells)


def chances_between(hazards: Array, cells: Cells, start: ArrayLike, end: ArrayLike) -> Array:
    """Return the chance of each cause in each cell, up to the `end`, for one who is free of events at the `start`."""
    expected = hazards * time_in_cells(cells, start, end)
    total = jnp.cumulative_sum(jnp.sum(expected, axis=0), include_initial=True)
    return expected * mean_survival(total)


def time_in_cells(cells: Cells, start: ArrayLike, end: ArrayLike) -> Float[Array, " cells"]:
    """Return how much of a stretch of time lies in each cell."""
    bounds = cells.edges[:-1], cells.edges[1:]
    return jnp.clip(end, *bounds) - jnp.clip(start, *bounds)


def _hazards(coefficients: Float[Array, "causes shapes"], cells: Cells) -> Float[Array, "causes cells"]:
    return jnp.exp(jnp.clip(coefficients @ cells.shapes, -_LARGEST_LOG_HAZARD, _LARGEST_LOG_HAZARD))


def _log_likelihood(cells: Cells, coefficients: Float[Array, "causes shapes"], subject: Subjects) -> Float[Array, ""]:
    hazards = _hazards(coefficients, cells)
    survived = jnp.sum(hazards @ time_in_cells(cells, subject.entry, subject.left))
    if len(hazards) == 1:
        chance = -jnp.expm1(-hazards[0] @ time_in_cells(cells, subject.left, subject.right))
    else:
        chances = jnp.sum(chances_between(hazards, cells, subject.left, subject.right), axis=1)
        chance = jnp.sum(jnp.where(subject.may_be, chances, 0))
    return jnp.log(jnp.where(subject.right < jnp.inf, chance, 1)) - survived


@Tiered
def _row_derivatives(cells: Cells, rows: tuple[Array, Subjects]) -> tuple[Array, Array, Array]:
    """Return each row's log-likelihood, with two derivatives in its own coefficients of the shapes in time."""

    def slopes_and_all(coefficients: Array, subject: Subjects) -> tuple[Array, tuple[Array, Array]]:
        loglik, slopes = jax.value_and_grad(_log_likelihood, argnums=1)(cells, coefficients, subject)
        return slopes, (loglik, slopes)

    curvatures, (logliks, slopes) = jax.vmap(jax.jacfwd(slopes_and_all, has_aux=True))(*rows)
    return logliks, slopes, curvatures


class _Expansion(NamedTuple):
    """This is minus the log posterior to second order, and each row's `slopes` in its own coefficients."""

    cost: float
    gradient: np.ndarray
    hessian: np.ndarray
    slopes: np.ndarray


class _Posterior:
    """This is the function to minimize. Its position is the surface, in units of the prior's standard deviations."""

    def __init__(self, cells: Cells, subjects: Subjects, weights: np.ndarray, ranks: np.ndarray, prior: np.ndarray):
        self._differentiate = functools.partial(_row_derivatives, cells)
        self._subjects = subjects
        self._weights = weights
        self._ranks = ranks
        self._prior = prior
        # The optimizer asks for the value and for each derivative in a call of its own.
        self._expanded = functools.lru_cache(maxsize=2)(self._expand)

    def at(self, position: np.ndarray) -> _Expansion:
        return self._expanded(position.tobytes())

    def _expand(self, as_bytes: bytes) -> _Expansion:
        position = np.frombuffer(as_bytes)
        units = self._prior.ravel()
        surface = self._prior * position.reshape(self._prior.shape)
        n_ranks = len(surface)
        size = surface[0].size

        loglik = 0.0
        by_pair = np.zeros((n_ranks**2, size**2))
        slopes = np.empty((len(self._ranks), size))
        for first in range(0, len(slopes), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            ranks = self._ranks[rows]
            arguments = np.tensordot(ranks, surface, 1), Subjects(*(column[rows] for column in self._subjects))
            logliks, row_slopes, curvatures = in_fixed_lengths(self._differentiate, arguments, _ROW_LENGTHS)
            loglik += self._weights[rows] @ logliks
            slopes[rows] = row_slopes.reshape(-1, size)
            pairs = (ranks * self._weights[rows, None])[:, :, None] * ranks[:, None]
            by_pair += pairs.reshape(len(ranks), -1).T @ curvatures.reshape(len(ranks), -1)

        score = ((self._ranks.T * self._weights) @ slopes).ravel()
        curvature = by_pair.reshape(n_ranks, n_ranks, size, size).swapaxes(1, 2).reshape(len(units), -1)
        hessian = np.eye(len(units)) - units[:, None] * curvature * units
        if not np.isfinite(loglik + hessian.sum()):
            return _Expansion(cost=np.inf, gradient=position, hessian=np.eye(len(units)), slopes=slopes)
        cost = float(position @ position / 2 - loglik)
        return _Expansion(cost=cost, gradient=position - units * score, hessian=hessian, slopes=slopes)


def _prior(n_causes: int) -> Float[np.ndarray, "rank_shapes causes shapes"]:
    """Return the standard deviation of each coefficient of the surface."""
    deviations = np.empty((len(_OF_RANK), len(_OF_TIME)))
    deviations[0] = _OF_TIME
    deviations[:, 0] = _OF_RANK
    deviations[1:, 1:] = np.outer(_OF_RANK_IN_PRODUCTS, _OF_TIME_IN_PRODUCTS)
    return np.repeat(deviations[:, None], n_causes, axis=1)


def _shapes(line: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """Return a row of ones, the `line`, and then cosines of the `shares`."""
    waves = np.cos(np.pi * np.arange(1, count - 1)[:, None] * shares)
    return np.vstack([np.ones_like(line), line, waves])


def _on_own_clock(cohort: Cohort, time: float) -> tuple[Subjects, Cells]:
    """Return the subjects and the steps. These end at the last event, after which the likeliest hazard is zero."""
    origin = cohort.entry.min()
    has_event = cohort.has_event
    entry, left, right = np.stack([cohort.entry, cohort.left, cohort.right]) - origin
    # An event at the very origin is put just after it.
    right = np.maximum(right, _INSTANT * (time - origin))
    left = np.where(has_event, np.minimum(left, right * (1 - _INSTANT)), left)
    entry = np.minimum(entry, left)

    last_event = right[has_event].max()
    time_at_risk = np.minimum(np.where(has_event, (left + right) / 2, left), last_event) - np.minimum(entry, last_event)
    rate = (cohort.weights @ has_event) / (cohort.weights @ time_at_risk)
    subjects = Subjects(entry=rate * entry, left=rate * left, right=rate * right, may_be=cohort.may_be)
    end = rate * min(time - origin, last_event)
    return subjects, _steps_of(subjects.left[has_event], subjects.right[has_event], cohort.weights[has_event], end)


def _steps_of(left: np.ndarray, right: np.ndarray, weights: np.ndarray, time: float) -> Cells:
    """Return steps that hold like shares of these events on each side of the time. Each is spread over its interval."""
    points = (left + np.array([[1 / 8], [3 / 8], [5 / 8], [7 / 8]]) * (right - left)).ravel()
    order = np.argsort(points)
    points = np.r_[0, points[order], right.max()]
    shares = np.r_[0, np.cumsum(np.tile(weights, 4)[order]), 4 * weights.sum()] / (4 * weights.sum())

    by_time = shares[np.searchsorted(points, time, "right") - 1]
    edge_shares = np.r_[np.linspace(0, by_time, STEPS + 1), np.linspace(by_time, 1, _CELLS_AFTER + 1)[1:]]
    edges = points[np.searchsorted(shares, edge_shares * (1 - 1e-12))]
    edges[:STEPS] = np.minimum(edges[:STEPS], time)
    edges[STEPS] = time
    edges[STEPS + 1 :] = np.maximum(edges[STEPS + 1 :], time)
    edges[-1] = points[-1]

    # The steps of a cell all have its shapes.
    bounds = np.r_[0:STEPS:_STEPS_IN_A_CELL, STEPS : len(edges)]
    middles = (edges[bounds[:-1]] + edges[bounds[1:]]) / 2
    log_times = np.log(np.maximum(middles, _INSTANT * time))
    middle_shares = (edge_shares[bounds[:-1]] + edge_shares[bounds[1:]]) / 2
    masses = np.diff(edge_shares[bounds])
    centred = log_times - masses @ log_times
    line = centred / np.sqrt(masses @ centred**2 + 0.01)
    return Cells(edges, np.repeat(_shapes(line, middle_shares, len(_OF_TIME)), np.diff(bounds), axis=1))

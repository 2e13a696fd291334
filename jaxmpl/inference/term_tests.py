"""The effective degrees of freedom of the `tv`, `s` and `ridge` terms, and their tests.

Near its maximum the likelihood of a term's coefficients `b` is normal, with information `I = inv(V) - 2λS` and a score
at zero of `u = inv(V) b`. Neither depends much on λ, so the choice of λ cannot spoil the level. The statistic is

    u' inv(I + κS) u

which is a weighted sum of χ² variables if `b` is zero. `κ` gives the smoothest shape a weight of 0.9, and so each
rougher one less.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmpl.frames.identifiability import reach
from jaxmpl.frames.terms.expansion import Smooth
from jaxmpl.inference.fitted import TermTests, Test, Training
from jaxmpl.inference.hypotheses import quadratic_form

_FIRST_WEIGHT = 0.9

# A given λ can leave a term so few degrees of freedom that the subtraction which gives `I` loses all its digits.
_LEAST_FREEDOM = 1e-5

# Of the trapezoidal rule, in the logarithm of the distance along a ray.
_STEP = 0.1

# A ridge has no few smooth shapes to test. With fewer events than this for each column, its statistic is not χ².
_EVENTS_A_COLUMN = 30

_UNKNOWN = Test(math.nan, math.nan, math.nan)


class _Term(NamedTuple):
    """Some coefficients, with two of their covariances, the matrix `S`, and `2λ`."""

    beta: np.ndarray
    bayesian: np.ndarray
    reported: np.ndarray
    matrix: np.ndarray
    stiffness: float

    def of(self, own: list[int]) -> "_Term":
        block = np.ix_(own, own)
        return _Term(self.beta[own], self.bayesian[block], self.reported[block], self.matrix[block], self.stiffness)


def term_tests(training: Training, reported: np.ndarray, robust: bool, converged: bool) -> dict[str, TermTests]:
    """By the label of each term. `reported` is the model's own kind of covariance."""
    sample, solution, found = training.sample, training.solution, {}
    chosen = dict(zip(sample.penalties, np.asarray(solution.penalty_smoothing).tolist(), strict=True))
    beta, bayesian = np.asarray(solution.params.beta), np.asarray(solution.covariance)
    events = np.sum(np.asarray(sample.data.weights)[np.isfinite(sample.data.right)])
    for smooth in sample.layout.expansion.smooths:
        if not smooth.penalized:
            tests = (
                _of_periods(smooth, sample.layout.expansion.sources, beta, reported) if converged else [_UNKNOWN] * 2
            )
            found[smooth.label] = TermTests(float(len(smooth.positions)), math.nan, *tests)
            continue
        (penalty, _), smoothing = sample.penalties[smooth.label], chosen[smooth.label]
        own, free = smooth.penalized, len(smooth.positions) - len(smooth.penalized)
        # No column has more information than all the events would give at its greatest value.
        most = events * reach(sample.data)[own] ** 2 @ (1 / np.diagonal(penalty.matrix))
        is_stiff = most < _LEAST_FREEDOM * 2 * smoothing
        freedom = 0 if is_stiff else len(own) - 2 * smoothing * np.sum(bayesian[np.ix_(own, own)] * penalty.matrix)
        tests = [_UNKNOWN]
        if converged and not is_stiff and (smooth.kind != "ridge" or events >= _EVENTS_A_COLUMN * len(own)):
            matrix = np.zeros((len(beta),) * 2)
            matrix[np.ix_(own, own)] = penalty.matrix
            whole = _Term(beta, bayesian, reported, matrix, 2 * smoothing)
            tests = [_of_penalized(whole.of(some), robust) for some in ([own, smooth.positions] if free else [own])]
        found[smooth.label] = TermTests(float(free + freedom), smoothing * sample.weight_unit, tests[0], tests[-1])
    return found


def _of_periods(smooth: Smooth, sources: list[int], beta: np.ndarray, covariance: np.ndarray) -> list[Test]:
    """Wald tests that each column's periods are equal, and that they are zero."""
    own, identity, tests = smooth.positions, np.eye(len(smooth.positions)), []
    for contrasts in (np.diff(identity, axis=0)[np.diff(np.take(sources, own)) == 0], identity):
        statistic = quadratic_form(contrasts @ beta[own], contrasts @ covariance[np.ix_(own, own)] @ contrasts.T)
        tests.append(Test(statistic, len(contrasts), weighted_chi_squared_tail(statistic, np.ones(len(contrasts)))))
    return tests


def _of_penalized(term: _Term, robust: bool) -> Test:
    if not (np.diagonal(term.bayesian) > 0).all():
        return _UNKNOWN
    # Each coefficient in its own standard errors, so that units cannot matter.
    scale = np.sqrt(np.diagonal(term.bayesian))
    scales = np.outer(scale, scale)
    precision, matrix = np.linalg.inv(term.bayesian / scales), term.matrix * scales
    score, information = precision @ (term.beta / scale), precision - term.stiffness * matrix
    penalized = np.diagonal(matrix) > 0
    values, vectors = np.linalg.eigh(information)
    information = (vectors * np.maximum(values, 0)) @ vectors.T
    variance = precision @ (term.reported / scales) @ precision if robust else information

    own, free = np.ix_(penalized, penalized), np.ix_(~penalized, ~penalized)
    across = information[np.ix_(penalized, ~penalized)]
    beyond = information[own] - across @ np.linalg.pinv(information[free]) @ across.T
    largest = _relative_eigenvalues(beyond, matrix[own])[-1]
    if not largest > 0:
        return _UNKNOWN
    metric = information + matrix * largest * (1 / _FIRST_WEIGHT - 1)
    statistic, weights = score @ np.linalg.solve(metric, score), _relative_eigenvalues(variance, metric).clip(0)
    return Test(float(statistic), float(weights.sum()), weighted_chi_squared_tail(statistic, weights))


def _relative_eigenvalues(matrix: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Those of `inv(metric) matrix`, in increasing order."""
    scale = np.sqrt(np.diagonal(metric))
    values, vectors = np.linalg.eigh(metric / scale / scale[:, None])
    kept = values > 1e-12 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    return np.linalg.eigvalsh(root.T @ matrix @ root)


def weighted_chi_squared_tail(statistic: float, weights: np.ndarray) -> float:
    """`P(Σ w χ²₁ > statistic)`, by inverting the moment generating function.

    The path is two rays from the saddlepoint, along which the integrand falls fast, so a small tail keeps its digits.
    """
    from scipy.optimize import brentq

    if not (statistic >= 0 and weights.max() > 0):
        return math.nan
    x, weights = max(statistic / weights.max(), 1e-30), weights / weights.max()
    point = brentq(
        lambda t: np.sum(weights / (1 - 2 * t * weights)) - x, -len(weights) / x, 0.5 - 0.25 / x, maxiter=500
    )
    # The pole at zero must be kept at a distance. To its left, the integral is the tail less 1.
    point = math.copysign(max(abs(point), 0.2 / np.linalg.norm(weights)), point)
    steps = min(abs(point), 0.5 - point) * np.exp(np.arange(-30, 12, _STEP) + 1j * np.pi / 3)
    path = point + steps
    integrand = np.exp(-x * path - np.sum(np.log(1 - 2 * path[:, None] * weights), axis=1) / 2) * steps / path
    return float(np.clip((point < 0) + _STEP * np.sum(integrand).imag / np.pi, 0, 1))

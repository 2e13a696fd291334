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

from jaxmpl.frames.terms.expansion import Smooth
from jaxmpl.inference.fitted import TermTests, Test, Training
from jaxmpl.inference.hypotheses import quadratic_form

_FIRST_WEIGHT = 0.9

# Where the penalty is this many times the information, the subtraction that gives `I` has lost too many digits.
_TOO_STIFF = 1e6

# A ridge has no few smooth shapes to test. With fewer events than this for each column, its statistic is not χ².
_EVENTS_A_COLUMN = 10

_UNKNOWN = Test(math.nan, math.nan, math.nan)


class _Term(NamedTuple):
    """Some coefficients, with their Bayesian covariance, the matrix `S`, and `2λ`."""

    positions: list[int]
    bayesian: np.ndarray
    matrix: np.ndarray
    stiffness: float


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
        matrix = np.zeros((len(beta),) * 2)
        matrix[np.ix_(penalty.columns, penalty.columns)] = penalty.matrix
        tests, testable = (
            [],
            converged and (smooth.kind != "ridge" or events >= _EVENTS_A_COLUMN * len(smooth.positions)),
        )
        for own in (smooth.penalized, smooth.positions)[: 1 + (smooth.penalized != smooth.positions)]:
            term = _Term(own, bayesian[np.ix_(own, own)], matrix[np.ix_(own, own)], 2 * smoothing)
            tests.append(_of_penalized(training, term, reported if robust else None) if testable else _UNKNOWN)
        edf = len(smooth.positions) - term.stiffness * np.sum(term.bayesian * term.matrix)
        found[smooth.label] = TermTests(float(edf), smoothing * sample.weight_unit, tests[0], tests[-1])
    return found


def _of_periods(smooth: Smooth, sources: list[int], beta: np.ndarray, covariance: np.ndarray) -> list[Test]:
    """Wald tests that each column's periods are equal, and that they are zero."""
    own, identity, tests = smooth.positions, np.eye(len(smooth.positions)), []
    for contrasts in (np.diff(identity, axis=0)[np.diff(np.take(sources, own)) == 0], identity):
        statistic = quadratic_form(contrasts @ beta[own], contrasts @ covariance[np.ix_(own, own)] @ contrasts.T)
        tests.append(Test(statistic, len(contrasts), weighted_chi_squared_tail(statistic, np.ones(len(contrasts)))))
    return tests


def _of_penalized(training: Training, term: _Term, robust: np.ndarray | None) -> Test:
    # Each coefficient in its own standard errors, so that units cannot matter.
    scale, block = np.sqrt(np.diagonal(term.bayesian)), np.ix_(term.positions, term.positions)
    if not (scale > 0).all():
        return _UNKNOWN
    scales = np.outer(scale, scale)
    precision, matrix = np.linalg.inv(term.bayesian / scales), term.matrix * scales
    score = precision @ (np.asarray(training.solution.params.beta)[term.positions] / scale)
    information = precision - term.stiffness * matrix
    penalized = np.diagonal(matrix) > 0
    if np.all(np.diagonal(information)[penalized] * _TOO_STIFF < np.diagonal(precision)[penalized]):
        robust = training.covariance("robust") if robust is None else robust
        information = precision @ (robust[block] / scales) @ precision
    values, vectors = np.linalg.eigh(information)
    information = (vectors * np.maximum(values, 0)) @ vectors.T
    variance = information if robust is None else precision @ (robust[block] / scales) @ precision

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
    """`P(Σ w χ²₁ > statistic)`: exact for equal weights, and otherwise by the saddlepoint (Kuonen 1999)."""
    from scipy.optimize import brentq
    from scipy.special import chdtrc, ndtr

    if not (statistic >= 0 and weights.max() > 0):
        return math.nan
    x, weights = statistic / weights.max(), weights[weights > 1e-12 * weights.max()] / weights.max()
    if weights.min() > 1 - 1e-9 or x < 1e-12:
        return float(chdtrc(len(weights), x))
    if abs(x / weights.sum() - 1) < 1e-4:
        # At the mean the formula is 0/0.
        x = weights.sum() * (1 + 1e-4)
    point = brentq(
        lambda t: np.sum(weights / (1 - 2 * t * weights)) - x, -len(weights) / x, (1 - 0.5 / x) / 2, xtol=1e-15
    )
    signed = math.copysign(math.sqrt(2 * point * x + np.sum(np.log1p(-2 * point * weights))), point)
    standardized = point * math.sqrt(2 * np.sum((weights / (1 - 2 * point * weights)) ** 2))
    return float(ndtr(-signed - math.log(standardized / signed) / signed))

"""Pointwise intervals for curves. Beyond the standard error, they allow for the penalty's bias and for a bound."""

from typing import NamedTuple

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.inference.predictions.evaluation import Curve
from jaxmpl.inference.predictions.eventless import eventless_allowance, eventless_exposure
from jaxmpl.inference.predictions.linearized import blocks_of
from jaxmpl.inference.predictions.row_curves import RATES
from jaxmpl.likelihood.params import THETA

# This is the farthest that an interval reaches upward on the log scale.
_WIDEST = 2.0


class Band(NamedTuple):
    """Each array has a row for each profile and a column for each time."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def band_of(solution: Solution, stratum: int, kind: str, curve: Curve, z: float) -> Band:
    """Return the intervals of a hazard, a density or a cumulative hazard, which are built on the log scale.

    The solution may be a batch, with a fit for each row of the curve.
    """
    estimate = curve.linearized.value
    se = curve.linearized.standard_error(np.asarray(solution.covariance))
    # The first-order bias of a rate is only of use where the rate is smoothed on the log scale.
    has_bias = kind not in RATES or solution.basis.on_log_scale
    bias = curve.linearized.change(np.asarray(solution.bias)) if has_bias else 0.0
    lower, upper = log_interval(estimate, se, z, bias)
    if np.any(solution.params.theta == 0):
        upper = np.maximum(upper, estimate + _allowance(solution, stratum, curve, "d" if kind in RATES else "a", z))
    return Band(estimate, se, lower, upper)


def as_survival(cumulative: Band) -> Band:
    """Return the band of survival that goes with one of the cumulative hazard."""
    survival = np.exp(-cumulative.estimate)
    se = np.where(survival == 0, 0, survival * cumulative.se)
    return Band(survival, se, lower=np.exp(-cumulative.upper), upper=np.exp(-cumulative.lower))


def as_risk(cumulative: Band) -> Band:
    """Return the band of one less survival, with all the digits of a small risk."""
    estimate, _, lower, upper = (-np.expm1(-values) for values in cumulative)
    return Band(estimate, as_survival(cumulative).se, lower, upper)


def log_interval(
    value: np.ndarray, se: np.ndarray, z: float, bias: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return an interval for a quantity that cannot be negative."""
    down, up = reaches(se, z, bias)
    lower = np.where(value > 0, value * np.exp(-down / value), value)
    # As the estimate nears zero, value * exp(z se / value) explodes. So it is held where se is about the estimate.
    held = np.maximum(value, up / _WIDEST)
    return lower, np.where(held > 0, held * np.exp(up / held), held)


def reaches(se: np.ndarray, z: float, bias: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return how far an interval goes down and up: `z` standard errors, from the estimate and from it less its bias."""
    return z * se + np.maximum(bias, 0), z * se - np.minimum(bias, 0)


def _allowance(solution: Solution, stratum: int, curve: Curve, scalar: str, z: float) -> np.ndarray:
    """Return what the `θ` that are held at zero could add to the curve, through one of its scalars.

    Where there are events, each may rise until the objective has fallen by `z² / 2`.
    """
    theta, positions = blocks_of(solution.params, stratum)[THETA]
    (term,) = (term for term in curve.scalars[scalar].terms if term.positions == positions and term.matrix.shape[-1])

    def of_stratum(values: np.ndarray) -> np.ndarray:
        return np.reshape(values, (*theta.shape[:-1], -1, theta.shape[-1]))[..., [stratum], :]

    slope = of_stratum(np.asarray(solution.boundary.slope))
    curvature = of_stratum(np.asarray(solution.boundary.curvature))
    exposure = of_stratum(eventless_exposure(solution))
    is_held = (theta[..., None, :] == 0) & np.isnan(exposure)
    greatest_theta = np.where(is_held, z**2 / (slope + np.sqrt(slope**2 + z**2 * curvature)), 0)
    is_unbounded = ~np.isfinite(greatest_theta)
    of_scalar = np.sum(term.matrix * np.where(is_unbounded, 0, greatest_theta), axis=-1)
    of_scalar = np.where(np.sum(term.matrix * is_unbounded, axis=-1) > 0, np.inf, of_scalar)
    of_scalar += eventless_allowance(term.matrix, exposure, z)
    weight = curve.slopes[scalar] * term.weight
    return np.where(weight == 0, 0, weight * of_scalar)

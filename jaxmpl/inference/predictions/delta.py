"""The delta method for curves that depend on one stratum's `θ`, and the intervals built on it.

Every array may have the leading axis of a batch of solutions.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.inference.predictions.courses import Courses
from jaxmpl.inference.predictions.evaluation import CurveTerms, family_at
from jaxmpl.inference.predictions.unseen import unseen_allowance, unseen_exposure
from jaxmpl.likelihood.families import is_linear

# The widest that an interval gets on the log scale, upward.
_WIDEST = 2.0

_RATES = ("hazard", "density")


class Band(NamedTuple):
    """Each array has a row for each profile and a column for each time."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Stratum:
    """For the centred covariates `x`, a row for each profile. Basis terms have a row for each time."""

    def __init__(self, solution: Solution, stratum: int, x: np.ndarray) -> None:
        terms, bases = x.shape[-1], solution.params.theta.shape[-1]
        own = slice(terms + stratum * bases, terms + (stratum + 1) * bases)
        covariance = np.asarray(solution.covariance)
        added = sum(part.shape[-1] for part in solution.params.extra.values())
        self._own = np.r_[:terms, own, covariance.shape[-1] - added : covariance.shape[-1]]
        self.theta, self.slope, self.curvature = (
            np.reshape(part, (*x.shape[:-2], -1, bases))[..., [stratum], :]
            for part in (solution.params.theta, *solution.boundary)
        )
        self.exposure = unseen_exposure(solution)[..., [stratum], :]
        self.family, self.on_log_scale = solution.family, solution.basis.on_log_scale
        bias = np.asarray(solution.bias)[..., None, :]
        self.eta_bias, self.theta_bias = x @ bias[..., :terms].mT, bias[..., own]
        self.eta_eta = np.sum(x @ covariance[..., :terms, :terms] * x, axis=-1, keepdims=True)
        self.eta_theta, self.theta_theta = x @ covariance[..., :terms, own], covariance[..., own, own]

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Of `exp(η) first·θ` and `exp(η) second·θ`, over `exp(2η)`."""
        one, two = self.theta @ first.mT, self.theta @ second.mT
        cross = one * (self.eta_theta @ second.mT) + two * (self.eta_theta @ first.mT)
        within = np.einsum("...tu,...tu->...t", first @ self.theta_theta, second)[..., None, :]
        return one * two * self.eta_eta + cross + within

    def allowance(self, terms: np.ndarray, z: float) -> np.ndarray:
        """What the coefficients held at zero could add. Where there are events, the objective may fall by `z² / 2`."""
        held = (self.theta == 0) & np.isnan(self.exposure)
        reach = np.where(held, z**2 / (self.slope + np.sqrt(self.slope**2 + z**2 * self.curvature)), 0)
        unbounded = ~np.isfinite(reach)
        found = np.where(1.0 * unbounded @ terms.mT > 0, np.inf, np.where(unbounded, 0, reach) @ terms.mT)
        return found + unseen_allowance(terms, self.exposure, z)[..., None, :]

    def band(self, risk: np.ndarray, terms: CurveTerms, kind: str, z: float) -> Band:
        """Intervals are built on the log scale, and for survival on the log(-log) scale."""
        factor, value, forms = self._linearize(risk, terms, kind)
        variance = sum(
            (1 if j == i else 2) * weight * (other_weight * self.covariance(form, other))
            for i, (weight, form) in enumerate(forms)
            for j, (other_weight, other) in enumerate(forms[: i + 1])
        )
        bias = sum(weight * (self.theta @ f.mT * self.eta_bias + self.theta_bias @ f.mT) for weight, f in forms)
        return self._bounded(kind, z, factor, value, variance, bias, self.allowance(forms[0][1], z))

    def band_along(self, courses: Courses, times: np.ndarray, kind: str, z: float) -> Band:
        """`band`, for the rows that `needs_courses` picks out."""
        (value, gradient), direct = (courses.hazard if kind in _RATES else courses.cumulative_hazard)(times)
        if kind == "density":
            (cumulative, slope), _ = courses.cumulative_hazard(times)
            survival = np.exp(-cumulative)[..., None]
            value, gradient, direct = (
                survival[..., 0] * value,
                survival * (gradient - value[..., None] * slope),
                survival * direct,
            )
        covariance, bias = np.asarray(courses.solution.covariance), np.asarray(courses.solution.bias)
        variance = np.sum(gradient @ covariance[np.ix_(self._own, self._own)] * gradient, axis=-1)
        allowance = self.allowance(direct[..., -self.theta.shape[-1] :], z)[:, 0]
        return self._bounded(kind, z, 1, value, variance, gradient @ bias[self._own], allowance)

    def _bounded(
        self, kind: str, z: float, factor: Any, value: np.ndarray, variance: Any, bias: Any, allowance: Any
    ) -> Band:
        se = np.sqrt(np.maximum(variance, 0))
        lower, upper = log_interval(value, se, z, bias if kind not in _RATES or self.on_log_scale else 0.0)
        upper = np.maximum(upper, value + allowance)
        band = Band(*(np.where(part == 0, 0, factor * part) for part in (value, se, lower, upper)))
        if kind != "survival":
            return band
        survival = np.exp(-band.estimate)
        return Band(survival, np.where(survival == 0, 0, survival * band.se), np.exp(-band.upper), np.exp(-band.lower))

    def _linearize(self, risk: np.ndarray, terms: CurveTerms, kind: str) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """The curve as `factor * value`, where survival is still the cumulative hazard; and a list of `(weight, form)`.

        To first order, the curve changes by `factor / risk` times the sum of `weight * risk * form·θ`.
        """
        psi, integral, before = terms
        start, rise = 0.0 if before is None else risk * (self.theta @ before.mT), self.theta @ integral.mT
        cumulative, slope, bend, start_slope = family_at(self.family, start, risk * rise)
        factor, is_curved = risk * slope, not is_linear(self.family)
        if kind in _RATES:
            value = self.theta @ psi.mT
            since = earlier = risk * value * bend / slope
            if kind == "density":
                since, earlier = since - factor * value, earlier - risk * value * (slope - start_slope)
                factor = factor * np.exp(-cumulative)
            forms = [(1, psi), *([(since, integral)] if is_curved or kind == "density" else [])]
        else:
            value, earlier = cumulative / factor if is_curved else rise, 1 - start_slope / slope
            forms = [(1, integral)]
        return factor, value, [*forms, (earlier, before)] if is_curved and before is not None else forms


def log_interval(
    value: np.ndarray, se: np.ndarray, z: float, bias: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """An interval for a quantity that cannot be negative."""
    down, up = reaches(se, z, bias)
    lower = np.where(value > 0, value * np.exp(-down / value), value)
    # As the estimate nears zero, value * exp(z se / value) explodes; hold it where se is about the estimate.
    held = np.maximum(value, up / _WIDEST)
    return lower, np.where(held > 0, held * np.exp(up / held), held)


def reaches(se: np.ndarray, z: float, bias: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """How far an interval goes down and up: `z` standard errors, from the estimate and from it less its `bias`."""
    return z * se + np.maximum(bias, 0), z * se - np.minimum(bias, 0)

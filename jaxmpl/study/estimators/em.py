"""EM-I: the EM algorithm with I-splines of Wang, McMahan, Hudgens and Qureshi (2016).

The event is the first of a Poisson process whose intensity is a sum of splines. The E step shares each
row's expected count among the splines. The M step has `θ` in closed form given `β`, and takes one
Newton step in `β` on what remains. The published algorithm has no exact times: here one is a count of one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from jaxmpl.basis.mspline import checked_order
from jaxmpl.engine.options import checked_knot_option
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError
from jaxmpl.study.estimators.base import Estimate, Table, inverse_or_nan, is_finite_maximum, read_observations
from jaxmpl.study.estimators.rowwise import RowTerms, quantile_knots, row_terms

_PLAIN_STEPS = 5
_TOLERANCE = 1e-9


class _Splines:
    """M-splines and their integrals, from SciPy."""

    def __init__(self, knots: np.ndarray, order: int) -> None:
        padded, self.last = np.pad(knots, order - 1, "edge"), knots[-1]
        self._values = BSpline(padded, np.diag(order / (padded[order:] - padded[:-order])), order - 1)
        self._integrals = self._values.antiderivative()

    def values(self, times: Any) -> np.ndarray:
        return self._values(np.clip(times, 0, self.last))

    def integrals(self, times: Any) -> np.ndarray:
        beyond = np.maximum(np.asarray(times, float) - self.last, 0)[..., None]
        return self._integrals(np.clip(times, 0, self.last)) + beyond * self._values(self.last)


@dataclass(frozen=True)
class SplineEstimate(Estimate):
    """`theta` gives the hazard at `x = 0` on the M-splines with these `knots`."""

    knots: np.ndarray
    theta: np.ndarray
    theta_covariance: np.ndarray
    splines: _Splines

    def hazard(self, times: Any) -> np.ndarray:
        return self.splines.values(times) @ self.theta

    def cumulative_hazard(self, times: Any) -> np.ndarray:
        return self.splines.integrals(times) @ self.theta

    def hazard_se(self, times: Any) -> np.ndarray:
        terms = self.splines.values(times)
        return np.sqrt(np.maximum(np.sum(terms @ self.theta_covariance * terms, axis=-1), 0))


class _Augmented:
    """A position is `β`, then `√θ`, so that no extrapolation can make the hazard negative."""

    def __init__(self, table: Table, splines: _Splines) -> None:
        self.table, self.terms = table, table.x.shape[1]
        self.survived = splines.integrals(table.left)
        self.exposed = splines.integrals(np.where(table.interval, table.right, table.left))
        self.event = np.where(table.exact[:, None], splines.values(table.left), self.exposed - self.survived).clip(0)
        self._exact, self._interval = table.exact, table.interval

    def update(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next position; and at this one, EM's factor for each `θ`, less one."""
        x, weights = self.table.x, self.table.weights
        beta, theta = position[: self.terms], position[self.terms :] ** 2
        risk, d = np.exp(x @ beta + self.table.offset), self.event @ theta
        chance = np.where(self._interval, -np.expm1(-risk * d), np.where(self._exact, risk * d, 1))
        per_unit = weights * (self._interval | self._exact) * risk / chance
        shares = per_unit @ self.event
        counts, at_risk = theta * shares, weights * risk
        exposure = at_risk @ self.exposed
        expected = at_risk * (self.exposed @ (counts / exposure))
        means = (x.T * at_risk) @ self.exposed / exposure
        information = (x.T * expected) @ x - (means * counts) @ means.T
        try:
            step = np.linalg.solve(information, (per_unit * d - expected) @ x)
        except np.linalg.LinAlgError:
            return position * np.nan, shares
        step /= max(1, np.abs(step).max(initial=0))
        theta = counts / ((at_risk * np.exp(x @ step)) @ self.exposed)
        return np.concatenate([beta + step, np.sqrt(theta)]), shares / exposure - 1

    def extrapolated(self, position: np.ndarray) -> np.ndarray:
        """Louis's (1982) estimate of where the EM steps are heading, if the likelihood is higher there."""
        beta, root = np.split(position, [self.terms])
        rows = self.rows(position)
        score = np.append(rows.eta @ self.table.x, rows.a @ self.survived + rows.d @ self.event)
        chain = np.append(np.ones(self.terms), 2 * root)
        information = rows.information(self.table.x, self.survived, self.event) * np.outer(chain, chain)
        information -= np.diag(np.append(0 * beta, 2 * score[self.terms :]))
        if not np.isfinite(information).all():
            return position
        values, vectors = np.linalg.eigh(information)
        step = vectors @ ((score * chain) @ vectors / np.maximum(np.abs(values), 1e-10))
        for size in 0.25 ** np.arange(5):
            if self.rows(position + size * step).loglik >= rows.loglik - 1e-11:
                return position + size * step
        return position

    def rows(self, position: np.ndarray) -> RowTerms:
        theta = position[self.terms :] ** 2
        return row_terms(self.table, position[: self.terms], self.survived @ theta, self.event @ theta)

    def maximize(self, accelerate: bool) -> tuple[np.ndarray, np.ndarray, bool, int]:
        """Iterate until the EM step stands still and no coefficient at zero would grow."""
        size = self.event.shape[1]
        position = np.append(np.zeros(self.terms), np.full(size, (np.exp(-self.table.offset.mean()) / size) ** 0.5))
        for cycle in range(500 if accelerate else 200_000):
            moved, growth = self.update(position)
            theta = position[self.terms :] ** 2
            change = np.max([*np.abs(moved - position)[: self.terms], *growth, *(-growth * theta / theta.sum())])
            if not change > _TOLERANCE or np.abs(position[: self.terms]).max(initial=0) > 30:
                return position, growth, bool(change <= _TOLERANCE), cycle
            position = self.extrapolated(moved) if accelerate and cycle >= _PLAIN_STEPS else moved
        return position, growth, False, cycle + 1


def fit_em(data: Observations, knots: Any = None, order: int = 3, *, accelerate: bool = True) -> Estimate:
    """The maximum likelihood estimate on a monotone spline, with no penalty.

    It supports weights and offsets. Standard errors come from the observed information, with the
    coefficients at zero left out.

    Args:
        data: The observations.
        knots: The number of interior knots, at quantiles of the observed times; or all the knots, from 0.
            The default is 3 up to 200 rows, 5 up to 1,000, and then 7.
        order: Of the M-splines whose integrals are the I-splines.
        accelerate: Whether to extrapolate after each EM step. The optimum is the same; the plain algorithm
            can need a hundred thousand steps to reach it.
    """
    table = read_observations(data, "EM-I")
    times = np.append(table.left[table.left > 0], table.right[table.interval])
    knots = checked_knot_option(knots)
    if knots is None:
        knots = 3 if len(table.left) <= 200 else 5 if len(table.left) <= 1000 else 7
    knots = quantile_knots(times, times.max(), knots) if isinstance(knots, int) else np.asarray(knots, float)
    if knots[0] != 0 or knots[-1] < times.max() or knots[-2] >= times.max():
        raise DataError(f"The knots must start at 0, and the last alone must reach the last time, {times.max():g}.")
    splines = _Splines(knots, checked_order(order))
    augmented, terms = _Augmented(table, splines), table.x.shape[1]
    with np.errstate(all="ignore"):
        position, growth, converged, cycles = augmented.maximize(accelerate)
        beta, theta = position[:terms], position[terms:] ** 2
        # EM only approaches a bound: a coefficient that is still shrinking at the end belongs there.
        free = np.append(np.ones(terms, bool), (growth > -1e-6) & (theta > 1e-9 * theta.sum()))
        theta = theta * free[terms:]
        rows = row_terms(table, beta, augmented.survived @ theta, augmented.event @ theta)
        information = rows.information(table.x, augmented.survived, augmented.event)
        covariance = np.zeros_like(information)
        covariance[np.ix_(free, free)] = inverse_or_nan(information[np.ix_(free, free)])
        shift = np.exp(-(table.center / table.scale) @ beta)
        to_origin = shift * np.hstack([-np.outer(theta, table.center / table.scale), np.eye(len(theta))])
        return SplineEstimate(
            beta / table.scale,
            covariance[:terms, :terms] / np.outer(table.scale, table.scale),
            rows.loglik,
            # Where no row outlives the last spline, its coefficient runs to infinity and the information is singular.
            converged and is_finite_maximum(beta) and bool(np.isfinite(covariance).all()),
            cycles,
            knots,
            shift * theta,
            to_origin @ covariance @ to_origin.T,
            splines,
        )

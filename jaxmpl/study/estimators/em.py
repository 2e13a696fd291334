"""EM-I: the EM algorithm with I-splines of Wang, McMahan, Hudgens and Qureshi (2016).

The event is the first of a Poisson process whose intensity is a sum of splines. The E step shares each
row's expected count among the splines. The M step has `θ` in closed form given `β`, and takes one
Newton step in `β` on what remains. The published algorithm has no exact times: here one is a count of one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from jaxmpl.basis.mspline import checked_order
from jaxmpl.engine.options import checked_knot_option
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError
from jaxmpl.study.estimators.base import Estimate, ScaledTable, inverse_or_nan, is_finite_maximum, read_observations
from jaxmpl.study.estimators.rowwise import RowDerivatives, ascent_step, quantile_knots, row_derivatives

_STEPS_BEFORE_ACCELERATION = 5
_MOST_ACCELERATED_STEPS = 500
_MOST_PLAIN_STEPS = 200_000
_TOLERANCE = 1e-9

# A scaled coefficient of this size is on its way to infinity, so the iteration stops.
_DIVERGED_BETA = 30


class _Splines:
    """M-splines and their integrals, the I-splines, from SciPy. Past the last knot an M-spline keeps its value."""

    def __init__(self, knots: np.ndarray, order: int) -> None:
        padded = np.pad(knots, order - 1, "edge")
        # An M-spline is a B-spline scaled to have an integral of 1.
        scales = order / (padded[order:] - padded[:-order])
        self.last = knots[-1]
        self._values = BSpline(padded, np.diag(scales), order - 1)
        self._integrals = self._values.antiderivative()

    def values(self, times: ArrayLike) -> np.ndarray:
        """Return the M-splines, with a row for each time."""
        return self._values(np.clip(times, 0, self.last))

    def integrals(self, times: ArrayLike) -> np.ndarray:
        """Return the I-splines, with a row for each time."""
        time_past_last = np.maximum(np.asarray(times, float) - self.last, 0)[..., None]
        return self._integrals(np.clip(times, 0, self.last)) + time_past_last * self._values(self.last)


@dataclass(frozen=True)
class SplineEstimate(Estimate):
    """An estimate whose hazard at `x = 0` has the coefficients `theta` on the M-splines with these `knots`."""

    knots: np.ndarray
    theta: np.ndarray
    theta_covariance: np.ndarray
    splines: _Splines

    def hazard(self, times: ArrayLike) -> np.ndarray:
        """Return the baseline hazard at `times`, a sum of M-splines."""
        return self.splines.values(times) @ self.theta

    def cumulative_hazard(self, times: ArrayLike) -> np.ndarray:
        """Return the baseline's cumulative hazard at `times`, a sum of I-splines."""
        return self.splines.integrals(times) @ self.theta

    def hazard_se(self, times: ArrayLike) -> np.ndarray:
        """Return the standard error of the hazard at `times`."""
        values = self.splines.values(times)
        variance = np.sum(values @ self.theta_covariance * values, axis=-1)
        return np.sqrt(np.maximum(variance, 0))


class _Maximum(NamedTuple):
    """Where EM ended, for the scaled covariates. `growth` is the last step's factor for each `θ`, less one."""

    beta: np.ndarray
    theta: np.ndarray
    growth: np.ndarray
    converged: bool
    iterations: int


class _PoissonModel:
    """The data as counts of a Poisson process, and the steps of EM on them.

    A position is `β`, then `√θ`, so that no extrapolation can make the hazard negative.

    Attributes:
        a_basis, d_basis: The matrices whose products with `θ` are each row's `a` and `d`, as in `rowwise.py`.
        exposure_basis: The I-splines at each row's last time, up to which its process is counted.
    """

    def __init__(self, table: ScaledTable, splines: _Splines) -> None:
        self.table = table
        self.n_terms = table.n_terms
        self._exact = table.exact
        self._interval = table.interval
        self.a_basis = splines.integrals(table.left)
        self.exposure_basis = splines.integrals(table.last_time)
        across_interval = self.exposure_basis - self.a_basis
        self.d_basis = np.where(self._exact[:, None], splines.values(table.left), across_interval).clip(0)

    def start(self) -> np.ndarray:
        """Return the position with no effects, and equal `θ` that add up to a cumulative hazard of about 1."""
        n_splines = self.d_basis.shape[1]
        theta = np.exp(-self.table.offset.mean()) / n_splines
        return np.append(np.zeros(self.n_terms), np.full(n_splines, theta**0.5))

    def parameters(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the `β` and the `θ` of a position."""
        return position[: self.n_terms], position[self.n_terms :] ** 2

    def derivatives(self, beta: np.ndarray, theta: np.ndarray) -> RowDerivatives:
        """Return the log-likelihood of the observed data, with each row's derivatives."""
        return row_derivatives(self.table, beta, a=self.a_basis @ theta, d=self.d_basis @ theta)

    def em_step(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the next position, and the growth at this one: EM's factor for each `θ`, less one."""
        x = self.table.x
        weights = self.table.weights
        beta, theta = self.parameters(position)
        risk = np.exp(x @ beta + self.table.offset)
        d = self.d_basis @ theta

        # E step: the expected counts given the data, of each row and of each spline.
        event_likelihood = np.where(self._exact, risk * d, 1)
        event_likelihood = np.where(self._interval, -np.expm1(-risk * d), event_likelihood)
        count_per_d = weights * (self._interval | self._exact) * risk / event_likelihood
        row_counts = count_per_d * d
        count_per_theta = count_per_d @ self.d_basis
        spline_counts = theta * count_per_theta

        # M step for β, with θ profiled out.
        weighted_risk = weights * risk
        exposure = weighted_risk @ self.exposure_basis
        fitted_counts = weighted_risk * (self.exposure_basis @ (spline_counts / exposure))
        mean_x = (x.T * weighted_risk) @ self.exposure_basis / exposure
        information = (x.T * fitted_counts) @ x - (mean_x * spline_counts) @ mean_x.T
        score = (row_counts - fitted_counts) @ x
        try:
            step = np.linalg.solve(information, score)
        except np.linalg.LinAlgError:
            return position * np.nan, count_per_theta
        step /= max(1, np.abs(step).max(initial=0))

        # M step for θ, at the new β.
        next_exposure = (weighted_risk * np.exp(x @ step)) @ self.exposure_basis
        next_theta = spline_counts / next_exposure
        growth = count_per_theta / exposure - 1
        return np.concatenate([beta + step, np.sqrt(next_theta)]), growth

    def extrapolated(self, position: np.ndarray) -> np.ndarray:
        """Return Louis's (1982) estimate of where the EM steps are heading, if the likelihood is higher there."""
        beta, theta = self.parameters(position)
        derivatives = self.derivatives(beta, theta)
        score = derivatives.score(self.table.x, self.a_basis, self.d_basis)
        information = derivatives.information(self.table.x, self.a_basis, self.d_basis)

        # The chain rule, from θ to its square root.
        jacobian = np.append(np.ones(self.n_terms), 2 * position[self.n_terms :])
        information = information * np.outer(jacobian, jacobian)
        information -= np.diag(np.append(0 * beta, 2 * score[self.n_terms :]))
        if not np.isfinite(information).all():
            return position

        step = ascent_step(information, score * jacobian, least_curvature=1e-10)
        for size in 0.25 ** np.arange(5):
            trial = position + size * step
            if self.derivatives(*self.parameters(trial)).loglik >= derivatives.loglik - 1e-11:
                return trial
        return position


def _maximize(model: _PoissonModel, accelerate: bool) -> _Maximum:
    """Iterate until the EM step stands still and no coefficient at zero would grow."""
    most_steps = _MOST_ACCELERATED_STEPS if accelerate else _MOST_PLAIN_STEPS
    position = model.start()
    for iteration in range(most_steps):
        beta, theta = model.parameters(position)
        next_position, growth = model.em_step(position)

        # Any θ that grows counts in full. One that shrinks counts by its share of the hazard.
        beta_change = np.abs(next_position[: model.n_terms] - beta)
        shrinkage = -growth * theta / theta.sum()
        change = np.max([*beta_change, *growth, *shrinkage])
        converged = bool(change <= _TOLERANCE)
        diverged = np.isnan(change) or np.abs(beta).max(initial=0) > _DIVERGED_BETA
        if converged or diverged:
            return _Maximum(beta=beta, theta=theta, growth=growth, converged=converged, iterations=iteration)

        position = next_position
        if accelerate and iteration >= _STEPS_BEFORE_ACCELERATION:
            position = model.extrapolated(position)
    beta, theta = model.parameters(position)
    return _Maximum(beta=beta, theta=theta, growth=growth, converged=False, iterations=most_steps)


def _default_knot_count(n_rows: int) -> int:
    if n_rows <= 200:
        return 3
    if n_rows <= 1000:
        return 5
    return 7


def _place_knots(table: ScaledTable, option: ArrayLike | None) -> np.ndarray:
    """Return all the knots, from the option `knots` of `fit_em`."""
    times = np.append(table.left[table.left > 0], table.right[table.interval])
    count_or_knots = checked_knot_option(option)
    if count_or_knots is None:
        count_or_knots = _default_knot_count(len(table.left))
    last_time = times.max()
    if isinstance(count_or_knots, int):
        knots = quantile_knots(times, last_time, count_or_knots)
    else:
        knots = np.asarray(count_or_knots, float)
    if knots[0] != 0 or knots[-1] < last_time or knots[-2] >= last_time:
        raise DataError(f"The knots must start at 0, and the last alone must reach the last time, {last_time:g}.")
    return knots


def _estimate_at(maximum: _Maximum, model: _PoissonModel, knots: np.ndarray, splines: _Splines) -> SplineEstimate:
    """Add the covariance to a maximum, and put both in the user's units."""
    table = model.table
    # EM only approaches a bound: a coefficient that is still shrinking at the end belongs there.
    theta_is_free = (maximum.growth > -1e-6) & (maximum.theta > 1e-9 * maximum.theta.sum())
    theta = maximum.theta * theta_is_free
    is_free = np.append(np.ones(table.n_terms, bool), theta_is_free)
    free_block = np.ix_(is_free, is_free)

    derivatives = model.derivatives(maximum.beta, theta)
    information = derivatives.information(table.x, model.a_basis, model.d_basis)
    covariance = np.zeros_like(information)
    covariance[free_block] = inverse_or_nan(information[free_block])
    # Where no row outlives the last spline, its coefficient runs to infinity and the information is singular.
    has_covariance = bool(np.isfinite(covariance).all())

    # The delta method, from the baseline at the centre of the covariates to that at x = 0.
    scaled_center = table.center / table.scale
    risk_at_origin = np.exp(-scaled_center @ maximum.beta)
    jacobian = risk_at_origin * np.hstack([-np.outer(theta, scaled_center), np.eye(len(theta))])
    return SplineEstimate(
        beta=maximum.beta / table.scale,
        covariance=table.unscaled_covariance(covariance),
        loglik=derivatives.loglik,
        converged=maximum.converged and is_finite_maximum(maximum.beta) and has_covariance,
        iterations=maximum.iterations,
        knots=knots,
        theta=risk_at_origin * theta,
        theta_covariance=jacobian @ covariance @ jacobian.T,
        splines=splines,
    )


def fit_em(data: Observations, knots: ArrayLike | None = None, order: int = 3, *, accelerate: bool = True) -> Estimate:
    """Return the maximum likelihood estimate on a monotone spline, with no penalty.

    It supports weights and offsets. Standard errors come from the observed information, with the
    coefficients at zero left out.

    Args:
        data: The observations.
        knots: The number of interior knots, at quantiles of the observed times; or all the knots, from 0.
            The default is 3 up to 200 rows, 5 up to 1,000, and then 7.
        order: The order of the M-splines whose integrals are the I-splines.
        accelerate: Whether to extrapolate after each EM step. The optimum is the same; the plain algorithm
            can need a hundred thousand steps to reach it.
    """
    table = read_observations(data, "EM-I")
    all_knots = _place_knots(table, knots)
    splines = _Splines(all_knots, checked_order(order))
    model = _PoissonModel(table, splines)
    with np.errstate(all="ignore"):
        maximum = _maximize(model, accelerate)
        return _estimate_at(maximum, model, all_knots, splines)

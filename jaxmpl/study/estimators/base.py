"""What every comparison estimator takes, a checked table, and what it gives, an `Estimate`."""

import abc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxmpl.engine.solution import Status
from jaxmpl.likelihood.history import refuse_history
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError

# Past this size of a scaled coefficient, a likelihood that rises for ever has gone flat, and so looks converged.
_LARGEST_FINITE_BETA = 10


class ScaledTable(NamedTuple):
    """The rows of positive weight, in float64. The user's covariates are `center + scale * x`."""

    left: np.ndarray
    right: np.ndarray
    x: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    entry: np.ndarray | None
    strata: np.ndarray | None
    cluster: np.ndarray | None
    center: np.ndarray
    scale: np.ndarray

    @property
    def n_terms(self) -> int:
        """The number of covariates."""
        return self.x.shape[1]

    @property
    def exact(self) -> np.ndarray:
        """Whether each row's event time is known exactly."""
        return self.left == self.right

    @property
    def interval(self) -> np.ndarray:
        """Whether each row's event lies between two different, finite times."""
        return np.isfinite(self.right) & (self.left < self.right)

    @property
    def last_time(self) -> np.ndarray:
        """Each row's last finite time: `right` for an interval, and otherwise `left`."""
        return np.where(self.interval, self.right, self.left)

    def unscaled_covariance(self, covariance: np.ndarray) -> np.ndarray:
        """Return the covariance of `β` in the user's units, from one whose first rows are those of the scaled `β`."""
        return covariance[: self.n_terms, : self.n_terms] / np.outer(self.scale, self.scale)


def read_observations(data: Observations, estimator: str, supports: tuple[str, ...] = ()) -> ScaledTable:
    """Check the data, leave out the rows of no weight, and centre and scale the covariates.

    Args:
        data: The user's observations.
        estimator: The estimator's name, for messages.
        supports: Which of `entry`, `strata` and `cluster` the estimator handles.
    """
    _refuse_unsupported(data, estimator, supports)
    used = np.asarray(data.weights) != 0
    left = np.asarray(data.left, float)[used]
    right = np.asarray(data.right, float)[used]
    x = np.asarray(data.x, float)[used]
    weights = np.asarray(data.weights, float)[used]
    offset = np.asarray(data.offset, float)[used]
    entry = _used_rows(data.entry, used)

    start = 0 if entry is None else entry
    left_censored = (left != right) & ((left == 0) | (left == -np.inf))
    left = np.where(left_censored, start, left)

    in_order = (start >= 0) & (start <= left) & (left <= right)
    finite = np.isfinite(left + weights + offset + x.sum(axis=1))
    possible = in_order & finite & (weights > 0)
    if not possible.all():
        row = np.flatnonzero(used)[~possible][0]
        raise DataError(f"Row {row} is impossible: check its times, weight and `x`.")
    if not (np.isfinite(right).any() and (left > start).any()):
        raise DataError(Status.NO_EVENTS.message)

    center = weights @ x / weights.sum()
    scale = np.abs(x - center).max(axis=0)
    has_constant_column = (np.ptp(x, axis=0) == 0).any()
    if has_constant_column or np.linalg.matrix_rank((x - center) / scale) < x.shape[1]:
        raise DataError("A column of `x` is constant, or others determine it. Remove it.")
    return ScaledTable(
        left=left,
        right=right,
        x=(x - center) / scale,
        weights=weights,
        offset=offset,
        entry=entry,
        strata=_used_rows(data.strata, used),
        cluster=_used_rows(data.cluster, used),
        center=center,
        scale=scale,
    )


def _refuse_unsupported(data: Observations, estimator: str, supports: tuple[str, ...]) -> None:
    """Raise `DataError` for a batch, a history, or an optional column that the estimator would ignore."""
    if not isinstance(data, Observations) or data.left.ndim != 1:
        raise DataError(f"{estimator} takes one jaxmpl.Observations, with no batch axis.")
    refuse_history(data, estimator, "Use `jaxmpl.solve` for these data.")
    for name in ("entry", "strata", "cluster"):
        if getattr(data, name) is not None and name not in supports:
            raise DataError(f"{estimator} does not support `{name}`. Use `jaxmpl.solve` for these data.")


def _used_rows(optional_column: ArrayLike | None, used: np.ndarray) -> np.ndarray | None:
    if optional_column is None:
        return None
    return np.asarray(optional_column)[used]


@dataclass(frozen=True)
class Estimate(abc.ABC):
    """An `Estimate` is the fit of a comparison estimator. Its curves are those at `x = 0`.

    Attributes:
        beta: The log hazard ratios.
        covariance: The covariance of `beta`; NaN for an estimator that has none.
        loglik: The estimator's own log-likelihood, without any penalty.
        converged: Whether a finite maximum was reached.
        iterations: The number of iterations that the fit took.
    """

    beta: np.ndarray
    covariance: np.ndarray
    loglik: float
    converged: bool
    iterations: int

    @property
    def se(self) -> np.ndarray:
        """The standard errors of `beta`."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.diagonal(self.covariance))

    @abc.abstractmethod
    def hazard(self, times: ArrayLike) -> np.ndarray:
        """Return the baseline hazard at `times`. Past the data it keeps its last value."""

    @abc.abstractmethod
    def cumulative_hazard(self, times: ArrayLike) -> np.ndarray:
        """Return the baseline's cumulative hazard at `times`."""

    def hazard_se(self, times: ArrayLike) -> np.ndarray:
        """Return the standard error of the hazard at `times`; NaN for an estimator that has none."""
        return np.full(np.shape(times), np.nan)


@dataclass(frozen=True)
class StepEstimate(Estimate):
    """An estimate whose cumulative hazard is a step function.

    Attributes:
        times: The times of the steps.
        jumps: The height of each step.
        strata: The stratum of each step, for a stratified fit.
    """

    times: np.ndarray
    jumps: np.ndarray
    strata: np.ndarray | None = None

    def hazard(self, times: ArrayLike, stratum: int | None = None) -> np.ndarray:
        """Return the hazard that spreads each finite jump over the time since the one before."""
        step_times, jumps = self._steps(stratum)
        kept = (step_times > 0) & (jumps > 0) & (jumps < np.inf)
        rates = np.zeros(1)
        if kept.any():
            rates = jumps[kept] / np.diff(step_times[kept], prepend=0)
        next_step = np.searchsorted(step_times[kept], times)
        return rates[np.minimum(next_step, len(rates) - 1)]

    def cumulative_hazard(self, times: ArrayLike, stratum: int | None = None) -> np.ndarray:
        """Return the sum of the jumps up to each of the `times`, including any jump at that very time."""
        step_times, jumps = self._steps(stratum)
        levels = np.append(0, np.cumsum(jumps))
        return levels[np.searchsorted(step_times, times, side="right")]

    def _steps(self, stratum: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and the jumps of one stratum, or all of them for a fit without strata."""
        if (stratum is None) != (self.strata is None):
            raise DataError("Give `stratum` for a stratified fit, and only then.")
        if stratum is None:
            return self.times, self.jumps
        in_stratum = self.strata == stratum
        return self.times[in_stratum], self.jumps[in_stratum]


def is_finite_maximum(beta: np.ndarray) -> bool:
    """Return whether the coefficients of scaled covariates are small enough to be a maximum, and not on a plateau."""
    return bool(np.all(np.abs(beta) < _LARGEST_FINITE_BETA))


def inverse_or_nan(information: np.ndarray) -> np.ndarray:
    """Return the inverse of a positive definite matrix, and NaN for any other matrix."""
    try:
        inverse_root = np.linalg.inv(np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        return np.full_like(information, np.nan)
    return inverse_root.T @ inverse_root

"""What the comparison estimators take and give."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmpl.engine.solution import Status
from jaxmpl.likelihood.history import refuse_history
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError


class Table(NamedTuple):
    """The rows of positive weight, in float64, with `x` centred and scaled."""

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
    def exact(self) -> np.ndarray:
        return self.left == self.right

    @property
    def interval(self) -> np.ndarray:
        return np.isfinite(self.right) & (self.left < self.right)


def read_observations(data: Observations, estimator: str, supports: tuple[str, ...] = ()) -> Table:
    """Check the data. `supports` lists which of `entry`, `strata` and `cluster` the estimator handles."""
    if not isinstance(data, Observations) or data.left.ndim != 1:
        raise DataError(f"{estimator} takes one jaxmpl.Observations, with no batch axis.")
    refuse_history(data, estimator, "Use `jaxmpl.solve` for these data.")
    used = np.asarray(data.weights) != 0
    optional: dict[str, Any] = {name: getattr(data, name) for name in ("entry", "strata", "cluster")}
    for name, value in optional.items():
        if value is not None and name not in supports:
            raise DataError(f"{estimator} does not support `{name}`. Use `jaxmpl.solve` for these data.")
        optional[name] = None if value is None else np.asarray(value)[used]
    left, right, x, weights, offset = (
        np.asarray(part, float)[used] for part in (data.left, data.right, data.x, data.weights, data.offset)
    )
    entry = 0 if optional["entry"] is None else optional["entry"]
    left = np.where((left != right) & ((left == 0) | (left == -np.inf)), entry, left)
    possible = (entry >= 0) & (entry <= left) & (left <= right) & (weights > 0)
    possible &= np.isfinite(left + weights + offset + x.sum(axis=1))
    if not possible.all():
        raise DataError(f"Row {np.flatnonzero(used)[~possible][0]} is impossible: check its times, weight and `x`.")
    if not (np.isfinite(right).any() and (left > entry).any()):
        raise DataError(Status.NO_EVENTS.message)
    center = weights @ x / weights.sum()
    scale = np.abs(x - center).max(axis=0)
    if (np.ptp(x, axis=0) == 0).any() or np.linalg.matrix_rank((x - center) / scale) < x.shape[1]:
        raise DataError("A column of `x` is constant, or others determine it. Remove it.")
    return Table(left, right, (x - center) / scale, weights, offset, **optional, center=center, scale=scale)


@dataclass(frozen=True)
class Estimate(abc.ABC):
    """A comparison estimator's fit. Curves are those at `x = 0`.

    Attributes:
        beta: The log hazard ratios.
        covariance: Of `beta`; NaN for an estimator that has none.
        loglik: The estimator's own log-likelihood, without any penalty.
        converged: Whether a finite maximum was reached.
        iterations: How many it took.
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
    def hazard(self, times: Any) -> np.ndarray:
        """The baseline hazard. Past the data it keeps its last value."""

    @abc.abstractmethod
    def cumulative_hazard(self, times: Any) -> np.ndarray:
        """The baseline's cumulative hazard."""

    def hazard_se(self, times: Any) -> np.ndarray:
        """The standard error of `hazard`; NaN for an estimator that has none."""
        return np.full(np.shape(times), np.nan)


@dataclass(frozen=True)
class StepEstimate(Estimate):
    """A cumulative hazard that `jumps` at `times`. With strata, `strata` says whose each jump is."""

    times: np.ndarray
    jumps: np.ndarray
    strata: np.ndarray | None = None

    def hazard(self, times: Any, stratum: int | None = None) -> np.ndarray:
        """Each finite jump, spread over the time since the one before."""
        at, jumps = self._steps(stratum)
        kept = (at > 0) & (jumps > 0) & (jumps < np.inf)
        rates = jumps[kept] / np.diff(at[kept], prepend=0) if kept.any() else np.zeros(1)
        return rates[np.minimum(np.searchsorted(at[kept], times), len(rates) - 1)]

    def cumulative_hazard(self, times: Any, stratum: int | None = None) -> np.ndarray:
        at, jumps = self._steps(stratum)
        return np.append(0, np.cumsum(jumps))[np.searchsorted(at, times, side="right")]

    def _steps(self, stratum: int | None) -> tuple[np.ndarray, np.ndarray]:
        if (stratum is None) != (self.strata is None):
            raise DataError("Give `stratum` for a stratified fit, and only then.")
        own = slice(None) if stratum is None else self.strata == stratum
        return self.times[own], self.jumps[own]


def is_finite_maximum(beta: np.ndarray) -> bool:
    """For scaled covariates. A likelihood that rises for ever goes flat, and so looks converged, past this."""
    return bool(np.all(np.abs(beta) < 10))


def inverse_or_nan(information: np.ndarray) -> np.ndarray:
    """The inverse of a positive definite matrix, and NaN for any other."""
    try:
        root = np.linalg.inv(np.linalg.cholesky(information))
    except np.linalg.LinAlgError:
        return np.full_like(information, np.nan)
    return root.T @ root

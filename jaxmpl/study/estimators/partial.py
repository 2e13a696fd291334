"""PL: Cox's partial likelihood, with each interval replaced by its midpoint."""

from typing import NamedTuple

import numpy as np

from jaxmpl.likelihood.observations import Observations
from jaxmpl.study.estimators.base import (
    Estimate,
    StepEstimate,
    Table,
    inverse_or_nan,
    is_finite_maximum,
    read_observations,
)


class _Expansion(NamedTuple):
    loglik: float
    residuals: np.ndarray
    information: np.ndarray
    jumps: np.ndarray


class _RiskSets:
    """Row `i` is at risk at the event times `first[i] ≤ k < stop[i]`, which are numbered through all strata."""

    def __init__(self, table: Table) -> None:
        self.table, self.died = table, np.isfinite(table.right)
        time = np.where(self.died, (table.left + table.right) / 2, table.left)
        strata = np.zeros(len(time), int) if table.strata is None else table.strata
        entry = np.full(len(time), -1.0) if table.entry is None else table.entry
        grid = np.unique(np.append(time, entry))
        enters, ends = (strata.astype(np.int64) * len(grid) + np.searchsorted(grid, part) for part in (entry, time))
        keys, self.tie, self.tied = np.unique(ends[self.died], return_inverse=True, return_counts=True)
        self.strata, self.times = keys // len(grid), grid[keys % len(grid)]
        self.stop = np.searchsorted(keys, ends, side="right")
        self.first = np.minimum(np.searchsorted(keys, enters, side="right"), self.stop - self.died)
        # Efron: the j-th of d tied events meets a risk set that lacks the share j / d of each of them.
        rank = np.argsort(np.argsort(self.tie, kind="stable")) - (np.cumsum(self.tied) - self.tied)[self.tie]
        self.share = (rank / self.tied[self.tie])[:, None]
        self.deaths = np.bincount(self.tie, table.weights[self.died])

    def _totals(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(index, column, len(self.times) + 1) for column in values.T])

    def expand(self, beta: np.ndarray) -> _Expansion:
        x, weights, died, tie = self.table.x, self.table.weights, self.died, self.tie
        eta = x @ beta + self.table.offset
        risk = np.exp(eta)
        moments = (weights * risk)[:, None] * np.column_stack([np.ones(len(x)), x])
        at_risk = np.cumsum((self._totals(self.stop, moments) - self._totals(self.first, moments))[:0:-1], axis=0)[::-1]
        sums = at_risk[tie] - self.share * self._totals(tie, moments[died])[tie]
        weight, means = (self.deaths / self.tied)[tie], sums / sums[:, :1]

        increments = (weight / sums[:, 0])[:, None] * means
        running = np.cumsum(self._totals(tie + 1, increments), axis=0)
        exposure = running[self.stop] - running[self.first]
        exposure[died] -= self._totals(tie, self.share * increments)[tie]
        residuals = risk[:, None] * (exposure[:, 1:] - exposure[:, :1] * x)
        residuals[died] += x[died] - self._totals(tie, means)[tie, 1:] / self.tied[tie, None]
        information = (x.T * (weights * risk * exposure[:, 0])) @ x - (means[:, 1:].T * weight) @ means[:, 1:]
        loglik = weights[died] @ eta[died] - weight @ np.log(sums[:, 0])
        return _Expansion(loglik, weights[:, None] * residuals, information, self.deaths / at_risk[:, 0])


def fit_pl(data: Observations) -> Estimate:
    """Midpoint imputation, the partial likelihood with Efron's rule for ties, and Breslow's baseline.

    It supports entry times, strata, weights, offsets, and clusters, which give a robust covariance.
    With strata, the curves take the keyword `stratum`.
    """
    table = read_observations(data, "PL", ("entry", "strata", "cluster"))
    sets, beta = _RiskSets(table), np.zeros(table.x.shape[1])
    current, iterations, converged = sets.expand(beta), 0, False
    with np.errstate(all="ignore"):
        while not converged and iterations < 50:
            score = current.residuals.sum(axis=0)
            step = inverse_or_nan(current.information) @ score
            if not np.isfinite(step).all():
                break
            converged, iterations = bool(score @ step < 1e-12), iterations + 1
            while not (trial := sets.expand(beta + step)).loglik >= current.loglik - 1e-12 * abs(current.loglik):
                step /= 2
            beta, current = beta + step, trial

    covariance = inverse_or_nan(current.information)
    if table.cluster is not None:
        totals = np.zeros((table.cluster.max() + 1, len(beta)))
        np.add.at(totals, table.cluster, current.residuals @ covariance)
        covariance = totals.T @ totals
    return StepEstimate(
        beta / table.scale,
        covariance / np.outer(table.scale, table.scale),
        float(current.loglik),
        converged and is_finite_maximum(beta),
        iterations,
        sets.times,
        current.jumps * np.exp(-table.center @ (beta / table.scale)),
        None if table.strata is None else sets.strata,
    )

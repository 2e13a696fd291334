"""PL: Cox's partial likelihood, with each interval replaced by its midpoint."""

from typing import NamedTuple

import numpy as np

from jaxmpl.likelihood.observations import Observations
from jaxmpl.study.estimators.base import (
    Estimate,
    ScaledTable,
    StepEstimate,
    inverse_or_nan,
    is_finite_maximum,
    read_observations,
)

_MOST_ITERATIONS = 50


class _Evaluation(NamedTuple):
    """The partial likelihood at one `β`.

    Attributes:
        loglik: Its logarithm.
        residuals: Each row's weighted score residuals. Their sum is the score.
        information: The observed information.
        jumps: Breslow's increments of the baseline's cumulative hazard, one for each event time.
    """

    loglik: float
    residuals: np.ndarray
    information: np.ndarray
    jumps: np.ndarray


class _Maximum(NamedTuple):
    """Where Newton's method ended, for the scaled covariates."""

    beta: np.ndarray
    evaluation: _Evaluation
    converged: bool
    iterations: int


class _PartialLikelihood:
    """The risk sets of a table, and the partial likelihood over them.

    The distinct event times are numbered through all strata. Row `i` is at risk at those with `first[i] ≤ k < stop[i]`.

    Attributes:
        has_event: Whether each row has an event.
        times, strata: Each distinct event time, and its stratum.
        n_tied, event_weight: The number of events at each of those, and their total weight.
        time_index: For each row with an event, the number of its time.
        efron_share: For each row with an event, the share of the tied events that its risk set lacks.
    """

    def __init__(self, table: ScaledTable) -> None:
        self.table = table
        self.has_event = np.isfinite(table.right)
        exit_time = np.where(self.has_event, (table.left + table.right) / 2, table.left)
        entry_time = np.full(len(exit_time), -1.0) if table.entry is None else table.entry
        row_strata = np.zeros(len(exit_time), int) if table.strata is None else table.strata

        # A key is one whole number that sorts by stratum, and within a stratum by time.
        grid = np.unique(np.append(exit_time, entry_time))
        stratum_start = row_strata.astype(np.int64) * len(grid)
        entry_keys = stratum_start + np.searchsorted(grid, entry_time)
        exit_keys = stratum_start + np.searchsorted(grid, exit_time)
        event_keys, self.time_index, self.n_tied = np.unique(
            exit_keys[self.has_event], return_inverse=True, return_counts=True
        )
        self.strata = event_keys // len(grid)
        self.times = grid[event_keys % len(grid)]
        self.event_weight = np.bincount(self.time_index, table.weights[self.has_event])

        self.stop = np.searchsorted(event_keys, exit_keys, side="right")
        after_entry = np.searchsorted(event_keys, entry_keys, side="right")
        # A row whose event comes on entry is still at risk of it.
        self.first = np.minimum(after_entry, self.stop - self.has_event)

        # Efron: the j-th of d tied events meets a risk set that lacks the share j / d of each of them.
        rank = np.argsort(np.argsort(self.time_index, kind="stable"))
        earlier_events = np.cumsum(self.n_tied) - self.n_tied
        rank_in_tie = rank - earlier_events[self.time_index]
        self.efron_share = (rank_in_tie / self.n_tied[self.time_index])[:, None]

    def evaluate(self, beta: np.ndarray) -> _Evaluation:
        """Return the partial likelihood at `β`, with its derivatives.

        Sums are taken of `1` and of `x` together: column 0 of each is the plain sum, and the others are those of `x`.
        """
        x = self.table.x
        weights = self.table.weights
        has_event = self.has_event
        time_index = self.time_index
        eta = x @ beta + self.table.offset
        risk = np.exp(eta)

        # The sums over the risk set at each time, and then over the one that each event meets.
        moments = (weights * risk)[:, None] * np.column_stack([np.ones(len(x)), x])
        at_risk = self._risk_set_sums(moments)
        event_sums = at_risk[time_index] - self.efron_share * self._tie_sums(moments[has_event])
        event_means = event_sums / event_sums[:, :1]
        mean_weight = (self.event_weight / self.n_tied)[time_index]

        # A row's exposure adds up the increments of the hazard over the times at which it was at risk.
        increments = (mean_weight / event_sums[:, 0])[:, None] * event_means
        cumulative = np.cumsum(self._sums_by_time(time_index + 1, increments), axis=0)
        exposure = cumulative[self.stop] - cumulative[self.first]
        exposure[has_event] -= self._tie_sums(self.efron_share * increments)

        residuals = risk[:, None] * (exposure[:, 1:] - exposure[:, :1] * x)
        expected_x = self._tie_sums(event_means)[:, 1:] / self.n_tied[time_index, None]
        residuals[has_event] += x[has_event] - expected_x

        second_moments = (x.T * (weights * risk * exposure[:, 0])) @ x
        squared_means = (event_means[:, 1:].T * mean_weight) @ event_means[:, 1:]
        return _Evaluation(
            loglik=weights[has_event] @ eta[has_event] - mean_weight @ np.log(event_sums[:, 0]),
            residuals=weights[:, None] * residuals,
            information=second_moments - squared_means,
            jumps=self.event_weight / at_risk[:, 0],
        )

    def _sums_by_time(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add up the rows of `values` that share an `index`, which may be one past the last event time."""
        return np.column_stack([np.bincount(index, column, len(self.times) + 1) for column in values.T])

    def _tie_sums(self, event_values: np.ndarray) -> np.ndarray:
        """Return, for each event, the sum of `event_values` over all the events at its time."""
        return self._sums_by_time(self.time_index, event_values)[self.time_index]

    def _risk_set_sums(self, row_values: np.ndarray) -> np.ndarray:
        """Return, for each event time, the sum of `row_values` over the rows at risk. It is added from the end."""
        net_leaving = self._sums_by_time(self.stop, row_values) - self._sums_by_time(self.first, row_values)
        return np.cumsum(net_leaving[:0:-1], axis=0)[::-1]


def _maximize(likelihood: _PartialLikelihood) -> _Maximum:
    """Run Newton's method from `β = 0`, halving any step that lowers the likelihood."""
    beta = np.zeros(likelihood.table.n_terms)
    current = likelihood.evaluate(beta)
    iterations = 0
    converged = False
    with np.errstate(all="ignore"):
        while not converged and iterations < _MOST_ITERATIONS:
            score = current.residuals.sum(axis=0)
            step = inverse_or_nan(current.information) @ score
            if not np.isfinite(step).all():
                break
            converged = bool(score @ step < 1e-12)
            iterations += 1

            least_loglik = current.loglik - 1e-12 * abs(current.loglik)
            trial = likelihood.evaluate(beta + step)
            # Written so that a likelihood of NaN also halves the step.
            while not trial.loglik >= least_loglik:
                step /= 2
                trial = likelihood.evaluate(beta + step)
            beta = beta + step
            current = trial
    return _Maximum(beta=beta, evaluation=current, converged=converged, iterations=iterations)


def _covariance(evaluation: _Evaluation, cluster: np.ndarray | None) -> np.ndarray:
    """Return the inverse information, or with clusters the robust covariance."""
    inverse_information = inverse_or_nan(evaluation.information)
    if cluster is None:
        return inverse_information
    influence = np.zeros((cluster.max() + 1, len(inverse_information)))
    np.add.at(influence, cluster, evaluation.residuals @ inverse_information)
    return influence.T @ influence


def fit_pl(data: Observations) -> Estimate:
    """Fit by midpoint imputation, the partial likelihood with Efron's rule for ties, and Breslow's baseline.

    It supports entry times, strata, weights, offsets, and clusters, which give a robust covariance.
    With strata, the curves take the keyword `stratum`.
    """
    table = read_observations(data, "PL", supports=("entry", "strata", "cluster"))
    likelihood = _PartialLikelihood(table)
    maximum = _maximize(likelihood)
    covariance = _covariance(maximum.evaluation, table.cluster)
    beta = maximum.beta / table.scale
    risk_at_origin = np.exp(-table.center @ beta)
    return StepEstimate(
        beta=beta,
        covariance=table.unscaled_covariance(covariance),
        loglik=float(maximum.evaluation.loglik),
        converged=maximum.converged and is_finite_maximum(maximum.beta),
        iterations=maximum.iterations,
        times=likelihood.times,
        jumps=maximum.evaluation.jumps * risk_at_origin,
        strata=None if table.strata is None else likelihood.strata,
    )

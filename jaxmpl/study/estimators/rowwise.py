"""The full likelihood and its derivatives in closed form, for the estimators with a smooth baseline.

As in the engine, a row's log-likelihood is a function of three numbers. `η` is its linear predictor, and `a` is the
baseline's cumulative hazard at `left`. `d` is the rise of that from `left` to `right`, or the baseline hazard at an
exact time.

    right-censored    -exp(η) a
    exact             -exp(η) a + η + log d
    interval          -exp(η) a + log(1 - exp(-exp(η) d))
"""

from typing import NamedTuple

import numpy as np

from jaxmpl.study.estimators.base import ScaledTable


class RowDerivatives(NamedTuple):
    """The log-likelihood, and each row's weighted derivatives. A field is named for the variables of its derivative.

    The second derivative in `η` and `a` equals the first in `a`. The others that involve `a` are zero.
    """

    loglik: float
    eta: np.ndarray
    a: np.ndarray
    d: np.ndarray
    eta_eta: np.ndarray
    eta_d: np.ndarray
    d_d: np.ndarray

    def score(self, x: np.ndarray, a_gradient: np.ndarray, d_gradient: np.ndarray) -> np.ndarray:
        """Return the score in `β` and the baseline's coefficients, given the gradients of `a` and `d` in those."""
        return np.append(self.eta @ x, self.a @ a_gradient + self.d @ d_gradient)

    def information(self, x: np.ndarray, a_gradient: np.ndarray, d_gradient: np.ndarray) -> np.ndarray:
        """Return the information on `β` and the baseline's coefficients, were `a` and `d` linear in those."""
        beta_block = (x.T * self.eta_eta) @ x
        cross_block = (x.T * self.a) @ a_gradient + (x.T * self.eta_d) @ d_gradient
        baseline_block = (d_gradient.T * self.d_d) @ d_gradient
        return -np.block([[beta_block, cross_block], [cross_block.T, baseline_block]])


def row_derivatives(table: ScaledTable, beta: np.ndarray, a: np.ndarray, d: np.ndarray) -> RowDerivatives:
    """Return the log-likelihood and its derivatives at `β` and each row's `a` and `d`."""
    exact = table.exact
    interval = table.interval
    weights = table.weights
    eta = table.x @ beta + table.offset
    risk = np.exp(eta)

    # The two factors that an event adds to the likelihood. Each is 1 in the rows of another kind.
    exact_hazard = np.where(exact, d, 1)
    rise = risk * d
    event_probability = np.where(interval, -np.expm1(-rise), 1)

    # The derivative of log(event_probability) in `rise`, and the derivative of `rise * survival_odds` in `rise`.
    survival_odds = interval * (1 - event_probability) / event_probability
    curvature = survival_odds * (1 - rise / event_probability)
    return RowDerivatives(
        loglik=float(weights @ (exact * eta + np.log(exact_hazard * event_probability) - risk * a)),
        eta=weights * (exact + rise * survival_odds - risk * a),
        a=-weights * risk,
        d=weights * (exact / exact_hazard + risk * survival_odds),
        eta_eta=weights * (rise * curvature - risk * a),
        eta_d=weights * risk * curvature,
        d_d=-weights * (exact / exact_hazard**2 + risk**2 * survival_odds / event_probability),
    )


def ascent_step(information: np.ndarray, score: np.ndarray, least_curvature: float) -> np.ndarray:
    """Return Newton's step with each eigenvalue made positive, so that it climbs where the objective is not concave."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    curvatures = np.maximum(np.abs(eigenvalues), least_curvature)
    return eigenvectors @ (score @ eigenvectors / curvatures)


def quantile_knots(times: np.ndarray, last: float, count: int) -> np.ndarray:
    """Return the knots 0, up to `count` distinct quantiles of `times`, and `last`."""
    interior = np.quantile(times, np.arange(1, count + 1) / (count + 1))
    knots = np.unique(np.concatenate([[0], interior, [last]]))
    apart_from_next = np.append(np.diff(knots) > 1e-9 * last, True)
    return knots[apart_from_next | (knots == 0)]

"""The record `model.frailty`: the variance, and each cluster's frailty."""

import functools
import math

import numpy as np
import pandas as pd

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.inference.laws.frailty.posterior import Frailties, settings_of
from jaxmpl.inference.laws.frailty.variance import VarianceProfile
from jaxmpl.inference.row_terms import projected_scores
from jaxmpl.laws.frailty.settings import FRAILTY


class FrailtyEstimate:
    """What `model.frailty` is.

    Attributes:
        distribution: `"gamma"` or `"lognormal"`.
        entry: `"conditional"` or `"unconditional"`, as `frailty_entry` was.
        variance: Of a gamma frailty, whose mean is 1; or of the logarithm of a log-normal one, whose mean is 0.
        se: Its standard error, by the model's kind of covariance. At a variance of zero there is none, and it is NaN.
    """

    def __init__(self, fitted: Fitted) -> None:
        solution = fitted.solution
        self._fitted = fitted
        self._profile: VarianceProfile = fitted.record
        self.entry = settings_of(solution).entry
        self.distribution = settings_of(solution).distribution
        self.variance = float(solution.frailty_variance)
        self.se = float(solution.frailty_se) or math.nan

    @property
    def lower(self) -> float:
        """Of the variance's 95% interval."""
        return self.interval()[0]

    @property
    def upper(self) -> float:
        """Of the variance's 95% interval."""
        return self.interval()[1]

    @property
    def p(self) -> float:
        """Of the likelihood ratio test of no frailty: half the tail of χ², since a variance cannot be negative."""
        return math.erfc(math.sqrt(self._profile.statistic / 2)) / 2

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The variances that a likelihood ratio test would not reject. It starts at zero if zero is among them."""
        return self._profile.limits(level)

    @functools.cached_property
    def values(self) -> pd.DataFrame:
        """`posterior`, with 95% intervals."""
        return self.posterior()

    def posterior(self, level: float = 0.95) -> pd.DataFrame:
        """Each cluster's frailty, as a factor on the risk: its posterior mean, `estimate`, and `lower` and `upper`.

        The intervals allow for the uncertainty of the other estimates. `rows` counts the cluster's rows.
        """
        z, training = normal_quantile(level), self._fitted.rows_for("Each cluster's frailty")
        found, sample = training.cluster_terms.details.frailties, training.sample
        lower, median, upper = _quantiles(found, [(1 - level) / 2, 0.5, (1 + level) / 2])
        unsure = z * _sd_from_estimates(training, np.asarray(self._fitted.solution.covariance))
        lower, upper = median - np.hypot(median - lower, unsure), median + np.hypot(upper - median, unsure)
        columns = {"estimate": found.mean, "lower": np.exp(lower), "upper": np.exp(upper)}
        table = pd.DataFrame(columns | {"rows": np.bincount(np.asarray(sample.data.cluster))}, sample.groups)
        # Nothing is known of a cluster whose rows all end where they enter.
        return table[np.bincount(np.asarray(sample.data.cluster), sample.data.weights) > 0]

    def __repr__(self) -> str:
        return self.describe()

    def describe(self, level: float = 0.95) -> str:
        """In one line."""
        name = {"gamma": "Gamma frailty: variance", "lognormal": "Log-normal frailty: variance of its logarithm"}
        head = f"{name[self.distribution]} {self.variance:.3g}"
        if not np.isnan(settings_of(self._fitted.solution).variance):
            return f"{head}, as given."
        if not self._fitted.converged:
            return f"{head} when the fit stopped."
        lower, upper = self.interval(level)
        p = "p < 0.001" if self.p < 0.001 else f"p = {self.p:.2g}"
        return f"{head} ({100 * level:g}% interval {lower:.3g} to {upper:.3g}); {p} for no frailty."


def _quantiles(found: Frailties, chances: list[float]) -> list[np.ndarray]:
    """Of `log w`, by a cubic through the distribution function at four nodes."""
    from scipy.special import ndtri

    shares, rows = np.pad(found.shares, ((0, 0), (1, 1))), np.arange(len(found.shares))[:, None]
    # The trapezoidal rule up to each node, with Euler and Maclaurin's correction for its end.
    below = np.cumsum(found.shares, axis=1) - found.shares / 2 - (shares[:, 2:] - shares[:, :-2]) / 24
    quantiles = []
    for chance in chances:
        near = np.clip(np.argmax(below >= chance, axis=1), 2, below.shape[1] - 2)[:, None] + np.arange(-2, 2)
        # On the probit scale it is nearly straight, so it can be inverted by the same rule.
        x, y = ndtri(below[rows, near].clip(1e-15, 1 - 1e-15)) - ndtri(chance), found.log_frailty[rows, near]
        with np.errstate(all="ignore"):
            factors = np.where(np.eye(4, dtype=bool), 1, x[:, None, :] / (x[:, None, :] - x[:, :, None]))
            cubic = np.sum(np.prod(factors, axis=2) * y, axis=1)
        quantiles.append(np.fmin(np.fmax(cubic, y[:, 0]), y[:, -1]))
    return quantiles


def _sd_from_estimates(training: Training, covariance: np.ndarray) -> np.ndarray:
    """Of each cluster's mean `log w`. In large clusters, that of the baseline's level is most of the uncertainty."""
    found, tilts = training.cluster_terms.details
    data = training.sample.data
    params = training.solution.params
    scale = np.sqrt(np.where(np.diagonal(covariance) > 0, np.diagonal(covariance), 1))
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance / scale / scale[:, None]))
    root = scale[:, None] * vectors * np.sqrt(values.clip(0))
    moves = np.zeros((len(found.mean), len(root)))
    np.add.at(
        moves,
        np.asarray(data.cluster),
        np.asarray(data.weights)[:, None] * projected_scores(training.rows.design, tilts, params, root),
    )
    if sd := float(params.extra[FRAILTY][0]):
        # `log w` is `σ z`, so it also moves with `σ` directly.
        moves += np.sum(found.shares * found.log_frailty, axis=1)[:, None] / sd * root[-1]
    return np.linalg.norm(moves, axis=1)

"""The record `model.cure` gives the odds of being susceptible, and the share cured."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxmpl.engine.wald import normal_quantile, symmetric_table
from jaxmpl.frames.formulas.law_formula import LawFormula
from jaxmpl.frames.layout import Layout
from jaxmpl.frames.new_data.row_labels import row_labels, with_labels
from jaxmpl.hazards.families import Transformation
from jaxmpl.inference.fitted import Fitted, Training
from jaxmpl.laws.cure import CURE
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, warn
from jaxmpl.tables.libraries import as_frame


class Cured(NamedTuple):
    """This is a cure model's record of its sample.

    Attributes:
        plateau: Whether the data show one.
        share: The mean share cured.
        gradient: The gradient of that mean in the coefficients of being susceptible.
    """

    plateau: bool
    share: float
    gradient: np.ndarray


def formula_of(layout: Layout) -> LawFormula:
    """Return the formula for being susceptible."""
    assert layout.law_formula is not None
    return layout.law_formula


def cured_of(training: Training, plateau: bool) -> Cured:
    """Average the share cured over the fit's subjects."""
    sample = training.sample
    x = np.c_[np.ones(len(sample.weights)), sample.data.law_x]
    weights = sample.weights * sample.firsts()
    shares = expit(-x @ training.solution.block(CURE))
    gradient = -(weights * shares * (1 - shares)) @ x / weights.sum()
    return Cured(plateau=plateau, share=float(np.average(shares, weights=weights)), gradient=gradient)


class CureEstimate:
    """This record, `model.cure`, is the fitted logistic model for being susceptible.

    Attributes:
        identified: Whether the follow-up shows a plateau. If not, the share cured may be as low as zero.
        horizon: The time by which every susceptible subject is taken to have had the event.
    """

    def __init__(self, fitted: Fitted) -> None:
        solution = fitted.solution
        self._layout = fitted.layout
        self._terms = formula_of(fitted.layout)
        self._cured: Cured = fitted.record
        self._converged = fitted.converged
        self._beta = np.asarray(solution.block(CURE))
        last_block = slice(-len(self._beta), None)
        self._covariance = np.asarray(solution.covariance)[last_block, last_block]
        self.identified = self._cured.plateau
        self.horizon = float(solution.law.horizon)

    @property
    def coef(self) -> pd.Series:
        """`Intercept` is the log odds of being susceptible at covariates of zero. The rest are log odds ratios."""
        return pd.Series(self._terms.uncentering() @ self._beta, self._terms.names, name="coef")

    @property
    def se(self) -> pd.Series:
        """These are the standard errors of `coef`."""
        return pd.Series(self._se(self._terms.uncentering()), self._terms.names, name="se")

    def cov(self) -> pd.DataFrame:
        """Return the covariance of `coef`."""
        matrix = self._terms.uncentering()
        return pd.DataFrame(matrix @ self._covariance @ matrix.T, self._terms.names, self._terms.names)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a table like that of `Model.summary`, with the odds ratios of being susceptible."""
        self._warn()
        return self._table(level)

    def fraction(self, newdata: object = None, level: float = 0.95) -> pd.DataFrame:
        """Return the share cured among subjects like each `row`, as `estimate`, `se`, `lower` and `upper`.

        With no rows, it is the mean over those of the fit. Where it is not `identified`, `se` is NaN and `lower` is 0.
        """
        self._warn()
        table = self._fraction(newdata, level)
        if newdata is None:
            return table
        return with_labels(table, row_labels(self._layout, newdata, names=self._terms.covariates.columns))

    def __repr__(self) -> str:
        return self.describe()

    def describe(self, level: float = 0.95) -> str:
        """Return the share cured and its interval, in one line."""
        if not self.identified:
            return "Share cured: not identified, as the follow-up shows no plateau."
        if not self._converged:
            return "Share cured: not known, as the fit did not converge."
        _, estimate, _, lower, upper = self._fraction(None, level).iloc[0]
        whose = ", on average" if len(self._beta) > 1 else ""
        return f"Share cured{whose}: {estimate:.1%} ({100 * level:g}% interval {lower:.1%} to {upper:.1%})."

    def _table(self, level: float) -> pd.DataFrame:
        return symmetric_table(self._terms.names, self.coef, self.se, level, Transformation(1))

    @np.errstate(all="ignore")
    def _fraction(self, newdata: object, level: float) -> pd.DataFrame:
        """Return the table of `fraction`, whose intervals are built on the log odds of being cured."""
        z = normal_quantile(level)
        if newdata is None:
            mean = self._cured.share
            log_odds = np.log([mean]) - np.log1p(-mean)
            gradient = self._cured.gradient[None] / (mean * (1 - mean))
        else:
            gradient = -self._design(newdata)
            log_odds = gradient @ self._beta
        log_odds_se = self._se(gradient)
        # A coefficient that ran off leaves a standard error of zero, or none.
        reach = np.where(log_odds_se > 0, z * log_odds_se, np.inf)
        estimate = _probability(log_odds)
        table = pd.DataFrame(
            {
                "row": np.arange(len(gradient)),
                "estimate": estimate,
                "se": estimate * (1 - estimate) * log_odds_se,
                "lower": np.nan_to_num(_probability(log_odds - reach)),
                "upper": np.nan_to_num(_probability(log_odds + reach), nan=1),
            }
        )
        if not self.identified:
            return table.assign(se=np.nan, lower=0.0)
        return table

    def _design(self, newdata: object) -> np.ndarray:
        """Return the new rows' columns in the logistic model, after a column of ones."""
        frame = as_frame(newdata)
        if frame.shape == (0, 0) and len(self._beta) == 1:
            # With only an intercept, an empty table stands for one subject.
            frame = pd.DataFrame(index=[0])
        if len(frame) == 0:
            raise DataError("The new data have no rows.")
        return np.c_[np.ones(len(frame)), self._terms.matrix(frame)]

    def _se(self, contrasts: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.sum(contrasts @ self._covariance * contrasts, axis=1))

    def _warn(self) -> None:
        if not self.identified:
            warn(
                "The share cured is not identified, as the follow-up shows no plateau. It may be as low as zero, and "
                "the odds ratios of being susceptible are not to be trusted.",
                ConvergenceWarning,
            )


def _probability(log_odds: np.ndarray) -> np.ndarray:
    return np.exp(-np.logaddexp(0, -log_odds))

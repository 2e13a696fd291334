"""The records of a fit: what is saved, and what rests on the subjects' rows."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmpl.compiling import Compiled
from jaxmpl.engine.covariance import sandwich_of
from jaxmpl.engine.options import COVARIANCES, Options
from jaxmpl.engine.size_classes import Padding
from jaxmpl.engine.solution import Solution
from jaxmpl.engine.wald import symmetric_table
from jaxmpl.errors import DataError, check_choice
from jaxmpl.frames.populations import read_population
from jaxmpl.frames.sample import Layout, Sample
from jaxmpl.inference.row_terms import RowTerms, outer_sum, projected_scores, row_terms

_sandwich = Compiled(sandwich_of)


@dataclass(frozen=True)
class Training:
    """The rows, and the engine's own `solution` for them: Bayesian, and on the sample's scaled weights."""

    sample: Sample
    options: Options
    solution: Solution

    def covariance(self, kind: str) -> Any:
        """Of all the parameters."""
        check_choice("covariance", kind, COVARIANCES)
        if kind == "bayesian":
            return np.asarray(self.solution.covariance)
        if kind == "robust":
            return outer_sum(self.projected_scores(np.asarray(self.solution.covariance)), self.sample.data)
        padding = Padding(self.sample.data, self.options)
        with jax.enable_x64(True):
            found = _sandwich(padding.data(), *padding.estimate(self.solution))
        real = padding.real(self.solution.params)
        return np.asarray(found)[np.ix_(real, real)]

    @functools.cached_property
    def rows(self) -> RowTerms:
        return row_terms(self.sample.data, self.solution)

    @property
    def strata(self) -> np.ndarray:
        data = self.sample.data
        return np.zeros(len(data.left), int) if data.strata is None else np.asarray(data.strata)

    def projected_scores(self, matrix: np.ndarray) -> np.ndarray:
        """Each row's unweighted score in all the parameters, times `matrix`."""
        return projected_scores(self.sample.data, self.rows, self.solution.params, matrix)

    def influence(self) -> np.ndarray:
        """The change in `β` for each unit of a row's weight, at fixed λ."""
        return self.projected_scores(np.asarray(self.solution.covariance)[:, : self.solution.params.beta.size])


@dataclass(frozen=True)
class Fitted:
    """All that prints and predicts, and is saved; and the `training` rows, which a loaded model lacks.

    `solution` has the kind of `covariance` named, and the user's scale of weights.
    """

    layout: Layout
    solution: Solution
    covariance: str
    rule: str | None
    counts: dict[str, int]
    converged: bool
    notes: list[str]
    training: Training | None = None

    @property
    def terms(self) -> pd.Index:
        """The names of the coefficients."""
        return pd.Index(self.layout.covariates.names, name="term")

    def summary(self, level: float) -> pd.DataFrame:
        solution = self.solution
        return symmetric_table(self.terms, solution.params.beta, solution.se, level, solution.family)

    def rows_for(self, purpose: str) -> Training:
        """The training rows, or an error that says what needed them."""
        if self.training is None:
            raise DataError(f"{purpose} needs the original data, which a saved model does not hold. Fit it again.")
        return self.training

    def sound_rows_for(self, purpose: str) -> Training:
        """`rows_for`, if the fit converged."""
        if not self.converged:
            raise DataError(f"{purpose} cannot be trusted, as the fit did not converge. {self.notes[0]}")
        return self.rows_for(purpose)

    def population(self, population: Any = None, weights: str | None = None) -> tuple[pd.DataFrame, np.ndarray]:
        """The covariates and weights of a population to average over: by default, the rows of the fit."""
        if population is not None:
            return read_population(population, weights)
        if weights is not None:
            raise DataError("`weights` names a column of `population`, so give that too.")
        sample = self.rows_for("Averaging over the fit's own rows").sample
        return sample.frame(), sample.weights

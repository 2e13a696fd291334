"""The records of a fit: what is saved, and what rests on the subjects' rows."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmpl.engine.compiling import Compiled
from jaxmpl.engine.covariance import convert_covariance
from jaxmpl.engine.options import COVARIANCES, Options
from jaxmpl.engine.solution import Solution
from jaxmpl.engine.wald import symmetric_table
from jaxmpl.errors import DataError, check_choice
from jaxmpl.frames.populations import read_population
from jaxmpl.frames.sample import Layout, Sample
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.derivatives import RowDerivatives, row_derivatives
from jaxmpl.likelihood.design import Block, design, scalars_of
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.padding import padded
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.row_model import BASELINE, Scalars

_convert_covariance = Compiled(convert_covariance)


class RowTerms(NamedTuple):
    """Each row's share of a fit, in the user's units: what residuals and score tests are made of."""

    design: Block
    scalars: Scalars
    derivatives: RowDerivatives


@Compiled
def _row_terms(data: Observations, solution: Solution) -> RowTerms:
    block = design(solution.row_model, classify(data), solution.basis)
    scalars, ones = scalars_of(block, solution.params), jnp.ones_like(block.weights)
    return RowTerms(block, scalars, row_derivatives(solution.row_model, block._replace(weights=ones), ones, scalars))


def row_terms(data: Observations, solution: Solution) -> RowTerms:
    """Unweighted, as NumPy arrays, for any rows that have the solution's `center`."""
    with jax.enable_x64(True):
        found = _row_terms(padded(data), solution)
    return jax.tree.map(lambda part: np.asarray(part)[..., : len(data.left)], found)


def projected_scores(data: Observations, rows: RowTerms, params: Params, matrix: np.ndarray) -> np.ndarray:
    """Each row's unweighted score in all the parameters, times `matrix`, without a column for every stratum."""
    matrices, first = rows.design.matrices, rows.derivatives.first
    scores = {name: np.asarray(matrices[name] * first[name]).T for name in matrices}
    of_theta = np.asarray(sum(scores[name] for name in BASELINE if name in scores))
    terms, end = params.beta.size, params.beta.size + params.theta.size
    result = np.hstack([scores[name] for name in ("eta", *params.extra)]) @ np.vstack([matrix[:terms], matrix[end:]])
    for stratum, block in enumerate(np.split(matrix[terms:end], data.n_strata)):
        own = slice(None) if data.strata is None else np.asarray(data.strata) == stratum
        result[own] += of_theta[own] @ block
    return result


@dataclass(frozen=True)
class Training:
    """The rows, and the engine's own `solution` for them: Bayesian, and on the sample's scaled weights."""

    sample: Sample
    options: Options
    solution: Solution

    def covariance(self, kind: str) -> np.ndarray:
        """Of all the parameters."""
        check_choice("covariance", kind, COVARIANCES)
        if kind == "bayesian":
            return np.asarray(self.solution.covariance)
        with jax.enable_x64(True):
            return np.asarray(_convert_covariance(padded(self.sample.data), self.solution, kind))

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

"""The two halves of a model: what is saved, and what rests on the subjects' rows."""

import functools
from dataclasses import dataclass

import jax
import numpy as np

from jaxmpl.analysis.sample import Layout, Sample
from jaxmpl.engine.compiling import Compiled
from jaxmpl.engine.covariance import COVARIANCES, convert_covariance
from jaxmpl.engine.observations import Observations
from jaxmpl.engine.options import Options, check_choice
from jaxmpl.engine.padding import pad, padded_size
from jaxmpl.engine.rowwise import RowTerms, row_terms
from jaxmpl.engine.solution import Solution

_convert_covariance, _row_terms = Compiled(convert_covariance), Compiled(row_terms)


@dataclass(frozen=True)
class Fitted:
    """All that prints and predicts. `solution` has the kind of `covariance` named, and the user's scale of weights."""

    layout: Layout
    solution: Solution
    covariance: str
    rule: str | None
    counts: dict[str, int]
    converged: bool
    notes: list[str]


@dataclass(frozen=True)
class Training:
    """The rows, and the engine's own `solution` for them: Bayesian, and on the sample's scaled weights."""

    sample: Sample
    options: Options
    solution: Solution

    def covariance(self, kind: str) -> np.ndarray:
        """Of `β` and `θ`."""
        check_choice("covariance", kind, COVARIANCES)
        if kind == "bayesian":
            return np.asarray(self.solution.covariance)
        data = self.sample.data
        with jax.enable_x64(True):
            return np.asarray(_convert_covariance(pad(data, padded_size(len(data.left))), self.solution, kind))

    @functools.cached_property
    def rows(self) -> RowTerms:
        return terms_of(self.sample.data, self.solution)

    @property
    def strata(self) -> np.ndarray:
        data = self.sample.data
        return np.zeros(len(data.left), int) if data.strata is None else np.asarray(data.strata)

    def projected_scores(self, matrix: np.ndarray) -> np.ndarray:
        """Each row's unweighted score in `β` and `θ`, times `matrix`, without a column for every stratum."""
        data, rows = self.sample.data, self.rows
        terms, slopes = data.x.shape[1], rows.derivatives
        result = np.array((data.x - data.center) * slopes.l_eta[:, None] @ matrix[:terms])
        theta_scores = rows.survived * slopes.l_a[:, None] + rows.event * slopes.l_d[:, None]
        for stratum, block in enumerate(np.split(matrix[terms:], data.n_strata)):
            own = self.strata == stratum
            result[own] += theta_scores[own] @ block
        return result


def terms_of(data: Observations, solution: Solution) -> RowTerms:
    """`row_terms` in float64, as NumPy arrays."""
    with jax.enable_x64(True):
        found = _row_terms(pad(data, padded_size(len(data.left))), solution)
    return jax.tree.map(lambda part: np.asarray(part)[: len(data.left)], found)

"""Each row's share of a fit, in the user's units: what residuals, robust errors and score tests are made of."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.arrays import replace_fields
from jaxmpl.basis.base import Basis
from jaxmpl.compiling import Compiled
from jaxmpl.engine.options import MAX_STRATA
from jaxmpl.engine.size_classes import ROWS, TERMS, at_least, for_evaluation, grown, widened
from jaxmpl.engine.solution import Solution
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.derivatives import RowDerivatives, row_derivatives
from jaxmpl.likelihood.design import Block, design, scalars_of
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.padding import pad, take_rows
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.row_model import BASELINE, RowModel, Scalars


class RowTerms(NamedTuple):
    """The rows run along the last axis of every array."""

    design: Block
    scalars: Scalars
    derivatives: RowDerivatives


def row_terms(data: Observations, solution: Solution) -> RowTerms:
    """Unweighted, as NumPy arrays, for any rows that have the solution's `center`.

    One program serves any number of rows and strata, and most numbers of columns and knots.
    """
    (count, terms), (beta, theta), step = data.x.shape, (solution.params.beta, solution.params.theta), ROWS[0]
    basis, bases, width = for_evaluation(solution.basis), theta.shape[-1], at_least(terms, TERMS)
    size = bases + len(basis.knots) - len(solution.basis.knots)
    params = Params(grown(beta, width), grown(np.atleast_2d(theta), MAX_STRATA, size), solution.params.extra)
    strata = np.zeros(count, np.int32) if data.strata is None else data.strata
    whole = widened(replace_fields(data, strata=strata), width, MAX_STRATA)
    parts = (pad(take_rows(whole, slice(first, first + step)), step) for first in range(0, count, step))
    with jax.enable_x64(True):
        found = [_row_terms(part, solution.row_model, basis, params) for part in parts]
    rows = jax.tree.map(lambda *parts: (np.asarray(*parts) if count <= step else np.hstack(parts))[..., :count], *found)
    real = {"eta": terms} | dict.fromkeys(BASELINE, bases)
    matrices = {name: matrix[: real.get(name)] for name, matrix in rows.design.matrices.items()}
    return rows._replace(design=rows.design._replace(matrices=matrices))


@Compiled
def _row_terms(data: Observations, model: RowModel, basis: Basis, params: Params) -> RowTerms:
    block = design(model, classify(data), basis)
    scalars, ones = scalars_of(block, params), jnp.ones_like(block.weights)
    return RowTerms(block, scalars, row_derivatives(model, block._replace(weights=ones), ones, scalars))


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


def outer_sum(scores: np.ndarray, data: Observations) -> np.ndarray:
    """`Σ s sᵀ` over clusters, from unweighted rows. Without clusters, a weight counts independent subjects."""
    weights = np.asarray(data.weights)
    scores = np.where(weights[:, None] > 0, scores, 0)
    if data.cluster is None:
        return (scores.T * weights) @ scores
    totals = np.stack([np.bincount(data.cluster, column * weights) for column in scores.T])
    return totals @ totals.T

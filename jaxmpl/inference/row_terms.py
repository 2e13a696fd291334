"""Each row's share of a fit, in the user's units: what residuals, robust errors and score tests are made of."""

import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmpl.basis.base import Basis
from jaxmpl.engine.options import MAX_STRATA
from jaxmpl.engine.size_classes import ROWS, for_evaluation, grown, widened
from jaxmpl.engine.solution import Solution
from jaxmpl.inference.mixtures.posterior import Frailties, posterior_of
from jaxmpl.inference.stretches import Stretches, along_paths, whole_rows
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.cure import CURE
from jaxmpl.likelihood.derivatives import RowDerivatives, row_derivatives
from jaxmpl.likelihood.design import Block, design, scalars_of
from jaxmpl.likelihood.frailty.model import FRAILTY, FrailtyModel
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.padding import pad, take_rows
from jaxmpl.likelihood.params import Params
from jaxmpl.likelihood.row_model import BASELINE, RowModel, Scalars
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.tiers import Tiered

T = TypeVar("T")

_ROWS_AT_ONCE, _MEASUREMENTS_AT_ONCE = 2**14, 2**16


class RowTerms(NamedTuple):
    """The rows run along the last axis of every array."""

    design: Block
    scalars: Scalars
    derivatives: RowDerivatives


class Part(NamedTuple):
    """Some of the rows, with their terms, and the stretches of time that make up each of the baseline's scalars."""

    data: Observations
    rows: RowTerms
    stretches: dict[str, Stretches]


def in_parts(data: Observations, solution: Solution) -> Iterator[Part]:
    """Unweighted, as NumPy arrays, for any rows that have the solution's `center`; few enough at a time to be cheap."""
    if isinstance(solution.row_model, FrailtyModel):
        return iter(with_frailties(data, solution).parts)
    return _independent_parts(data, solution)


class Shared(NamedTuple):
    """The parts of rows that share frailties, with their `tilts` (see `Averaged`), and the clusters' posteriors."""

    parts: list[Part]
    tilts: Scalars
    frailties: Frailties


def with_frailties(data: Observations, solution: Solution) -> Shared:
    """The derivatives are posterior means. The scalar `frailty` is the logarithm of the frailty's posterior mean."""
    params = Params(solution.params.beta, solution.params.theta)
    parts = list(
        _independent_parts(data, replace_fields(solution, params=params, row_model=solution.row_model.plain()))
    )
    design, scalars = _side_by_side(
        [(part.rows.design._replace(matrices={}, drifts=None), part.rows.scalars) for part in parts]
    )
    found, frailties = posterior_of(data, solution, design, scalars)
    ends = np.cumsum([0, *(len(part.data.left) for part in parts)])
    for index, (part, rows) in enumerate(zip(parts, map(slice, ends, ends[1:]), strict=True)):
        derivatives, _, mean = jax.tree.map(operator.itemgetter(rows), found)
        ones: Any = {FRAILTY: np.ones((1, len(mean)))}
        block = part.rows.design._replace(matrices=part.rows.design.matrices | ones)
        own: Any = part.rows.scalars | {FRAILTY: np.log(np.where(mean > 0, mean, 1))}
        parts[index] = part._replace(rows=RowTerms(block, own, derivatives))
    return Shared(parts, found.tilts, frailties)


def _independent_parts(data: Observations, solution: Solution) -> Iterator[Part]:
    count, step = len(data.left), _ROWS_AT_ONCE
    if data.history is not None:
        step = min(max(count * _MEASUREMENTS_AT_ONCE // len(data.history.row), 1), step)
    for first in range(0, count, step):
        part = data if count <= step else take_rows(data, slice(first, first + step))
        if part.history is None:
            rows = _evaluated(part, solution, {})
            yield Part(part, rows, whole_rows(part, rows.design, rows.scalars))
            continue
        x, stretches = along_paths(part, solution)
        sums = {name: own.by_row(own.value) for name, own in stretches.items()}
        rows = _evaluated(replace_fields(part, x=x + part.center, history=None), solution, sums)
        matrices: Any = {name: own.by_row(own.mass, own.risk).T for name, own in stretches.items()}
        drifts = {name: own.by_row(own.x, own.value).T - x.T * sums[name] for name, own in stretches.items()}
        block = rows.design._replace(matrices=rows.design.matrices | matrices, drifts=drifts)
        yield Part(part, rows._replace(design=block), stretches)


def row_terms(parts: Iterable[Part]) -> RowTerms:
    """Those of the parts, for all the rows together."""
    return _side_by_side([part.rows for part in parts])


def _side_by_side(found: list[T]) -> T:
    return jax.tree.map(lambda *parts: np.hstack(parts) if parts[1:] else np.asarray(parts[0]), *found)


def _evaluated(data: Observations, solution: Solution, known: dict[str, np.ndarray]) -> RowTerms:
    """The scalars are the design's, unless `known`. One program serves any rows, columns and strata, and most knots."""
    count, (beta, theta), step = len(data.x), (solution.params.beta, solution.params.theta), ROWS[0]
    basis, bases, model = (
        for_evaluation(solution.basis),
        theta.shape[-1],
        replace_fields(solution.row_model, shapes=None),
    )
    size = bases + len(basis.knots) - len(solution.basis.knots)
    # The linear predictor goes in as the offset, and that of a cure as its one column, so that no width can matter.
    x, extra, wide = np.asarray(data.x - data.center), solution.params.extra, {}
    if CURE in extra:
        wide[CURE] = np.vstack([np.ones(count), np.asarray(data.cure_x).T])
        data, extra = replace_fields(data, cure_x=(extra[CURE] @ wide[CURE])[:, None]), {CURE: cast(Any, [0, 1])}
    params = Params(np.zeros(0), grown(np.atleast_2d(theta), MAX_STRATA, size), extra)
    strata = np.zeros(count, np.int32) if data.strata is None else data.strata
    bare = replace_fields(
        data, strata=strata, x=x[:, :0], center=np.zeros(0), cluster=None, offset=x @ beta + data.offset
    )
    whole, found = widened(bare, 0, MAX_STRATA), []
    given = np.full((len(BASELINE), count + -count % step), np.nan)
    for name, values in known.items():
        given[BASELINE.index(name), :count] = values
    with jax.enable_x64(True):
        for own in (slice(first, first + step) for first in range(0, count, step)):
            found.append(_row_terms(pad(take_rows(whole, own), step), model, basis, params, given[:, own]))
    rows = jax.tree.map(lambda leaf: leaf[..., :count], _side_by_side(found))
    matrices = {name: matrix[: bases if name in BASELINE else None] for name, matrix in rows.design.matrices.items()}
    return rows._replace(design=rows.design._replace(matrices=matrices | wide | {"eta": x.T}, offset=data.offset))


@Tiered
def _row_terms(data: Observations, model: RowModel, basis: Basis, params: Params, given: jax.Array) -> RowTerms:
    block = design(model, classify(data), basis)
    scalars, ones = scalars_of(block, params), jnp.ones_like(block.weights)
    for name, values in zip(BASELINE, given, strict=True):
        if name in scalars:
            scalars[name] = jnp.where(jnp.isnan(values), scalars[name], values)
    return RowTerms(block, scalars, row_derivatives(model, block._replace(weights=ones), ones, scalars))


def projected_scores(data: Observations, rows: RowTerms, params: Params, matrix: np.ndarray) -> np.ndarray:
    """Each row's unweighted score in all the parameters, times `matrix`, without a column for every stratum."""
    matrices, first = rows.design.matrices, rows.derivatives.first
    scores = {name: np.asarray(matrices[name] * first[name]).T for name in matrices}
    for name, drift in (rows.design.drifts or {}).items():
        scores["eta"] += np.asarray(drift * first[name]).T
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

"""Each row's share of a fit, in the user's units. Residuals, robust errors and score tests are all made of these."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxmpl.basis.base import Basis
from jaxmpl.engine.solution import Solution
from jaxmpl.hazards.families import ProportionalHazards
from jaxmpl.hazards.transition import BASELINE, Scalars, Transition
from jaxmpl.inference.predictions.evaluation import ROW_LENGTHS, further_design
from jaxmpl.inference.row_pieces import RowPieces, along_paths, checked_rows, whole_rows
from jaxmpl.laws.base import Law
from jaxmpl.likelihood.censoring import Rows, censored_rows
from jaxmpl.likelihood.derivatives import RowDerivatives, jacobians_by_block, row_derivatives, score_variance
from jaxmpl.likelihood.design import Design, transition_columns
from jaxmpl.likelihood.observations import Observations, take_rows
from jaxmpl.likelihood.params import THETA, Params, block_of, block_positions, by_block
from jaxmpl.running.padding import for_evaluation
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax
from jaxmpl.runtime.padding import in_fixed_lengths
from jaxmpl.runtime.tiers import Tiered

T = TypeVar("T")

_ROWS_AT_ONCE = ROW_LENGTHS[-1]
_MEASUREMENTS_AT_ONCE = 2**16


class RowTerms(NamedTuple):
    """The rows run along the last axis of every array. The derivatives are not weighted."""

    design: Design
    scalars: Scalars
    derivatives: RowDerivatives


class Part(NamedTuple):
    """A part is some of the rows, with their terms, and the pieces of time in each of the baseline's scalars."""

    data: Observations
    rows: RowTerms
    pieces: dict[str, RowPieces]


def independent_parts(data: Observations, solution: Solution) -> Iterator[Part]:
    """Yield the terms of any rows that have the solution's `center`, in parts that are small enough to be cheap."""
    count = len(data.left)
    step = _ROWS_AT_ONCE
    if data.history is not None:
        step = min(max(count * _MEASUREMENTS_AT_ONCE // len(data.history.row), 1), step)
    for first in range(0, count, step):
        some = data if count <= step else take_rows(data, slice(first, first + step))
        yield _steady_part(some, solution) if some.history is None else _changing_part(some, solution)


def row_terms(parts: Iterable[Part]) -> RowTerms:
    """Return the terms of all the parts' rows together."""
    return side_by_side([part.rows for part in parts])


def side_by_side(trees: Sequence[T]) -> T:
    """Join pytrees along the last axis of each array."""
    return jax.tree.map(lambda *arrays: np.hstack(arrays) if arrays[1:] else np.asarray(arrays[0]), *trees)


def projected_scores(design: Design, slopes: Scalars, params: Params, matrix: np.ndarray) -> np.ndarray:
    """Return each row's score in all the parameters, times `matrix`, from its `slopes` in its scalars."""
    projected = np.zeros((len(design.weights), matrix.shape[1]))
    for rows, positions, columns, slope in _factors_of_scores(design, slopes, params):
        projected[rows] += slope[:, None] * (columns @ matrix[positions])
    return projected


def summed_scores(design: Design, slopes: Scalars, params: Params, factors: np.ndarray) -> np.ndarray:
    """Return a sum of the same scores over the rows, for each column of `factors`."""
    sums = np.zeros((factors.shape[1], sum(values.size for values in by_block(params).values())))
    for rows, positions, columns, slope in _factors_of_scores(design, slopes, params):
        sums[:, positions] += (factors[rows].T * slope) @ columns
    return sums


def variance_of_scores(scores: np.ndarray, data: Observations) -> np.ndarray:
    """Return `score_variance` for the data's weights and clusters. A row of weight zero may hold anything."""
    scores = np.where(np.asarray(data.weights)[:, None] > 0, scores, 0)
    return np.asarray(score_variance(typed_as_jax(scores), data.weights, data.cluster))


def _factors_of_scores(
    design: Design, slopes: Scalars, params: Params
) -> Iterator[tuple[np.ndarray | slice, slice, np.ndarray, np.ndarray]]:
    """Yield some rows, the positions of some parameters, a scalar's columns there, and the rows' slopes in it.

    The scores are the sum of the columns times the slopes. They are as large as the design, so are not formed.
    """
    positions = block_positions(params)
    for block, jacobians in jacobians_by_block(design, params).items():
        for name, matrix in jacobians.items():
            if name not in slopes:
                continue
            columns = np.asarray(matrix).T
            slope = np.asarray(slopes[name])
            if block != THETA or design.strata is None:
                yield slice(None), positions[block], columns, slope
                continue
            n_bases = columns.shape[1]
            for stratum, first in enumerate(range(positions[THETA].start, positions[THETA].stop, n_bases)):
                in_stratum = np.asarray(design.strata) == stratum
                yield in_stratum, slice(first, first + n_bases), columns[in_stratum], slope[in_stratum]


def _steady_part(data: Observations, solution: Solution) -> Part:
    rows = checked_rows(data)
    basis, real = for_evaluation(solution.basis)
    with_entry = not solution.law.is_memoryless
    entry = rows.entry if with_entry or data.entry is not None else None
    times = entry, rows.left, rows.right, rows.exact, rows.interval, rows.strata if basis.is_parametric else None
    columns = in_fixed_lengths(
        functools.partial(_baseline_columns, basis.at(solution.params.theta)), times, ROW_LENGTHS
    )
    names = BASELINE if with_entry else BASELINE[:2]
    baseline = {name: np.asarray(columns[name])[:, real] for name in names}
    thetas = np.atleast_2d(solution.params.theta)
    if rows.strata is None:
        scalars = {name: matrix @ thetas[0] for name, matrix in baseline.items()}
    else:
        scalars = {name: np.einsum("rb,rb->r", matrix, thetas[rows.strata]) for name, matrix in baseline.items()}
    terms = _terms(rows, solution, baseline, scalars)
    return Part(data, terms, whole_rows(rows, terms.design, terms.scalars))


def _changing_part(data: Observations, solution: Solution) -> Part:
    rows, pieces = along_paths(checked_rows(data), solution)
    baseline = {name: own.by_row(own.mass, np.exp(own.eta)) for name, own in pieces.items()}
    scalars = {name: own.by_row(own.value) for name, own in pieces.items()}
    drifts = {name: own.by_row(own.x, own.value).T - rows.x.T * scalars[name] for name, own in pieces.items()}
    terms = _terms(rows, solution, baseline, scalars)
    return Part(data, terms._replace(design=terms.design._replace(drifts=drifts)), pieces)


def _terms(
    rows: Rows,
    solution: Solution,
    baseline_columns: Mapping[str, PyTree],
    baseline_scalars: Mapping[str, PyTree],
) -> RowTerms:
    """Add the linear predictor and the law's further scalars, and differentiate each row in them all."""
    columns, marks = further_design(solution.law, rows)
    columns["eta"] = rows.x
    blocks = by_block(solution.params)
    scalars = {name: matrix @ blocks[block_of(name)] for name, matrix in columns.items()} | dict(baseline_scalars)
    scalars["eta"] = scalars["eta"] + rows.offset
    # Each row counts once here, so that one of weight zero has its own terms too.
    ones = typed_as_jax(np.ones(len(rows.left)))
    bare = Design(matrices={}, offset=rows.offset, weights=ones, exact=rows.exact, interval=rows.interval, marks=marks)
    differentiate = functools.partial(_derivatives, replace_fields(solution.law, shapes=None))
    derivatives = in_fixed_lengths(differentiate, (bare, scalars), ROW_LENGTHS)
    matrices = {name: matrix.T for name, matrix in (columns | dict(baseline_columns)).items()}
    return RowTerms(bare._replace(matrices=matrices, weights=rows.weights, strata=rows.strata), scalars, derivatives)


@Tiered
def _baseline_columns(basis: Basis, times: tuple[Array, ...]) -> dict[str, Array]:
    entry, left, right, exact, interval, strata = times
    rows = censored_rows(entry, left)._replace(right=right, exact=exact, interval=interval, strata=strata)
    return transition_columns(Transition(basis, ProportionalHazards()), rows, with_entry=True)


@Tiered
def _derivatives(law: Law, rows: tuple[Design, Scalars]) -> RowDerivatives:
    design, scalars = rows
    return row_derivatives(law, design, design.weights, scalars)

"""The stretches of time that a row's scalars sum over: one each, or many where covariates or effects change."""

from typing import Any, NamedTuple

import numpy as np

from jaxmpl.basis.base import Basis
from jaxmpl.engine.solution import Solution
from jaxmpl.inference.predictions.evaluation import basis_at
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.design import Block
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.pieces import Spans, cut, pieces_of
from jaxmpl.likelihood.row_model import BASELINE, Scalars
from jaxmpl.runtime.arrays import replace_fields


class Stretches(NamedTuple):
    """Each adds its `value`, `risk * mass·θ`, to one of so many `rows`. `risk` is relative to that row's own `exp(η)`.

    `row` is a slice if each row has just one. `x` is centred.
    """

    row: np.ndarray | slice
    rows: int
    start: np.ndarray
    stop: np.ndarray
    x: np.ndarray
    risk: np.ndarray
    mass: np.ndarray
    value: np.ndarray

    def by_row(self, values: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """The sum of `factors * values` over each row's stretches."""
        if isinstance(self.row, slice):
            return values if factors is None else (factors * values.T).T
        if values.ndim == 1:
            return np.bincount(self.row, values if factors is None else factors * values, self.rows)
        from scipy.sparse import csc_array

        factors = np.ones(len(values)) if factors is None else factors
        return csc_array((factors, self.row, np.arange(len(values) + 1)), (self.rows, len(values))) @ values


def closed(data: Observations) -> Rows:
    """`classify` in NumPy, for rows that have been checked."""
    entry = np.zeros(len(data.left)) if data.entry is None else np.asarray(data.entry)
    left, history = np.maximum(data.left, entry), data.history
    interval = (left < data.right) & np.isfinite(data.right)
    if history is not None:
        history = replace_fields(history, x=history.x - data.center)
    times: Any = entry, left, np.where(interval, data.right, left), left == data.right, interval
    others: Any = data.x - data.center, data.offset, data.weights, data.strata, np.zeros(len(left), bool), history
    return Rows(*times, *others)


def whole_rows(data: Observations, block: Block, scalars: Scalars) -> dict[str, Stretches]:
    """For rows with no history. The stretches share the block's matrices."""
    rows, count = closed(data), len(data.left)
    ends: Any = {"a": (rows.entry, rows.left), "d": (rows.left, rows.right), "e": (np.zeros(count), rows.entry)}
    matrices, values = ({name: np.asarray(part).T for name, part in own.items()} for own in (block.matrices, scalars))
    return {
        name: Stretches(
            slice(None),
            count,
            ends[name][0],
            ends[name][1],
            matrices["eta"],
            np.ones(count),
            matrices[name],
            values[name],
        )
        for name in BASELINE
        if name in scalars
    }


def along_paths(data: Observations, solution: Solution) -> tuple[np.ndarray, dict[str, Stretches]]:
    """Each row's own centred covariates, and the very pieces that the fit summed."""
    rows, model, beta = closed(data), solution.row_model, np.asarray(solution.params.beta)
    assert rows.history is not None
    own, spans = cut(rows, model.shapes, not model.is_memoryless)
    thetas, found = np.reshape(solution.params.theta, (-1, solution.params.theta.shape[-1])), {}
    live = np.flatnonzero(spans.live)
    spans = Spans(*(part[live] for part in spans))
    pieces = pieces_of(spans, rows.history.x, model.shapes, lambda *ends: masses(solution.basis, *ends))
    for index, name in enumerate(BASELINE[: 2 if model.is_memoryless else 3]):
        chosen = np.flatnonzero(pieces.scalar == index)
        row, _, start, stop, x, mass = (np.take(part, chosen, axis=0) for part in map(np.asarray, pieces))
        risk = np.exp(np.minimum(x @ beta - (own @ beta)[row], 170))
        size = mass @ thetas[0] if data.strata is None else np.sum(mass * thetas[data.strata[row]], axis=1)
        found[name] = Stretches(row, len(own), start, stop, x, risk, mass, risk * size)
    return np.asarray(own), found


def masses(basis: Basis, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """`∫ψ` across each stretch, however narrow; `ψ` where it has no width."""
    times, places = np.unique(np.append(start, stop), return_inverse=True)
    psi, integral, _ = basis_at(basis, times)
    found, width = integral[places[len(start) :]] - integral[places[: len(start)]], stop - start
    narrow = width <= 1e-9 * stop
    found[narrow] = psi[places[len(start) :][narrow]] * np.where(width > 0, width, 1)[narrow, None]
    return np.maximum(found, 0, out=found)

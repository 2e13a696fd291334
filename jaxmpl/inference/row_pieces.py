"""The pieces of time that each row's scalars sum over: one each, or many where covariates or effects change."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jaxmpl.basis.base import Basis, as_rise
from jaxmpl.engine.solution import Solution
from jaxmpl.hazards.transition import BASELINE, Scalars, piece_integral
from jaxmpl.inference.predictions.evaluation import basis_at_repeated
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.design import Design
from jaxmpl.likelihood.observations import Observations
from jaxmpl.likelihood.pieces import PieceTimes, basis_of_pieces, cut, pieces_of
from jaxmpl.runtime.arrays import replace_fields, typed_as_jax

# A piece's linear predictor is kept within this of its row's, so that its powers stay in range.
_LARGEST_CHANGE = 170


class RowPieces(NamedTuple):
    """Each piece adds its `value`, which is `piece_integral(eta, mass·θ)`, to one scalar of its row.

    Attributes:
        row: The row of each piece; or a slice, if each row has just one.
        n_rows: The number of rows.
        x: The centred covariates on each piece.
        eta: The linear predictor on each piece, less that of its row.
    """

    row: np.ndarray | slice
    n_rows: int
    start: np.ndarray
    stop: np.ndarray
    x: np.ndarray
    eta: np.ndarray
    mass: np.ndarray
    value: np.ndarray

    def by_row(self, values: np.ndarray, factors: np.ndarray | None = None) -> np.ndarray:
        """Return the sum of `factors * values` over each row's pieces."""
        if isinstance(self.row, slice):
            return values if factors is None else (factors * values.T).T
        if factors is None:
            factors = np.ones(len(values))
        if values.ndim == 1:
            return np.bincount(self.row, factors * values, self.n_rows).astype(float)
        from scipy.sparse import csc_array

        return csc_array((factors, self.row, np.arange(len(values) + 1)), (self.n_rows, len(values))) @ values


def checked_rows(data: Observations) -> Rows:
    """Do what `classify` does, in NumPy, for rows that are known to be possible."""
    entry = np.zeros(len(data.left)) if data.entry is None else np.asarray(data.entry)
    left = np.maximum(data.left, entry)
    is_interval = (left < data.right) & np.isfinite(data.right)
    history = data.history
    if history is not None:
        history = replace_fields(history, x=history.x - data.center)
    columns = {
        "entry": entry,
        "left": left,
        "right": np.where(is_interval, data.right, left),
        "exact": left == data.right,
        "interval": is_interval,
        "x": data.x - data.center,
        "impossible": np.zeros(len(left), bool),
    }
    return Rows(
        offset=data.offset, weights=data.weights, strata=data.strata, history=history, law_x=data.law_x, **columns
    )


def whole_rows(rows: Rows, design: Design, scalars: Scalars) -> dict[str, RowPieces]:
    """Return the pieces of rows that have no history, by scalar. They share the design's matrices."""
    zeros = np.zeros(len(rows.left))
    ends = {"a": (rows.entry, rows.left), "d": (rows.left, rows.right), "e": (zeros, rows.entry)}
    return {
        name: RowPieces(
            row=slice(None),
            n_rows=len(zeros),
            start=np.asarray(ends[name][0]),
            stop=np.asarray(ends[name][1]),
            x=np.asarray(rows.x),
            eta=zeros,
            mass=np.asarray(design.matrices[name]).T,
            value=np.asarray(scalars[name]),
        )
        for name in BASELINE
        if name in scalars
    }


def along_paths(rows: Rows, solution: Solution) -> tuple[Rows, dict[str, RowPieces]]:
    """Return the rows with their covariates at `left` and no history, and the very pieces that the fit summed."""
    assert rows.history is not None
    transition = solution.law.transition(solution.basis.at(solution.params.theta))
    with_entry = not solution.law.is_memoryless
    beta = np.asarray(solution.params.beta)
    thetas = np.atleast_2d(solution.params.theta)
    x_at_left, times = cut(rows, transition, with_entry)
    live = np.flatnonzero(times.live)
    times = PieceTimes(*(column[live] for column in times))

    def masses(start: Array, stop: Array) -> Array:
        return _masses(basis_of_pieces(transition.basis, rows.strata, times.row, len(start)), start, stop)

    pieces = pieces_of(times, rows.history.x, transition, masses)

    by_scalar = {}
    for index, name in enumerate(BASELINE if with_entry else BASELINE[:2]):
        chosen = np.flatnonzero(pieces.scalar == index)
        row, _, start, stop, x, mass = (np.take(np.asarray(column), chosen, axis=0) for column in pieces)
        eta = np.minimum(x @ beta - (x_at_left @ beta)[row], _LARGEST_CHANGE)
        rise = mass @ thetas[0] if rows.strata is None else np.sum(mass * thetas[rows.strata[row]], axis=1)
        value = np.asarray(piece_integral(eta, rise))
        by_scalar[name] = RowPieces(row, len(x_at_left), start, stop, x, eta, mass, value)
    return rows._replace(x=x_at_left, history=None), by_scalar


def _masses(basis: Basis, start: Array, stop: Array) -> Array:
    """Return `∫ψ` across each piece, however narrow it is, and `ψ` where it has no width."""
    psi, integral = basis_at_repeated(basis, np.stack([start, stop]))
    masses = integral[1] - integral[0]
    width = stop - start
    is_narrow = width <= 1e-9 * stop
    masses[is_narrow] = psi[1, is_narrow] * np.where(width > 0, width, 1)[is_narrow, None]
    return as_rise(basis, typed_as_jax(masses))

"""Rows cut into pieces, on each of which the covariates stay as they are. In NumPy, unless something is traced.

Each of a row's scalars `a`, `d` and `e` is a sum over its pieces of `exp(η) Δ H0`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.history import in_force, periods
from jaxmpl.likelihood.row_model import BASELINE
from jaxmpl.likelihood.time_shapes import TimeShapes
from jaxmpl.runtime.arrays import namespace

A, D, E = map(BASELINE.index, "ade")

# Gauss and Legendre's two points, as shares of the width from the middle.
_NODE = 0.5 / 3**0.5

# `∫ψ` across each piece, or `ψ` where it has no width: a row for each piece.
Mass = Callable[[Any, Any], Any]


class Spans(NamedTuple):
    """From `start` to `stop`, a row has the values of the measurement `source`, and adds to `BASELINE[scalar]`."""

    row: Int[Array, " spans"]
    scalar: Int[Array, " spans"]
    source: Int[Array, " spans"]
    start: Float[Array, " spans"]
    stop: Float[Array, " spans"]
    live: Bool[Array, " spans"]


class Pieces(NamedTuple):
    """A piece adds `exp(x·β) mass·θ` to one scalar of its row. One that is not live is all zeros."""

    row: Int[Array, " pieces"]
    scalar: Int[Array, " pieces"]
    start: Float[Array, " pieces"]
    stop: Float[Array, " pieces"]
    x: Float[Array, "pieces terms"]
    mass: Float[Array, "pieces bases"]


def cut(rows: Rows, shapes: TimeShapes | None, before_entry: bool) -> tuple[Float[Array, "rows terms"], Spans]:
    """Each row's covariates at `left`, and its spans: from each measurement, from `left`, and from entry."""
    history, xp, count = rows.history, namespace(rows), len(rows.left)
    assert history is not None
    row, (begins, ends), every = history.row, periods(history), np.arange(count, dtype=np.int32)
    entry = xp.zeros_like(rows.left) if rows.entry is None else rows.entry

    def source(time: Array, after: Any) -> Array:
        at = time[row]
        holds = xp.where(after, (begins <= at) & (at < ends), (begins < at) & (at <= ends))
        return xp.maximum(in_force(holds, row, count), 0)

    def spans(row: Any, scalar: Any, source: Any, start: Array, limit: Array, live: Any, exact: Any = False) -> Spans:
        stop = xp.where(ends[source] < limit, ends[source], limit)
        live = live & ((stop > start) | exact)
        start, stop = xp.where(live, start, 0), xp.where(live, stop, 0)
        return Spans(row, xp.broadcast_to(scalar, row.shape).astype(np.int32), source, start, stop, live)

    first, left, right = entry[row], rows.left[row], rows.right[row]
    earliest = 0 if before_entry else first
    start, own = xp.where(begins > earliest, begins, earliest), source(rows.left, rows.interval[row])
    scalar = xp.where(start < first, E, xp.where(start < left, A, D))
    limit = xp.where(scalar == E, first, xp.where(scalar == A, left, right))
    repeated = (start == left) | (start == first) if before_entry else start == left
    parts = [
        spans(every, D, own, rows.left, rows.right, True, rows.exact),
        spans(row, scalar, np.arange(len(row), dtype=np.int32), start, limit, ~repeated),
    ]
    if before_entry:
        parts.append(spans(every, A, source(entry, True), entry, rows.left, True))
    x = history.x[own] if shapes is None else history.x[own] * shapes.at(rows.left)
    return x, Spans(*map(xp.concatenate, zip(*parts, strict=True)))


def pieces_of(spans: Spans, values: Array, shapes: TimeShapes | None, mass: Mass) -> Pieces:
    """From the history's `values`. Smooth shapes make two pieces of each span."""
    xp, (row, scalar, source, start, stop, live) = namespace(spans, values), spans
    middle, width = (start + stop) / 2, stop - start

    def piece(start: Array, stop: Array, node: Array, mass: Array) -> Pieces:
        x = values[source] if shapes is None else values[source] * shapes.at(node)
        return Pieces(row, scalar, start, stop, xp.where(live[:, None], x, 0), xp.where(live[:, None], mass, 0))

    if shapes is None or not shapes.is_smooth:
        return piece(start, stop, middle, mass(start, stop))
    halves = mass(xp.concatenate([start, middle]), xp.concatenate([middle, stop]))
    early, late = two_point_weights(*xp.split(halves * xp.tile(xp.where(width > 0, 1, 0.5), 2)[:, None], 2))
    nodes = gauss_nodes(start, stop)
    both = piece(start, middle, nodes[0], early), piece(middle, stop, nodes[1], late)
    return Pieces(*map(xp.concatenate, zip(*both, strict=True)))


def two_point_weights(early: Array, late: Array) -> tuple[Array, Array]:
    """Of the two `gauss_nodes`, from the masses of the two halves.

    They keep the total, so a constant effect is exact; and the first moment of a straight hazard, so the error falls
    with the fourth power of the width. A basis function can get a small negative weight at one node. Clipping it
    would cost that order, and its sum stays positive unless the risk differs 14-fold between the nodes.
    """
    first = (early + late) / 2 + (early - late) * (2 * _NODE)
    return first, early + late - first


def gauss_nodes(start: Array, stop: Array) -> tuple[Array, Array]:
    """The two times at which a smooth effect is evaluated."""
    middle, reach = (start + stop) / 2, _NODE * (stop - start)
    return middle - reach, middle + reach

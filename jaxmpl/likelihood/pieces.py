"""Rows cut into pieces of time, on each of which the covariates stay as they are.

Each of a row's scalars `a`, `d` and `e` is a sum of `piece_integral` over its pieces. These functions work in NumPy
unless something is traced.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmpl.basis.base import Basis
from jaxmpl.hazards.transition import BASELINE, Mass, Transition
from jaxmpl.likelihood.censoring import Rows
from jaxmpl.likelihood.history import in_force, periods
from jaxmpl.runtime.arrays import namespace

# A piece lies between entry and `left`, at or around the event, or before entry. These are places in `BASELINE`.
SURVIVED, EVENT, BEFORE_ENTRY = map(BASELINE.index, "ade")


class PieceTimes(NamedTuple):
    """From `start` to `stop`, a row has the values of one `measurement`, and adds to the scalar `BASELINE[scalar]`.

    There is a fixed number of these, and those that the rows do not need are not `live`.
    """

    row: Int[Array, " pieces"]
    scalar: Int[Array, " pieces"]
    measurement: Int[Array, " pieces"]
    start: Float[Array, " pieces"]
    stop: Float[Array, " pieces"]
    live: Bool[Array, " pieces"]


class Pieces(NamedTuple):
    """A piece adds `piece_integral(x·β, mass·θ)` to one scalar of its row. One that is not live is all zeros."""

    row: Int[Array, " pieces"]
    scalar: Int[Array, " pieces"]
    start: Float[Array, " pieces"]
    stop: Float[Array, " pieces"]
    x: Float[Array, "pieces terms"]
    mass: Float[Array, "pieces bases"]


def cut(rows: Rows, transition: Transition, before_entry: bool) -> tuple[Float[Array, "rows terms"], PieceTimes]:
    """Return each row's covariates at `left`, and its pieces. One begins at `left`, and one at each measurement.

    If the time `before_entry` matters too, it has pieces of its own, and one more begins at entry.
    """
    history = rows.history
    assert history is not None
    xp = namespace(rows)
    count = len(rows.left)
    every_row = np.arange(count, dtype=np.int32)
    entry = xp.zeros_like(rows.left) if rows.entry is None else rows.entry
    begins, ends = periods(history)

    def measurement_at(times: Array, just_after: ArrayLike) -> Array:
        time = times[history.row]
        holds = xp.where(just_after, (begins <= time) & (time < ends), (begins < time) & (time <= ends))
        return xp.maximum(in_force(holds, history.row, count), 0)

    def pieces(
        row: ArrayLike,
        scalar: ArrayLike,
        measurement: ArrayLike,
        start: Array,
        limit: Array,
        wanted: ArrayLike = True,
        is_instant: ArrayLike = False,
    ) -> PieceTimes:
        stop = xp.where(ends[measurement] < limit, ends[measurement], limit)
        live = wanted & ((stop > start) | is_instant)
        return PieceTimes(
            row=xp.asarray(row),
            scalar=xp.broadcast_to(scalar, start.shape).astype(np.int32),
            measurement=xp.asarray(measurement),
            start=xp.where(live, start, 0),
            stop=xp.where(live, stop, 0),
            live=live,
        )

    at_left = measurement_at(rows.left, just_after=rows.interval[history.row])
    from_left = pieces(every_row, EVENT, at_left, rows.left, rows.right, is_instant=rows.exact)

    # These three have an entry for each measurement.
    entered = entry[history.row]
    left = rows.left[history.row]
    right = rows.right[history.row]
    earliest = 0 if before_entry else entered
    start = xp.where(begins > earliest, begins, earliest)
    scalar = xp.where(start < entered, BEFORE_ENTRY, xp.where(start < left, SURVIVED, EVENT))
    limit = xp.where(scalar == BEFORE_ENTRY, entered, xp.where(scalar == SURVIVED, left, right))
    is_repeated = start == left
    if before_entry:
        is_repeated |= start == entered
    every_measurement = np.arange(len(history.row), dtype=np.int32)
    groups = [from_left, pieces(history.row, scalar, every_measurement, start, limit, wanted=~is_repeated)]
    if before_entry:
        groups.append(pieces(every_row, SURVIVED, measurement_at(entry, just_after=True), entry, rows.left))

    x_at_left = transition.covariates_at(history.x[at_left], rows.left)
    return x_at_left, PieceTimes(*map(xp.concatenate, zip(*groups, strict=True)))


def basis_of_pieces(basis: Basis, strata: Array | None, row: Int[Array, " pieces"], length: int) -> Basis:
    """Return the basis for the times that a `Mass` is given, which are so many, and have each piece once or twice."""
    if not basis.is_parametric or strata is None:
        return basis.in_strata(None)
    xp = namespace(strata, row)
    return basis.in_strata(xp.tile(xp.asarray(strata)[row], length // max(len(row), 1)))


def pieces_of(
    times: PieceTimes, measured: Float[Array, "measurements terms"], transition: Transition, mass: Mass
) -> Pieces:
    """Give the pieces their covariates and their masses. An effect that changes smoothly makes two pieces of each."""
    xp = namespace(times, measured)
    live = times.live[:, None]
    groups = [
        Pieces(times.row, times.scalar, node.start, node.stop, xp.where(live, node.x, 0), xp.where(live, node.mass, 0))
        for node in transition.nodes(measured[times.measurement], times.start, times.stop, mass)
    ]
    if len(groups) == 1:
        return groups[0]
    return Pieces(*map(xp.concatenate, zip(*groups, strict=True)))

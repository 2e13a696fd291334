"""Covariates that change with time, as a list of measurements."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpl.runtime.arrays import as_array, is_traced, lenient, namespace, replace_fields, sum_by
from jaxmpl.runtime.errors import DataError


class History(eqx.Module):
    """Measurements of covariates, in any order. A value holds from its `time` until the row's next one.

    An event at the very time of a measurement has the value before it. A measurement after a row's last time
    has no effect, so a `time` of `inf` pads histories to one length. Every array may carry one leading batch axis.

    Args:
        row: The position, from 0, of the row of the `Observations` that each measurement belongs to.
        time: When it was taken. Each row needs one at or before its entry.
        x: The values, a column for each covariate.
    """

    row: Int[Array, "*batch measurements"]
    time: Float[Array, "*batch measurements"]
    x: Float[Array, "*batch measurements terms"]

    def __init__(self, row: Any, time: Any, x: Any) -> None:
        row, time, x = as_array(row, "row"), as_array(time, "time"), as_array(x, "x")
        if row.ndim not in (1, 2) or row.size == 0:
            raise DataError(f"A history's `row` must hold one position a measurement, but has shape {row.shape}.")
        if not is_traced(row) and not ((row >= 0) & (row < 2**31) & (np.floor(row) == row)).all():
            raise DataError("A history's `row` must be positions among the rows, counted from 0.")
        x = x[..., None] if x.shape == row.shape else x
        if time.shape != row.shape or x.shape[:-1] != row.shape:
            raise DataError(
                f"A history's `time` and `x` have shapes {time.shape} and {x.shape}, but `row` has {row.shape}."
            )
        self.row, self.time, self.x = row.astype(np.int32), time, x


@lenient
def joined(history: Any, fixed: Float[Array, "*batch rows fixed"], entry: Any) -> tuple[History, Array]:
    """The history sorted, with the `fixed` columns before its own; and each row's values at entry, or NaN."""
    if not isinstance(history, History):
        raise DataError(f"`history` must be a jaxmpl.History, not {type(history).__name__}. For a frame, use `fit`.")
    if history.row.shape[:-1] != fixed.shape[:-2]:
        raise DataError(f"The history has shape {history.row.shape}, but `left` has shape {fixed.shape[:-1]}.")
    if not is_traced(history.row) and history.row.max() >= fixed.shape[-2]:
        raise DataError(f"The history names row {history.row.max()}, but there are {fixed.shape[-2]} rows, from 0.")
    arguments: Any = history, fixed, np.zeros(fixed.shape[:-1], fixed.dtype) if entry is None else entry
    if fixed.ndim == 2:
        return _joined(*arguments)
    if is_traced(arguments):
        return jax.vmap(_joined)(*arguments)
    each = (_joined(*jax.tree.map(lambda leaf, at=at: leaf[at], arguments)) for at in range(len(fixed)))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def _joined(history: History, fixed: Array, entry: Array) -> tuple[History, Array]:
    xp, sorter = namespace(history, fixed, entry), namespace(history.row, history.time)
    order = sorter.lexsort((history.time, history.row))
    row, time, own = (xp.asarray(part)[order] for part in (history.row, history.time, history.x))
    fixed, entry = xp.asarray(fixed), xp.asarray(entry)
    whole = replace_fields(history, row=row, time=time, x=xp.concatenate([fixed[row], own], axis=1))
    at_entry = in_force((time <= entry[row]) & (entry[row] < periods(whole)[1]), row, len(entry))
    return whole, xp.concatenate([fixed, xp.where(at_entry[:, None] >= 0, own[at_entry], np.nan)], axis=1)


def periods(history: History) -> tuple[Float[Array, " measurements"], Float[Array, " measurements"]]:
    """When each value of a sorted history begins and ends. A row's first reaches back, and its last goes on."""
    xp, row, time = namespace(history), history.row, history.time
    follows = xp.concatenate([xp.zeros(1, bool), row[1:] == row[:-1]])
    return xp.where(follows, time, -np.inf), xp.where(xp.roll(follows, -1), xp.roll(time, -1), np.inf)


def in_force(chosen: Bool[Array, " measurements"], row: Array, rows: int) -> Int[Array, " rows"]:
    """The position of each row's one `chosen` measurement, or -1 if it has none."""
    xp = namespace(chosen, row)
    return sum_by(row, xp.where(chosen, np.arange(1, len(row) + 1, dtype=np.int32), 0), rows) - 1


def faulty_rows(history: History, entry: Array, end: Array) -> Bool[Array, " rows"]:
    """Those with no value at entry; or, up to their `end`, with a value that is not finite or two at one time."""
    row, time, x, (_, until) = history.row, history.time, history.x, periods(history)
    twice = (until == time) & jnp.any(x != jnp.roll(x, -1, axis=0), axis=1)
    matters = (time < end[row]) | (time <= entry[row])
    faults = ~(until >= time) | (matters & (twice | ~jnp.all(jnp.isfinite(x), axis=1)))

    def any_by_row(marks: Array) -> Array:
        return sum_by(row, marks.astype(jnp.int32), len(entry)) > 0

    return any_by_row(faults) | ~any_by_row(time <= entry[row]) | jnp.any((row < 0) | (row >= len(entry)))


def of_rows(history: History, rows: Any, count: int) -> History:
    """The measurements of some of `count` rows, which are renumbered and keep their order. On the host."""
    positions = np.full(count, -1, np.int32)
    positions[rows] = np.arange(len(positions[rows]))
    row = positions[history.row]
    return replace_fields(history, row=row[row >= 0], time=history.time[row >= 0], x=history.x[row >= 0])


def cut_at(history: History, edges: np.ndarray, ends: np.ndarray) -> History:
    """The same paths, sorted, with the values measured again at each of the `edges` before a row's end. On the host."""
    begins, until = periods(history)
    first, last = (
        np.searchsorted(edges, np.maximum(begins, 0), "right"),
        np.searchsorted(edges, np.minimum(until, ends[history.row])),
    )
    counts = 1 + np.maximum(last - first, 0)
    source = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    own = np.where(begins > -np.inf, begins, np.minimum(history.time, 0))[source]
    time = np.where(rank > 0, edges[first[source] + rank - 1], own)
    return replace_fields(history, row=history.row[source], time=time, x=history.x[source])


def refuse_history(data: Any, what: str, remedy: str = "") -> None:
    """Raise `DataError` if the observations have one."""
    if data.history is not None:
        raise DataError(f"{what} cannot take observations with a `history`. {remedy}".rstrip())

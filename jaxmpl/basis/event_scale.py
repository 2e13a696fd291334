"""Placing the default basis. It looks at the events alone, and moves continuously with their times and weights."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.log_spline import LogScaleSpline
from jaxmpl.runtime.arrays import reciprocal, replace_fields

# Knots are evenly spaced on a scale that mixes the share of the events, time, and log time, in these proportions.
_EVENTS, _TIME, _LOG_TIME = 0.5, 0.25, 0.25

# The first interior knot lies this many standard deviations below the mean of log time.
_EARLIEST = 3.0

# A tail fades so that it expects about this many events at most, in follow-up that had none.
_UNSEEN_EVENTS = 3.0

_GRID, _POINTS_AT_ONCE = 33, 2**20


class _Events(NamedTuple):
    """Time runs from 0 at the first knot to 1 at the last event. `mean` and `spread` are those of its logarithm."""

    left: Float[Array, " rows"]
    right: Float[Array, " rows"]
    shares: Float[Array, " rows"]
    mean: Float[Array, ""]
    spread: Float[Array, ""]


def place_log_spline(
    left: Array,
    right: Array,
    weights: Array,
    span: tuple[Array, Array],
    knots: int | Array,
    order: int,
    real: ArrayLike | None = None,
) -> LogScaleSpline:
    """`weights` is zero for a row with no event. `knots` is the number of interior ones within `span`, or all.

    If only so many of that number are `real`, the others repeat the last knot, and add functions that are zero.
    """
    first, end = span if isinstance(knots, int) else (knots[0], knots[-1])
    last = jnp.max(jnp.where(weights > 0, right, first))
    last = jnp.where((last > first) & (last < end), last, end)
    left, right = (jnp.where(weights > 0, (t - first) / (last - first), 1) for t in (left, right))
    events = _summarize(left, right, weights)
    if isinstance(knots, int):
        real = knots if real is None else real
        wanted = jnp.arange(knots, dtype=last.dtype) / jnp.maximum(real, 1).astype(last.dtype)
        inner = jnp.where(jnp.arange(knots) < real, first + (last - first) * _knots_at(events, wanted), end)
        knots = jnp.concatenate([first[None], inner, end[None]])
    return LogScaleSpline(knots, last, events.spread, order)


def with_tail(
    basis: LogScaleSpline, entry: ArrayLike, left: Array, right: Array, weights: Array, events: Array
) -> LogScaleSpline:
    """A few subjects who outlast the last event leave the hazard as it was, and many make it fade.

    A row with no event has `right == left`, and zero among the `events`, which are otherwise the `weights`.
    The tail's rate comes from a crude hazard over the last knot interval, so it does not wait for the fit.
    """
    last, knots = basis.last_event, basis.knots
    start = jnp.max(jnp.where(knots < last, knots, knots[0]))
    is_wide = right > left
    share_after = jnp.where(is_wide, (right - start) / jnp.where(is_wide, right - left, 1), right > start)
    at_risk = jnp.minimum((left + right) / 2, last) - jnp.maximum(entry, start)
    hazard = events @ share_after.clip(0, 1) * reciprocal(weights @ at_risk.clip(0))

    late = (left - jnp.maximum(entry, last)).clip(0)
    outlasting = jnp.sum(jnp.where(late > 0, weights, 0))
    length = jnp.where(outlasting > 0, weights @ late * reciprocal(outlasting), knots[-1] - last)
    return replace_fields(basis, tail=jnp.stack([hazard * outlasting / _UNSEEN_EVENTS, length]))


def _summarize(left: Array, right: Array, weights: Array) -> _Events:
    shares, middle = weights / jnp.sum(weights), (left + right) / 2
    # An event at time 0 has no logarithm. It counts as far earlier than a typical one, which a low power measures.
    typical = (shares @ jnp.where(middle > 0, jnp.sqrt(jnp.sqrt(jnp.where(middle > 0, middle, 1))), 0)) ** 4
    middle += 1e-4 * jnp.where(typical > 0, typical, 1)
    mean = shares @ jnp.log(middle)
    # An event may be anywhere in its interval. The last term serves for events that are all at one time.
    variance = shares @ ((jnp.log(middle) - mean) ** 2 + ((right - left) / middle) ** 2 / 12) + 0.03**2
    return _Events(left, right, shares, mean, jnp.sqrt(variance))


def _knots_at(events: _Events, shares: Float[Array, " interior"]) -> Float[Array, " interior"]:
    # XLA cannot compile `jnp.linspace` here for a GPU in float64.
    even = jnp.asarray(np.linspace(0, 1, _GRID), events.mean.dtype)
    # Far from its mean, log time is compressed again, so that one stray event cannot take the knots from the rest.
    low, high = -jnp.arcsinh(_EARLIEST), jnp.arcsinh(-events.mean / events.spread)

    def time_at(share: Array) -> Array:
        return jnp.exp(events.mean + events.spread * jnp.sinh(low + share * (high - low)))

    def share_before(cell: tuple[Array, Array]) -> Array:
        """Each event is spread over its interval, and blurred across the cell, so that ties make no jump."""
        start, width = cell
        return jnp.clip((start + width - events.left) / (events.right - events.left + width), 0, 1) @ events.shares

    times, edges = time_at(even), (time_at(even - 1 / (_GRID - 1)), time_at(even + 1 / (_GRID - 1)))
    cells, few_rows = (edges[0], edges[1] - edges[0]), _GRID * len(events.left) <= _POINTS_AT_ONCE
    happened = lax.map(share_before, cells, batch_size=_GRID if few_rows else None)
    scale = _EVENTS * (happened - happened[0]) + _TIME * (times - times[0]) / (1 - times[0]) + _LOG_TIME * even
    # The inverse of the scale, by linear interpolation.
    wanted = scale[-1] * shares
    return time_at(jnp.mean(jnp.clip((wanted[:, None] - scale[:-1]) / jnp.diff(scale), 0, 1), axis=1))

"""The placing of the default basis, and of its tail.

The knots depend on the events alone, and move continuously with their times and weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmpl.basis.log_spline import LogScaleSpline
from jaxmpl.runtime.arrays import reciprocal, replace_fields

# Knots are evenly spaced on a scale that mixes the share of the events, time, and log time, in these proportions.
_WEIGHT_OF_EVENTS = 0.5
_WEIGHT_OF_TIME = 0.25
_WEIGHT_OF_LOG_TIME = 0.25

# The first interior knot lies this many standard deviations below the mean of log time.
_EARLIEST = 3.0

# A tail fades so that it expects about this many events at most, in follow-up that had none.
_MOST_EVENTS_IN_TAIL = 3.0

# The scale is tabulated at so many times. They are taken all at once, unless the times by the rows are too many.
_GRID_SIZE = 33
_MOST_POINTS_AT_ONCE = 2**20


class _Events(NamedTuple):
    """These are the events, on a time scale that runs from 0 at the first knot to 1 at the last event.

    Attributes:
        left: The start of each event's interval.
        right: Its end.
        shares: Each row's share of the weight of all events.
        mean: The mean of the logarithm of the event times.
        spread: Its standard deviation.
    """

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
    """Return the default basis for these events, without a tail.

    Args:
        left: The start of each row's interval.
        right: Its end.
        weights: The weight of each row, or zero if it has no event.
        span: The boundary knots, if the interior ones are to be placed.
        knots: The number of interior knots to place, or else all the knots.
        order: The order of the splines.
        real: How many of that number are wanted. The others repeat the last knot, and add functions that are zero.
    """
    if isinstance(knots, int):
        first, end = span
    else:
        first = knots[0]
        end = knots[-1]
    has_event = weights > 0
    last_event = jnp.max(jnp.where(has_event, right, first))
    last_event = jnp.where((last_event > first) & (last_event < end), last_event, end)

    def rescaled(t: Array) -> Array:
        return jnp.where(has_event, (t - first) / (last_event - first), 1)

    events = _summarize(rescaled(left), rescaled(right), weights)
    if isinstance(knots, int):
        if real is None:
            real = knots
        shares = jnp.arange(knots, dtype=last_event.dtype) / jnp.maximum(real, 1).astype(last_event.dtype)
        interior = first + (last_event - first) * _knots_at(events, shares)
        interior = jnp.where(jnp.arange(knots) < real, interior, end)
        knots = jnp.concatenate([first[None], interior, end[None]])
    return LogScaleSpline(knots, last_event=last_event, spread=events.spread, order=order)


def with_tail(
    basis: LogScaleSpline, entry: ArrayLike, left: Array, right: Array, weights: Array, events: Array
) -> LogScaleSpline:
    """Return the basis with a tail, which continues the hazard after the last event.

    A few subjects who outlast the last event leave the hazard as it was, and many make it fade.
    The tail's rate comes from a crude hazard over the last knot interval, so it does not wait for the fit.

    A row with no event has `right == left`, and zero among the `events`, which are otherwise the `weights`.
    """
    last_event = basis.last_event
    knots = basis.knots

    # The crude hazard counts the part of each event's interval that lies after the last knot before the last event.
    start = jnp.max(jnp.where(knots < last_event, knots, knots[0]))
    is_interval = right > left
    share_of_interval = (right - start) / jnp.where(is_interval, right - left, 1)
    share_after_start = jnp.where(is_interval, share_of_interval, right > start)
    time_at_risk = jnp.minimum((left + right) / 2, last_event) - jnp.maximum(entry, start)
    crude_hazard = (events @ share_after_start.clip(0, 1)) * reciprocal(weights @ time_at_risk.clip(0))

    # The tail is as long as the mean follow-up after the last event, among those who have any.
    late_follow_up = (left - jnp.maximum(entry, last_event)).clip(0)
    outlasting = jnp.sum(jnp.where(late_follow_up > 0, weights, 0))
    mean_late_follow_up = (weights @ late_follow_up) * reciprocal(outlasting)
    length = jnp.where(outlasting > 0, mean_late_follow_up, knots[-1] - last_event)
    rate = crude_hazard * outlasting / _MOST_EVENTS_IN_TAIL
    return replace_fields(basis, tail=jnp.stack([rate, length]))


def _summarize(left: Array, right: Array, weights: Array) -> _Events:
    """Return the events with the mean and the spread of their log times."""
    shares = weights / jnp.sum(weights)
    middle = (left + right) / 2

    # An event at time 0 has no logarithm. It counts as far earlier than a typical one, which a low power measures.
    is_positive = middle > 0
    fourth_roots = jnp.sqrt(jnp.sqrt(jnp.where(is_positive, middle, 1)))
    typical = (shares @ jnp.where(is_positive, fourth_roots, 0)) ** 4
    middle += 1e-4 * jnp.where(typical > 0, typical, 1)

    mean = shares @ jnp.log(middle)
    between_intervals = (jnp.log(middle) - mean) ** 2
    # An event may be anywhere in its interval.
    within_intervals = ((right - left) / middle) ** 2 / 12
    # The last term serves for events that are all at one time.
    variance = shares @ (between_intervals + within_intervals) + 0.03**2
    return _Events(left=left, right=right, shares=shares, mean=mean, spread=jnp.sqrt(variance))


def _knots_at(events: _Events, shares: Float[Array, " interior"]) -> Float[Array, " interior"]:
    """Return the times that lie these shares of the way along the mixed scale."""
    # XLA cannot compile `jnp.linspace` here for a GPU in float64.
    grid = jnp.asarray(np.linspace(0, 1, _GRID_SIZE), events.mean.dtype)
    spacing = 1 / (_GRID_SIZE - 1)
    # Far from its mean, log time is compressed again, so that one stray event cannot take the knots from the rest.
    low = -jnp.arcsinh(_EARLIEST)
    high = jnp.arcsinh(-events.mean / events.spread)

    def time_at(place: Array) -> Array:
        """Return the time at a place on the grid, which runs from 0 at the earliest knot to 1 at the last event."""
        return jnp.exp(events.mean + events.spread * jnp.sinh(low + place * (high - low)))

    def share_of_events_before(cell: tuple[Array, Array]) -> Array:
        """Each event is spread over its interval, and blurred across the cell, so that ties make no jump."""
        start, width = cell
        has_happened = (start + width - events.left) / (events.right - events.left + width)
        return jnp.clip(has_happened, 0, 1) @ events.shares

    times = time_at(grid)
    cell_starts = time_at(grid - spacing)
    cell_widths = time_at(grid + spacing) - cell_starts
    has_few_rows = _GRID_SIZE * len(events.left) <= _MOST_POINTS_AT_ONCE
    batch_size = _GRID_SIZE if has_few_rows else None
    event_shares = lax.map(share_of_events_before, (cell_starts, cell_widths), batch_size=batch_size)
    scale = (
        _WEIGHT_OF_EVENTS * (event_shares - event_shares[0])
        + _WEIGHT_OF_TIME * (times - times[0]) / (1 - times[0])
        + _WEIGHT_OF_LOG_TIME * grid
    )

    # The scale is inverted by linear interpolation: a target's place is the mean share of each step that it has passed.
    targets = scale[-1] * shares
    shares_of_steps = jnp.clip((targets[:, None] - scale[:-1]) / jnp.diff(scale), 0, 1)
    return time_at(jnp.mean(shares_of_steps, axis=1))

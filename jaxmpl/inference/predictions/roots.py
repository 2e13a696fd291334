"""The time at which a cumulative hazard reaches a given value. A quantile is that root."""

from collections.abc import Callable

import numpy as np

# Given an array of times, this returns a cumulative hazard at each, and its slope.
Cumulative = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_MOST_STEPS = 100
# A Newton step that is shorter than this share of the time elapsed leaves no error worth another.
_LAST_STEP = 1e-9


@np.errstate(all="ignore")
def time_of_reaching(cumulative: Cumulative, wanted: np.ndarray, start: float, end: np.ndarray) -> np.ndarray:
    """Return the first time after `start` at which each curve is at least `wanted`, or NaN if that is after `end`.

    This is Newton's method on the log-log scale, where a Weibull curve is straight. It bisects what is left wherever a
    step would leave that or gain too little, as happens at a jump or on a level stretch.
    """
    high = np.array(np.broadcast_to(np.maximum(end, start), np.broadcast_shapes(end.shape, wanted.shape)))
    low = np.full_like(high, start)
    values, slopes = cumulative(high)
    is_reached = values >= wanted
    is_done = ~is_reached
    times = high
    last_step = earlier_step = np.full_like(high, np.inf)
    for _ in range(_MOST_STEPS):
        elapsed = times - start
        newton = start + elapsed * (wanted / values) ** (values / (slopes * elapsed))
        step = np.abs(newton - times)
        is_close = (step <= _LAST_STEP * elapsed) & (np.abs(values - wanted) < wanted / 2) & np.isfinite(slopes)
        is_useful = (low < newton) & (newton < high) & (step < earlier_step / 2)
        is_pinned = high - low <= 4 * np.spacing(high)
        next_times = np.select(
            [is_done, is_close, is_pinned, is_useful], [times, newton, high, newton], (low + high) / 2
        )
        is_done = is_done | is_close | is_pinned
        earlier_step = last_step
        last_step = np.abs(next_times - times)
        times = next_times
        if is_done.all():
            break
        values, slopes = cumulative(times)
        low = np.where(values < wanted, times, low)
        high = np.where(values < wanted, high, times)
    return np.where(is_reached, np.where(is_done, times, high), np.nan)

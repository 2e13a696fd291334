"""The times that predictions are asked for are checked here, and compared with the times that the data reach."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from jaxmpl.basis.log_spline import has_tail
from jaxmpl.engine.solution import Solution
from jaxmpl.runtime.errors import DataError, DataWarning, warn


def checked_times(times: object, name: str = "times") -> np.ndarray:
    """Return the times as a vector, or raise a `DataError` that calls them by `name`."""
    try:
        # NumPy would turn dates and durations into numbers, in a unit of its own.
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must be numbers, in the unit of the fit; not {times!r}.") from None
    if values.ndim > 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"`{name}` must be a list of finite times that are not negative.")
    return values


def checked_given(given: object) -> float | None:
    """Return the time to which survival is taken as known, if there is one."""
    if given is None:
        return None
    if np.ndim(cast(ArrayLike, given)) != 0:
        raise DataError("`given` must be one time, the same for every row.")
    return float(checked_times(given, "given")[0])


def warn_of_extrapolation(times: ArrayLike, given: float | None, solution: Solution, follow_up: np.ndarray) -> None:
    """Warn of times that the data do not reach. `follow_up` has the first and last time of each stratum asked about."""
    times = np.append(times, given or 0.0)
    earliest = times.min(initial=np.inf, where=times > 0)
    # A time that is past the end only by rounding does not count.
    latest = times.max() / (1 + 1e-12)
    knots = np.asarray(solution.basis.knots)
    # Between these two times, every one of the strata has data.
    first = follow_up[:, 0].max()
    last = follow_up[:, 1].min()

    if latest > knots[-1] and solution.basis.is_parametric:
        warn(
            f"Some times lie past {knots[-1]:g}, where the data end. There the curve and its interval rest on the "
            "distribution alone: that is extrapolation.",
            DataWarning,
        )
    elif solution.law.needs_horizon and latest > solution.law.horizon:
        warn(
            f"Some times lie past {solution.law.horizon:.4g}, the last truncation time. The curves are given an event "
            "by then, so they say nothing of later times.",
            DataWarning,
        )
    elif latest > knots[-1]:
        warn(
            f"Some times lie past the last knot, {knots[-1]:g}, where the data end. There the hazard is held "
            f"at {_hazard_past_last_knot(solution)}: that is extrapolation.",
            DataWarning,
        )
    elif latest > last:
        warn(f"Some times lie past {last:g}, where the data end for some rows: that is extrapolation.", DataWarning)
    if earliest < knots[0]:
        warn(
            f"Some times lie before the first entry, {knots[0]:g}. The data say nothing of the hazard there: "
            "it is shown as zero, and survival counts from entry.",
            DataWarning,
        )
    elif earliest < first:
        warn(f"Some times lie before {first:g}, the first entry for some rows: that is extrapolation.", DataWarning)


def _hazard_past_last_knot(solution: Solution) -> str:
    """Return in words the value at which the hazard is held."""
    if solution.law.horizon < np.inf and not solution.law.needs_horizon:
        return "zero"
    if solution.basis.on_log_scale and not has_tail(solution.basis):
        return "its value at the last event"
    return "its last value"


def refined(edges: np.ndarray, parts: int) -> np.ndarray:
    """Return the edges, with each gap cut into equal parts."""
    return np.append(np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T, edges[-1])

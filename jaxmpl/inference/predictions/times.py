"""The times that predictions are asked for."""

from typing import Any

import numpy as np

from jaxmpl.basis.log_spline import has_tail
from jaxmpl.engine.solution import Solution
from jaxmpl.runtime.errors import DataError, DataWarning, warn


def checked_times(times: Any, name: str = "times") -> np.ndarray:
    """The times as a vector."""
    try:
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must be numbers, in the unit of the fit; not {times!r}.") from None
    if values.ndim > 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"`{name}` must be a list of finite times that are not negative.")
    return values


def checked_given(given: Any) -> float | None:
    """The time to which survival is taken as known, if any."""
    if given is not None and np.ndim(given) != 0:
        raise DataError("`given` must be one time, the same for every row.")
    return None if given is None else float(checked_times(given, "given")[0])


def warn_of_extrapolation(times: Any, given: float | None, solution: Solution, follow_up: np.ndarray) -> None:
    """Warn of times that the data do not reach. `follow_up` has the first and last time of each stratum asked about."""
    basis = solution.basis
    times, knots = np.append(times, given or 0.0), np.asarray(basis.knots)
    earliest, latest = times.min(initial=np.inf, where=times > 0), times.max() / (1 + 1e-12)
    first, last = follow_up[:, 0].max(), follow_up[:, 1].min()
    if latest > knots[-1]:
        held = "its value at the last event" if basis.on_log_scale and not has_tail(basis) else "its last value"
        held = "zero" if solution.law.horizon < np.inf else held
        message = f"Some times lie past the last knot, {knots[-1]:g}, where the data end. There the hazard is held "
        warn(f"{message}at {held}: that is extrapolation.", DataWarning)
    elif latest > last:
        warn(f"Some times lie past {last:g}, where the data end for some rows: that is extrapolation.", DataWarning)
    if earliest < knots[0]:
        message = f"Some times lie before the first entry, {knots[0]:g}. The data say nothing of the hazard there: "
        warn(message + "it is shown as zero, and survival counts from entry.", DataWarning)
    elif earliest < first:
        warn(f"Some times lie before {first:g}, the first entry for some rows: that is extrapolation.", DataWarning)


def refined(edges: np.ndarray, parts: int) -> np.ndarray:
    """The edges, with each gap cut into equal parts."""
    return np.append(np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T, edges[-1])

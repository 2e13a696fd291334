"""The times that predictions are asked for."""

from typing import Any

import numpy as np

from jaxmpl.errors import DataError, DataWarning, warn


def checked_times(times: Any, knots: Any, name: str = "times") -> np.ndarray:
    """The times as a vector, with a warning for any that the data do not reach."""
    try:
        if np.asarray(times).dtype.kind in "mM":
            raise TypeError
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        raise DataError(f"`{name}` must be numbers, in the unit of the fit; not {times!r}.") from None
    if values.ndim > 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"`{name}` must be a list of finite times that are not negative.")
    if (values > knots[-1] * (1 + 1e-12)).any():
        message = f"Some times lie past the last knot, {knots[-1]:g}, where the data end. There the hazard is held "
        warn(message + "at its last value: that is extrapolation.", DataWarning)
    if ((values > 0) & (values < knots[0])).any():
        message = f"Some times lie before the first entry, {knots[0]:g}. The data say nothing of the hazard there: "
        warn(message + "it is shown as zero, and survival counts from entry.", DataWarning)
    return values


def checked_given(given: Any, knots: Any) -> float | None:
    """The time to which survival is taken as known, if any."""
    if given is not None and np.ndim(given) != 0:
        raise DataError("`given` must be one time, the same for every row.")
    return None if given is None else float(checked_times(given, knots, "given")[0])


def refined(edges: np.ndarray, parts: int) -> np.ndarray:
    """The edges, with each gap cut into equal parts."""
    return np.append(np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T, edges[-1])

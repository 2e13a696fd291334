"""The hazard needs an upper limit where no event was seen: in a stratum that has none, or after the last one.

There the fit's own estimate and its standard error are zero, and the likelihood is that of a Poisson count of none.
An interval in the tail of the default basis is widened to hold the interval that this gives.
"""

import math

import numpy as np

from jaxmpl.basis.log_spline import has_tail
from jaxmpl.engine.solution import Solution


def in_tail(solution: Solution, times: np.ndarray) -> np.ndarray:
    """Mark the times at which a curve rests on the tail of the default basis."""
    basis = solution.basis
    if has_tail(basis) and basis.last_event < basis.knots[-1]:
        return times > np.asarray(basis.last_event)
    return np.zeros(len(times), bool)


def eventless_exposure(solution: Solution) -> np.ndarray:
    """Return the events expected for each unit of a `θ` that no event supports, and NaN for the other `θ`.

    The result has a row for each stratum, after the axes of a batch.
    """

    def by_stratum(values: np.ndarray) -> np.ndarray:
        return np.reshape(values, (*np.shape(solution.status), -1, np.shape(values)[-1]))

    theta = by_stratum(np.asarray(solution.params.theta))
    slope = by_stratum(np.asarray(solution.boundary.slope))
    is_eventless = theta == 0
    if not solution.basis.on_log_scale:
        # Here a `θ` may be zero in the midst of events, so only a stratum that is zero throughout counts.
        is_eventless = np.all(is_eventless, axis=-1, keepdims=True)
    return np.where(is_eventless, slope, np.nan)


@np.errstate(divide="ignore", invalid="ignore")
def eventless_allowance(gradient: np.ndarray, exposure: np.ndarray, z: float) -> np.ndarray:
    """Return the most that the eventless `θ` can add to a quantity, whose `gradient` in `θ` is on the last axis.

    The exact upper limit on the expected events is `-log(α/2)`. They do most when all go to a single `θ`.
    """
    alpha = math.erfc(z / math.sqrt(2))
    most_events = -math.log(alpha / 2)
    can_add = (gradient > 0) & (exposure >= 0)
    gain_per_event = np.where(can_add, gradient / np.abs(exposure), 0)
    return most_events * np.max(gain_per_event, axis=-1)

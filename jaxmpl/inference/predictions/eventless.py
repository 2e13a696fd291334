"""How large the hazard may be where no event was seen: in a stratum that has none, or after the last one.

There the fit's own estimate and its standard error are zero, and the likelihood is that of a Poisson count of none.
An interval in the tail of the default basis is widened to hold the interval that this gives.
"""

import math

import numpy as np

from jaxmpl.basis.log_spline import has_tail
from jaxmpl.engine.solution import Solution


def in_tail(solution: Solution, times: np.ndarray) -> np.ndarray:
    """Marks the times at which a curve rests on the tail of the default basis."""
    basis = solution.basis
    if has_tail(basis) and basis.last_event < basis.knots[-1]:
        return times > np.asarray(basis.last_event)
    return np.zeros(len(times), bool)


def eventless_exposure(solution: Solution) -> np.ndarray:
    """The events expected for each unit of a `θ` that no event supports, and NaN for the others. A row a stratum."""
    theta, slope = (
        np.reshape(part, (*np.shape(solution.status), -1, np.shape(part)[-1]))
        for part in (solution.params.theta, solution.boundary.slope)
    )
    unseen = theta == 0 if solution.basis.on_log_scale else np.all(theta == 0, axis=-1, keepdims=True)
    return np.where(unseen, slope, np.nan)


@np.errstate(divide="ignore", invalid="ignore")
def eventless_allowance(gradient: np.ndarray, exposure: np.ndarray, z: float) -> np.ndarray:
    """The most that those `θ` can add to a quantity, whose `gradient` in them is on the last axis.

    The exact upper limit on the expected events is `-log(α/2)`. They do most when all go to a single `θ`.
    """
    events = -math.log(math.erfc(z / math.sqrt(2)) / 2)
    return events * np.max(np.where((gradient > 0) & (exposure >= 0), gradient / np.abs(exposure), 0), axis=-1)

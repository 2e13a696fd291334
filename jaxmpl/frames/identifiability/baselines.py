"""Finding baselines that the data say too little about: those of tiny strata, and those seen at a single visit."""

import numpy as np

from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError

# Each stratum's baseline uses up about two events. In simulations, that inflates the coefficients by about
# 0.8 / (events a stratum): these counts are where it passes 7%, and 25%.
FEW_EVENTS = 12
_TOO_FEW_EVENTS = 3.5

# With fewer strata than this, the inflation is lost in the noise.
_MANY_STRATA = 5


def small_strata(data: Observations, events_each: float) -> str | None:
    """Return a clause that describes the strata if they are small, and otherwise `None`.

    They are small if those that have events are many, and have fewer than `events_each` on average.
    A model without covariates has no coefficient to inflate, so its strata are never small.
    """
    if data.strata is None or data.x.shape[1] == 0:
        return None
    events = np.bincount(data.strata, np.where(np.isfinite(data.right), data.weights, 0))
    n_strata = np.count_nonzero(events)
    if n_strata < _MANY_STRATA or events.sum() >= events_each * n_strata:
        return None
    return f"The strata are small: {n_strata} of them share {events.sum():.0f} events"


def refuse_tiny_strata(data: Observations) -> None:
    """Raise `DataError` where a baseline for each stratum would badly inflate the coefficients."""
    description = small_strata(data, _TOO_FEW_EVENTS)
    if description is not None:
        raise DataError(
            f"{description}, too few for a baseline each: the coefficients would be far too large. Give the column as "
            "`cluster=` in place of `strata`, for standard errors that allow for the groups; or as `frailty=`, "
            "to compare rows within them."
        )


def shape_is_unidentified(data: Observations) -> bool:
    """Return whether one time lies in every row's interval, as when everyone is seen at a single visit.

    The data then say nothing of the hazard's shape.
    """
    is_used = np.asarray(data.weights) > 0
    last_left = np.asarray(data.left)[is_used].max()
    first_right = np.asarray(data.right)[is_used].min()
    return bool(last_left <= first_right)

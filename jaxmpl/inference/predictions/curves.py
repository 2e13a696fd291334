"""Fitted curves, with standard errors and pointwise intervals that carry the uncertainty of every parameter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmpl.engine.solution import Solution, as_fitted
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.bands import Band, as_risk, as_survival, band_of
from jaxmpl.inference.predictions.eventless import in_tail
from jaxmpl.inference.predictions.row_curves import Times, in_groups, row_curves
from jaxmpl.inference.predictions.times import checked_given, checked_times, warn_of_extrapolation
from jaxmpl.laws.base import CURVES
from jaxmpl.runtime.errors import check_choice
from jaxmpl.runtime.memory import require_memory

# The intervals of these curves are those of the cumulative hazard, and so are on the log(-log) scale.
_FROM_CUMULATIVE_HAZARD = {"survival": as_survival, "risk": as_risk}


def curve_bands(
    solution: Solution, profiles: Profiles, times: ArrayLike, kind: str, level: float, given: object
) -> tuple[np.ndarray, Band]:
    """Return the checked times, and the profiles' curves at them."""
    check_choice("kind", kind, CURVES)
    z = normal_quantile(level)
    times = checked_times(times)
    start = checked_given(given)
    warn_of_extrapolation(times, start, solution, profiles.follow_up)
    n_rows = len(profiles.x)
    require_memory(56 * n_rows * len(times), f"{n_rows:,} rows at {len(times):,} times", "Ask for fewer at once.")
    band = _bands(solution, profiles, times, kind, z, start)
    is_late = in_tail(solution, times)
    if is_late.any():
        without_tail = _bands(as_fitted(solution), profiles, times[is_late], kind, z, start)
        band.lower[:, is_late] = np.fmin(band.lower[:, is_late], without_tail.lower)
        band.upper[:, is_late] = np.fmax(band.upper[:, is_late], without_tail.upper)
    return times, band


@np.errstate(all="ignore")
def _bands(solution: Solution, profiles: Profiles, times: np.ndarray, kind: str, z: float, given: float | None) -> Band:
    """The rows are taken a few at a time, so that memory goes with the result."""
    bands = Band(*np.empty((4, len(profiles.x), len(times))))
    shared_times = Times(times, given)
    convert = _FROM_CUMULATIVE_HAZARD.get(kind)
    evaluated = kind if convert is None else "cumulative_hazard"
    for rows in in_groups(solution, profiles, len(times)):
        curve = row_curves(solution, profiles.take(rows)).at(evaluated, shared_times)
        band = band_of(solution, profiles.strata[rows[0]], evaluated, curve, z)
        for whole, part in zip(bands, band if convert is None else convert(band), strict=True):
            whole[rows] = part
    return bands


def curve_frame(
    curves: dict[str, np.ndarray], times: np.ndarray, name: str, labels: Sequence[object] | np.ndarray | None
) -> pd.DataFrame:
    """Return a row for each profile and time. The profiles' `labels`, if there are any, go in the column `name`."""
    columns: dict[str, pd.Index | np.ndarray] = {}
    if labels is not None:
        columns[name] = pd.Index(labels).repeat(len(times))
    columns["time"] = np.tile(times, 1 if labels is None else len(labels))
    columns.update({key: values.ravel() for key, values in curves.items()})
    return pd.DataFrame(columns, copy=False)

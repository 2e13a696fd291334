"""Fitted curves, with standard errors and pointwise intervals that carry the uncertainty of `β` and `θ`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.engine.solution import Solution, as_fitted
from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.new_data.profiles import Profiles
from jaxmpl.inference.predictions.courses import Courses, needs_courses, values_per_row
from jaxmpl.inference.predictions.delta import Band, Stratum
from jaxmpl.inference.predictions.evaluation import basis_at, relative_risk
from jaxmpl.inference.predictions.times import checked_given, checked_times, warn_of_extrapolation
from jaxmpl.inference.predictions.unseen import in_tail
from jaxmpl.runtime.errors import check_choice
from jaxmpl.runtime.memory import require_memory

KINDS = ("survival", "hazard", "cumulative_hazard", "density")

_VALUES_AT_ONCE = 2**15


def curve_bands(
    solution: Solution, profiles: Profiles, times: Any, kind: str, level: float, given: Any
) -> tuple[np.ndarray, Band]:
    """The checked times, and the curves. Rows are taken a few at a time, so that memory goes with the result."""
    check_choice("kind", kind, KINDS)
    z, times, given = normal_quantile(level), checked_times(times), checked_given(given)
    warn_of_extrapolation(times, given, solution, profiles.follow_up)
    require_memory(
        56 * len(profiles.x) * len(times), f"{len(profiles.x):,} rows at {len(times):,} times", "Ask for fewer at once."
    )
    band = _bands(solution, profiles, times, kind, z, given)
    if (late := in_tail(solution, times)).any():
        bare = _bands(as_fitted(solution), profiles, times[late], kind, z, given)
        band.lower[:, late] = np.fmin(band.lower[:, late], bare.lower)
        band.upper[:, late] = np.fmax(band.upper[:, late], bare.upper)
    return times, band


def _bands(solution: Solution, profiles: Profiles, times: np.ndarray, kind: str, z: float, given: float | None) -> Band:
    terms = basis_at(solution.basis, times, given)
    result = Band(*np.empty((4, len(profiles.x), len(times))))
    changing = needs_courses(solution, profiles.history is not None)
    values = values_per_row(solution, profiles, len(times)) // 64 if changing else len(times)
    for stratum in np.unique(profiles.strata):
        own = np.flatnonzero(profiles.strata == stratum)
        for rows in np.array_split(own, min(1 + len(own) * values // _VALUES_AT_ONCE, len(own))):
            x = profiles.x[rows] - np.asarray(solution.center)
            with np.errstate(all="ignore"):
                if changing:
                    band = Stratum(solution, stratum, x).band_along(
                        Courses(solution, profiles.take(rows), given), times, kind, z
                    )
                else:
                    risk = relative_risk(solution.family, x @ np.asarray(solution.params.beta) + profiles.offset[rows])
                    band = Stratum(solution, stratum, x).band(risk[:, None], terms, kind, z)
            for whole, part in zip(result, band, strict=True):
                whole[rows] = part
    return result


def curve_frame(curves: dict[str, np.ndarray], times: np.ndarray, name: str, labels: Any) -> pd.DataFrame:
    """One row for each profile and time. The profiles' `labels`, if any, go in the column `name`."""
    count = 1 if labels is None else len(labels)
    keys = {} if labels is None else {name: pd.Index(labels).repeat(len(times))}
    columns = keys | {"time": np.tile(times, count)} | {key: part.ravel() for key, part in curves.items()}
    return pd.DataFrame(columns, copy=False)

"""Turnbull's non-parametric survival curve."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import read_sample
from jaxmpl.inference.npmle import npmle
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.runtime.errors import ConvergenceWarning, warn
from jaxmpl.tables.libraries import as_frame


def turnbull(
    frame: Any,
    left: str = "left",
    right: str = "right",
    *,
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    by: str | None = None,
    event_value: Any = None,
    no_event_code: float | None = None,
    weight_type: str | None = None,
) -> pd.DataFrame:
    """The maximum likelihood survival curve with no model; for exact and right-censored times, Kaplan and Meier's.

    The columns are named as in `fit`. `by` gives a curve for each level, in a column `group`. The curve is the
    same for either `weight_type`.

    Returns:
        A row for each drop: somewhere between `start` and `end`, the curve falls to `survival`.
    """
    outcome = OutcomeColumns(left, right, time, event, entry, event_value, no_event_code)
    sample = read_sample(as_frame(frame), "1", outcome, {"strata": by, "weights": weights}, weight_type=weight_type)
    # A row censored where it enters adds nothing to a fit, but was at risk of an event at that very time.
    data, levels = replace_fields(sample.data, weights=sample.weights), sample.layout.strata.labels()
    if not levels:
        return turnbull_curve(data, True)
    curves = [turnbull_curve(data, np.asarray(data.strata) == code) for code in range(len(levels))]
    table = pd.concat(curves, ignore_index=True)
    table.insert(0, "group", pd.Index(levels).repeat([len(curve) for curve in curves]))
    return table


def turnbull_curve(data: Observations, chosen: np.ndarray | bool) -> pd.DataFrame:
    """Of the chosen rows, whatever their covariates."""
    rows = chosen & (np.asarray(data.weights) > 0)
    left, right, weights = (np.asarray(part)[rows] for part in (data.left, data.right, data.weights))
    if not np.isfinite(right).any():
        return pd.DataFrame({"start": [], "end": [], "survival": []})
    entry = None if data.entry is None else np.asarray(data.entry)[rows]
    found = npmle(left, right, entry, np.zeros((len(left), 0)), weights, np.zeros(len(left)))
    if not found.converged:
        warn(f"Turnbull's curve did not converge in {found.iterations:,} iterations.", ConvergenceWarning)
    survival = np.exp(-np.cumsum(found.jumps))
    drops = -np.diff(survival, prepend=1) > 1e-9
    return pd.DataFrame({"start": found.starts[drops], "end": found.ends[drops], "survival": survival[drops]})

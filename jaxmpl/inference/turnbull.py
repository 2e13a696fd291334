"""This module estimates Turnbull's non-parametric survival curve."""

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
    """Return the maximum likelihood survival curve, with no model.

    For exact and right-censored times, it is Kaplan and Meier's. The columns are named as in `fit`. `by` gives a curve
    for each level, in a column `group`. The curve is the same for either `weight_type`.

    Returns:
        A row for each drop: somewhere between `start` and `end`, the curve falls to `survival`.
    """
    outcome = OutcomeColumns(
        left=left,
        right=right,
        time=time,
        event=event,
        entry=entry,
        event_value=event_value,
        no_event_code=no_event_code,
    )
    roles = {"strata": by, "weights": weights}
    sample = read_sample(as_frame(frame), "1", outcome, roles, weight_type=weight_type)
    # A row censored where it enters adds nothing to a fit, but was at risk of an event at that very time.
    data = replace_fields(sample.data, weights=sample.weights)
    levels = sample.layout.strata.labels()
    if not levels:
        return turnbull_curve(data, True)
    curves = [turnbull_curve(data, np.asarray(data.strata) == code) for code in range(len(levels))]
    table = pd.concat(curves, ignore_index=True)
    table.insert(0, "group", pd.Index(levels).repeat([len(curve) for curve in curves]))
    return table


def turnbull_curve(data: Observations, chosen: np.ndarray | bool) -> pd.DataFrame:
    """Return the drops of the curve of the `chosen` rows, whatever their covariates. `True` chooses them all."""
    rows = chosen & (np.asarray(data.weights) > 0)
    left = np.asarray(data.left)[rows]
    right = np.asarray(data.right)[rows]
    weights = np.asarray(data.weights)[rows]
    if not np.isfinite(right).any():
        return pd.DataFrame({"start": [], "end": [], "survival": []})
    entry = None
    if data.entry is not None:
        entry = np.asarray(data.entry)[rows]

    estimate = npmle(left, right, entry, x=np.zeros((len(left), 0)), weights=weights, offset=np.zeros(len(left)))
    if not estimate.converged:
        warn(f"Turnbull's curve did not converge in {estimate.iterations:,} iterations.", ConvergenceWarning)
    survival = np.exp(-np.cumsum(estimate.jumps))
    drops = -np.diff(survival, prepend=1) > 1e-9
    return pd.DataFrame({"start": estimate.starts[drops], "end": estimate.ends[drops], "survival": survival[drops]})

"""The log-likelihood of rows that the model was not fitted to."""

from typing import Any

import numpy as np

from jaxmpl.analysis.curves import checked_times
from jaxmpl.analysis.fitted import Fitted, terms_of
from jaxmpl.analysis.profiles import new_profiles
from jaxmpl.analysis.sample import read_weights
from jaxmpl.engine.observations import Observations
from jaxmpl.tables.columns import as_frame, column, refuse_rows


def held_out_log_likelihood(fitted: Fitted, newdata: Any) -> float:
    """No row is dropped: two models must be scored on the same rows."""
    frame, layout, solution = as_frame(newdata), fitted.layout, fitted.solution
    x, offset, strata = new_profiles(layout, frame)
    left, right, entry, missing = layout.outcome.read(frame, needs_events=False)
    weights = np.ones(len(frame))
    if layout.weights is not None:
        weights = read_weights(column(frame, layout.weights, "the fit's `weights`"))
    for name, gaps in (missing | {repr(layout.weights): np.isnan(weights)}).items():
        refuse_rows(gaps, frame.index, f"There is no value of {name}", "Give one, or remove the row.")
    times = np.concatenate([left, right, [] if entry is None else entry])
    checked_times(times[np.isfinite(times)], solution.basis.knots)
    count = max(len(layout.strata_levels), 1)
    data = Observations(left, right, x, entry, None, offset, strata, solution.center, n_strata=count)
    return float(weights[weights > 0] @ np.asarray(terms_of(data, solution).derivatives.loglik)[weights > 0])

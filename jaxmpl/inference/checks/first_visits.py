"""Finding the early stretch of time in which many events happen, and hardly anyone is seen.

There a smooth hazard is only continued from later times, and its interval takes that continuation to be right.
"""

import numpy as np

from jaxmpl.engine.solution import Solution
from jaxmpl.inference.predictions.evaluation import baselines_at
from jaxmpl.likelihood.observations import Observations

# The stretch holds at least this share of the events, and has fewer ends of intervals than so many for each.
_LEAST_EVENTS = 0.1
_ENDS_FOR_AN_EVENT = 0.25

# It is sought up to each of these quantiles of the ends.
_QUANTILES = np.array([0, 0.0025, 0.005, 0.01, 0.015, 0.02, 0.03, 0.05, 0.08])


@np.errstate(all="ignore")
def unseen_until(data: Observations, solution: Solution) -> float:
    """Return the end of that stretch, or zero if there is none."""
    weights = np.asarray(data.weights)
    left = np.asarray(data.left)
    right = np.asarray(data.right)
    start = 0 if data.entry is None else np.asarray(data.entry)
    is_event = np.isfinite(right) & (weights > 0)
    is_interval = is_event & (left < right)
    if not is_interval.any():
        return 0.0

    has_left_end = (left > start) & (weights > 0)
    ends = np.r_[left[has_left_end], right[is_event]]
    end_weights = np.r_[weights[has_left_end], weights[is_event]]
    candidates = np.unique(np.quantile(ends, _QUANTILES, weights=end_weights, method="inverted_cdf"))

    grid = np.unique(np.r_[0, candidates, np.quantile(ends, np.linspace(0, 1, 33))])
    baseline = baselines_at(solution.basis, np.atleast_2d(solution.params.theta), grid).mean(axis=0)
    at_left, at_right = (np.interp(times[is_interval], grid, baseline) for times in (left, right))
    for time in candidates[::-1]:
        shares = (np.interp(time, grid, baseline) - at_left) / (at_right - at_left)
        n_events = weights[is_interval] @ np.nan_to_num(shares).clip(0, 1)
        n_ends = end_weights @ (ends < time)
        if n_events >= _LEAST_EVENTS * (weights @ is_event) and n_ends < _ENDS_FOR_AN_EVENT * n_events:
            return float(time)
    return 0.0

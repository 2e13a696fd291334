"""Whether the data can identify a cure: by a plateau, and by cured and susceptible rows side by side.

A plateau is a long, late stretch of follow-up in which many are at risk and hardly any have the event. Here it is one
in which the upper 95% limit of the event rate is below 0.3 times the rate before it. A hazard that merely falls, as a
Weibull's of shape 0.5 does, has a ratio above 0.4. One stray late event does not hide a plateau, as it would from a
test that looks only beyond the last event.
"""

import numpy as np
from scipy.special import gammaincinv

from jaxmpl.engine.solution import Solution, Status
from jaxmpl.frames.identifiability import name_terms
from jaxmpl.frames.sample import Sample
from jaxmpl.inference.checks.life_table import Periods
from jaxmpl.inference.fitted import Training
from jaxmpl.inference.laws.cure.estimate import formula_of
from jaxmpl.inference.predictions.evaluation import curve_values
from jaxmpl.inference.row_pieces import checked_rows
from jaxmpl.laws.cure import END_OF_FOLLOW_UP

_RATIO, _CONFIDENCE = 0.3, 0.95

# A stretch starts at one of these shares of the follow-up.
_STARTS = np.array([1 / 2, 2 / 3, 5 / 6, 1])

# In log odds: a coefficient or a standard error that moves them this far has no finite value.
_RUNAWAY = 15.0


@np.errstate(all="ignore")
def missing_plateau(training: Training) -> str | None:
    """Why the share cured is not identified, if it is not."""
    rows = checked_rows(training.sample.data)
    entry, left, right, weights = map(np.asarray, (rows.entry, rows.left, rows.right, rows.weights))
    # A very wide interval would count as time at risk that nobody was followed for.
    right = np.minimum(right, max(left[weights > 0].max(), float(training.solution.law.horizon))).clip(left)
    seen = np.asarray(rows.exact | rows.interval)
    censored, first = ~seen & (weights > 0), entry[weights > 0].min()
    if not censored.any():
        return _no_plateau("every row has the event")
    end = np.quantile(left[censored], END_OF_FOLLOW_UP, weights=weights[censored], method="inverted_cdf")
    starts = (first + (end - first) * _STARTS)[:, None]
    since = np.maximum(left, starts)
    late = np.where(rows.interval, _share_after(training, Periods(training), left, since, right), left > starts)
    events = (late * seen) @ weights
    exposure = (late * ((since + right) / 2 - np.maximum(entry, starts)).clip(0)) @ weights
    exposure += ((1 - late) * rows.interval * (left - np.maximum(entry, starts)).clip(0)) @ weights
    earlier = (seen @ weights - events) / (((left + right) / 2 - entry) @ weights - exposure)
    limits = gammaincinv(events + 1, _CONFIDENCE) / exposure / earlier
    if (limits[earlier > 0] < _RATIO).any():
        return None
    start, ratio = starts[0, 0], events[0] / exposure[0] / earlier[0]
    if not 0 <= ratio < np.inf:
        return _no_plateau("it ends before the events do")
    if ratio < _RATIO:
        return _no_plateau(f"too few rows are followed after time {start:.4g} to show that the events have stopped")
    return _no_plateau(f"after time {start:.4g}, events still come at {ratio:.2g} times the rate before")


def _no_plateau(reason: str) -> str:
    return (
        f"The share cured is not identified, as the follow-up shows no plateau: {reason}. Those who seem cured may "
        "only be late, so the share may be as low as zero, and the coefficients of both formulas depend on it. "
        "Fit the model without `cure`, or follow the subjects for longer."
    )


def _share_after(
    training: Training, periods: Periods, left: np.ndarray, since: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Of each interval's event, by the curve of an average susceptible row of its stratum."""
    solution, data, grid = training.solution, training.sample.data, periods.grid
    scalars = {"eta": np.average(data.offset, weights=data.weights), "a": periods.curves}
    shares = (right - since).clip(0) / (right - left)
    curves = curve_values(solution.law.unmixed(), "survival", scalars, 0.0, grid)
    for stratum, curve in enumerate(curves):
        own = training.strata == stratum
        first, middle, last = (np.interp(times[..., own], grid, curve) for times in (left, since, right))
        shares[:, own] = np.where(first - last > 1e-9, (middle - last).clip(0) / (first - last), shares[:, own])
    return shares


def runaway_susceptibility(sample: Sample, solution: Solution) -> str | None:
    """Why a fit failed, if the logistic model is the cause."""
    if solution.status == Status.CONVERGED:
        return None
    coef, x = np.asarray(solution.cure_beta), np.asarray(sample.data.cure_x)[np.asarray(sample.data.weights) > 0]
    size = np.nan_to_num(np.fmax(np.abs(coef), solution.cure_se) * np.append(1, np.abs(x).max(axis=0)))
    if size.max() < _RUNAWAY:
        return None
    log_odds = coef[0] + x @ coef[1:]
    if log_odds.min() > _RUNAWAY / 2 or not (size[1:] >= _RUNAWAY / 2).any():
        return (
            "No subject appears to be cured: the likeliest share is zero, so the coefficients of `cure` are infinite "
            "and the fit did not converge. Fit the model without `cure`."
        )
    chosen = size[1:] >= 0.2 * size[1:].max()
    named = name_terms(formula_of(sample.layout).covariates.names, chosen)
    sides = {"no one is cured": log_odds.max() > _RUNAWAY / 2, "everyone is cured": log_odds.min() < -_RUNAWAY / 2}
    where = " and at others ".join(side for side, found in sides.items() if found) or "the data say nothing of cure"
    return (
        f"{named} infinite in `cure`, which separates the cured from "
        f"the susceptible: at some values {where}. The figures shown for it mean nothing. "
        "Remove it from `cure`, or merge its levels."
    )

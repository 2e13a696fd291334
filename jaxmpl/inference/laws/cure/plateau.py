"""The data identify a cure only if they show a plateau, and have cured and susceptible rows side by side.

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

_RATIO = 0.3
_CONFIDENCE = 0.95

# A stretch starts at one of these shares of the follow-up.
_STARTS = np.array([1 / 2, 2 / 3, 5 / 6, 1])

# A coefficient or a standard error that moves the log odds this far has no finite value.
_RUNAWAY = 15.0


@np.errstate(all="ignore")
def missing_plateau(training: Training) -> str | None:
    """Return the reason why the share cured is not identified, or `None` if the follow-up shows a plateau."""
    rows = checked_rows(training.sample.data)
    entry = np.asarray(rows.entry)
    left = np.asarray(rows.left)
    weights = np.asarray(rows.weights)
    # A very wide interval would count as time at risk that nobody was followed for.
    last_time = max(left[weights > 0].max(), float(training.solution.law.horizon))
    right = np.minimum(np.asarray(rows.right), last_time).clip(left)
    has_event = np.asarray(rows.exact | rows.interval)
    is_censored = ~has_event & (weights > 0)
    if not is_censored.any():
        return _no_plateau("every row has the event")

    first = entry[weights > 0].min()
    end = np.quantile(left[is_censored], END_OF_FOLLOW_UP, weights=weights[is_censored], method="inverted_cdf")
    starts = (first + (end - first) * _STARTS)[:, None]

    # These arrays have a row for each stretch, and a column for each row of the data.
    late_entry = np.maximum(entry, starts)
    late_left = np.maximum(left, starts)
    late_share = _share_after(training, Periods(training), left, late_left, right)
    chance_of_ending_late = np.where(rows.interval, late_share, left > starts)

    # An event is taken to be in the middle of its interval, or of the part of it that is in the stretch.
    late_events = (chance_of_ending_late * has_event) @ weights
    late_exposure = (chance_of_ending_late * ((late_left + right) / 2 - late_entry).clip(0)) @ weights
    late_exposure += ((1 - chance_of_ending_late) * rows.interval * (left - late_entry).clip(0)) @ weights
    all_exposure = ((left + right) / 2 - entry) @ weights
    earlier_rate = (has_event @ weights - late_events) / (all_exposure - late_exposure)
    ratio_limits = gammaincinv(late_events + 1, _CONFIDENCE) / late_exposure / earlier_rate
    if (ratio_limits[earlier_rate > 0] < _RATIO).any():
        return None

    # The message describes the longest stretch.
    start = starts[0, 0]
    ratio = late_events[0] / late_exposure[0] / earlier_rate[0]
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
    """Return the chance that each interval's event is after `since`, which has a row for each stretch.

    It follows the curve of an average susceptible row of the stratum. Where that is flat, it goes by length.
    """
    data = training.sample.data
    grid = periods.grid
    scalars = {"eta": np.average(data.offset, weights=data.weights), "a": periods.curves}
    curves = curve_values(training.solution.law.unmixed(), "survival", scalars, 0.0, grid)
    shares = (right - since).clip(0) / (right - left)
    for stratum, survival in enumerate(curves):
        in_stratum = training.strata == stratum
        at_left = np.interp(left[in_stratum], grid, survival)
        at_since = np.interp(since[:, in_stratum], grid, survival)
        at_right = np.interp(right[in_stratum], grid, survival)
        fall = at_left - at_right
        late_fall = (at_since - at_right).clip(0)
        shares[:, in_stratum] = np.where(fall > 1e-9, late_fall / fall, shares[:, in_stratum])
    return shares


def runaway_susceptibility(sample: Sample, solution: Solution) -> str | None:
    """Return the reason why a fit failed, if the logistic model is the cause."""
    if solution.status == Status.CONVERGED:
        return None
    coef = np.asarray(solution.cure_beta)
    x = np.asarray(sample.data.cure_x)[np.asarray(sample.data.weights) > 0]
    largest_values = np.append(1, np.abs(x).max(axis=0))
    # This is the farthest that each coefficient, or its standard error, moves any row's log odds.
    moves = np.nan_to_num(np.fmax(np.abs(coef), solution.cure_se) * largest_values)
    if moves.max() < _RUNAWAY:
        return None

    slope_moves = moves[1:]
    log_odds = coef[0] + x @ coef[1:]
    if log_odds.min() > _RUNAWAY / 2 or not (slope_moves >= _RUNAWAY / 2).any():
        return (
            "No subject appears to be cured: the likeliest share is zero, so the coefficients of `cure` are infinite "
            "and the fit did not converge. Fit the model without `cure`."
        )

    is_runaway = slope_moves >= 0.2 * slope_moves.max()
    terms = name_terms(formula_of(sample.layout).covariates.names, is_runaway)
    extremes = []
    if log_odds.max() > _RUNAWAY / 2:
        extremes.append("no one is cured")
    if log_odds.min() < -_RUNAWAY / 2:
        extremes.append("everyone is cured")
    outcome = " and at others ".join(extremes) or "the data say nothing of cure"
    return (
        f"{terms} infinite in `cure`, which separates the cured from "
        f"the susceptible: at some values {outcome}. The figures shown for it mean nothing. "
        "Remove it from `cure`, or merge its levels."
    )

"""The table of scores of any model's risks, with their intervals."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxmpl.engine.wald import normal_quantile
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import read_sample
from jaxmpl.frames.states.outcomes import coded_causes, read_causes
from jaxmpl.frames.states.sample import naming_transition
from jaxmpl.frames.weights import warn_of_doubtful_counts, weight_type_of
from jaxmpl.inference.predictions.times import checked_times
from jaxmpl.inference.validation.cohort import Cohort, check_time, cohort_of
from jaxmpl.inference.validation.measures import MEASURES, estimates, estimates_and_errors, subjects_behind
from jaxmpl.inference.validation.working_model import fit_working_model
from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.runtime.threads import on_one_thread
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import refuse_rows

_ROUNDING = 1e-13

# Late entry is doubtful once it has cut the effective number of subjects to this share.
_LEAST_EFFECTIVE_SHARE = 0.25


def score_risks(
    frame: Any,
    risks: Any,
    times: Any,
    level: float = 0.95,
    *,
    left: str = "left",
    right: str = "right",
    time: str | None = None,
    event: str | None = None,
    entry: str | None = None,
    cause: str | None = None,
    censored: Hashable | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    weight_type: str | None = None,
    event_value: Any = None,
    no_event_code: float | None = None,
) -> pd.DataFrame:
    """Score any model's risks of an event by some times. The scores are those that the true times would give.

    Each row has a `measure`, a `time`, and its `estimate`, `se`, `lower` and `upper`. The measures are `"brier"`,
    `"auc"`, `"concordance"` up to that time, `"observed_expected"` and `"calibration_slope"`.

    Args:
        frame: A table with a row for each subject. Its columns are named as in `fit` and `fit_competing`.
        risks: The chances of an event, which are one less survival, with a row for each row of the frame and a column
            for each time. With `cause`, a dict of those for the causes to be scored, which the column `state` names.
        times: The times that the risks are for.
        level: The confidence level of the intervals. They take the risks as given, and not as fitted to these rows.
        entry: With delayed entry, every risk counts from the earliest entry, as those of `Model.predict` do.

    Raises:
        DataError: For risks outside 0 to 1 or of the wrong shape, and a time of which the visits say nothing.

    Warns:
        DataWarning: If the visits say little of a time, or the risks look like chances of survival.
    """
    frame = as_frame(frame)
    checked = checked_scoring_times(times)
    normal_quantile(level)  # This checks the level.
    names = OutcomeColumns(left, right, time, event, entry, event_value, no_event_code)
    if weight_type is None and weight_type_of(frame, weights, None) == "counts":
        warn_of_doubtful_counts(column(frame, weights, "`weights`"), is_robust=cluster is not None)
    roles = {"cluster": cluster, "weights": weights}

    if cause is None:
        if isinstance(risks, Mapping) or censored is not None:
            raise DataError(
                "`censored`, and a dict of `risks`, are for competing causes: give their column as `cause`."
            )
        matrix = _checked_risks(risks, frame, checked)
        sample = read_sample(frame, "1", names, roles, weight_type=weight_type)
        return score_table(cohort_of(sample), matrix[sample.kept], checked, level)

    outcome, causes = read_causes(frame, names, cause, censored)
    sample = read_sample(frame, "1", names, roles, weight_type=weight_type, outcome=outcome)
    known_causes, codes = coded_causes(causes[sample.kept])
    if not isinstance(risks, Mapping) or not risks or any(name not in known_causes for name in risks):
        raise DataError(
            f"With `cause`, `risks` must be a dict that says which of the causes {known_causes} they are for, such as "
            f"{{{known_causes[0]!r}: risks}}."
        )
    tables = {}
    for name, of_cause in risks.items():
        with naming_transition(name):
            matrix = _checked_risks(of_cause, frame, checked)
            cohort = cohort_of(sample).of_cause(codes, known_causes.index(name))
            tables[name] = score_table(cohort, matrix[sample.kept], checked, level)
    return by_state(tables)


def checked_scoring_times(times: object) -> np.ndarray:
    """Return the times as a vector, or raise `DataError` if there are none."""
    checked = np.zeros(0) if times is None else checked_times(times)
    if len(checked) == 0:
        raise DataError("Give `times`: a score is of the risk of an event by some time.")
    return checked


def score_table(cohort: Cohort, risks: np.ndarray, times: np.ndarray, level: float) -> pd.DataFrame:
    """Return the table of `score_risks`, for risks that have been checked."""
    z = normal_quantile(level)
    has_weight = cohort.weights > 0
    cohort = cohort.take(has_weight)
    risks = with_ties_kept(risks[has_weight])
    for time in times:
        check_time(cohort, time)
    figures = np.empty((4, len(MEASURES), len(times)))
    with on_one_thread():
        for index, time in enumerate(times):
            figures[..., index] = _figures(cohort, risks[:, index], time, z)
    labels = {"measure": np.repeat(MEASURES, len(times)), "time": np.tile(times, len(MEASURES))}
    return pd.DataFrame(labels | dict(zip(("estimate", "se", "lower", "upper"), figures.reshape(4, -1), strict=True)))


def bare_scores(cohort: Cohort, risks: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return only the column `estimate` of that table, which is quicker."""
    has_weight = cohort.weights > 0
    cohort = cohort.take(has_weight)
    values = []
    for time, at_time in zip(times, with_ties_kept(risks[has_weight]).T, strict=True):
        check_time(cohort, time)
        values.append(estimates(fit_working_model(cohort, at_time, time), cohort, at_time, time))
    return np.transpose(values).ravel()


def with_ties_kept(risks: np.ndarray) -> np.ndarray:
    """Return the risks with those made equal that differ only by rounding, as a matrix product's rows can."""
    order = np.argsort(risks, axis=0)
    ranked = np.take_along_axis(risks, order, axis=0)
    is_new = np.diff(ranked, axis=0, prepend=-1) > _ROUNDING * np.minimum(ranked, 1 - ranked)
    tied = np.empty_like(risks)
    np.put_along_axis(tied, order, np.maximum.accumulate(np.where(is_new, ranked, 0), axis=0), axis=0)
    return tied


def by_state(tables: dict[Hashable, pd.DataFrame]) -> pd.DataFrame:
    """Return the tables of several causes as one, whose first column names them."""
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "state", pd.Index(list(tables), tupleize_cols=False).repeat(len(table) // len(tables)))
    return table


def _figures(cohort: Cohort, risks: np.ndarray, time: float, z: float) -> np.ndarray:
    """Return a row each for the estimates at one time, their standard errors, and their lower and upper limits."""
    model = fit_working_model(cohort, risks, time)
    values, errors = estimates_and_errors(model, cohort, risks, time)
    errors[~np.isfinite(values)] = np.nan
    lower, upper = _limits(values, z * errors * np.array([[-1], [1]]))

    if np.ptp(cohort.entry) > 0:
        _warn_of_late_entry(cohort.weights, subjects_behind(model, cohort, risks, time), time)
    if upper[MEASURES.index("auc")] < 0.5:
        warn(
            f"At the time {time:g}, those with lower risks had more events. If these are chances of survival, give one "
            "less them.",
            DataWarning,
        )
    if np.isnan(values[-1]):
        reason = "are all the same" if np.ptp(risks) == 0 else "part the events from the rest completely"
        warn(f"The risks at the time {time:g} {reason}, so their calibration slope is NaN.", DataWarning)
    return np.stack([values, errors, lower, upper])


@np.errstate(all="ignore")
def _limits(values: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    """Return limits that are symmetric in the log odds of each share, in the log of the ratio, and in the slope."""
    shares = values[:3].clip(0, 1)
    of_shares = expit(logit(shares) + reaches[:, :3] / (shares * (1 - shares)))
    is_at_an_end = shares * (1 - shares) < 1e-9
    of_ratio = values[3] * np.exp(reaches[:, 3] / values[3])
    return np.c_[np.where(is_at_an_end, shares, of_shares), of_ratio, values[4] + reaches[:, 4]]


def _warn_of_late_entry(weights: np.ndarray, sizes: np.ndarray, time: float) -> None:
    """Warn if a few late entrants stand for much of the cohort, each for as many as its entry in `sizes`."""
    effective_share = (weights @ sizes) ** 2 / (weights @ sizes**2) / (weights @ (sizes > 0))
    if not effective_share > _LEAST_EFFECTIVE_SHARE:
        warn(
            f"Some who entered late were so unlikely to last that long that one stands for {sizes.max():,.0f} "
            f"subjects, so the scores at {time:g} and their intervals are rough. Choose an earlier time, or leave out "
            "the latest entries.",
            DataWarning,
        )


def _checked_risks(risks: Any, frame: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Return the risks as a matrix with a row for each row of the frame, and a column for each time."""
    try:
        matrix = np.asarray(risks, float)
    except (TypeError, ValueError):
        raise DataError("`risks` must be numbers, with a row for each subject and a column for each time.") from None
    shape = (len(frame), len(times))
    if matrix.shape != shape and (len(times) > 1 or matrix.shape != shape[:1]):
        raise DataError(
            f"`risks` has shape {matrix.shape}, but must have {shape}: a row for each row of the frame, and a column "
            "for each time."
        )
    if isinstance(risks, pd.Series | pd.DataFrame):
        _refuse_other_order(risks.index, frame.index)

    matrix = matrix.reshape(shape)
    refuse_rows(np.isnan(matrix.sum(axis=1)), frame.index, "`risks` is missing", "Give one, or remove the row.")
    refuse_rows(
        (matrix.min(axis=1) < 0) | (matrix.max(axis=1) > 1),
        frame.index,
        "`risks` is outside 0 to 1",
        "A risk is the chance of an event by the time, and not a percentage, a hazard or a linear predictor.",
    )
    in_time = np.diff(matrix[:, np.argsort(times)], axis=1)
    if np.sum(in_time < 0) > in_time.size / 2:
        warn(
            "Most of the risks fall with time, which a risk cannot. If they are chances of survival, give one less "
            "them; or check the order of their columns.",
            DataWarning,
        )
    return matrix


def _refuse_other_order(of_risks: pd.Index, of_frame: pd.Index) -> None:
    """Raise `DataError` if the risks have the frame's labels in another order, so that either could be meant."""
    if not of_risks.equals(of_frame) and of_risks.isin(of_frame).all() and of_frame.isin(of_risks).all():
        raise DataError(
            "`risks` has the frame's index in another order. Give `risks.loc[frame.index]` to match them by label, or "
            "`risks.to_numpy()` to match them by position."
        )

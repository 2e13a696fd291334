"""From a row for each visit to a row for each subject, with the interval in which the event lies."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.tables.columns import check_ids, column, holds_dates, numbers
from jaxmpl.tables.dates import INTERVAL_COLUMNS, days_in, read_status, refuse_taken
from jaxmpl.tables.libraries import as_frame, without_blanks
from jaxmpl.tables.rows import name_rows, refuse_rows, refuse_subjects
from jaxmpl.tables.spelled_dates import read_dates

FIRST_VISITS = ("flag", "entry", "left-censored")

# If more subjects than this share get a column's value late, it probably tells of something that happened since.
_MOST_LATE = 0.1

_POSITIVE_AT_FIRST = "positive at the first visit"


def intervals_from_visits(
    visits: Any,
    id: str = "id",
    time: str = "time",
    status: str = "status",
    *,
    origin: str | None = None,
    unit: str = "years",
    status_values: tuple[Any, ...] | None = None,
    day_first: bool | None = None,
    first_visit: str = "flag",
) -> pd.DataFrame:
    """A row for each subject, in order of `id`: that column, `left`, `right`, `problem`, and those that never change.

    The event lies between the last negative visit and the first positive one. A visit with no `status` was missed.
    A subject whose visits contradict each other has NaN at both ends, and the reason in `problem`.

    A column never changes if no subject has two values in it, and at most a tenth get their one value only after
    their first visit. A warning names those.

    Args:
        visits: A table with a row for each visit, in any order.
        id: The column that names the subject.
        time, origin, unit, day_first: As in `visit_times`.
        status: Whether the event had happened by then: 1/0, true/false, yes/no or positive/negative.
        status_values: The positive and the negative value, for another coding; and then any for a missed visit.
            Each may be a list. Any other value is a missed visit too, with a warning.
        first_visit: `"flag"` makes a positive first visit a `problem`. `"entry"` does too, and adds a column `entry`
            with the time of the first visit, for a study that took only those who were negative then.
            `"left-censored"` is for subjects who are all known to have been negative at time 0.

    Warns:
        DataWarning: Once, with the subjects that have a `problem`; and if all the visits are far from time 0.
    """
    visits = as_frame(visits)
    check_choice("first_visit", first_visit, FIRST_VISITS)
    codes, ids = _subjects(visits, id)
    times = visit_times(visits, id, time, origin=origin, unit=unit, day_first=day_first).to_numpy()
    result = read_status(column(visits, status, "`status`"), status_values)
    roles = [column(visits, name, "the visits").name for name in (id, time, status)]
    others = visits.loc[:, ~visits.columns.isin(roles)]
    refuse_taken(visits.drop(columns=roles[1:]), [*INTERVAL_COLUMNS, *(["entry"] if first_visit == "entry" else [])])

    def earliest(chosen: np.ndarray, values: np.ndarray = times) -> np.ndarray:
        found = np.full(len(ids), np.inf)
        np.fmin.at(found, codes[chosen], values[chosen])
        return found

    left, right, first = -earliest(result == 0, -times), earliest(result == 1), earliest(result >= 0)
    early = np.isinf(left) & np.isfinite(right)
    reasons = {
        "a result has no time": np.bincount(codes, (result >= 0) & np.isnan(times)) > 0,
        "no visit has a result": np.isinf(first),
        "two results at one time": _disagree(codes, times, result),
        "negative after a positive": left > right,
        _POSITIVE_AT_FIRST: early & ((right <= 0) | (first_visit != "left-censored")),
        "the last negative visit is before the origin": (left < 0) & ~early,
    }
    problem = pd.Categorical.from_codes(np.select(list(reasons.values()), list(range(len(reasons))), -1), list(reasons))
    _warn_of(problem, ids, first_visit == "flag" and bool((right[problem == _POSITIVE_AT_FIRST] > 0).any()))
    if first_visit == "flag" and 2 * first.min() > np.max(times, where=result >= 0, initial=0) > first.min() > 0:
        warn(
            f"Time counts from 0, but no visit comes before {first.min():g}. If {time!r} holds dates as numbers, or "
            'ages, give their `origin`, or set `first_visit` to "entry". If everyone was truly negative at time 0, '
            'set it to "left-censored".',
            DataWarning,
        )
    ends = {"left": np.maximum(left, 0), "right": right} | ({"entry": first.clip(0)} if first_visit == "entry" else {})
    ends = {name: np.where(problem.codes >= 0, np.nan, values) for name, values in ends.items()}
    subjects = pd.DataFrame({roles[0]: ids, **ends, "problem": problem.remove_unused_categories()})
    at_first = ~(times > first[codes])
    steady = (_steady(others.iloc[:, at], codes, at_first, ids) for at in range(others.shape[1]))
    return pd.concat([subjects, *(series for series in steady if series is not None)], axis=1)


def visit_times(
    visits: Any,
    id: str = "id",
    time: str = "time",
    *,
    origin: str | pd.Series | None = None,
    unit: str = "years",
    day_first: bool | None = None,
) -> pd.Series:
    """The time of each visit, as a number on the scale of `intervals_from_visits`: what `history_time` needs.

    Args:
        visits: A table with a row for each visit.
        id: The column that names the subject.
        time: A column of numbers, of dates, or of durations.
        origin: The column from which time counts, or a Series of it by subject. By default numbers stay as they are,
            and dates count from each subject's first.
        unit: For dates and durations: `"days"`, `"weeks"`, `"months"` or `"years"`. A year is 365.25 days.
        day_first: Whether 01/02/2020 is in February, if no date shows the order.
    """
    visits, days = as_frame(visits), pd.Timedelta(days=days_in(unit))
    series, (codes, ids) = column(visits, time, "`time`"), _subjects(visits, id)
    start = None
    if isinstance(origin, pd.Series):
        start = origin.reindex(ids[codes]).set_axis(visits.index)
    elif origin is not None:
        start = column(visits, origin, "`origin`")
    if holds_dates(series):
        series, *dated = read_dates([series, *([] if start is None else [start])], day_first)
        start = dated[0] if dated else series.groupby(codes).transform("min")
    elif series.dtype.kind != "m":
        series, start = (None if part is None else pd.Series(numbers(part), visits.index) for part in (series, start))
    elif start is not None:
        raise DataError(f"Column {time!r} holds durations, which have their origin already. Leave `origin` out.")
    if start is not None:
        by_subject = start.groupby(codes)
        refuse_subjects(ids[by_subject.nunique().to_numpy() > 1], "The `origin` has several values", "Keep one.")
        series = series - by_subject.transform("first")
    elapsed = (series / days if series.dtype.kind == "m" else series).astype(float).rename(time)
    refuse_rows(np.isinf(elapsed).to_numpy(), visits.index, f"Column {time!r} is infinite", "Correct or remove it.")
    return elapsed


def _subjects(visits: pd.DataFrame, name: Any) -> tuple[np.ndarray, pd.Index]:
    series = column(visits, name, "`id`")
    if visits.empty:
        raise DataError("The data have no rows.")
    check_ids(series)
    return pd.factorize(series, sort=True)


def _disagree(codes: np.ndarray, times: np.ndarray, result: np.ndarray) -> np.ndarray:
    order = np.flatnonzero(result >= 0)
    order = order[np.lexsort((times[order], codes[order]))]
    twice = (np.diff(codes[order]) == 0) & (np.diff(times[order]) == 0) & (np.diff(result[order]) != 0)
    return np.bincount(codes[order][1:][twice], minlength=codes.max() + 1) > 0


def _steady(series: pd.Series, codes: np.ndarray, at_first: np.ndarray, ids: pd.Index) -> pd.Series | None:
    """Each subject's one value, if the column never changes."""
    try:
        values = pd.factorize(series := without_blanks(series))[0]
    except TypeError:
        return None
    source, known = np.zeros(len(ids), int), np.flatnonzero(values >= 0)
    source[codes] = np.arange(len(codes))
    source[codes[known]] = known
    if (values[known] != values[source][codes[known]]).any():
        return None
    has_value, has_it_at_first = (
        np.bincount(codes, own, len(ids)) > 0 for own in (values >= 0, (values >= 0) & at_first)
    )
    is_late = has_value & ~has_it_at_first
    is_kept = is_late.sum() <= _MOST_LATE * has_value.sum()
    if is_late.any() and has_it_at_first.any():
        fate = "The later value was taken to hold throughout" if is_kept else "So it was left out, as one that changes"
        subjects = name_rows(ids[is_late], "subject")
        warn(f"Column {series.name!r} has a value only after the first visit, for {subjects}. {fate}.", DataWarning)
    return series.iloc[source].reset_index(drop=True) if is_kept else None


def _warn_of(problem: pd.Categorical, ids: pd.Index, late_start: bool) -> None:
    if not (count := int(np.sum(problem.codes >= 0))):
        return
    causes = [f"{reason}, {name_rows(ids[problem == reason], 'subject')}" for reason in problem.dropna().unique()]
    message = f"{count:,} of {len(ids):,} subjects cannot be placed: {'; '.join(causes)}."
    advice = (
        " Some were positive at a first visit after time 0, and leaving them out biases the fit unless the rest "
        'enter late. Set `first_visit` to "entry"; or, if all were negative at time 0, to "left-censored".'
    )
    warn(f"{message} Their `left` and `right` are missing.{advice if late_start else ''}", DataWarning)

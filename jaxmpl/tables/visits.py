"""This module turns a row for each visit into a row for each subject, with the interval in which the event lies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, check_choice, warn
from jaxmpl.tables.columns import check_ids, column, holds_dates, numbers
from jaxmpl.tables.dates import INTERVAL_COLUMNS, days_in, first_problem, read_status, refuse_taken
from jaxmpl.tables.deaths import DEATH_COLUMNS, VitalStatus, vital_columns
from jaxmpl.tables.libraries import as_frame, without_blanks
from jaxmpl.tables.rows import name_rows, refuse_rows, refuse_subjects
from jaxmpl.tables.spelled_dates import read_dates

FIRST_VISITS = ("flag", "entry", "left-censored")

# If more subjects than this share get a column's value late, it probably tells of something that happened since.
_MOST_LATE = 0.1

# If more than this share of the subjects with a positive result have a negative one later, the test itself is at fault.
_MOST_REVERSALS = 0.05

_POSITIVE_AT_FIRST = "positive at the first visit"
_REVERSAL = "negative after a positive"


class _Subjects(NamedTuple):
    """A `_Subjects` says whose each visit is.

    Attributes:
        codes: For each visit, the position of its subject in `ids`.
        ids: The distinct ids, in order.
    """

    codes: np.ndarray
    ids: pd.Index

    def have_any(self, is_selected: np.ndarray) -> np.ndarray:
        """Return, for each subject, whether any of its visits is selected."""
        return np.bincount(self.codes, weights=is_selected, minlength=len(self.ids)) > 0

    def earliest(self, times: np.ndarray, is_selected: np.ndarray) -> np.ndarray:
        """Return the time of each subject's first selected visit, or ∞ if none of them has a time."""
        earliest_times = np.full(len(self.ids), np.inf)
        np.fmin.at(earliest_times, self.codes[is_selected], times[is_selected])
        return earliest_times

    def latest(self, times: np.ndarray, is_selected: np.ndarray) -> np.ndarray:
        """Return the time of each subject's last selected visit, or -∞ if none of them has a time."""
        return -self.earliest(-times, is_selected)


class _FollowUp(NamedTuple):
    """A `_FollowUp` holds the three times that sum up each subject's visits. One that never came is infinite."""

    first_result: np.ndarray
    last_negative: np.ndarray
    first_positive: np.ndarray


def intervals_from_visits(
    visits: object,
    id: str = "id",
    time: str = "time",
    status: str = "status",
    *,
    origin: str | None = None,
    unit: str = "years",
    status_values: tuple[object, ...] | None = None,
    day_first: bool | None = None,
    first_visit: str = "flag",
    death: str | None = None,
    last_contact: str | None = None,
) -> pd.DataFrame:
    """Return a row for each subject, in order of `id`, with the interval in which the event lies.

    The columns are `id`, `left`, `right`, `problem`, and those that never change.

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
        death: A column with the time or date of death, written as `time` is, and missing for those who are not known
            to have died. It may be on any or all of a subject's rows. In its place come the columns `died` and `end`,
            which is the time of death, or else of the last visit that had a result.
        last_contact: With `death`, a column that says when the subject was last known to be alive. Its latest value
            is the `end` of a subject who did not die, unless a visit came later.

    Raises:
        DataError: If a subject has two times of death, or died before the origin, a visit or the last contact.

    Warns:
        DataWarning: Once, with the subjects that have a `problem`; and if all the visits are far from time 0.
    """
    frame = as_frame(visits)
    check_choice("first_visit", first_visit, FIRST_VISITS)
    subjects = _find_subjects(frame, id)
    vital = vital_columns(frame, death, last_contact, subjects.codes)
    time_columns = [column(frame, time, "`time`"), *vital]
    origins = _origin_of_each_visit(frame, origin, subjects)
    times, *vital_times = _since_origin(time_columns, origins, subjects, unit, day_first)
    statuses = read_status(column(frame, status, "`status`"), status_values)

    # The frame may spell these names in another case.
    id_name = column(frame, id, "the visits").name
    time_name = column(frame, time, "the visits").name
    status_name = column(frame, status, "the visits").name
    vital_names = [series.name for series in vital if series.name is not None]
    covariates = frame.loc[:, ~frame.columns.isin([id_name, time_name, status_name, *vital_names])]
    added_names = list(INTERVAL_COLUMNS)
    if first_visit == "entry":
        added_names.append("entry")
    refuse_taken(frame.drop(columns=[time_name, status_name]), added_names)
    if vital:
        refuse_taken(frame.drop(columns=[time_name, status_name, vital[0].name]), DEATH_COLUMNS)

    has_result = statuses >= 0
    follow_up = _FollowUp(
        first_result=subjects.earliest(times, has_result),
        last_negative=subjects.latest(times, statuses == 0),
        first_positive=subjects.earliest(times, statuses == 1),
    )
    death_columns = {}
    if vital:
        vital_status = _vital_status(subjects, vital[0], vital_times, subjects.latest(times, has_result))
        death_columns = {"end": vital_status.end(), "died": vital_status.died}

    problem = _find_problems(subjects, times, statuses, follow_up, first_visit)
    _warn_of_unplaced_subjects(problem, subjects.ids, follow_up, first_visit)
    if first_visit == "flag":
        _warn_of_distant_origin(time, follow_up.first_result.min(), np.max(times, where=has_result, initial=0))

    ends = _interval_ends(follow_up, problem, first_visit)
    intervals = pd.DataFrame({id_name: subjects.ids, **ends, "problem": problem.remove_unused_categories()})
    intervals = intervals.assign(**death_columns)
    is_later_visit = times > follow_up.first_result[subjects.codes]
    return pd.concat([intervals, *_constant_columns(covariates, subjects, is_later_visit)], axis=1)


def visit_times(
    visits: object,
    id: str = "id",
    time: str = "time",
    *,
    origin: str | pd.Series | None = None,
    unit: str = "years",
    day_first: bool | None = None,
) -> pd.Series:
    """Return the time of each visit as a number on the scale of `intervals_from_visits`, as `history_time` needs it.

    Args:
        visits: A table with a row for each visit.
        id: The column that names the subject.
        time: A column of numbers, of dates, or of durations.
        origin: The column from which time counts, or a Series of it by subject. By default numbers stay as they are,
            and dates count from each subject's first.
        unit: For dates and durations: `"days"`, `"weeks"`, `"months"` or `"years"`. A year is 365.25 days.
        day_first: Whether 01/02/2020 is in February, if no date shows the order.
    """
    frame = as_frame(visits)
    times = column(frame, time, "`time`")
    subjects = _find_subjects(frame, id)
    origins = _origin_of_each_visit(frame, origin, subjects)
    (elapsed,) = _since_origin([times], origins, subjects, unit, day_first)
    return pd.Series(elapsed, index=frame.index, name=time)


def _since_origin(
    columns: list[pd.Series], origins: pd.Series | None, subjects: _Subjects, unit: str, day_first: bool | None
) -> list[np.ndarray]:
    """Return each column as the time since the subject's origin.

    The first column has the visits. It decides whether all hold dates, durations or numbers.
    """
    unit_length = pd.Timedelta(days=days_in(unit))
    visit_column = columns[0]
    if holds_dates(visit_column):
        if origins is None:
            columns = read_dates(columns, day_first)
            origins = columns[0].groupby(subjects.codes).transform("min")
        else:
            *columns, origins = read_dates([*columns, origins], day_first)
    elif visit_column.dtype.kind != "m":
        columns = [_as_numbers(series, visit_column) for series in columns]
        if origins is not None:
            origins = pd.Series(numbers(origins), index=origins.index)
    elif origins is None:
        columns = [_as_durations(series, visit_column) for series in columns]
    else:
        raise DataError(
            f"Column {visit_column.name!r} holds durations, which have their origin already. Leave `origin` out."
        )

    if origins is not None:
        origins = _shared_origin(origins, subjects)
    return [_elapsed(series, origins, unit_length) for series in columns]


def _as_numbers(series: pd.Series, visit_column: pd.Series) -> pd.Series:
    """Return a column of times as floats, where the visits' own times are numbers."""
    if series is not visit_column:
        if series.isna().all():
            return pd.Series(np.nan, index=series.index, name=series.name)
        if holds_dates(series) or series.dtype.kind == "m":
            raise DataError(f"Column {series.name!r} must hold numbers, as {visit_column.name!r} does.")
    return pd.Series(numbers(series), index=series.index, name=series.name)


def _as_durations(series: pd.Series, visit_column: pd.Series) -> pd.Series:
    """Return a column of times as durations, where the visits' own times are durations."""
    if series.dtype.kind == "m":
        return series
    if series.notna().any():
        raise DataError(f"Column {series.name!r} must hold durations, as {visit_column.name!r} does.")
    return pd.Series(pd.NaT, index=series.index, name=series.name, dtype="timedelta64[us]")


def _elapsed(series: pd.Series, origins: pd.Series | None, unit_length: pd.Timedelta) -> np.ndarray:
    """Return the time from each origin as a number, or raise `DataError` if one is infinite."""
    times = series
    if origins is not None:
        times = times - origins
    if times.dtype.kind == "m":
        times = times / unit_length
    elapsed = times.astype(float).to_numpy()
    refuse_rows(np.isinf(elapsed), series.index, f"Column {series.name!r} is infinite", "Correct or remove it.")
    return elapsed


def _vital_status(
    subjects: _Subjects, deaths: pd.Series, vital_times: list[np.ndarray], last_visit: np.ndarray
) -> VitalStatus:
    """Return each subject's vital status, or raise `DataError` if its times contradict each other.

    `deaths` is the user's column, and `vital_times` has each row's times of death and of last contact.
    """

    def refuse(is_at_fault: np.ndarray, fault: str, remedy: str) -> None:
        refuse_subjects(subjects.ids[is_at_fault], fault, remedy)

    death_times, contact_times = vital_times
    has_death = deaths.notna().to_numpy()
    earliest_death = subjects.earliest(death_times, has_death)
    latest_death = subjects.latest(death_times, has_death)
    refuse(earliest_death < latest_death, f"Column {deaths.name!r} has several times of death", "Keep one.")

    last_contact = subjects.latest(contact_times, ~np.isnan(contact_times))
    vital_status = VitalStatus(
        died=subjects.have_any(has_death),
        death=_nan_if_never(earliest_death),
        last_visit=_nan_if_never(last_visit),
        last_contact=_nan_if_never(last_contact),
    )
    vital_status.check_order(deaths.name, refuse)
    return vital_status


def _nan_if_never(times: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(times), np.nan, times)


def _find_subjects(visits: pd.DataFrame, id_name: str) -> _Subjects:
    series = column(visits, id_name, "`id`")
    if visits.empty:
        raise DataError("The data have no rows.")
    check_ids(series)
    codes, ids = pd.factorize(series, sort=True)
    return _Subjects(codes=codes, ids=ids)


def _origin_of_each_visit(
    visits: pd.DataFrame, origin: str | pd.Series | None, subjects: _Subjects
) -> pd.Series | None:
    """Return the user's `origin` as a column of the visits, or `None` if none was given."""
    if origin is None:
        return None
    if isinstance(origin, pd.Series):
        return origin.reindex(subjects.ids[subjects.codes]).set_axis(visits.index)
    return column(visits, origin, "`origin`")


def _shared_origin(origins: pd.Series, subjects: _Subjects) -> pd.Series:
    """Return for each visit its subject's one origin, which need be filled in at only one of the visits."""
    by_subject = origins.groupby(subjects.codes)
    has_several = by_subject.nunique().to_numpy() > 1
    refuse_subjects(subjects.ids[has_several], "The `origin` has several values", "Keep one.")
    return by_subject.transform("first")


def _find_problems(
    subjects: _Subjects, times: np.ndarray, statuses: np.ndarray, follow_up: _FollowUp, first_visit: str
) -> pd.Categorical:
    """Return, for each subject, the reason why no interval can be given, or a missing value if one can."""
    only_positive = np.isinf(follow_up.last_negative) & np.isfinite(follow_up.first_positive)
    can_be_left_censored = (first_visit == "left-censored") & (follow_up.first_positive > 0)
    return first_problem(
        {
            "a result has no time": subjects.have_any((statuses >= 0) & np.isnan(times)),
            "no visit has a result": np.isinf(follow_up.first_result),
            "two results at one time": _have_two_results_at_once(subjects, times, statuses),
            _REVERSAL: follow_up.last_negative > follow_up.first_positive,
            _POSITIVE_AT_FIRST: only_positive & ~can_be_left_censored,
            "the last negative visit is before the origin": (follow_up.last_negative < 0) & ~only_positive,
        }
    )


def _have_two_results_at_once(subjects: _Subjects, times: np.ndarray, statuses: np.ndarray) -> np.ndarray:
    """Return, for each subject, whether it is both positive and negative at one time."""
    with_result = np.flatnonzero(statuses >= 0)
    order = with_result[np.lexsort((times[with_result], subjects.codes[with_result]))]
    sorted_codes = subjects.codes[order]
    same_subject = np.diff(sorted_codes) == 0
    same_time = np.diff(times[order]) == 0
    other_status = np.diff(statuses[order]) != 0
    contradicted_codes = sorted_codes[1:][same_subject & same_time & other_status]
    return np.bincount(contradicted_codes, minlength=len(subjects.ids)) > 0


def _interval_ends(follow_up: _FollowUp, problem: pd.Categorical, first_visit: str) -> dict[str, np.ndarray]:
    """Return the columns `left` and `right`, and `entry` if it is asked for, with NaN where there is a problem."""
    ends = {"left": np.maximum(follow_up.last_negative, 0), "right": follow_up.first_positive}
    if first_visit == "entry":
        ends["entry"] = follow_up.first_result.clip(min=0)
    is_unplaced = problem.codes >= 0
    return {name: np.where(is_unplaced, np.nan, times) for name, times in ends.items()}


def _warn_of_unplaced_subjects(problem: pd.Categorical, ids: pd.Index, follow_up: _FollowUp, first_visit: str) -> None:
    count = int(np.sum(problem.codes >= 0))
    if count == 0:
        return
    causes = [f"{reason}, {name_rows(ids[problem == reason], 'subject')}" for reason in problem.dropna().unique()]
    message = (
        f"{count:,} of {len(ids):,} subjects cannot be placed: {'; '.join(causes)}. "
        "Their `left` and `right` are missing."
    )
    positive_first_visits = follow_up.first_positive[problem == _POSITIVE_AT_FIRST]
    if first_visit == "flag" and (positive_first_visits > 0).any():
        message += (
            " Some were positive at a first visit after time 0, and leaving them out biases the fit unless the rest "
            'enter late. Set `first_visit` to "entry"; or, if all were negative at time 0, to "left-censored".'
        )
    if np.sum(problem == _REVERSAL) > max(_MOST_REVERSALS * np.isfinite(follow_up.first_positive).sum(), 1):
        message += (
            " So many reversals suggest a test that can be wrong. Leaving those subjects out biases the fit: "
            "`jaxmpl.fit_tests` takes them all, given the test's sensitivity and specificity."
        )
    warn(message, DataWarning)


def _warn_of_distant_origin(time_name: str, first_time: float, last_time: float) -> None:
    """Warn if the first visit of all is further from time 0 than from the last, as with ages or calendar years."""
    if 0 < first_time < last_time < 2 * first_time:
        warn(
            f"Time counts from 0, but no visit comes before {first_time:g}. If {time_name!r} holds dates as numbers, "
            'or ages, give their `origin`, or set `first_visit` to "entry". If everyone was truly negative at time 0, '
            'set it to "left-censored".',
            DataWarning,
        )


def _constant_columns(covariates: pd.DataFrame, subjects: _Subjects, is_later_visit: np.ndarray) -> list[pd.Series]:
    """Return those of the columns that never change, each with a row for each subject."""
    columns = []
    for position in range(covariates.shape[1]):
        by_subject = _value_by_subject(covariates.iloc[:, position], subjects, is_later_visit)
        if by_subject is not None:
            columns.append(by_subject)
    return columns


def _value_by_subject(series: pd.Series, subjects: _Subjects, is_later_visit: np.ndarray) -> pd.Series | None:
    """Return each subject's one value in the column, or `None` if the column changes."""
    try:
        series = without_blanks(series)
        value_codes, _ = pd.factorize(series)
    except TypeError:
        # Cells such as lists cannot be compared.
        return None

    # One visit stands for each subject: one that has a value, if any has.
    is_filled = value_codes >= 0
    filled_visits = np.flatnonzero(is_filled)
    their_subjects = subjects.codes[filled_visits]
    representative = np.zeros(len(subjects.ids), int)
    representative[subjects.codes] = np.arange(len(subjects.codes))
    representative[their_subjects] = filled_visits
    subject_value_codes = value_codes[representative]
    if (value_codes[filled_visits] != subject_value_codes[their_subjects]).any():
        return None

    has_value = subjects.have_any(is_filled)
    has_value_at_first = subjects.have_any(is_filled & ~is_later_visit)
    is_late = has_value & ~has_value_at_first
    is_kept = is_late.sum() <= _MOST_LATE * has_value.sum()
    if is_late.any() and has_value_at_first.any():
        _warn_of_late_values(series, subjects.ids[is_late], is_kept)
    if not is_kept:
        return None
    return series.iloc[representative].reset_index(drop=True)


def _warn_of_late_values(series: pd.Series, late_ids: pd.Index, is_kept: bool) -> None:
    message = f"Column {series.name!r} has a value only after the first visit, for {name_rows(late_ids, 'subject')}."
    if is_kept:
        warn(f"{message} The later value was taken to hold throughout.", DataWarning)
    else:
        warn(f"{message} So it was left out, as one that changes.", DataWarning)

"""Reading a history, which is a table of measurements, into the path of each subject's covariates.

A history has a row for each measurement: the subject's id, a time, and the values measured. A value holds until the
subject's next one, and a missing value is no change.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded
from jaxmpl.tables.columns import check_ids, column, holds_dates, numbers, refuse_lists
from jaxmpl.tables.rows import refuse_subjects


class Tracking(NamedTuple):
    """A record of how a fit read its history, so that new histories are read alike and the printout can describe it.

    Attributes:
        id: The column of the subjects.
        time: The column of the times of measurement.
        columns: The columns of the formula that came from the history.
        shadowed: The columns of the formula that change in the history, but that came from the frame.
        used: The number of measurements up to their subject's last time.
        late: The number of measurements after it.
    """

    id: str
    time: str
    columns: list[str]
    shadowed: list[str]
    used: int
    late: int


class Paths(NamedTuple):
    """The changes in every subject's covariates, sorted by subject and then by time.

    A measurement that only repeats the values in force is left out, so each entry is a subject's first or a change.

    Attributes:
        row: The position of each change's subject.
        time: The time from which its values hold.
        values: For each column that came from the history, its value at each change.
        used: The number of measurements up to their subject's last time.
        late: The number of measurements after it.
    """

    row: np.ndarray
    time: np.ndarray
    values: dict[str, ExtensionArray]
    used: int
    late: int

    def in_force_at(self, times: ArrayLike) -> np.ndarray:
        """Return the position of the change that is in force for each subject at its own time.

        No subject's time may be earlier than its first change.
        """
        n_changes = np.bincount(self.row)
        n_subjects = len(n_changes)
        last_change = np.cumsum(n_changes) - 1
        is_later = self.time > np.broadcast_to(times, n_subjects)[self.row]
        return last_change - np.bincount(self.row[is_later], minlength=n_subjects)

    def beside(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """Return a frame with a row for each change, labelled as its subject is in the subjects' `frame`.

        It has the columns of the paths, and any others among `names` are repeated from the subjects' frame.
        """
        columns = dict(self.values)
        for name in names:
            if name not in self.values:
                columns[name] = column(frame, name, "the formula").array[self.row]
        return pd.DataFrame(columns, index=frame.index[self.row], copy=False)


class _Measurements(NamedTuple):
    """The measurements that can affect a fit, sorted by subject and then by time.

    Attributes:
        position: Where each stands in the history.
        subject: The position of its subject.
        time: When it was taken.
        codes: A row for each covariate, in which equal values have equal codes and a missing value has -1.
    """

    position: np.ndarray
    subject: np.ndarray
    time: np.ndarray
    codes: np.ndarray


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Return whether the frame has this column, but for case and spaces, so that `column` would find it."""
    return name in frame.columns or folded(name) in map(folded, frame.columns.tolist())


def changes_within(history: pd.DataFrame, name: Hashable, rows: np.ndarray) -> bool:
    """Return whether the history has the column, with two values for some subject. `rows` is from `positions_of`."""
    if not has_column(history, name):
        return False
    series = column(history, name, "the formula")
    refuse_lists(series)
    codes, _ = pd.factorize(series)

    is_known = (codes >= 0) & (rows >= 0)
    codes = codes[is_known]
    subjects = rows[is_known]
    last_code = np.zeros(subjects.max(initial=0) + 1, int)
    last_code[subjects] = codes
    return bool((last_code[subjects] != codes).any())


def subject_ids(frame: pd.DataFrame, name: Hashable) -> pd.Index:
    """Return the column of ids of a frame with one row a subject. Raise `DataError` for a missing or repeated id."""
    series = column(frame, name, "`id`")
    check_ids(series)
    ids = pd.Index(series)
    refuse_subjects(
        ids[ids.duplicated()],
        "The data have several rows",
        "With `id`, give one row a subject, as `intervals_from_visits` does. For start-stop rows or repeated events, "
        "give that column as `cluster`.",
    )
    return ids


def positions_of(history: pd.DataFrame, name: Hashable, ids: pd.Index, others: bool = False) -> np.ndarray:
    """Return the position among `ids` of each measurement's subject, whom the history's column `name` identifies.

    A subject who is not among them raises `DataError`, unless such `others` are allowed. Their position is then -1.
    """
    history_ids = column(history, name, "`id`, in the history")
    check_ids(history_ids, "The history's")
    positions = ids.get_indexer(pd.Index(history_ids))

    is_unknown = positions < 0
    if is_unknown.any() and not others:
        if is_unknown.all():
            data_example = ids[:1].tolist()[0]
            history_example = history_ids[:1].tolist()[0]
            remedy = f"The data's ids are like {data_example!r}, and the history's like {history_example!r}."
        else:
            remedy = "Give the history only the subjects of the data."
        refuse_subjects(history_ids[is_unknown], "The data have no row, though the history has,", remedy)
    return positions


def read_paths(
    history: pd.DataFrame,
    rows: np.ndarray,
    ids: pd.Index,
    time: Hashable,
    names: Sequence[str],
    span: tuple[ArrayLike, ArrayLike],
) -> Paths:
    """Return the path of each subject's covariates.

    Args:
        history: The table of measurements.
        rows: The subject of each measurement, from `positions_of`. Those of -1 are ignored.
        ids: The subjects' ids, for messages.
        time: The history's column of times.
        names: The covariates to read. With none, each subject gets a path that never changes.
        span: The start and the end of each subject's follow-up, throughout which it needs values.
    """
    n_subjects = len(ids)
    start = np.broadcast_to(span[0], n_subjects)
    end = np.broadcast_to(span[1], n_subjects)
    columns = {name: column(history, name, "the formula") for name in names}
    _refuse_unmeasured_subjects(rows, ids)
    codes = _codes_of_values(columns, len(rows))
    times = _read_times(history, time)

    is_measurement = rows >= 0
    if names:
        is_measurement &= (codes >= 0).any(axis=0)
        undated_subjects = ids.to_numpy()[rows[is_measurement & ~np.isfinite(times)]]
        refuse_subjects(undated_subjects, f"A measurement has no {time!r}", "Give it one, or remove it.")

    times = _snapped_to(times, start[rows])
    times = _snapped_to(times, end[rows])
    n_used = int(np.sum(is_measurement & (times <= end[rows])))
    n_late = int(np.sum(is_measurement & (times > end[rows])))
    if not names:
        return Paths(row=np.arange(n_subjects), time=np.zeros(n_subjects), values={}, used=n_used, late=n_late)

    # A value that is measured at the very end is never in force, unless follow-up starts there too.
    has_effect = is_measurement & ((times < end[rows]) | (times <= start[rows]))
    measurements = _sorted_measurements(has_effect, rows, times, codes)

    latest = np.array([_carried_forward(measurements, index, name, ids) for index, name in enumerate(names)])
    for name, sources in zip(names, latest, strict=True):
        _require_value_at_start(measurements, sources >= 0, name, start, ids)

    changes = _changes_among(measurements, latest)
    values = {}
    for name, sources in zip(names, latest, strict=True):
        values[name] = columns[name].array[measurements.position[sources[changes]]]
    return Paths(
        row=measurements.subject[changes],
        time=measurements.time[changes],
        values=values,
        used=n_used,
        late=n_late,
    )


def _refuse_unmeasured_subjects(rows: np.ndarray, ids: pd.Index) -> None:
    n_measurements = np.bincount(rows[rows >= 0], minlength=len(ids))
    refuse_subjects(
        ids.to_numpy()[n_measurements == 0],
        "The history has no row",
        "Give each subject its values at the start of follow-up.",
    )


def _codes_of_values(columns: dict[str, pd.Series], n_rows: int) -> np.ndarray:
    """Return a row of codes for each column, so that values of any type can be compared. A missing value has -1."""
    for series in columns.values():
        refuse_lists(series)
    codes = [pd.factorize(series)[0] for series in columns.values()]
    return np.array(codes).reshape(len(columns), n_rows)


def _read_times(history: pd.DataFrame, name: Hashable) -> np.ndarray:
    """Return the times of measurement, which must be numbers and not dates."""
    series = column(history, name, "`history_time`")
    if series.dtype.kind == "m" or holds_dates(series):
        raise DataError(
            f"The history's {series.name!r} holds dates or durations, but must be on the scale of `left` and `right`. "
            "`jaxmpl.visit_times` converts it as `intervals_from_visits` does."
        )
    return numbers(series)


def _snapped_to(times: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the times, each replaced by its limit if the two differ only by rounding error."""
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(times - limits) < 1e-13 * times, limits, times)


def _sorted_measurements(
    is_chosen: np.ndarray, subjects: np.ndarray, times: np.ndarray, codes: np.ndarray
) -> _Measurements:
    """Return the chosen rows of the history, sorted by subject and then by time."""
    chosen = np.flatnonzero(is_chosen)
    order = chosen[np.lexsort((times[chosen], subjects[chosen]))]
    return _Measurements(position=order, subject=subjects[order], time=times[order], codes=codes[:, order])


def _carried_forward(measurements: _Measurements, covariate: int, name: str, ids: pd.Index) -> np.ndarray:
    """Return, for each measurement, the position of its subject's latest value of one covariate, or -1 if none.

    Raises:
        DataError: If a subject has two values of it at one time.
    """
    subject = measurements.subject
    time = measurements.time
    codes = measurements.codes[covariate]

    known = np.flatnonzero(codes >= 0)
    earlier = known[:-1]
    later = known[1:]
    is_simultaneous = (subject[earlier] == subject[later]) & (time[earlier] == time[later])
    conflicts = earlier[is_simultaneous & (codes[earlier] != codes[later])]
    if len(conflicts):
        refuse_subjects(
            ids[subject[conflicts]],
            f"The history has two values of {name!r} at one time",
            f"The first such time is {time[conflicts[0]]:g}. Keep one value.",
        )

    latest = np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), -1))
    is_of_same_subject = (latest >= 0) & (subject[latest] == subject)
    return np.where(is_of_same_subject, latest, -1)


def _require_value_at_start(
    measurements: _Measurements, has_value: np.ndarray, name: str, start: np.ndarray, ids: pd.Index
) -> None:
    """Raise `DataError` unless each subject has a value of the covariate by the start of its follow-up."""
    is_in_time = has_value & (measurements.time <= start[measurements.subject])
    lacks_value = np.bincount(measurements.subject[is_in_time], minlength=len(ids)) == 0
    refuse_subjects(
        ids.to_numpy()[lacks_value],
        f"The history has no value of {name!r} at the start of follow-up",
        f"The first must be at or before time {start[np.argmax(lacks_value)]:g}. If follow-up begins at the first "
        "measurement, give that time as `entry`.",
    )


def _changes_among(measurements: _Measurements, latest: np.ndarray) -> np.ndarray:
    """Return the positions of the measurements at which a subject's values are first complete, or change.

    `latest` has a row from `_carried_forward` for each covariate.
    """
    subject = measurements.subject
    time = measurements.time
    # Several rows may share a time, each with some of the covariates. The last of them has all their values.
    is_last_of_its_time = np.append((subject[1:] != subject[:-1]) | (time[1:] != time[:-1]), True)
    is_complete = (latest >= 0).all(axis=0)
    candidates = np.flatnonzero(is_last_of_its_time & is_complete)

    codes_in_force = np.take_along_axis(measurements.codes, latest[:, candidates], axis=1)
    states = np.vstack([subject[candidates], codes_in_force])
    is_change = np.append(True, (states[:, 1:] != states[:, :-1]).any(axis=0))
    return candidates[is_change]

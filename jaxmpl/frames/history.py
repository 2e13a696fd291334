"""From a table of measurements to the path of each subject's covariates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import folded
from jaxmpl.tables.columns import check_ids, column, holds_dates, numbers, refuse_lists
from jaxmpl.tables.rows import refuse_subjects


class Tracking(NamedTuple):
    """How a fit read its history.

    Attributes:
        id, time: The columns of the subjects, and of the times of measurement.
        columns: Those of the formula that came from the history.
        shadowed: Those that change in the history, but that came from the frame.
        used, late: The numbers of measurements up to their subject's last time, and after it.
    """

    id: Any
    time: Any
    columns: list[str]
    shadowed: list[str]
    used: int
    late: int


class Paths(NamedTuple):
    """From `time` on, the subject at the position `row` has the `values`. They are sorted, and each is a change."""

    row: np.ndarray
    time: np.ndarray
    values: dict[str, Any]
    used: int
    late: int

    def in_force_at(self, times: Any) -> np.ndarray:
        """The position of each subject's values at its own time, which is no earlier than its first."""
        counts = np.bincount(self.row)
        later = self.time > np.broadcast_to(times, len(counts))[self.row]
        return np.cumsum(counts) - 1 - np.bincount(self.row[later], minlength=len(counts))

    def beside(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        """These columns for each change, from the paths or else from the subjects' frame, and under its labels."""
        fixed = {name: column(frame, name, "the formula").array[self.row] for name in names if name not in self.values}
        return pd.DataFrame(self.values | fixed, frame.index[self.row], copy=False)


def has_column(frame: pd.DataFrame, name: Any) -> bool:
    """Whether `column` would find it."""
    return name in frame.columns or folded(name) in map(folded, frame.columns.tolist())


def changes_within(history: pd.DataFrame, name: Any, rows: np.ndarray) -> bool:
    """Whether the history has the column, with two values for some subject. `rows` is from `positions_of`."""
    if not has_column(history, name):
        return False
    refuse_lists(series := column(history, name, "the formula"))
    codes = pd.factorize(series)[0]
    codes, rows = (part[(codes >= 0) & (rows >= 0)] for part in (codes, rows))
    latest = np.zeros(rows.max(initial=0) + 1, int)
    latest[rows] = codes
    return bool((latest[rows] != codes).any())


def subject_ids(frame: pd.DataFrame, name: Any) -> pd.Index:
    """They must be there, and be distinct."""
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


def positions_of(history: pd.DataFrame, name: Any, ids: pd.Index, others: bool = False) -> np.ndarray:
    """Where each measurement's subject is among the `ids`. It is -1 for `others`, if those are allowed."""
    series = column(history, name, "`id`, in the history")
    check_ids(series, "The history's")
    positions = ids.get_indexer(pd.Index(series))
    if not others and (positions < 0).any():
        remedy = "Give the history only the subjects of the data."
        if (positions < 0).all():
            remedy = (
                f"The data's ids are like {ids[:1].tolist()[0]!r}, and the history's like {series[:1].tolist()[0]!r}."
            )
        refuse_subjects(series[positions < 0], "The data have no row, though the history has,", remedy)
    return positions


def read_paths(
    history: pd.DataFrame, rows: np.ndarray, ids: pd.Index, time: Any, names: Sequence[str], span: tuple[Any, Any]
) -> Paths:
    """`rows` is from `positions_of`. Each subject needs values throughout its `span`; a missing one is no change."""

    def refuse(subjects: np.ndarray, fault: str, remedy: str) -> None:
        refuse_subjects(labels[subjects], fault, remedy)

    labels = ids.to_numpy()
    start, end = (np.broadcast_to(times, len(ids)) for times in span)
    columns = {name: column(history, name, "the formula") for name in names}
    lacking = np.bincount(rows[rows >= 0], minlength=len(ids)) == 0
    refuse(lacking, "The history has no row", "Give each subject its values at the start of follow-up.")
    for series in columns.values():
        refuse_lists(series)
    codes = np.array([pd.factorize(series)[0] for series in columns.values()]).reshape(len(names), len(rows))
    times, own = _read_times(history, time), (rows >= 0) & ((codes >= 0).any(axis=0) | (not names))
    refuse(
        rows[own & ~np.isfinite(times) & bool(names)],
        f"A measurement has no {time!r}",
        "Give it one, or remove it.",
    )
    for limit in (start[rows], end[rows]):
        with np.errstate(invalid="ignore"):
            times = np.where(np.abs(times - limit) < 1e-13 * times, limit, times)
    late = int(np.sum(own & (times > end[rows])))
    counts = int(np.sum(own & (times <= end[rows]))), late
    if not names:
        return Paths(np.arange(len(ids)), np.zeros(len(ids)), {}, *counts)

    order = np.flatnonzero(own & ((times < end[rows]) | (times <= start[rows])))
    order = order[np.lexsort((times[order], rows[order]))]
    row, times, codes = rows[order], times[order], codes[:, order]
    sources = np.array([_carried_forward(name, own, row, times, ids) for name, own in zip(names, codes, strict=True)])
    for name, source in zip(names, sources, strict=True):
        known = np.bincount(row[(source >= 0) & (times <= start[row])], minlength=len(ids)) > 0
        refuse(
            ~known,
            f"The history has no value of {name!r} at the start of follow-up",
            f"The first must be at or before time {start[np.argmin(known)]:g}. If follow-up begins at the first "
            "measurement, give that time as `entry`.",
        )
    last = np.append((row[1:] != row[:-1]) | (times[1:] != times[:-1]), True)
    kept = np.flatnonzero(last & (sources >= 0).all(axis=0))
    state = np.vstack([row[kept], np.take_along_axis(codes, sources[:, kept], 1)])
    kept = kept[np.append(True, (state[:, 1:] != state[:, :-1]).any(axis=0))]
    values = {name: columns[name].array[order[source[kept]]] for name, source in zip(names, sources, strict=True)}
    return Paths(row[kept], times[kept], values, *counts)


def _read_times(history: pd.DataFrame, name: Any) -> np.ndarray:
    series = column(history, name, "`history_time`")
    if series.dtype.kind == "m" or holds_dates(series):
        raise DataError(
            f"The history's {series.name!r} holds dates or durations, but must be on the scale of `left` and `right`. "
            "`jaxmpl.visit_times` converts it as `intervals_from_visits` does."
        )
    return numbers(series)


def _carried_forward(name: str, codes: np.ndarray, row: np.ndarray, times: np.ndarray, ids: pd.Index) -> np.ndarray:
    """The position of the latest value that each measurement's subject has, or -1."""
    known = np.flatnonzero(codes >= 0)
    one, other = known[:-1], known[1:]
    twice = one[(row[one] == row[other]) & (times[one] == times[other]) & (codes[one] != codes[other])]
    if len(twice):
        fault = f"The history has two values of {name!r} at one time"
        refuse_subjects(ids[row[twice]], fault, f"The first such time is {times[twice[0]]:g}. Keep one value.")
    source = np.maximum.accumulate(np.where(codes >= 0, np.arange(len(codes)), -1))
    return np.where((source >= 0) & (row[source] == row), source, -1)

"""Reading each row's times from the user's columns, as an interval that holds its event.

The columns are either the two ends of an interval, or a time with an indicator of the event.
"""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import YES_OR_NO, column, numbers
from jaxmpl.tables.rows import counted_values, name_rows, refuse_rows

# A bare "cens" is left out: in many of R's tables, its 1 is the event.
_CENSORING_NAME = re.compile(r"(?<!un)(?<!not)(?<!not_)(cnsr|censor)|^(is_?)?alive$", re.IGNORECASE)

# Numbers such as 99, 998 and 1000, which people use as a code for "no event".
_USUAL_CODE = re.compile(r"9{2,}|9{2,}[78]|10{2,}")

_COMPETING_EVENTS = (
    "If one is a competing event, such as death, the ratios are then of the cause-specific hazard, and one less "
    "survival overstates the risk: `jaxmpl.fit_competing` gives each cause's."
)


class Outcome(NamedTuple):
    """The checked times of every row of a frame, with `entry ≤ left ≤ right`. A missing row may hold anything.

    Attributes:
        left: The left end of each interval. An open one has become the row's entry, or 0.
        right: The right end of each interval. An open one has become `inf`.
        entry: When each row came under observation, if a column says so.
        missing: Masks of the rows that lack a value, by the words that name the columns in a message.
        early: Whether each row's left end was open, and not just equal to its entry, as a start-stop row's can be.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray | None
    missing: dict[str, np.ndarray]
    early: np.ndarray


class OutcomeColumns(NamedTuple):
    """The keywords of `fit` that say where a frame keeps its times, and how they are coded."""

    left: Hashable
    right: Hashable
    time: Hashable | None
    event: Hashable | None
    entry: Hashable | None
    event_value: object
    no_event_code: float | None

    def read(self, frame: pd.DataFrame, needs_events: bool = True) -> Outcome:
        """Return the checked times of a frame's rows.

        If the caller `needs_events`, as a fit does, an `event_value` that never occurs is taken for a mistake.
        """
        if self.time is None and self.event is None and self.event_value is None:
            return _read_intervals(frame, self)

        describes_intervals = (self.left, self.right, self.no_event_code) != ("left", "right", None)
        if self.time is None or self.event is None or describes_intervals:
            raise DataError(
                "Give either `time` and `event` (and `event_value`), or `left` and `right` (and `no_event_code`)."
            )
        return _read_survival_times(frame, self, needs_events)


def _read_intervals(frame: pd.DataFrame, names: OutcomeColumns) -> Outcome:
    """Read events in `(left, right]`. An open left end is 0, missing or `-inf`; an open right end, missing or `inf`."""
    left_column = column(frame, names.left, "`left`")
    right_column = column(frame, names.right, "`right`")
    left = numbers(left_column)
    right = numbers(right_column)
    missing = {f"both {names.left!r} and {names.right!r}": np.isnan(left) & np.isnan(right)}

    if names.no_event_code is not None:
        if not isinstance(names.no_event_code, int | float | np.number):
            raise DataError(f"`no_event_code` must be a number, not {names.no_event_code!r}.")
        right[right == names.no_event_code] = np.inf

    is_open = np.isnan(left) | (left == -np.inf)
    left[is_open] = 0
    _warn_of_events_at_zero(is_open & (right == 0), names, frame.index)
    join_if_equal(right, left, (left_column, right_column))
    np.fmin(right, np.inf, out=right)  # NaN becomes inf.

    refuse_bad_times(left, names.left, frame.index)
    _refuse_reversed_intervals(left, right, names, frame.index)
    _warn_of_undeclared_code(left, right, names.right, frame.index)

    is_early = left == 0
    entry = None
    if names.entry is not None:
        entry = _read_entry(frame, names.entry, left, left_column)
        missing[repr(names.entry)] = np.isnan(entry)
        # Left censoring is the interval that starts at entry.
        left = np.where(is_early & (right > entry), entry, left)
        _refuse_late_entry(entry, left, names.entry, names.left, frame.index)
    return Outcome(left=left, right=right, entry=entry, missing=missing, early=is_early)


def _read_survival_times(frame: pd.DataFrame, names: OutcomeColumns, needs_events: bool) -> Outcome:
    """Read times that are exact or right censored, from a column of times and a column of events."""
    events = read_events(column(frame, names.event, "`event`"), names.event_value, needs_events)
    time_column = column(frame, names.time, "`time`")
    times = numbers(time_column)
    missing = {repr(names.time): np.isnan(times), repr(names.event): np.isnan(events)}
    refuse_bad_times(times, names.time, frame.index)

    entry = None
    if names.entry is not None:
        entry = _read_entry(frame, names.entry, times, time_column)
        missing[repr(names.entry)] = np.isnan(entry)
        _refuse_late_entry(entry, times, names.entry, names.time, frame.index)

    right = np.where(events == 1, times, np.inf)
    return Outcome(left=times, right=right, entry=entry, missing=missing, early=times == 0)


def read_events(series: pd.Series, event_value: object, needs_events: bool) -> np.ndarray:
    """Return 1 for each row with an event, 0 for each censored row, and NaN where the column is missing."""
    codes, values = pd.factorize(series)
    if event_value is None:
        meanings = _meanings_of_yes_or_no(series, codes, values)
        if needs_events:
            _warn_of_censoring_name(series.name)
    else:
        meanings = [value == event_value for value in values]
        if needs_events and not any(meanings):
            raise DataError(
                f"Column {series.name!r} never has the `event_value` {event_value!r}; it has {_first_few(values)}."
            )
        if needs_events and len(values) > 2:
            _warn_of_other_values(series[(codes >= 0) & (series != event_value)])

    # A missing value has the code -1, which picks the NaN at the end.
    return np.array([*meanings, np.nan], dtype=float)[codes]


def _meanings_of_yes_or_no(series: pd.Series, codes: np.ndarray, values: pd.Index) -> list[int | None]:
    """Return 1 or 0 for each distinct value of a column of events. Raise `DataError` if one is neither yes nor no."""
    meanings = [YES_OR_NO.get(str(value).strip().lower()) for value in values]
    unknown_codes = [code for code, meaning in enumerate(meanings) if meaning is None]

    fault = f"Column {series.name!r} must be 0/1, true/false or yes/no, but has the values {_first_few(values)}, as"
    remedy = "Name the value that marks an event with `event_value`."
    if len(values) > 2:
        remedy += f" Every other then counts as censored. {_COMPETING_EVENTS}"
    refuse_rows(np.isin(codes, unknown_codes), series.index, fault, remedy)
    return meanings


def _first_few(values: pd.Index) -> str:
    return ", ".join(map(repr, values.tolist()[:6]))


def _warn_of_censoring_name(name: Hashable) -> None:
    """Warn if the name of the column of events suggests that its 1 marks censoring."""
    if _CENSORING_NAME.search(str(name)):
        warn(
            f"Column {name!r} is named as if it marked censoring, but its 1, true or yes was taken as the "
            "event. Give the value that marks an event as `event_value`; in CDISC's CNSR, that is 0.",
            DataWarning,
        )


def _warn_of_other_values(censored: pd.Series) -> None:
    """Warn that several values of the column of events were all taken as censoring."""
    warn(
        f"In column {censored.name!r}, these were all taken as censored: {counted_values(censored)}. "
        f"{_COMPETING_EVENTS} If that is meant, give a column of 0 and 1.",
        DataWarning,
    )


def _read_entry(frame: pd.DataFrame, name: Hashable, left: np.ndarray, left_column: pd.Series) -> np.ndarray:
    """Return the times of entry. One that differs from its row's `left` only by rounding is made equal to it."""
    entry_column = column(frame, name, "`entry`")
    entry = numbers(entry_column)
    refuse_bad_times(entry, name, frame.index)
    join_if_equal(entry, left, (left_column, entry_column))
    return entry


def join_if_equal(times: np.ndarray, others: np.ndarray, sources: tuple[pd.Series, pd.Series]) -> None:
    """Set each of `times` to the other, in place, where they differ only by rounding, as 0.1 + 0.2 and 0.3 do.

    `sources` are the columns that the two came from, whose precision says how large a rounding error can be.
    """
    is_single_precision = any(str(series.dtype).lower().startswith(("float32", "float[")) for series in sources)
    tolerance = 2.5e-7 if is_single_precision else 1e-13
    with np.errstate(invalid="ignore", over="ignore"):
        gap = times - others
        np.abs(gap, out=gap)
        gap /= tolerance
        np.copyto(times, others, where=gap < others)


def refuse_bad_times(times: np.ndarray, name: Hashable, index: pd.Index) -> None:
    """Raise `DataError` for a time that is negative or infinite."""
    refuse_rows(times < 0, index, f"Column {name!r} is negative", "Times count from an origin at 0.")
    refuse_rows(times == np.inf, index, f"Column {name!r} is infinite", "Only a right end can be.")


def _refuse_reversed_intervals(left: np.ndarray, right: np.ndarray, names: OutcomeColumns, index: pd.Index) -> None:
    """Raise `DataError` for a right end below its left end. If it is zero or negative, it is likely to be a code."""
    likely_codes = right[(right <= 0) & (right < left)]
    if len(likely_codes):
        code = np.unique(likely_codes)[0]
        if code < 0:
            is_coded = right == code
            problem = "negative"
        else:
            is_coded = (right == 0) & (left > 0)
            problem = f"below {names.left!r}"
        refuse_rows(
            is_coded,
            index,
            f"Column {names.right!r} is {code:g}, which is {problem},",
            f"If that means that no event was seen, pass no_event_code={code:g}.",
        )

    refuse_rows(
        left > right,
        index,
        f"Column {names.left!r} is greater than {names.right!r}",
        "The event lies between them: check whether they are swapped, or declare a code with `no_event_code`.",
    )


def _refuse_late_entry(
    entry: np.ndarray, times: np.ndarray, entry_name: Hashable, time_name: Hashable, index: pd.Index
) -> None:
    refuse_rows(
        entry > times,
        index,
        f"Column {entry_name!r} is greater than {time_name!r}",
        "A row must enter before it is seen, on the same time scale.",
    )


def _warn_of_events_at_zero(is_at_zero: np.ndarray, names: OutcomeColumns, index: pd.Index) -> None:
    """Warn of rows whose left end is open and whose right end is 0, which seldom mean an exact event at time 0."""
    if is_at_zero.any():
        warn(
            f"Column {names.left!r} is missing and {names.right!r} is 0 in {name_rows(index[is_at_zero])}, which were "
            "read as exact events at time 0. If that means an event before follow-up, remove those rows; if it means "
            "that none was seen, fill in the last visit and pass no_event_code=0.",
            DataWarning,
        )


def _warn_of_undeclared_code(left: np.ndarray, right: np.ndarray, right_name: Hashable, index: pd.Index) -> None:
    """Warn if the greatest right end looks like a code for "no event": repeated, and far beyond every other time.

    A run of nines or a power of ten need not be so far.
    """
    code = np.where(np.isfinite(right), right, 0).max(initial=0)
    is_coded = right == code
    is_coded[is_coded] = left[is_coded] < code
    n_coded = np.count_nonzero(is_coded)
    if n_coded < 2:
        return

    last_left = np.fmax.reduce(left, initial=0)
    last_other_right = right[right < code].max(initial=0)
    last_other_time = max(last_left, last_other_right)
    is_usual_code = _USUAL_CODE.fullmatch(f"{code:.15g}") is not None and code > 1.2 * last_other_time
    is_far_beyond = n_coded > 2 and code > 3 * last_other_time > 0
    if is_usual_code or is_far_beyond:
        warn(
            f"Column {right_name!r} is {code:g} in {name_rows(index[is_coded])}, and was taken as a real time. "
            f"If it means that no event was seen, pass no_event_code={code:.15g}.",
            DataWarning,
        )

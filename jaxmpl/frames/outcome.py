"""The times of each row, from the user's columns."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import YES_OR_NO, column, numbers
from jaxmpl.tables.rows import counted_values, name_rows, refuse_rows

# A bare "cens" is left out: in many of R's tables, its 1 is the event.
_CENSORING_NAME = re.compile(r"(?<!un)(?<!not)(?<!not_)(cnsr|censor)|^(is_?)?alive$", re.IGNORECASE)

_COMPETING = (
    "If one is a competing event, such as death, the ratios are then of the cause-specific hazard, and one less "
    "survival overstates the risk."
)


class Outcome(NamedTuple):
    """`entry ≤ left ≤ right`, with open ends closed. A `missing` row may hold anything.

    A row is `early` if its left end was open, and not just equal to its entry, as that of a start-stop row can be.
    """

    left: np.ndarray
    right: np.ndarray
    entry: np.ndarray | None
    missing: dict[str, np.ndarray]
    early: np.ndarray


class OutcomeColumns(NamedTuple):
    """The keywords of `fit` that say where a frame keeps its times."""

    left: Any
    right: Any
    time: Any
    event: Any
    entry: Any
    event_value: Any
    no_event_code: float | None

    def read(self, frame: pd.DataFrame, needs_events: bool = True) -> Outcome:
        """If it `needs_events`, an `event_value` that never occurs is taken for a mistake."""
        left, right, time, event, entry, event_value, no_event_code = self
        if time is None and event is None and event_value is None:
            return _read_intervals(frame, left, right, entry, no_event_code)
        if time is None or event is None or (left, right, no_event_code) != ("left", "right", None):
            raise DataError(
                "Give either `time` and `event` (and `event_value`), or `left` and `right` (and `no_event_code`)."
            )
        happened = _read_events(column(frame, event, "`event`"), event_value, needs_events)
        return _read_survival_times(frame, time, event, entry, happened)


def _read_intervals(frame: pd.DataFrame, left: Any, right: Any, entry: Any, no_event_code: float | None) -> Outcome:
    """Events in `(left, right]`. An open left end is 0, missing or `-inf`; an open right end, missing or `inf`."""
    ends = column(frame, left, "`left`"), column(frame, right, "`right`")
    low, high = map(numbers, ends)
    missing = {f"both {left!r} and {right!r}": np.isnan(low) & np.isnan(high)}
    if no_event_code is not None:
        if not isinstance(no_event_code, int | float | np.number):
            raise DataError(f"`no_event_code` must be a number, not {no_event_code!r}.")
        high[high == no_event_code] = np.inf
    low[is_open := np.isnan(low) | (low == -np.inf)] = 0
    if (at_zero := is_open & (high == 0)).any():
        warn(
            f"Column {left!r} is missing and {right!r} is 0 in {name_rows(frame.index[at_zero])}, which were read as "
            "exact events at time 0. If that means an event before follow-up, remove those rows; if it means that "
            "none was seen, fill in the last visit and pass no_event_code=0.",
            DataWarning,
        )
    _join_if_equal(high, low, ends)
    np.fmin(high, np.inf, out=high)  # NaN becomes inf.

    _refuse_bad_times(low, left, frame.index)
    for code in np.unique(high[(high <= 0) & (high < low)])[:1]:
        fault = f"Column {right!r} is {code:g}, which is {'negative' if code < 0 else f'below {left!r}'},"
        remedy = f"If that means that no event was seen, pass no_event_code={code:g}."
        refuse_rows(high == code if code else (high == 0) & (low > 0), frame.index, fault, remedy)
    refuse_rows(
        low > high,
        frame.index,
        f"Column {left!r} is greater than {right!r}",
        "The event lies between them: check whether they are swapped, or declare a code with `no_event_code`.",
    )
    _warn_of_codes(low, high, right, frame.index)
    start, early = _read_entry(frame, entry, missing), low == 0
    if start is not None:
        _join_if_equal(start, low, (ends[0], column(frame, entry, "`entry`")))
        # Left censoring is the interval that starts at entry.
        low = np.where((low == 0) & (high > start), start, low)
        _refuse_late_entry(start, low, entry, left, frame.index)
    return Outcome(low, high, start, missing, early)


def _read_survival_times(frame: pd.DataFrame, time: Any, event: Any, entry: Any, happened: np.ndarray) -> Outcome:
    """Exact or right-censored times."""
    times = numbers(column(frame, time, "`time`"))
    missing = {repr(time): np.isnan(times), repr(event): np.isnan(happened)}
    _refuse_bad_times(times, time, frame.index)
    start = _read_entry(frame, entry, missing)
    if start is not None:
        _join_if_equal(start, times, (column(frame, time, "`time`"), column(frame, entry, "`entry`")))
        _refuse_late_entry(start, times, entry, time, frame.index)
    return Outcome(times, np.where(happened == 1, times, np.inf), start, missing, times == 0)


def _read_events(series: pd.Series, event_value: Any, needs_events: bool) -> np.ndarray:
    codes, values = pd.factorize(series)
    shown = ", ".join(map(repr, values.tolist()[:6]))
    if event_value is not None:
        meanings: list[Any] = [value == event_value for value in values]
        if needs_events and not any(meanings):
            raise DataError(f"Column {series.name!r} never has the `event_value` {event_value!r}; it has {shown}.")
        if needs_events and len(values) > 2:
            others = counted_values(series[(codes >= 0) & (series != event_value)])
            message = f"In column {series.name!r}, these were all taken as censored: {others}. {_COMPETING}"
            warn(f"{message} If that is meant, give a column of 0 and 1.", DataWarning)
    else:
        meanings = [YES_OR_NO.get(str(value).strip().lower()) for value in values]
        unknown = np.isin(codes, [code for code, meaning in enumerate(meanings) if meaning is None])
        fault = f"Column {series.name!r} must be 0/1, true/false or yes/no, but has the values {shown}, as"
        remedy = "Name the value that marks an event with `event_value`."
        remedy += f" Every other then counts as censored. {_COMPETING}" * (len(values) > 2)
        refuse_rows(unknown, series.index, fault, remedy)
        if needs_events and _CENSORING_NAME.search(str(series.name)):
            warn(
                f"Column {series.name!r} is named as if it marked censoring, but its 1, true or yes was taken as the "
                "event. Give the value that marks an event as `event_value`; in CDISC's CNSR, that is 0.",
                DataWarning,
            )
    return np.array([*meanings, np.nan], dtype=float)[codes]


def _read_entry(frame: pd.DataFrame, entry: Any, missing: dict[str, np.ndarray]) -> np.ndarray | None:
    if entry is None:
        return None
    start = numbers(column(frame, entry, "`entry`"))
    _refuse_bad_times(start, entry, frame.index)
    missing[repr(entry)] = np.isnan(start)
    return start


def _join_if_equal(times: np.ndarray, others: np.ndarray, sources: tuple[pd.Series, pd.Series]) -> None:
    """Set each time to the other where they differ only by rounding, as 0.1 + 0.2 and 0.3 do."""
    single = any(str(series.dtype).lower().startswith(("float32", "float[")) for series in sources)
    with np.errstate(invalid="ignore", over="ignore"):
        gap = times - others
        np.abs(gap, out=gap)
        gap /= 2.5e-7 if single else 1e-13
        np.copyto(times, others, where=gap < others)


def _refuse_bad_times(times: np.ndarray, name: Any, index: pd.Index) -> None:
    refuse_rows(times < 0, index, f"Column {name!r} is negative", "Times count from an origin at 0.")
    refuse_rows(times == np.inf, index, f"Column {name!r} is infinite", "Only a right end can be.")


def _refuse_late_entry(start: np.ndarray, times: np.ndarray, entry: Any, name: Any, index: pd.Index) -> None:
    fault = f"Column {entry!r} is greater than {name!r}"
    refuse_rows(start > times, index, fault, "A row must enter before it is seen, on the same time scale.")


def _warn_of_codes(low: np.ndarray, high: np.ndarray, right: Any, index: pd.Index) -> None:
    """One right end, repeated, far beyond every other time. A run of nines or a power of ten need not be so far."""
    code = np.where(np.isfinite(high), high, 0).max(initial=0)
    coded = high == code
    coded[coded] = low[coded] < code
    if (count := np.count_nonzero(coded)) < 2:
        return
    others = max(np.fmax.reduce(low, initial=0), high[high < code].max(initial=0))
    is_round = re.fullmatch(r"9{2,}|9{2,}[78]|10{2,}", f"{code:.15g}") is not None
    if (is_round and code > 1.2 * others) or (count > 2 and code > 3 * others > 0):
        warn(
            f"Column {right!r} is {code:g} in {name_rows(index[coded])}, and was taken as a real time. "
            f"If it means that no event was seen, pass no_event_code={code:.15g}.",
            DataWarning,
        )

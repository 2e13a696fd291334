"""From the dates of a follow-up to the interval in which the event lies."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import YES_OR_NO, column
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import counted_values, name_rows
from jaxmpl.tables.spelled_dates import read_dates

_DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
INTERVAL_COLUMNS = ("left", "right", "problem")


def intervals_from_dates(
    frame: Any,
    origin: str = "origin",
    last_negative: str = "last_negative",
    first_positive: str = "first_positive",
    last_follow_up: str = "last_follow_up",
    status: str = "status",
    *,
    unit: str = "years",
    status_values: tuple[Any, ...] | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """The frame with the columns `left`, `right` and `problem` added.

    | `first_positive` | `status` | The event lies in |
    | --- | --- | --- |
    | known | anything | (`last_negative`, or `origin` if that is missing, `first_positive`] |
    | missing | positive | (`last_negative`, or `origin` if that is missing, `last_follow_up`] |
    | missing | negative | (`last_follow_up`, or `last_negative` if that is later, ∞) |

    Any other row, or one whose dates are out of order, has NaN at both ends and its reason in `problem`.
    This is the rule of the paper's melanoma study, but for using `last_negative` in the last two cases.

    Args:
        frame: A table with a row for each subject.
        origin, last_negative, first_positive, last_follow_up: Columns of dates, of text such as 31 Mar 2016, or
            of Excel's day numbers.
        status: The column that says whether the event had happened by the last follow-up: 1/0, true/false,
            yes/no or positive/negative; and missing or "unknown".
        unit: `"days"`, `"weeks"`, `"months"` or `"years"`. A year is 365.25 days.
        status_values: The positive and the negative value, for another coding; and then any for unknown. Each may
            be a list. Any other value is unknown too, with a warning.
        day_first: Whether 01/02/2020 is in February, if no date shows the order.

    Warns:
        DataWarning: Once, with the rows that could not be placed.
    """
    frame = as_frame(frame)
    days = days_in(unit)
    refuse_taken(frame, INTERVAL_COLUMNS)
    names = {
        "origin": origin,
        "last_negative": last_negative,
        "first_positive": first_positive,
        "last_follow_up": last_follow_up,
    }
    start, *later = read_dates([column(frame, name, f"`{role}`") for role, name in names.items()], day_first)
    negative, positive, last = ((dates.to_numpy() - start.to_numpy()) / np.timedelta64(1, "D") for dates in later)
    had_event = read_status(column(frame, status, "`status`"), status_values)

    found = ~np.isnan(positive)
    reasons = {
        f"{origin} is missing": start.isna().to_numpy(),
        f"{first_positive} is before {origin}": positive < 0,
        f"{last_negative} is before {origin}": (found | (had_event == 1)) & (negative < 0),
        f"{last_negative} is after {first_positive}": negative > positive,
        f"{first_positive} is missing and {status} is unknown": ~found & np.isnan(had_event),
        f"{first_positive} and {last_follow_up} are missing": ~found & np.isnan(last),
        f"{last_follow_up} is before {origin}": ~found & (last < 0),
        f"{last_negative} is after {last_follow_up}": ~found & (had_event == 1) & (negative > last),
    }
    problem = pd.Categorical.from_codes(np.select(list(reasons.values()), list(range(len(reasons))), -1), list(reasons))
    left = np.where(found | (had_event == 1), np.nan_to_num(negative), np.fmax(last, negative))
    right = np.select([found, had_event == 1], [positive, last], np.inf)
    if (unplaced := problem.codes >= 0).any():
        causes = [f"{reason} in {name_rows(frame.index[problem == reason])}" for reason in problem.dropna().unique()]
        message = f"{unplaced.sum():,} of {len(frame):,} rows cannot be placed: {'; '.join(causes)}."
        warn(f"{message} Their `left` and `right` are missing.", DataWarning)
    left, right = np.where(unplaced, np.nan, [left, right]) / days
    return frame.assign(left=left, right=right, problem=problem.remove_unused_categories())


def days_in(unit: Any) -> float:
    """The length of a unit of time."""
    if unit not in tuple(_DAYS_IN):
        raise DataError(f"`unit` must be one of {', '.join(map(repr, _DAYS_IN))}; not {unit!r}.")
    return _DAYS_IN[unit]


def refuse_taken(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Raise `DataError` if a column that is to be added is there already."""
    for name in (name for name in names if name in frame.columns):
        raise DataError(f"The data already have a column {name!r}, which would be overwritten. Rename it.")


def read_status(series: pd.Series, status_values: Any) -> np.ndarray:
    """1 for positive, 0 for negative, and NaN for unknown."""
    codes, values = pd.factorize(series)
    shown = ", ".join(map(repr, values.tolist()[:6]))
    if status_values is None:
        words = YES_OR_NO | {"positive": 1, "negative": 0, "unknown": np.nan, "": np.nan}
        meanings = [words.get(str(value).strip().lower()) for value in values]
    else:
        known = _meanings_of(status_values)
        meanings = [known.get(value, np.nan) for value in values]
    if None in meanings or (status_values is not None and len(values) and not {0, 1} & set(meanings)):
        raise DataError(
            f"Column {series.name!r} has the values {shown}. Name the positive and the negative one, in that "
            "order, with `status_values`."
        )
    if status_values is not None and (others := [value for value in values if value not in known]):
        warn(
            f"Column {series.name!r} has values that `status_values` does not name, which were taken as no result: "
            f"{counted_values(series[series.isin(others)])}. List any that mean positive or negative there. To say "
            "that they mean no result, give them as its third item.",
            DataWarning,
        )
    return np.array([*meanings, np.nan], dtype=float)[codes]


def _meanings_of(status_values: Any) -> dict[Any, float]:
    """Each of its items may be one value, or a list of them."""
    items = status_values if isinstance(status_values, tuple | list) else ()
    lists = [list(item) if isinstance(item, tuple | list | set | frozenset) else [item] for item in items]
    meanings = {value: meaning for own, meaning in zip(lists, (1, 0, np.nan), strict=False) for value in own}
    if len(lists) not in (2, 3) or not all(lists) or len(meanings) < sum(map(len, lists)):
        raise DataError(f"`status_values` must be the positive and the negative value, not {status_values!r}.")
    return meanings

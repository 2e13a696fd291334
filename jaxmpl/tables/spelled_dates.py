"""Dates as people write them. Day and month are never guessed."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.rows import refuse_rows

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:size]: number for number, name in enumerate(_MONTHS.split(), 1) for size in (3, 4, 9)}
_CLOCK = (
    r"(?:[t :,] ?(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r"(?: ?(?:z|utc|[-+]\d\d:?\d\d))?)?"
)
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(spelling + _CLOCK, re.ASCII)
    for spelling in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]+)[-/.](?P<day>\d\d?)",
        r"(?P<first>\d\d?)[-/.] ?(?P<other>\d\d?)[-/.] ?" + _YEAR,
        _DAY + r"[-/. ]*(?P<month>[a-z]+)[-/., ]*" + _YEAR,
        r"(?:[a-z]+day,? )?(?P<month>[a-z]+)[-/. ]+" + _DAY + r"[-/., ]+" + _YEAR,
    )
]

# Excel counts days from here. Smaller counts than these are more likely years, or durations.
_EXCEL_EPOCH, _EXCEL_DAYS = datetime.datetime(1899, 12, 30), (3000, 80_000)


def _parts(value: Any) -> dict[str, Any] | None:
    if not isinstance(value, str) or len(value) > 50:
        return None
    text = value.strip().lower()
    for match in filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)):
        parts = match.groupdict()
        if parts.get("month", "1").isdigit() or parts["month"] in _MONTH_NUMBERS:
            return parts
    return None


def looks_like_a_date(value: Any) -> bool:
    """A date, or text with a day, a month and a year."""
    return isinstance(value, datetime.date) or _parts(value) is not None


def possible_dates(text: str) -> list[pd.Timestamp]:
    """What the text can mean, with the day first or second."""
    parts = _parts(text)
    moments = [] if parts is None else [_moment(text, parts, day_first) for day_first in (True, False)]
    return [pd.Timestamp(moment) for moment in moments if moment is not None]


def read_dates(columns: list[pd.Series], day_first: bool | None) -> list[pd.Series]:
    """Each column as dates on the local calendar. One that shows the order of day and month settles it for all."""
    factors = [pd.factorize(series) for series in columns]
    parts = [[_parts(value) for value in values] for _, values in factors]
    if day_first is None:
        day_first = _order_shown(columns, [values for _, values in factors], parts)
    found = []
    for series, (codes, values), spelled in zip(columns, factors, parts, strict=True):
        moments = [_moment(value, pieces, day_first) for value, pieces in zip(values, spelled, strict=True)]
        for code in (code for code, moment in enumerate(moments) if moment is None):
            fault = f"Column {series.name!r} must hold dates, but has {values.tolist()[code]!r}"
            refuse_rows(codes == code, series.index, fault, "Write it as 2016-03-31, or leave it empty.")
        found.append(pd.Series(np.array([*moments, "NaT"], "datetime64[us]")[codes], series.index, name=series.name))
    return found


def _order_shown(columns: list[pd.Series], values: list[Any], parts: list[list[Any]]) -> bool:
    examples: dict[bool | None, str] = {}
    for series, texts, spelled in zip(columns, values, parts, strict=True):
        for text, pieces in zip(texts, spelled, strict=True):
            if pieces and "first" in pieces and (first := int(pieces["first"])) != (other := int(pieces["other"])):
                order = None if max(first, other) <= 12 else first > other
                examples.setdefault(order, f"{text!r} in column {series.name!r}")
    if True in examples and False in examples:
        raise DataError(f"The day comes first in {examples[True]}, but second in {examples[False]}. Use one order.")
    if list(examples) == [None]:
        raise DataError(
            f"Day and month cannot be told apart, as in {examples[None]}. Pass day_first=True or day_first=False."
        )
    return True in examples


def _moment(value: Any, parts: dict[str, Any] | None, day_first: bool) -> Any:
    """`None` for what is not a date."""
    try:
        if parts is not None:
            return _from_parts(parts, day_first)
        if isinstance(value, datetime.date | np.datetime64):
            return pd.Timestamp(value).tz_localize(None).to_datetime64()
        if isinstance(value, str) and not value.strip():
            return "NaT"
        number = float(value)
        if _EXCEL_DAYS[0] <= number <= _EXCEL_DAYS[1]:
            return _EXCEL_EPOCH + datetime.timedelta(number)
        return datetime.datetime.strptime(f"{number:.0f}", "%Y%m%d") if 1.8e7 < number < 2.2e7 else None
    except (OverflowError, TypeError, ValueError):
        return None


def _from_parts(parts: dict[str, Any], day_first: bool) -> datetime.datetime:
    if "first" in parts:
        day, month = (parts["first"], parts["other"]) if day_first else (parts["other"], parts["first"])
    else:
        day, month = parts["day"], _MONTH_NUMBERS.get(parts["month"], parts["month"])
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) == 2:
        # As Excel reads them.
        year += 2000 if year < 30 else 1900
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    minute = datetime.datetime(year, int(month), int(day), hour, int(parts["minute"] or 0))
    return minute + datetime.timedelta(seconds=float(parts["second"] or 0))

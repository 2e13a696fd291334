"""This module reads dates as people write them. The order of day and month is never guessed."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.rows import refuse_rows

_MONTHS = "january february march april may june july august september october november december"

# A month may be cut to three or four letters. Nine letters hold any whole name.
_MONTH_NUMBERS = {name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}

_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:[t :,] ?(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r"(?: ?(?:z|utc|[-+]\d\d:?\d\d))?)?"
)
_DATE_PATTERNS = [
    re.compile(spelling + _CLOCK, re.ASCII)
    for spelling in (
        # 2016-03-31
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]+)[-/.](?P<day>\d\d?)",
        # 31/03/2016 or 03/31/2016
        r"(?P<leading>\d\d?)[-/.] ?(?P<middle>\d\d?)[-/.] ?" + _YEAR,
        # 31 Mar 2016
        _DAY + r"[-/. ]*(?P<month>[a-z]+)[-/., ]*" + _YEAR,
        # Thursday, March 31, 2016
        r"(?:[a-z]+day,? )?(?P<month>[a-z]+)[-/. ]+" + _DAY + r"[-/., ]+" + _YEAR,
    )
]
_LONGEST_DATE = 50

# Excel counts days from here. A count below the least is more likely a year, or a duration.
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)
_LEAST_EXCEL_DAY = 3000
_GREATEST_EXCEL_DAY = 80_000

# The fields of a date are the named groups of the pattern that it matched. One that was left out is empty text.
_Fields = dict[str, str]

_Moment = datetime.datetime | np.datetime64


class _DateColumn(NamedTuple):
    """A `_DateColumn` is a column that should hold dates, with each distinct value split into its fields once.

    Attributes:
        series: The column as it was given.
        codes: For each row, the position of its value in `values`, or -1 if it is missing.
        values: The distinct values.
        fields: For each distinct value, its fields, or `None` if it is not text that spells a date.
    """

    series: pd.Series
    codes: np.ndarray
    values: pd.Index
    fields: list[_Fields | None]


def looks_like_a_date(value: object) -> bool:
    """Return whether the value is a date, or text with a day, a month and a year."""
    return isinstance(value, datetime.date) or _split_date(value) is not None


def possible_dates(text: str) -> list[pd.Timestamp]:
    """Return the dates that the text can mean, with the day first or second."""
    fields = _split_date(text)
    if fields is None:
        return []
    moments = [_as_moment(text, fields, day_first) for day_first in (True, False)]
    return [pd.Timestamp(moment) for moment in moments if moment is not None]


def read_dates(columns: list[pd.Series], day_first: bool | None) -> list[pd.Series]:
    """Return each column as dates on the local calendar, or raise `DataError` for a value that is not a date.

    If `day_first` is `None`, any one column that shows the order of day and month settles it for all.
    """
    date_columns = [_split_column(series) for series in columns]
    if day_first is None:
        day_first = _is_day_first(date_columns)
    return [_as_dates(date_column, day_first) for date_column in date_columns]


def _split_date(value: object) -> _Fields | None:
    """Return the fields of the date that the value spells, or `None` if it spells none."""
    if not isinstance(value, str) or len(value) > _LONGEST_DATE:
        return None
    text = value.strip().lower()
    for pattern in _DATE_PATTERNS:
        match = pattern.fullmatch(text)
        if match is None:
            continue
        fields = match.groupdict(default="")
        month = fields.get("month")
        if month is None or month.isdigit() or month in _MONTH_NUMBERS:
            return fields
    return None


def _split_column(series: pd.Series) -> _DateColumn:
    codes, values = pd.factorize(series)
    fields = [_split_date(value) for value in values]
    return _DateColumn(series=series, codes=codes, values=values, fields=fields)


def _is_day_first(columns: list[_DateColumn]) -> bool:
    """Return whether the dates show that the day comes before the month.

    Raise `DataError` if they show both orders, or if the order matters and none shows it.
    """
    examples: dict[str, str] = {}
    for column in columns:
        for text, fields in zip(column.values, column.fields, strict=True):
            order = _order_shown(fields)
            if order is not None:
                examples.setdefault(order, f"{text!r} in column {column.series.name!r}")
    if "day first" in examples and "month first" in examples:
        raise DataError(
            f"The day comes first in {examples['day first']}, but second in {examples['month first']}. Use one order."
        )
    if list(examples) == ["ambiguous"]:
        raise DataError(
            f"Day and month cannot be told apart, as in {examples['ambiguous']}. "
            "Pass day_first=True or day_first=False."
        )
    return "day first" in examples


def _order_shown(fields: _Fields | None) -> str | None:
    """Return "day first", "month first" or "ambiguous"; or `None` if the order makes no difference to this date."""
    if fields is None or "leading" not in fields:
        return None
    leading = int(fields["leading"])
    middle = int(fields["middle"])
    if leading == middle:
        return None
    if max(leading, middle) <= 12:
        return "ambiguous"
    if leading > middle:
        return "day first"
    return "month first"


def _as_dates(column: _DateColumn, day_first: bool) -> pd.Series:
    """Return the column as dates, or raise `DataError` for the first value that is not one."""
    series = column.series
    moments = [_as_moment(value, fields, day_first) for value, fields in zip(column.values, column.fields, strict=True)]
    for code, moment in enumerate(moments):
        if moment is None:
            fault = f"Column {series.name!r} must hold dates, but has {column.values.tolist()[code]!r}"
            refuse_rows(column.codes == code, series.index, fault, "Write it as 2016-03-31, or leave it empty.")
    # The last entry serves the missing rows, whose code is -1.
    lookup = np.array([*moments, "NaT"], "datetime64[us]")
    return pd.Series(lookup[column.codes], index=series.index, name=series.name)


def _as_moment(value: Any, fields: _Fields | None, day_first: bool) -> _Moment | None:
    """Return the moment that any cell stands for: NaT if it is blank, and `None` if it is not a date."""
    try:
        if fields is not None:
            return _from_fields(fields, day_first)
        if isinstance(value, datetime.date | np.datetime64):
            return pd.Timestamp(value).tz_localize(None).to_datetime64()
        if isinstance(value, str) and not value.strip():
            return np.datetime64("NaT", "us")
        return _from_number(float(value))
    except (OverflowError, TypeError, ValueError):
        return None


def _from_number(number: float) -> datetime.datetime | None:
    """Return the date for one of Excel's day numbers, or for digits such as 20160331; or else `None`."""
    if _LEAST_EXCEL_DAY <= number <= _GREATEST_EXCEL_DAY:
        return _EXCEL_EPOCH + datetime.timedelta(days=number)
    if 1800_00_00 < number < 2200_00_00:
        return datetime.datetime.strptime(f"{number:.0f}", "%Y%m%d")
    return None


def _from_fields(fields: _Fields, day_first: bool) -> datetime.datetime:
    """Return the moment that the fields spell, or raise `ValueError` if the calendar has no such moment."""
    if "leading" not in fields:
        day = int(fields["day"])
        month = _MONTH_NUMBERS.get(fields["month"]) or int(fields["month"])
    elif day_first:
        day = int(fields["leading"])
        month = int(fields["middle"])
    else:
        month = int(fields["leading"])
        day = int(fields["middle"])

    year = int(fields["year"])
    if len(fields["year"]) == 2:
        # Excel gives two digits the same century.
        year += 2000 if year < 30 else 1900

    hour = int(fields["hour"] or 0)
    if fields["half"] == "am":
        hour = hour % 12
    elif fields["half"] == "pm":
        hour = hour % 12 + 12
    minute = int(fields["minute"] or 0)
    seconds = float(fields["second"] or 0)
    return datetime.datetime(year, month, day, hour, minute) + datetime.timedelta(seconds=seconds)

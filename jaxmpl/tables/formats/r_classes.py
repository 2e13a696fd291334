"""This module says what R's times and its `Surv` objects stand for, once their numbers have been read."""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataWarning, warn
from jaxmpl.tables.formats.statistical import as_dates

# These are the codes in the last column of an interval `Surv`. The fourth, 3, is an interval.
_RIGHT_CENSORED = 0
_EXACT = 1
_LEFT_CENSORED = 2

_SECONDS_PER_DAY = 86_400


def from_posixct(name: str, seconds: pd.Series, zone: str | None) -> pd.Series:
    """Return a `POSIXct`, which counts seconds since 1970, as the clocks of its `zone` showed it.

    With no zone, R means that of whoever saved the file. Then the times stay in UTC, with a warning if any is not
    at midnight.
    """
    counts = seconds.to_numpy(float)
    moments = pd.Series(as_dates(counts, "s", "1970-01-01"))
    if zone:
        with contextlib.suppress(LookupError, ValueError):
            return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    doubtful_count = int(np.sum(counts % _SECONDS_PER_DAY > 0))
    if doubtful_count:
        warn(
            f"The time zone of column {name!r} is unknown, so its {doubtful_count:,} times are in UTC, and a date may "
            f"be a day off. In R, convert it with as.Date(format({name})), and save it again.",
            DataWarning,
        )
    return moments


@np.errstate(invalid="ignore")
def from_posixlt(fields: Mapping[str, pd.Series]) -> pd.Series:
    """Return the times of a `POSIXlt`, whose years count from 1900 and whose months from 0."""
    year = fields["year"].to_numpy(float)
    month = fields["mon"].to_numpy(float)
    day = fields["mday"].to_numpy(float)
    hour = fields["hour"].to_numpy(float)
    minute = fields["min"].to_numpy(float)
    second = fields["sec"].to_numpy(float)

    months_since_1970 = (12 * (year - 70) + month).astype("timedelta64[M]")
    month_start = (np.datetime64("1970-01") + months_since_1970).astype("datetime64[us]")
    seconds_into_month = _SECONDS_PER_DAY * (day - 1) + 3600 * hour + 60 * minute + second
    return pd.Series(month_start + np.round(1e6 * seconds_into_month).astype("timedelta64[us]"))


def from_surv(name: str, kind: str, columns: list[pd.Series]) -> list[pd.Series]:
    """Return the columns of a `Surv` of this `kind`, with an interval's two times made its left and right ends.

    Where there is only one time, R keeps it in the first column, and a filler of 1 in the second.
    """
    if kind == "left":
        warn(
            f"Column {name!r} is a left-censored Surv: where its status is 0, the event came before the time. Do not "
            "give it as `time` and `event`, but as a `right` end, with a `left` end that is missing in those rows.",
            DataWarning,
        )
    if not kind.startswith("interval"):
        return columns
    first_time, second_time, status = columns
    left = first_time.mask((status == _LEFT_CENSORED) | status.isna())
    right = second_time.mask(status.isin([_EXACT, _LEFT_CENSORED]), first_time)
    right = right.mask((status == _RIGHT_CENSORED) | status.isna())
    return [left, right, status]

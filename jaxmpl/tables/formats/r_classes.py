"""What R's times and its `Surv` objects stand for."""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataWarning, warn
from jaxmpl.tables.formats.statistical import as_dates

# The codes in the last column of an interval `Surv`. The fourth, 3, is an interval.
_RIGHT_CENSORED, _EXACT, _LEFT_CENSORED = 0, 1, 2


def local_times(name: str, seconds: pd.Series, zone: str | None) -> pd.Series:
    """A `POSIXct` as the clocks of its `zone` showed it. With none, R means the zone of whoever saved it."""
    moments = pd.Series(as_dates(seconds.to_numpy(float), "s", "1970-01-01"))
    if zone:
        with contextlib.suppress(LookupError, ValueError):
            return moments.dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    if count := int(np.sum(seconds.to_numpy(float) % 86_400 > 0)):
        warn(
            f"The time zone of column {name!r} is unknown, so its {count:,} times are in UTC, and a date may be a day "
            f"off. In R, convert it with as.Date(format({name})), and save it again.",
            DataWarning,
        )
    return moments


@np.errstate(invalid="ignore")
def from_parts(parts: Mapping[str, pd.Series]) -> pd.Series:
    """A `POSIXlt`, whose years count from 1900 and whose months from 0."""
    year, month, day, hour, minute, second = (
        parts[name].to_numpy(float) for name in ("year", "mon", "mday", "hour", "min", "sec")
    )
    months = (12 * (year - 70) + month).astype("timedelta64[M]")
    seconds = 86_400 * (day - 1) + 3600 * hour + 60 * minute + second
    elapsed = np.round(1e6 * seconds).astype("timedelta64[us]")
    return pd.Series((np.datetime64("1970-01") + months).astype("datetime64[us]") + elapsed)


def of_surv(name: str, kind: str, columns: list[pd.Series]) -> list[pd.Series]:
    """An interval's two times become its left and right ends. R keeps a lone time in the first, and a filler of 1."""
    if kind == "left":
        warn(
            f"Column {name!r} is a left-censored Surv: where its status is 0, the event came before the time. Do not "
            "give it as `time` and `event`, but as a `right` end, with a `left` end that is missing in those rows.",
            DataWarning,
        )
    if not kind.startswith("interval"):
        return columns
    first, second, status = columns
    left = first.mask((status == _LEFT_CENSORED) | status.isna())
    right = second.mask(status.isin([_EXACT, _LEFT_CENSORED]), first).mask((status == _RIGHT_CENSORED) | status.isna())
    return [left, right, status]

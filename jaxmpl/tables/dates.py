"""This module turns the dates of a follow-up into the interval in which the event lies.

It also holds what `visits.py` shares with it: the units of time, and the reading of a status.
"""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.columns import YES_OR_NO, column
from jaxmpl.tables.deaths import DEATH_COLUMNS, VitalStatus, vital_columns
from jaxmpl.tables.libraries import as_frame
from jaxmpl.tables.rows import counted_values, name_rows, refuse_rows
from jaxmpl.tables.spelled_dates import read_dates

INTERVAL_COLUMNS = ("left", "right", "problem")

_DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
UNITS = tuple(_DAYS_IN)
_STATUS_WORDS = YES_OR_NO | {"positive": 1, "negative": 0, "unknown": np.nan, "": np.nan}


def intervals_from_dates(
    frame: object,
    origin: str = "origin",
    last_negative: str = "last_negative",
    first_positive: str = "first_positive",
    last_follow_up: str = "last_follow_up",
    status: str = "status",
    *,
    unit: str = "years",
    status_values: tuple[object, ...] | None = None,
    day_first: bool | None = None,
    death: str | None = None,
    last_contact: str | None = None,
) -> pd.DataFrame:
    """Return the frame with each subject's interval added, in the columns `left`, `right` and `problem`.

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
        death: A column with the date of death, missing for those who are not known to have died. It adds the columns
            `died` and `end`, which is the time of death, or else of the latest of the row's other dates. A row whose
            status is unknown, or that has no follow-up, is then free of the event until `last_negative` or `origin`.
        last_contact: With `death`, a column with the date on which the subject was last known to be alive.

    Raises:
        DataError: If a death comes before any other date of its row.

    Warns:
        DataWarning: Once, with the rows that could not be placed.
    """
    subjects = as_frame(frame)
    days_per_unit = days_in(unit)
    refuse_taken(subjects, INTERVAL_COLUMNS)
    vital = vital_columns(subjects, death, last_contact, np.arange(len(subjects)))
    if vital:
        refuse_taken(subjects.drop(columns=[vital[0].name]), DEATH_COLUMNS)

    date_columns = [
        column(subjects, origin, "`origin`"),
        column(subjects, last_negative, "`last_negative`"),
        column(subjects, first_positive, "`first_positive`"),
        column(subjects, last_follow_up, "`last_follow_up`"),
    ]
    dates = read_dates([*date_columns, *vital], day_first)
    origin_date, negative_date, positive_date, follow_up_date, *vital_dates = dates
    negative_day = _days_between(origin_date, negative_date)
    positive_day = _days_between(origin_date, positive_date)
    follow_up_day = _days_between(origin_date, follow_up_date)
    final_status = read_status(column(subjects, status, "`status`"), status_values)

    death_columns = {}
    if vital_dates:
        last_visit_day = np.fmax.reduce([negative_day, positive_day, follow_up_day])
        vital_status = _vital_status(origin_date, vital_dates, last_visit_day)
        death_columns = {"end": vital_status.end() / days_per_unit, "died": vital_status.died}

    is_dated = ~np.isnan(positive_day)
    is_positive = final_status == 1
    had_event = is_dated | is_positive
    is_unknown = ~is_dated & np.isnan(final_status)
    if vital_dates:
        # To leave out those who died before they could be examined would bias a model of death.
        is_unexamined = ~had_event & (is_unknown | np.isnan(follow_up_day)) & (vital_status.end() >= 0)
        follow_up_day = np.where(is_unexamined, np.fmax(negative_day, 0), follow_up_day)
        is_unknown &= ~is_unexamined
    problem = first_problem(
        {
            f"{origin} is missing": origin_date.isna().to_numpy(),
            f"{first_positive} is before {origin}": positive_day < 0,
            f"{last_negative} is before {origin}": had_event & (negative_day < 0),
            f"{last_negative} is after {first_positive}": negative_day > positive_day,
            f"{first_positive} is missing and {status} is unknown": is_unknown,
            f"{first_positive} and {last_follow_up} are missing": ~is_dated & np.isnan(follow_up_day),
            f"{last_follow_up} is before {origin}": ~is_dated & (follow_up_day < 0),
            f"{last_negative} is after {last_follow_up}": ~is_dated & is_positive & (negative_day > follow_up_day),
        }
    )
    is_unplaced = problem.codes >= 0
    if is_unplaced.any():
        _warn_of_unplaced_rows(problem, subjects.index)

    left_day = np.where(had_event, np.nan_to_num(negative_day), np.fmax(follow_up_day, negative_day))
    right_day = np.select([is_dated, is_positive], [positive_day, follow_up_day], default=np.inf)
    return subjects.assign(
        left=np.where(is_unplaced, np.nan, left_day) / days_per_unit,
        right=np.where(is_unplaced, np.nan, right_day) / days_per_unit,
        problem=problem.remove_unused_categories(),
        **death_columns,
    )


def _vital_status(origin_date: pd.Series, vital_dates: list[pd.Series], last_visit_day: np.ndarray) -> VitalStatus:
    """Return each row's vital status in days, or raise `DataError` if a death comes before another of its dates."""
    death_date, contact_date = vital_dates
    vital_status = VitalStatus(
        died=death_date.notna().to_numpy(),
        death=_days_between(origin_date, death_date),
        last_visit=last_visit_day,
        last_contact=_days_between(origin_date, contact_date),
    )

    def refuse(is_at_fault: np.ndarray, fault: str, remedy: str) -> None:
        refuse_rows(is_at_fault, death_date.index, fault, remedy)

    vital_status.check_order(death_date.name, refuse)
    return vital_status


def _days_between(start: pd.Series, end: pd.Series) -> np.ndarray:
    return (end.to_numpy() - start.to_numpy()) / np.timedelta64(1, "D")


def _warn_of_unplaced_rows(problem: pd.Categorical, index: pd.Index) -> None:
    count = np.sum(problem.codes >= 0)
    causes = [f"{reason} in {name_rows(index[problem == reason])}" for reason in problem.dropna().unique()]
    message = f"{count:,} of {len(index):,} rows cannot be placed: {'; '.join(causes)}."
    warn(f"{message} Their `left` and `right` are missing.", DataWarning)


def first_problem(reasons: Mapping[str, np.ndarray]) -> pd.Categorical:
    """Return the column `problem`: for each subject, the first of the reasons that holds, or else a missing value.

    `reasons` gives, under each reason's text, whether it holds for each subject.
    """
    codes = np.select(list(reasons.values()), list(range(len(reasons))), default=-1)
    return pd.Categorical.from_codes(codes, categories=list(reasons))


def days_in(unit: str) -> float:
    """Return the length of a unit of time in days, or raise `DataError` if there is no such unit."""
    # A tuple can be searched even for a value that cannot be hashed.
    if unit not in UNITS:
        raise DataError(f"`unit` must be one of {', '.join(map(repr, _DAYS_IN))}; not {unit!r}.")
    return _DAYS_IN[unit]


def refuse_taken(frame: pd.DataFrame, names: Iterable[str]) -> None:
    """Raise `DataError` if a column that is to be added is there already."""
    for name in names:
        if name in frame.columns:
            raise DataError(f"The data already have a column {name!r}, which would be overwritten. Rename it.")


def read_status(series: pd.Series, status_values: object) -> np.ndarray:
    """Return each row's status as 1 for positive, 0 for negative, and NaN for unknown.

    `status_values` is the user's own coding, or `None` for the usual words.
    """
    codes, distinct = pd.factorize(series)
    if status_values is None:
        meanings = _usual_meanings(series, distinct)
    else:
        meanings = _declared_meanings(series, distinct, status_values)
    # The last entry serves the missing rows, whose code is -1.
    return np.array([*meanings, np.nan], dtype=float)[codes]


def _usual_meanings(series: pd.Series, distinct: pd.Index) -> list[float]:
    """Return the status that each distinct value stands for, as one of the usual words."""
    words = [str(value).strip().lower() for value in distinct]
    if not all(word in _STATUS_WORDS for word in words):
        raise _unknown_coding(series, distinct)
    return [_STATUS_WORDS[word] for word in words]


def _declared_meanings(series: pd.Series, distinct: pd.Index, status_values: object) -> list[float]:
    """Return the status that each distinct value stands for in the user's coding, and warn of any that it omits."""
    coding = _parse_coding(status_values)
    meanings = [coding.get(value, np.nan) for value in distinct]
    if meanings and 0 not in meanings and 1 not in meanings:
        raise _unknown_coding(series, distinct)
    omitted = [value for value in distinct if value not in coding]
    if omitted:
        warn(
            f"Column {series.name!r} has values that `status_values` does not name, which were taken as no result: "
            f"{counted_values(series[series.isin(omitted)])}. List any that mean positive or negative there. To say "
            "that they mean no result, give them as its third item.",
            DataWarning,
        )
    return meanings


def _unknown_coding(series: pd.Series, distinct: pd.Index) -> DataError:
    """Return the error for a column in which positive and negative cannot be recognized."""
    listed = ", ".join(map(repr, distinct.tolist()[:6]))
    return DataError(
        f"Column {series.name!r} has the values {listed}. Name the positive and the negative one, in that "
        "order, with `status_values`."
    )


def _parse_coding(status_values: object) -> dict[Hashable, float]:
    """Return the status of each value that `status_values` names. Each of its items is one value, or a list of them."""
    groups = []
    if isinstance(status_values, tuple | list):
        groups = [_as_group(entry) for entry in status_values]
    coding = {}
    for group, meaning in zip(groups, (1, 0, np.nan), strict=False):
        for value in group:
            coding[value] = meaning
    has_repeats = len(coding) < sum(map(len, groups))
    if len(groups) not in (2, 3) or not all(groups) or has_repeats:
        raise DataError(f"`status_values` must be the positive and the negative value, not {status_values!r}.")
    return coding


def _as_group(entry: object) -> list[Hashable]:
    if isinstance(entry, tuple | list | set | frozenset):
        return list(entry)
    return [entry]

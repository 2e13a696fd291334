import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmpl import DataError, DataWarning, intervals_from_dates

DATES = ["origin", "last_negative", "first_positive", "last_follow_up"]


def table(*rows):
    """Rows of days since the start of 2000, then the status."""
    frame = pd.DataFrame(rows, columns=[*DATES, "status"], index=range(10, 10 + len(rows)))
    return frame.assign(**{name: pd.to_datetime(frame[name].astype(float), unit="D", origin="2000") for name in DATES})


PLACED = table(
    (5, 105, 205, 900, None), (5, None, 205, 900, "no"), (5, None, None, 905, "yes"), (5, None, None, 905, "no")
)
EXPECTED = [[100, 200], [0, 200], [0, 900], [900, np.inf]]


@pytest.mark.parametrize(
    "spell",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.strftime(" %Y-%m-%d").fillna(""),
        lambda dates: dates.dt.tz_localize("Australia/Sydney"),
        lambda dates: dates.astype("datetime64[s]"),
    ],
)
def test_the_four_cases_of_the_papers_rule(spell):
    frame = PLACED.assign(**{name: spell(PLACED[name]) for name in DATES})
    found = intervals_from_dates(frame, unit="days")
    assert found[["left", "right"]].to_numpy().tolist() == EXPECTED and found.problem.isna().all()
    pd.testing.assert_frame_equal(found[frame.columns], frame)


@given(st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)), st.integers(0, 9000), st.integers(0, 9000))
def test_any_origin_gives_the_elapsed_years(origin, clear, gap):
    dates = [origin + datetime.timedelta(days) for days in (0, clear, clear + gap, clear + gap)]
    found = intervals_from_dates(pd.DataFrame([[*dates, 1]], columns=[*DATES, "status"])).iloc[0]
    assert (found.left, found.right) == pytest.approx((clear / 365.25, (clear + gap) / 365.25))


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ((None, 1, 2, 3, "yes"), "origin is missing"),
        ((5, None, 2, 9, "yes"), "first_positive is before origin"),
        ((5, 1, 7, 9, "yes"), "last_negative is before origin"),
        ((5, 8, 7, 9, "yes"), "last_negative is after first_positive"),
        ((5, None, None, 9, "Unknown"), "first_positive is missing and status is unknown"),
        ((5, None, None, None, "no"), "first_positive and last_follow_up are missing"),
        ((5, 12, None, 9, "yes"), "last_negative is after last_follow_up"),
        ((5, 1, None, 9, "yes"), "last_negative is before origin"),
        ((5, None, None, 2, "no"), "last_follow_up is before origin"),
    ],
)
def test_rows_that_cannot_be_placed_are_kept_and_reported(row, reason):
    with pytest.warns(DataWarning, match=f"1 of 2 rows cannot be placed: {reason} in row 11"):
        found = intervals_from_dates(table((0, 1, 2, 3, "yes"), row))
    assert found.problem[11] == reason and found.loc[11, ["left", "right"]].isna().all() and found.right[10] > 0


def test_another_coding_of_status_must_be_named():
    coded = PLACED.assign(status=[9, 1, 2, 1])
    with pytest.raises(DataError, match="status_values"):
        intervals_from_dates(coded)
    assert intervals_from_dates(coded, unit="days", status_values=(2, 1, 9)).right.tolist() == [200, 200, 900, np.inf]


@pytest.mark.parametrize("value", ["02/2003", "2003-02-30", "soon", 2003])
def test_a_date_is_never_guessed(value):
    with pytest.raises(DataError, match=r"'origin' must hold dates.*row 12"):
        intervals_from_dates(PLACED.assign(origin=["2000-01-01", "2000-01-01", value, "2000-01-01"]))


def test_no_column_is_overwritten():
    with pytest.raises(DataError, match="already have a column 'left'"):
        intervals_from_dates(PLACED.assign(left="side"))


def test_a_last_negative_date_is_used_without_a_first_positive_one():
    frame = table((5, 105, None, 905, "yes"), (5, 105, None, 905, "no"), (5, 955, None, 905, "no"))
    found = intervals_from_dates(frame, unit="days")
    assert found[["left", "right"]].to_numpy().tolist() == [[100, 900], [900, np.inf], [950, np.inf]]

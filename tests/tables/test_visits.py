import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmpl import DataError, DataWarning, intervals_from_visits, visit_times

NAN, INF = np.nan, np.inf


def table(**subjects):
    return pd.DataFrame(
        [(id, *visit) for id, own in subjects.items() for visit in own], columns=["id", "time", "status"]
    )


@given(st.integers(0, 10**6))
def test_the_interval_is_the_narrowest_that_the_attended_visits_allow_in_any_order(seed):
    rng = np.random.default_rng(seed)
    events, times = rng.exponential(4, 30), np.c_[np.zeros(30), rng.uniform(0, 8, (30, 5))]
    attended = (rng.random(times.shape) < 0.7) | (times == 0)
    status = np.where(attended, times >= events[:, None], NAN)
    visits = pd.DataFrame({"id": np.arange(30).repeat(6), "time": times.ravel(), "status": status.ravel()})
    found = intervals_from_visits(visits.sample(frac=1, random_state=seed))
    for subject, event, own, seen in zip(found.itertuples(), events, times, attended, strict=True):
        assert subject.left == max(own[seen & (own < event)])
        assert subject.right == min(own[seen & (own >= event)], default=INF)
    assert found["problem"].isna().all() and found["id"].tolist() == list(range(30))


def test_contradictions_are_flagged_and_never_mended():
    visits = table(
        a=[(0, 1), (2, 1)],
        b=[(0, 0), (2, 1), (4, 0), (6, 1)],
        c=[(0, 0), (2, 0), (2, 1)],
        d=[(0, 0), (2, 0), (2, 0), (4, 1), (4, 1)],
        e=[(0, NAN), (2, NAN)],
        f=[(0, 0), (NAN, 1)],
        g=[(-1, 0), (2, 1)],
        h=[(-1, 0), (1, 0), (NAN, NAN)],
    )
    with pytest.warns(DataWarning, match="6 of 8 subjects .* negative after a positive, subject b;"):
        found = intervals_from_visits(visits).set_index("id")
    assert found["problem"].dropna().to_dict() == {
        "a": "positive at the first visit",
        "b": "negative after a positive",
        "c": "two results at one time",
        "e": "no visit has a result",
        "f": "a result has no time",
        "g": "the last negative visit is before the origin",
    }
    assert found[["left", "right"]].dropna(how="all").to_numpy().tolist() == [[2, 4], [1, INF]]


def test_a_late_first_visit_is_flagged_or_is_an_entry_or_a_left_censoring_as_asked():
    visits = table(a=[(3, 1)], b=[(2, 0), (5, 1)])
    with pytest.warns(DataWarning, match="biases the fit"):
        assert intervals_from_visits(visits)["right"].isna().tolist() == [True, False]
    with pytest.warns(DataWarning, match="subject a. Their `left` and `right` are missing.$"):
        assert intervals_from_visits(visits, first_visit="entry")["entry"][1] == 2
    found = intervals_from_visits(visits, first_visit="left-censored")
    assert found[["left", "right"]].to_numpy().tolist() == [[0, 3], [2, 5]]


def test_excels_day_numbers_are_not_silently_taken_for_times():
    with pytest.warns(DataWarning, match="no visit comes before 43831"):
        intervals_from_visits(table(a=[(43831, 0), (43900, 1)]))


def test_only_the_columns_that_never_change_are_kept_with_their_types():
    visits = table(a=[(1, 0), (0, 0)], b=[(0, 0), (1, 1)]).assign(
        arm=pd.Categorical(["x", "x", "y", "y"], ["y", "x"]),
        once=[NAN, 7, NAN, NAN],
        cd4=[1, 1, 2, 3],
        started=[NAN, 1, NAN, 1],
        notes=[[], [], [], []],
    )
    with pytest.warns(DataWarning, match="'started' .* left out"):
        found = intervals_from_visits(visits)
    assert list(found) == ["id", "left", "right", "problem", "arm", "once"]
    assert found["arm"].dtype == visits["arm"].dtype and found["arm"].tolist() == ["x", "y"]
    np.testing.assert_array_equal(found["once"], [7, NAN])


@pytest.mark.parametrize(
    "spell", [pd.to_datetime, lambda dates: dates, lambda d: pd.to_datetime(d).dt.strftime("%d/%m/%Y")]
)
def test_dates_count_from_the_first_visit_or_from_an_origin(spell):
    visits = table(a=[("2020-01-29", "positive"), ("2020-01-01", "negative"), ("2020-01-15", "negative")])
    visits = visits.assign(time=spell(visits["time"]), born=spell(pd.Series(["2019-12-25"] * 3)))
    assert intervals_from_visits(visits, unit="weeks")[["left", "right"]].to_numpy().tolist() == [[2, 4]]
    assert visit_times(visits, origin="born", unit="days").tolist() == [35, 7, 21]


def test_durations_numeric_origins_and_other_codes_are_read():
    visits = table(a=[(10, "clear"), (12, "?"), (17, "seen")]).assign(start=[10, NAN, NAN])
    found = intervals_from_visits(visits, origin="start", status_values=("seen", "clear", "?"))
    assert found[["left", "right"]].to_numpy().tolist() == [[0, 7]]
    assert visit_times(visits.assign(time=pd.to_timedelta([7, 14, 21], "D")), unit="weeks").tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"id": ["a", None]}, {}, "'id' is missing in row 1"),
        ({"left": 0}, {}, "already have a column 'left'"),
        ({"status": [2, 3]}, {}, "`status_values`"),
        ({"time": [0, INF]}, {}, "infinite in row 1"),
        ({"start": [0, 1]}, {"origin": "start"}, "several values for subject a"),
        ({}, {"first_visit": "drop"}, "must be one of"),
        ({}, {"time": "tme"}, "Did you mean 'time'"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(DataError, match=message):
        intervals_from_visits(table(a=[(0, 0), (1, 1)]).assign(**change), **options)

"""The columns `end` and `died`, from tables of visits and of dates."""

import numpy as np
import pandas as pd
import pytest

from jaxmpl import DataError, DataWarning, intervals_from_dates, intervals_from_visits

NAN = np.nan
START = pd.Timestamp("2020-01-01")

# a dies while well, and misses a visit after that; b falls ill and dies; c falls ill and lives; d stays well.
VISITS = pd.DataFrame(
    [
        ("a", 0, 0, 5),
        ("a", 2, 0, 5),
        ("a", 6, NAN, 5),
        ("b", 0, 0, NAN),
        ("b", 3, 1, NAN),
        ("b", 4, 1, 9),
        ("c", 0, 0, NAN),
        ("c", 2, 1, NAN),
        ("c", 7, 1, NAN),
        ("d", 0, 0, NAN),
        ("d", 4, 0, NAN),
        ("d", 8, NAN, NAN),
    ],
    columns=["id", "time", "status", "death"],
)


def as_dates(days):
    return START + pd.to_timedelta(days, "D")


# The same four subjects, with a row for each.
DATES = pd.DataFrame(
    {
        "origin": as_dates([0, 0, 0, 0]),
        "last_negative": as_dates([2, 0, 0, 4]),
        "first_positive": as_dates([NAN, 3, 2, NAN]),
        "last_follow_up": as_dates([2, 4, 7, 4]),
        "status": [0, 1, 1, 0],
        "death": as_dates([5, 9, NAN, NAN]),
    },
    index=list("abcd"),
)


def test_the_end_is_the_death_or_else_the_last_visit_with_a_result():
    subjects = intervals_from_visits(VISITS, death="death")
    assert list(subjects) == ["id", "left", "right", "problem", "end", "died"]
    assert subjects["left"].tolist() == [2, 0, 0, 4]
    assert subjects["right"].tolist() == [np.inf, 3, 2, np.inf]
    assert subjects["end"].tolist() == [5, 9, 7, 4]
    assert subjects["died"].tolist() == [True, True, False, False]
    assert subjects["died"].dtype == bool


def test_dates_give_the_end_in_the_unit_of_the_interval():
    rows = intervals_from_dates(DATES, death="death", unit="weeks")
    np.testing.assert_allclose(rows["end"], np.array([5, 9, 7, 4]) / 7)
    assert rows["died"].tolist() == [True, True, False, False]
    pd.testing.assert_frame_equal(rows.drop(columns=["end", "died"]), intervals_from_dates(DATES, unit="weeks"))


@pytest.mark.parametrize(
    ("convert", "keywords", "unit_length"),
    [
        (lambda days: days + 60, {"origin": "start"}, 1),
        (as_dates, {"unit": "weeks"}, 7),
        (as_dates, {"unit": "days", "origin": "start"}, 1),
        (lambda days: as_dates(days).dt.strftime("%d %b %Y"), {"unit": "days"}, 1),
        (lambda days: pd.to_timedelta(days, "D"), {"unit": "weeks"}, 7),
    ],
)
def test_a_death_is_on_the_scale_of_the_visits(convert, keywords, unit_length):
    visits = VISITS.assign(time=convert(VISITS["time"]), death=convert(VISITS["death"]))
    visits["start"] = convert(0 * VISITS["time"])
    subjects = intervals_from_visits(visits, death="death", **keywords)
    np.testing.assert_allclose(subjects["end"] * unit_length, [5, 9, 7, 4])

    nobody_died = intervals_from_visits(visits.assign(death=None), death="death", **keywords)
    np.testing.assert_allclose(nobody_died["end"] * unit_length, [2, 4, 7, 4])
    assert not nobody_died["died"].any()


def test_a_death_may_have_a_row_of_its_own_and_settle_the_order_of_day_and_month():
    visits = pd.DataFrame(
        {"id": 1, "time": ["01/02/2020", "01/03/2020", None], "status": [0, 0, NAN], "death": [None, "", "13/03/2020"]}
    )
    subjects = intervals_from_visits(visits, death="death", unit="days")
    assert subjects.loc[0, ["left", "end", "died"]].tolist() == [29, 41, True]


def test_a_last_contact_extends_the_follow_up_of_the_living_and_never_shortens_it():
    contact_day = {"a": 4, "b": NAN, "c": 3, "d": 11}
    visits = VISITS.assign(phoned=VISITS["id"].map(contact_day))
    subjects = intervals_from_visits(visits, death="death", last_contact="phoned")
    assert subjects["end"].tolist() == [5, 9, 7, 11]

    dates = DATES.assign(phoned=as_dates(list(contact_day.values())))
    rows = intervals_from_dates(dates, death="death", last_contact="phoned", unit="days")
    assert rows["end"].tolist() == [5, 9, 7, 11]
    assert rows["left"].tolist() == [2, 0, 0, 4]


@pytest.mark.parametrize("name", ["end", "died"])
def test_only_the_column_of_deaths_may_have_the_name_of_a_new_column(name):
    for convert, table in [(intervals_from_visits, VISITS), (intervals_from_dates, DATES)]:
        subjects = convert(table.rename(columns={"death": name}), death=name, unit="days")
        assert subjects["end"].tolist() == [5, 9, 7, 4]
        assert subjects["died"].tolist() == [True, True, False, False]
        with pytest.raises(DataError, match=f"already have a column '{name}'"):
            convert(table.assign(**{name: 3}), death="death")
        assert convert(table.drop(columns="death").assign(**{name: 3}))[name].tolist() == [3] * 4


def test_a_subject_who_cannot_be_placed_keeps_what_is_known_of_the_death():
    dates = DATES.assign(origin=as_dates([NAN, 0, 0, 0]))
    with pytest.warns(DataWarning, match="origin is missing"):
        rows = intervals_from_dates(dates, death="death")
    assert rows.loc["a", "died"]
    assert np.isnan(rows.loc["a", "end"])

    visits = VISITS.assign(status=VISITS["status"].where(VISITS["id"].isin(["b", "c"])))
    with pytest.warns(DataWarning, match="no visit has a result"):
        subjects = intervals_from_visits(visits, death="death")
    np.testing.assert_array_equal(subjects["end"], [5, 9, 7, NAN])


def with_death(row, time):
    visits = VISITS.copy()
    visits.loc[row, "death"] = time
    return visits


@pytest.mark.parametrize(
    ("visits", "keywords", "message"),
    [
        (with_death(6, 6.5), {}, "before the last visit for subject c"),
        (with_death(9, -2), {}, "before the origin for subject d"),
        (with_death(3, 8), {}, "several times of death for subject b"),
        (with_death(9, np.inf), {}, "'death' is infinite in row 9"),
        (VISITS.assign(phoned=6), {"last_contact": "phoned"}, "before the last contact for subject a"),
        (VISITS.assign(phoned=True), {"last_contact": "phoned"}, "'phoned' seems to hold yes or no"),
        (VISITS.assign(death=as_dates(VISITS["death"])), {}, "'death' must hold numbers, as 'time' does"),
        (VISITS.assign(time=as_dates(VISITS["time"])), {}, "'death' must hold dates"),
        (VISITS.assign(time=pd.to_timedelta(VISITS["time"], "D")), {}, "'death' must hold durations"),
        (VISITS, {"death": None, "last_contact": "time"}, "`last_contact` needs `death`"),
    ],
)
def test_visits_that_contradict_a_death_are_named(visits, keywords, message):
    with pytest.raises(DataError, match=message):
        intervals_from_visits(visits, **{"death": "death", **keywords})


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"death": as_dates([5, 9, 6, NAN])}, {}, "before the last visit in row c"),
        ({"death": as_dates([-1, 9, NAN, -3])}, {}, "before the origin in rows a, d"),
        ({"phoned": as_dates([5, 10, 8, 8])}, {"last_contact": "phoned"}, "before the last contact in row b"),
        ({}, {"death": None, "last_contact": "origin"}, "`last_contact` needs `death`"),
    ],
)
def test_dates_that_contradict_a_death_are_named(changes, keywords, message):
    with pytest.raises(DataError, match=message):
        intervals_from_dates(DATES.assign(**changes), **{"death": "death", **keywords})


@pytest.mark.parametrize("coding", [(1, 0), (1.0, NAN), (True, False), ("Yes", "no")])
def test_a_flag_is_not_taken_for_a_time_of_death(coding):
    for convert, table in [(intervals_from_visits, VISITS), (intervals_from_dates, DATES)]:
        flag = table["death"].notna().map({True: coding[0], False: coding[1]})
        with pytest.raises(DataError, match="whether each subject died"):
            convert(table.assign(death=flag), death="death")


def test_the_only_death_may_be_at_time_one():
    visits = pd.DataFrame({"id": [1, 1, 2], "time": [0, 0.5, 0], "status": 0, "death": [1, 1, NAN]})
    assert intervals_from_visits(visits, death="death")["end"].tolist() == [1, 0]


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_visits_and_dates_both_give_back_the_lives_that_made_them(seed):
    rng = np.random.default_rng(seed)
    visit_rows = []
    date_rows = []
    ends = []
    for subject in range(60):
        illness_day, death_day, closing_day = rng.integers(2, 900, 3)
        died = death_day <= closing_day
        days = np.unique([0, *rng.integers(0, min(death_day, closing_day) + 1, 4)])
        is_ill = days >= illness_day
        origin = as_dates(rng.integers(0, 2000))
        dates = origin + pd.to_timedelta(days, "D")
        death = origin + pd.Timedelta(days=death_day) if died else pd.NaT
        has_death = rng.random(len(days)) < 0.5
        has_death[rng.integers(len(days))] = True
        for date, status, is_written in zip(dates, is_ill, has_death, strict=True):
            visit_rows.append((subject, date, status, death if is_written else pd.NaT))
        date_rows.append((origin, dates[~is_ill].max(), dates[is_ill].min(), dates[-1], is_ill[-1], death))
        ends.append(death_day if died else days[-1])

    visits = pd.DataFrame(visit_rows, columns=VISITS.columns).sample(frac=1, random_state=seed)
    dates = pd.DataFrame(date_rows, columns=DATES.columns)
    from_visits = intervals_from_visits(visits, death="death")
    from_dates = intervals_from_dates(dates, death="death")
    for subjects in (from_visits, from_dates):
        np.testing.assert_allclose(subjects["end"] * 365.25, ends)
        assert subjects["died"].equals(dates["death"].notna())
        last_known = subjects["right"].where(np.isfinite(subjects["right"]), subjects["left"])
        assert (last_known <= subjects["end"]).all()
    pd.testing.assert_frame_equal(from_visits[["left", "right"]], from_dates[["left", "right"]])


def test_those_who_died_before_an_examination_keep_their_rows():
    frame = pd.DataFrame(
        {
            "origin": "2020-01-01",
            "last_negative": [None, "2020-01-11", None],
            "first_positive": None,
            "last_follow_up": [None, "2020-01-21", None],
            "status": ["negative", "unknown", "unknown"],
            "death": ["2020-01-06", "2020-01-31", "2020-01-03"],
        }
    )
    rows = intervals_from_dates(frame, death="death", unit="days")
    assert rows[["left", "right", "end"]].to_numpy().tolist() == [[0, np.inf, 5], [10, np.inf, 30], [0, np.inf, 2]]

"""Reading a history, with no fit."""

import numpy as np
import pandas as pd
import pytest

from jaxmpl import DataError, DataWarning
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import Visits, read_sample

SUBJECTS = pd.DataFrame({"id": ["ann", "bo", "cy"], "left": [2, 3, 4], "right": [5, 3, np.inf], "age": [1, 2, 4]})
ROWS = [("bo", 3, 9, 9), ("ann", 0, 1, 0), ("ann", 3, 2, None), ("ann", 4, 2, 0), ("ann", 6, 9, 9), ("bo", -1, 3, None)]
ROWS += [
    ("bo", 0, None, 1),
    ("cy", 0, 4, 0),
    ("cy", 1, 5, None),
    ("cy", 1, None, 1),
    ("cy", 1, 5, 1),
    ("cy", None, None, None),
]
VISITS = pd.DataFrame(ROWS, columns=["id", "t", "u", "v"])


def read(subjects=SUBJECTS, visits=VISITS, formula="u + v + age", entry=None, **keywords):
    outcome = OutcomeColumns("left", "right", None, None, entry, None, None)
    return read_sample(
        subjects, formula, outcome, {}, Visits(**{"id": "id", "history": visits, "time": "t"} | keywords)
    )


def test_values_are_carried_forward_and_only_changes_before_the_last_time_are_kept():
    sample = read()
    history = sample.data.history
    assert np.c_[history.row, history.time, history.x].tolist() == [
        [0, 0, 1, 0, 1],
        [0, 3, 2, 0, 1],
        [1, 0, 3, 1, 2],
        [2, 0, 4, 0, 4],
        [2, 1, 5, 1, 4],
    ]
    assert sample.data.x.tolist() == [[1, 0, 1], [3, 1, 2], [4, 0, 4]]
    assert sample.layout.tracking[2:] == (["u", "v"], [], 10, 1)


def test_a_measurement_that_rounding_puts_before_an_event_does_not_count():
    visits = VISITS.assign(t=VISITS["t"].where(VISITS.index != 0, np.nextafter(3, 0)))
    assert 9 not in read(visits=visits).data.history.x


def test_the_frame_wins_and_the_record_says_if_the_column_changed_in_the_history():
    sample = read(SUBJECTS.assign(u=[7, 9, 8]), VISITS.assign(age=0), "u + age")
    assert sample.data.history is None and sample.data.x[:, 0].tolist() == [7, 9, 8]
    assert sample.layout.tracking.shadowed == ["u"]


def test_the_faults_of_a_dropped_subject_do_not_matter():
    subjects = pd.concat([SUBJECTS, pd.DataFrame({"id": ["di", "ed"], "age": 1})], ignore_index=True)
    with pytest.warns(DataWarning, match="Dropped 2 rows"):
        sample = read(subjects, pd.concat([VISITS, pd.DataFrame({"id": "di", "t": 1, "u": [1, 2]})]))
    np.testing.assert_array_equal(sample.data.history.x, read().data.history.x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"visits": VISITS.drop(1)}, "no value of 'u' at the start of follow-up for subject ann"),
        ({"visits": VISITS.drop(6)}, "no value of 'v' at the start of follow-up for subject bo"),
        ({"visits": VISITS.query("id != 'cy'")}, "history has no row for subject cy"),
        ({"subjects": SUBJECTS[:2]}, "data have no row.* for subject cy"),
        ({"subjects": SUBJECTS.assign(id=[1, 2, 3])}, "like 1, and the history's like 'bo'"),
        ({"visits": pd.concat([VISITS, VISITS[2:3].assign(u=3)])}, "two values of 'u' at one time for subject ann"),
        ({"visits": VISITS.assign(t=VISITS["t"].drop(2))}, "no 't' for subject ann"),
        ({"visits": VISITS.assign(t="2020-01-31")}, "visit_times"),
        ({"visits": VISITS.assign(u=VISITS["u"].replace(2, np.inf))}, "'u' is infinite"),
        ({"subjects": SUBJECTS.assign(id=["ann", "bo", "bo"])}, "several rows for subject bo"),
        ({"id": None}, "give `id`"),
        ({"history": None}, "give that too"),
        ({"formula": "w"}, "no column 'w'"),
    ],
)
def test_a_fault_names_its_subject(change, message):
    with pytest.raises(DataError, match=message):
        read(**change)


def test_a_start_stop_row_is_not_left_censored_but_an_open_left_end_is():
    rows = pd.DataFrame({"entry": [0, 2, 2, 0], "left": [2, 2, 0, 0], "right": [np.inf, 5, 5, 1]})
    counts = read(rows, None, "1", "entry", id=None, time=None).counts
    assert counts == {"exact": 0, "left-censored": 2, "interval-censored": 1, "right-censored": 1}

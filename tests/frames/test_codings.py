"""Codings of the outcome that would be misread without a word."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import jaxmpl
from jaxmpl import DataError, DataWarning
from jaxmpl.models.fit import specification_of
from jaxmpl.sklearn import CoxMPL
from tests import samples

FRAME = samples.frame()
SEEN = np.isfinite(FRAME["right"])
TIMED = FRAME.assign(time=FRAME["right"].where(SEEN, FRAME["left"]), status=SEEN.astype(int))


@pytest.mark.parametrize("name", ["CNSR", "censored", "is_censored", "OS.censor", "alive"])
def test_a_column_that_is_named_for_censoring_is_doubted_as_the_event(name):
    frame = TIMED.assign(**{name: 1 - TIMED["status"]})
    with pytest.warns(DataWarning, match="named as if it marked censoring.*`event_value`"):
        jaxmpl.turnbull(frame, time="time", event=name)
    expected = jaxmpl.turnbull(frame, time="time", event="status")
    pd.testing.assert_frame_equal(jaxmpl.turnbull(frame, time="time", event=name, event_value=0), expected)


def test_a_third_value_of_the_event_is_never_censored_without_a_word():
    frame = TIMED.assign(status=np.where(np.arange(120) < 7, 2, TIMED["status"]))
    with pytest.raises(DataError, match="competing event, such as death"):
        jaxmpl.fit(frame, "a", time="time", event="status")
    with pytest.warns(DataWarning, match="taken as censored: 0 in .* 2 in 7.*competing event"):
        jaxmpl.fit(frame, "a", time="time", event="status", event_value=1)


@pytest.mark.parametrize("code", [100, 888, 9998, 10_000, 32_767, 1e9])
def test_a_far_right_end_that_many_rows_share_is_doubted(code):
    with pytest.warns(DataWarning, match=f"pass no_event_code={code:.0f}\\."):
        jaxmpl.turnbull(FRAME.replace(np.inf, code))


VISITS = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20, "result": ["neg", "neg", "pos"] * 20})


def test_a_result_that_the_coding_leaves_out_is_named_and_several_can_be_positive():
    visits = VISITS.copy()
    visits.loc[[2, 5, 8], "result"] = ["Pos", "dead", "dead"]
    with pytest.warns(DataWarning, match="no result: 'dead' in 2 rows, 'Pos' in 1"):
        jaxmpl.intervals_from_visits(visits, status="result", status_values=("pos", "neg"))
    found = jaxmpl.intervals_from_visits(visits, status="result", status_values=(["pos", "Pos"], "neg", "dead"))
    assert found["right"].tolist() == [2, np.inf, np.inf, *[2] * 17]


@pytest.mark.parametrize("blank", [None, ""])
@pytest.mark.parametrize(("late", "fate"), [(1, "taken to hold throughout"), (10, "left out")])
def test_a_column_that_some_first_visits_lack_is_named(blank, late, fate):
    visits = VISITS.assign(sex=np.where((VISITS["id"] < late) & (VISITS["time"] == 0), blank, "female"))
    with pytest.warns(DataWarning, match=f"'sex' has a value only after the first visit, for subjects? 0.*{fate}"):
        found = jaxmpl.intervals_from_visits(visits, status="result", status_values=("pos", "neg"))
    assert found["sex"].tolist() == ["female"] * 20 if late == 1 else "sex" not in found


@pytest.mark.parametrize("formula", ["a + (1|site)", "a + frailty(site)"])
def test_a_random_intercept_is_pointed_to_the_frailty(formula):
    with pytest.raises(DataError, match="frailty="):
        jaxmpl.fit(FRAME.assign(site=np.arange(120) // 4), formula)


def test_the_advice_on_iterations_can_be_typed_in():
    with pytest.warns(jaxmpl.ConvergenceWarning, match=r"solver=jaxmpl.Newton\(max_iterations=1000\)"):
        jaxmpl.fit(FRAME, "a", solver=jaxmpl.Newton(max_iterations=2))
    assert jaxmpl.fit(FRAME, "a", solver=jaxmpl.Newton(max_iterations=1000)).converged


def test_an_offset_that_would_overflow_is_named():
    with pytest.warns(DataWarning, match="'o' reaches -800"):
        specification_of("a", {"offset": "o"}).read(FRAME.assign(o=-800.0))


X = FRAME[["a", "b"]].to_numpy()


@pytest.mark.parametrize("status", [TIMED["status"] + 1, np.arange(120) % 3])
def test_a_status_beside_a_time_is_not_read_as_intervals(status):
    with pytest.raises(DataError, match="looks like an event flag"):
        CoxMPL().fit(X, np.c_[status, 3 + TIMED["time"]])


def test_sparse_columns_and_a_polars_outcome_give_the_same_estimator():
    expected = jaxmpl.fit(TIMED, "a + b", time="time", event="status").coef
    outcome = pl.DataFrame({"event": SEEN.to_numpy(), "time": TIMED["time"].to_numpy()})
    estimator = CoxMPL().fit(sparse.csr_matrix(X), outcome)
    np.testing.assert_allclose(estimator.predict(sparse.coo_array(X)), X @ expected, atol=1e-8)


def test_each_predicted_curve_can_be_called_as_scikit_survivals_scorers_do(model):
    estimator, times = CoxMPL().fit(FRAME[["a", "b", "c"]], FRAME[["left", "right"]]), np.array([0.31, 0.77])
    curves = estimator.predict_survival_function(FRAME[["a", "b", "c"]][:4])
    expected = model.predict(FRAME[:4], times)["estimate"].to_numpy().reshape(4, 2)
    np.testing.assert_allclose(np.vstack([curve(times) for curve in curves]), expected)
    assert curves[2](0.31) == pytest.approx(expected[2, 0])
    assert type(1 - curves) is type(curves[:, 3]) is np.ndarray


DOSAGES = np.random.default_rng(0).integers(0, 3, (120, 2))
GAPS = np.arange(120)[:, None] % 15 == [0, 20]


@pytest.mark.parametrize(("code", "kind"), [(-9, int), (9, np.int8), (9, float), (-1, float), (255, np.uint8)])
def test_a_code_among_dosages_is_named_and_counted(model, code, kind):
    with pytest.warns(DataWarning, match=f"such as {code} were used as they are: 8 in all"):
        model.scan(np.where(GAPS, code, DOSAGES).astype(kind))


def test_markers_of_other_codings_are_not_doubted(model):
    assert np.isfinite(model.scan(np.c_[DOSAGES[:, 0] - 1, np.arange(120) % 10])["z"]).all()


@pytest.mark.parametrize("kind", ["Int8", "int8[pyarrow]"])
def test_a_negative_int8_is_missing_in_any_library(model, kind):
    with pytest.warns(DataWarning, match="such as -1, were taken to be missing: 8 in all"):
        found = model.scan(pd.DataFrame(np.where(GAPS, -1, DOSAGES)).astype(kind))
    np.testing.assert_allclose(found, model.scan(np.where(GAPS, np.nan, DOSAGES)))


def test_sparse_markers_are_scanned_as_dense_ones(model):
    np.testing.assert_allclose(model.scan(sparse.csr_matrix(DOSAGES)), model.scan(DOSAGES))


def test_markers_whose_labels_show_another_order_are_not_matched_by_position():
    frame = FRAME.set_axis(1000 + np.arange(120)).assign(sample=[f"s{row}" for row in range(120)])
    model, markers = jaxmpl.fit(frame, "a"), pd.DataFrame(DOSAGES, frame.index.astype(str))
    for in_order in (markers, markers.set_axis(frame["sample"])):
        np.testing.assert_allclose(model.scan(in_order), model.scan(DOSAGES))
    with pytest.raises(DataError, match="in another order"):
        model.scan(markers[::-1])
    with pytest.warns(DataWarning, match="matched by position"):
        model.scan(markers.set_axis(frame["sample"])[::-1])

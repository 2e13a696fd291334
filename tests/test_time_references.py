"""Histories, `tv` and `s` against R packages on real data, as closely as the reference folder's README asks."""

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests.test_references import cases


def assert_same_problem(case, frame, formula, **options):
    last = frame["right"].where(np.isfinite, frame["left"]).max()
    model = jaxmpl.fit(frame, formula, basis="piecewise", knots=[0, *case["cuts"], last], smoothing=0, **options)
    np.testing.assert_allclose(model.coef, case["beta"], atol=1e-4, rtol=0, err_msg=case["id"])
    np.testing.assert_allclose(model.se, case["se"], rtol=0.01, err_msg=case["id"])
    assert model.loglik == pytest.approx(case["loglik"], abs=1e-3)
    baseline = model.baseline([*case["cuts"], last])["estimate"]
    np.testing.assert_allclose(np.log(baseline), case["log_hazard"], atol=1e-3, err_msg=case["id"])


# Cox's partial likelihood looks at who is at risk only at the moments of death, and a full likelihood at all the time
# between. Here those differ: a few brief periods, at very high values, make up much of the risk. The gap is not from
# the smoothing, since an unsmoothed step between each death and the next has it too.
WIDER = {"biliary_visits": 0.55}


@pytest.mark.parametrize("peer", ["msm", pytest.param("coxph", marks=pytest.mark.slow)])
def test_covariates_that_change(reference_dir, peer):
    found = [pair for pair in cases(reference_dir, "time_varying_covariates") if pair[0]["id"].endswith(peer)]
    assert found
    for case, rows in found:
        subjects, formula = rows.groupby("id", as_index=False)[["left", "right"]].last(), " + ".join(case["terms"])
        if peer == "msm":
            assert_same_problem(case, subjects, formula, id="id", history=rows, history_time="start")
            continue
        tracked = jaxmpl.fit(subjects, formula, id="id", history=rows, history_time="entry")
        for model in (tracked, jaxmpl.fit(rows, formula, entry="entry")):
            assert (np.abs(model.coef - case["beta"]) / case["se"]).max() < WIDER.get(case["data"], 0.3), case["id"]
        if case["data"] in WIDER:
            knots = np.r_[0, np.unique(rows["right"][np.isfinite(rows["right"])]), rows["left"].max()]
            unsmoothed = jaxmpl.fit(rows, formula, entry="entry", basis="piecewise", knots=knots, smoothing=0)
            assert (np.abs(tracked.coef - unsmoothed.coef) / case["se"]).max() < 0.2


@pytest.mark.slow
def test_effects_by_period(reference_dir):
    found = [pair for pair in cases(reference_dir, "time_varying_effects") if "cuts" in pair[0]]
    assert found
    for case, frame in found:
        varying = f"tv({case['terms'][0].removesuffix('_period1')}, breaks={case['cuts']})"
        assert_same_problem(case, frame, " + ".join([varying, *case["terms"][3:]]))


def assert_among(ours, theirs, within):
    """Each of `theirs` is an estimate and its standard error. Where the peers disagree, anything between will do."""
    low, high = (
        extreme([np.add(value, sign * within * np.array(se)) for value, se in theirs], axis=0)
        for sign, extreme in ((-1, np.min), (1, np.max))
    )
    assert ((low <= ours) & (ours <= high)).all(), (ours, low, high)


def of_data(reference_dir, file, name):
    found = [pair for pair in cases(reference_dir, file) if pair[0]["data"] == name and "cuts" not in pair[0]]
    return [case for case, _ in found], found[0][1]


@pytest.mark.parametrize(
    ("name", "formula"),
    [("colorectal", "tv(panitumumab)"), ("nephropathy", "tv(male)"), ("veteran", "tv(karno) + test_drug")],
)
def test_smooth_effects_in_time(reference_dir, name, formula):
    peers, frame = of_data(reference_dir, "time_varying_effects", name)
    model = jaxmpl.fit(frame, formula)
    ours = model.effect(at=peers[0]["curve"]["times"])["estimate"]
    assert_among(ours, [(case["curve"]["estimate"], case["curve"]["se"]) for case in peers], 1)
    assert (model.term_tests()["p"].item() < 0.05) == (peers[0]["ph_test_p"] < 0.05)
    if name == "veteran":
        assert_among(model.coef["test_drug"], [(case["beta"][-1], case["se"][-1]) for case in peers], 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ascites", "biliary", "light_chain", "vasculopathy"])
def test_effects_that_bend(reference_dir, name):
    peers, frame = of_data(reference_dir, "smooth_terms", name)
    if name == "ascites":
        frame["bili"] = np.exp(frame["log_bili"])
    if name == "biliary":
        frame["right"] = frame["right"].where(frame["cause"] == 1, np.inf)
    (linear,), curves = peers[0]["terms"], peers[0]["curves"]
    model = jaxmpl.fit(frame, " + ".join([linear, *(f"s(`{column}`)" for column in curves)]))
    assert_among(model.coef[linear], [(case["beta"][0], case["se"][0]) for case in peers], 0.3)
    for column, curve in curves.items():
        theirs = pd.DataFrame(case["curves"][column] for case in peers)[["log_hazard_ratio", "se"]].to_numpy()
        assert_among(model.effect(column, curve["at"], curve["reference"])["estimate"], theirs, 1)
    np.testing.assert_allclose(model.term_tests()["edf"], [peers[0]["edf"][column] for column in curves], atol=0.2)

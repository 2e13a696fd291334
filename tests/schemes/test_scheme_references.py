"""Parametric models and the ways of observing, against R on real data, as closely as the reference's README asks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from tests.test_references import cases

UNITS = [1.0, pytest.param(1e-6, marks=pytest.mark.slow), 86400.0]


def in_unit(frame, unit):
    times = frame.filter(["left", "right", "entry", "end", "time", "truncation", "origin_left", "origin_right"])
    return frame.assign(**times * unit)


def assert_same_coefficients(summary, case):
    assert_allclose((summary["coef"] - case["beta"]) / case["se"], 0, atol=0.01)
    assert_allclose(summary["se"], case["se"], rtol=0.01)


@pytest.mark.parametrize("unit", UNITS)
def test_the_distributions(reference_dir, unit):
    peers = ("survreg", "flexsurv", "weibull_ph_icpar")
    found = [pair for pair in cases(reference_dir, "parametric") if pair[0]["id"].endswith(peers)]
    assert len(found) == 18
    for case, frame in found:
        name = case["id"].split("_")[1].removesuffix("ph")
        model = jaxmpl.fit(in_unit(frame, unit), " + ".join(case["terms"]), distribution=name)
        assert_same_coefficients(model.summary(scale="time" if "intercept" in case else None), case)
        n_exact = np.sum(frame["left"] == frame["right"])
        assert model.loglik + n_exact * np.log(unit) == pytest.approx(case["loglik"], abs=1e-3)

        shape, level = (row for _, row in model.distribution.summary().iterrows())
        if "intercept" in case:
            assert shape["estimate"] == pytest.approx(case["scale"] ** (1 if name == "lognormal" else -1), rel=1e-4)
            assert level["estimate"] / unit == pytest.approx(np.exp(case["intercept"]), rel=1e-4)
            relative_errors = [shape["se"] / shape["estimate"], level["se"] / level["estimate"]]
            assert_allclose(relative_errors, [case["log_scale_se"], case["intercept_se"]], rtol=0.01)
        elif name == "gompertz":
            assert_allclose(shape[["estimate", "se"]] * unit, [case["shape"], case["shape_se"]], rtol=1e-3)
            assert level["estimate"] * unit == pytest.approx(np.exp(case["log_rate"]), rel=1e-4)
            assert level["se"] / level["estimate"] == pytest.approx(case["log_rate_se"], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 365.25])
def test_weibull_hazards_of_illness_and_death(reference_dir, unit):
    found = [pair for pair in cases(reference_dir, "illness_death") if pair[0]["id"].endswith("weibull_direct")]
    assert len(found) == 2
    for case, frame in found:
        frame = in_unit(frame, unit).assign(**frame[case["terms"]] - case["centre"])
        model = jaxmpl.fit_illness_death(frame, " + ".join(case["terms"]), entry="entry", distribution="weibull")
        assert model.loglik + frame["died"].sum() * np.log(unit) == pytest.approx(case["loglik"], abs=1e-3)
        for name in ("illness", "death_well", "death_ill"):
            assert_same_coefficients(model.transitions[name].summary(), case[name])
            estimates = model.transitions[name].distribution.summary()["estimate"]
            assert_allclose(estimates, [case[name]["shape"], unit / case[name]["rate"]], rtol=1e-3)


@pytest.mark.parametrize("unit", UNITS)
def test_imperfect_tests(reference_dir, unit):
    for case, visits in cases(reference_dir, "imperfect_tests"):
        accuracy = {name: case[name] for name in ("sensitivity", "specificity")}
        formula = " + ".join(case["terms"])
        model = jaxmpl.fit_tests(
            in_unit(visits, unit), formula, status="result", prevalence=1 - case["negpred"], **accuracy
        )
        assert_allclose((model.coef - case["beta"]) / case["se"], 0, atol=0.3)
        assert_allclose(model.se, case["se"], rtol=0.03)


def test_imperfect_tests_with_a_free_step_between_each_two(reference_dir):
    for case, visits in cases(reference_dir, "imperfect_tests"):
        accuracy = {name: case[name] for name in ("sensitivity", "specificity")}
        steps = {"basis": "piecewise", "knots": [0, *case["times"]], "smoothing": 0}
        formula = " + ".join(case["terms"])
        model = jaxmpl.fit_tests(visits, formula, status="result", prevalence=1 - case["negpred"], **accuracy, **steps)
        assert_same_coefficients(model.summary(), case)
        assert model.loglik == pytest.approx(case["loglik"], abs=1e-3)


@pytest.mark.parametrize("unit", UNITS)
def test_a_truncated_weibull(reference_dir, unit):
    (case, frame), _ = cases(reference_dir, "right_truncation")
    frame = in_unit(frame, unit)
    model = jaxmpl.fit(frame.query("adult == 0"), "1", truncation="truncation", distribution="weibull")
    summary = model.distribution.summary()
    assert_allclose(summary["estimate"], [case["shape"], case["scale"] * unit], rtol=1e-4)
    assert_allclose(summary["se"] / summary["estimate"], case["check"]["log_shape_and_log_scale_se_by_hand"], rtol=0.01)
    assert model.loglik + model.n * np.log(unit) == pytest.approx(case["loglik"], abs=1e-3)
    with pytest.warns(jaxmpl.ConvergenceWarning, match="tail is not identified"):
        jaxmpl.fit(frame.query("adult == 1"), "1", truncation="truncation", distribution="weibull")


def lynden_bell_errors(frame, times, cdf):
    """Greenwood's formula, in reverse time."""
    events, counts = np.unique(frame["right"], return_counts=True)
    at_risk = np.array([np.sum((frame["right"] <= time) & (time <= frame["truncation"])) for time in events])
    terms = counts / (at_risk * (at_risk - counts).clip(1))
    return cdf * np.sqrt([terms[events > time].sum() for time in times])


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(("adult", "group"), list(enumerate(["child", "adult"])))
def test_a_smooth_truncated_curve(reference_dir, adult, group, unit):
    _, (case, frame) = cases(reference_dir, "right_truncation")
    frame = frame[frame["adult"] == adult]
    last = case["largest_time"][group]
    times, cdf = (np.array(values)[np.less(case["times"], last)] for values in (case["times"], case["cdf"][group]))
    model = jaxmpl.fit(in_unit(frame, unit), "1", truncation="truncation")
    *risks, by_last = model.baseline(np.r_[times, last] * unit, "risk")["estimate"]
    assert_allclose((np.divide(risks, by_last) - cdf) / lynden_bell_errors(frame, times, cdf), 0, atol=1.25)


@pytest.mark.parametrize("unit", UNITS)
def test_an_uncertain_origin(reference_dir, unit):
    for case, frame in cases(reference_dir, "doubly_censored"):
        window = ("origin_left", "origin_right")
        model = jaxmpl.fit(in_unit(frame, unit), "1", origin_window=window, distribution=case["id"].split("_")[1])
        quantiles = model.quantile(frame[:1], [0.05, 0.5, 0.95, 0.99])
        expected, se = (np.array(case["precise"][name][2:]) for name in ("estimate", "se"))
        assert_allclose((quantiles["estimate"] / unit - expected) / se, 0, atol=0.01)
        assert_allclose(quantiles["se"] / unit, se, rtol=0.01)
        n_exact = np.sum(frame["left"] == frame["right"])
        assert model.loglik + n_exact * np.log(unit) == pytest.approx(case["loglik_normalized"], abs=1e-3)

"""One odd row, or a far value, neither decides a fit in silence nor leaves a false plateau."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import jaxmpl
from benchmarks.mixture_designs import clustered, cured
from benchmarks.odd_rows import bowl, skewed
from jaxmpl import ConvergenceWarning, DataWarning
from tests import samples

TRIAL = jaxmpl.datasets.simulate_trial().astype({"age": float})


@pytest.mark.parametrize("seed", [0, 1, 2, 17], ids=["an interval", "left-censored", "right-censored", "slow"])
def test_a_curve_is_found_beside_a_far_value(seed):
    found = jaxmpl.fit(bowl(seed), "s(x)").effect(at=[1.5], reference=0)
    assert found["estimate"].item() == pytest.approx(1.125, abs=0.35)


def test_and_in_a_very_skewed_column():
    found = jaxmpl.fit(skewed(0), "s(x)").effect(at=[20], reference=0.05)
    assert found["estimate"].item() == pytest.approx(np.log(400) / 4, abs=0.4)


@pytest.mark.parametrize("formula", ["arm + tv(age)", "ridge(arm, age)"])
def test_a_far_value_in_a_penalized_term_is_named(formula):
    with pytest.warns(ConvergenceWarning, match="'age' of .* is far beyond its other values in row 3"):
        jaxmpl.fit(TRIAL.assign(age=TRIAL["age"].mask(TRIAL.index == 3, 999)), formula)


@pytest.mark.parametrize(("rows", "code"), [([0], 9_999_999), ([0], 1e12), (list(range(12)), 999)])
def test_far_values_are_named_with_the_fit_without_them_however_far_and_however_many(rows, code):
    without = jaxmpl.fit(TRIAL.drop(index=rows), "arm + age").coef["age"]
    with pytest.warns(ConvergenceWarning, match=f"'age': without rows? 0.* it would be {str(without)[:5]}"):
        jaxmpl.fit(TRIAL.assign(age=TRIAL["age"].mask(TRIAL.index.isin(rows), code)), "arm + age")


@pytest.mark.parametrize("age", [-99_999, -999_999])
def test_a_far_value_that_agrees_with_the_model_changes_nothing(age):
    """At so low a risk, a row with no event has a likelihood of 1."""
    row = TRIAL.index[np.isinf(TRIAL["right"])][0]
    model = jaxmpl.fit(TRIAL.assign(age=TRIAL["age"].mask(TRIAL.index == row, age)), "arm + age")
    np.testing.assert_allclose(model.coef, jaxmpl.fit(TRIAL.drop(index=row), "arm + age").coef, rtol=1e-3)


def test_two_far_values_that_hide_each_other_in_a_skewed_column_are_named():
    """The two have their events at once, which the first spline cannot follow."""
    rng = np.random.default_rng(0)
    x = np.r_[12_000, 9_500, np.exp(3 * rng.normal(size=298)).clip(max=1500)]
    times = 5 * (rng.exponential(size=300) / np.exp(0.005 * x)) ** (1 / 1.3)
    with pytest.warns(ConvergenceWarning, match="A few far values decide the coefficient of 'x': without rows 0.* 1 "):
        jaxmpl.fit({"left": times, "right": times, "x": x}, "x")


@settings(max_examples=6)
@given(seed=st.integers(0, 50), end=st.floats(6, 1e6), exact=st.booleans())
def test_one_wide_interval_does_not_move_the_share_cured(seed, end, exact):
    frame = cured(seed, "a rising hazard", 20, 0) if exact else jaxmpl.datasets.simulate_relapses(seed=seed)
    widened = frame.copy()
    widened.loc[0, ["left", "right"]] = 0.5, end
    plain, odd = (jaxmpl.fit(own, "arm", cure="arm").cure.fraction()["estimate"].item() for own in (frame, widened))
    assert odd == pytest.approx(plain, abs=0.01)


def test_nor_does_one_that_begins_late():
    frame = jaxmpl.datasets.simulate_relapses()
    shares = []
    for end in (8, 100):
        frame.loc[0, ["left", "right"]] = 7.5, end
        shares.append(jaxmpl.fit(frame, "arm + age", cure="1").cure.fraction()["estimate"].item())
    assert shares[1] == pytest.approx(shares[0], abs=0.01)


@pytest.mark.parametrize(("formula", "name"), [("arm + tv(age)", r"age\[mean\]"), ("ridge(arm, age)", "age")])
def test_a_less_wild_row_is_named_if_it_decides_a_penalized_term(formula, name):
    with pytest.warns(ConvergenceWarning, match=f"One row decides the coefficient of '{name}': without row 1 "):
        jaxmpl.fit(TRIAL.assign(age=TRIAL["age"].mask(TRIAL.index == 1, 200)), formula)


@pytest.mark.parametrize("value", [40, 999])
def test_or_a_coefficient_of_a_cure(value):
    frame = jaxmpl.datasets.simulate_relapses()
    is_cured = np.isinf(frame["right"])
    x = np.random.default_rng(0).normal(size=len(frame)) - is_cured
    with pytest.warns(ConvergenceWarning, match="One row decides the coefficient of 'x' in `cure`"):
        jaxmpl.fit(frame.assign(x=x.mask(frame.index == frame["left"].idxmax(), value)), "1", cure="x")


def test_several_far_values_do_not_bend_the_curve_among_the_others():
    frame = bowl(0)
    clean = jaxmpl.fit(frame[4:], "s(x)").effect(at=[1.5], reference=0)
    frame.loc[1:3, "x"] = -999, 3000, 9999
    found = jaxmpl.fit(frame, "s(x)").effect(at=[1.5], reference=0)
    assert found["estimate"].item() == pytest.approx(clean["estimate"].item(), abs=clean["se"].item())


def test_the_end_of_a_spline_is_no_wild_row():
    assert "Warning" not in str(jaxmpl.fit(TRIAL, "arm + bs(age, df=4)"))


def test_few_clusters_are_doubted_for_a_frailty_if_a_covariate_is_of_the_cluster():
    frame = clustered(0, "gamma", 0.5, clusters=6, size=40).assign(urban=lambda frame: frame["group"] % 2)
    assert jaxmpl.fit(frame, "age", frailty="group").converged
    with pytest.warns(ConvergenceWarning, match="only 6 clusters. The term 'urban'"):
        jaxmpl.fit(frame, "age + urban", frailty="group")


def outlasting(count, until):
    """Exponential times with a rate of 1, up to time 2; and so many more rows that are followed with no event."""
    times = np.random.default_rng(0).exponential(size=300)
    events = pd.DataFrame({"left": times, "right": np.where(times < 2, times, np.inf)}).clip(
        upper=pd.Series({"left": 2, "right": np.inf}), axis=1
    )
    return pd.concat([events, pd.DataFrame({"left": [until] * count, "right": np.inf})], ignore_index=True)


def test_the_hazard_goes_on_after_the_last_event_with_a_wide_interval():
    model = jaxmpl.fit(outlasting(1, 2.5), "1")
    last = float(model.solution.basis.last_event)
    with pytest.warns(DataWarning, match="extrapolation"):
        curve = model.baseline([last - 1e-9, last + 1e-9, 2.3, 2.5 - 1e-9, 2.5 + 1e-9])
    hazard = curve["estimate"].to_numpy()
    np.testing.assert_allclose(hazard[[0, 3]], hazard[[1, 4]], rtol=1e-6)
    assert 0.4 < hazard[2] < 1.5
    assert curve["lower"][2] == 0 and curve["upper"][2] > 1


def test_but_it_fades_where_many_are_followed_with_no_event():
    frame = outlasting(200, 30)
    survival = jaxmpl.fit(frame, "1").baseline([30], "survival").iloc[0]
    plateau = jaxmpl.turnbull(frame)["survival"].iloc[-1]
    assert plateau - 4 / len(frame) < survival["estimate"] < plateau + 0.005
    assert survival["lower"] < plateau < survival["upper"]


def test_the_tails_curves_and_summaries_agree():
    model, grid = jaxmpl.fit(outlasting(20, 6), "1"), np.linspace(0, 6, 20_001)
    hazard, survival = (model.baseline(grid, kind)["estimate"] for kind in ("hazard", "survival"))
    assert -np.log(survival.iloc[-1]) == pytest.approx(integrate.simpson(hazard, x=grid), rel=1e-4)
    assert model.restricted_mean({}, 6)["estimate"].item() == pytest.approx(
        integrate.simpson(survival, x=grid), rel=1e-6
    )


def test_an_event_after_the_last_one_has_the_likelihood_of_the_curves():
    model = jaxmpl.fit(outlasting(3, 4), "1")
    late = pd.DataFrame({"left": [3, 2.5], "right": [3, 3.5]})
    survival = model.baseline([2.5, 3.5], "survival")["estimate"]
    expected = np.log(model.baseline([3], "density")["estimate"].item()) + np.log(survival[0] - survival[1])
    assert model.log_likelihood(late) == pytest.approx(expected)
    assert model.solution.log_likelihood(jaxmpl.Observations(late["left"], late["right"], None)) == pytest.approx(
        expected
    )


def test_the_fits_own_rows_have_its_likelihood_and_no_score():
    frame = outlasting(3, 4)
    model, data = jaxmpl.fit(frame, "1"), jaxmpl.Observations(frame["left"], frame["right"], None)
    fit = model.solution
    assert model.log_likelihood(frame) == pytest.approx(model.loglik) == float(fit.log_likelihood(data))
    assert model.residuals().sum() == pytest.approx(0, abs=1e-6)
    score = jaxmpl.analytic.score(fit.params, data, fit.basis, fit.smoothing)
    np.testing.assert_allclose(score * fit.params.theta, 0, atol=1e-6)


def test_later_edits_of_the_tables_do_not_reach_the_model():
    frame = samples.frame().assign(id=range(120), g=np.arange(120) % 2)
    history = pd.concat([frame[["id"]].assign(time=time, z=np.cos(frame["id"] + time)) for time in (0, 0.4)])
    model = jaxmpl.fit(frame, "b + z", id="id", history=history, history_time="time")
    before = model.subgroups("b", "g")
    history["z"] = np.arange(240.0)
    frame.loc[:50, "g"] = 1
    pd.testing.assert_frame_equal(model.subgroups("b", "g"), before)

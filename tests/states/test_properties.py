"""What must hold between fits of several transitions, and between those and `fit`."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from benchmarks.death_designs import DESIGNS
from tests.laws.state_oracle import competing_rows, illness_rows

TIMES = np.array([0.7, 1.4, 2.1])
NEW_ROWS = pd.DataFrame({"a": [0, 1], "b": [0.5, -1]})
EXACT = competing_rows(share_exact=1, share_unknown=0)
ILLNESS = illness_rows()


def fit_causes(rows, **keywords):
    return jaxmpl.fit_competing(rows, "a + b", cause="cause", entry="entry", knots=3, **keywords)


def fit_illness(rows, **keywords):
    return jaxmpl.fit_illness_death(rows, "a + b", entry="entry", knots=3, **keywords)


@functools.cache
def exact_model():
    return fit_causes(EXACT)


@functools.cache
def illness_model():
    return fit_illness(ILLNESS)


def main_answers(model, unit=1):
    """The estimates and the chances with their intervals, none of which has a unit."""
    chances = model.predict(NEW_ROWS, TIMES * unit)[["estimate", "se", "lower", "upper"]]
    return np.r_[model.coef, model.se, model.edf, chances.to_numpy().ravel()]


def assert_is_the_fit(transition, model):
    assert_allclose(transition.coef, model.coef, atol=1e-4)
    assert_allclose(transition.se, model.se, rtol=1e-4)
    assert_allclose(transition.baseline(TIMES), model.baseline(TIMES), rtol=1e-3)


def test_with_exact_times_competing_risks_are_separate_fits():
    model = exact_model()
    total = 0
    for cause, transition in model.transitions.items():
        censored_by_others = EXACT.assign(right=EXACT["right"].where(EXACT["cause"] == cause, np.inf))
        alone = jaxmpl.fit(censored_by_others, "a + b", entry="entry", knots=3)
        assert_is_the_fit(transition, alone)
        total += alone.loglik
    assert_allclose(model.loglik, total, rtol=1e-5)
    assert_allclose(model.cov().loc["death", "relapse"], 0, atol=1e-12)


@pytest.mark.parametrize("effects_on", ["hazard", pytest.param("incidence", marks=pytest.mark.slow)])
def test_one_cause_is_the_ordinary_fit(effects_on):
    rows = competing_rows()
    rows["cause"] = pd.Series("any", rows.index).where(np.isfinite(rows["right"]))
    model = fit_causes(rows, effects_on=effects_on)
    ordinary = jaxmpl.fit(rows, "a + b", entry="entry", knots=3)
    assert_is_the_fit(model.transitions["any"], ordinary)
    assert_allclose(model.loglik, ordinary.loglik, rtol=1e-5)
    risk = ordinary.predict(NEW_ROWS, TIMES, "risk")[["estimate", "se"]]
    assert_allclose(model.predict(NEW_ROWS, TIMES, "incidence")[["estimate", "se"]], risk, rtol=1e-3)


def test_counts_are_repeated_rows():
    rows = ILLNESS.assign(weight=np.where(ILLNESS.index < 12, ILLNESS["weight"], 1))
    counted = fit_illness(rows, weights="weight", weight_type="counts")
    repeated = fit_illness(rows.loc[rows.index.repeat(rows["weight"])])
    assert_allclose(main_answers(counted), main_answers(repeated), rtol=1e-5)
    assert_allclose(counted.loglik, repeated.loglik, rtol=1e-7)


def test_the_unit_of_time_changes_nothing():
    in_days = ILLNESS.assign(**{name: 365 * ILLNESS[name] for name in ("entry", "left", "right", "end")})
    assert_allclose(main_answers(fit_illness(in_days), unit=365), main_answers(illness_model()), rtol=1e-5)


def test_the_order_of_the_rows_changes_nothing():
    for model, fit, rows in [(illness_model(), fit_illness, ILLNESS), (exact_model(), fit_causes, EXACT)]:
        assert_allclose(main_answers(fit(rows.sample(frac=1, random_state=0))), main_answers(model), rtol=1e-6)


@pytest.mark.parametrize("model_of", [exact_model, illness_model])
def test_the_chances_add_up_to_one_and_the_times_to_the_horizon_however_high_the_risk(model_of):
    rows = pd.DataFrame({"a": [0, 1, 0, 1], "b": [0, 3, -30, 30]})
    chances = model_of().predict(rows, np.r_[0, TIMES])
    assert chances["estimate"].between(0, 1).all()
    assert_allclose(chances.groupby(["row", "time"])["estimate"].sum(), 1, rtol=1e-12)

    totals = model_of().time_in_states(rows, TIMES).groupby(["row", "horizon"])["estimate"].sum()
    assert_allclose(totals, totals.index.get_level_values("horizon"), rtol=1e-12)


@pytest.mark.parametrize(
    ("death", "relapse", "dtype"),
    [(2, 10, "Int64"), (2, 10, object), ("2", "3", object), ("z", "y", pd.CategoricalDtype(["z", "unused", "y"]))],
    ids=["whole numbers", "objects", "text", "categorical"],
)
def test_a_cause_keeps_its_value_and_its_type(death, relapse, dtype):
    causes = pd.Series([{"death": death, "relapse": relapse}.get(cause) for cause in EXACT["cause"]], dtype=dtype)
    model = fit_causes(EXACT.assign(cause=causes))
    assert_allclose(model.transitions[relapse].coef, exact_model().transitions["relapse"].coef)

    # Unlike equality, the text tells 2 from 2.0.
    assert repr(list(model.transitions)) == repr([death, relapse])
    for kind, states in {"incidence": [death, relapse], "states": ["event_free", death, relapse]}.items():
        assert repr(model.predict(NEW_ROWS[:1], 1, kind)["state"].tolist()) == repr(states)


def test_a_column_of_codes_with_one_for_censoring_gives_the_same_fit():
    rows = EXACT.assign(cause=EXACT["cause"].map({"death": 1, "relapse": 2}).fillna(0).astype(int))
    model = fit_causes(rows, time="left", censored=0)
    assert repr(list(model.transitions)) == "[1, 2]"
    assert_allclose(main_answers(model), main_answers(exact_model()))


@pytest.mark.slow
def test_too_few_nodes_are_warned_of():
    rows = competing_rows(share_exact=0, share_unknown=0)
    rows["left"] = rows["left"].where(np.isinf(rows["right"]), rows["entry"])
    with pytest.warns(jaxmpl.ConvergenceWarning, match="too coarse: with more than its 2 nodes.*Give more `nodes`"):
        fit_causes(rows, nodes=2)


@pytest.mark.slow
def test_a_large_sample_cannot_gain_by_a_peak_at_each_node():
    """The first interval holds about as many knots as nodes, and no visit says how its events are spread."""
    rows = DESIGNS["cause-specific hazards"].sample(seed=0, n=2000).assign(count=50)
    keywords = {"cause": "cause", "weights": "count", "weight_type": "counts", "smoothing": 10}
    fit = functools.partial(jaxmpl.fit_competing, rows, "arm + age", **keywords)
    usual = fit(nodes=16)
    assert usual.loglik == pytest.approx(fit(nodes=48).loglik, abs=0.05)


def test_fine_and_grays_model_with_no_censoring_is_warned_of():
    rows = competing_rows(450, share_exact=1, share_unknown=0).dropna(subset="cause")
    with pytest.warns(jaxmpl.ConvergenceWarning, match='up to more than 1.*effects_on="hazard"'):
        fit_causes(rows, effects_on="incidence")


@pytest.mark.slow
def test_deaths_that_are_all_put_down_to_unseen_illness_are_doubted():
    # In truth most of these deaths come while well. So few subjects cannot show that on this clock.
    cohort = jaxmpl.datasets.simulate_cohort(300)
    with pytest.warns(jaxmpl.ConvergenceWarning) as caught:
        jaxmpl.fit_illness_death(
            cohort, {"illness": "exposed + age", "death_well": "1", "death_ill": "1"}, clock="reset"
        )
    assert any("down to an unseen illness" in str(warning.message) for warning in caught)

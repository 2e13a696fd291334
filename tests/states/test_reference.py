"""Illness and death, and competing risks, against R, as closely as the reference folder's README asks."""

from contextlib import nullcontext

import numpy as np
import pytest

import jaxmpl
from tests.test_references import cases
from tests.test_time_references import assert_among

TRANSITIONS = ("illness", "death_well", "death_ill")
CAUSES = {"cause1": 1, "cause2": 2}
COHORTS = ("dementia_death", "vasculopathy_death")

# The name of each reference curve, with the `kind`, `start` and `state` that ask for it.
CURVES = {
    "well": ("states", "well", "well"),
    "ill": ("states", "well", "ill"),
    "dead": ("states", "well", "dead"),
    "ever_ill": ("incidence", "well", "illness"),
    "alive_if_ill": ("states", "ill", "ill"),
}


@pytest.fixture(scope="module")
def entries(reference_dir):
    """Map the name of each entry to the entry and its table."""
    pairs = cases(reference_dir, "illness_death") + cases(reference_dir, "competing_risks")
    return {case["id"]: (case, frame) for case, frame in pairs}


def formula_of(case):
    return " + ".join(case.get("terms", [])) or "1"


def profile_of(case):
    """Return the one row at which the entry predicts. A model with no covariates still needs a row."""
    return {name: [value] for name, value in case.get("at", {}).items()} or {"unused": [0]}


def last_time(frame):
    times = frame.filter(["left", "right", "end"]).to_numpy()
    return times[np.isfinite(times)].max()


def unpenalized_steps(cuts, frame):
    return {"basis": jaxmpl.PiecewiseConstant([0, *cuts, last_time(frame)]), "smoothing": 0}


def rows_of(table, state):
    rows = table[table["state"] == state]
    assert len(rows)
    return rows


def predicted_curve(model, case, name):
    kind, start, state = CURVES[name]
    table = model.predict(profile_of(case), case["times"], kind=kind, given=case["from"], start=start)
    return rows_of(table, state)


def predicted_expectancies(model, case, horizon):
    """Return a row with an `estimate` and an `se` for each name in the entry's `expectancy`."""
    profile = profile_of(case)
    if_well = model.time_in_states(profile, horizon, given=case["from"])
    if_ill = model.time_in_states(profile, horizon, given=case["from"], start="ill")
    incidence = model.predict(profile, [horizon], kind="incidence", given=case["from"])
    return {
        "well": rows_of(if_well, "well").squeeze(),
        "ill": rows_of(if_well, "ill").squeeze(),
        "alive_if_ill": rows_of(if_ill, "ill").squeeze(),
        "ever_ill": rows_of(incidence, "illness").squeeze(),
    }


def assert_same_transition(transition, expected, cuts, frame):
    np.testing.assert_array_less(np.abs(transition.coef.to_numpy() - expected["beta"]), 0.01 * np.array(expected["se"]))
    np.testing.assert_allclose(transition.se, expected["se"], rtol=0.01)
    # The baseline is at covariates of 0, far from some tables' ages, so it magnifies the gap allowed in β.
    inside_each_step = np.array([*cuts, last_time(frame)]) - 0.01
    hazards = transition.baseline(inside_each_step, kind="hazard")["estimate"]
    np.testing.assert_allclose(np.log(hazards), expected["log_hazard"], rtol=0, atol=0.02)


def assert_effects_are_near(transition, peers, within=0.3):
    assert_among(transition.coef.to_numpy(), [(peer["beta"], peer["se"]) for peer in peers], within)


def assert_incidences_are_near(model, peers, within=1):
    """The peers share a row and its times. One that gives no standard errors is judged by ours."""
    table = model.predict(profile_of(peers[0]), peers[0]["times"], kind="incidence")
    for name, cause in CAUSES.items():
        ours = rows_of(table, cause)
        theirs = [(peer["cif"][name], peer.get("cif_se", {}).get(name, ours["se"])) for peer in peers]
        assert_among(ours["estimate"].to_numpy(), theirs, within)


@pytest.mark.parametrize("baseline", ["constant", "steps"])
@pytest.mark.parametrize("cohort", COHORTS)
def test_illness_and_death_with_steps_is_msms_fit(entries, cohort, baseline):
    case, frame = entries[f"{cohort}_{baseline}_msm"]
    model = jaxmpl.fit_illness_death(frame, formula_of(case), entry="entry", **unpenalized_steps(case["cuts"], frame))
    assert model.converged
    assert model.loglik == pytest.approx(case["loglik"], abs=0.01)
    for name in TRANSITIONS:
        assert_same_transition(model.transitions[name], case[name], case["cuts"], frame)
    for name in CURVES:
        curve = predicted_curve(model, case, name)
        np.testing.assert_allclose(curve["estimate"], case[name], rtol=0, atol=1e-3, err_msg=name)
    for name, ours in predicted_expectancies(model, case, case["horizon"]).items():
        assert ours["estimate"] == pytest.approx(case["expectancy"][name], rel=1e-3), name


@pytest.mark.parametrize("cohort", COHORTS)
def test_ignoring_death_gives_msms_naive_fit(entries, cohort):
    case, frame = entries[f"{cohort}_naive_msm"]
    # Those who were never seen again say nothing of the illness alone.
    followed = frame[np.isfinite(frame["right"]) | (frame["left"] > frame["entry"])].drop(columns=["end", "died"])
    model = jaxmpl.fit(followed, formula_of(case), entry="entry", **unpenalized_steps(case["cuts"], followed))
    assert model.loglik == pytest.approx(case["loglik"], abs=0.01)
    assert_same_transition(model, case, case["cuts"], followed)
    risk = model.predict(profile_of(case), case["times"], kind="risk", given=case["from"])
    np.testing.assert_allclose(risk["estimate"], case["risk"], rtol=0, atol=1e-3)


@pytest.mark.parametrize("cohort", COHORTS)
def test_a_default_fit_of_illness_and_death_lies_among_smoothhazards(entries, cohort):
    splines, frame = entries[f"{cohort}_splines_smoothhazard"]
    weibull, _ = entries[f"{cohort}_weibull_smoothhazard"]
    model = jaxmpl.fit_illness_death(frame, formula_of(splines), entry="entry")
    assert model.converged
    for name in TRANSITIONS:
        # Many die just after their transplant, which neither peer's baseline follows. Unpenalized steps that do, with
        # jumps at 0.1, 0.5, 1, 2.5, 6.5 and 10 years, put the effect of `donor_age` at 0.018; ours is 0.019.
        within = 0.35 if (cohort, name) == ("vasculopathy_death", "death_well") else 0.3
        assert_effects_are_near(model.transitions[name], [splines[name], weibull[name]], within)
    for name in CURVES:
        curve = predicted_curve(model, splines, name)
        assert_among(curve["estimate"].to_numpy(), [(splines[name], curve["se"]), (weibull[name], curve["se"])], 1)
    # The two peers stop at different horizons. That of the splines is the last time, rounded.
    horizon = min(splines["horizon"], last_time(frame))
    for name, ours in predicted_expectancies(model, splines, horizon).items():
        assert ours["estimate"] == pytest.approx(splines["expectancy"][name], abs=ours["se"]), name


@pytest.mark.parametrize(("data", "origin"), [("biliary_yearly", 0), ("intccr_simulated", 0), ("menopause", 25)])
def test_competing_risks_with_steps_are_msms_fit(entries, data, origin):
    case, frame = entries[f"{data}_msm"]
    frame = frame.assign(left=(frame["left"] - origin).clip(lower=0), right=frame["right"] - origin)
    cuts = np.subtract(case["cuts"], origin)
    model = jaxmpl.fit_competing(frame, formula_of(case), cause="cause", **unpenalized_steps(cuts, frame))
    assert model.converged
    assert model.loglik == pytest.approx(case["loglik"], abs=0.01)
    incidence = model.predict(profile_of(case), np.subtract(case["times"], origin), kind="incidence")
    for name, cause in CAUSES.items():
        assert_same_transition(model.transitions[cause], case[name], cuts, frame)
        np.testing.assert_allclose(rows_of(incidence, cause)["estimate"], case["cif"][name], rtol=0, atol=1e-3)


def test_cause_specific_hazards_of_exact_times_are_near_coxs(entries):
    curves, frame = entries["biliary_cif_coxph"]
    effects = {cause: entries[f"biliary_{name}_coxph"][0] for name, cause in CAUSES.items()}
    model = jaxmpl.fit_competing(frame, formula_of(effects[1]), cause="cause")
    for cause, case in effects.items():
        assert_effects_are_near(model.transitions[cause], [case])
    # The peer's curve is a staircase. At day 3,000 it is 1.1 of the smooth curve's standard errors below that.
    assert_incidences_are_near(model, [curves], within=1.2)


def test_incidence_with_no_covariates_is_near_aalen_and_johansens(entries):
    case, frame = entries["biliary_aalen_johansen"]
    assert_incidences_are_near(jaxmpl.fit_competing(frame, "1", cause="cause"), [case])


@pytest.mark.slow
def test_incidence_from_current_status_is_near_the_npmle(entries):
    """The NPMLE has no standard errors. It is close to the raw share at each age, so it is judged by that share's.

    The share with a natural menopause leaps from 0.28 at 49.5 to 0.58 at 51.5, among some 70 women at each age.
    """
    npmle, frame = entries["menopause_npmle"]
    ages = frame["right"].where(np.isfinite(frame["right"]), frame["left"])
    n_seen = ages.value_counts()[npmle["times"]].to_numpy()
    errors = {name: np.sqrt(np.multiply(cif, np.subtract(1, cif)) / n_seen) for name, cif in npmle["cif"].items()}
    # At 50.5 the smooth curve is 1.01 of those errors below the staircase.
    model = jaxmpl.fit_competing(frame, "1", cause="cause")
    assert_incidences_are_near(model, [npmle | {"cif_se": errors}], within=1.2)


@pytest.mark.parametrize(
    "names",
    [
        ["intccr_simulated_finegray_direct", "intccr_simulated_finegray_intccr"],
        ["biliary_yearly_binary_finegray_direct"],
        ["biliary_yearly_finegray_direct"],
    ],
    ids=["intccr_simulated", "biliary_yearly_binary", "biliary_yearly"],
)
def test_fine_and_grays_model_is_near_the_sieves(entries, names):
    peers = [entries[name][0] for name in names]
    _, frame = entries[names[0]]
    if "older" in peers[0]["terms"]:
        frame = frame.assign(older=1 * (frame["age"] > 50), high_bili=1 * (frame["bili"] > 2))
    # For four patients with very high bilirubin, the unbounded incidences add up to more than 1.
    excess = (
        pytest.warns(jaxmpl.ConvergenceWarning, match="more than 1") if "bili" in peers[0]["terms"] else nullcontext()
    )
    with excess:
        model = jaxmpl.fit_competing(frame, formula_of(peers[0]), cause="cause", effects_on="incidence")
    assert model.converged
    for name, cause in CAUSES.items():
        assert_effects_are_near(model.transitions[cause], [peer[name] for peer in peers])
    assert_incidences_are_near(model, peers)

"""Scores from visits are those of the true times, and bad risks or times are refused."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmpl
from jaxmpl import DataError, DataWarning
from tests.prediction.cohorts import (
    MEASURES,
    TIME,
    by_measure,
    cohort,
    right_model,
    seen,
    true_scores,
    weibull_risk,
    weibull_times,
)

FRAME, TIMES, RISKS = cohort(0, 400)
FIGURES = ["estimate", "se", "lower", "upper"]


@pytest.fixture(scope="module")
def scores():
    return jaxmpl.score_risks(FRAME, RISKS, TIME)


def assert_near(table, truth, errors=3):
    gaps = (by_measure(table) - truth) / by_measure(table, "se")
    assert (gaps.abs() < errors).all(), gaps


@pytest.mark.parametrize("entry", range(2))
def test_right_censored_scores_are_near_the_weighted_ones_of_r(reference_dir, entry):
    """In biliary, those at high risk are lost sooner. R's weights ignore that, which is most of the gap there."""
    reference = json.loads((reference_dir / "reference/scores.json").read_text())[entry]
    frame = pd.read_csv(reference_dir / f"data/{reference['data']}.csv")
    times = np.array(reference["times"])
    ratios = np.exp(frame[reference["terms"]].to_numpy() @ reference["beta"])
    risks = -np.expm1(-((reference["rate"] * times) ** reference["shape"]) * ratios[:, None])
    table = jaxmpl.score_risks(frame, risks, times).set_index("measure")
    for name in ("brier", "auc"):
        assert (np.abs(table.loc[name, "estimate"] - reference[name]) < reference[f"{name}_se"]).all()
        assert_allclose(table.loc[name, "se"], reference[f"{name}_se"], rtol=0.21)
    assert abs(table.loc["concordance", "estimate"].iloc[-1] - reference["uno_c"]) < 0.2 * reference["uno_c_se"]


@pytest.mark.parametrize("decimals", [1, 12])
def test_exact_times_give_the_counted_scores_and_the_usual_errors(decimals):
    risks = (0.05 + 0.9 * RISKS).round(decimals).clip(0.01, 0.99)
    table = jaxmpl.score_risks(pd.DataFrame({"left": TIMES, "right": TIMES}), risks, TIME)
    assert table.columns.tolist() == ["measure", "time", *FIGURES] and table["measure"].tolist() == MEASURES
    gaps = (by_measure(table) - true_scores(TIMES, risks)).abs()
    assert gaps["concordance"] < 1e-3 and gaps.drop("concordance").max() < 1e-7
    losses = ((TIMES <= TIME) - risks) ** 2
    assert by_measure(table, "se")["brier"] == pytest.approx(losses.std() / 20, rel=1e-6)


@pytest.mark.parametrize(("model", "visits"), [("right", "one"), ("wrong", "sparse"), ("skewed", "dense")])
def test_scores_from_visits_are_those_of_the_true_times(model, visits):
    frame, times, risks = cohort(0, 8000, model, visits)
    gaps = (by_measure(jaxmpl.score_risks(frame, risks, TIME)) - true_scores(times, risks)).abs()
    assert (gaps < [0.01, 0.02, 0.02, 0.04, 0.08]).all(), gaps


@pytest.mark.slow
def test_the_errors_are_the_spread_of_the_estimates():
    tables = [jaxmpl.score_risks(*cohort(seed, 400, "wrong")[::2], TIME) for seed in range(100)]
    spread = np.std([table["estimate"] for table in tables], axis=0)
    assert_allclose(np.mean([table["se"] for table in tables], axis=0), spread, rtol=0.25)


def test_twice_the_linear_predictor_has_half_the_slope_and_the_same_ranks(scores):
    doubled = -np.expm1(-(np.log1p(-RISKS) ** 2) / 30)
    found = by_measure(jaxmpl.score_risks(FRAME, doubled, TIME))
    assert_allclose(found[["auc", "concordance"]], by_measure(scores)[["auc", "concordance"]], rtol=1e-9)
    assert found["calibration_slope"] == pytest.approx(by_measure(scores)["calibration_slope"] / 2, rel=1e-6)


@settings(max_examples=5)
@given(st.floats(-8, 8), st.floats(0, 100), st.integers(0, 99))
def test_the_clock_and_the_order_of_the_rows_change_nothing(scores, log_unit, start, seed):
    order = np.random.default_rng(seed).permutation(400)
    frame = (FRAME.assign(entry=0.0) + start).iloc[order] * 10**log_unit
    table = jaxmpl.score_risks(frame, RISKS[order], (TIME + start) * 10**log_unit, entry="entry")
    assert_allclose(table[FIGURES], scores[FIGURES], rtol=1e-4)


def test_counts_are_repeated_rows_and_copies_in_a_cluster_add_little(scores):
    counts = np.arange(400) % 3
    weighted = jaxmpl.score_risks(FRAME.assign(w=counts), RISKS, TIME, weights="w")
    repeated = jaxmpl.score_risks(FRAME.loc[FRAME.index.repeat(counts)], RISKS.repeat(counts), TIME)
    assert_allclose(weighted[FIGURES], repeated[FIGURES], rtol=1e-5)
    copies = FRAME.loc[FRAME.index.repeat(4)].reset_index()
    assert_allclose(jaxmpl.score_risks(copies, RISKS.repeat(4), TIME, cluster="index")["se"], scores["se"], rtol=0.12)


def test_a_case_cohort_sample_gives_the_cohorts_scores_whatever_the_scale_of_its_weights():
    frame, times, risks = cohort(1, 6000)
    chances = np.where(frame["right"] < 1.5, 0.9, 0.2)
    is_drawn = np.random.default_rng(0).random(6000) < chances
    sample = frame.assign(w=1 / chances, large=977.3 / chances)[is_drawn]
    table = jaxmpl.score_risks(sample, risks[is_drawn], TIME, weights="w")
    assert_near(table, true_scores(times, risks))
    assert_allclose(jaxmpl.score_risks(sample, risks[is_drawn], TIME, weights="large")[FIGURES], table[FIGURES], 1e-6)


def test_delayed_entry_gives_the_scores_of_the_whole_cohort():
    rng = np.random.default_rng(2)
    times, risks = right_model(rng, 8000)
    entry = rng.uniform(-0.4, 1.2, 8000).clip(0)
    frame = (seen(rng, times - entry, "dense").add(entry, axis=0)).assign(entry=entry)[times > entry]
    assert_near(jaxmpl.score_risks(frame, risks[times > entry], TIME, entry="entry"), true_scores(times, risks))
    ignoring_entry = by_measure(jaxmpl.score_risks(frame, risks[times > entry], TIME))
    assert ignoring_entry["observed_expected"] < 0.85


@pytest.mark.parametrize("unknown", [0, 0.3])
def test_a_competing_cause_is_no_event_and_no_censoring(unknown):
    rng = np.random.default_rng(3)
    eta = rng.normal(size=4000)
    relapse, death = weibull_times(rng, eta), weibull_times(rng, 0.5 - eta / 2)
    frame = seen(rng, np.minimum(relapse, death), "sparse")
    is_known = np.isfinite(frame["right"]) & (rng.random(4000) >= unknown)
    frame["cause"] = pd.Series(np.where(relapse < death, "relapse", "death")).where(is_known)
    total = np.exp(eta) + np.exp(0.5 - eta / 2)
    risks = np.exp(eta) / total * weibull_risk(np.log(total))
    table = jaxmpl.score_risks(frame, {"relapse": risks}, TIME, cause="cause")
    assert (table["state"] == "relapse").all()
    assert_near(table, true_scores(np.where(relapse < death, relapse, np.inf), risks), errors=2)
    with pytest.raises(DataError, match=r"which of the causes \['death', 'relapse'\]"):
        jaxmpl.score_risks(frame, risks, TIME, cause="cause")


@pytest.mark.parametrize(("row", "risk"), [(np.argmin(TIMES), 0), (np.argmin(TIMES), 1e-300), (np.argmax(TIMES), 1)])
def test_one_confident_mistake_decides_no_score(scores, row, risk):
    risks = np.where(np.arange(400) == row, risk, RISKS)
    gaps = jaxmpl.score_risks(FRAME, risks, TIME)["estimate"] - scores["estimate"]
    assert (gaps.abs() < 1.5 * scores["se"]).all()


def test_risks_that_are_all_the_same_have_no_slope():
    with pytest.warns(DataWarning, match="all the same"):
        found = by_measure(jaxmpl.score_risks(FRAME, np.full(400, 0.4) + 1e-16 * (TIMES < 1), TIME))
    assert_allclose(found[["auc", "concordance", "calibration_slope"]], [0.5, 0.5, np.nan])


def test_chances_of_survival_are_noticed():
    with pytest.warns(DataWarning, match="lower risks had more events"):
        jaxmpl.score_risks(FRAME, 1 - RISKS, TIME)
    with pytest.warns(DataWarning, match="fall with time"):
        jaxmpl.score_risks(FRAME, np.c_[RISKS, RISKS / 2], [1, 2])


def test_a_row_with_no_outcome_is_dropped_with_its_risk():
    frame = FRAME.copy()
    frame.loc[7] = np.nan
    with pytest.warns(DataWarning, match="Dropped 1 row"):
        table = jaxmpl.score_risks(frame, RISKS, TIME)
    assert table.equals(jaxmpl.score_risks(FRAME.drop(7), np.delete(RISKS, 7), TIME))


def at_visits(*visits):
    edges = np.r_[0, visits, np.inf]
    place = np.searchsorted(edges, TIMES)
    return pd.DataFrame({"left": edges[place - 1], "right": edges[place]})


def test_a_time_between_everyones_visits_is_warned_of_and_has_wider_intervals():
    frame = at_visits(0.6, 1.5)
    with pytest.warns(DataWarning, match=r"between 0\.6 and 1\.5"):
        between = jaxmpl.score_risks(frame, RISKS, TIME)
    assert (between["se"] > jaxmpl.score_risks(at_visits(0.6, 1, 1.5), RISKS, TIME)["se"] * 0.95).all()
    assert_near(between, true_scores(TIMES, RISKS))
    with pytest.warns(DataWarning, match="Fewer than 10"):
        jaxmpl.score_risks(FRAME, RISKS, np.sort(FRAME["right"])[3])


@pytest.mark.parametrize(
    ("frame", "risks", "times", "message"),
    [
        (FRAME, RISKS, 0.01, "No event is known"),
        (FRAME, RISKS, 50, "No one is known to have been free"),
        (at_visits(0.3, 3), RISKS, 1.5, "visits say nothing of the time 1.5"),
        (FRAME, RISKS, [], "Give `times`"),
        (FRAME, RISKS, -1, "not negative"),
        (FRAME, 100 * RISKS, 1, "outside 0 to 1"),
        (FRAME, RISKS - 0.1, 1, "outside 0 to 1"),
        (FRAME, np.r_[RISKS[1:], np.nan], 1, "missing in row 399"),
        (FRAME, RISKS[1:], 1, r"shape \(399,\)"),
        (FRAME, RISKS, [1, 2], r"must have \(400, 2\)"),
        (FRAME, np.c_[RISKS, RISKS].T, [1, 2], r"shape \(2, 400\)"),
        (FRAME, ["high"] * 400, 1, "must be numbers"),
        (FRAME, {"a": RISKS}, 1, "give their column as `cause`"),
        (FRAME, pd.Series(RISKS)[::-1], 1, "another order"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_risks_and_times_are_refused(frame, risks, times, message):
    with pytest.raises(DataError, match=message):
        jaxmpl.score_risks(frame, risks, times)


def test_start_stop_rows_are_refused():
    late = FRAME[FRAME["left"] > 0.5]
    split = pd.concat([late.assign(entry=0, left=0.5, right=np.inf), late.assign(entry=0.5)]).sort_index()
    with pytest.raises(DataError, match="one row for each subject"):
        jaxmpl.score_risks(split, RISKS[split.index], TIME, entry="entry")

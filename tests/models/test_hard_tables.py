"""Tables that invite a wrong number, or a wrong explanation."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from jaxmpl import ConvergenceWarning, DataError, DataWarning
from jaxmpl.engine.options import checked_options
from tests.samples import frame

ROWS = frame().assign(site=np.resize(["x", "y", "z"], 120), sex=np.repeat(["f", "m"], 60))
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(day % 9) for day in range(120)]


def figures(model, rows):
    return model.predict(rows, [0.5]).drop(columns="label")


@pytest.mark.parametrize(
    "days",
    [DAYS, list(map(str, DAYS)), pd.PeriodIndex(DAYS, freq="D"), [datetime.time(day.day) for day in DAYS]],
    ids=["dates", "text", "periods", "times of day"],
)
def test_dates_are_no_factor_and_no_time(days):
    for formula, roles in (("a + seen", {}), ("a", {"entry": "seen"})):
        with pytest.raises(DataError, match=r"'seen' holds dates or durations. Convert it to a number"):
            jaxmpl.fit(ROWS.assign(seen=days), formula, **roles)


def test_unless_they_are_declared_one():
    assert len(jaxmpl.fit(ROWS.assign(seen=DAYS), "C(seen)").coef) == 8


def test_a_missing_left_end_with_a_right_end_of_zero_is_explained():
    rows = ROWS.copy()
    rows.loc[5, ["left", "right"]] = np.nan, 0
    with pytest.warns(DataWarning, match=r"'left' is missing and 'right' is 0 in row 5, .* exact events at time 0"):
        jaxmpl.turnbull(rows)


def test_ends_that_differ_only_by_rounding_are_an_exact_time():
    exact, expected = ROWS.left == ROWS.right, jaxmpl.fit(ROWS, "a")
    above, below = (np.where(exact, np.nextafter(ROWS.left, side), ROWS.left) for side in (9, 0))
    for left in (above, below, ROWS.left.astype("float32")):
        found = jaxmpl.fit(ROWS.assign(left=left), "a")
        assert str(found).splitlines()[1] == str(expected).splitlines()[1]
        assert found.loglik == pytest.approx(expected.loglik, abs=1e-4)
    steps = jaxmpl.turnbull(
        {"t": [0.3, 0.3, 1], "died": [1, 0, 0], "e": [0, 0.1 + 0.2, 0]}, time="t", event="died", entry="e"
    )
    assert steps.survival.tolist() == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("times", "events", "survival"),
    [([0, 1, 2, 3], [1, 1, 1, 0], [3 / 4, 2 / 4, 1 / 4]), ([0, 0, 0, 1, 2], [1, 1, 0, 1, 0], [3 / 5, 3 / 10])],
)
@pytest.mark.parametrize("start", [None, 0, 65])
def test_with_an_event_at_the_start_turnbulls_curve_is_kaplan_and_meiers(times, events, survival, start):
    rows = {"t": np.add(times, start or 0), "died": events, "e": start}
    steps = jaxmpl.turnbull(rows, time="t", event="died", entry=None if start is None else "e")
    assert steps.survival.tolist() == pytest.approx(survival, abs=1e-5)


@pytest.mark.parametrize("term", ["g", "C(g, contr.sum)", "C(g, contr.helmert)", "C(code)", "g + a"])
@pytest.mark.parametrize("kind", ["has no events", "has only events before the first visit"])
def test_a_reference_level_with_nothing_to_compare_is_named_under_any_contrasts(term, kind):
    chosen = ROWS.index[np.isinf(ROWS.right) if kind == "has no events" else ROWS.left == 0][:8]
    rows = ROWS.assign(
        g=ROWS.site.mask(ROWS.index.isin(chosen), "none"), code=lambda rows: rows.g.factorize(sort=True)[0]
    )
    with pytest.warns(ConvergenceWarning, match=f"The level (0 of 'code'|'none' of 'g') {kind}") as caught:
        assert not jaxmpl.fit(rows, term).converged
    assert "iterations" not in str(caught[0].message)


def test_so_is_a_cell_of_an_interaction_but_only_if_the_model_can_move_it():
    rows = ROWS.assign(right=ROWS.right.mask((ROWS.site == "x") & (ROWS.sex == "f"), np.inf))
    with pytest.warns(ConvergenceWarning, match="The level 'x' of 'site' with 'f' of 'sex' has no events"):
        jaxmpl.fit(rows, "site * sex")
    assert jaxmpl.fit(rows, "site + sex").converged


def test_an_interaction_with_the_strata_gives_an_effect_in_each(tmp_path):
    model = jaxmpl.fit(ROWS, "a * site", strata="site")
    by_hand = ROWS.assign(ay=ROWS.a * (ROWS.site == "y"), az=ROWS.a * (ROWS.site == "z"))
    expected = jaxmpl.fit(by_hand, "a + ay + az", strata="site")
    assert model.coef.index.tolist() == ["a", "a:site[T.y]", "a:site[T.z]"] and len(model.wald_test()) == 2
    model.save(tmp_path / "model.json")
    for each in (model, jaxmpl.load(tmp_path / "model.json")):
        pd.testing.assert_frame_equal(figures(each, ROWS[:6]), figures(expected, by_hand[:6]))
    with pytest.raises(DataError, match="constant within each stratum"):
        jaxmpl.fit(ROWS, "a + site", strata="site")


def test_two_columns_give_a_stratum_for_each_combination_that_occurs(tmp_path):
    rows = ROWS[(ROWS.site != "z") | (ROWS.sex == "f")]
    joined = rows.assign(both=rows.site + ", " + rows.sex)
    model, expected = jaxmpl.fit(rows, "a", strata=["site", "sex"]), jaxmpl.fit(joined, "a", strata="both")
    model.save(tmp_path / "model.json")
    for each in (model, jaxmpl.load(tmp_path / "model.json")):
        pd.testing.assert_frame_equal(each.baseline([0.5]), expected.baseline([0.5]))
        pd.testing.assert_frame_equal(figures(each, rows), figures(expected, joined))
        with pytest.raises(DataError, match="never saw the combination of site, sex that is in row 0"):
            each.predict({"a": 1, "site": "z", "sex": "m"}, [0.5])
    pd.testing.assert_frame_equal(model.standardize([0.5], "a"), expected.standardize([0.5], "a"))
    assert [text.get_text() for text in model.plot("survival").get_legend().texts][:2] == ["x, f", "x, m"]
    assert len(model.plot("turnbull", by="sex").lines) >= 2


def test_a_level_with_a_non_breaking_space_is_the_same_level():
    plain = ROWS.assign(dose=np.resize(["high dose", "low dose"], 120))
    mixed = plain.assign(dose=plain.dose.mask(plain.index % 4 == 0, "high\xa0dose"))
    expected, found = jaxmpl.fit(plain, "dose"), jaxmpl.fit(mixed, "dose")
    assert found.coef.equals(expected.coef) and figures(expected, mixed).equals(figures(expected, plain))


def test_three_clusters_cannot_test_three_terms_even_after_saving(tmp_path):
    with pytest.warns(ConvergenceWarning, match="only 3 clusters"):
        model = jaxmpl.fit(ROWS, "a + b + c", cluster="site")
    model.save(tmp_path / "model.json")
    with pytest.warns(ConvergenceWarning, match="only 3 clusters"):
        loaded = jaxmpl.load(tmp_path / "model.json")
    for each in (model, loaded):
        with pytest.raises(DataError, match=r"3 degrees of freedom, but .* 3 clusters has a rank of at most 2"):
            each.wald_test(["a", "b", "c"])
        with pytest.warns(ConvergenceWarning, match="only 3 clusters"):
            assert each.wald_test(["a", "b"]).p.notna().all()
    with pytest.warns(ConvergenceWarning):
        assert model.proportional_hazards_test().p.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("name", "kind"),
    [("newton", jaxmpl.Newton), ("Newton_MI", jaxmpl.NewtonMI), ("lbfgs", jaxmpl.LBFGS), ("L-BFGS", jaxmpl.LBFGS)],
)
def test_a_solver_can_be_named(name, kind):
    assert checked_options("mspline", None, 3, "auto", name, "bayesian").solver == kind()
    with pytest.raises(DataError, match="Did you mean 'newton'"):
        jaxmpl.fit(ROWS, "a", solver="newtn")

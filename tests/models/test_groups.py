"""`fit_many`, against a `fit` of each group by itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmpl
from jaxmpl.models import groups
from jaxmpl.runtime.errors import gathered_warnings
from tests import samples
from tests.options import CURED, FRAME, KINDS, MIXTURES, OPTIONS, TERMS


def sites(*sizes):
    parts = [samples.frame(seed, n).assign(site=f"site {seed}") for seed, n in enumerate(sizes)]
    frame = pd.concat(parts, ignore_index=True)
    return frame.assign(stage=np.array(["I", "II", "III"])[np.arange(len(frame)) % 3]).sample(frac=1, random_state=0)


SITES = sites(60, 95, 300, 150)


def assert_each_equals_its_own(models, frame, formula, by="site", **options):
    table = models.summary()
    for group, rows in frame.groupby(by):
        own = jaxmpl.fit(rows, formula, **options)
        found = table[table[by] == group].set_index("term")
        pd.testing.assert_frame_equal(found[own.summary().columns], own.summary(), rtol=1e-5, atol=1e-7)
        assert (found["n"] == own.n).all() and (found["status"] == "CONVERGED").all()
        np.testing.assert_allclose(models[group].solution.basis.knots, own.solution.basis.knots, rtol=1e-9)
        pd.testing.assert_frame_equal(models[group].baseline([0.3, 0.6]), own.baseline([0.3, 0.6]), rtol=1e-5)
        pd.testing.assert_series_equal(models[group].residuals(), own.residuals(), atol=1e-6)


@pytest.mark.parametrize("formula", ["a + b + c", "a + a:c + stage", "a + scale(b) + bs(c, df=3)"])
def test_groups_of_any_sizes_equal_their_own_fits(formula):
    models = jaxmpl.fit_many(SITES, formula, by="site")
    assert list(models) == sorted(set(SITES.site)) and len(models) == 4
    assert list(models.summary().columns) == ["site", "term", *models["site 0"].summary().columns, "n", "status"]
    assert_each_equals_its_own(models, SITES, formula)


@settings(max_examples=5)
@given(st.lists(st.integers(50, 400), min_size=1, max_size=4), st.integers(1, 5))
def test_sizes_order_and_chunks_change_nothing(sizes, every):
    frame = sites(*sizes).assign(count=lambda frame: 1 + (frame.index % every == 1))
    with gathered_warnings():
        assert_each_equals_its_own(
            jaxmpl.fit_many(frame, "b + c", "site", weights="count"), frame, "b + c", weights="count"
        )


def test_other_groups_and_formulas_need_no_new_program(new_programs):
    jaxmpl.fit_many(SITES, "a + b", by="site")
    new_programs.clear()
    jaxmpl.fit_many(sites(700, 80, 200), "a + b + c + stage", by="site")
    assert not new_programs


@pytest.mark.slow
@pytest.mark.parametrize("other", [*OPTIONS, *KINDS, *TERMS, *MIXTURES])
def test_every_kind_of_model_and_every_option_goes_through(other):
    frame = CURED if other == "cure" else FRAME.drop(columns=["c"] if other == "history" else [])
    frame = pd.concat([frame.assign(part="all"), frame[9:].assign(part="most")])
    formula, options = f"a + b + {TERMS.get(other, 'c')}", (OPTIONS | KINDS | MIXTURES).get(other, {})
    models = jaxmpl.fit_many(frame, formula, by="part", **options)
    for group, rows in frame.groupby("part"):
        history = {"history": options["history"].query("id in @rows.id")} if other == "history" else {}
        own = jaxmpl.fit(rows, formula, **options | history)
        found = models.summary().query("part == @group")
        np.testing.assert_allclose(found[["coef", "se"]], own.summary()[["coef", "se"]], atol=2e-5)
        np.testing.assert_allclose([models[group].loglik, models[group].edf], [own.loglik, own.edf], rtol=1e-5)
    scores = jaxmpl.cross_validate(frame[frame.part == "all"], formula, 3, **options)
    assert np.isfinite(scores).all(axis=None) and scores["concordance"].mean() > 0.6


def spoiled():
    good = SITES[SITES.site == "site 3"]
    bad = {
        "NO_EVENTS": good.assign(right=np.inf),
        "CONSTANT_COLUMN": good.assign(b=2.5),
        "COLLINEAR_COLUMNS": good.assign(b=3 * good.a),
        "MISSING_LEVEL": good[good.stage != "III"],
        "INFINITE_COEFFICIENT": good.assign(right=good.right.where(good.a == 0, np.inf)),
    }
    return pd.concat([SITES, *(rows.assign(site=name) for name, rows in bad.items())], ignore_index=True), list(bad)


@pytest.mark.parametrize("impossible", [False, True])
def test_a_bad_group_gets_a_status_and_spoils_no_other(impossible):
    frame, names = spoiled()
    if impossible:
        frame = pd.concat([frame, SITES[:50].assign(site="INVALID_DATA", left=9.0, right=1.0)])
        names.append("INVALID_DATA")
    with pytest.warns(jaxmpl.ConvergenceWarning, match="1 NO_EVENTS") as caught:
        models = jaxmpl.fit_many(frame, "a + b + stage", by="site")
    assert len(caught) == 1 and models.status[names].tolist() == names
    assert_each_equals_its_own(models, frame[: len(SITES)], "a + b + stage")
    table = models.summary().set_index(["site", "term"])
    assert len(table) == 4 * frame.site.nunique()
    assert table["coef"].drop("MISSING_LEVEL").loc[[name for name in names if name != "MISSING_LEVEL"]].isna().all()
    own = jaxmpl.fit(frame[frame.site == "MISSING_LEVEL"], "a + b + stage").coef
    np.testing.assert_allclose(table["coef"]["MISSING_LEVEL"], [*own, np.nan], atol=1e-7)
    notes = models.notes().groupby("site")["note"].first()
    assert "'III' of 'stage'" in notes["MISSING_LEVEL"] and "'b' is constant" in notes["CONSTANT_COLUMN"]
    assert "NO_EVENTS" not in models and not models["INFINITE_COEFFICIENT"].converged
    with pytest.raises(KeyError, match="no events"):
        models["NO_EVENTS"]


def test_a_coefficient_against_another_reference_is_not_shown_among_the_others():
    frame = SITES[(SITES.site != "site 2") | (SITES.stage != "I")]
    with pytest.warns(jaxmpl.ConvergenceWarning, match="1 MISSING_LEVEL"):
        models = jaxmpl.fit_many(frame, "b * stage + c", by="site")
    assert models.summary().query("site == 'site 2'").dropna()["term"].tolist() == ["c"]
    assert "stage[T.III]" in models["site 2"].coef and "compare other levels" in models.notes()["note"].str.cat()


def test_a_groups_own_warning_is_heard_at_once_or_when_its_model_is_taken(monkeypatch):
    frame = SITES.assign(ward=SITES.index % np.where(SITES.site == "site 1", 4, 30))
    with pytest.warns(jaxmpl.ConvergenceWarning, match="warnings for group site 1.* only 4 clusters"):
        models = jaxmpl.fit_many(frame, "a + b", by="site", cluster="ward")
    assert_each_equals_its_own(models, frame[frame.site != "site 1"], "a + b", cluster="ward")
    monkeypatch.setattr(groups, "MOST_CHECKED", 3)
    models = jaxmpl.fit_many(frame, "a + b", by="site", cluster="ward")
    with pytest.warns(jaxmpl.ConvergenceWarning, match="'site 1': There are only 4 clusters"):
        models["site 1"]


def test_several_columns_missing_values_progress_and_pickling():
    frame, seen = SITES[SITES.site == "site 2"].rename(columns={"site": "n"}), []
    frame.loc[frame.index[:2], "stage"], frame.loc[frame.index[2:5], "b"] = None, np.nan
    with pytest.warns(jaxmpl.DataWarning) as caught:
        models = jaxmpl.fit_many(frame, "b + c", by=["n", "stage"], progress=seen.append)
    assert len(caught) == 2 and models.n.sum() == 295 and (seen[-1].done, seen[-1].total) == (3, 3)
    assert list(models.summary().columns[:3]) == ["n_group", "stage", "term"]
    own = jaxmpl.fit(frame[frame.stage == "II"].dropna(), "b + c")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(models))["site 2", "II"].coef, own.coef, atol=1e-7)
    assert "3 CONVERGED" in repr(models)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": "cite"}, "Did you mean 'site'"),
        ({"by": []}, "`by` must be"),
        ({"formula": "a + weight"}, "No group can be fitted.*no column 'weight'"),
        ({"formula": "a + site"}, "No group can be fitted.*one level"),
        ({"smoothng": 1}, "Did you mean 'smoothing'"),
        ({"schedule": "fast"}, "`schedule`"),
    ],
)
def test_a_fault_of_the_whole_call_is_an_error(changes, message):
    with pytest.raises(jaxmpl.DataError, match=message):
        jaxmpl.fit_many(SITES, **{"formula": "a", "by": "site"} | changes)

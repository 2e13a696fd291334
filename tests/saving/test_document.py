import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl import DataError
from jaxmpl.saving.document import checksum
from tests import paths, samples

SAVED = Path(__file__).parent / "saved"
FRAME = samples.rich_frame().assign(
    g=lambda f: np.resize(["<b>", "it's", "é"], 120), band=lambda f: pd.cut(f.c, [0, 3, np.inf]), k=np.arange(120) % 3
)
FRAME["tumour size"], FRAME["lambda"] = FRAME.b, FRAME.c
TIMES = [0, 0.5, 1.2]


def round_trip(model, folder):
    model.save(folder / "model.json")
    return jaxmpl.load(folder / "model.json")


def assert_same_answers(loaded, model):
    assert str(loaded) == str(model) and loaded.summary().equals(model.summary())
    new = FRAME[7:8]
    for kind in ("survival", "hazard"):
        assert loaded.predict(new, TIMES, kind).equals(model.predict(new, TIMES, kind))
    assert loaded.restricted_mean(FRAME, 1).equals(model.restricted_mean(FRAME, 1))
    assert loaded.wald_test().equals(model.wald_test())


@pytest.mark.parametrize(
    "formula",
    [
        "a + b + c",
        "bs(`tumour size`, df=3)",
        "cr(b, df=2, constraints='center') + np.log(c + 1)",
        "poly(b, 2) + scale(`lambda`)",
        'C(g, contr.treatment("it\'s")) + I(b ** 2 / 10)',
        "C(k, Sum) + I((b > 2) & (c < 5))",
        "band * center(b)",
    ],
)
def test_a_loaded_model_predicts_exactly_as_the_original_which_remembers_its_fit(tmp_path, formula):
    model = jaxmpl.fit(FRAME, formula)
    loaded = round_trip(model, tmp_path)
    assert_same_answers(loaded, model)
    eta = np.log(loaded.predict(FRAME[7:8], 1, "hazard").estimate / loaded.baseline(1).estimate)
    assert eta.item() == pytest.approx(model._fitted.training.sample.data.x[7] @ model.coef)


@pytest.mark.parametrize(
    "options",
    [
        *({"basis": name} for name in samples.BASES[1:]),
        pytest.param({"smoothing": "adaptive"}, marks=pytest.mark.slow),
    ],
)
def test_every_basis_is_saved(tmp_path, options):
    model = jaxmpl.fit(FRAME, "a + b + c", **options)
    loaded = round_trip(model, tmp_path)
    assert_same_answers(loaded, model)
    assert np.array_equal(loaded.solution.basis.roughness_weights, model.solution.basis.roughness_weights)


def test_every_role_is_saved_no_row_is_and_what_needs_rows_says_so(tmp_path, rich_model):
    loaded = round_trip(rich_model, tmp_path)
    assert_same_answers(loaded, rich_model)
    assert loaded.log_likelihood(FRAME) == rich_model.log_likelihood(FRAME)
    assert loaded.standardize(1, "s", population=FRAME).equals(rich_model.standardize(1, "s", population=FRAME))
    text = (tmp_path / "model.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)["version"] == 10
    assert not any(repr(value) in text for value in FRAME[["b", "c", "w", "o"]].to_numpy().ravel().tolist())
    needs_rows = [loaded.residuals, loaded.bootstrap, loaded.proportional_hazards_test, lambda: loaded.standardize(1)]
    needs_rows += [lambda: loaded.cov("sandwich"), lambda: loaded.plot("turnbull")]
    for ask in [*needs_rows, lambda: rich_model.likelihood_ratio_test(loaded)]:
        with pytest.raises(DataError, match="needs the original data"):
            ask()


@pytest.mark.parametrize(("version", "title"), [(1, "Proportional hazards"), (2, "Proportional odds")])
def test_a_model_saved_in_each_format_opens_whole(version, title):
    model = jaxmpl.load(SAVED / f"version{version}.json")
    expected = pd.read_csv(SAVED / f"version{version}_predictions.csv")
    assert str(model).startswith(title)
    found = model.predict(expected[::2], [0.5, 1.2]).drop(columns="label")
    np.testing.assert_allclose(found.iloc[:, 1:], expected[found.columns[1:]], rtol=1e-10)
    assert model.n == 120 and model.converged and "robust" in str(model) and len(model.wald_test()) == 4


def test_a_model_with_a_history_and_smooth_terms_saved_in_version_3_opens_whole(tmp_path):
    model, (frame, visits) = jaxmpl.load(SAVED / "version3.json"), paths.study()
    expected = json.loads((SAVED / "version3_answers.txt").read_text())
    for each in (model, round_trip(model, tmp_path)):
        assert [
            words for words in expected["printed"] if words not in " ".join(each.describe(details=True).split())
        ] == []
        curves = [
            each.predict(frame[:2], [0.5, 1.2], history=visits),
            each.effect("a", [0.5]),
            each.effect("b", [1], 2),
        ]
        np.testing.assert_allclose(pd.concat(curves)[["estimate", "se"]], expected["curves"], rtol=1e-10)


@pytest.mark.parametrize(
    "damage",
    [
        lambda model: model["expansion"]["sources"].pop(),
        lambda model: model["expansion"]["smooths"][0].update(kind="other"),
        lambda model: model["expansion"]["smooths"][1].update(bends=None),
        lambda model: model["solution"]["row_model"].update(shapes=None),
        lambda model: model["solution"]["row_model"]["shapes"]["edges"].reverse(),
    ],
)
def test_terms_that_do_not_fit_together_are_refused(tmp_path, damage):
    with pytest.raises(DataError, match="damaged"):
        jaxmpl.load(rewritten(tmp_path, damage, version=3))


def test_a_formula_in_version_1_keeps_the_meaning_that_it_was_fitted_with(tmp_path):
    """There, a sum of comparisons was an "or", and `CD4+` and `CD4-` shared one centre."""
    model, expected = jaxmpl.load(SAVED / "version1_formula.json"), pd.read_csv(SAVED / "version1_formula.csv")
    for each in (model, round_trip(model, tmp_path)):
        np.testing.assert_allclose(each.predict(expected, [0.7]).estimate, expected.estimate, rtol=1e-10)


def test_a_failed_fit_is_still_failed_when_loaded(tmp_path):
    with pytest.warns(jaxmpl.ConvergenceWarning):
        model = jaxmpl.fit(FRAME.assign(a=np.isinf(FRAME.right)), "a + b + c")
    with pytest.warns(jaxmpl.ConvergenceWarning, match="infinite"):
        assert not round_trip(model, tmp_path).converged


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_an_interrupted_save_leaves_the_old_file_whole(tmp_path, monkeypatch, model, rich_model, step):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    model.save(tmp_path / "model.json")
    monkeypatch.setattr(os if step == "fsync" else Path, step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        rich_model.save(tmp_path / "model.json")
    assert jaxmpl.load(tmp_path / "model.json").coef.equals(model.coef) and len(list(tmp_path.iterdir())) == 1


def test_save_refuses_an_unlisted_transform_and_predict_one_that_depends_on_other_rows(tmp_path):
    harmless, centred = (jaxmpl.fit(FRAME, f"a + b + {term}") for term in ("np.tanh(c)", "I(c - c.mean())"))
    for model, part in ((harmless, r"np\.tanh\(c\)"), (centred, r"c\.mean\(\)")):
        with pytest.raises(DataError, match=part):
            model.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir()) and len(harmless.predict(FRAME[:1], 1)) == 1
    with pytest.raises(DataError, match="depends on the other rows"):
        centred.predict(FRAME[:1], 1)


def rewritten(folder, change, version=1):
    """The kept file, changed by someone who knows how to mend its checksum."""
    document = json.loads((SAVED / f"version{version}.json").read_text())
    change(document["model"])
    (folder / "model.json").write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    return folder / "model.json"


@pytest.mark.parametrize(
    "term",
    [
        "open('mark', 'w')",
        "I(b + open('mark', 'w').write(''))",
        "`open`('mark', 'w')",
        "b.to_csv('mark')",
        "np.save('mark', b)",
        "I([open('mark', 'w') for _ in b])",
        "I((lambda: open('mark', 'w'))())",
        "I(f\"{open('mark', 'w')}\")",
        "C(b, levels=open('mark', 'w'))",
        "C(b, open)",
        "C(b, **b)",
        "center(b, _state=b)",
        "scale(b, '\"]), open(chr(109), chr(119)) #')",
        "Q('np')",
        "I(b.__class__)",
        "I(9 ** 9 ** 9)",
    ],
)
def test_a_colleagues_file_cannot_run_code(tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    path = rewritten(tmp_path, lambda model: model["covariates"]["recipe"]["terms"].append([[term, "python"]]))
    with pytest.raises(DataError, match="may not hold"):
        jaxmpl.load(path)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    "part",
    [
        {"basis": {"kind": "hazards"}},
        {"row_model": {"kind": "rows", "family": {"kind": "os.system"}}},
        {"row_model": {"kind": "rows", "family": 1}},
        {"row_model": {"kind": "rows", "family": {"kind": "transformation", "r": -1}}},
        {"extra": {"more": [1.0]}},
    ],
)
def test_a_file_can_name_only_the_listed_parts_each_in_its_place(tmp_path, part):
    with pytest.raises(DataError, match=r"damaged|cannot be used"):
        jaxmpl.load(rewritten(tmp_path, lambda model: model["solution"].update(part), version=2))


def test_the_formulas_text_is_only_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = jaxmpl.load(rewritten(tmp_path, lambda model: model.update(formula="open('mark', 'w') ~ b")))
    assert len(model.predict(FRAME[:1], 1)) == 1 and not (tmp_path / "mark").exists()


def test_lost_state_is_never_rebuilt_from_new_rows(tmp_path):
    model = jaxmpl.load(rewritten(tmp_path, lambda model: model["covariates"]["recipe"].update(state={})))
    with pytest.raises(DataError, match="other rows"):
        model.predict(FRAME, 1)
    with pytest.raises(DataError, match="theta has shape"):
        jaxmpl.load(rewritten(tmp_path, lambda model: model["solution"]["theta"].pop()))


@given(st.floats(0.05, 0.99), st.booleans())
def test_a_changed_or_cut_file_is_refused_or_means_the_same(tmp_path_factory, place, cut):
    content, path = (SAVED / "version1.json").read_bytes(), tmp_path_factory.getbasetemp() / "damaged.json"
    at = int(place * len(content))
    path.write_bytes(content[:at] if cut else content[:at] + b"7" + content[at + 1 :])
    try:
        assert jaxmpl.load(path).summary().equals(jaxmpl.load(SAVED / "version1.json").summary()) and not cut
    except DataError as error:
        assert "damaged" in str(error)


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"format": "jaxmpl-model", "version": 99}', "newer jaxmpl"), ("[1]", "not a saved"), (None, "No such")],
)
def test_other_files_say_what_they_are(tmp_path, text, words):
    if text:
        (tmp_path / "model.json").write_text(text)
    with pytest.raises(DataError, match=words):
        jaxmpl.load(tmp_path / "model.json")


@pytest.mark.parametrize(("name", "first_level"), [("version5_late", ""), ("version6", "former")])
def test_a_model_with_late_follow_up_gives_the_answers_that_it_gave(name, first_level):
    """Version 5 had no hazard after the last event, and took blank text for a level."""
    model, new = jaxmpl.load(SAVED / f"{name}.json"), pd.DataFrame({"smoker": [first_level, "yes"], "age": 60})
    with pytest.warns(jaxmpl.DataWarning, match="extrapolation"):
        parts = [model.predict(new, [10, 50, 70], kind) for kind in ("hazard", "survival")]
    found = np.vstack([part[["estimate", "se", "lower", "upper"]] for part in (*parts, model.restricted_mean(new, 55))])
    np.testing.assert_allclose(found, np.loadtxt(SAVED / f"{name}_answers.txt"), rtol=1e-9)
    assert model.effect("age", at=[70], reference=60)["se"].item() > 0


def test_a_model_saved_in_version_8_gives_the_answers_that_it_gave():
    model = jaxmpl.load(SAVED / "version8.json")
    curve = model.predict({"arm": ["new"], "rare": [1]}, [6, 12]).to_csv(float_format="%.5g")
    assert f"{model.table()}\n{curve}" == (SAVED / "version8_answers.txt").read_text("utf-8")


def answers_in_version_9():
    lasso, causes = (jaxmpl.load(SAVED / f"version9_{name}.json") for name in ("lasso", "causes"))
    trial = jaxmpl.datasets.simulate_trial(200, seed=1)
    implants = jaxmpl.datasets.simulate_causes(300, seed=1).rename(columns={"cause": "why"})
    codes = {
        "cluster": lasso.observations_for(trial).cluster,
        "cause": causes.observations_for(implants).cure_x[:200, 0],
    }
    tables = [lasso.coef, lasso.predict(trial[:2], [12, 24]), pd.DataFrame(codes)[:8]]
    return "\n".join([str(lasso), *(table.to_csv(float_format="%.6g") for table in tables)])


def test_a_lasso_and_a_model_of_causes_saved_in_version_9_give_the_answers_that_they_gave():
    assert answers_in_version_9() == (SAVED / "version9_answers.txt").read_text("utf-8")


def answers_in_version_10():
    lines = []
    for name in ("truncated", "tests"):
        model = jaxmpl.load(SAVED / f"version10_{name}.json")
        lines += [str(model), model.predict(pd.DataFrame({"arm": [0, 1]}), [2, 5]).to_csv(float_format="%.6g")]
    return "\n".join(lines)


def test_models_of_events_seen_indirectly_saved_in_version_10_give_the_answers_that_they_gave():
    assert answers_in_version_10() == (SAVED / "version10_answers.txt").read_text("utf-8")

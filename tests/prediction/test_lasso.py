"""The lasso's path is a maximum, is glmnet's, and is chosen without a look at the held-out rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxmpl
from jaxmpl import ConvergenceWarning, DataError, DataWarning
from jaxmpl.inference.lasso import descent
from jaxmpl.runtime.errors import gathered_warnings
from tests.prediction.cohorts import formula_of, markers
from tests.prediction.conditions import largest_violation

FRAME = markers(0, 250, 12).frame
FORMULA = f"grade + {formula_of(12)}"
PENALTIES = [0.3, 0.1, 0.05, 0.01]


def with_roles():
    rng = np.random.default_rng(1)
    frame = FRAME.assign(stratum=np.arange(250) % 2, w=rng.uniform(0.3, 3, 250), o=rng.normal(0, 0.3, 250))
    frame["entry"] = frame["left"] * rng.uniform(0, 0.5, 250) * (np.arange(250) % 3 == 0)
    is_exact = np.isfinite(frame["right"]) & (np.arange(250) % 4 == 0)
    frame.loc[is_exact, ["left", "right"]] = np.tile((frame["left"] + frame["right"])[is_exact] / 2, (2, 1)).T
    return frame


@pytest.fixture(scope="module")
def path():
    return jaxmpl.fit_lasso(FRAME, FORMULA, penalties=PENALTIES, keep="m11")


@pytest.mark.parametrize("entry", range(3))
def test_the_path_is_glmnets(reference_dir, entry):
    reference = json.loads((reference_dir / "reference/lasso.json").read_text())[entry]
    frame = pd.read_csv(reference_dir / "data/biliary_wide.csv")
    formula = " + ".join(reference["terms"])
    path = jaxmpl.fit_lasso(frame, formula, reference["alpha"], reference["lambda"], folds=None)
    assert path.coef.index.tolist() == reference["lambda"]
    assert_allclose(path.coef * frame[reference["terms"]].std(ddof=0), reference["path"], atol=0.02)
    if reference["lambda_max"]:
        first = jaxmpl.fit_lasso(frame, formula, reference["alpha"], 2, folds=None).coef.index[0]
        assert first == pytest.approx(reference["lambda_max"], rel=0.02)


@pytest.mark.parametrize(
    ("l1_ratio", "options"),
    [
        (1.0, {}),
        (0.4, {"strata": "stratum", "entry": "entry", "weights": "w", "offset": "o"}),
        (0.0, {"family": "odds", "entry": "entry"}),
        (1.0, {"basis": "piecewise", "knots": 6, "smoothing": 0.0}),
        pytest.param(0.8, {"smoothing": "adaptive"}, marks=pytest.mark.slow),
    ],
    ids=["plain", "roles", "odds", "steps", "adaptive"],
)
def test_the_conditions_for_a_maximum_hold_along_the_path(l1_ratio, options):
    frame = with_roles()
    formula = f"{FORMULA} + bs(m3, df=3):m4"
    path = jaxmpl.fit_lasso(frame, formula, l1_ratio, PENALTIES, keep=["m11"], folds=None, **options)
    known = {"entry": options.get("entry"), "weights": options.get("weights"), "r": int("family" in options)}
    for penalty in PENALTIES:
        model = path.model(penalty)
        assert_allclose(model.coef, path.coef.loc[penalty], atol=1e-5)
        assert largest_violation(model, frame, formula, penalty, l1_ratio, ["m11"], **known) < 1e-6


def test_there_may_be_more_columns_than_rows():
    frame = markers(0, 120, 1200, "dense").frame
    path = jaxmpl.fit_lasso(frame, formula_of(1200), penalties=12, folds=None)
    assert path.scores["nonzero"].iloc[0] == 0 and 50 < path.scores["nonzero"].iloc[-1] < 120
    penalty = path.coef.index[6]
    assert largest_violation(path.model(penalty), frame, formula_of(1200), penalty) < 1e-6


def test_the_baseline_and_its_smoothing_are_those_of_a_fit_with_the_predictor_as_its_offset(path):
    model = path.model(0.05)
    held = jaxmpl.fit(FRAME.assign(eta=model.linear_predictor()), "1", offset="eta")
    assert model.smoothing == pytest.approx(held.smoothing, rel=1e-3)
    assert model.loglik == pytest.approx(held.loglik, abs=1e-3)
    assert model.edf - held.edf == pytest.approx(np.count_nonzero(model.coef), abs=1)


def test_no_penalty_is_the_ordinary_fit():
    options = {"knots": 5, "smoothing": 0.3}
    lasso = jaxmpl.fit_lasso(FRAME, FORMULA, penalties=[0], folds=None, **options).model(0)
    ordinary = jaxmpl.fit(FRAME, FORMULA, **options)
    assert_allclose(lasso.coef, ordinary.coef, atol=1e-6)
    assert_allclose(lasso.predict(FRAME[:3], [1, 2])["estimate"], ordinary.predict(FRAME[:3], [1, 2])["estimate"], 1e-5)


def test_zeros_are_exact_a_factor_moves_whole_and_a_kept_term_is_always_in():
    path = jaxmpl.fit_lasso(FRAME, FORMULA, penalties=15, keep=["m11"], folds=None)
    is_in = path.coef != 0
    assert is_in.iloc[0].tolist() == [name == "m11" for name in path.coef]
    assert is_in.iloc[1].sum() > 1 and is_in.iloc[-1].all()
    assert is_in["grade[T.b]"].equals(is_in["grade[T.c]"])


@settings(max_examples=4)
@given(st.floats(-6, 6), st.floats(-1e4, 1e4), st.sampled_from("bc"))
def test_units_and_reference_levels_change_no_prediction(path, log_scale, shift, reference):
    changed = FRAME.assign(m0=(FRAME["m0"] + shift) * 10**log_scale, left=FRAME["left"] * 30, right=FRAME["right"] * 30)
    formula = FORMULA.replace("grade", f"C(grade, contr.treatment({reference!r}))")
    model = jaxmpl.fit_lasso(changed, formula, penalties=[0.05], keep="m11", folds=None).model(0.05)
    expected = path.model(0.05).predict(FRAME[:5], 1)["estimate"]
    assert_allclose(model.predict(changed[:5], 30)["estimate"], expected, rtol=1e-5)


def test_counts_are_repeated_rows():
    counts = 1 + np.arange(250) % 3
    options = {"penalties": [0.05], "folds": None, "knots": 8}
    weighted = jaxmpl.fit_lasso(FRAME.assign(w=counts), FORMULA, weights="w", **options)
    repeated = jaxmpl.fit_lasso(FRAME.loc[FRAME.index.repeat(counts)], FORMULA, **options)
    assert_allclose(weighted.coef, repeated.coef, atol=1e-6)


def test_twins_and_constants_do_no_harm(path):
    frame = FRAME.assign(twin=FRAME["m0"], constant=0.1)
    coef = jaxmpl.fit_lasso(frame, f"{FORMULA} + twin + constant", penalties=PENALTIES, keep="m11", folds=None).coef
    assert_allclose(coef["m0"] + coef["twin"], path.coef["m0"], atol=1e-5)
    assert not coef["constant"].any()


def test_a_folds_score_is_that_of_a_path_that_never_saw_it():
    """One fold has a column on another scale, which would show in the others' scaling."""
    frame = FRAME.assign(fold=np.arange(250) % 2, w=np.linspace(10, 30, 250))
    frame["m0"] *= 1 + 3 * frame["fold"]
    options = {"penalties": PENALTIES[1:], "knots": 6, "weights": "w"}
    path = jaxmpl.fit_lasso(frame, FORMULA, folds="fold", **options)
    expected = np.zeros(3)
    for fold in (0, 1):
        apart = jaxmpl.fit_lasso(frame[frame["fold"] != fold], FORMULA, folds=None, **options)
        with gathered_warnings():
            expected += [apart.model(own).log_likelihood(frame[frame["fold"] == fold]) for own in PENALTIES[1:]]
    assert_allclose(path.scores["log_likelihood"], expected, rtol=1e-4)
    assert path.penalty == PENALTIES[1:][np.argmax(expected)]


def test_copies_of_a_subject_in_one_cluster_do_not_choose_noise():
    frame = markers(3, 80, 40).frame.assign(id=range(80))
    frame = frame.assign(**{name: frame[name].to_numpy()[::-1] for name in ("left", "right")})
    copies = pd.concat([frame] * 3, ignore_index=True)
    penalties = [0.5, 0.02]
    assert jaxmpl.fit_lasso(copies, formula_of(40), penalties=penalties).penalty == 0.02
    assert jaxmpl.fit_lasso(copies, formula_of(40), penalties=penalties, cluster="id").penalty == 0.5


def test_new_rows_need_only_the_chosen_columns_and_a_saved_model_is_the_same(path, tmp_path):
    model = path.model(0.1)
    chosen = model.coef[model.coef != 0]
    assert 1 < len(chosen) < 8 and model.coef.index.equals(path.coef.columns)
    new = FRAME[["grade", *(name for name in chosen.index if name in FRAME)]]
    x = pd.get_dummies(FRAME, columns=["grade"]).rename(
        columns=lambda name: name.replace("_b", "[T.b]").replace("_c", "[T.c]")
    )
    assert_allclose(model.linear_predictor(new), x[model.coef.index].astype(float) @ model.coef, atol=1e-12)
    model.save(tmp_path / "model.json")
    for copy in (jaxmpl.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert str(copy) == str(model) and copy.coef.equals(model.coef)
        assert copy.predict(new, [1, 2]).equals(model.predict(new, [1, 2]))


@pytest.mark.parametrize("formula", ["grade * side + m5", "grade:side + m5", "m5:grade + grade:side + side"])
def test_an_interaction_keeps_its_coding_when_its_parts_are_left_out(formula):
    frame = FRAME.assign(side=np.where(FRAME["m0"] > 0, "left", "right"))
    whole = jaxmpl.fit(frame, formula).observations.x
    path = jaxmpl.fit_lasso(frame, formula, penalties=8, folds=None)
    for penalty in path.coef.index[1:4]:
        assert_allclose(path.model(penalty).linear_predictor(frame), whole @ path.coef.loc[penalty], atol=1e-5)


def test_the_model_says_why_it_has_no_intervals(path):
    model = path.model()
    assert "5-fold cross-validation" in str(model) and "as given" in str(path.model(0.2))
    assert "would overstate" in str(model) and "would overstate" in str(model.summary())
    assert "interval " not in str(model) and "would overstate" in model._repr_html_()
    for tabulate in (jaxmpl.pool, jaxmpl.table):
        with pytest.raises(DataError, match="from the lasso"):
            tabulate([model, model])


def test_the_plot_has_each_chosen_coefficient_for_each_sd_and_the_scores(path):
    upper = path.plot(Figure().add_subplot(), labels={"m0": "First"})
    lower = upper.figure.axes[1]
    expected = path.coef["m0"] * FRAME["m0"].std(ddof=0)
    assert any(np.allclose(line.get_ydata(), expected) for line in upper.lines if len(line.get_ydata()) == 4)
    assert_allclose(np.diff(lower.lines[0].get_ydata()), np.diff(path.scores["log_likelihood"]))
    assert "First" in [text.get_text() for text in lower.get_legend().get_texts()]


def test_a_wild_value_is_named_and_so_is_the_row_that_decides_the_penalty():
    frame = FRAME.copy()
    row = frame.index[np.isinf(frame["right"])][0]
    frame.loc[row, "m0"] = 999
    with (
        pytest.warns(ConvergenceWarning, match=f"decided by row {row}:"),
        pytest.warns(DataWarning, match="'m0' is far"),
    ):
        jaxmpl.fit_lasso(frame, FORMULA, penalties=PENALTIES)


def test_a_path_that_would_hold_too_many_columns_ends_with_a_warning(monkeypatch):
    monkeypatch.setattr(descent, "MOST_CHOSEN", 11)
    with pytest.warns(ConvergenceWarning, match="path ends .* over 11 columns"):
        path = jaxmpl.fit_lasso(FRAME, FORMULA, penalties=PENALTIES, folds=None)
    assert len(path.coef) < 4
    with pytest.raises(DataError, match="no model at the penalty"):
        path.model(0.001)
    with pytest.raises(DataError, match="none was cross-validated"):
        path.model()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"l1_ratio": 1.5}, "`l1_ratio` must"),
        ({"penalties": [0.1, -1]}, "not negative"),
        ({"penalties": []}, "`penalties` must"),
        ({"penalties": 0.1}, "`penalties` must"),
        ({"keep": ["m99"]}, "no term of the formula"),
        ({"formula": "m0", "keep": "m0"}, "nothing for the lasso"),
        ({"formula": "m0 + I(2 * m0) + m1", "keep": ["m0", "I(2*m0)"]}, "Nothing shrinks"),
        ({"formula": "m0 + I(right > 99)", "penalties": [0]}, "infinite"),
        ({"formula": "m0 + s(m1)"}, "cannot take `s`"),
        ({"formula": "m0 + tv(m1)"}, "cannot take `tv`"),
        ({"folds": 1}, "`folds` must"),
        ({"frailty": "grade"}, "cannot take `frailty`"),
        ({"cure": "1"}, "cannot take `cure`"),
        ({"firth": True}, "cannot take `firth`"),
        ({"history": FRAME}, "cannot take `history`"),
        ({"covariance": "robust"}, "cannot take `covariance`"),
        ({"solver": "lbfgs"}, "cannot take `solver`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_the_lasso_cannot_take_is_refused_by_name(arguments, message):
    with pytest.raises(DataError, match=message):
        jaxmpl.fit_lasso(FRAME, **{"formula": FORMULA} | arguments)

"""What a formula means. Expected columns are computed by hand, in NumPy."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import make_lsq_spline

import jaxmpl
from jaxmpl import DataError, DataWarning
from jaxmpl.frames.formulas.covariates import build_covariates
from jaxmpl.frames.formulas.formula import parse
from tests.samples import frame

RNG = np.random.default_rng(0)
ROWS = frame().assign(
    age=RNG.uniform(30, 80, 120),
    flag=RNG.random(120) < 0.5,
    other=RNG.integers(2, size=120),
    arm=RNG.choice(["drug", "placebo", "sham"], 120),
    **{"CD4+": RNG.normal(500, 90, 120), "CD4-": RNG.normal(5, 2, 120), "ph.ecog": RNG.integers(3, size=120)},
    **{"a b": RNG.random(120), "a b c": RNG.random(120), "scale": RNG.random(120), "lambda": RNG.random(120) + 1},
)
AGE, B, FLAG, OTHER, ECOG = (ROWS[name].to_numpy(float) for name in ("age", "b", "flag", "other", "ph.ecog"))


def standard(values):
    return (values - values.mean()) / values.std(ddof=1)


MEANINGS = {
    "I((age > 60) + (b < 3))": [1.0 * (AGE > 60) + (B < 3)],
    "I((age > 60) - (b < 3)) + I(-(age > 50))": [1.0 * (AGE > 60) - (B < 3), -1.0 * (AGE > 50)],
    "np.log1p(age > 60)": [np.log(2) * (AGE > 60)],
    "I(~flag) + I(flag & other) + I(flag | (age > 60))": [1 - FLAG, FLAG * OTHER, np.maximum(FLAG, AGE > 60)],
    "C(ph.ecog) + np.sqrt(ph.ecog + b)": [ECOG == 1, ECOG == 2, np.sqrt(ECOG + B)],
    "np.where(center(age) > 0, center(age), 0)": [np.maximum(AGE - AGE.mean(), 0)],
    "I(scale(age) * scale(age)) + center(scale(b))": [standard(AGE) ** 2, standard(B)],
    "scale(`CD4+`) + scale(`CD4-`)": [standard(ROWS["CD4+"]), standard(ROWS["CD4-"])],
    "I(center(`CD4+`) - center(`CD4-`))": [(ROWS["CD4+"] - ROWS["CD4-"]) - (ROWS["CD4+"] - ROWS["CD4-"]).mean()],
    "I(`a b c` * `a b`) + center(Q('a b'))": [ROWS["a b c"] * ROWS["a b"], ROWS["a b"] - ROWS["a b"].mean()],
    "scale(scale) + log(`lambda`)": [standard(ROWS["scale"]), np.log(ROWS["lambda"])],
    "(age + b)**2 - b": [AGE, AGE * B],
    "0 + age - 1 + age": [AGE],
    "exp10(scale)": [10 ** ROWS["scale"]],
    "np.where(age > 60, 'old', 'young')": [AGE <= 60],
}


@pytest.mark.parametrize("formula", MEANINGS)
def test_a_formula_means_what_it_does_in_r_for_the_fit_and_for_new_rows(formula):
    x, covariates, _ = build_covariates(parse(formula), ROWS)
    np.testing.assert_allclose(x, np.transpose(MEANINGS[formula]).astype(float), atol=1e-12)
    for rows in ([3], [7, 2, 90]):
        np.testing.assert_allclose(covariates.matrix(ROWS.iloc[rows]), x[rows], atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        *((formula, "I(age**2)") for formula in ("age + age**2", "age^2", "age*age", "b + age:age", "I(age^2)")),
        ("`a b`^3", "I(`a b`**3)"),
        ("age**0.5", "I(age**0.5)"),
        ("log(age)^2", "I(log(age)**2)"),
        ("(age * b)^2", "I((age * b)**2)"),
        ("age * b * age", "adds nothing"),
        ("2:age", "I(2 * age)"),
        ("age / 10", "I(age / 10)"),
        ("b + age - 50", "I(age - 50)"),
        ("age - b", "I(age - b)"),
        ("-age", "I(-age)"),
        ("factor(arm)", "C(arm)"),
        ("as.factor(arm)", "C(x)"),
        ("relevel(arm, 'sham')", "contr.treatment"),
        ("age + strata(arm)", 'strata="arm"'),
        ("age + strata(arm, flag)", 'strata=["arm", "flag"]'),
        ("age + offset(b)", 'offset="b"'),
        ("age + cluster(arm)", 'cluster="arm"'),
        ("age + (1 | arm)", "cluster="),
        ("ns(age, 3)", 'cr(age, df=3, constraints="center")'),
        ("Surv(left, right, type='interval2') ~ age", "`left` and `right`"),
        ("right ~ age", "`left` and `right`"),
        ("sqrt(age)", "np.sqrt(age)"),
        ("log(age, 2)", "another base"),
        ("ifelse(age > 60, 1, 0)", "np.where(age > 60, 1, 0)"),
        ("pmax(age, 60)", "np.maximum(age, 60)"),
        ("I(!flag)", "~"),
        ("I(flag and other)", "&, | and ~"),
        ("I(flag & age > 60)", "between parentheses"),
        ("I(40 < age < 60)", "between parentheses"),
        ("I(~age)", "not just true and false"),
        ("I(ph.ecog %in% c(1, 2))", "np.isin"),
        ("age > 60", "inside I()"),
        (".", "List the columns"),
        ("mystery(age)", "no such function"),
        ("scale(age, center=b)", "one number"),
        ("I(age.mean())", "a value for each row"),
        ("C(ph.ecgo)", "Did you mean 'ph.ecog'"),
    ],
)
def test_a_formula_that_would_mislead_is_refused_with_the_spelling_to_use(formula, words):
    with pytest.raises(DataError, match=re.escape(words)):
        jaxmpl.fit(ROWS, formula)


@pytest.mark.parametrize("formula", ["bs(age, df=5)", "bs(age, df=3, degree=1)", "bs(age, 4)"])
def test_outside_the_fits_range_a_b_spline_goes_on_straight_with_a_warning(formula):
    x, covariates, _ = build_covariates(parse(formula), ROWS)
    knots, order = covariates.recipe.states[formula]["knots"], np.argsort(AGE)
    spline = make_lsq_spline(AGE[order], x[order], knots, len(knots) - x.shape[1] - 2)
    new, ends = np.array([5, 55, 100.0]), np.array([AGE.min(), 55, AGE.max()])
    with pytest.warns(DataWarning, match="2 of the values of age lie outside .* straight line"):
        found = covariates.matrix(pd.DataFrame({"age": new}))
    np.testing.assert_allclose(found, spline(ends) + spline(ends, 1) * (new - ends)[:, None], atol=1e-9)


PARTS = st.recursive(
    st.sampled_from(["age", "b", "`CD4+`", "`CD4-`", "ph.ecog", "flag"]),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(["center", "scale", "standardize", "np.abs"]), inner),
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("np.where(center({0}) > 0, center({0}), {1})".format, inner, inner),
    ),
    max_leaves=3,
)
TERMS = st.builds(
    str.format,
    st.sampled_from(
        [
            "I({})",
            "arm:I({})",
            "bs({} + c, df=4)",
            "poly({} + c, 2)",
            "cr({} + c, df=3, constraints='center')",
            "C(center({} + c) > 0)",
        ]
    ),
    PARTS,
)


@settings(max_examples=40)
@given(st.lists(TERMS, min_size=1, max_size=2, unique=True), st.lists(st.integers(0, 119), min_size=1, max_size=4))
@pytest.mark.filterwarnings("ignore::jaxmpl.ConvergenceWarning")
def test_a_prediction_does_not_depend_on_the_other_rows_before_or_after_saving(tmp_path, terms, rows):
    try:
        model = jaxmpl.fit(ROWS, " + ".join(terms))
    except DataError as error:
        assert re.search("constant|collinear|not finite", str(error))
        return
    model.save(tmp_path / "model.json")
    expected = model.predict(ROWS, [0.5]).estimate.to_numpy()[rows]
    for each in (model, jaxmpl.load(tmp_path / "model.json")):
        np.testing.assert_allclose(each.predict(ROWS.iloc[rows], [0.5]).estimate, expected, rtol=1e-9)


@settings(max_examples=15)
@given(
    st.permutations(range(120)),
    st.lists(
        st.text(st.characters(categories=["L", "N", "P", "S", "Zs"], exclude_characters="`"), min_size=1, max_size=5)
        | st.sampled_from(["C", "np", "log", "if", "1", "center", "quoted0"]),
        min_size=3,
        max_size=3,
        unique_by=lambda name: "".join(name.casefold().split()),
    ),
)
def test_a_fit_does_not_depend_on_the_order_of_rows_or_the_names_of_columns(order, names):
    def fitted(rows, names):
        rows = rows[["age", "b", "arm", "left", "right"]].set_axis([*names, "the left end", "the right end"], axis=1)
        formula = "center(`{0}`) + np.log(`{1}` + 1) + `{1}`:C(`{2}`) + `{2}`".format(*names)
        return jaxmpl.fit(rows, formula, "the left end", "the right end")

    expected, found = fitted(ROWS, ["age", "b", "arm"]), fitted(ROWS.iloc[order], names)
    np.testing.assert_allclose([found.coef, found.se], [expected.coef, expected.se], rtol=1e-7)

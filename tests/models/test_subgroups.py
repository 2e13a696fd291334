import numpy as np
import pandas as pd
import pytest

import jaxmpl

TRIAL = jaxmpl.datasets.simulate_trial(400)


@pytest.mark.parametrize(
    ("formula", "options", "by", "whole"),
    [
        ("arm + age", {}, "sex", "arm * sex + age"),
        ("arm + age + stage", {"cluster": "site"}, "stage", "arm * stage + age"),
        ("arm + age", {"strata": "sex"}, "sex", "arm * sex + age"),
    ],
)
def test_subgroups_are_those_of_a_fit_with_the_interaction(formula, options, by, whole):
    found, model = jaxmpl.fit(TRIAL, formula, **options).subgroups("arm", by=[by]), jaxmpl.fit(TRIAL, whole, **options)
    levels = TRIAL[by].cat.categories.tolist()
    contrasts = [
        {"arm[T.treated]": 1} | {f"arm[T.treated]:{by}[T.{level}]": 1 for level in [own] if at}
        for at, own in enumerate(levels)
    ]
    expected = model.contrast(contrasts)
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-6)
    np.testing.assert_allclose(found["p_interaction"], model.wald_test(f"arm:{by}")["p"].item(), rtol=1e-6)
    assert found["level"].tolist() == levels and found["n"].tolist() == TRIAL[by].value_counts(sort=False).tolist()
    assert found["events"].sum() == np.isfinite(TRIAL.right).sum()


def test_a_term_of_several_levels_has_a_ratio_for_each():
    found, model = jaxmpl.fit(TRIAL, "stage").subgroups("stage", "sex"), jaxmpl.fit(TRIAL, "stage * sex").coef
    np.testing.assert_allclose(found["coef"], np.r_[model[:2], model[:2].to_numpy() + model[3:]], rtol=1e-6)


def test_a_subgroup_with_no_ratio_or_no_label_is_left_out_with_a_warning():
    frame = TRIAL.assign(right=TRIAL.right.mask((TRIAL.stage == "I") & (TRIAL.arm == "treated"), np.inf))
    frame["stage"] = frame["stage"].mask(frame.index < 5)
    with (
        pytest.warns(jaxmpl.ConvergenceWarning, match="no ratio for 'I'"),
        pytest.warns(jaxmpl.DataWarning, match="5 of the rows"),
    ):
        found = jaxmpl.fit(frame, "arm").subgroups("arm", "stage")
    rest = jaxmpl.fit(frame[frame.stage.isin(["II", "III"])], "arm").subgroups("arm", "stage")
    assert np.isnan(found["coef"][0])
    pd.testing.assert_frame_equal(found[1:].reset_index(drop=True), rest)


def test_a_groups_model_has_its_own_subgroups():
    found = jaxmpl.fit_many(TRIAL, "arm", "sex")["male"].subgroups("arm", "stage")
    pd.testing.assert_frame_equal(found, jaxmpl.fit(TRIAL[TRIAL.sex == "male"], "arm").subgroups("arm", "stage"))


@pytest.mark.parametrize(
    ("formula", "term", "by", "message"),
    [
        ("arm", "sex", "stage", "`term` must be one of"),
        ("arm", "arm", "age", "pandas.cut"),
        ("arm", "arm", "grade", "no column 'grade'"),
        ("arm * age", "arm", "sex", "also acts through 'arm:age'"),
    ],
)
def test_a_bad_request_is_refused(formula, term, by, message):
    with pytest.raises(jaxmpl.DataError, match=message):
        jaxmpl.fit(TRIAL, formula).subgroups(term, by)


@pytest.mark.filterwarnings("ignore:.*left out of its subgroups")
def test_a_scaled_term_has_one_scale_in_every_subgroup():
    frame = TRIAL.assign(sex=TRIAL.sex.where(TRIAL.age.between(52, 72)))
    model = jaxmpl.fit(frame.dropna(), "scale(age) * sex").coef
    found = jaxmpl.fit(frame, "scale(age)").subgroups("age", "sex")
    to_the_fits_scale = frame.age.std() / frame.dropna().age.std()
    np.testing.assert_allclose(found["coef"], to_the_fits_scale * model.iloc[[0, 2]].cumsum(), rtol=1e-6)

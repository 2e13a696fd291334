import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxmpl
from jaxmpl import DataError
from tests import oracle, samples


@pytest.fixture(scope="module")
def factor():
    frame = samples.frame()
    frame["g"] = np.select([frame.b < 1.5, frame.b < 3.5], ["low", "mid"], "high")
    return frame, jaxmpl.fit(frame, "g + c")


def test_a_whole_terms_test_does_not_depend_on_the_reference_level(factor):
    frame, model = factor
    other = jaxmpl.fit(frame, "C(g, contr.treatment('low')) + c")
    beta, covariance = model.coef[:2], model.cov().iloc[:2, :2]
    statistic = beta @ np.linalg.inv(covariance) @ beta
    assert model.wald_test("g").iloc[0].tolist() == pytest.approx([statistic, 2, stats.chi2.sf(statistic, 2)])
    np.testing.assert_allclose(other.wald_test(), model.wald_test(), rtol=1e-6)
    assert model.wald_test().p["c"] == pytest.approx(model.summary().p["c"])
    # Changing the reference is a contrast.
    contrast = model.contrast({"g[T.mid]": 1, "g[T.low]": -1}, level=0.9)
    np.testing.assert_allclose(contrast.iloc[0], other.summary(0.9).iloc[1], rtol=1e-6)


def test_contrasts_may_be_names_weights_or_a_matrix_with_redundant_rows(factor):
    _, model = factor
    for what in (["g[T.low]", "g[T.mid]"], [{"g[T.low]": 2}, "g"], [[1, 0, 0], [1, -1, 0], [0, 1, 0]]):
        np.testing.assert_allclose(model.wald_test(what), model.wald_test("g"))
    for what, words in [
        ("gg", "Did you mean 'g'"),
        ({"d": 1}, "'d'"),
        ([1, 0], "one for each"),
        ({"c": 0}, "not all zero"),
    ]:
        with pytest.raises(DataError, match=words):
            model.wald_test(what)


@pytest.mark.parametrize("smoothing", ["auto", "reml"])
def test_the_likelihood_ratio_uses_the_larger_models_knots_and_smoothing(smoothing):
    model = jaxmpl.fit(samples.frame(), "a + b + c", smoothing=smoothing)
    data, solution = samples.simple(), model.solution
    heights = oracle.msplines(oracle.spline_knots(solution.basis)).c.diagonal()

    def penalty(theta):
        if smoothing == "reml":
            return model.smoothing * theta @ oracle.roughness(solution.basis.knots) @ theta
        logs = np.log(theta[:-1] * heights)
        return model.smoothing * logs @ oracle.log_roughness(solution.basis) @ logs

    def loss(z):
        beta, theta = np.r_[0, z[:2]], z[2:] ** 2
        return penalty(theta) - oracle.row_logliks(beta, theta, data, solution.basis).sum()

    def gradient(z):
        return np.array([loss(step).imag / 1e-30 for step in z + 1e-30j * np.eye(len(z))])

    theta = solution.params.theta
    least = optimize.minimize(loss, np.r_[solution.params.beta[1:], np.sqrt(theta + 1e-3)], jac=gradient).fun
    smaller = jaxmpl.fit(samples.frame(), "b + c", smoothing=smoothing)
    test = model.likelihood_ratio_test(smaller)
    assert test.statistic.item() == pytest.approx(2 * (model.loglik - penalty(theta) + least), abs=1e-5)
    assert test.df.item() == 1 and test.equals(smaller.likelihood_ratio_test(model))


def test_models_that_cannot_be_compared_are_refused(model, rich_model):
    frame = samples.frame()
    others = {
        "not nested": jaxmpl.fit(frame, "a + np.log(b)"),
        "different rows": jaxmpl.fit(frame[1:], "a + b"),
        "differ in `left`": jaxmpl.fit(frame[::-1], "a + b"),
        "wald_test": rich_model,
    }
    for words, other in others.items():
        with pytest.raises(DataError, match=words):
            model.likelihood_ratio_test(other)


def test_held_out_rows_are_scored_with_the_fits_centre_and_every_role(rich_model):
    solution, frame = rich_model.solution, samples.rich_frame(1)
    kept = (frame[["left", "right"]].replace(np.inf, 0).max(axis=1) < solution.basis.knots[-1]).to_numpy()
    data = samples.changed(samples.rich(1), center=solution.center)
    with np.errstate(all="ignore"):
        rows = oracle.row_logliks(solution.params.beta, solution.params.theta, data, solution.basis)
    kept = kept & (rows > -np.inf) & ~(np.isfinite(data.right) & (data.left > solution.basis.last_event))
    assert rich_model.log_likelihood(frame[kept]) == pytest.approx(data.weights[kept] @ rows[kept])
    assert rich_model.log_likelihood(samples.rich_frame()) == pytest.approx(rich_model.loglik)
    with pytest.raises(DataError, match="no value of 'e' in row 0"):
        rich_model.log_likelihood(frame.assign(e=frame.e.drop(0)))


def test_an_interaction_is_a_slope_for_each_level_and_aic_counts_the_effective_freedom():
    frame = samples.frame(exact=1)
    model = jaxmpl.fit(frame, "a * b", basis="piecewise", knots=0)
    x = sm.add_constant(pd.DataFrame({"a": frame.a, "b": frame.b, "a:b": frame.a * frame.b}))
    glm = sm.GLM(np.ones(120), x, sm.families.Poisson(), exposure=frame.left).fit(tol=1e-13)
    assert model.wald_test(["a", "a:b"]).p.item() == pytest.approx(
        glm.wald_test(np.eye(4)[[1, 3]], scalar=True).pvalue, 1e-4
    )
    assert model.aic == pytest.approx(glm.aic + 2 * np.log(frame.left).sum())

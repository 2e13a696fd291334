"""A law that is written outside the package fits, predicts, bootstraps, differentiates and runs in a batch."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from tests import mixtures, oracle
from tests.laws import two_classes
from tests.laws.two_classes import TwoClasses, simulate

FRAME = simulate(0)
NEW = pd.DataFrame({"a": [0.0, 0.5], "b": [1.0, -0.5]})
TIMES = np.array([0.5, 1.0, 2.5])
BASIS = jaxmpl.MSpline([0, 1, 4.0])
OPTIONS = {"family": TwoClasses(), "basis": BASIS, "smoothing": 1.0}


@pytest.fixture(scope="module")
def model():
    return jaxmpl.fit(FRAME, "a + b", entry="entry", **OPTIONS)


def observations(frame, weights=None):
    columns = {name: frame[name].to_numpy() for name in ("left", "right", "entry")}
    return jaxmpl.Observations(x=frame[["a", "b"]].to_numpy(), weights=weights, **columns)


def survival_at(position, model, frame, times):
    """From the flattened parameters, by SciPy's splines. The times have a row for each subject, or one for all."""
    beta, theta, (gap, log_odds) = np.split(position, [2, -2])
    baseline = oracle.msplines(BASIS).antiderivative()(np.minimum(times, 4)) @ theta
    risk = np.exp((frame[["a", "b"]].to_numpy() - model.solution.center) @ beta)
    return two_classes.survival(risk[:, None] * baseline, gap, log_odds)


def test_the_default_fit_finds_the_truth():
    solution = jaxmpl.fit(simulate(1, 4000), "a + b", entry="entry", family=TwoClasses()).solution
    own = [0, 1, -2, -1]
    errors = mixtures.flat(solution.params)[own] - [*two_classes.BETA, two_classes.GAP, two_classes.LOG_ODDS]
    standard_errors = np.sqrt(np.diagonal(solution.covariance)[own])
    assert (np.abs(errors) < 3 * standard_errors).all()
    assert (standard_errors < 0.3).all()


def test_its_likelihood_is_that_of_its_survival(model):
    rows = FRAME[FRAME["left"] < FRAME["right"]]
    times = rows[["entry", "left", "right"]].to_numpy()
    at_entry, at_left, at_right = survival_at(mixtures.flat(model.solution.params), model, rows, times).T
    chances = (at_left - np.where(np.isinf(rows["right"]), 0, at_right)) / at_entry
    assert model.log_likelihood(rows) == pytest.approx(np.log(chances).sum(), rel=1e-10)


@pytest.mark.parametrize("given", [0.0, 0.3])
def test_its_curve_is_its_own_and_has_the_delta_methods_error(model, given):
    def curve(position):
        survival = survival_at(position, model, NEW, np.append(given, TIMES))
        return (survival[:, 1:] / survival[:, :1]).ravel()

    table = model.predict(NEW, TIMES, given=given)
    assert_allclose(table["estimate"], curve(mixtures.flat(model.solution.params)), rtol=1e-9)
    assert_allclose(table["se"], mixtures.delta_se(curve, model.solution), rtol=1e-5)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_its_quantile_inverts_its_curve(model):
    medians = model.quantile(NEW[1:])["estimate"].to_numpy()
    assert_allclose(survival_at(mixtures.flat(model.solution.params), model, NEW[1:], medians), 0.5, rtol=1e-9)


def test_it_prints_its_parameters_and_is_not_saved(model, tmp_path):
    assert f"gap: {model.solution.params.extra['gap'][0]:.4g} (standard error" in str(model)
    with pytest.raises(jaxmpl.DataError, match="your own law, TwoClasses"):
        model.save(tmp_path / "model.json")


@pytest.mark.slow
def test_its_bootstrap_agrees_with_its_standard_errors(model):
    bootstrap = model.bootstrap(200, seed=0)
    assert_allclose(bootstrap.se, model.se, rtol=0.2)
    found = bootstrap.predict(NEW, TIMES)
    expected = model.predict(NEW, TIMES)
    assert_allclose(found["estimate"], expected["estimate"], rtol=1e-9)
    assert_allclose(found["se"], expected["se"], rtol=0.25)


@pytest.mark.slow
def test_its_gradient_through_the_fit_matches_differences():
    direction = np.random.default_rng(0).normal(size=len(FRAME))

    @jax.jit
    @jax.value_and_grad
    def gap(step):
        return jaxmpl.solve(observations(FRAME, 1 + step * direction), **OPTIONS).params.extra["gap"][0]

    assert float(gap(0.0)[1]) == pytest.approx(float(gap(1e-5)[0] - gap(-1e-5)[0]) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_a_batch_gives_each_fit():
    frames = [simulate(seed) for seed in range(3)]
    batch = jaxmpl.solve_many(list(map(observations, frames)), knots=8, family=TwoClasses())
    for index, frame in enumerate(frames):
        solution = jaxmpl.fit(frame, "a + b", entry="entry", knots=8, family=TwoClasses()).solution
        assert_allclose(batch.params.extra["gap"][index], solution.params.extra["gap"], rtol=1e-6)
        assert_allclose(batch.se[index], solution.se, rtol=1e-5)

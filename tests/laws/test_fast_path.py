"""The fast contraction gives what plain autodiff of the same likelihood gives."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from jaxmpl.engine.scaling import scaled_likelihood
from jaxmpl.laws.base import Law
from jaxmpl.laws.choice import checked_law
from jaxmpl.likelihood.censoring import classify
from jaxmpl.likelihood.rows import transition_log_likelihood
from tests.laws.cases import LAWS
from tests.laws.designs import ROLES, simulate
from tests.laws.test_contract import observations
from tests.laws.two_classes import TwoClasses
from tests.samples import rich

KEYWORDS = {name: law.solve_keywords for name, law in LAWS.items()} | {"two classes": {"family": TwoClasses()}}
# A frailty's fast path leaves out how its nodes move, which matters as much as the quadrature's own error.
TOLERANCES = {"gamma": 1e-4, "lognormal": 1e-4, "conditional": 1e-4}
QUICK = [("hazards", True), ("cure", False)]
SLOW = [("odds", False), ("two classes", True), ("gamma", True), ("lognormal", False), ("conditional", False)]


@pytest.mark.parametrize(
    ("name", "has_history"), [*QUICK, *(pytest.param(*case, marks=pytest.mark.slow) for case in SLOW)]
)
def test_the_score_and_the_information_are_those_of_plain_autodiff(name, has_history):
    case = LAWS.get(name, LAWS["hazards"])
    rows = simulate(case, ROLES)[:60]
    rng = np.random.default_rng(0)
    history = None
    if has_history:
        history = jaxmpl.History(np.arange(180) // 3, np.tile([0, 0.4, 1.1], 60), rng.normal(size=180))
    data = observations(case, rows, history=history)
    basis = jaxmpl.MSpline([0, 1, case.follow_up])

    @jax.jit
    def both_ways(data):
        law = checked_law(**KEYWORDS[name]).settled(classify(data), basis)
        objective = scaled_likelihood(law, classify(data), basis, data.n_strata)
        params = objective.params(jax.numpy.asarray(rng.uniform(0.3, 0.8, len(objective.lower))))
        assert law.has_fast_path
        arguments = objective.tiles, objective.pieces, params
        return law.expand(*arguments, store=True), law.expand_by_autodiff(*arguments)

    for fast, plain in zip(*both_ways(data), strict=True):
        assert_allclose(fast, plain, atol=TOLERANCES.get(name, 1e-11) * np.abs(plain).max(), equal_nan=False)


class WholeLikelihood(Law):
    """The ordinary model, with a `total` of its own, so that the fit cannot know that it is a sum over rows."""

    def log_likelihood(self, scalars, exact, interval):
        return transition_log_likelihood(self.family, scalars, exact, interval)

    def total(self, tiles, params):
        return super().total(tiles, params)


@pytest.mark.slow
def test_a_law_with_no_fast_path_reaches_the_same_fit():
    assert not WholeLikelihood().has_fast_path
    found = jaxmpl.solve(rich(), knots=3, covariance="robust", family=WholeLikelihood())
    expected = jaxmpl.solve(rich(), knots=3, covariance="robust")
    for name in ("se", "smoothing", "loglik", "edf"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7, err_msg=name)

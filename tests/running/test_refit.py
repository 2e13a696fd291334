"""A refit changes one thing about a fit, and agrees with a fresh fit that says the same in another way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from jaxmpl.engine.options import checked_options
from jaxmpl.running.refit import Refit
from jaxmpl.running.solve import solve_in_class
from tests.samples import changed, rich

DATA = rich()
RIDGE = jaxmpl.Penalty([0, 1], [[2.0, 1.0], [1.0, 2.0]], smoothing=3.0)


def fitted(data, smoothing="reml", solver=None, penalties=()):
    options = checked_options("mspline", 3, 3, smoothing, solver, "bayesian", penalties=penalties)
    return Refit(data, options, solve_in_class(data, options))


@pytest.mark.parametrize("solver", [None, pytest.param("newton-mi", marks=pytest.mark.slow)])
def test_a_held_coefficient_is_an_offset(solver):
    fit = fitted(DATA, solver=solver)
    refit = fit.at_same_smoothing().from_estimate().holding(0, -0.4)
    found = refit.solve()
    offset = DATA.offset - 0.4 * (DATA.x[:, 0] - DATA.center[0])
    as_offset = fitted(changed(DATA, x=DATA.x[:, 1:], center=DATA.center[1:], offset=offset), fit.earlier.smoothing)
    assert_allclose(found.params.beta, [-0.4, *as_offset.earlier.params.beta], rtol=1e-5)
    assert_allclose(found.se, [0, *as_offset.earlier.se], rtol=1e-5)
    assert refit.objective(found) == pytest.approx(as_offset.objective(as_offset.earlier), abs=1e-7)


def test_a_held_coefficient_stays_against_its_penalty_and_still_pulls_on_its_partner():
    refit = fitted(DATA, 0.1, penalties=[RIDGE]).holding(0, -2.0)
    solution = refit.solve()

    def objective(beta):
        params = jaxmpl.Params(beta, solution.params.theta)
        return float(jaxmpl.penalized_log_likelihood(params, DATA, solution.basis, 0.1, penalties=[RIDGE]))

    step = np.array([0, 1e-5, 0])
    assert solution.converged
    assert solution.params.beta[0] == pytest.approx(-2.0, rel=1e-12)
    assert abs(objective(solution.params.beta + step) - objective(solution.params.beta - step)) / 2e-5 < 1e-5
    assert refit.objective(solution) == pytest.approx(objective(solution.params.beta), rel=1e-10)


def test_an_added_penalty_joins_those_of_the_fit():
    added = jaxmpl.Penalty([2], [[1.0]], smoothing=20.0)
    found = fitted(DATA, penalties=[RIDGE]).with_penalty(added).solve()
    expected = fitted(DATA, penalties=[RIDGE, added]).earlier
    assert_allclose(found.params.beta, expected.params.beta, rtol=1e-9)
    assert_allclose(found.penalty_smoothing, [3.0, 20.0])

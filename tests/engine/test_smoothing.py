import numpy as np
import pytest

import jaxmpl
from jaxmpl.study.designs import DESIGNS
from tests import oracle
from tests.samples import changed, rich, simple


def imbalance(solution, data, k):
    """m - k - ν - 2λθ'Rθ."""
    position, hessian = oracle.flat(solution.params), oracle.penalty_hessian(solution)
    nu = np.trace(oracle.inverse_information(solution, data)[1] @ hessian)
    return np.size(solution.params.theta) - k * data.n_strata - nu - position @ hessian @ position


@pytest.mark.parametrize(("rule", "k"), [("reml", 2), pytest.param("marginal", 0, marks=pytest.mark.slow)])
def test_the_rule_holds_or_changes_sign_at_the_chosen_value(rule, k):
    outcomes = []
    for seed in range(60):
        data = simple(seed, exact=0)
        solution = jaxmpl.solve(data, smoothing=rule)
        assert solution.converged
        if abs(imbalance(solution, data, k)) < 1e-4:
            outcomes.append("root")
        elif solution.edf < 3 + 2.002 and imbalance(solution, data, k) > 0:
            outcomes.append("cap")
        else:
            nearby = [jaxmpl.solve(data, smoothing=solution.smoothing * factor) for factor in (0.999, 1.001)]
            assert imbalance(nearby[0], data, k) > 0 > imbalance(nearby[1], data, k)
            outcomes.append("jump")
    assert outcomes.count("root") > 15 and ("jump" if rule == "reml" else "cap") in outcomes


def test_strata_share_one_smoothing_value():
    data = rich()
    assert imbalance(jaxmpl.solve(data, smoothing="reml"), data, 2) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("rule", ["reml", "marginal"])
def test_a_linear_hazard_ends_converged_at_the_cap(rule):
    solutions = [jaxmpl.solve(DESIGNS["sim1"].sample(120, 0.1, seed), smoothing=rule) for seed in range(200)]
    assert all(solution.converged for solution in solutions)
    straightest = min(solutions, key=lambda solution: solution.edf)
    hazard = jaxmpl.hazard(straightest.params.theta, straightest.basis, np.linspace(0, 1.5, 4))
    assert np.abs(np.diff(hazard, 2)).max() < 2e-3 * hazard.max()


def test_a_root_just_short_of_the_cap_is_reached_in_few_iterations():
    data = DESIGNS["sim1"].sample(95, 0.0, 13092)
    solution = jaxmpl.solve(data, knots=5, smoothing="reml")
    assert solution.converged and solution.iterations < 30 and 3.001 < solution.edf < 3.01
    assert imbalance(solution, data, 2) == pytest.approx(0, abs=1e-8)


def test_the_rule_holds_with_a_million_weighted_subjects():
    for seed in range(10):
        data = simple(seed)
        heavy = changed(data, weights=np.full(len(data.left), 1e6 // len(data.left)))
        solution = jaxmpl.solve(heavy, knots=5, smoothing="reml")
        assert solution.converged and imbalance(solution, heavy, 2) == pytest.approx(0, abs=1e-4)


def test_an_enormous_given_value_gives_the_linear_hazard_with_its_standard_errors():
    data = simple()
    stiff = jaxmpl.solve(data, smoothing=1e14)
    line = jaxmpl.solve(data, jaxmpl.MSpline(np.asarray(stiff.basis.knots)[[0, -1]], order=2))
    assert stiff.converged and line.converged
    np.testing.assert_allclose(stiff.params.beta, line.params.beta, atol=1e-8)
    np.testing.assert_allclose(stiff.covariance[:3, :3], line.covariance[:3, :3], rtol=1e-5)


@pytest.mark.parametrize("rule", ["auto", "reml"])
def test_knots_of_very_uneven_spacing_converge(rule):
    for seed in range(20):
        data = simple(seed)
        assert jaxmpl.solve(changed(data, left=data.left**8, right=data.right**8), smoothing=rule).converged


def test_simulation_2_takes_at_most_20_iterations_on_average():
    solutions = [jaxmpl.solve(simple(seed, 500)) for seed in range(100)]
    assert all(solution.converged for solution in solutions)
    assert np.mean([solution.iterations for solution in solutions]) <= 20

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, special

import jaxmpl
from jaxmpl.engine.adaptive import POWERS
from jaxmpl.runtime.arrays import replace_fields
from jaxmpl.study import DESIGNS
from tests import oracle
from tests.samples import changed, rich, simple

KNOTS, WEIGHTS = np.array([0, 1, 1.5, 4.0]), np.array([0.1, 1, 7.0])
STEEP = dataclasses.replace(DESIGNS["falling"], beta=(-0.5, 0.5, 0), covariates=lambda rng, n: rng.normal(size=(n, 3)))


@pytest.mark.parametrize("basis", [jaxmpl.MSpline(KNOTS), jaxmpl.MSpline(KNOTS, 4), jaxmpl.Gaussian(KNOTS)])
def test_weights_multiply_the_roughness_of_each_interval(basis):
    theta = np.cos(np.arange(basis.size)) + 1
    times = np.linspace(KNOTS[:-1] + 1e-9, KNOTS[1:] - 1e-9, 2001)
    curve = np.asarray(jax.jit(jaxmpl.hazard)(theta, basis, times))
    step = times[1] - times[0]
    bend = np.gradient(np.gradient(curve, axis=0, edge_order=2), axis=0, edge_order=2) / step**2
    expected = WEIGHTS @ (integrate.simpson(bend**2, axis=0) * step)
    assert jax.jit(jaxmpl.penalty)(theta, replace_fields(basis, roughness_weights=WEIGHTS)) == pytest.approx(
        expected, rel=1e-4
    )


def test_a_step_pays_the_geometric_mean_of_the_weights_beside_it():
    basis = jaxmpl.PiecewiseConstant(KNOTS, roughness_weights=WEIGHTS)
    assert jaxmpl.penalty(np.array([1, 3, 2.0]), basis) == pytest.approx(4 * 0.1**0.5 + 7**0.5)


def log_marginal(solution, data):
    """Laplace's approximation from the oracle's matrices, with a normal tail for each held coefficient."""
    position, hessian = oracle.flat(solution.params), oracle.penalty_hessian(solution)
    knots, free = np.asarray(solution.basis.knots), position != 0
    information = oracle.information(position, data, knots) + hessian
    slope = (hessian @ position - data.weights @ oracle.row_scores(position, data, knots))[~free]
    cross = information[np.ix_(free, ~free)]
    inner = information[np.ix_(free, free)]
    curvature = np.diagonal(information[np.ix_(~free, ~free)] - cross.T @ np.linalg.solve(inner, cross))
    held = np.log(special.erfcx(slope / np.sqrt(2 * curvature)) / 2 / np.sqrt(curvature)).sum()
    prior = np.log(np.linalg.eigvalsh(hessian)[5:]).sum()
    return solution.loglik + (prior - position @ hessian @ position - np.linalg.slogdet(inner)[1]) / 2 + held


def test_the_power_with_the_highest_marginal_likelihood_is_chosen_and_solved_exactly():
    chosen = []
    for data in [*(STEEP.sample(120, 0.25, seed) for seed in range(2)), *map(simple, range(2))]:
        found = jaxmpl.solve(data, smoothing="adaptive")
        knots = np.asarray(found.basis.knots)
        assert found.converged and len(knots) == 12 and oracle.kkt_violation(found, data) < 1e-7
        middle, scores = (knots[1:] + knots[:-1]) / 2, {}
        for power in POWERS:
            weights = middle**power / np.exp(np.log(middle**power).mean())
            candidate = jaxmpl.solve(data, jaxmpl.MSpline(knots, roughness_weights=weights))
            scores[power] = log_marginal(candidate, data) - power**2 / 8
            if np.allclose(weights, found.basis.roughness_weights):
                chosen.append(power)
                np.testing.assert_allclose(found.params.beta, candidate.params.beta, atol=1e-6)
        assert scores[chosen[-1]] > max(scores.values()) - 0.15
    assert len(chosen) == 4 and min(chosen[:2]) > 0 and min(chosen[2:]) <= 0


def test_the_unit_of_time_changes_nothing_and_failure_is_a_status():
    data = STEEP.sample(120, 0.25, 0)
    years, seconds = (
        jaxmpl.solve(changed(data, left=data.left * unit, right=data.right * unit), smoothing="adaptive")
        for unit in (1, 3e7)
    )
    np.testing.assert_allclose(seconds.params.beta, years.params.beta, atol=1e-7)
    assert (
        jaxmpl.solve(changed(data, right=data.right + np.inf), smoothing="adaptive").status == jaxmpl.Status.NO_EVENTS
    )
    assert not jaxmpl.solve(changed(data, x=data.x[:, [0, 1, 1]]), smoothing="adaptive").converged


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["mspline", "gaussian"])
def test_with_strata_and_entry_in_a_batch(basis):
    sets = [rich(seed) for seed in range(4)]
    batch, single = (
        jaxmpl.solve_many(sets, basis, smoothing="adaptive"),
        jaxmpl.solve(sets[3], basis, smoothing="adaptive"),
    )
    assert batch.converged.all()
    np.testing.assert_allclose(batch.params.beta[3], single.params.beta, atol=1e-7)
    gradient = jax.jit(jax.grad(jaxmpl.penalized_log_likelihood))(
        single.params, sets[3], single.basis, single.smoothing
    )
    assert np.abs(gradient.theta * single.params.theta).max() < 1e-5


def test_a_basis_with_a_penalty_of_its_own_is_refused():
    class Ridge(jaxmpl.MSpline):
        def roughness_root(self):
            return np.eye(self.size)

    with pytest.raises(jaxmpl.DataError, match="own `roughness_root`"):
        jaxmpl.solve(simple(), Ridge([0, 9]), smoothing="adaptive")

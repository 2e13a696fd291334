import jax
import numpy as np
import pytest

import jaxmpl
from jaxmpl.engine.options import checked_options
from jaxmpl.engine.prepare import prepare
from jaxmpl.likelihood.params import flatten
from jaxmpl.optimize import loop
from tests import oracle
from tests.samples import simple

KNOTS = np.array([0, 0.4, 0.6, 0.9, 5.0])


@jax.jit
def newton_mi_proposals(data, smoothing):
    """The start and the next 80 proposals in the user's units, before the engine can refuse any."""
    solver = jaxmpl.NewtonMI()
    prepared = prepare(data, checked_options("mspline", KNOTS, 3, smoothing, solver, "bayesian"))
    task, start, scale = prepared.task, prepared.start, flatten(prepared.objective.units.params)
    state = loop.begin(task, solver, start)
    return jax.lax.scan(lambda state, _: (loop.advance(task, solver, state), state.trial * scale), state, length=81)[1]


@pytest.mark.parametrize("smoothing", [0.0, 0.01, 100.0])
@pytest.mark.parametrize("seed", range(3))
def test_newton_mi_never_lowers_the_objective(seed, smoothing):
    data, rough = simple(seed), oracle.roughness(KNOTS)
    path = np.asarray(newton_mi_proposals(data, smoothing))
    values = [oracle.row_logliks(z[:3], z[3:], data, KNOTS).sum() - smoothing * z[3:] @ rough @ z[3:] for z in path]
    assert (path[:, 3:] >= 0).all()
    assert np.diff(values).min() > -1e-9 and values[-1] > values[0] + 1


def test_newton_mi_takes_the_papers_multiplicative_step():
    data = simple()
    before, after = np.asarray(newton_mi_proposals(data, 1e-3))[2:4]
    beta, theta = after[:3], before[3:]
    integral, risk = oracle.msplines(KNOTS).antiderivative(), np.exp((data.x - data.center) @ beta)
    interval = (data.left < data.right) & np.isfinite(data.right)
    left, right = (np.exp(-risk * (integral(t) @ theta)) for t in (data.left, np.where(interval, data.right, 5)))
    pull = 2e-3 * oracle.roughness(KNOTS) @ theta
    d = (risk * np.where(interval, left / (left - right), 1)) @ integral(data.left) + np.maximum(pull, 0)
    gradient = oracle.row_scores(np.r_[beta, theta], data, KNOTS).sum(axis=0)[3:] - pull
    # ξ is the solver's to choose; it shows only in the coefficients whose d is tiny.
    np.testing.assert_allclose((after[3:] - theta)[:4], (theta * gradient / d)[:4], rtol=1e-3)


@pytest.mark.parametrize("smoothing", [1e-3, pytest.param("reml", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "solver",
    [pytest.param(jaxmpl.NewtonMI(), marks=pytest.mark.slow), jaxmpl.LBFGS()],
    ids=["newton_mi", "lbfgs"],
)
def test_every_solver_reaches_the_same_kkt_point(solver, smoothing):
    for data in map(simple, range(3)):
        solution = jaxmpl.solve(data, smoothing=smoothing, solver=solver)
        assert solution.converged and oracle.kkt_violation(solution, data) < 1e-7
        np.testing.assert_allclose(solution.params.beta, jaxmpl.solve(data, smoothing=smoothing).params.beta, atol=1e-6)
        np.testing.assert_allclose(solution.covariance, oracle.inverse_information(solution, data)[1], 1e-4, 1e-8)


def test_tiny_steps_under_heavy_smoothing_are_not_called_convergence():
    solution = jaxmpl.solve(simple(), smoothing=1e9, solver=jaxmpl.NewtonMI(max_iterations=300))
    assert solution.status == jaxmpl.Status.MAX_ITERATIONS and solution.iterations == 300


class Blinded(jaxmpl.Newton):
    def step(self, objective, current, state):
        return super().step(objective, current._replace(newton_step=current.newton_step * np.nan), state)


def test_newton_falls_back_on_alternating_steps_when_the_joint_step_is_useless():
    data = simple()
    solution = jaxmpl.solve(data, knots=KNOTS, smoothing=0, solver=Blinded(max_iterations=400))
    beta = np.asarray(solution.params.beta)
    assert solution.status == jaxmpl.Status.MAX_ITERATIONS
    assert beta[1] < -0.2 and beta[2] > 0.1


@pytest.mark.parametrize("settings", [{"tolerance": -1}, {"max_iterations": 2.5}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(jaxmpl.DataError, match=next(iter(settings))):
        jaxmpl.Newton(**settings)

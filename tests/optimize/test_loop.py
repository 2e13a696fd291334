"""The optimizer alone, on functions that have nothing to do with survival."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxmpl
from jaxmpl.optimize import loop
from jaxmpl.optimize.maximum import finish
from jaxmpl.optimize.objective import Expansion, Groups, Objective, stack_penalties


class Function(Objective):
    function: Callable = eqx.field(static=True)
    data: jax.Array

    def unpenalized(self, position):
        return self.function(position, self.data)

    def expand(self, position, store=False):
        return Expansion(*jax.value_and_grad(self.unpenalized)(position), -jax.hessian(self.unpenalized)(position))


@eqx.filter_jit
def maximum(function, data, start, lower, root, stiffness, solver):
    penalties = stack_penalties([(root, np.arange(len(start))[None])], len(start))
    objective = Function(lower, penalties, jnp.ones(1), Groups(), function, data)
    task, first = (
        loop.Task(objective, None, jnp.ones(())),
        loop.Start(start, jnp.log(stiffness), jnp.int32(loop.RUNNING)),
    )
    return finish(objective, loop.run(task, solver, loop.begin(task, solver, first)))


def unpenalized(function, start, lower, solver=None):
    arrays = (np.array(part, float) for part in (0, start, lower, np.zeros((0, len(start))), [1]))
    return maximum(function, *arrays, solver or jaxmpl.Newton())


def banana(position, data):
    return -100 * (position[1] - position[0] ** 2) ** 2 - (1 - position[0]) ** 2


def two_humps(position, data):
    return -((position[0] ** 2 - 1) ** 2) - position[1] ** 2


@given(st.floats(-3, 3), st.floats(-3, 3))
def test_rosenbrocks_valley_is_followed_to_its_end_from_anywhere(x, y):
    found, ending = unpenalized(banana, [x, y], [-np.inf, -np.inf])
    assert ending.status == loop.CONVERGED
    np.testing.assert_allclose(found.position, 1, atol=1e-9)
    np.testing.assert_allclose(found.inverse, np.linalg.inv(optimize.rosen_hess([1, 1])), rtol=1e-4)


@pytest.mark.parametrize("solver", [jaxmpl.Newton(), jaxmpl.NewtonMI(), jaxmpl.LBFGS()], ids=type)
def test_every_solver_lands_exactly_on_a_bound_that_is_not_zero(solver):
    found, ending = unpenalized(banana, [3, 0], [1.5, -np.inf], solver)
    assert ending.status == loop.CONVERGED and found.position[0] == 1.5
    np.testing.assert_allclose([found.position[1], *ending.multipliers], [2.25, 1, 0], atol=1e-4)


def test_a_start_where_the_function_is_convex_leads_to_a_maximum_and_a_saddle_is_not_called_one():
    found, ending = unpenalized(two_humps, [0.01, 1], [-np.inf, -np.inf])
    assert ending.status == loop.CONVERGED
    np.testing.assert_allclose(found.position, [1, 0], atol=1e-9)
    assert unpenalized(two_humps, [0, 1], [-np.inf, -np.inf])[1].status == loop.UNDETERMINED
    assert unpenalized(two_humps, [0, 1], [-5, -np.inf])[1].status == loop.STALLED


def quadratic(position, data):
    return position @ data[0] - position @ data[1:] @ position / 2


@given(st.integers(0, 10**6), st.floats(2, 12))
def test_a_maximum_that_only_the_penalty_makes_is_found_with_its_undamped_inverse(seed, digits):
    rng, root = np.random.default_rng(seed), np.diff(np.eye(6), axis=0)
    # The function curves upward along the roughest shape, by far more than it curves down along any.
    rough = (-1.0) ** np.arange(6)
    information, pull = np.diag(rng.uniform(1, 2, 6)) - 3 * np.outer(rough, rough), rng.uniform(1, 2, 6)
    stiffness = np.array([10**digits])
    found, ending = maximum(
        quadratic, np.vstack([pull, information]), np.ones(6), np.zeros(6), root, stiffness, jaxmpl.Newton()
    )
    # In the coordinates of the level and the differences, the stiff penalty swamps nothing.
    to_position = np.linalg.inv(np.vstack([np.ones(6), root]))
    inner = to_position.T @ information @ to_position + np.diag(np.r_[0, stiffness.repeat(5)])
    inverse = to_position @ np.linalg.inv(inner) @ to_position.T
    assert ending.status == loop.CONVERGED and ending.iterations < 4
    np.testing.assert_allclose(found.position, inverse @ pull, rtol=1e-8)
    np.testing.assert_allclose(found.inverse[:6, :6], inverse, rtol=1e-8)

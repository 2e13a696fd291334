"""No product is left to a GPU's TF32, in any array function or its derivatives. `test_h100` checks each kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpl
from jaxmpl.runtime.arrays import replace_fields
from tests import samples
from tests.gpu.products import products, unguarded

DATA, TIMES = samples.simple(), np.array([0.5, 1.0])
KNOTS = np.array([0, 0.3, 0.6, 1, 1.5, 3])
BASIS = jaxmpl.MSpline(KNOTS)
CLUSTERED = samples.changed(DATA, cluster=np.arange(120) // 3)
TRACKED = jaxmpl.Observations(
    DATA.left, DATA.right, DATA.x[:, :2], history=jaxmpl.History(np.arange(120), np.zeros(120), DATA.x[:, 2])
)


def theta(scale):
    return scale * jnp.ones(BASIS.size)


def params(scale, **extra):
    return jaxmpl.Params(scale * jnp.ones(3), theta(scale), {name: scale * jnp.ones(1) for name in extra})


def baseline(scale):
    return replace_fields(jaxmpl.BaselineHazard(BASIS), log_theta=theta(scale))


def with_mean(scale):
    return jaxmpl.Observations(DATA.left, DATA.right, scale * DATA.x, weights=scale * DATA.weights)


# Each is a function of one number, which scales its arrays.
FUNCTIONS = {
    "log_likelihood": lambda scale: jaxmpl.log_likelihood(params(scale), DATA, BASIS),
    "with a history": lambda scale: jaxmpl.log_likelihood(params(scale), TRACKED, BASIS),
    "with a frailty": lambda scale: jaxmpl.log_likelihood(params(scale, frailty=1), CLUSTERED, BASIS, frailty="gamma"),
    "with a cure": lambda scale: jaxmpl.log_likelihood(params(scale, cure=1), DATA, BASIS, cure=True),
    "penalized_log_likelihood": lambda scale: jaxmpl.penalized_log_likelihood(params(scale), DATA, BASIS, scale),
    "row_log_likelihood": lambda scale: jaxmpl.row_log_likelihood(scale * DATA.x[:, 0], theta(scale), DATA, BASIS),
    "penalty": lambda scale: jaxmpl.penalty(theta(scale), BASIS),
    "hazard": lambda scale: jaxmpl.hazard(theta(scale), BASIS, scale * TIMES),
    "cumulative_hazard": lambda scale: jaxmpl.cumulative_hazard(theta(scale), BASIS, scale * TIMES),
    "survival": lambda scale: jaxmpl.survival(theta(scale), BASIS, scale * TIMES, family="odds"),
    "BaselineHazard": lambda scale: baseline(scale).log_likelihood(0.0, DATA) + baseline(scale).penalty(),
    "Observations": lambda scale: with_mean(scale).center,
    "place_basis": lambda scale: jaxmpl.place_basis(with_mean(scale), smoothing="auto").roughness(),
    "analytic.score": lambda scale: jaxmpl.analytic.score(params(scale), DATA, BASIS, scale),
    "analytic.hessian": lambda scale: jaxmpl.analytic.hessian(params(scale), DATA, BASIS, scale),
}


def for_cuda(function):
    return jax.jit(function).trace(np.float32(1)).lower(lowering_platforms=("cuda",))


def with_gradient(function):
    return jax.value_and_grad(lambda scale: sum(jnp.sum(leaf) for leaf in jax.tree.leaves(function(scale))))


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def test_a_users_own_product_is_seen_and_left_as_it_is():
    program = for_cuda(lambda scale: jaxmpl.hazard(theta(scale), BASIS, TIMES) @ (scale * TIMES))
    assert len(unguarded(program)) == 1 < len(products(program))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_and_its_gradient(name):
    program = for_cuda(with_gradient(FUNCTIONS[name]))
    assert products(program)
    assert unguarded(program) == []


@pytest.mark.parametrize("kind", samples.BASES)
def test_the_methods_of_a_basis(kind):
    def methods(scale):
        basis = jax.tree.map(lambda leaf: scale * leaf, jaxmpl.place_basis(DATA, kind))
        return basis.values(TIMES), basis.integrals(TIMES), basis.roughness_root(), basis.roughness()

    program = for_cuda(with_gradient(methods))
    assert products(program)
    assert unguarded(program) == []


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_fit_its_methods_and_their_derivatives(order):
    def figure(scale):
        data = with_mean(scale)
        solution = jaxmpl.solve(data)
        return solution.se[0] + solution.linear_predictor(data.x)[0] + solution.log_likelihood(data)

    # The guard must hold against the user's own setting too.
    with jax.default_matmul_precision("tensorfloat32"):
        program = for_cuda(jax.grad(figure) if order == 1 else jax.hessian(figure))
    assert len(products(program)) > 100
    assert unguarded(program) == []


def test_a_named_family_serves_one_precision_after_the_other():
    """JAX remembers the type of a NumPy array that it has traced, and every model shares a named family."""

    def survival(scale):
        return jaxmpl.survival(theta(scale), BASIS, scale * jnp.ones(2), family="odds")

    in_float64 = jax.jit(survival)
    with jax.enable_x64(True):
        expected = in_float64(1.0)
    np.testing.assert_allclose(jax.jit(survival)(np.float32(1)), expected, rtol=1e-5)

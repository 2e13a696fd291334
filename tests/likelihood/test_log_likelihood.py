import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from tests import oracle
from tests.samples import changed, rich, simple

KNOTS = np.array([0, 0.3, 0.6, 1.0, 6.0])
BASIS = jaxmpl.MSpline(KNOTS)
PARAMS = jaxmpl.Params(np.array([0.5, -0.4, 0.2]), np.array([0.02, 0.1, 0.3, 1.0, 2.0, 1.0]))
loglik = jax.jit(jaxmpl.log_likelihood)


@given(st.integers(0, 10**6))
def test_likelihood_equals_the_papers_form(seed):
    data, rng = rich(seed), np.random.default_rng(seed)
    params = jaxmpl.Params(rng.normal(0, 0.3, 3), rng.uniform(0.01, 1, (2, 6)))
    expected = data.weights @ oracle.row_logliks(params.beta, params.theta, data, KNOTS)
    assert loglik(params, data, BASIS) == pytest.approx(expected, rel=1e-9)


def test_the_objective_subtracts_lambda_times_the_roughness():
    data, rough = simple(), PARAMS.theta @ oracle.roughness(KNOTS) @ PARAMS.theta
    expected = oracle.row_logliks(PARAMS.beta, PARAMS.theta, data, KNOTS).sum() - 0.3 * rough
    assert jax.jit(jaxmpl.penalized_log_likelihood)(PARAMS, data, BASIS, 0.3) == pytest.approx(expected)


@pytest.mark.parametrize("width", [1e-14, 1e-12, 1e-8])
def test_a_narrow_interval_is_the_density_times_its_width(width):
    exact = simple(exact=1)
    narrow = changed(exact, right=exact.right * (1 + width))
    expected = oracle.row_logliks(PARAMS.beta, PARAMS.theta, exact, KNOTS) + np.log(narrow.right - narrow.left)
    assert loglik(PARAMS, narrow, BASIS) == pytest.approx(expected.sum(), abs=1e-5)


def test_an_interval_far_in_the_tail_does_not_underflow():
    data = jaxmpl.Observations([900.0], [901.0], None)
    value = loglik(jaxmpl.Params([], [1.0]), data, jaxmpl.PiecewiseConstant([0, 1000]))
    assert value == pytest.approx(-900 + np.log(1 - np.exp(-1)))


def test_weight_zero_leaves_out_even_a_row_of_nonsense():
    data = simple()
    weights = (np.arange(120) >= 3) * 1.0
    spoilt = changed(
        data,
        left=np.r_[np.nan, -1, 99, data.left[3:]],
        x=np.where(weights[:, None] > 0, data.x, np.nan),
        weights=weights,
    )
    kept = jaxmpl.Observations(data.left[3:], data.right[3:], data.x[3:])
    assert loglik(PARAMS, spoilt, BASIS) == pytest.approx(
        oracle.row_logliks(PARAMS.beta, PARAMS.theta, kept, KNOTS).sum()
    )
    assert np.isnan(loglik(PARAMS, changed(spoilt, weights=None), BASIS))


def test_derivatives_are_finite_with_open_ends_padding_and_theta_at_zero():
    data = simple()
    # The padded rows are exact events at time 0, where this hazard is zero.
    pad = np.arange(120) < 10
    data = changed(data, left=np.where(pad, 0, data.left), right=np.where(pad, 0, data.right), weights=1.0 * ~pad)
    params = jaxmpl.Params(PARAMS.beta, PARAMS.theta * (np.arange(6) > 0))
    gradients = jax.jit(jax.grad(jaxmpl.log_likelihood, argnums=(0, 1, 2)))(params, data, BASIS)
    hessian = jax.jit(jax.hessian(jaxmpl.log_likelihood))(params, data, BASIS)
    assert all(jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((gradients, hessian)))


def test_the_centre_is_the_weighted_mean():
    data = rich()
    np.testing.assert_allclose(data.center, np.average(data.x, axis=0, weights=data.weights))


@pytest.mark.parametrize(
    "fields",
    [
        {"right": [1.0]},
        {"x": np.ones((3, 120))},
        {"weights": "heavy"},
        {"strata": np.full(120, -1)},
        {"center": [1, 2]},
    ],
)
def test_misshapen_arrays_are_refused_by_name(fields):
    with pytest.raises(jaxmpl.DataError, match=next(iter(fields))):
        changed(simple(), **fields)

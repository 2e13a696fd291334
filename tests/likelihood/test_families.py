import decimal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmpl
from tests import oracle
from tests.samples import Logarithmic, changed, rich, simple

KNOTS = np.array([0, 0.3, 0.6, 1.0, 6.0])
BASIS = jaxmpl.MSpline(KNOTS)
PARAMS = jaxmpl.Params(np.array([0.5, -0.4, 0.2]), np.array([0.02, 0.1, 0.3, 1.0, 2.0, 1.0]))
FAMILIES = [jaxmpl.Transformation, lambda r: Logarithmic(np.asarray(r))]
loglik = jax.jit(jaxmpl.log_likelihood)


@pytest.mark.parametrize("family", FAMILIES, ids=["built in", "own"])
@given(seed=st.integers(0, 10**6), r=st.floats(0.01, 8))
def test_the_likelihood_is_that_of_the_survival_function(family, seed, r):
    data, rng = rich(seed), np.random.default_rng(seed)
    params = jaxmpl.Params(rng.normal(0, 0.3, 3), rng.uniform(0.01, 1, (2, 6)))
    expected = data.weights @ oracle.row_logliks(params.beta, params.theta, data, KNOTS, r)
    assert loglik(params, data, BASIS, family(r)) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("family", FAMILIES, ids=["built in", "own"])
@given(r=st.floats(-9, 1), u=st.floats(-9, 6), d=st.floats(-15, 3))
def test_an_increment_does_not_cancel(family, r, u, d):
    r, u, d = 10**r, 10**u, 10**d
    with decimal.localcontext(prec=60):
        exact = [decimal.Decimal(value) for value in (r, u, d)]
        expected = ((1 + exact[0] * (exact[1] + exact[2])).ln() - (1 + exact[0] * exact[1]).ln()) / exact[0]
    found = jax.jit(lambda family, u, d: family.increment(u, d))(family(r), u, d)
    assert found == pytest.approx(float(expected), rel=1e-9, abs=0)


@pytest.mark.parametrize("family", FAMILIES, ids=["built in", "own"])
@pytest.mark.parametrize("r", [1e-8, 1.0])
def test_an_interval_a_billionth_wide_is_the_density_times_its_width_in_value_and_derivatives(family, r):
    exact = simple(exact=1)
    narrow = changed(exact, right=exact.right + 1e-9)
    value, score = jax.jit(jax.value_and_grad(jaxmpl.log_likelihood))(PARAMS, narrow, BASIS, family(r))
    # At r = 1e-8 the oracle's power loses more digits than proportional hazards differs by.
    arguments = exact, KNOTS, round(r)
    expected = oracle.row_logliks(PARAMS.beta, PARAMS.theta, *arguments) + np.log(narrow.right - narrow.left)
    assert value == pytest.approx(expected.sum(), abs=1e-5)
    np.testing.assert_allclose(oracle.flat(score), oracle.row_scores(oracle.flat(PARAMS), *arguments).sum(0), 1e-5)


def test_the_derivative_in_r_holds_at_zero():
    u = np.array([1e-3, 1.0, 30.0])
    slopes = jax.jacfwd(lambda r: jaxmpl.Transformation(r).transform(u))
    for r in (0.0, 1e-13):
        np.testing.assert_allclose(slopes(r), -(u**2) / 2, rtol=1e-9)


@pytest.mark.parametrize("family", [*FAMILIES, lambda r: "odds"], ids=["built in", "own", "named"])
def test_proportional_odds_with_linear_odds_is_the_log_logistic_distribution(family):
    times, arguments = np.array([0, 0.5, 3, 40]), ([2.0], jaxmpl.PiecewiseConstant([0, 10]))
    curves = [
        curve(*arguments, times, 0.3, family(1.0))
        for curve in (jaxmpl.survival, jaxmpl.hazard, jaxmpl.cumulative_hazard)
    ]
    law = stats.fisk(1, scale=np.exp(-0.3) / 2)
    np.testing.assert_allclose(curves, [law.sf(times), law.pdf(times) / law.sf(times), -law.logsf(times)], rtol=1e-12)


def test_the_inverse_of_a_users_transform_is_found_and_is_infinite_past_its_limit():
    class Bounded(jaxmpl.Family):
        def transform(self, u):
            return -2 * jnp.expm1(-u / 2)

    values = np.array([0, 1e-12, 0.5, 1.99, 2.5])
    np.testing.assert_allclose(Bounded().inverse(jnp.array(values)), [*-2 * np.log1p(-values[:4] / 2), np.inf], 1e-12)


@pytest.mark.parametrize("parent", [jaxmpl.Transformation, jaxmpl.ProportionalHazards])
def test_a_subclass_with_its_own_transform_inherits_no_shortcut(parent):
    class Own(parent):
        def transform(self, u):
            return jnp.log1p(3 * u) / 3

    data = rich()
    expected = data.weights @ oracle.row_logliks(PARAMS.beta, np.tile(PARAMS.theta, 2), data, KNOTS, 3)
    assert loglik(jaxmpl.Params(PARAMS.beta, np.tile(PARAMS.theta, 2)), data, BASIS, Own()) == pytest.approx(expected)
    assert Own().inverse(jnp.array(1.0)) == pytest.approx(np.expm1(3) / 3)


@pytest.mark.parametrize("r", [-1, np.nan, np.inf, [1, 2], "odds"])
def test_a_bad_r_is_refused(r):
    with pytest.raises(jaxmpl.DataError, match="`r`"):
        jaxmpl.Transformation(r)

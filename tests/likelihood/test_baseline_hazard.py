import equinox as eqx
import jax
import numpy as np
import optax
import pytest

import jaxmpl
from tests import oracle
from tests.samples import rich, simple

KNOTS = np.array([0, 0.4, 0.7, 1, 5])


def test_rows_of_the_loss_take_any_linear_predictor():
    data, theta, beta = rich(), np.random.default_rng(0).uniform(0.1, 1, (2, 6)), np.array([0.5, -0.4, 0.2])
    baseline = jaxmpl.BaselineHazard(jaxmpl.MSpline(KNOTS), theta)
    found = eqx.filter_jit(baseline.log_likelihood)((data.x - data.center) @ beta, data)
    np.testing.assert_allclose(found, data.weights * oracle.row_logliks(beta, theta, data, KNOTS), rtol=1e-9)
    expected = np.exp(-np.exp(0.3) * theta @ oracle.msplines(KNOTS).antiderivative()([0.5, 2]).T)
    np.testing.assert_allclose(baseline.survival([0.5, 2], 0.3), expected)


def test_training_keeps_the_hazard_positive_and_the_knots_still_and_nears_the_optimum():
    data = simple()
    best = jaxmpl.solve(data, knots=KNOTS, smoothing=1e-2)
    model, optimizer = jaxmpl.BaselineHazard(jaxmpl.MSpline(KNOTS)), optax.adamw(0.1, weight_decay=1e-3)

    def loss(model):
        return 1e-2 * model.penalty() - model.log_likelihood(best.linear_predictor(data.x), data).sum()

    def step(carry, _):
        model, state = carry
        updates, state = optimizer.update(jax.grad(loss)(model), state, model)
        return (optax.apply_updates(model, updates), state), model.theta

    (model, _), path = jax.lax.scan(step, (model, optimizer.init(model)), length=2000)
    assert (best.params.theta == 0).any() and (path > 0).all()
    np.testing.assert_array_equal(model.basis.knots, KNOTS)
    np.testing.assert_allclose(
        model.hazard([0.5, 1.0]), jaxmpl.hazard(best.params.theta, best.basis, [0.5, 1]), rtol=0.02
    )


def test_a_column_of_predictors_is_refused_rather_than_broadcast():
    with pytest.raises(jaxmpl.DataError, match="one value a row"):
        jaxmpl.BaselineHazard(jaxmpl.MSpline(KNOTS)).log_likelihood(np.zeros((120, 1)), simple())

"""The likelihoods of frailty and cure models, against SciPy."""

import jax
import numpy as np
import pytest

import jaxmpl
from jaxmpl import Cure, DataError, Frailty, Params
from tests import mixtures, oracle, samples

KNOTS = np.array([0, 0.5, 1.5, 8.0])
BASIS, THETA = jaxmpl.MSpline(KNOTS), np.random.default_rng(0).uniform(0.2, 1, (2, 5))
SHARED = mixtures.arrays(mixtures.shared_frame(), strata=True)
CURED = mixtures.arrays(mixtures.cured_frame(), strata=True, cure_x=mixtures.cured_frame()[["a", "b"]])


@pytest.mark.parametrize(
    ("frailty", "count", "limit"),
    [
        (Frailty("gamma"), 150, 2e-5),
        (Frailty("lognormal"), 150, 1e-6),
        pytest.param(Frailty("gamma", nodes=48), 500, 1e-7, marks=pytest.mark.slow),
    ],
)
def test_a_clusters_likelihood_is_that_of_adaptive_quadrature(frailty, count, limit):
    assert mixtures.quadrature_errors(frailty, count).max() < limit


@pytest.mark.parametrize(("distribution", "r"), [("lognormal", 1), pytest.param("gamma", 0, marks=pytest.mark.slow)])
def test_the_frailty_likelihood_and_its_score_with_every_role_and_at_no_variance(distribution, r):
    family = jaxmpl.Transformation(r) if r else "hazards"
    both = jax.jit(jax.value_and_grad(lambda p: jaxmpl.log_likelihood(p, SHARED, BASIS, family, frailty=distribution)))

    def expected(position):
        return mixtures.cluster_logliks(position, SHARED, KNOTS, distribution, r).sum()

    for sd in (0.9, -0.9):
        params = Params([0.5, -0.3], THETA, {"frailty": [sd]})
        value, score = both(params)
        assert value == pytest.approx(expected(mixtures.flat(params)), abs=1e-5)
        np.testing.assert_allclose(mixtures.flat(score), mixtures.jacobian(expected, mixtures.flat(params)), atol=2e-4)
    params = Params([0.5, -0.3], THETA, {"frailty": [0.0]})
    value, score = both(params)
    assert value == pytest.approx(SHARED.weights @ oracle.row_logliks(params.beta, THETA, SHARED, KNOTS, r), abs=1e-5)
    plain = SHARED.weights @ oracle.row_scores(oracle.flat(params), SHARED, KNOTS, r)
    np.testing.assert_allclose(mixtures.flat(score), [*plain, 0], atol=1e-5)


@pytest.mark.parametrize("r", [0, pytest.param(0.5, marks=pytest.mark.slow)])
def test_the_cure_likelihood_and_its_score_with_every_role_and_any_horizon(r):
    params, family = (
        Params([0.5, -0.3], THETA, {"cure": [0.4, 0.7, -0.2]}),
        jaxmpl.Transformation(r) if r else "hazards",
    )
    both = jax.jit(jax.value_and_grad(lambda p, cure: jaxmpl.log_likelihood(p, CURED, BASIS, family, cure=cure)))
    earliest = CURED.left[np.isfinite(CURED.right)].max() + 0.01
    for horizon in (earliest, 6.0, np.inf):

        def expected(position, horizon=horizon):
            return CURED.weights @ mixtures.cure_logliks(position, CURED, KNOTS, horizon, r)

        value, score = both(params, Cure(horizon))
        assert value == pytest.approx(expected(mixtures.flat(params)), rel=1e-10)
        np.testing.assert_allclose(mixtures.flat(score), mixtures.jacobian(expected, mixtures.flat(params)), rtol=1e-7)
    assert np.isnan(both(params, Cure(earliest - 0.02))[0])


PLAIN = samples.changed(SHARED, cluster=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxmpl.solve(PLAIN, frailty="gamma"), "need `cluster`"),
        (lambda: jaxmpl.solve_many([PLAIN], frailty="gamma"), "need `cluster`"),
        (lambda: jaxmpl.solve(SHARED, frailty="log-normal"), "Did you mean 'lognormal'"),
        (lambda: jaxmpl.solve(SHARED, frailty="gamma", cure=True), "both `frailty` and `cure`"),
        (lambda: jaxmpl.solve(CURED), "Give `cure=True`"),
        (lambda: jaxmpl.solve(PLAIN, cure="a + b"), "`cure_x`"),
        (lambda: jaxmpl.row_log_likelihood(0.0, THETA, CURED, BASIS), "cannot take `cure_x`"),
        (lambda: jaxmpl.log_likelihood(Params([0, 0], THETA), SHARED, BASIS, frailty="gamma"), "needs {'frailty': 1}"),
        (lambda: jaxmpl.log_likelihood(Params([0, 0], THETA, {"frailty": [1]}), SHARED, BASIS), "needs {}"),
        (lambda: jaxmpl.log_likelihood(Params([0, 0], THETA, {"cure": [1]}), CURED, BASIS, cure=True), "'cure': 3"),
        (lambda: samples.changed(PLAIN, cure_x=np.ones(3)), "`cure_x` has shape"),
        (lambda: Frailty(variance=-1), "not negative"),
        (lambda: Frailty(nodes=2), "from 8 to 512"),
        (lambda: Cure(0), "positive time"),
    ],
)
def test_a_model_that_does_not_suit_its_data_or_parameters_is_refused(call, message):
    with pytest.raises(DataError, match=message):
        call()

"""The score test of added columns, against autodiff of the whole likelihood, and against the marker scan."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmpl
from jaxmpl.inference.markers.scores import NullModel
from jaxmpl.inference.score_tests import added_columns, score_test
from jaxmpl.likelihood.params import flatten, unflatten
from tests import samples

MARKERS = np.random.default_rng(0).normal(size=(120, 2))


@pytest.fixture(scope="module", params=["hazards", "odds"])
def training(request):
    model = jaxmpl.fit(samples.rich_frame(), "a + b + c", knots=2, family=request.param, **samples.ROLES)
    return model._fitted.training


def test_the_expansion_is_that_of_the_whole_likelihood(training):
    solution = training.solution
    data = training.sample.data

    def log_likelihood(added, position):
        shifted = samples.changed(data, offset=data.offset + MARKERS @ added)
        return jaxmpl.log_likelihood(unflatten(position, solution.params), shifted, solution.basis, solution.family)

    information, cross = jax.jit(jax.jacfwd(jax.grad(log_likelihood), (0, 1)))(np.zeros(2), flatten(solution.params))
    added = added_columns(training.rows, solution.params, {"eta": MARKERS})
    assert_allclose(added.information, -information, rtol=1e-8)
    assert_allclose(added.cross, -cross, rtol=1e-8, atol=1e-10)


def test_the_scan_is_the_same_test(training):
    centred = MARKERS - np.average(MARKERS, axis=0, weights=training.sample.data.weights)
    test = score_test(training, added_columns(training.rows, training.solution.params, {"eta": centred}))
    score, information, _ = NullModel(training).scores(MARKERS.copy())
    assert_allclose(score, test.score, rtol=1e-9)
    assert_allclose(information, np.diagonal(test.information), rtol=1e-9)

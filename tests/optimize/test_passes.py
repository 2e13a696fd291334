"""What saves passes of the loop must leave no mark on the result."""

import jax
import numpy as np
import pytest

import jaxmpl
from jaxmpl.optimize import loop
from tests import oracle
from tests.samples import simple


def fits_when_far_is(monkeypatch, decrement, datasets):
    monkeypatch.setattr(loop, "_FAR", decrement)
    jax.clear_caches()
    fit = jax.jit(lambda data: jaxmpl.solve(data))
    fits = [fit(data) for data in datasets]
    jax.clear_caches()
    return fits


@pytest.mark.slow
def test_the_midway_curvature_saves_passes_and_changes_no_result(monkeypatch):
    datasets = [jaxmpl.study.DESIGNS["sim2"].sample(120, 0.25, seed) for seed in range(20)]
    with_it = fits_when_far_is(monkeypatch, loop._FAR, datasets)
    without = fits_when_far_is(monkeypatch, np.inf, datasets)
    assert sum(fit.iterations for fit in with_it) < 0.95 * sum(fit.iterations for fit in without)
    for fit, plain in zip(with_it, without, strict=True):
        assert fit.converged and plain.converged
        np.testing.assert_allclose(fit.params.beta, plain.params.beta, atol=1e-7)
        np.testing.assert_allclose(fit.se, plain.se, rtol=1e-6)
        np.testing.assert_allclose(fit.smoothing, plain.smoothing, rtol=1e-6)


@pytest.mark.parametrize("smoothing", [1e-2, 1e4])
def test_a_soft_or_stiff_penalty_on_the_log_scale_has_the_true_covariance(smoothing):
    data = simple()
    fit = jaxmpl.solve(data, jaxmpl.default_basis(data), smoothing=smoothing)
    assert fit.converged
    np.testing.assert_allclose(fit.covariance, oracle.inverse_information(fit, data, 0)[1], rtol=1e-3, atol=1e-7)


def rare_events(seed):
    """A tenth have the event, and they are far from the mean covariates, which ties `β` to the baseline's level."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(120, 3))
    times = rng.exponential(size=120) / np.exp(x @ [1.5, -1.5, 0.75])
    end = np.quantile(times, 0.1)
    return jaxmpl.Observations(np.minimum(times, end), np.where(times < end, times, np.inf), x)


def test_rare_events_with_strong_effects_take_no_more_passes_than_others():
    fits = [jaxmpl.solve(rare_events(seed)) for seed in range(20)]
    assert all(fit.converged for fit in fits)
    assert max(fit.iterations for fit in fits) < 15

"""Frailty and cure models on arrays: under transformations, in batches, with other options."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests import mixtures, samples

pytestmark = pytest.mark.slow

KINDS = {"gamma": {"frailty": "gamma"}, "lognormal": {"frailty": "lognormal"}, "cure": {"cure": True}}


def sample(kind, seed=0, strata=False):
    if kind != "cure":
        return mixtures.arrays(mixtures.shared_frame(seed)[:250], strata)
    return mixtures.arrays(mixtures.cured_frame(seed), strata, cure_x=mixtures.cured_frame(seed)[["a"]])


def terms_of(kind, solution, data, r=0):
    if kind != "cure":
        return lambda z: mixtures.cluster_logliks(z, data, solution.basis, kind, r)
    horizon = float(solution.row_model.cure.horizon)
    return lambda z: data.weights * mixtures.cure_logliks(z, data, solution.basis, horizon, r)


@pytest.mark.parametrize("kind", ["lognormal", "cure"])
def test_with_strata_in_another_family_the_fit_is_the_maximum_and_has_its_robust_covariance(kind):
    data, options = sample(kind, strata=True), {"knots": 3, "smoothing": "reml", "family": "odds", **KINDS[kind]}
    data = data if kind != "cure" else samples.changed(data, cure_x=data.cure_x, cluster=np.arange(300) // 2)
    solution = jaxmpl.solve(data, **options)
    terms = terms_of(kind, solution, data, 1)
    mixtures.assert_is_the_maximum(solution, terms)
    assert solution.log_likelihood(data) == pytest.approx(terms(mixtures.flat(solution.params)).sum(), abs=1e-4)
    scores = mixtures.jacobian(terms, mixtures.flat(solution.params))
    scores = scores if kind != "cure" else scores[::2] + scores[1::2]
    expected = solution.covariance @ scores.T @ scores @ solution.covariance
    found = jaxmpl.solve(data, covariance="robust", **options).covariance
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-5 * expected.max())


@pytest.mark.parametrize("kind", ["gamma", "cure"])
def test_a_batch_in_lanes_gives_each_fit(kind):
    sets = [sample(kind, seed) for seed in range(4)]
    options = {"knots": 4, **KINDS[kind]}
    each = jax.tree.map(lambda *parts: np.stack(parts), *(jaxmpl.solve(data, **options) for data in sets))
    found = jaxmpl.solve_many(sets, schedule="vmap", **options)
    assert found.converged.all()
    for name in ("se", *(("cure_beta", "cure_se") if kind == "cure" else ("frailty_variance", "frailty_se"))):
        np.testing.assert_allclose(getattr(found, name), getattr(each, name), rtol=1e-5)


def test_at_a_variance_of_zero_the_gradient_is_that_of_the_plain_fit():
    frame = mixtures.shared_frame(variance=0)
    # Every cluster has the same rows, so they differ less than chance allows.
    data = mixtures.arrays(frame.iloc[np.tile(np.arange(60), 4)].assign(g=np.arange(240) // 60))

    def figure(offset, **options):
        fit = jaxmpl.solve(samples.changed(data, offset=offset), knots=3, **options)
        return fit.params.beta[0] + (fit.frailty_variance + fit.frailty_se if options else 0)

    found, expected = (jax.jit(jax.grad(functools.partial(figure, **own)))(data.offset) for own in (KINDS["gamma"], {}))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["gamma", "cure"])
def test_float32_is_close_to_float64(kind):
    data = sample(kind)
    single = jax.tree.map(lambda part: part.astype(np.float32) if part.dtype == float else part, data)
    found, expected = (jaxmpl.solve(own, knots=4, **KINDS[kind]) for own in (single, data))
    assert found.converged and found.covariance.dtype == np.float32
    gap = (mixtures.flat(found.params) - mixtures.flat(expected.params)) / np.sqrt(
        np.diagonal(expected.covariance) + 1e-9
    )
    assert np.abs(gap).max() < 0.02
    np.testing.assert_allclose(found.se, expected.se, rtol=0.01)


@pytest.mark.parametrize("kind", ["gamma", "cure"])
def test_a_history_gives_the_fit_of_the_same_rows_cut_at_each_change(kind):
    data = sample(kind)
    n, entry, left = len(data.left), data.entry, np.maximum(data.left, data.entry)
    # Under a cure a cut row starts its own `u` afresh, so there the covariate must stay as it is.
    change, later = (entry + left) / 2, data.x[:, 1] + (kind != "cure") * np.cos(np.arange(n)) * (left > entry)
    history = jaxmpl.History(np.tile(np.arange(n), 2), np.r_[np.zeros(n) - 1, change], np.r_[data.x[:, 1], later])
    whole = samples.changed(data, x=data.x[:, :1], history=history, cure_x=data.cure_x, center=0)
    twice = jax.tree.map(lambda part: np.concatenate([part, part]) if len(part) == n else part, data)
    times = {
        "entry": np.r_[entry, change],
        "left": np.r_[change, data.left],
        "right": np.r_[np.full(n, np.inf), data.right],
    }
    x = np.c_[twice.x[:, 0], np.r_[data.x[:, 1], later]]
    cut = samples.changed(twice, x=x, cure_x=twice.cure_x, center=0, **times)
    options = {"knots": np.array([0, 0.5, 1.2, 8]), "smoothing": 0.1, **KINDS[kind]}
    found, expected = jaxmpl.solve(whole, **options), jaxmpl.solve(cut, **options)
    np.testing.assert_allclose(mixtures.flat(found.params), mixtures.flat(expected.params), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-4, atol=1e-7)


def test_whole_blocks_of_clusters_with_no_weight_change_nothing():
    frame = mixtures.shared_frame().sort_values("g").assign(g=lambda frame: np.arange(len(frame)) // 2)[:250]
    left_out = pd.concat([frame] * 2).assign(w=0, g=np.arange(500) + 1000)
    data = [mixtures.arrays(pd.concat([frame[:100], some, frame[100:]])) for some in (left_out, left_out[:0])]
    found, expected = (jaxmpl.solve(own, knots=4, frailty="gamma") for own in data)
    assert expected.frailty_variance > 0.1
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-5, atol=1e-9)

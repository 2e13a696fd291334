"""The default smoothing, on the logarithm of the hazard."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl.engine import smoothing
from jaxmpl.running.rows import pad
from tests import oracle
from tests.samples import changed, rich, simple, transformed


def after_surgery(seed, n=120):
    """The cumulative hazard is `0.15 t + (1 - exp(-8t)) / 2`. Follow-up ends at 8."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 8, 8001)
    x = rng.normal(size=(n, 3))
    times = np.interp(rng.exponential(size=n) / np.exp(x[:, 0] / 2), 0.15 * grid - np.expm1(-8 * grid) / 2, grid)
    return jaxmpl.Observations(times, np.where(times < 8, times, np.inf), x)


@pytest.mark.parametrize(
    ("data", "r"), [(simple(), 0), (after_surgery(0), 0), (rich(), 0), (transformed(), 1)], ids=list("abcd")
)
def test_the_fit_is_the_stated_maximum_with_the_stated_rule_and_covariance(data, r):
    fit = jaxmpl.solve(data, family="odds" if r else "hazards")
    assert fit.converged and oracle.kkt_violation(fit, data, r) < 1e-6
    logliks = oracle.row_logliks(fit.params.beta, fit.params.theta, data, fit.basis, r)
    assert fit.loglik == pytest.approx(data.weights @ logliks, abs=1e-8)
    inverse, (position, slopes, matrix) = oracle.inverse_information(fit, data, r)[1], oracle.log_penalty(fit)
    nu, splines = np.trace(inverse @ (slopes[:, None] * matrix * slopes)), np.count_nonzero(fit.params.theta)
    left_side = position @ matrix @ position + 2 * fit.smoothing * 14 * data.n_strata
    assert left_side == pytest.approx(splines - nu, rel=1e-4) and fit.edf == pytest.approx(3 + splines - nu, rel=1e-4)
    np.testing.assert_allclose(fit.covariance, inverse, rtol=1e-3, atol=1e-7)


@given(st.floats(-8, 10), st.integers(0, 100))
def test_the_unit_of_time_does_not_matter(exponent, seed):
    data, unit = after_surgery(seed) if seed % 2 else simple(seed), 10**exponent
    fit, scaled = jaxmpl.solve(data), jaxmpl.solve(changed(data, left=unit * data.left, right=unit * data.right))
    np.testing.assert_allclose(scaled.params.beta, fit.params.beta, atol=1e-6)
    np.testing.assert_allclose(scaled.params.theta, fit.params.theta, rtol=1e-4)
    np.testing.assert_allclose(scaled.se, fit.se, rtol=1e-5)


@given(st.floats(0.01, 9), st.integers(0, 100))
def test_follow_up_after_the_last_event_changes_nothing_before_it(exponent, seed):
    data = after_surgery(seed)
    longer = changed(data, left=np.where(np.isinf(data.right), 8 * 10**exponent, data.left))
    fit, other = jaxmpl.solve(data), jaxmpl.solve(longer)
    times = np.linspace(0.01, data.right[np.isfinite(data.right)].max(), 20)
    np.testing.assert_allclose(other.params.beta, fit.params.beta, atol=1e-6)
    np.testing.assert_allclose(*(jaxmpl.hazard(f.params.theta, f.basis, times) for f in (fit, other)), rtol=1e-4)


def test_a_steep_fall_is_followed_where_reml_flattens_it():
    fits = {
        rule: [jaxmpl.solve(after_surgery(seed), smoothing=rule) for seed in range(60)] for rule in ("auto", "reml")
    }
    early = {
        rule: np.mean([jaxmpl.hazard(f.params.theta, f.basis, 0.05, f.linear_predictor(np.zeros(3))) for f in found])
        for rule, found in fits.items()
    }
    truth = 0.15 + 4 * np.exp(-0.4)
    assert early["auto"] == pytest.approx(truth, rel=0.12) and early["reml"] < 0.8 * truth


def test_the_fit_is_continuous_as_a_time_passes_the_others_and_becomes_the_last_event():
    data = after_surgery(3)
    row = np.argmin(data.left)

    def largest_step(count):
        moved = (np.where(np.arange(120) == row, t, data.left) for t in np.linspace(5, 9, count))
        fits = [jaxmpl.solve(changed(data, left=t, right=np.where(np.isinf(data.right), np.inf, t))) for t in moved]
        return np.abs(np.diff([[f.params.beta[0], f.edf] for f in fits], axis=0)).max(axis=0)

    assert (largest_step(400) < 0.4 * largest_step(50)).all()


@pytest.mark.parametrize("visits", [[1, 2, 3, 4], None], ids=["four visit times", "one visit each"])
def test_coarse_visits_give_the_true_effect_and_survival(visits):
    rng, n = np.random.default_rng(1), 2000
    x = rng.normal(size=(n, 3))
    times = 2.5 * (rng.exponential(size=n) / np.exp(x @ [0.5, -0.5, 0])) ** (1 / 0.7)
    seen = np.tile(visits, (n, 1)) if visits else rng.uniform(0, 4.5, (n, 1))
    left, right = np.where(seen < times[:, None], seen, 0), np.where(seen >= times[:, None], seen, np.inf)
    fit = jaxmpl.solve(jaxmpl.Observations(left.max(axis=1), right.min(axis=1), x))
    assert fit.converged and (np.abs(fit.params.beta - np.array([0.5, -0.5, 0])) < 3 * fit.se).all()
    at = np.arange(1.0, 5)
    found = jaxmpl.survival(fit.params.theta, fit.basis, at, fit.linear_predictor(np.zeros(3)))
    np.testing.assert_allclose(found, np.exp(-((at / 2.5) ** 0.7)), atol=0.05)


@pytest.mark.slow
def test_the_chosen_value_does_not_depend_on_where_the_search_starts(monkeypatch):
    sets = [draw(seed) for draw in (after_surgery, simple) for seed in range(50)]
    found = []
    for start in (1e-3, 1.0):
        monkeypatch.setattr(smoothing, "_LOG_SCALE_START", start)
        jax.clear_caches()
        fit = jax.jit(lambda data: jaxmpl.solve(data))
        found.append([fit(data) for data in sets])
    jax.clear_caches()
    assert any(low.iterations != high.iterations for low, high in zip(*found, strict=True))
    np.testing.assert_allclose(*([fit.smoothing for fit in fits] for fits in found), rtol=1e-3)


def test_padding_changes_nothing():
    data = simple(n=100)
    fit, wider = jaxmpl.solve(data, knots=10), jaxmpl.solve(pad(data, 128), knots=10)
    np.testing.assert_allclose(wider.params.theta, fit.params.theta, rtol=1e-6)


def test_a_built_basis_and_every_other_kind_keep_reml():
    data = simple()
    for basis in (jaxmpl.place_basis(data), "piecewise"):
        default, reml = jaxmpl.solve(data, basis), jaxmpl.solve(data, basis, smoothing="reml")
        np.testing.assert_array_equal(default.params.theta, reml.params.theta)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jaxmpl.NewtonMI(), jaxmpl.LBFGS()], ids=["newton_mi", "lbfgs"])
def test_every_solver_finds_the_same_fit(solver):
    fit = jaxmpl.solve(simple(), solver=solver)
    assert fit.converged
    np.testing.assert_allclose(fit.params.beta, jaxmpl.solve(simple()).params.beta, atol=1e-4)

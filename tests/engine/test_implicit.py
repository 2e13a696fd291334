"""Derivatives through `solve`, against central differences of `solve` itself."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpl
from jaxmpl.running.rows import pad
from jaxmpl.study.designs import DESIGNS
from tests.samples import changed, rich, simple

INPUTS = ("x", "weights", "offset", "times", "knots", "smoothing")
KNOTS = np.array([0, 0.35, 0.55, 0.8, 1.1, 6])
NOWHERE = np.zeros(len(INPUTS))


def outputs(shift, data, basis, smoothing, solver=None):
    """Results of every sort, as functions of one shift for each kind of input."""
    shift, noise = dict(zip(INPUTS, shift, strict=True)), np.random.default_rng(0).normal(size=(len(data.left), 5))

    def warp(t):
        return None if t is None else t + shift["times"] * jnp.sin(jnp.where(jnp.isinf(t), 0, 3 * t))

    moved = changed(
        data,
        left=warp(data.left),
        right=warp(data.right),
        entry=warp(data.entry),
        x=data.x + shift["x"] * noise[:, :3],
        weights=data.weights * (1 + shift["weights"] * noise[:, 3]),
        offset=data.offset + shift["offset"] * noise[:, 4],
        n_strata=data.n_strata,
    )
    given = not isinstance(smoothing, str)
    fit = jaxmpl.solve(
        moved,
        basis,
        KNOTS + shift["knots"] * np.array([0, 1, -1, 2, 1, 3]) if given else 5,
        smoothing=smoothing * jnp.exp(shift["smoothing"]) if given else smoothing,
        solver=solver,
        covariance="robust" if data.strata is not None else "bayesian",
    )
    theta, eta = fit.params.theta, fit.linear_predictor(np.ones(3))
    curves = [curve(theta, fit.basis, 0.7, eta).sum() for curve in (jaxmpl.hazard, jaxmpl.survival)]
    variances = fit.covariance[0, 0], fit.covariance[1, -3], fit.edf
    values = jnp.array([fit.params.beta[0], theta.sum(), fit.loglik, *variances, *curves, jnp.log(fit.smoothing)])
    return values, fit


@functools.cache
def compiled(transform, basis, smoothing):
    function = functools.partial(outputs, basis=basis, smoothing=smoothing)
    if transform is None:
        # Differences magnify what the solver leaves undone, so their fits go further than those that they check.
        return jax.jit(functools.partial(function, solver=jaxmpl.Newton(tolerance=1e-15)))
    return jax.jit(transform(function, has_aux=True))


def differences(function, step=1e-5):
    return np.stack([function(h) - function(-h) for h in step * np.eye(len(INPUTS))], axis=-1) / (2 * step)


def assert_matches_differences(transform, data, basis, smoothing, tolerance):
    data = pad(data, 128)
    jacobian, fit = compiled(transform, basis, smoothing)(NOWHERE, data)
    expected = differences(lambda shift: compiled(None, basis, smoothing)(shift, data)[0])
    assert fit.converged
    for found, wanted in zip(jacobian, expected, strict=True):
        # The floor is the noise of the differences, for results that do not move: the edf at the cap.
        np.testing.assert_allclose(found, wanted, rtol=tolerance, atol=1e-2 * tolerance * np.abs(wanted).max() + 1e-8)
    return fit, expected


@pytest.mark.parametrize("transform", [jax.jacfwd, pytest.param(jax.jacrev, marks=pytest.mark.slow)])
def test_at_a_given_smoothing_value_with_held_coefficients_strata_and_padding(transform):
    for seed in range(5):
        fit, expected = assert_matches_differences(transform, rich(seed), "mspline", 1e-2, 1e-4)
        assert (fit.params.theta == 0).any() and (expected[0] != 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_with_automatic_smoothing_the_chosen_value_and_the_knots_move_too(transform):
    held = 0
    # Among so many, some searches end where a coefficient meets its bound.
    for seed in range(40):
        fit, expected = assert_matches_differences(transform, simple(seed), "mspline", "reml", 1e-2)
        assert np.abs(expected[-1, :4]).min() > 0
        held += bool((fit.params.theta == 0).any())
    assert held > 20


@pytest.mark.slow
def test_with_the_default_smoothing_too():
    for seed in range(10):
        _, expected = assert_matches_differences(jax.jacrev, rich(seed), "mspline", "auto", 1e-3)
        assert np.abs(expected[-1, :4]).min() > 0


@pytest.mark.slow
def test_at_the_cap_the_derivative_follows_the_cap():
    capped = 0
    for seed in range(6):
        data = DESIGNS["sim1"].sample(120, 0.25, seed)
        data = changed(data, x=np.c_[data.x, np.random.default_rng(seed).random((120, 2))])
        fit, _ = assert_matches_differences(jax.jacrev, data, "mspline", "reml", 1e-2)
        capped += bool(fit.edf < 3 + (fit.params.theta[::7] > 0).sum() + 0.002)
    assert capped >= 2


@pytest.mark.parametrize(
    ("basis", "smoothing"),
    [("gaussian", "marginal"), ("mspline", "adaptive"), ("piecewise", 1.0), ("epanechnikov", 1e-2)],
)
@pytest.mark.slow
def test_with_the_other_bases(basis, smoothing):
    assert_matches_differences(jax.jacfwd, simple(), basis, smoothing, 1e-2 if isinstance(smoothing, str) else 1e-4)


@pytest.mark.parametrize("transform", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
def test_a_failed_fit_has_no_plausible_derivative(transform):
    data = simple()
    separated = changed(data, x=np.c_[np.isinf(data.right) & (np.arange(120) % 2 == 0), data.x[:, 1:]])
    for bad in (separated, changed(data, right=np.full(120, np.inf))):
        jacobian, fit = compiled(transform, "mspline", "reml")(NOWHERE, pad(bad, 128))
        assert not fit.converged and np.isnan(jacobian[:, :3]).all()


@pytest.mark.slow
def test_the_hessian_matches_differences_of_the_gradient():
    data = pad(simple(), 128)
    hessian = jax.jit(jax.hessian(lambda shift: outputs(shift, data, "mspline", "reml")[0][0]))(NOWHERE)
    expected = differences(lambda shift: compiled(jax.jacrev, "mspline", "reml")(shift, data)[0][0])
    np.testing.assert_allclose(hessian, expected, rtol=1e-2, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("solver", [jaxmpl.NewtonMI(), jaxmpl.LBFGS()], ids=["newton_mi", "lbfgs"])
@pytest.mark.slow
def test_any_solver_under_vmap_obeys_the_envelope_theorem(solver):
    """At the optimum, the objective's derivative in λ is minus the penalty; at λ = 0 too."""
    data = simple()

    def optimum(smoothing):
        fit = jaxmpl.solve(data, knots=KNOTS, smoothing=smoothing, solver=solver)
        rough = jaxmpl.penalty(fit.params.theta, fit.basis)
        return fit.loglik - smoothing * rough, rough

    slopes, rough = jax.jit(jax.vmap(jax.grad(optimum, has_aux=True)))(np.array([0, 1e-3, 1e-2]))
    np.testing.assert_allclose(slopes, -rough, rtol=1e-6)


@pytest.mark.slow
def test_gradients_in_every_row_are_finite_with_open_ends_and_padding_without_jit():
    data = pad(simple(), 128)
    gradient = jax.grad(lambda data: jaxmpl.solve(data, knots=KNOTS, smoothing=1e-2).params.beta[0])(data)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    assert (gradient.right[np.isinf(data.right)] == 0).all() and (gradient.x[120:] == 0).all()
    assert (gradient.x[:120, 0] != 0).all()

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxmpl
from tests import oracle

KNOTS = np.array([0.5, 0.7, 1.5, 1.6, 4.0, 9.0])
WIDTHS = np.array([0.2, 0.05, 0.6, 1.0, 1.5, 3.0])
ALL = {
    **{f"mspline{order}": jaxmpl.MSpline(KNOTS, order) for order in (1, 2, 3, 4, 6)},
    "gaussian": jaxmpl.Gaussian(KNOTS, WIDTHS),
    "piecewise": jaxmpl.PiecewiseConstant(KNOTS),
    "epanechnikov": jaxmpl.Epanechnikov(KNOTS),
}


def quadrature(function, end=KNOTS[-1]):
    return integrate.quad_vec(function, KNOTS[0], end, points=KNOTS[end > KNOTS], epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize("name", ALL)
def test_integrals_equal_quadrature(name):
    values = jax.jit(lambda t: ALL[name].values(t))
    for end in (0.5 + 1e-7, 0.6, 1.5, 3.3, 9.0):
        expected = quadrature(lambda t: np.asarray(values(t)), end)
        np.testing.assert_allclose(ALL[name].integrals(end), expected, rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("name", ALL)
def test_functions_are_not_negative_and_cover_both_boundaries(name):
    values = np.asarray(ALL[name].values(np.r_[KNOTS, np.linspace(0.5, 9, 200)]))
    assert values.shape[1] == ALL[name].size
    assert (values >= 0).all() and (values.sum(axis=1) > 0).all()


@given(st.lists(st.floats(1e-3, 1e3), min_size=4, max_size=4), st.integers(2, 5))
def test_msplines_equal_scipy_on_any_knots(gaps, order):
    knots = np.cumsum([0, *gaps])
    times = np.r_[knots, (knots[1:] + 2 * knots[:-1]) / 3]
    basis, expected = jaxmpl.MSpline(knots, order), oracle.msplines(knots, order)
    values, integrals = eqx.filter_jit(lambda b, t: (b.values(t), b.integrals(t)))(basis, times)
    np.testing.assert_allclose(values, expected(times), rtol=1e-8, atol=1e-11)
    np.testing.assert_allclose(integrals, expected.antiderivative()(times), atol=1e-12)


def test_gaussians_are_truncated_normal_densities():
    times = np.linspace(0.5, 9, 30)
    low, high = ((end - KNOTS) / WIDTHS for end in (0.5, 9))
    expected = stats.truncnorm.pdf(times[:, None], low, high, KNOTS, WIDTHS)
    np.testing.assert_allclose(ALL["gaussian"].values(times), expected, rtol=1e-10, atol=1e-300)


def test_epanechnikov_kernels_are_parabolas_on_the_spline_supports():
    # The fourth function covers knots 0.7 to 4; the first is the falling half of a kernel centred on 0.5.
    assert ALL["epanechnikov"].values(2.0)[3] == pytest.approx(6 * (2 - 0.7) * (4 - 2) / 3.3**3)
    assert ALL["epanechnikov"].values(0.6)[0] == pytest.approx(1.5 * (1 - 0.5**2) / 0.2)


@pytest.mark.parametrize("name", ["mspline3", "mspline4", "mspline6", "gaussian"])
def test_roughness_equals_quadrature_of_second_derivatives(name):
    second = jax.jit(jax.jacfwd(jax.jacfwd(lambda t: ALL[name].values(t))))
    expected = quadrature(lambda t: np.outer(second(t), second(t)))
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(ALL[name].roughness() / scale, expected / scale, atol=1e-8)


def test_epanechnikov_roughness_is_quadrature_of_the_spline_with_its_coefficients():
    np.testing.assert_allclose(ALL["epanechnikov"].roughness(), oracle.roughness(KNOTS), rtol=1e-10)


@pytest.mark.parametrize("name", ["piecewise", "mspline1"])
def test_steps_pay_for_differences_between_the_mean_heights_found_by_quadrature(name):
    theta = np.array([1.0, 4.0, 2.0, 2.5, 0.0])
    areas = [quadrature(lambda t: np.asarray(ALL[name].values(t)) @ theta, end) for end in KNOTS[1:]]
    heights = np.diff([0, *areas]) / np.diff(KNOTS)
    assert jaxmpl.penalty(theta, ALL[name]) == pytest.approx(np.sum(np.diff(heights) ** 2))


def test_broken_lines_pay_for_changes_of_slope():
    theta = np.array([1.0, 4.0, 2.0, 2.5, 0.0, 1.0])
    slopes = np.diff(oracle.msplines(KNOTS, 2)(KNOTS) @ theta) / np.diff(KNOTS)
    expected = np.sum(np.diff(slopes) ** 2 / ((KNOTS[2:] - KNOTS[:-2]) / 2))
    assert jaxmpl.penalty(theta, ALL["mspline2"]) == pytest.approx(expected)


@pytest.mark.parametrize("name", ALL)
def test_nullity_is_the_dimension_of_the_null_space(name):
    assert ALL[name].nullity == ALL[name].size - np.linalg.matrix_rank(np.asarray(ALL[name].roughness_root()))


def test_past_the_last_knot_the_hazard_keeps_its_value():
    basis, theta = ALL["mspline3"], np.arange(1.0, 8.0)
    last = oracle.msplines(KNOTS)(9.0) @ theta
    np.testing.assert_allclose(jaxmpl.hazard(theta, basis, jnp.array([9.0, 20.0])), last)
    assert jaxmpl.cumulative_hazard(theta, basis, 11) == pytest.approx(theta.sum() + 2 * last)


def test_survival_starts_at_time_zero_even_if_the_knots_start_earlier():
    basis = jaxmpl.PiecewiseConstant([-1, 1, 2])
    np.testing.assert_allclose(jaxmpl.cumulative_hazard([3.0, 5.0], basis, [0, 1.5]), [0, 5.5])


@pytest.mark.parametrize("knots", [[0, 2, 1], [0, 1, 1, 2], [1], [0, np.nan], [0, np.inf], np.arange(10**6), "abc"])
def test_bad_knots_are_refused(knots):
    with pytest.raises(jaxmpl.DataError, match="knots"):
        jaxmpl.MSpline(knots)


def test_the_likelihood_uses_the_functions_of_a_splines_subclass():
    class Doubled(jaxmpl.MSpline):
        def values(self, t):
            return 2 * super().values(t)

        def integrals(self, t):
            return 2 * super().integrals(t)

    data, theta = jaxmpl.Observations([1, 2, 3], [1, 5, np.inf], [[0], [1], [2]]), np.arange(1.0, 8)
    found = jax.jit(jaxmpl.log_likelihood)(jaxmpl.Params([0.3], theta), data, Doubled(np.r_[0, KNOTS[1:]]))
    assert found == pytest.approx(oracle.row_logliks(np.array([0.3]), 2 * theta, data, np.r_[0, KNOTS[1:]]).sum())

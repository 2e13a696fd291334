import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmpl.basis.placement import default_knot_count, named_basis, quantile_knots
from jaxmpl.basis.quantiles import weighted_quantiles

place = jax.jit(quantile_knots, static_argnums=3)
quantiles = jax.jit(weighted_quantiles, static_argnums=3)


@given(st.integers(0, 10**6), st.sampled_from([0.1, 1.0, 4.0]))
def test_knots_are_the_quantiles_of_the_repeated_times(seed, spread):
    rng = np.random.default_rng(seed)
    times, counts = rng.lognormal(0, spread, 80), rng.integers(0, 4, 80)
    repeated = np.sort(np.repeat(times, counts))
    ranks = -(-len(repeated) * np.arange(1, 7) // 6)
    np.testing.assert_array_equal(place(times, counts * 1.0, 0.0, 5), [0, *repeated[ranks - 1]])


@pytest.mark.parametrize("length", [1, 37, 64, 9002])
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 12]), st.sampled_from([0.0, 0.3, 3.0]))
def test_weighted_quantiles_equal_those_of_a_sort(length, seed, digits, unevenness):
    rng = np.random.default_rng(seed)
    values = rng.gamma(2, size=length).round(digits)
    weights = rng.lognormal(0, unevenness, length) * np.r_[1, rng.random(length - 1) < 0.8]
    values, order = values[None], np.argsort(values)
    # Each target is lowered by half a subject's weight over the denominator, to keep it off the jumps.
    targets = (weights.sum() * np.arange(1, 10) - min(1, weights[weights > 0].mean()) / 2) / 10
    expected = values[0, order][np.searchsorted(np.cumsum(weights[order]), targets)]
    np.testing.assert_array_equal(quantiles(values, weights, np.arange(1.0, 10), 10), expected)


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_knots_stay_distinct_on_a_grid_of_visits(seed, visits):
    rng = np.random.default_rng(seed)
    # Summing tenths gives times that differ in their last digit only.
    times = rng.integers(1, visits + 1, 80) * np.where(rng.random(80) < 0.5, 0.3, 0.1 + 0.2)
    knots = np.asarray(place(times, np.ones(80), 0.0, 9))
    assert (knots[0], knots[-1]) == (0, times.max())
    assert np.diff(knots).min() > 0.3 / 11


@pytest.mark.parametrize(("name", "last"), [("gaussian-paper", 2), ("gaussian", 3)])
def test_gaussian_widths_cover_the_papers_shares_of_the_times(name, last):
    times = np.random.default_rng(0).gamma(3, size=1000)
    knots = np.asarray(place(times, np.ones(1000), 0.0, 7))
    reach = np.asarray(named_basis(name, knots, 3, times, np.ones(1000)).widths) * [*[2] * 8, last]
    shares = np.mean(np.abs(times - knots[:, None]) <= reach[:, None], axis=1)
    np.testing.assert_allclose(shares, [0.4, *[0.35] * 7, 0.4], atol=0.0015)


def test_the_default_count_is_the_cube_root_with_a_floor_and_a_cap():
    assert [default_knot_count(n) for n in (5, 343, 500, 1000, 10**6)] == [5, 7, 8, 10, 20]

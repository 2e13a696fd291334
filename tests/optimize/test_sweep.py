"""Both ways of sweeping, against NumPy's inverse. Only a GPU would compile the one in blocks."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmpl.optimize import sweep

SIZE = 33
ORDER = np.random.default_rng(0).permutation(SIZE)[:-2]
WAYS = {way.__name__: jax.jit(functools.partial(way, ORDER)) for way in (sweep._one_by_one, sweep._in_blocks)}


def swept(way, matrix, wanted):
    return WAYS[way](matrix, wanted, np.where(wanted, np.abs(np.diag(matrix)), np.inf))


def problem(seed, share):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(SIZE, 2 * SIZE))
    return root @ root.T / SIZE, rng.random(SIZE) < share


@pytest.mark.parametrize("way", WAYS)
@given(seed=st.integers(0, 1000), share=st.sampled_from([0, 0.3, 0.8, 1]))
def test_it_leaves_the_inverse_the_solution_and_the_schur_complement(way, seed, share):
    matrix, wanted = problem(seed, share)
    inside = wanted & np.isin(np.arange(SIZE), ORDER)
    inverse = np.linalg.inv(matrix[inside][:, inside])
    solution = inverse @ matrix[inside][:, ~inside]
    complement = matrix[~inside][:, ~inside] - matrix[~inside][:, inside] @ solution

    tableau = np.asarray(swept(way, matrix, wanted))
    np.testing.assert_allclose(tableau[inside][:, inside], -inverse, atol=1e-11)
    np.testing.assert_allclose(tableau[inside][:, ~inside], solution, atol=1e-11)
    np.testing.assert_allclose(tableau[~inside][:, ~inside], complement, atol=1e-11)


@given(seed=st.integers(0, 1000))
def test_they_repair_an_indefinite_matrix_alike(seed):
    matrix, wanted = problem(seed, 0.8)
    matrix -= 0.5 * np.eye(SIZE)
    serial, blocked = (np.asarray(swept(way, matrix, wanted)) for way in WAYS)
    np.testing.assert_allclose(blocked, serial, atol=1e-7 * np.abs(serial).max())
    inside = wanted & np.isin(np.arange(SIZE), ORDER)
    assert (np.diag(blocked)[inside] < 0).all()

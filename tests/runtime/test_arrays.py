"""The helpers that take concrete and traced arrays alike."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxmpl.runtime.arrays import sum_by


@pytest.mark.parametrize("row_shape", [(), (1,), (3,), (2, 3), (0,)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int32])
@pytest.mark.parametrize("codes", [[2, 0, 2, 5, 0, 4], []])
def test_sums_by_code_are_the_same_in_numpy_as_in_jax(codes, row_shape, dtype):
    codes = np.array(codes, np.int32)
    values = np.random.default_rng(0).integers(-9, 9, (len(codes), *row_shape)).astype(dtype)
    sums = sum_by(codes, values, 4)
    assert isinstance(sums, np.ndarray)
    np.testing.assert_array_equal(sums, np.asarray(sum_by(codes, jnp.asarray(values), 4)), strict=True)

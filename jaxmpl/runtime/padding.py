"""Padding arrays to a few sizes, so that many calls share one program, and knowing when that no longer pays."""

import collections
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from jaxmpl.runtime.memory import aligned_zeros

# So many rows of a design stay in the cache together.
TILE_ROWS = 2048

# Beyond so many rows, the memory that padding takes matters more than sharing a program.
_VERY_MANY_ROWS = 2**16


def at_least(count: int, rungs: Sequence[int]) -> int:
    """Return the first rung that holds `count`, or else `count` itself."""
    return next((rung for rung in rungs if rung >= count), count)


def padded_size(rows: int) -> int:
    """Round up to a multiple of 128 as far as 1,024, then to a few sizes a doubling, and to whole tiles if many."""
    sizes_a_doubling = 4 if rows <= _VERY_MANY_ROWS else 16
    step = max(128, 2 ** (rows - 1).bit_length() // (2 * sizes_a_doubling))
    size = -(-rows // step) * step
    if size <= 4 * TILE_ROWS:
        return size
    return -(-size // TILE_ROWS) * TILE_ROWS


def grown(array: ArrayLike, *shape: int) -> np.ndarray:
    """Return an array of zeros of this shape, with `array` in its first corner."""
    array = np.asarray(array)
    zeros = np.zeros if array.size <= _VERY_MANY_ROWS else aligned_zeros
    larger = zeros(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def in_fixed_lengths(function: Callable[[PyTree], PyTree], arrays: PyTree, lengths: Sequence[int]) -> PyTree:
    """Apply a function that treats each row alone, in float64, to arrays whose rows run along their first axis.

    The result has NumPy's arrays. The function is only ever given one of the `lengths`, so a few programs serve any
    number of rows. It gets the longest of which the rows fill a quarter. A short last slice repeats its last row.
    """
    count = len(jax.tree.leaves(arrays)[0])
    length = max([lengths[0], *(length for length in lengths if length <= 4 * count)])

    def slice_from(first: int) -> PyTree:
        if first + length <= count:
            return jax.tree.map(lambda array: array[first : first + length], arrays)
        if count == 0:
            return jax.tree.map(lambda array: grown(array, length, *array.shape[1:]), arrays)
        missing = first + length - count
        return jax.tree.map(lambda array: np.concatenate([array[first:], array[-1:].repeat(missing, axis=0)]), arrays)

    def joined(*slices: ArrayLike) -> np.ndarray:
        whole = np.asarray(slices[0]) if len(slices) == 1 else np.concatenate(slices)
        return whole[:count]

    with jax.enable_x64(True):
        results = [function(slice_from(first)) for first in range(0, max(count, 1), length)]
    return jax.tree.map(joined, *results)


def elementwise(function: Callable[[PyTree], PyTree], arrays: PyTree, lengths: Sequence[int]) -> PyTree:
    """Apply a function of vectors to every element of some arrays, broadcast together, by `in_fixed_lengths`."""
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(arrays)))
    vectors = jax.tree.map(lambda array: np.broadcast_to(array, shape).reshape(-1), arrays)
    results = in_fixed_lengths(function, vectors, lengths)
    return jax.tree.map(lambda result: result.reshape(shape + result.shape[1:]), results)


class Waste:
    """The work that padding has cost this process, for each size of call that was padded.

    Once that passes `worth_a_program`, calls of that size are better served by a program of their own.
    """

    def __init__(self, worth_a_program: float) -> None:
        self._worth_a_program = worth_a_program
        self._work: dict[Hashable, float] = collections.defaultdict(float)

    def add(self, size: Hashable, work: float) -> None:
        """Record what padding costs some calls of this size."""
        self._work[size] += work

    def repays_a_program(self, size: Hashable) -> bool:
        """Return whether calls of this size should be padded no longer."""
        return self._work[size] >= self._worth_a_program

    def clear(self) -> None:
        """Forget all that was recorded."""
        self._work.clear()

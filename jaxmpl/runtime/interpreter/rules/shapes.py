"""These rules make arrays, or move their elements by a pattern that is known beforehand."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmpl.runtime.interpreter.graph import Call, Node, Rule, Shape

ALL = slice(None)


def spread(values: Any, shape: Shape) -> np.ndarray:
    """Return a copy that is broadcast to the shape. `np.broadcast_to` is slower, and BLAS cannot use its result."""
    whole = np.empty(shape, values.dtype)
    whole[...] = values
    return whole


def reshaped(values: Any, shape: Shape) -> Any:
    """Return the values in another shape. With no axes left, the result is a scalar."""
    return values.reshape(shape)[()]


def transposed(values: Any, order: Sequence[int]) -> Any:
    return values.transpose(order)


def _reshape(values: Node, *, new_sizes: Shape, dimensions: Sequence[int] | None) -> Call:
    if dimensions is None:
        return Call(reshaped, values, new_sizes)
    return Call(_reordered_and_reshaped, values, dimensions, new_sizes)


def _reordered_and_reshaped(values: Any, order: Sequence[int], shape: Shape) -> Any:
    return reshaped(values.transpose(order), shape)


def _squeeze(values: Node, *, dimensions: Sequence[int]) -> Call:
    index = tuple(0 if axis in dimensions else ALL for axis in range(len(values.shape)))
    return Call(operator.getitem, values, index)


def _slice(values: Node, *, start_indices: Shape, limit_indices: Shape, strides: Shape | None) -> Call:
    steps = strides or itertools.repeat(1)
    return Call(operator.getitem, values, tuple(map(slice, start_indices, limit_indices, steps)))


def _reverse(values: Node, *, dimensions: Sequence[int]) -> Call:
    steps = [-1 if axis in dimensions else 1 for axis in range(len(values.shape))]
    return Call(operator.getitem, values, tuple(slice(None, None, step) for step in steps))


def _concatenated(axis: int, *parts: Any) -> np.ndarray:
    return np.concatenate(parts, axis)


def _stacked(axis: int, *parts: Any) -> np.ndarray:
    return np.stack(parts, axis)


def _split(values: Node, *, sizes: Sequence[int], axis: int) -> Call:
    edges = itertools.accumulate(sizes, initial=0)
    indices = [(ALL,) * axis + (slice(start, end),) for start, end in itertools.pairwise(edges)]
    return Call(_parts, values, indices)


def _unstack(values: Node, *, axis: int) -> Call:
    indices = [(ALL,) * axis + (index,) for index in range(values.shape[axis])]
    return Call(_parts, values, indices)


def _parts(values: np.ndarray, indices: list[Any]) -> list[Any]:
    return [values[index] for index in indices]


def _pad(values: Node, filling: Node, *, padding_config: Sequence[tuple[int, int, int]]) -> Call:
    """Each axis has padding before, after and between its elements. A negative amount cuts the result."""
    shape = []
    places = []
    crop = []
    for length, (before, after, between) in zip(values.shape, padding_config, strict=True):
        start = max(before, 0)
        end = start + length + max(length - 1, 0) * between
        shape.append(end + max(after, 0))
        places.append(slice(start, end, between + 1))
        crop.append(slice(max(-before, 0), end + after))
    return Call(_padded, values, filling, tuple(shape), tuple(places), tuple(crop))


def _padded(values: Any, filling: Any, shape: Shape, places: tuple[slice, ...], crop: tuple[slice, ...]) -> Any:
    """Put the values at their `places` in a filled array of this `shape`, and return its part at `crop`."""
    whole = spread(filling, shape)
    whole[places] = values
    return whole[crop]


def _counting(shape: Shape, dtype: np.dtype, axis: int) -> np.ndarray:
    """Return an array in which each element is its own index along the axis."""
    trailing = (1,) * (len(shape) - axis - 1)
    return spread(np.arange(shape[axis]).astype(dtype).reshape(shape[axis], *trailing), shape)


def _platform_index(*, platforms: Sequence[Sequence[str] | None]) -> Call:
    """Choose among several ways of writing something: the one for `numpy`, or else for a CPU, or else for any."""
    way_for = {}
    for way, names in enumerate(platforms):
        for name in names or ["default"]:
            way_for[name] = way
    chosen = next(way_for[name] for name in ("numpy", "cpu", "default") if name in way_for)
    return Call(np.int32, chosen)


RULES: dict[str, Rule] = {
    "reshape": _reshape,
    "squeeze": _squeeze,
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": _unstack,
    "pad": _pad,
    "platform_index": _platform_index,
    "transpose": lambda values, *, permutation: Call(transposed, values, permutation),
    "concatenate": lambda *parts, dimension: Call(_concatenated, dimension, *parts),
    "stack": lambda *parts, axis: Call(_stacked, axis, *parts),
    "tile": lambda values, *, reps: Call(np.tile, values, reps),
    "iota": lambda *, shape, dtype, dimension: Call(_counting, shape, dtype, dimension),
    "empty": lambda *, shape, dtype: Call(np.zeros, shape, dtype),
    "empty2": lambda *, dtype, memory_space: Call(np.zeros, (), dtype),
}

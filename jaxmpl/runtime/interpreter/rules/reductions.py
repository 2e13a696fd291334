"""These rules combine the elements along an axis: sums, extremes, sorting and products of matrices."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmpl.runtime.interpreter.graph import Call, Node, Rule, Shape

Axes = tuple[int, ...]


def _reduce(combine: np.ufunc, values: Node, *, axes: Axes) -> Call:
    # The type is given because NumPy would widen small integers.
    return Call(_reduced, combine, values, tuple(axes), values.dtype, _identity(combine, values.dtype))


def _reduced(combine: np.ufunc, values: Any, axes: Axes, dtype: np.dtype, identity: Any) -> Any:
    return combine.reduce(values, axes, dtype, initial=identity)


def _identity(combine: np.ufunc, dtype: np.dtype) -> Any:
    """Return the result of combining no elements."""
    if combine.identity is not None:
        return np.array(combine.identity).astype(dtype)[()]
    lowest, highest = _extremes(dtype)
    if combine is np.maximum:
        return dtype.type(lowest)
    return dtype.type(highest)


def _extremes(dtype: np.dtype) -> tuple[float, float]:
    """Return the lowest and the highest value of a type."""
    if dtype.kind == "f":
        return -np.inf, np.inf
    if dtype.kind == "b":
        return False, True
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _accumulate(combine: np.ufunc, values: Node, *, axis: int, reverse: bool) -> Call:
    # This index reverses the axis if need be, once before the accumulation and once after it.
    step = -1 if reverse else 1
    direction = (slice(None),) * axis + (slice(None, None, step),)
    return Call(_accumulated, combine, values, axis, direction)


def _accumulated(combine: np.ufunc, values: np.ndarray, axis: int, direction: tuple[slice, ...]) -> np.ndarray:
    return combine.accumulate(values[direction], axis, values.dtype)[direction]


def _locate(find: Callable[..., Any], values: Node, *, axes: tuple[int], index_dtype: np.dtype) -> Call:
    (axis,) = axes
    return Call(_located, find, values, axis, index_dtype)


def _located(find: Callable[..., Any], values: np.ndarray, axis: int, dtype: np.dtype) -> Any:
    return find(values, axis).astype(dtype)


def _sort(*operands: Node, dimension: int, is_stable: bool, num_keys: int) -> Call:
    # A stable sort serves whether or not one is asked for.
    return Call(_sorted, dimension, num_keys, *operands)


def _sorted(axis: int, key_count: int, *operands: np.ndarray) -> list[np.ndarray]:
    # `lexsort` takes its main key last.
    order = np.lexsort(operands[:key_count][::-1], axis)
    return [np.take_along_axis(operand, order, axis) for operand in operands]


class _Factor(NamedTuple):
    """An operand becomes a stack of matrices when its axes are put in this `order`, and merged to this `shape`."""

    order: Axes
    shape: Shape


def _dot(
    left: Node, right: Node, *, dimension_numbers: Any, precision: Any, preferred_element_type: np.dtype | None
) -> Call:
    """Return the call of a general product. A CPU multiplies in the operands' precision, whatever `precision` asks."""
    result_dtype = left.dtype if preferred_element_type is None else preferred_element_type
    if not (left.dtype == right.dtype == result_dtype and left.dtype.kind in "iuf"):
        raise NotImplementedError(f"a product of {left.dtype} and {right.dtype} in {result_dtype}")
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left_free = _other_axes(left, *left_summed, *left_batch)
    right_free = _other_axes(right, *right_summed, *right_batch)
    shape = _lengths(left, left_batch) + _lengths(left, left_free) + _lengths(right, right_free)
    left_factor = _factor(left, left_batch, left_free, left_summed)
    right_factor = _factor(right, right_batch, right_summed, right_free)
    # With nothing to sum, `matmul` is several times as slow as a broadcast product.
    multiply = operator.mul if left_factor.shape[-1] == 1 else operator.matmul
    return Call(_product, multiply, left, left_factor, right, right_factor, shape)


def _other_axes(operand: Node, *taken: int) -> Axes:
    return tuple(axis for axis in range(len(operand.shape)) if axis not in taken)


def _lengths(operand: Node, axes: Sequence[int]) -> Shape:
    return tuple(operand.shape[axis] for axis in axes)


def _factor(operand: Node, batch: Sequence[int], rows: Sequence[int], columns: Sequence[int]) -> _Factor:
    """Return how to merge these three groups of an operand's axes into the three axes of a stack of matrices."""
    order = tuple(int(axis) for axis in (*batch, *rows, *columns))
    shape = tuple(math.prod(_lengths(operand, axes)) for axes in (batch, rows, columns))
    return _Factor(order=order, shape=shape)


def _product(
    multiply: Callable[..., Any], left: Any, left_factor: _Factor, right: Any, right_factor: _Factor, shape: Shape
) -> Any:
    left = left.transpose(left_factor.order).reshape(left_factor.shape)
    right = right.transpose(right_factor.order).reshape(right_factor.shape)
    return multiply(left, right).reshape(shape)[()]


RULES: dict[str, Rule] = {
    "reduce_sum": functools.partial(_reduce, np.add),
    "reduce_prod": functools.partial(_reduce, np.multiply),
    "reduce_max": functools.partial(_reduce, np.maximum),
    "reduce_min": functools.partial(_reduce, np.minimum),
    "reduce_and": functools.partial(_reduce, np.bitwise_and),
    "reduce_or": functools.partial(_reduce, np.bitwise_or),
    "cumsum": functools.partial(_accumulate, np.add),
    "cumprod": functools.partial(_accumulate, np.multiply),
    "cummax": functools.partial(_accumulate, np.maximum),
    "cummin": functools.partial(_accumulate, np.minimum),
    "argmax": functools.partial(_locate, np.argmax),
    "argmin": functools.partial(_locate, np.argmin),
    "sort": _sort,
    "dot_general": _dot,
}

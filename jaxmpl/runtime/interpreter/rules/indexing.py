"""Primitives that read or write windows of an array, at places that are known only when the program runs.

A window that would stick out of the array is moved back inside; or, in the mode `FILL_OR_DROP`, left out whole.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxmpl.runtime.interpreter.graph import Call, Node, Rule, Shape
from jaxmpl.runtime.interpreter.rules.shapes import ALL

Axes = tuple[int, ...]


class _Sliding(NamedTuple):
    """An axis along which a window of this `size` can start anywhere from zero to `last`."""

    axis: int
    size: int
    last: int


def _sliding_axes(shape: Shape, sizes: Shape) -> list[_Sliding]:
    pairs = enumerate(zip(shape, sizes, strict=True))
    return [_Sliding(axis, size, length - size) for axis, (length, size) in pairs if size < length]


def _window(sliding: list[_Sliding], starts: Sequence[Any]) -> tuple[slice, ...]:
    window = [ALL] * len(starts)
    for axis, size, last in sliding:
        start = operator.index(starts[axis])
        if not 0 <= start <= last:
            start = 0 if start < 0 else last
        window[axis] = slice(start, start + size)
    return tuple(window)


def _dynamic_slice(values: Node, *starts: Node, slice_sizes: Shape) -> Call:
    return Call(_read_window, values, _sliding_axes(values.shape, slice_sizes), *starts)


def _read_window(values: Any, sliding: list[_Sliding], *starts: Any) -> Any:
    return values[_window(sliding, starts)]


def _dynamic_update_slice(values: Node, update: Node, *starts: Node) -> Call:
    return Call(_write_window, values, update, _sliding_axes(values.shape, update.shape), *starts)


def _write_window(values: Any, update: Any, sliding: list[_Sliding], *starts: Any) -> np.ndarray:
    result = np.array(values)
    result[_window(sliding, starts)] = update
    return result


class _Pick(NamedTuple):
    """An axis along which windows start where the indices say, from zero to `last`.

    `column` takes those starts from the indices, with an axis of length 1 for each axis that windows are wide along.
    A wide window has `offsets` from its start.
    """

    column: tuple[Any, ...]
    last: int
    offsets: np.ndarray | None


class _Windows(NamedTuple):
    """How to read many windows of an array at once.

    The array's axes are put in `order`: first those that the indices pick from, then those that follow an axis of the
    indices, then the rest, which are only sliced. NumPy's indexing then gives the axes of the indices, followed by
    those of one window.

    Attributes:
        order: Of the array's axes.
        picks: One for each axis that the indices pick from.
        following: NumPy's index for each axis that follows an axis of the indices.
        rest: The slices of the remaining axes.
        shape: Of the windows, without the axes of length 1 that the result lacks.
        result_order: Of those axes, in the result.
        drops: Whether a window that is out of range is left out, rather than moved.
    """

    order: Axes
    picks: list[_Pick]
    following: list[np.ndarray]
    rest: tuple[slice, ...]
    shape: Shape
    result_order: Axes
    drops: bool


def _plan(shape: Shape, indices: Node, numbers: lax.GatherDimensionNumbers, sizes: Shape, mode: Any) -> _Windows:
    modes = lax.GatherScatterMode
    drops = {modes.FILL_OR_DROP: True, modes.CLIP: False, modes.PROMISE_IN_BOUNDS: False}[mode]
    columns = {axis: column for column, axis in enumerate(numbers.start_index_map)}
    # A window that fills an axis can only be moved to its start, and slicing is far quicker than picking.
    picked = [axis for axis in columns if drops or not 1 < sizes[axis] == shape[axis]]
    batching = numbers.operand_batching_dims
    rest = [axis for axis in range(len(shape)) if axis not in (*picked, *batching)]
    kept = [axis for axis in (*picked, *rest) if axis not in (*numbers.collapsed_slice_dims, *batching)]
    batch = indices.shape[:-1]

    wide = [axis for axis in picked if sizes[axis] != 1]
    offsets = {axis: _along(sizes[axis], len(wide) - place - 1) for place, axis in enumerate(wide)}
    spare = (None,) * len(wide)
    picks = [_Pick((..., columns[axis], *spare), shape[axis] - sizes[axis], offsets.get(axis)) for axis in picked]
    following = [_along(batch[axis], len(batch) - axis - 1 + len(wide)) for axis in numbers.start_indices_batching_dims]

    # The result has a window's axes, in the array's own order, at the `offset_dims`; and the indices' axes elsewhere.
    destinations = [axis for axis in range(len(batch) + len(kept)) if axis not in numbers.offset_dims]
    destinations += [numbers.offset_dims[sorted(kept).index(axis)] for axis in kept]
    return _Windows(
        order=(*picked, *batching, *rest),
        picks=picks,
        following=following,
        rest=tuple(slice(sizes[axis]) for axis in rest),
        shape=(*batch, *(sizes[axis] for axis in kept)),
        result_order=tuple(np.argsort(destinations).tolist()),
        drops=drops,
    )


def _gather(
    values: Node,
    indices: Node,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    fill_value: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
) -> Call:
    """The promises about the indices are only hints."""
    windows = _plan(values.shape, indices, dimension_numbers, slice_sizes, mode)
    return Call(_read_windows, values, indices, windows, values.dtype.type(fill_value) if windows.drops else None)


def _read_windows(values: Any, indices: np.ndarray, windows: _Windows, filling: Any) -> Any:
    batch = indices.shape[:-1]
    indices = indices.astype(np.intp, copy=False)
    index, outside = [], np.False_
    for column, last, offsets in windows.picks:
        asked = indices[column]
        start = np.minimum(np.maximum(asked, 0), last) if asked.ndim else min(max(int(asked), 0), last)
        if windows.drops:
            outside = outside | (start != asked)
        index.append(start if offsets is None else start + offsets)

    found = values.transpose(windows.order)[(*index, *windows.following, *windows.rest)]
    if not windows.picks:
        # Nothing is picked, so indices that no axis follows all get the same window.
        found = np.broadcast_to(found, batch + found.shape[found.ndim - len(windows.rest) :])
    found = found.reshape(windows.shape)
    if windows.drops and outside.any():
        found = np.where(outside.reshape(batch + (1,) * (found.ndim - len(batch))), filling, found)
    return found.transpose(windows.result_order)[()]


def _along(length: int, axes_after: int) -> np.ndarray:
    return np.arange(length).reshape(length, *(1,) * axes_after)


def _scatter(
    combine: np.ufunc | None,
    values: Node,
    indices: Node,
    updates: Node,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    update_jaxpr: Any,
    update_consts: Any,
    unique_indices: bool,
    indices_are_sorted: bool,
) -> Call | Node:
    """A scatter writes to the very places that a gather of the same indices would read.

    The primitive's name says how updates are combined, except where a plain one has a function of its own.
    """
    if combine is None and update_jaxpr is not None:
        raise NotImplementedError("a scatter that applies a function")
    if 0 in (*values.shape, *updates.shape):
        return values
    numbers = dimension_numbers
    narrow = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    widths = (updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = tuple(1 if axis in narrow else next(widths) for axis in range(len(values.shape)))
    as_gather = lax.GatherDimensionNumbers(
        offset_dims=tuple(numbers.update_window_dims),
        collapsed_slice_dims=tuple(numbers.inserted_window_dims),
        start_index_map=tuple(numbers.scatter_dims_to_operand_dims),
        operand_batching_dims=tuple(numbers.operand_batching_dims),
        start_indices_batching_dims=tuple(numbers.scatter_indices_batching_dims),
    )
    # XLA drops a window that breaks the promise to be in range.
    if mode == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        mode = lax.GatherScatterMode.FILL_OR_DROP
    return Call(_write_windows, combine, values, indices, updates, _plan(values.shape, indices, as_gather, sizes, mode))


def _write_windows(combine: np.ufunc | None, values: Any, indices: np.ndarray, updates: Any, windows: _Windows) -> Any:
    """`ufunc.at` is quick only in one dimension. Dropped updates go to a spare element at the end."""
    places = _read_windows(np.arange(values.size).reshape(values.shape), indices, windows, values.size)
    flat = np.append(values, values.dtype.type(0))
    if combine is None:
        flat[places.ravel()] = updates.ravel()
    else:
        combine.at(flat, places.ravel(), updates.ravel())
    return flat[:-1].reshape(values.shape)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    "scatter-add": functools.partial(_scatter, np.add),
    "scatter-sub": functools.partial(_scatter, np.subtract),
    "scatter-mul": functools.partial(_scatter, np.multiply),
    "scatter-max": functools.partial(_scatter, np.maximum),
    "scatter-min": functools.partial(_scatter, np.minimum),
}

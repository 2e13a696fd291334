"""These rules read or write windows of an array, at places that are known only when the program runs.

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
    """Along this `axis`, a window of this `size` can start anywhere from zero to `last`."""

    axis: int
    size: int
    last: int


def _sliding_axes(shape: Shape, sizes: Shape) -> list[_Sliding]:
    """Return the axes that a window of these `sizes` does not fill."""
    sliding = []
    for axis, (length, size) in enumerate(zip(shape, sizes, strict=True)):
        if size < length:
            sliding.append(_Sliding(axis=axis, size=size, last=length - size))
    return sliding


def _window(sliding: list[_Sliding], starts: Sequence[Any]) -> tuple[slice, ...]:
    """Return the index of the window at these `starts`, moved inside the array if need be."""
    window = [ALL] * len(starts)
    for axis, size, last in sliding:
        start = operator.index(starts[axis])
        if start < 0:
            start = 0
        elif start > last:
            start = last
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
    """A pick is an axis along which windows start where the indices say, from zero to `last`.

    `column` takes those starts from the indices, with an axis of length 1 for each axis that windows are wide along.
    A wide window has `offsets` from its start.
    """

    column: tuple[Any, ...]
    last: int
    offsets: np.ndarray | None


class _Windows(NamedTuple):
    """This is a plan for reading many windows of an array at once.

    The array's axes are put in `order`: first those that the indices pick from, then those that follow an axis of the
    indices, then the rest, which are only sliced. NumPy's indexing then gives the axes of the indices, followed by
    those of one window.

    Attributes:
        order: The new order of the array's axes.
        picks: A pick for each axis that the indices pick from.
        following: NumPy's index for each axis that follows an axis of the indices.
        rest: The slices of the remaining axes.
        shape: The shape of all the windows together, without the axes of length 1 that the result lacks.
        result_order: The order of those axes in the result.
        drops: Whether a window that is out of range is left out, rather than moved.
    """

    order: Axes
    picks: list[_Pick]
    following: list[np.ndarray]
    rest: tuple[slice, ...]
    shape: Shape
    result_order: Axes
    drops: bool


def _plan(
    shape: Shape, indices: Node, numbers: lax.GatherDimensionNumbers, sizes: Shape, mode: lax.GatherScatterMode
) -> _Windows:
    """Return the plan for reading windows of these `sizes` from an array of this `shape`."""
    modes = lax.GatherScatterMode
    # A mode that is not listed raises an error, which leaves the work to XLA.
    drops = {modes.FILL_OR_DROP: True, modes.CLIP: False, modes.PROMISE_IN_BOUNDS: False}[mode]
    batch_shape = indices.shape[:-1]

    column_of_axis = {axis: column for column, axis in enumerate(numbers.start_index_map)}
    # A window that fills an axis can only be moved to its start, and slicing is far quicker than picking.
    picked_axes = [axis for axis in column_of_axis if drops or not 1 < sizes[axis] == shape[axis]]
    batching_axes = numbers.operand_batching_dims
    sliced_axes = [axis for axis in range(len(shape)) if axis not in (*picked_axes, *batching_axes)]
    vanishing_axes = (*numbers.collapsed_slice_dims, *batching_axes)
    window_axes = [axis for axis in (*picked_axes, *sliced_axes) if axis not in vanishing_axes]

    # NumPy's indices broadcast to the batch's axes, followed by one for each picked axis along which windows are wide.
    wide_axes = [axis for axis in picked_axes if sizes[axis] != 1]
    offsets = {axis: _range_along(sizes[axis], len(wide_axes) - place - 1) for place, axis in enumerate(wide_axes)}
    new_axes = (None,) * len(wide_axes)
    picks = [
        _Pick(column=(..., column_of_axis[axis], *new_axes), last=shape[axis] - sizes[axis], offsets=offsets.get(axis))
        for axis in picked_axes
    ]
    following = [
        _range_along(batch_shape[axis], len(batch_shape) - axis - 1 + len(wide_axes))
        for axis in numbers.start_indices_batching_dims
    ]

    # The result has a window's axes, in the array's own order, at the `offset_dims`; and the indices' axes elsewhere.
    result_axes = range(len(batch_shape) + len(window_axes))
    destinations = [axis for axis in result_axes if axis not in numbers.offset_dims]
    destinations += [numbers.offset_dims[sorted(window_axes).index(axis)] for axis in window_axes]
    return _Windows(
        order=(*picked_axes, *batching_axes, *sliced_axes),
        picks=picks,
        following=following,
        rest=tuple(slice(sizes[axis]) for axis in sliced_axes),
        shape=(*batch_shape, *(sizes[axis] for axis in window_axes)),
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
    """Return the call that reads many windows. The promises about the indices are only hints, so they are ignored."""
    windows = _plan(values.shape, indices, dimension_numbers, slice_sizes, mode)
    filling = values.dtype.type(fill_value) if windows.drops else None
    return Call(_read_windows, values, indices, windows, filling)


def _read_windows(values: Any, indices: np.ndarray, windows: _Windows, filling: Any) -> Any:
    """Return the windows at these indices, with the `filling` in place of any that is dropped."""
    batch_shape = indices.shape[:-1]
    indices = indices.astype(np.intp, copy=False)
    picked = []
    is_outside = np.False_
    for column, last, offsets in windows.picks:
        asked = indices[column]
        start = np.minimum(np.maximum(asked, 0), last) if asked.ndim else min(max(int(asked), 0), last)
        if windows.drops:
            is_outside = is_outside | (start != asked)
        picked.append(start if offsets is None else start + offsets)

    result = values.transpose(windows.order)[(*picked, *windows.following, *windows.rest)]
    if not windows.picks:
        # Nothing is picked, so indices that no axis follows all get the same window.
        window_shape = result.shape[result.ndim - len(windows.rest) :]
        result = np.broadcast_to(result, batch_shape + window_shape)
    result = result.reshape(windows.shape)
    if windows.drops and is_outside.any():
        trailing_axes = (1,) * (result.ndim - len(batch_shape))
        result = np.where(is_outside.reshape(batch_shape + trailing_axes), filling, result)
    return result.transpose(windows.result_order)[()]


def _range_along(length: int, axes_after: int) -> np.ndarray:
    """Return the numbers below `length`, followed by so many axes of length 1."""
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
    """Return the call that writes to the very places that a gather of the same indices would read.

    The primitive's name says how updates are combined, except where a plain one has a function of its own.
    """
    if combine is None and update_jaxpr is not None:
        raise NotImplementedError("a scatter that applies a function")
    if 0 in (*values.shape, *updates.shape):
        return values
    numbers = dimension_numbers
    narrow_axes = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    widths = (updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = tuple(1 if axis in narrow_axes else next(widths) for axis in range(len(values.shape)))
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
    windows = _plan(values.shape, indices, as_gather, sizes, mode)
    return Call(_write_windows, combine, values, indices, updates, windows)


def _write_windows(combine: np.ufunc | None, values: Any, indices: np.ndarray, updates: Any, windows: _Windows) -> Any:
    """Return a copy of the values, with the updates written into its windows or combined with them."""
    # `ufunc.at` is quick only in one dimension. Dropped updates go to a spare element at the end.
    flat_indices = np.arange(values.size).reshape(values.shape)
    places = _read_windows(flat_indices, indices, windows, filling=values.size)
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

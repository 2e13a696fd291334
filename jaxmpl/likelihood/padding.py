"""Padding data sets to a few shapes, so that they share compiled programs."""

from typing import Any

import numpy as np

from jaxmpl.likelihood.design import BLOCK_ROWS
from jaxmpl.likelihood.history import History, of_rows
from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.arrays import is_traced, replace_fields

_ROW_FIELDS = ("left", "right", "x", "entry", "weights", "offset", "strata", "cluster", "cure_x")


def padded_size(rows: int) -> int:
    """Multiples of 128 up to 1,024 rows, then four sizes to each doubling; whole blocks when there are many."""
    step = max(128, 2 ** ((rows - 1).bit_length() - 3))
    size = -(-rows // step) * step
    return size if size <= 4 * BLOCK_ROWS else -(-size // BLOCK_ROWS) * BLOCK_ROWS


def pad(data: Observations, size: int, measurements: int | None = None) -> Observations:
    """Append rows of weight zero, and measurements that come too late to count, on the host. A batch axis is kept."""
    if data.history is not None:
        data = replace_fields(data, history=padded_history(data.history, measurements))
    axis = data.left.ndim - 1
    rows = data.left.shape[axis]
    if rows == size:
        return data

    def extend(column: Any) -> np.ndarray:
        longer = np.zeros((*column.shape[:axis], size, *column.shape[axis + 1 :]), column.dtype)
        longer[(slice(None),) * axis + (slice(rows),)] = column
        return longer

    fields = {name: extend(value) for name, value in row_arrays(data).items()}
    if data.cluster is not None:
        # Sorted by cluster, the added rows come last, where they can be skipped.
        fields["cluster"][..., rows:] = size - 1
    return replace_fields(data, **fields)


def padded_history(history: History, size: int | None = None) -> History:
    """To so many measurements; by default, their `padded_size`."""
    axis, count = history.row.ndim - 1, history.row.shape[-1]
    widths = [(0, 0)] * axis + [(0, (size or padded_size(count)) - count)]
    return replace_fields(
        history,
        row=np.pad(history.row, widths, "edge"),
        time=np.pad(history.time, widths, constant_values=np.inf),
        x=np.pad(history.x, [*widths, (0, 0)]),
    )


def padded(data: Observations) -> Observations:
    """The data at their `padded_size`, unless they are traced."""
    return data if is_traced(data) else pad(data, padded_size(data.left.shape[-1]))


def take_rows(data: Observations, rows: np.ndarray | slice) -> Observations:
    """Some of the rows, in their order, with the centre and the number of strata of the whole."""
    fields = {name: value[rows] for name, value in row_arrays(data).items()}
    if data.history is not None:
        fields["history"] = of_rows(data.history, rows, len(data.left))
    return replace_fields(data, **fields)


def row_arrays(data: Observations) -> dict[str, Any]:
    """The arrays that have an entry for each row, by name."""
    return {name: value for name, value in vars(data).items() if name in _ROW_FIELDS and value is not None}

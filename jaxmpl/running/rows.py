"""Padding the rows of a data set to one of a few lengths, so that data sets share compiled programs."""

import numpy as np

from jaxmpl.likelihood.history import History
from jaxmpl.likelihood.observations import Observations, row_arrays
from jaxmpl.runtime.arrays import is_traced, replace_fields
from jaxmpl.runtime.padding import grown, padded_size


def pad(data: Observations, size: int, measurements: int | None = None) -> Observations:
    """Append rows of weight zero, and measurements that come too late to count, on the host. A batch axis is kept."""
    if data.history is not None:
        data = replace_fields(data, history=padded_history(data.history, measurements))
    axis = data.left.ndim - 1
    n_rows = data.left.shape[axis]
    if n_rows == size:
        return data
    columns = {
        name: grown(column, *column.shape[:axis], size, *column.shape[axis + 1 :])
        for name, column in row_arrays(data).items()
    }
    if data.cluster is not None:
        # Sorted by cluster, the added rows come last, where they can be skipped.
        columns["cluster"][..., n_rows:] = size - 1
    return replace_fields(data, **columns)


def padded_history(history: History, size: int | None = None) -> History:
    """Return the history with so many measurements, or by default with their `padded_size`."""
    count = history.row.shape[-1]
    widths = [(0, 0)] * (history.row.ndim - 1) + [(0, (size or padded_size(count)) - count)]
    return replace_fields(
        history,
        row=np.pad(history.row, widths, "edge"),
        time=np.pad(history.time, widths, constant_values=np.inf),
        x=np.pad(history.x, [*widths, (0, 0)]),
    )


def padded(data: Observations) -> Observations:
    """Return the data at their `padded_size`, unless they are traced."""
    if is_traced(data):
        return data
    return pad(data, padded_size(data.left.shape[-1]))

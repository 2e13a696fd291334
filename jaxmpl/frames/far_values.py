"""Finding outliers in the columns of `tv`, `s` and `ridge` terms, and describing them for a warning.

A value is called far if it lies far beyond the rest of its column, as a code for a missing value does.
"""

import numpy as np

from jaxmpl.frames.design import selector
from jaxmpl.frames.remoteness import FAR, remoteness
from jaxmpl.frames.sample import Sample
from jaxmpl.tables.rows import name_rows


def columns_along_paths(sample: Sample, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return every value that the columns of some coefficients take, and the row of the sample that each belongs to.

    The matrix has a row for each measurement if there is a history, and otherwise for each row of the sample.
    Rows without weight are left out.
    """
    data = sample.data
    if data.history is None:
        x = np.asarray(data.x)
        rows = np.arange(len(data.left))
    else:
        x = np.asarray(data.history.x)
        rows = np.asarray(data.history.row)
    used = selector(np.asarray(data.weights)[rows] > 0)
    return x[used][:, positions], rows[used]


def far_values_in(sample: Sample, *kinds: str) -> str | None:
    """Return a clause that names the first column with far values in the terms of these kinds, and its rows.

    If no such term has a far value, return `None`.
    """
    expansion = sample.layout.expansion
    for smooth in expansion.smooths:
        if smooth.kind not in kinds:
            continue
        positions = smooth.positions
        if smooth.kind == "s":
            # The first column is the covariate itself, and the others are functions of it.
            positions = positions[:1]

        x, rows = columns_along_paths(sample, positions)
        is_far = remoteness(x) > FAR
        far_columns = np.flatnonzero(is_far.any(axis=0))
        if len(far_columns):
            first = far_columns[0]
            name = sample.layout.covariates.names[expansion.sources[positions[first]]]
            far_rows = name_rows(sample.index[np.unique(rows[is_far[:, first]])])
            return f"The column {name!r} of `{smooth.kind}` is far beyond its other values in {far_rows}"
    return None


def swayed_penalty(sample: Sample) -> str | None:
    """Return a warning if a far value decides the penalty of a `tv` or `ridge` term, and otherwise `None`.

    Those penalties go by a column's variance, which one far value can dominate.
    """
    description = far_values_in(sample, "tv", "ridge")
    if description is None:
        return None
    return (
        f"{description}. That decides its effect, and how much it is shrunk. "
        "Check the values. If they are right, transform the column, as with a logarithm."
    )

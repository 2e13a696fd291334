"""Values that lie far beyond the rest of their column, as a code for a missing value does."""

import numpy as np

from jaxmpl.frames.design import selector
from jaxmpl.frames.remoteness import FAR, remoteness
from jaxmpl.frames.sample import Sample
from jaxmpl.tables.rows import name_rows


def columns_along_paths(sample: Sample, positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Those of some coefficients, for each measurement of the rows that count; and the row that each belongs to."""
    data = sample.data
    owners = np.arange(len(data.left)) if data.history is None else np.asarray(data.history.row)
    counts = selector(np.asarray(data.weights)[owners] > 0)
    return np.asarray(data.x if data.history is None else data.history.x)[counts][:, positions], owners[counts]


def far_values_in(sample: Sample, *kinds: str) -> str | None:
    """The first term of these kinds that has any, and its rows, in words."""
    expansion = sample.layout.expansion
    for smooth in (smooth for smooth in expansion.smooths if smooth.kind in kinds):
        positions = smooth.positions[:1] if smooth.kind == "s" else smooth.positions
        x, owners = columns_along_paths(sample, positions)
        marks = remoteness(x) > FAR
        for at in np.flatnonzero(marks.any(axis=0))[:1]:
            name = sample.layout.covariates.names[expansion.sources[positions[at]]]
            rows = name_rows(sample.index[np.unique(owners[marks[:, at]])])
            return f"The column {name!r} of `{smooth.kind}` is far beyond its other values in {rows}"
    return None


def swayed_penalty(sample: Sample) -> str | None:
    """The penalties of `tv` and `ridge` go by a column's variance, which a far value makes its own."""
    found = far_values_in(sample, "tv", "ridge")
    remedy = "Check the values. If they are right, transform the column, as with a logarithm."
    return found and f"{found}. That decides its effect, and how much it is shrunk. {remedy}"

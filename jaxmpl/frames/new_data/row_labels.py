"""Choosing what to call each row of new data, in a table of predictions or in a legend."""

from collections.abc import Callable, Hashable, Sequence

import pandas as pd

from jaxmpl.frames.history import has_column
from jaxmpl.frames.layout import Layout
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import as_frame

# Beyond these, spelling out the covariates would take longer than the prediction, and no one would read them.
_MOST_ROWS = 1000
_MOST_COLUMNS = 6


def _name_equals_value(name: Hashable, value: object) -> str:
    if isinstance(value, float):
        return f"{name}={value:.6g}"
    return f"{name}={value}"


def row_labels(
    layout: Layout,
    newdata: object,
    spell: Callable[[Hashable, object], str] = _name_equals_value,
    names: Sequence[Hashable] | None = None,
) -> pd.Index:
    """Return a label for each row of new data.

    The label is the subject's id, if the fit had a history. Otherwise it is the row's index, if that is more than
    unnamed integers. Failing both, it spells out the covariates that tell the rows apart, as in `arm=b, age=60`.

    Args:
        layout: How the fit read its frame.
        newdata: The user's table.
        spell: Gives the text for one column's name and value.
        names: The columns that a label may show. The default is all that a prediction needs.
    """
    frame = as_frame(newdata)
    if layout.tracking is not None and has_column(frame, layout.tracking.id):
        return pd.Index(column(frame, layout.tracking.id, "`id`"))

    # An empty table stands for the one subject of a model without covariates.
    index = frame.index.to_flat_index() if len(frame) else pd.RangeIndex(1)
    index_is_meaningful = index.name is not None or index.dtype.kind not in "iu"
    if index_is_meaningful or len(frame) > _MOST_ROWS:
        return index

    shown = _distinguishing_columns(frame, names or layout.needed)
    if not 0 < len(shown) <= _MOST_COLUMNS:
        return index
    labels = []
    for values in zip(*(series.tolist() for series in shown.values()), strict=True):
        labels.append(", ".join(spell(name, value) for name, value in zip(shown, values, strict=True)))
    return pd.Index(labels, dtype=object)


def _distinguishing_columns(frame: pd.DataFrame, names: Sequence[Hashable]) -> dict[Hashable, pd.Series]:
    """Return those of the named columns that differ between the rows, or all of them if none does."""
    columns = {name: column(frame, name, "the fit") for name in names if has_column(frame, name)}
    if len(frame) <= 1:
        return columns
    varying = {name: series for name, series in columns.items() if len(series.unique()) > 1}
    return varying or columns


def with_labels(table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Add a last column, `label`, with the label as text of each position in the column `row`. Return the table."""
    table["label"] = labels.astype(str).take(table["row"].to_numpy())
    return table

"""What to call each row of new data, in a table of predictions or a legend."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from jaxmpl.frames.history import has_column
from jaxmpl.frames.layout import Layout
from jaxmpl.tables.columns import column
from jaxmpl.tables.libraries import as_frame

# Beyond these, spelling out the covariates would take longer than the prediction, and no one would read them.
_MOST_ROWS, _MOST_COLUMNS = 1000, 6


def _plain(name: Any, value: Any) -> str:
    return f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"


def row_labels(layout: Layout, newdata: Any, spell: Callable[[Any, Any], str] = _plain, names: Any = None) -> pd.Index:
    """The subject's id; or the index, if it is more than numbers; or else the covariates that tell the rows apart."""
    frame = as_frame(newdata)
    index = frame.index.to_flat_index() if len(frame) else pd.RangeIndex(1)
    if layout.tracking is not None and has_column(frame, layout.tracking.id):
        return pd.Index(column(frame, layout.tracking.id, "`id`"))
    if index.name is not None or index.dtype.kind not in "iu" or len(frame) > _MOST_ROWS:
        return index
    used = {name: column(frame, name, "the fit") for name in names or layout.needed if has_column(frame, name)}
    shown = {name: own for name, own in used.items() if len(frame) > 1 and len(own.unique()) > 1} or used
    if not 0 < len(shown) <= _MOST_COLUMNS:
        return index
    rows = zip(*(own.tolist() for own in shown.values()), strict=True)
    return pd.Index([", ".join(map(spell, shown, values)) for values in rows], dtype=object)


def with_labels(table: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """With a last column of text, `label`, for the position in `row`."""
    table["label"] = labels.astype(str).take(table["row"].to_numpy())
    return table

"""Reading columns of a user's frame, and naming them and their rows in messages."""

import difflib
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import folded, lookalikes

YES_OR_NO = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}


def as_frame(table: Any) -> pd.DataFrame:
    """A pandas frame from a pandas or Polars frame, an Arrow table, or a mapping of columns."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, dict):
        try:
            # Single values alone make one row.
            return pd.DataFrame([table] if table and not any(map(types.is_list_like, table.values())) else table)
        except ValueError as error:
            raise DataError(f"The columns do not make a table: {error}") from None
    if hasattr(table, "to_pandas"):
        return table.to_pandas()
    raise DataError(f"The data must be a data frame, not {type(table).__name__}.")


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """The one column called `name`, or so called but for case and spaces; `role` says where the name came from."""
    if not isinstance(name, Hashable) or isinstance(name, pd.Series):
        raise DataError(f"{role} must be the name of a column, not {type(name).__name__}.")
    if (
        name not in frame.columns
        and len(alike := [label for label in frame.columns if folded(label) == folded(name)]) == 1
    ):
        name = alike[0]
    if name not in frame.columns:
        names = {str(label).lower(): label for label in frame.columns}
        close = difflib.get_close_matches(str(name).lower(), names, n=1)
        listed = ", ".join(map(repr, frame.columns[:12])) + (", ..." if frame.shape[1] > 12 else "")
        hint = f"Did you mean {names[close[0]]!r}?" if close else f"The columns are {listed}."
        raise DataError(f"There is no column {name!r}, named by {role}. {hint}")
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise DataError(f"{found.shape[1]} columns are called {name!r}. Rename all but one.")
    return found


def refuse_rows(bad: np.ndarray, index: pd.Index, fault: str, remedy: str) -> None:
    """Raise `DataError` if any row is `bad`, naming the first few by their labels in `index`."""
    if bad.any():
        raise DataError(f"{fault} in {name_rows(index[bad])}. {remedy}")


def name_rows(labels: pd.Index) -> str:
    """`row 3`, or `rows 3, 8, 9, 11, 20 and 4 more`."""
    listed = ", ".join(map(str, labels[:5]))
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return f"row {listed}" if len(labels) == 1 else f"rows {listed}{more}"


def refuse_dates(series: pd.Series) -> None:
    """Dates and durations have no unit that we could assume."""
    if series.dtype.kind in "mM":
        raise DataError(
            f"Column {series.name!r} holds dates or durations. Convert it to a number of days, months or "
            "years, for example with `(date - origin).dt.days` or `jaxmpl.intervals_from_dates`."
        )


def numbers(series: pd.Series) -> np.ndarray:
    """The column as a new float64 array, with NaN for missing values."""
    refuse_dates(series)
    if series.dtype.kind == "c":
        raise DataError(f"Column {series.name!r} holds complex numbers.")
    if not (types.is_numeric_dtype(series) or types.is_bool_dtype(series)):
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        bad = (parsed.isna() & series.notna()).to_numpy()
        if bad.any():
            fault = f"Column {series.name!r} must hold numbers, but has {series[bad].iloc[0]!r}"
            refuse_rows(bad, series.index, fault, "Correct the value, or leave it empty.")
        series = parsed
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def categories(series: pd.Series) -> pd.Categorical:
    """The column as a factor of the levels that occur: in their declared order, or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        factor = pd.Categorical(series).remove_unused_categories()
    else:
        codes, values = pd.factorize(series)
        factor = pd.Categorical(values.astype(object)).take(codes, allow_fill=True)
    if len(factor.categories) <= 1000 and (alike := lookalikes(factor.categories)):
        message = f"Column {series.name!r} has the levels {alike}, which differ only in case, spaces or a final stop."
        warn(f"{message} They were kept apart: if they are one level, spell it one way.", DataWarning)
    return factor


def finite_numbers(series: pd.Series) -> np.ndarray:
    """`numbers`, for a column with no missing or infinite value."""
    values = numbers(series)
    refuse_rows(np.isnan(values), series.index, f"Column {series.name!r} is missing", "Give it a value.")
    refuse_rows(np.isinf(values), series.index, f"Column {series.name!r} is infinite", "Correct or remove it.")
    return values

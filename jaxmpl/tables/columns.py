"""Reading columns of a user's frame: as numbers, or as a factor."""

import datetime
import difflib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import MISSING, folded, lookalikes, tidied
from jaxmpl.tables.libraries import is_blank, typed_column, without_blanks
from jaxmpl.tables.rows import refuse_rows
from jaxmpl.tables.spelled_dates import looks_like_a_date

YES_OR_NO = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}


def column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """The one column called `name`, or so called but for case and spaces; `role` says where the name came from."""
    return without_blanks(column_as_it_is(frame, name, role))


def column_of_levels(frame: pd.DataFrame, name: Any, role: str, levels: list[Any]) -> pd.Series:
    """`column`, for new rows. A model that was saved with blank text among its `levels` still knows that level."""
    return column_as_it_is(frame, name, role) if any(map(is_blank, levels)) else column(frame, name, role)


def column_as_it_is(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """`column`, without the search for blank text."""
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
    return typed_column(found)


def labels_of(frame: pd.DataFrame, names: Iterable[Any]) -> dict[str, str]:
    """Those that came with the columns: from `read_table`, or from pandas' `read_spss`."""
    found = frame.attrs.get("labels") or frame.attrs.get("column_names_to_labels")
    if not isinstance(found, Mapping):
        return {}
    known = {folded(name): label for name, label in found.items()}
    labels = {str(name): found.get(name, known.get(folded(name))) for name in names}
    return {name: label for name, label in labels.items() if isinstance(label, str) and label}


def refuse_dates(series: pd.Series, levels: pd.Index | None = None) -> None:
    """Dates and durations have no unit that we could assume. `levels` are the values of a column of objects."""
    some = [] if levels is None else levels[:: 1 + len(levels) // 50]
    kinds = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)
    count = sum(isinstance(level, kinds) or looks_like_a_date(level) for level in some)
    if series.dtype.kind in "mM" or 2 * count > len(some):
        factor = "" if levels is None else f" For a level for each, write C({series.name}) in the formula."
        raise DataError(
            f"Column {series.name!r} holds dates or durations. Convert it to a number of days, months or "
            f"years, for example with `(date - origin).dt.days` or `jaxmpl.intervals_from_dates`.{factor}"
        )


def holds_dates(series: pd.Series) -> bool:
    """Whether the column has dates, or text that mostly spells them."""
    if series.dtype.kind != "O":
        return series.dtype.kind == "M"
    some = series.dropna().head(20).tolist()
    return 2 * sum(map(looks_like_a_date, some)) > len(some)


def numbers(series: pd.Series) -> np.ndarray:
    """The column as a new float64 array, with NaN for missing values."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return series.to_numpy().astype(float)
    refuse_dates(series)
    if series.dtype.kind == "c":
        raise DataError(f"Column {series.name!r} holds complex numbers.")
    if not (types.is_numeric_dtype(series) or types.is_bool_dtype(series)):
        refuse_dates(series, pd.Index(series.dropna().head(20), dtype=object))
        refuse_lists(series)
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        bad = (parsed.isna() & series.notna()).to_numpy()
        if bad.any():
            fault = f"Column {series.name!r} must hold numbers, but has {series[bad].iloc[0]!r}"
            refuse_rows(bad, series.index, fault, "Correct the value, or leave it empty.")
        # Python rounds a long number correctly, and pandas may not.
        series = series.astype(object).map(float, na_action="ignore")
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def categories(series: pd.Series) -> pd.Categorical:
    """The column as a factor of the levels that occur: in their declared order, or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        factor = pd.Categorical(series).remove_unused_categories()
    else:
        refuse_lists(series)
        codes, values = pd.factorize(series)
        factor = pd.Categorical(values.astype(object)).take(codes, allow_fill=True)
        _warn_of_missing_codes(series.name, factor)
    if len(factor.categories) <= 1000:
        factor = _without_invisible_differences(factor)
    if len(factor.categories) <= 1000 and (alike := lookalikes(factor.categories)):
        message = f"Column {series.name!r} has the levels {alike}, which differ only in case, spaces or a final stop."
        warn(f"{message} They were kept apart: if they are one level, spell it one way.", DataWarning)
    return factor


def _warn_of_missing_codes(name: Any, factor: pd.Categorical) -> None:
    """In a file these would be missing. In a frame they may be meant, as `NA` is for a region."""
    for code in np.flatnonzero(factor.categories.isin(MISSING))[:1]:
        warn(
            f"Column {name!r} has the text {factor.categories[code]!r} in {np.sum(factor.codes == code):,} of its "
            "rows, which was taken as a level. If it means a missing value, make it one. If not, make the column a "
            "category.",
            DataWarning,
        )


def _without_invisible_differences(factor: pd.Categorical) -> pd.Categorical:
    """Levels that differ only by a non-breaking space, or the like, are one. The first in order gives the spelling."""
    merged, distinct = pd.factorize(pd.Series(list(map(_as_seen, factor.categories)), dtype=object))
    if len(distinct) == len(merged):
        return factor
    levels = factor.categories[np.unique(merged, return_index=True)[1]]
    return pd.Categorical.from_codes(np.append(merged, -1)[factor.codes], levels, factor.ordered)


def _as_seen(level: Any) -> Any:
    return tidied(level) if isinstance(level, str) and not level.isascii() else level


def level_codes(series: pd.Series, levels: list[Any]) -> np.ndarray:
    """The position of each value among the levels of the fit."""
    refuse_lists(series)
    values = pd.Index(series.astype(object), dtype=object)
    codes = pd.Index(levels, dtype=object).get_indexer(values)
    if (unknown := codes < 0).any():
        seen = {_as_seen(level): code for code, level in enumerate(levels)}
        codes[unknown] = [seen.get(_as_seen(value), -1) for value in values[unknown]]
    if (codes < 0).any():
        fault = f"Column {series.name!r} has the level {series[codes < 0].tolist()[0]!r}, which the fit never saw,"
        refuse_rows(codes < 0, series.index, fault, f"The levels are {', '.join(map(repr, levels[:12]))}.")
    return codes


def refuse_lists(series: pd.Series) -> None:
    """Parquet and R can keep a list in each cell."""
    if series.dtype == object and not all(map(types.is_hashable, series.head(100).dropna())):
        raise DataError(f"Column {series.name!r} holds lists, but a model needs one value in each row.")


def check_ids(series: pd.Series, owner: str = "Column") -> None:
    """Each row must name one subject."""
    refuse_lists(series)
    refuse_rows(series.isna().to_numpy(), series.index, f"{owner} {series.name!r} is missing", "Give it a value.")


def finite_numbers(series: pd.Series) -> np.ndarray:
    """`numbers`, for a column with no missing or infinite value."""
    values = numbers(series)
    refuse_rows(np.isnan(values), series.index, f"Column {series.name!r} is missing", "Give it a value.")
    refuse_rows(np.isinf(values), series.index, f"Column {series.name!r} is infinite", "Correct or remove it.")
    return values

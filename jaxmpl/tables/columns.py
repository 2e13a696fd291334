"""This module finds a column in a user's frame, and reads it as numbers or as a factor."""

import datetime
import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import MISSING, folded, lookalikes, tidied
from jaxmpl.tables.libraries import is_blank, typed_column, without_blanks
from jaxmpl.tables.rows import refuse_rows
from jaxmpl.tables.spelled_dates import looks_like_a_date

YES_OR_NO = {"1": 1, "1.0": 1, "true": 1, "yes": 1, "0": 0, "0.0": 0, "false": 0, "no": 0}

_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64, pd.Period)

# A message lists at most so many columns or levels.
_MOST_LISTED = 12

# The levels of a factor are compared with each other only if there are at most so many.
_MOST_LEVELS_COMPARED = 1000


def column(frame: pd.DataFrame, name: object, role: str) -> pd.Series:
    """Return the one column that is called `name`, with blank text made missing.

    If no column has exactly that name, one that differs only in case and spaces will do. `role` says, for a message,
    where the name came from.
    """
    return without_blanks(column_as_it_is(frame, name, role))


def column_of_levels(frame: pd.DataFrame, name: object, role: str, levels: Sequence[object]) -> pd.Series:
    """Return a `column` of new rows, for a factor that had these `levels` in the fit.

    A model that was saved with blank text among its levels still knows that level, so then blank text is kept.
    """
    if any(map(is_blank, levels)):
        return column_as_it_is(frame, name, role)
    return column(frame, name, role)


def column_as_it_is(frame: pd.DataFrame, name: object, role: str) -> pd.Series:
    """Return the same column as `column` does, but without the search for blank text."""
    label = _find_label(frame, name, role)
    selected = frame[label]
    if isinstance(selected, pd.DataFrame):
        raise DataError(f"{selected.shape[1]} columns are called {label!r}. Rename all but one.")
    return typed_column(selected)


def _find_label(frame: pd.DataFrame, name: object, role: str) -> Hashable:
    """Return the name as the frame spells it, or raise `DataError` if the frame has no such column."""
    if not isinstance(name, Hashable) or isinstance(name, pd.Series):
        raise DataError(f"{role} must be the name of a column, not {type(name).__name__}.")
    if name in frame.columns:
        return name
    alike = [label for label in frame.columns if folded(label) == folded(name)]
    if len(alike) == 1:
        return alike[0]
    raise DataError(f"There is no column {name!r}, named by {role}. {_hint_for_name(frame, name)}")


def _hint_for_name(frame: pd.DataFrame, name: Hashable) -> str:
    """Return a sentence that suggests the column with the nearest name, or else lists the columns."""
    by_lower_case = {str(label).lower(): label for label in frame.columns}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    listed = ", ".join(map(repr, frame.columns[:_MOST_LISTED]))
    if frame.shape[1] > _MOST_LISTED:
        listed += ", ..."
    return f"The columns are {listed}."


def labels_of(frame: pd.DataFrame, names: Iterable[Hashable]) -> dict[str, str]:
    """Return the labels that came with the named columns, from `read_table` or from pandas' `read_spss`."""
    attached = frame.attrs.get("labels") or frame.attrs.get("column_names_to_labels")
    if not isinstance(attached, Mapping):
        return {}
    by_folded_name = {folded(name): label for name, label in attached.items()}
    labels = {str(name): attached.get(name, by_folded_name.get(folded(name))) for name in names}
    return {name: label for name, label in labels.items() if isinstance(label, str) and label}


def refuse_dates(series: pd.Series, levels: pd.Index | None = None) -> None:
    """Raise `DataError` for a column of dates or durations, which have no unit that we could assume.

    For a column of objects, `levels` are its values, and it is refused if most of a sample of them are dates.
    """
    is_refused = series.dtype.kind in "mM"
    advice_on_factor = ""
    if levels is not None:
        step = 1 + len(levels) // 50
        sample = levels[::step]
        date_count = sum(isinstance(level, _TIME_TYPES) or looks_like_a_date(level) for level in sample)
        is_refused = is_refused or 2 * date_count > len(sample)
        advice_on_factor = f" For a level for each, write C({series.name}) in the formula."
    if is_refused:
        raise DataError(
            f"Column {series.name!r} holds dates or durations. Convert it to a number of days, months or "
            f"years, for example with `(date - origin).dt.days` or `jaxmpl.intervals_from_dates`.{advice_on_factor}"
        )


def holds_dates(series: pd.Series) -> bool:
    """Return whether the column has dates, or text whose first values mostly spell dates."""
    if series.dtype.kind != "O":
        return series.dtype.kind == "M"
    sample = series.dropna().head(20).tolist()
    return 2 * sum(map(looks_like_a_date, sample)) > len(sample)


def numbers(series: pd.Series) -> np.ndarray:
    """Return the column as a new float64 array, with NaN for missing values."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf":
        return series.to_numpy().astype(float)
    refuse_dates(series)
    if series.dtype.kind == "c":
        raise DataError(f"Column {series.name!r} holds complex numbers.")
    if not (types.is_numeric_dtype(series) or types.is_bool_dtype(series)):
        series = _parse_numbers(series)
    return series.to_numpy(dtype=float, na_value=np.nan, copy=True)


def _parse_numbers(series: pd.Series) -> pd.Series:
    """Return a column of text or objects as floats, or raise `DataError` for a value that is not a number."""
    first_values = pd.Index(series.dropna().head(20), dtype=object)
    refuse_dates(series, first_values)
    refuse_lists(series)
    parsed = pd.to_numeric(series.astype(object), errors="coerce")
    is_unreadable = (parsed.isna() & series.notna()).to_numpy()
    if is_unreadable.any():
        fault = f"Column {series.name!r} must hold numbers, but has {series[is_unreadable].iloc[0]!r}"
        refuse_rows(is_unreadable, series.index, fault, "Correct the value, or leave it empty.")
    # Python rounds a long number correctly, and pandas may not.
    return series.astype(object).map(float, na_action="ignore")


def finite_numbers(series: pd.Series) -> np.ndarray:
    """Return the column as `numbers` does, or raise `DataError` if a value is missing or infinite."""
    values = numbers(series)
    refuse_rows(np.isnan(values), series.index, f"Column {series.name!r} is missing", "Give it a value.")
    refuse_rows(np.isinf(values), series.index, f"Column {series.name!r} is infinite", "Correct or remove it.")
    return values


def categories(series: pd.Series) -> pd.Categorical:
    """Return the column as a factor of the levels that occur, in their declared order or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        factor = pd.Categorical(series).remove_unused_categories()
    else:
        refuse_lists(series)
        codes, distinct = pd.factorize(series)
        factor = pd.Categorical(distinct.astype(object)).take(codes, allow_fill=True)
        _warn_of_missing_codes(series.name, factor)
    if len(factor.categories) <= _MOST_LEVELS_COMPARED:
        factor = _without_invisible_differences(factor)
        _warn_of_lookalikes(series.name, factor)
    return factor


def _warn_of_missing_codes(name: Hashable, factor: pd.Categorical) -> None:
    """Warn of the first level that in a file would be missing. In a frame it may be meant, as `NA` is for a region."""
    suspect_codes = np.flatnonzero(factor.categories.isin(MISSING))
    if len(suspect_codes) == 0:
        return
    code = suspect_codes[0]
    row_count = np.sum(factor.codes == code)
    warn(
        f"Column {name!r} has the text {factor.categories[code]!r} in {row_count:,} of its rows, which was taken as "
        "a level. If it means a missing value, make it one. If not, make the column a category.",
        DataWarning,
    )


def _warn_of_lookalikes(name: Hashable, factor: pd.Categorical) -> None:
    alike = lookalikes(factor.categories)
    if alike:
        warn(
            f"Column {name!r} has the levels {alike}, which differ only in case, spaces or a final stop. "
            "They were kept apart: if they are one level, spell it one way.",
            DataWarning,
        )


def _without_invisible_differences(factor: pd.Categorical) -> pd.Categorical:
    """Return the factor with levels merged that differ only by a non-breaking space, or the like.

    The first of them in the factor's order gives the spelling.
    """
    appearances = pd.Series(list(map(_appearance, factor.categories)), dtype=object)
    new_codes, distinct = pd.factorize(appearances)
    if len(distinct) == len(new_codes):
        return factor
    _, first_positions = np.unique(new_codes, return_index=True)
    row_codes = np.append(new_codes, -1)[factor.codes]
    return pd.Categorical.from_codes(row_codes, categories=factor.categories[first_positions], ordered=factor.ordered)


def _appearance(level: object) -> object:
    """Return a key that is equal for levels that differ only in characters that cannot be seen."""
    if isinstance(level, str) and not level.isascii():
        return tidied(level)
    return level


def level_codes(series: pd.Series, levels: Sequence[object]) -> np.ndarray:
    """Return the position of each value among the levels of the fit, or raise `DataError` for a new level."""
    refuse_lists(series)
    values = pd.Index(series.astype(object), dtype=object)
    codes = pd.Index(levels, dtype=object).get_indexer(values)

    is_unmatched = codes < 0
    if is_unmatched.any():
        by_appearance = {_appearance(level): code for code, level in enumerate(levels)}
        codes[is_unmatched] = [by_appearance.get(_appearance(value), -1) for value in values[is_unmatched]]

    is_new = codes < 0
    if is_new.any():
        new_level = series[is_new].tolist()[0]
        listed = ", ".join(map(repr, levels[:_MOST_LISTED]))
        fault = f"Column {series.name!r} has the level {new_level!r}, which the fit never saw,"
        refuse_rows(is_new, series.index, fault, f"The levels are {listed}.")
    return codes


def refuse_lists(series: pd.Series) -> None:
    """Raise `DataError` for a column that has a list in each cell, as Parquet and R allow."""
    if series.dtype == object and not all(map(types.is_hashable, series.head(100).dropna())):
        raise DataError(f"Column {series.name!r} holds lists, but a model needs one value in each row.")


def check_ids(series: pd.Series, owner: str = "Column") -> None:
    """Raise `DataError` unless each row names one subject. The message for a missing id begins with `owner`."""
    refuse_lists(series)
    refuse_rows(series.isna().to_numpy(), series.index, f"{owner} {series.name!r} is missing", "Give it a value.")

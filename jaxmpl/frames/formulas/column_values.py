"""Deciding whether a column that a formula reads holds numbers or is a factor."""

from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import is_mostly_numbers, is_number
from jaxmpl.tables.columns import categories, finite_numbers, refuse_dates
from jaxmpl.tables.rows import refuse_rows

# A column of a frame once it has been read: finite floats, or a factor.
ColumnValues: TypeAlias = np.ndarray | pd.Categorical

# What pandas calls a column of objects that are all numbers.
_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")

# Text that has only digits, with no more levels than this, is taken for the codes of a factor.
_MOST_CODES = 12


def read_covariate(series: pd.Series, is_declared_factor: bool) -> ColumnValues:
    """Return a column as numbers if that is its type, and otherwise as a factor.

    Dates, and text that mostly spells numbers, raise `DataError`. Text is let through if the formula declares the
    column a factor, with `C()`.
    """
    if not (is_declared_factor and series.dtype == object):
        refuse_dates(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return categories(series)
    if types.is_numeric_dtype(series) or types.is_bool_dtype(series) or types.infer_dtype(series) in _NUMBER_KINDS:
        return finite_numbers(series)

    factor = categories(series)
    if not is_declared_factor:
        refuse_dates(series, factor.categories)
        _refuse_numbers_as_text(series, factor)
    return factor


def _refuse_numbers_as_text(series: pd.Series, factor: pd.Categorical) -> None:
    """Raise `DataError` for text that mostly spells numbers.

    Numbers must not become a factor because of a stray word among them, or because they came as text.
    """
    texts = [str(level).strip() for level in factor.categories]
    if len(texts) <= _MOST_CODES and all(text.isdigit() for text in texts):
        return
    level_is_number = np.array([is_number(text) for text in texts])
    if not is_mostly_numbers(level_is_number, factor.codes):
        return

    remedy = f"If it is a factor, write C({series.name}) in the formula."
    if level_is_number.all():
        raise DataError(
            f"Column {series.name!r} holds numbers as text. Convert it with `read_table` or pandas. {remedy}"
        )
    stray_word = factor.categories[~level_is_number][0]
    refuse_rows(
        ~level_is_number[factor.codes],
        series.index,
        f"Column {series.name!r} must hold numbers, but has {stray_word!r}",
        f"Correct the value, or leave it empty. {remedy}",
    )

"""This module converts a column of cells to numbers or to text, looking at each distinct value only once.

Which of the two a column becomes is decided in `column_types.py`.
"""

import itertools
import numbers
import re
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataWarning, warn
from jaxmpl.tables.cells import SPREADSHEET_ERROR, UNCALCULATED, as_number, is_number, tidied_if_text
from jaxmpl.tables.libraries import LARGEST_EXACT
from jaxmpl.tables.missing import MissingCodes
from jaxmpl.tables.rows import refuse_rows
from jaxmpl.tables.spelled_dates import looks_like_a_date

_TRUTH_VALUES = {"true": True, "false": False}
_LONG_INTEGER = re.compile(r"[-+]?\d{16,30}", re.ASCII)

# About so many of a column's distinct values are enough to tell whether it holds dates.
_SAMPLE_FOR_DATES = 200


class DistinctCells:
    """A `DistinctCells` is a column whose type is not yet known, held as its distinct values and a code for each row.

    Attributes:
        series: The column as the file gave it.
        spellings: The distinct values that are not missing, as they were written.
        values: The same values without stray spaces.
        codes: For each row, the position of its value in `values`, or -1 if it is missing.
        numeric: For each value, whether it is a number under either decimal mark.
        texts: Those of the values that are text.
    """

    def __init__(self, series: pd.Series, missing: MissingCodes) -> None:
        codes, distinct = pd.factorize(series)
        spellings = distinct.tolist()
        values = list(map(tidied_if_text, spellings))
        is_present = [not missing.holds(value) for value in values]

        # The values that remain are numbered anew. The last entry serves the rows whose code was -1 already.
        new_codes = np.where(is_present, np.cumsum(is_present, dtype=int) - 1, -1)
        new_codes = np.append(new_codes, -1)

        self.series = series
        self.spellings = list(itertools.compress(spellings, is_present))
        self.values: list[Any] = list(itertools.compress(values, is_present))
        self.codes = new_codes[codes]
        self.numeric = np.array(list(map(_is_numeric, self.values)), bool)
        self.texts = [value for value in self.values if isinstance(value, str)]

    def refuse_errors(self, position: int) -> None:
        """Raise `DataError` if a cell shows a spreadsheet's error. `position` is that of the column in the sheet."""
        for text in self.texts:
            if text.startswith("#") and SPREADSHEET_ERROR.fullmatch(text):
                self._refuse_error(text, position)

    def _refuse_error(self, text: str, position: int) -> None:
        if text == UNCALCULATED:
            description = "a formula with no stored result"
            remedy = "Open the workbook and save it again."
        else:
            description = repr(text)
            remedy = "Correct it, or declare it as `missing`."
        has_error = self.codes == self.values.index(text)
        first_row = self.series.index[has_error][0]
        address = f"{_column_letters(position)}{first_row}"
        fault = f"Column {self.series.name!r} has {description}"
        refuse_rows(has_error, self.series.index, fault, f"See cell {address}. {remedy}")

    def are_dates(self) -> bool:
        """Return whether most of an evenly spaced sample of the values look like dates."""
        step = 1 + len(self.values) // _SAMPLE_FOR_DATES
        sample = self.values[::step]
        return 2 * sum(map(looks_like_a_date, sample)) > len(sample)

    def as_objects(self) -> pd.Series:
        """Return the column with its values tidied but not converted, and NaN where one is missing."""
        return self._by_row(self.values, object)

    def as_numbers(self, decimal: str) -> pd.Series:
        """Return the column as numbers under this decimal mark, or raise `DataError` for a cell that is not one."""
        floats = []
        for code, value in enumerate(self.values):
            number = None
            if isinstance(value, str):
                number = as_number(value, decimal)
            elif self.numeric[code]:
                number = float(value)
            if number is None:
                fault = f"Column {self.series.name!r} holds numbers, but has {value!r}"
                remedy = "Correct the cell, declare it as `missing`, or list the column in `text` if it is a factor."
                refuse_rows(self.codes == code, self.series.index, fault, remedy)
            floats.append(number)
        if self._are_long_integers():
            return self._as_long_integers()
        return self._by_row(floats, float)

    def _are_long_integers(self) -> bool:
        """Return whether all the values are integers, and some have more digits than a float keeps."""
        if not any(map(_LONG_INTEGER.fullmatch, map(str, self.values))):
            return False
        return all(re.fullmatch(r"[-+]?\d+", str(value)) for value in self.values)

    def _as_long_integers(self) -> pd.Series:
        """Return identifiers as integers, since a float would merge them. The longest fit only as text."""
        integers = [int(value) for value in self.values]
        if max(map(abs, integers)) >= 2**63:
            return self.as_text()
        return self._as_series(pd.array(integers, "Int64").take(self.codes, allow_fill=True))

    def as_text(self) -> pd.Series:
        """Return the column as text, or as truth values if it holds nothing but "true" and "false"."""
        if all(str(value).lower() in _TRUTH_VALUES for value in self.values):
            truth_values = [_TRUTH_VALUES[str(value).lower()] for value in self.values]
            return self._by_row(truth_values, object).infer_objects()
        texts = list(map(value_as_text, self.values))
        levels = pd.Index(texts)
        warn_of_merged_levels(self.series.name, self.spellings, levels)
        is_unchanged = texts == self.spellings and levels.dtype == self.series.dtype and (self.codes >= 0).all()
        if is_unchanged:
            return self.series
        return self._as_series(levels.array.take(self.codes, allow_fill=True))

    def _by_row(self, converted: Sequence[object], dtype: type) -> pd.Series:
        """Return a column in which each row has the entry of `converted` for its value, or NaN if it has none."""
        lookup: np.ndarray = np.array([*converted, np.nan], dtype)
        return self._as_series(lookup[self.codes])

    def _as_series(self, array: np.ndarray | pd.api.extensions.ExtensionArray) -> pd.Series:
        return pd.Series(array, index=self.series.index, name=self.series.name)


def value_as_text(value: object) -> str:
    """Return the value as text. A float keeps 15 significant digits, or all those of a long identifier."""
    if not isinstance(value, float):
        return str(value)
    if 1e15 <= abs(value) <= LARGEST_EXACT:
        return str(value).removesuffix(".0")
    return f"{value:.15g}"


def warn_of_merged_levels(name: Hashable, spellings: Sequence[object], levels: pd.Index) -> None:
    """Warn of the first level that several spellings have become. `levels` has an entry for each spelling."""
    repeated_levels = levels[levels.duplicated()]
    if len(repeated_levels) == 0:
        return
    first_repeated = repeated_levels[0]
    merged = [spelling for spelling, level in zip(spellings, levels, strict=True) if level == first_repeated]
    warn(f"Column {name!r} has {merged}, which were taken as one level.", DataWarning)


def _is_numeric(value: object) -> bool:
    if isinstance(value, str):
        return is_number(value)
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def _column_letters(position: int) -> str:
    """Return a spreadsheet's name for the column at this position, which counts from 0."""
    last_letter = chr(ord("A") + position % 26)
    if position < 26:
        return last_letter
    return _column_letters(position // 26 - 1) + last_letter

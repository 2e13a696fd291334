"""This module recognizes the codes for a missing value. A code that the user declares applies to any type of column."""

import datetime
import numbers
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxmpl.tables.cells import MISSING, as_number, tidied
from jaxmpl.tables.spelled_dates import possible_dates


class MissingCodes:
    """A `MissingCodes` tells which values of a file are missing.

    It knows the usual spellings, and the user's own codes as words, as numbers and as dates.

    Args:
        declared: The user's codes.
        decimal: The file's decimal mark, if it is known.
    """

    def __init__(self, declared: Iterable[object], decimal: str | None) -> None:
        self.declared = {tidied(str(code)) for code in declared}
        self._decimal = decimal or "."
        self._words = {*MISSING, *self.declared}
        self._numbers: set[float] = set()
        self._dates: set[pd.Timestamp] = set()
        for code in self.declared:
            number = self._code_as_number(code)
            if number is not None:
                self._numbers.add(number)
            self._dates.update(possible_dates(code))

    def holds(self, cell: object) -> bool:
        """Return whether a cell that someone may have typed is missing, by a usual spelling or a declared code."""
        if isinstance(cell, str) and cell in self._words:
            return True
        return bool(self.declared) and self.declares(cell)

    def declares(self, value: object) -> bool:
        """Return whether the value is one of the declared codes, or empty text.

        This is the test for a label. `NA` can be a region, so the usual spellings do not count.
        """
        if isinstance(value, str):
            return value in self.declared or value == "" or as_number(value, self._decimal) in self._numbers
        if isinstance(value, datetime.date):
            return pd.Timestamp(value) in self._dates
        if isinstance(value, numbers.Number) and not isinstance(value, bool):
            return float(value) in self._numbers  # type: ignore[arg-type]
        return False

    def masked(self, series: pd.Series) -> pd.Series:
        """Return a column of dates, levels or numbers with the declared codes made missing."""
        if series.dtype.kind == "M":
            local_times = series.dt.tz_localize(None)
            return series.mask(local_times.isin(list(self._dates)))
        if series.dtype == "category":
            missing_levels = [level for level in series.cat.categories if self.declares(level)]
            return series.cat.remove_categories(missing_levels)
        if series.dtype.kind in "iuf" and self._numbers:
            return self._masked_numbers(series)
        return series

    def _masked_numbers(self, series: pd.Series) -> pd.Series:
        """Return a column of numbers without the declared codes, which are compared in the column's own precision."""
        is_float = series.dtype.kind == "f"
        precision = series.dtype.type if is_float else float
        with np.errstate(over="ignore"):
            codes = np.array(list(self._numbers), precision)
        is_code = series.isin(codes)
        if not is_code.any():
            return series
        if is_float:
            return series.mask(is_code)
        # A nullable type keeps the other values integers beside the gaps.
        return series.convert_dtypes().mask(is_code)

    def _code_as_number(self, code: str) -> float | None:
        """Return the number that a declared code spells, or `None`.

        A point alone is always a decimal point, since that is how Python spells a number.
        """
        with_point = as_number(code, ".")
        if "," in code and (self._decimal == "," or with_point is None):
            return as_number(code, ",")
        return with_point

"""The codes for a missing value. A declared one applies to a column of any type."""

import datetime
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.tables.cells import MISSING, as_number, tidied
from jaxmpl.tables.spelled_dates import possible_dates


class MissingCodes:
    """The usual spellings, and the `declared` codes as words, as numbers and as dates."""

    def __init__(self, declared: Iterable[Any], decimal: str | None) -> None:
        self.declared = {tidied(str(code)) for code in declared}
        self._words, self._decimal = {*MISSING, *self.declared}, decimal or "."
        self._numbers = {number for word in self.declared if (number := self._as_number(word)) is not None}
        self._dates = {date for word in self.declared for date in possible_dates(word)}

    def holds(self, cell: Any) -> bool:
        """For a cell that someone may have typed."""
        return (isinstance(cell, str) and cell in self._words) or (bool(self.declared) and self.declares(cell))

    def declares(self, value: Any) -> bool:
        """For a label. `NA` can be a region, so the usual spellings do not count."""
        if isinstance(value, str):
            return value in self.declared or value == "" or as_number(value, self._decimal) in self._numbers
        if isinstance(value, datetime.date):
            return pd.Timestamp(value) in self._dates
        return isinstance(value, numbers.Number) and not isinstance(value, bool) and float(value) in self._numbers  # type: ignore[arg-type]

    def masked(self, series: pd.Series) -> pd.Series:
        """A column of numbers or dates. A code is compared in the column's own precision."""
        if series.dtype.kind == "M":
            return series.mask(series.dt.tz_localize(None).isin(list(self._dates)))
        if series.dtype == "category":
            return series.cat.remove_categories([level for level in series.cat.categories if self.declares(level)])
        if series.dtype.kind not in "iuf" or not self._numbers:
            return series
        with np.errstate(over="ignore"):
            codes = np.array(list(self._numbers), series.dtype.type if series.dtype.kind == "f" else float)
        if not (found := series.isin(codes)).any():
            return series
        return (series if series.dtype.kind == "f" else series.convert_dtypes()).mask(found)

    def _as_number(self, word: str) -> float | None:
        """A point is always a decimal point, since that is how Python spells a number."""
        return as_number(word, "," if "," in word and (self._decimal == "," or as_number(word, ".") is None) else ".")

"""Deciding what each column of a sheet holds: numbers, dates or text."""

import numbers
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import MISSING, as_number, folded, is_mostly_numbers, is_number, marks_shown
from jaxmpl.tables.columns import refuse_rows
from jaxmpl.tables.sheet import Reading, Sheet
from jaxmpl.tables.spelled_dates import looks_like_a_date, read_dates

_TRUTH = {"true": True, "false": False}


class _Cells:
    """A column that is not yet numbers, as its distinct values without stray spaces. Missing is code -1."""

    def __init__(self, series: pd.Series, missing: Collection[str]) -> None:
        self.series, (codes, values) = series, pd.factorize(series)
        self.raw = values.tolist()
        self.values = [_trimmed(value) if isinstance(value, str) else value for value in self.raw]
        kept = [not (isinstance(value, str) and value in missing) for value in self.values]
        self.codes = np.where([*kept, False], np.append(np.cumsum(kept, dtype=int) - 1, -1), -1)[codes]
        self.raw, self.values = (
            [v for v, keep in zip(part, kept, strict=True) if keep] for part in (self.raw, self.values)
        )
        self.numeric = np.array(list(map(_is_numeric, self.values)), bool)
        self.texts = [value for value in self.values if isinstance(value, str)]

    def spread(self, values: list[Any], dtype: Any = object) -> pd.Series:
        return pd.Series(np.array([*values, np.nan], dtype)[self.codes], self.series.index, name=self.series.name)

    def are_dates(self) -> bool:
        some = self.values[:: 1 + len(self.values) // 200]
        return 2 * sum(map(looks_like_a_date, some)) > len(some)

    def as_numbers(self, decimal: str) -> pd.Series:
        found = [
            as_number(value, decimal) if isinstance(value, str) else float(value) if numeric else None
            for value, numeric in zip(self.values, self.numeric, strict=True)
        ]
        for code in (code for code, number in enumerate(found) if number is None):
            fault = f"Column {self.series.name!r} holds numbers, but has {self.values[code]!r}"
            remedy = "Correct the cell, declare it as `missing`, or list the column in `text` if it is a factor."
            refuse_rows(self.codes == code, self.series.index, fault, remedy)
        return self.spread(found, float)

    def as_text(self) -> pd.Series:
        if all(str(value).lower() in _TRUTH for value in self.values):
            return self.spread([_TRUTH[str(value).lower()] for value in self.values]).infer_objects()
        texts = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in self.values]
        levels = pd.Index(texts)
        for text in levels[levels.duplicated()][:1]:
            spellings = [raw for raw, other in zip(self.raw, texts, strict=True) if other == text]
            warn(f"Column {self.series.name!r} has {spellings}, which were taken as one level.", DataWarning)
        if texts == self.raw and levels.dtype == self.series.dtype and (self.codes >= 0).all():
            return self.series
        return pd.Series(levels.array.take(self.codes, allow_fill=True), self.series.index, name=self.series.name)


def _trimmed(text: str) -> str:
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).strip().strip("\u200b\ufeff")


def _is_numeric(value: Any) -> bool:
    if isinstance(value, str):
        return is_number(value)
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def typed(
    sheet: Sheet, reading: Reading, wanted: Collection[Any] | None, factors: Collection[Any] = ()
) -> pd.DataFrame:
    """The `wanted` columns, or all that have a name, without the empty rows. `factors` may mix numbers and words."""
    frame, text = sheet.frame, set(map(folded, reading.text))
    words = {*MISSING, *(str(code).strip() for code in reading.missing)}
    codes = [number for word in words if (number := as_number(word, ".")) is not None]
    chosen = [at for at, name in enumerate(frame.columns) if name and (wanted is None or name in wanted)]
    columns = {at: frame.iloc[:, at] for at in chosen}
    cells = {at: _Cells(series, words) for at, series in columns.items() if _needs_reading(series)}
    marks, dates = marks_shown(text for found in cells.values() if found.numeric.all() for text in found.texts)[0], {}
    for at, found in cells.items():
        name = found.series.name
        if folded(name) in text or (name in factors and not found.numeric.all()):
            columns[at] = found.as_text()
        elif found.are_dates():
            dates[at] = found.spread(found.values)
        elif found.numeric.all() or is_mostly_numbers(found.numeric, found.codes):
            columns[at] = found.as_numbers(
                reading.decimal or _decimal_of(found, {sheet.decimal} if sheet.decimal else marks)
            )
        else:
            columns[at] = found.as_text()
    columns |= zip(dates, read_dates(list(dates.values()), reading.day_first), strict=True)

    table = pd.DataFrame(columns, frame.index, copy=False)
    empty = table.isna().all(axis=1).to_numpy(copy=True)
    if empty.any():
        # A row that is empty only in the columns asked for is a subject with missing values.
        empty[empty] = frame[empty].map(lambda cell: pd.isna(cell) or not str(cell).strip()).all(axis=1)
        table = table[~empty]
    for at, series in table.items():
        if series.dtype.kind in "iuf":
            table[at] = _plain_numbers(
                series.mask(series.isin(codes)) if codes else series, folded(frame.columns[at]) in text
            )
    return table.set_axis(frame.columns[chosen], axis=1)


def _needs_reading(series: pd.Series) -> bool:
    return types.is_object_dtype(series) or (types.is_string_dtype(series) and series.dtype != "category")


def _decimal_of(cells: _Cells, in_file: set[str]) -> str:
    """The column's own numbers decide, and then the file's."""
    shown, unclear = marks_shown(cells.texts)
    if len(shown) > 1:
        points, commas = (sum(as_number(text, mark) is not None for text in cells.texts) for mark in ".,")
        return "." if points >= commas else ","
    if shown or len(in_file) == 1:
        return min(shown or in_file)
    if unclear:
        raise DataError(
            f"In column {cells.series.name!r}, {unclear!r} could have decimals or thousands. Give the mark of "
            "decimals, as decimal='.' or decimal=','."
        )
    return "."


def _plain_numbers(series: pd.Series, as_text: bool) -> pd.Series:
    """Whole numbers as integers, so that they make the same levels from any kind of file."""
    if as_text:
        return series.map("{:.15g}".format, na_action="ignore")
    if series.dtype.kind == "f" and (series.iloc[:100] % 1 != 0).any():
        return series
    values = series.to_numpy(float, na_value=np.nan)
    return series.astype(np.int64) if (np.abs(values) < 2**53).all() and (values == values.round()).all() else series

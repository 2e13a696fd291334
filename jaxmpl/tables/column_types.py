"""Deciding what each column of a sheet holds, whatever the file's format: numbers, dates, a factor or text."""

import numbers
import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import (
    SPREADSHEET_ERROR,
    UNCALCULATED,
    as_number,
    folded,
    is_empty,
    is_mostly_numbers,
    is_number,
    marks_shown,
    tidied,
)
from jaxmpl.tables.missing import MissingCodes
from jaxmpl.tables.rows import refuse_rows
from jaxmpl.tables.sheet import Reading, Sheet
from jaxmpl.tables.spelled_dates import looks_like_a_date, read_dates

_TRUTH = {"true": True, "false": False}
_LONG_INTEGER = re.compile(r"[-+]?\d{16,30}", re.ASCII)


class _Cells:
    """A column that is not yet numbers, as its distinct values without stray spaces. Missing is code -1."""

    def __init__(self, series: pd.Series, missing: MissingCodes) -> None:
        self.series, (codes, values) = series, pd.factorize(series)
        self.raw = values.tolist()
        self.values = [tidied(value) if isinstance(value, str) else value for value in self.raw]
        kept = [not missing.holds(value) for value in self.values]
        self.codes = np.where([*kept, False], np.append(np.cumsum(kept, dtype=int) - 1, -1), -1)[codes]
        self.raw, self.values = (
            [v for v, keep in zip(part, kept, strict=True) if keep] for part in (self.raw, self.values)
        )
        self.numeric = np.array(list(map(_is_numeric, self.values)), bool)
        self.texts = [value for value in self.values if isinstance(value, str)]

    def spread(self, values: list[Any], dtype: Any = object) -> pd.Series:
        return pd.Series(np.array([*values, np.nan], dtype)[self.codes], self.series.index, name=self.series.name)

    def refuse_errors(self, position: int) -> None:
        """`position` is that of the column in the sheet."""
        for text in (text for text in self.texts if text.startswith("#") and SPREADSHEET_ERROR.fullmatch(text)):
            bad = self.codes == self.values.index(text)
            shown = "a formula with no stored result" if text == UNCALCULATED else repr(text)
            remedy = (
                "Open the workbook and save it again."
                if text == UNCALCULATED
                else "Correct it, or declare it as `missing`."
            )
            cell = f"{_letters(position)}{self.series.index[bad][0]}"
            refuse_rows(
                bad, self.series.index, f"Column {self.series.name!r} has {shown}", f"See cell {cell}. {remedy}"
            )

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
        if any(map(_LONG_INTEGER.fullmatch, map(str, self.values))) and all(
            re.fullmatch(r"[-+]?\d+", str(v)) for v in self.values
        ):
            return self._as_long_integers([int(value) for value in self.values])
        return self.spread(found, float)

    def _as_long_integers(self, values: list[int]) -> pd.Series:
        """Identifiers, which a float would merge. The longest fit only as text."""
        if max(map(abs, values)) >= 2**63:
            return self.as_text()
        return pd.Series(
            pd.array(values, "Int64").take(self.codes, allow_fill=True), self.series.index, name=self.series.name
        )

    def as_text(self) -> pd.Series:
        if all(str(value).lower() in _TRUTH for value in self.values):
            return self.spread([_TRUTH[str(value).lower()] for value in self.values]).infer_objects()
        texts = list(map(_as_text, self.values))
        levels = pd.Index(texts)
        _warn_of_merging(self.series.name, self.raw, levels)
        if texts == self.raw and levels.dtype == self.series.dtype and (self.codes >= 0).all():
            return self.series
        return pd.Series(levels.array.take(self.codes, allow_fill=True), self.series.index, name=self.series.name)


def _as_text(value: Any) -> str:
    return (
        f"{value:.15g}"
        if isinstance(value, float) and not 1e15 <= abs(value) <= 2**53
        else str(value).removesuffix(".0" * isinstance(value, float))
    )


def _warn_of_merging(name: Any, spellings: list[Any], levels: pd.Index) -> None:
    for level in levels[levels.duplicated()][:1]:
        merged = [spelling for spelling, other in zip(spellings, levels, strict=True) if other == level]
        warn(f"Column {name!r} has {merged}, which were taken as one level.", DataWarning)


def _letters(position: int) -> str:
    """A spreadsheet's name for the column at this position, from 0."""
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)


def _with_labels(series: pd.Series, labels: Mapping[Any, str], missing: MissingCodes) -> pd.Series:
    """A factor, if every value has a label. A label on one code, such as 999 "unknown", must not make one."""
    codes, values = pd.factorize(missing.masked(series), sort=True)
    shown = [labels.get(value, value) for value in values.tolist()]
    shown = [tidied(value) if isinstance(value, str) else value for value in shown]
    kept = np.array([not missing.declares(value) for value in shown], bool)
    labelled = np.array([value in labels for value in values.tolist()], bool)
    if not labelled[kept].any():
        return series.where(np.append(kept, False)[codes])
    cells = pd.Series([value if keep else None for value, keep in zip(shown, kept, strict=True)], dtype=object)
    if not labelled[kept].all():
        return pd.Series(np.array([*cells, None], object)[codes], series.index, object, series.name)
    _warn_of_merging(
        series.name,
        [f"{a!r} = {b}" for a, b in zip(values[kept].tolist(), cells[kept], strict=True)],
        pd.Index(cells[kept]),
    )
    merged, levels = pd.factorize(cells)
    ordered = series.dtype != "category" or series.cat.ordered
    factor = pd.Categorical.from_codes(np.append(merged, -1)[codes], levels.tolist(), ordered)
    return pd.Series(factor, series.index, name=series.name)


def _is_numeric(value: Any) -> bool:
    if isinstance(value, str):
        return is_number(value)
    return isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool)


def typed(
    sheet: Sheet, reading: Reading, wanted: Collection[Any] | None, factors: Collection[Any] = ()
) -> pd.DataFrame:
    """The `wanted` columns, or all that have a name, without the empty rows. `factors` may mix numbers and words."""
    frame, text = sheet.frame, set(map(folded, reading.text))
    missing = MissingCodes(reading.missing, reading.decimal or sheet.decimal)
    chosen = [at for at, name in enumerate(frame.columns) if name and (wanted is None or name in wanted)]
    columns = {at: frame.iloc[:, at] for at in chosen}
    for at, series in columns.items():
        if series.dtype == "category" and series.cat.categories.inferred_type == "string":
            columns[at] = _with_labels(series, {level: level for level in series.cat.categories}, missing)
        elif labels := (sheet.labels or {}).get(series.name):
            columns[at] = _with_labels(series, labels, missing)
    cells = {at: _Cells(series, missing) for at, series in columns.items() if _needs_reading(series)}
    for at, found in cells.items():
        found.refuse_errors(at)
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
        empty[empty] = frame[empty].map(is_empty).all(axis=1)
        table = table[~empty]
    for at, series in table.items():
        if missing.declared:
            table[at] = series = missing.masked(series)
        if series.dtype.kind in "iuf":
            table[at] = _plain_numbers(series, folded(frame.columns[at]) in text)
    table = table.set_axis(frame.columns[chosen], axis=1)
    if titles := {name: title for name, title in (sheet.titles or {}).items() if name in table.columns}:
        table.attrs["labels"] = titles
    return table


def _needs_reading(series: pd.Series) -> bool:
    """A column of lists is left as it is."""
    if types.is_object_dtype(series):
        first = series.first_valid_index()
        return first is None or not types.is_list_like(series[first])
    return types.is_string_dtype(series) and series.dtype != "category"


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
        return series.astype(object).map(_as_text, na_action="ignore").infer_objects()
    if series.dtype == np.int64 or (
        series.dtype.kind == "f" and (series.iloc[:100] % 1 != 0).any() and isinstance(series.dtype, np.dtype)
    ):
        return series
    values = series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind != "f" and (np.abs(values) >= 2**53).any():
        return series.astype(series.dtype.type) if series.notna().all() else series
    if (np.abs(values) < 2**53).all() and (values == values.round()).all():
        return series.astype(np.int64)
    return series if isinstance(series.dtype, np.dtype) else pd.Series(values, series.index)

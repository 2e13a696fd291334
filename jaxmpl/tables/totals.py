"""This module refuses a row of totals under a table, which would otherwise pass for a subject."""

import re

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import as_number, is_empty

_TOTALS_LABEL = re.compile(
    r"(?i)\W*((grand|sub|overall|column)[ -]?)?(total(s|e|es|t)?|totaal|totaux|sum(me|a|ma)?|gesamt\w*|合[计計]|итого"
    r"|mean|average|median|mittelwert|moyenne)\b[^a-z]*(n\W*\d+\W*)?"
)

# So many rows are examined, from the last that is not empty upwards.
_LAST_ROWS = 4

# The end of the table is looked for among so many rows at the bottom of the sheet.
_MOST_EMPTY_ROWS = 1000

# A row of totals has at least so many rows above it.
_LEAST_ROWS_ABOVE = 2


def refuse_totals(frame: pd.DataFrame, decimal: str) -> None:
    """Raise `DataError` if one of the last rows of a sheet's cells is a row of totals or averages.

    A row is one of totals if it is labelled as one, or if it is the last and all its numbers are sums.
    """
    start = max(len(frame) - _MOST_EMPTY_ROWS, _LEAST_ROWS_ABOVE)
    rows = frame.iloc[start:].to_numpy(object).tolist()
    while rows and all(map(is_empty, rows[-1])):
        rows.pop()
    positions = range(start, start + len(rows))
    for position in positions[-_LAST_ROWS:]:
        row = _BottomRow(frame=frame, position=position, cells=rows[position - start], decimal=decimal)
        if row.is_totals(is_last=position == positions[-1]):
            raise DataError(f"Row {frame.index[position]} is a row of totals or averages, not a subject. Remove it.")


class _BottomRow:
    """A `_BottomRow` is a row near the end of a table, to be compared with the rows above it.

    Attributes:
        frame: The cells of the whole sheet.
        position: The position of this row in the frame, which is also the number of rows above it.
        cells: The cells of this row.
        decimal: The decimal mark under which text is read.
        numbers: The numbers in this row, under the positions of their columns.
    """

    def __init__(self, frame: pd.DataFrame, position: int, cells: list[object], decimal: str) -> None:
        self.frame = frame
        self.position = position
        self.cells = cells
        self.decimal = decimal
        self.numbers: dict[int, float] = {}
        for column, cell in enumerate(cells):
            number = self._as_number(cell)
            if number is not None:
                self.numbers[column] = number

    def is_totals(self, is_last: bool) -> bool:
        """Return whether this is a row of totals or averages. Without a label, only the last row can be."""
        label_column = self._find_label()
        if label_column is not None:
            return self._is_laid_out_as_totals(label_column) or self._has_a_sum_or_mean()
        if not is_last or len(self.numbers) < 2:
            return False
        if any(map(self._is_plainly_no_sum, self.numbers)):
            return False
        return all(map(self._is_sum, self.numbers))

    def _find_label(self) -> int | None:
        """Return the first column in which this row, and no row above it, has a word such as "Total".

        "Total" can be a level, as of a gastrectomy. Then it is in other rows too, or this row is like the others.
        """
        for column, cell in enumerate(self.cells):
            is_label = isinstance(cell, str) and _TOTALS_LABEL.fullmatch(cell)
            if is_label and not (self._cells_above(column) == cell).any():
                return column
        return None

    def _is_laid_out_as_totals(self, label_column: int) -> bool:
        """Return whether the label begins the row, and the row is unlike a subject's.

        It is unlike one if it lacks a value that every row above has, or if its label is in a column of numbers.
        """
        if not all(map(is_empty, self.cells[:label_column])):
            return False
        for column, cell in enumerate(self.cells):
            if is_empty(cell) and not self._cells_above(column).map(is_empty).any():
                return True
        return len(self._numbers_above(label_column)) > self.position / 2

    def _has_a_sum_or_mean(self) -> bool:
        return any(self._is_sum(column) or self._is_mean(column) for column in self.numbers)

    def _is_sum(self, column: int) -> bool:
        """Return whether this row's number is, but for rounding, the sum of three or more above that are not zero."""
        values = self._numbers_above(column)
        number = self.numbers[column]
        return int(np.count_nonzero(values)) > 2 and abs(values.sum() - number) <= 1e-3 * abs(number)

    def _is_mean(self, column: int) -> bool:
        """Return whether this row's number is, but for rounding, the mean of three or more above that vary."""
        values = self._numbers_above(column)
        number = self.numbers[column]
        return len(values) > 2 and np.ptp(values) > 0 and abs(values.mean() - number) < 1e-3 * values.std()

    def _is_plainly_no_sum(self, column: int) -> bool:
        """Return whether the first rows alone add up to more than this row's number.

        Some column, such as a time, is positive. So this clears a subject's row without a pass over the whole table.
        """
        first_values = self._finite_numbers(self._cells_above(column).iloc[:100])
        return bool((first_values >= 0).all() and first_values.sum() > 1.01 * abs(self.numbers[column]))

    def _cells_above(self, column: int) -> pd.Series:
        return self.frame.iloc[: self.position, column]

    def _numbers_above(self, column: int) -> np.ndarray:
        return self._finite_numbers(self._cells_above(column))

    def _finite_numbers(self, series: pd.Series) -> np.ndarray:
        if series.dtype.kind not in "iuf":
            series = series.map(self._as_number)
        values = series.to_numpy(float, na_value=np.nan)
        return values[np.isfinite(values)]

    def _as_number(self, cell: object) -> float | None:
        """Return the number that a cell holds or spells, or `None` if it has none."""
        if isinstance(cell, str):
            return as_number(cell.strip(), self.decimal)
        if isinstance(cell, bool) or not isinstance(cell, int | float | np.number):
            return None
        is_nan = cell != cell
        if is_nan:
            return None
        return float(cell)

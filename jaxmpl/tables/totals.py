"""A row of totals under a table, which would otherwise pass for a subject."""

import re

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import as_number, is_empty

_LABEL = re.compile(
    r"(?i)\W*((grand|sub|overall|column)[ -]?)?(total(s|e|es|t)?|totaal|totaux|sum(me|a|ma)?|gesamt\w*|合[计計]|итого"
    r"|mean|average|median|mittelwert|moyenne)\b[^a-z]*(n\W*\d+\W*)?"
)
_LAST_ROWS, _MOST_EMPTY_ROWS = 4, 1000


def refuse_totals(frame: pd.DataFrame, decimal: str) -> None:
    """`frame` has the cells of a sheet. A row is one of totals if its numbers are sums, or if it is labelled as one."""
    first = max(len(frame) - _MOST_EMPTY_ROWS, 2)
    rows = list(enumerate(frame.iloc[first:].to_numpy(object).tolist(), first))
    while rows and all(map(is_empty, rows[-1][1])):
        rows.pop()
    for at, cells in rows[-_LAST_ROWS:]:
        if _is_totals(frame, at, cells, decimal, at == rows[-1][0]):
            raise DataError(f"Row {frame.index[at]} is a row of totals or averages, not a subject. Remove it.")


def _is_totals(frame: pd.DataFrame, at: int, cells: list[object], decimal: str, is_last: bool) -> bool:
    numbers = {column: number for column, cell in enumerate(cells) if (number := _number(cell, decimal)) is not None}

    def above(column: int, most: int = at) -> np.ndarray:
        series = frame.iloc[: min(at, most), column]
        found = series if series.dtype.kind in "iuf" else series.map(lambda cell: _number(cell, decimal))
        values = found.to_numpy(float, na_value=np.nan)
        return values[np.isfinite(values)]

    def is_sum(column: int) -> bool:
        values = above(column)
        return int(np.count_nonzero(values)) > 2 and abs(values.sum() - numbers[column]) <= 1e-3 * abs(numbers[column])

    def is_mean(column: int) -> bool:
        values = above(column)
        return len(values) > 2 and np.ptp(values) > 0 and abs(values.mean() - numbers[column]) < 1e-3 * values.std()

    for column, cell in enumerate(cells):
        # "Total" can be a level, as of a gastrectomy. Then it is in other rows too, or this row is like the others.
        if isinstance(cell, str) and _LABEL.fullmatch(cell) and not (frame.iloc[:at, column] == cell).any():
            gaps = [other for other in range(len(cells)) if is_empty(cells[other])]
            first = all(map(is_empty, cells[:column]))
            lacking = any(not frame.iloc[:at, other].map(is_empty).any() for other in gaps)
            return (first and (lacking or len(above(column)) > at / 2)) or any(is_sum(c) or is_mean(c) for c in numbers)
    # Some column, such as a time, is positive. The first rows are enough to show that a subject's value is no sum.
    heads = ((above(column, 100), number) for column, number in numbers.items())
    if not is_last or len(numbers) < 2 or any((head >= 0).all() and head.sum() > 1.01 * abs(n) for head, n in heads):
        return False
    return all(map(is_sum, numbers))


def _number(cell: object, decimal: str) -> float | None:
    if isinstance(cell, str):
        return as_number(cell.strip(), decimal)
    return (
        float(cell)
        if isinstance(cell, int | float | np.number) and not isinstance(cell, bool) and cell == cell
        else None
    )

"""This module decides what each column of a sheet holds: numbers, dates, a factor or text.

The rules are the same for every format, so that one table gives the same frame from any kind of file.
"""

import itertools
from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from pandas.api import types

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import as_number, decimal_marks, folded, is_empty, is_mostly_numbers, tidied_if_text
from jaxmpl.tables.distinct_cells import DistinctCells, value_as_text, warn_of_merged_levels
from jaxmpl.tables.libraries import LARGEST_EXACT
from jaxmpl.tables.missing import MissingCodes
from jaxmpl.tables.sheet import Reading, Sheet, ValueLabels
from jaxmpl.tables.spelled_dates import read_dates


def typed(
    sheet: Sheet, reading: Reading, wanted: Collection[Hashable] | None, factors: Collection[Hashable] = ()
) -> pd.DataFrame:
    """Return a frame of the sheet's columns, each with its type, and without the empty rows.

    Args:
        sheet: The cells of the file.
        reading: The user's options.
        wanted: The names of the columns to keep, or `None` for all that have a name.
        factors: The names of the columns that may mix numbers and words.
    """
    names = sheet.frame.columns
    text_names = set(map(folded, reading.text))
    missing = MissingCodes(reading.missing, reading.decimal or sheet.decimal)

    # Names may be repeated, so until the end a column is known by its position in the sheet.
    positions = [position for position, name in enumerate(names) if name and (wanted is None or name in wanted)]
    columns = {position: _apply_labels(sheet.frame.iloc[:, position], sheet, missing) for position in positions}
    untyped = {position: DistinctCells(series, missing) for position, series in columns.items() if _is_untyped(series)}
    columns |= _convert_cells(untyped, sheet, reading, text_names, factors)

    table = pd.DataFrame(columns, index=sheet.frame.index, copy=False)
    table = _without_empty_rows(table, sheet.frame)
    for position, series in table.items():
        if missing.declared:
            series = missing.masked(series)
            table[position] = series
        if series.dtype.kind not in "iuf":
            continue
        if folded(names[position]) in text_names:
            table[position] = _numbers_as_text(series)
        else:
            table[position] = _plain_numbers(series)
    table = table.set_axis(names[positions], axis=1)

    titles = {name: title for name, title in (sheet.titles or {}).items() if name in table.columns}
    if titles:
        table.attrs["labels"] = titles
    return table


def _apply_labels(series: pd.Series, sheet: Sheet, missing: MissingCodes) -> pd.Series:
    """Return the column with its value labels in place of its codes, if it has any."""
    if series.dtype == "category" and series.cat.categories.inferred_type == "string":
        # The levels of a factor are tidied, and may be declared missing, just as labels are.
        levels_as_labels = {level: level for level in series.cat.categories}
        return _with_labels(series, levels_as_labels, missing)
    labels = (sheet.labels or {}).get(series.name)
    if labels:
        return _with_labels(series, labels, missing)
    return series


def _with_labels(series: pd.Series, labels: ValueLabels, missing: MissingCodes) -> pd.Series:
    """Return the column as a factor if every value has a label.

    A label on one code, such as 999 "unknown", must not make a factor. So if only some values have labels, the column
    comes back as a mix of labels and values, and is typed like any other column of cells.
    """
    codes, distinct = pd.factorize(missing.masked(series), sort=True)
    values = distinct.tolist()
    displayed = [tidied_if_text(labels.get(value, value)) for value in values]
    is_present = np.array([not missing.declares(cell) for cell in displayed], bool)
    has_label = np.array([value in labels for value in values], bool)

    # In each lookup by `codes` below, the added last entry serves the missing rows, whose code is -1.
    if not has_label[is_present].any():
        return series.where(np.append(is_present, False)[codes])

    cells = pd.Series(
        [cell if present else None for cell, present in zip(displayed, is_present, strict=True)], dtype=object
    )
    if not has_label[is_present].all():
        mixed = np.array([*cells, None], object)[codes]
        return pd.Series(mixed, index=series.index, dtype=object, name=series.name)

    present_values = distinct[is_present].tolist()
    present_labels = cells[is_present]
    spellings = [f"{value!r} = {label}" for value, label in zip(present_values, present_labels, strict=True)]
    warn_of_merged_levels(series.name, spellings, pd.Index(present_labels))

    level_codes, levels = pd.factorize(cells)
    ordered = series.dtype != "category" or series.cat.ordered
    factor = pd.Categorical.from_codes(np.append(level_codes, -1)[codes], categories=levels.tolist(), ordered=ordered)
    return pd.Series(factor, index=series.index, name=series.name)


def _is_untyped(series: pd.Series) -> bool:
    """Return whether the column holds text or mixed cells. A column of lists is left as it is."""
    if types.is_object_dtype(series):
        first_filled = series.first_valid_index()
        return first_filled is None or not types.is_list_like(series[first_filled])
    return types.is_string_dtype(series) and series.dtype != "category"


def _convert_cells(
    untyped: dict[int, DistinctCells],
    sheet: Sheet,
    reading: Reading,
    text_names: set[str],
    factors: Collection[Hashable],
) -> dict[int, pd.Series]:
    """Return each untyped column as text, dates or numbers, under its position in the sheet."""
    for position, cells in untyped.items():
        cells.refuse_errors(position)
    file_marks = _marks_of_file(sheet, untyped.values())

    converted = {}
    date_columns = {}
    for position, cells in untyped.items():
        name = cells.series.name
        all_numeric = cells.numeric.all()
        if folded(name) in text_names or (name in factors and not all_numeric):
            converted[position] = cells.as_text()
        elif cells.are_dates():
            date_columns[position] = cells.as_objects()
        elif all_numeric or is_mostly_numbers(cells.numeric, cells.codes):
            decimal = reading.decimal or _mark_of_column(cells, file_marks)
            converted[position] = cells.as_numbers(decimal)
        else:
            converted[position] = cells.as_text()

    # The dates are read together, since one column can settle the order of day and month for all.
    dates = read_dates(list(date_columns.values()), reading.day_first)
    converted.update(zip(date_columns, dates, strict=True))
    return converted


def _marks_of_file(sheet: Sheet, columns: Collection[DistinctCells]) -> set[str]:
    """Return the file's decimal mark if that is known, or else the marks that its columns of numbers show."""
    if sheet.decimal:
        return {sheet.decimal}
    texts = itertools.chain.from_iterable(cells.texts for cells in columns if cells.numeric.all())
    return decimal_marks(texts).shown


def _mark_of_column(cells: DistinctCells, file_marks: set[str]) -> str:
    """Return the decimal mark of a column. Its own numbers decide, and then the file's."""
    marks = decimal_marks(cells.texts)
    if len(marks.shown) > 1:
        return _commoner_mark(cells.texts)
    if marks.shown:
        return marks.shown.pop()
    if len(file_marks) == 1:
        return next(iter(file_marks))
    if marks.ambiguous_text:
        raise DataError(
            f"In column {cells.series.name!r}, {marks.ambiguous_text!r} could have decimals or thousands. Give the "
            "mark of decimals, as decimal='.' or decimal=','."
        )
    return "."


def _commoner_mark(texts: list[str]) -> str:
    """Return the decimal mark under which more of the texts are numbers. A tie goes to the point."""
    with_point = sum(as_number(text, ".") is not None for text in texts)
    with_comma = sum(as_number(text, ",") is not None for text in texts)
    if with_point >= with_comma:
        return "."
    return ","


def _without_empty_rows(table: pd.DataFrame, all_cells: pd.DataFrame) -> pd.DataFrame:
    """Return the table without the rows that are empty across the whole sheet, whose cells are `all_cells`."""
    empty = table.isna().all(axis=1).to_numpy(copy=True)
    if not empty.any():
        return table
    # A row that is empty only in the columns asked for is a subject with missing values.
    empty[empty] = all_cells[empty].map(is_empty).all(axis=1)
    return table[~empty]


def _numbers_as_text(series: pd.Series) -> pd.Series:
    return series.astype(object).map(value_as_text, na_action="ignore").infer_objects()


def _plain_numbers(series: pd.Series) -> pd.Series:
    """Return whole numbers as integers, so that they make the same levels from any kind of file.

    The result has one of NumPy's types, unless that would merge long identifiers.
    """
    if series.dtype == np.int64:
        return series
    is_float = series.dtype.kind == "f"
    has_numpy_type = isinstance(series.dtype, np.dtype)
    # A fraction or a gap among the first rows saves a pass over all of them.
    if is_float and has_numpy_type and (series.iloc[:100] % 1 != 0).any():
        return series

    values = series.to_numpy(float, na_value=np.nan)
    if not is_float and (np.abs(values) >= LARGEST_EXACT).any():
        if series.notna().all():
            return series.astype(series.dtype.type)
        return series
    if (np.abs(values) < LARGEST_EXACT).all() and (values == values.round()).all():
        return series.astype(np.int64)
    if has_numpy_type:
        return series
    return pd.Series(values, index=series.index)

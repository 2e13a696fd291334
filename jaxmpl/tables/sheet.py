"""This module has the records that the readers of all formats share, and finds the header among a file's rows."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.runtime.memory import require_memory
from jaxmpl.tables.cells import MISSING, is_number
from jaxmpl.tables.spelled_dates import looks_like_a_date

# The header is looked for among this many rows.
HEADER_ROWS = 50

# Reading a table takes about so many bytes for each cell, or so many times the size of the unpacked file.
BYTES_PER_CELL = 32
_COPIES_OF_FILE = 4

# The value labels of one column map each stored code, of whatever type, to its text.
ValueLabels = Mapping[Any, str]


class Reading(NamedTuple):
    """A `Reading` holds the options of `read_table`, which describes each of them."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    missing: Sequence[object] = ()
    text: Sequence[str] = ()
    day_first: bool | None = None


class Stored(NamedTuple):
    """A `Stored` is a file that has been loaded, as every format's reader takes it.

    Attributes:
        content: The file's bytes, unpacked.
        path: A regular file that holds just those bytes, if there is one.
    """

    content: bytes
    path: Path | None


class Sheet(NamedTuple):
    """A `Sheet` is a table as it was found in a file, which is what every format's reader gives.

    Attributes:
        frame: The cells, indexed by the row numbers that a spreadsheet shows.
        decimal: The file's decimal mark, if it is known.
        labels: For a format that types its own columns, the value labels of those that have any. `None` for a
            format that people type into.
        titles: The labels of the columns themselves, where the format has them.
    """

    frame: pd.DataFrame
    decimal: str | None = None
    labels: Mapping[str, ValueLabels] | None = None
    titles: Mapping[str, str] | None = None


def sheet_from_frame(
    frame: pd.DataFrame,
    reading: Reading,
    labels: Mapping[str, ValueLabels] | None = None,
    titles: Mapping[str, str | None] | None = None,
) -> Sheet:
    """Return the `Sheet` for a format that types its own columns. It has no row of names, so its rows count from 1."""
    row_numbers = pd.RangeIndex(1, len(frame) + 1)
    frame = frame.set_axis(row_numbers).rename(columns=tidy_name)
    tidy_labels = {tidy_name(name): value_labels for name, value_labels in (labels or {}).items()}
    tidy_titles = {}
    for name, title in (titles or {}).items():
        tidy_title = tidy_name(title)
        if tidy_title:
            tidy_titles[tidy_name(name)] = tidy_title
    return Sheet(frame=frame, decimal=reading.decimal, labels=tidy_labels, titles=tidy_titles)


def require_room(cells: int = 0, unpacked: int = 0) -> None:
    """Refuse a table of so many `cells`, or `unpacked` bytes, if it would not fit in memory.

    This is called before the table is unpacked, since a small file can hold a huge one.
    """
    needed_bytes = max(BYTES_PER_CELL * cells, _COPIES_OF_FILE * unpacked)
    require_memory(needed_bytes, "Reading this file", "Save fewer rows or columns.")


def tidy_name(cell: object) -> str:
    """Return a cell of the header as text, without stray or invisible spaces."""
    # For a cell that holds a list, `isna` gives an array.
    if pd.isna(cell) is True:
        return ""
    visible = str(cell).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(visible.split())


def find_header(rows: Sequence[Sequence[object]], header_row: int | None) -> int:
    """Return the position, from 0, of the row of column names.

    That is the user's `header_row`, or else the first row that has the most words. A title above it has fewer words,
    and data have numbers.
    """
    if header_row is not None:
        _check_header_row(rows, header_row)
        return header_row - 1

    filled_rows = [_filled_cells(row) for row in rows[:HEADER_ROWS]]
    if not any(filled_rows):
        raise DataError("The file is empty.")
    word_counts = [sum(map(_is_word, row)) for row in filled_rows]
    header = word_counts.index(max(word_counts))
    header_width = len(filled_rows[header])
    if 2 * word_counts[header] <= header_width:
        raise DataError("No row of column names was found. Add one above the data, or give its number as `header_row`.")

    # Never pass over what may be data.
    for row, word_count in zip(filled_rows[:header], word_counts, strict=False):
        if len(row) > max(word_count, 2) and len(row) >= header_width:
            raise DataError(f"It is unclear whether row {header + 1} holds the column names. Give `header_row`.")
    return header


def _check_header_row(rows: Sequence[Sequence[object]], header_row: int) -> None:
    if not isinstance(header_row, int) or not 1 <= header_row <= len(rows):
        raise DataError(f"`header_row` must be a row's number, from 1 to {len(rows)}; not {header_row!r}.")
    if not any(map(tidy_name, rows[header_row - 1])):
        raise DataError(f"Row {header_row}, the `header_row`, is empty.")


def _filled_cells(row: Sequence[object]) -> list[str]:
    return [text for text in map(tidy_name, row) if text]


def _is_word(text: str) -> bool:
    """Return whether the text could be a name, as a number, a missing value or a date could not."""
    return not (is_number(text) or text in MISSING or looks_like_a_date(text))

"""A table as found in a file, and where its header is."""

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


class Reading(NamedTuple):
    """The options of `read_table`."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    missing: Sequence[Any] = ()
    text: Sequence[str] = ()
    day_first: bool | None = None


class Stored(NamedTuple):
    """A file's bytes, unpacked; and a regular file that holds just those, if there is one."""

    content: bytes
    path: Path | None


class Sheet(NamedTuple):
    """What every format's reader gives.

    Attributes:
        frame: The cells, indexed by the row numbers that a spreadsheet shows.
        decimal: The file's mark, if it is known.
        labels: For a format that types its own columns, the value labels of those that have any. `None` for a
            format that people type into.
        titles: The labels of the columns themselves, where the format has them.
    """

    frame: pd.DataFrame
    decimal: str | None = None
    labels: Mapping[str, Mapping[Any, str]] | None = None
    titles: Mapping[str, str] | None = None


def numbered(
    frame: pd.DataFrame,
    reading: Reading,
    labels: Mapping[str, Mapping[Any, str]] | None = None,
    titles: Mapping[str, str | None] | None = None,
) -> Sheet:
    """For a format that has no row of names."""
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=tidy_name)
    labels = {tidy_name(name): known for name, known in (labels or {}).items()}
    named = {tidy_name(name): text for name, title in (titles or {}).items() if (text := tidy_name(title))}
    return Sheet(frame, reading.decimal, labels, named)


def require_room(cells: int = 0, unpacked: int = 0) -> None:
    """Refuse a table of so many cells, or bytes, before it is unpacked. A small file can hold a huge one."""
    require_memory(max(32 * cells, 4 * unpacked), "Reading this file", "Save fewer rows or columns.")


def tidy_name(cell: Any) -> str:
    """A header cell without stray or invisible spaces."""
    return "" if pd.isna(cell) is True else " ".join(str(cell).replace("\ufeff", "").replace("\u200b", "").split())


def _is_value(text: str) -> bool:
    return is_number(text) or text in MISSING or looks_like_a_date(text)


def find_header(rows: Sequence[Sequence[Any]], given: int | None) -> int:
    """The position of the first row that has the most words. A title above it has fewer; data have numbers."""
    if given is not None:
        if not isinstance(given, int) or not 1 <= given <= len(rows):
            raise DataError(f"`header_row` must be a row's number, from 1 to {len(rows)}; not {given!r}.")
        if not any(map(tidy_name, rows[given - 1])):
            raise DataError(f"Row {given}, the `header_row`, is empty.")
        return given - 1
    filled = [[text for text in map(tidy_name, row) if text] for row in rows[:HEADER_ROWS]]
    if not any(filled):
        raise DataError("The file is empty.")
    words = [sum(not _is_value(text) for text in row) for row in filled]
    header = words.index(max(words))
    if 2 * words[header] <= len(filled[header]):
        raise DataError("No row of column names was found. Add one above the data, or give its number as `header_row`.")
    # Never pass over what may be data.
    for row, count in zip(filled[:header], words, strict=False):
        if len(row) > max(count, 2) and len(row) >= len(filled[header]):
            raise DataError(f"It is unclear whether row {header + 1} holds the column names. Give `header_row`.")
    return header

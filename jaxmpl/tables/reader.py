"""One reader for users' files."""

import gzip
import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxmpl.errors import DataError
from jaxmpl.tables.binary import read_binary
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column
from jaxmpl.tables.delimited import read_delimited
from jaxmpl.tables.sheet import Reading, Sheet

Source = str | os.PathLike[str] | IO[Any]


def read_table(
    source: Source,
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: Sequence[Any] = (),
    text: Sequence[str] = (),
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Stata or SAS file. The options settle what the file leaves open.

    Args:
        source: A path, or an open file.
        columns: The columns to read, in any letter case. The default is all that have a name.
        sheet: Of a workbook that has several.
        encoding: Of text that is not UTF-8, UTF-16 or Windows-1252.
        separator: One character, `"tab"` or `"space"`.
        decimal: `"."` or `","`. The other, a space or an apostrophe may separate thousands.
        header_row: The number of the row of names, from 1.
        missing: Further codes for a missing value, in every column.
        text: Columns to keep as text, though they hold numbers or dates.
        day_first: Whether 01/02/2020 is in February.

    Raises:
        DataError: For a word among numbers, a row of the wrong length, or an ambiguous number or date. Rows are
            named by their numbers in the file.
    """
    codes, names = ([value] if isinstance(value, str | int | float) else list(value) for value in (missing, text))
    reading = Reading(sheet, encoding, separator, decimal, header_row, codes, names, day_first)
    found = read_sheet(source, reading)
    asked = [columns] if isinstance(columns, str) else columns
    wanted = None if asked is None else [column(found.frame, name, "`columns`").name for name in asked]
    return typed(found, reading, wanted).reset_index(drop=True)


def read_sheet(source: Source, reading: Reading) -> Sheet:
    """The cells of the file, before any column's type is decided."""
    if reading.decimal not in (None, ".", ","):
        raise DataError(f"`decimal` must be '.' or ',', not {reading.decimal!r}.")
    path = None
    try:
        content = source.read() if hasattr(source, "read") else (path := Path(source).expanduser()).read_bytes()
        if isinstance(content, str):
            content, reading = content.encode(), reading._replace(encoding=None)
        if content.startswith(b"\x1f\x8b"):
            content, path = gzip.decompress(content), None
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from None
    again = path.absolute() if path and path.is_file() else None
    sheet = read_binary(content, reading) or read_delimited(content, reading, again)
    for name in reading.text:
        column(sheet.frame, name, "`text`")
    return sheet

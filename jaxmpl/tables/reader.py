"""One reader for users' files."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column
from jaxmpl.tables.formats.binary import read_binary
from jaxmpl.tables.formats.delimited import read_delimited
from jaxmpl.tables.sheet import Reading, Sheet, Stored, require_room
from jaxmpl.tables.totals import refuse_totals

Source = str | os.PathLike[str] | IO[Any]


def _open_zstd(file: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_PACKINGS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}
_MOST_LAYERS = 3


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
    """Read delimited text, or an Excel, Parquet, Stata, SAS, SPSS or R file. The options settle what is left open.

    The columns' labels in a Stata, SAS, SPSS or R file go in `frame.attrs["labels"]`, for tables and plots.

    Args:
        source: A path, or an open file.
        columns: The columns to read, in any letter case. The default is all that have a name.
        sheet: Of a workbook that has several; or the name of a table in an R or a SAS transport file.
        encoding: Of text, or an old file's labels, if that is not UTF-8, UTF-16 or Windows-1252.
        separator: One character, `"tab"` or `"space"`.
        decimal: `"."` or `","`. The other, a space or an apostrophe may separate thousands.
        header_row: The number of the row of names, from 1.
        missing: Further codes or labels for a missing value, in every column.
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
    stored = _stored(source)
    if isinstance(stored, str):
        stored, reading = Stored(stored.encode(errors="replace"), None), reading._replace(encoding=None)
    sheet = read_binary(stored, reading) or read_delimited(stored, reading)
    if sheet.labels is None:
        refuse_totals(sheet.frame, reading.decimal or sheet.decimal or ".")
    for name in reading.text:
        column(sheet.frame, name, "`text`")
    return sheet


def _stored(source: Source) -> Stored | str:
    path = None
    try:
        if hasattr(source, "read"):
            content = source.read()
        else:
            path = Path(source).expanduser()
            require_room(unpacked=path.stat().st_size)
            content = path.read_bytes()
        if isinstance(content, str):
            return content
        for _ in range(_MOST_LAYERS):
            unpack = next((opener for start, opener in _PACKINGS.items() if re.match(start, content)), None)
            if unpack is None:
                return Stored(content, path.absolute() if path and path.is_file() else None)
            content, path = _unpacked(unpack(io.BytesIO(content))), None
        raise DataError(f"Cannot read {source}: it is compressed again and again.")
    except DataError:
        raise
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from None


def _unpacked(file: IO[bytes]) -> bytes:
    whole = io.BytesIO()
    while whole.write(file.read(2**24)):
        require_room(unpacked=whole.tell())
    return whole.getvalue()

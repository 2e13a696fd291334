"""This module is the one reader of users' files. It unpacks a file, finds its cells, and has their columns typed."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Sequence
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

Source = str | os.PathLike[str] | IO[str] | IO[bytes]

_Decompressor = Callable[[IO[bytes]], io.BufferedIOBase]


def _open_zstd(file: IO[bytes]) -> io.BufferedIOBase:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


# Each kind of compression is known by the pattern of its first bytes.
_DECOMPRESSORS: dict[bytes, _Decompressor] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstd,
}

# A file that has been compressed so many times over is refused.
_TOO_MANY_LAYERS = 3

_CHUNK_BYTES = 2**24


def read_table(
    source: Source,
    columns: Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: Sequence[object] = (),
    text: Sequence[str] = (),
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Stata, SAS, SPSS or R file. The options settle what is left open.

    The columns' labels in a Stata, SAS, SPSS or R file go in `frame.attrs["labels"]`, for tables and plots.

    Args:
        source: A path, or an open file.
        columns: The columns to read, in any letter case. The default is all that have a name.
        sheet: The sheet of a workbook that has several; or the name of a table in an R or a SAS transport file.
        encoding: The encoding of text, or of an old file's labels, if that is not UTF-8, UTF-16 or Windows-1252.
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
    reading = Reading(
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header_row=header_row,
        missing=_as_list(missing),
        text=_as_list(text),
        day_first=day_first,
    )
    cells = read_sheet(source, reading)
    if isinstance(columns, str):
        columns = [columns]
    wanted = None
    if columns is not None:
        wanted = [column(cells.frame, name, "`columns`").name for name in columns]
    return typed(cells, reading, wanted).reset_index(drop=True)


def _as_list(option: Sequence[object]) -> list[Any]:
    """Return the entries of an option, for which a user may also give one value alone."""
    if isinstance(option, str | int | float):
        return [option]
    return list(option)


def read_sheet(source: Source, reading: Reading) -> Sheet:
    """Return the cells of the file, before any column's type is decided."""
    if reading.decimal not in (None, ".", ","):
        raise DataError(f"`decimal` must be '.' or ',', not {reading.decimal!r}.")
    stored = _load(source)
    if isinstance(stored, str):
        # A file that was opened as text has been decoded already, so the user's `encoding` no longer applies.
        stored = Stored(content=stored.encode(errors="replace"), path=None)
        reading = reading._replace(encoding=None)

    sheet = read_binary(stored, reading)
    if sheet is None:
        sheet = read_delimited(stored, reading)
    is_typed_by_people = sheet.labels is None
    if is_typed_by_people:
        refuse_totals(sheet.frame, reading.decimal or sheet.decimal or ".")
    for name in reading.text:
        # This raises `DataError` for a name that the file does not have.
        column(sheet.frame, name, "`text`")
    return sheet


def _load(source: Source) -> Stored | str:
    """Return the unpacked bytes of the source, or its text if it is a file that was opened as text."""
    try:
        if hasattr(source, "read"):
            path = None
            content = source.read()
        else:
            path = Path(source).expanduser()
            require_room(unpacked=path.stat().st_size)
            content = path.read_bytes()
        if isinstance(content, str):
            return content
        return _unpack(content, path, source)
    except DataError:
        # This is a `ValueError` too, but has its message already.
        raise
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {source}: {reason}.") from None


def _unpack(content: bytes, path: Path | None, source: Source) -> Stored:
    """Return the content without its layers of compression. The path is kept only if its file holds just that."""
    for _ in range(_TOO_MANY_LAYERS):
        decompressor = _decompressor_for(content)
        if decompressor is None:
            if path is not None and path.is_file():
                return Stored(content=content, path=path.absolute())
            return Stored(content=content, path=None)
        content = _read_within_limit(decompressor(io.BytesIO(content)))
        path = None
    raise DataError(f"Cannot read {source}: it is compressed again and again.")


def _decompressor_for(content: bytes) -> _Decompressor | None:
    for signature, decompressor in _DECOMPRESSORS.items():
        if re.match(signature, content):
            return decompressor
    return None


def _read_within_limit(file: io.BufferedIOBase) -> bytes:
    """Return all the bytes of a stream, read in chunks so that one too large for memory is refused in time."""
    buffer = io.BytesIO()
    while buffer.write(file.read(_CHUNK_BYTES)):
        require_room(unpacked=buffer.tell())
    return buffer.getvalue()

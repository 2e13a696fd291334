"""This module tells which binary format a file has, by its first bytes and whatever its name, and calls its reader."""

import io
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.formats.statistical import read_sas, read_spss, read_stata
from jaxmpl.tables.formats.workbooks import read_workbook
from jaxmpl.tables.libraries import from_arrow
from jaxmpl.tables.sheet import Reading, Sheet, Stored, require_room, sheet_from_frame

if TYPE_CHECKING:
    import pyarrow as pa


def _read_parquet(stored: Stored, reading: Reading) -> Sheet:
    """Return the table in a Parquet file."""
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(stored.content))
    metadata = file.metadata
    row_groups = map(metadata.row_group, range(metadata.num_row_groups))
    require_room(
        cells=metadata.num_rows * metadata.num_columns,
        unpacked=sum(group.total_byte_size for group in row_groups),
    )
    table = file.read()
    frame = from_arrow(table, with_index=False)
    _make_index_columns(frame, table.schema)
    return sheet_from_frame(frame, reading)


def _make_index_columns(frame: pd.DataFrame, schema: "pa.Schema") -> None:
    """Put each named level of a stored index at the front of the frame, in place, and drop the unnamed ones.

    Pandas keeps an index as further columns, or as a range. One that has a name is data.
    """
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    for level in reversed(levels):
        if isinstance(level, str):
            name = level
            values = frame.pop(level)
            is_named = not level.startswith("__index_level_")
        else:
            name = level["name"]
            values = range(level["start"], level["stop"], level["step"])
            is_named = name is not None
        if is_named and name not in frame.columns and len(values) == len(frame):
            frame.insert(0, name, values)


def _read_r(stored: Stored, reading: Reading) -> Sheet:
    """Return the data frame in an R file. The parser takes a while to import, so that is put off until now."""
    from jaxmpl.tables.formats.r_data import read_r

    return read_r(stored, reading)


class _Format(NamedTuple):
    """A `_Format` is a kind of binary file: its name in a message, the pattern of its first bytes, and its reader."""

    description: str
    signature: bytes
    read: Callable[[Stored, Reading], Sheet]


_FORMATS = [
    _Format(description="an Excel workbook", signature=rb"PK\x03\x04|\xd0\xcf\x11\xe0", read=read_workbook),
    _Format(description="a Parquet file", signature=rb"PAR1(?![\w ,;|\t]{3})", read=_read_parquet),
    _Format(description="a Stata file", signature=rb"<stata_dta>|[h-s][\x01\x02]\x01.", read=read_stata),
    _Format(description="a SAS file", signature=rb"HEADER RECORD\*|.{12}\xc2\xea\x81\x60", read=read_sas),
    _Format(description="an SPSS file", signature=rb"\$FL[23]", read=read_spss),
    _Format(
        description="an R file",
        signature=rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n)",
        read=_read_r,
    ),
]


def read_binary(stored: Stored, reading: Reading) -> Sheet | None:
    """Return the table in a file of one of the binary formats, or `None` if the content is none of them."""
    for file_format in _FORMATS:
        if not re.match(file_format.signature, stored.content, re.DOTALL):
            continue
        try:
            return file_format.read(stored, reading)
        except (DataError, MemoryError, Warning):
            raise
        except Exception as error:  # Each library has exceptions of its own.
            raise DataError(
                f"This looks like {file_format.description}, but is damaged, encrypted or something else: {error}"
            ) from None
    return None

"""This module removes what ReadStat would take for rows in a SAS transport file: further tables, and padding."""

import re

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import folded
from jaxmpl.tables.sheet import Stored

# The file is made of records of this length.
_RECORD_BYTES = 80

# The file begins with the header of its library, and each table with a header of its own.
_LIBRARY_HEADER = re.compile(rb"HEADER RECORD\*{7}(LIBRARY|LIBV8  ) HEADER RECORD!{7}")
_TABLE_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER|MEMBV8)  HEADER RECORD!{7}")

# The room for a table's name depends on the version of its header.
_NAME_BYTES = {b"MEMBER": 8, b"MEMBV8": 32}


def one_table(stored: Stored, wanted: str | None) -> Stored:
    """Return a transport file that holds just one table: the only one, or the one whose name is `wanted`."""
    content = stored.content
    headers = [header for header in _TABLE_HEADER.finditer(content) if header.start() % _RECORD_BYTES == 0]
    if len(headers) < 2:
        return stored
    names = [_table_name(header) for header in headers]
    matching = [header for header, name in zip(headers, names, strict=True) if folded(name) == folded(wanted or "")]
    if len(matching) != 1:
        raise DataError(f"This SAS file has the tables {', '.join(map(repr, names))}. Name one as `sheet`.")

    start = matching[0].start()
    # Files that were joined end to end repeat the library's header too.
    boundaries = [header.start() for header in (*headers, *_LIBRARY_HEADER.finditer(content))]
    end = min((boundary for boundary in boundaries if boundary > start), default=len(content))
    library_header = content[: headers[0].start()]
    return Stored(content=library_header + content[start:end], path=None)


def _table_name(header: re.Match[bytes]) -> str:
    """Return the name of the table that begins with this header. It is two records on."""
    start = header.start() + 2 * _RECORD_BYTES + len("SAS     ")
    end = start + _NAME_BYTES[header[1]]
    return header.string[start:end].decode("latin-1").strip()


def without_padding(frame: pd.DataFrame, content: bytes) -> pd.DataFrame:
    """Return the frame without the rows of zeros that the file's padding has added, and warn if there were any.

    Some programs fill the last record with zero bytes and not with spaces, and those read as rows of zeros.
    """
    if not content.endswith(b"\0"):
        return frame
    is_zero_row = np.all([_is_zero(series) for _, series in frame.items()], axis=0)
    last_real_row = np.flatnonzero(~is_zero_row).max(initial=-1)
    row_count = int(last_real_row) + 1
    if row_count < len(frame):
        warn(
            f"The file ends in zero bytes, which would make {len(frame) - row_count:,} more rows of nothing but zeros. "
            f"They were taken as padding, and {row_count:,} rows were read.",
            DataWarning,
        )
    return frame.iloc[:row_count].copy()


def _is_zero(series: pd.Series) -> pd.Series:
    """Return, for each cell, whether it is what zero bytes are read as."""
    if series.dtype.kind == "f":
        # ReadStat may give the least of IBM's numbers for zero.
        return series.abs() < 1e-70
    return series == ""

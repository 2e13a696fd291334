"""The parts of a SAS transport file that ReadStat would take for rows: further tables, and padding."""

import re

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import folded
from jaxmpl.tables.sheet import Stored

# The file is made of records of this length. Each table begins with such a header, and has its name two records on.
_RECORD = 80
_TABLE_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMBER|MEMBV8)  HEADER RECORD!{7}")
_LIBRARY_HEADER = re.compile(rb"HEADER RECORD\*{7}(LIBRARY|LIBV8  ) HEADER RECORD!{7}")


def one_table(stored: Stored, wanted: str | None) -> Stored:
    """A file of the only table, or of the one that is `wanted`."""
    content = stored.content
    headers = [found for found in _TABLE_HEADER.finditer(content) if found.start() % _RECORD == 0]
    if len(headers) < 2:
        return stored
    names = [_name_after(header) for header in headers]
    chosen = [header for header, name in zip(headers, names, strict=True) if folded(name) == folded(wanted or "")]
    if len(chosen) != 1:
        raise DataError(f"This SAS file has the tables {', '.join(map(repr, names))}. Name one as `sheet`.")
    # Files that were joined end to end repeat the library's header too.
    start, boundaries = chosen[0].start(), [found.start() for found in (*headers, *_LIBRARY_HEADER.finditer(content))]
    end = min((boundary for boundary in boundaries if boundary > start), default=len(content))
    return Stored(content[: headers[0].start()] + content[start:end], None)


def _name_after(header: re.Match[bytes]) -> str:
    start = header.start() + 2 * _RECORD + len("SAS     ")
    return header.string[start : start + (8 if header[1] == b"MEMBER" else 32)].decode("latin-1").strip()


def without_padding(frame: pd.DataFrame, content: bytes) -> pd.DataFrame:
    """Some programs fill the last record with zero bytes and not with spaces, and those read as rows of zeros."""
    if not content.endswith(b"\0"):
        return frame
    # ReadStat may give the least of IBM's numbers for zero.
    is_zero = [series.abs() < 1e-70 if series.dtype.kind == "f" else series == "" for _, series in frame.items()]
    rows = int(np.flatnonzero(~np.all(is_zero, axis=0)).max(initial=-1)) + 1
    if rows < len(frame):
        message = f"The file ends in zero bytes, which would make {len(frame) - rows:,} more rows of nothing but zeros."
        warn(f"{message} They were taken as padding, and {rows:,} rows were read.", DataWarning)
    return frame.iloc[:rows].copy()

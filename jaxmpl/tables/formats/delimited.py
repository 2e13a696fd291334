"""This module reads delimited text with pandas, once `text_layout.py` has found its layout in the first lines."""

import codecs
import contextlib
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import MISSING, DecimalMarks, decimal_marks, folded
from jaxmpl.tables.formats.encodings import as_utf8
from jaxmpl.tables.formats.text_layout import HEAD_ROWS, Layout, find_layout, refuse_ragged_rows
from jaxmpl.tables.libraries import LARGEST_EXACT
from jaxmpl.tables.sheet import Reading, Sheet, Stored, require_room

# A file of more bytes than this is worth reading in chunks.
_LARGE_FILE = 2**20

# Before 3.1, pandas can round a long number differently from Python, unless it takes twice the time.
_ROUNDS_ROUGHLY = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_LONG_NUMBER = re.compile(rb"[\d.,]{17}(?<=\d{8})|\d[eE][-+]?\d\d")


def read_delimited(stored: Stored, reading: Reading) -> Sheet:
    """Return the table in delimited text. Columns of plain numbers come back as numbers, and all others as text."""
    layout = find_layout(as_utf8(stored.content, reading.encoding), reading)
    marks = decimal_marks(cell.strip() for row in layout.body for cell in row)
    decimal = reading.decimal or None
    if decimal is None and len(marks.shown) == 1:
        (decimal,) = marks.shown

    if decimal is None and _point_may_group_thousands(layout, marks):
        # Until the decimal mark is known, 1.234 must not be read as a number.
        text_columns = list(range(len(layout.names)))
    else:
        text_names = set(map(folded, reading.text))
        text_columns = [position for position, name in enumerate(layout.names) if folded(name) in text_names]

    parser = _Parser(
        layout=layout,
        width=_checked_width(layout),
        decimal=decimal or ".",
        path=_path_with_content(stored, layout.content),
        needs_exact_rounding=_needs_exact_rounding(layout.content),
    )
    frame = parser.read(text_columns)
    spoiled_columns = [position for position, series in frame.items() if _lost_its_spelling(series)]
    if spoiled_columns:
        frame = parser.read([*text_columns, *spoiled_columns])

    # The rows get the numbers that a spreadsheet would show, which count from 1 and include the header.
    frame.index = frame.index + layout.header + 2
    if _may_be_ragged(frame, layout, parser.width):
        refuse_ragged_rows(layout)
    cells = frame.iloc[:, : len(layout.names)].set_axis(layout.names, axis=1)
    return Sheet(frame=cells, decimal=decimal)


def _point_may_group_thousands(layout: Layout, marks: DecimalMarks) -> bool:
    """Return whether a file whose first rows do not settle the decimal mark may have 1.234 for a whole number."""
    may_use_comma = bool(marks.shown) or layout.separator in ";\t"
    may_have_unseen_rows = len(layout.head) == HEAD_ROWS
    may_be_ambiguous = marks.ambiguous_text is not None or may_have_unseen_rows
    return may_use_comma and may_be_ambiguous and b"." in layout.content


def _checked_width(layout: Layout) -> int:
    """Return the number of cells that pandas must allow in a row, which includes empty ones after the last column.

    Raise `DataError` if a table of that width would not fit in memory, or if the first row is too long.
    """
    row_widths = [len(row) for row in layout.body if not layout.overflows(row)]
    width = max([len(layout.names), *row_widths])
    if width > 20:
        # Each empty line becomes a row of that width.
        require_room(cells=width * layout.content.count(b"\n"))

    below_header = layout.head[layout.header + 1 :]
    if not below_header:
        return width
    # Pandas refuses a row that is too long, unless it is the first. That one it would cut short.
    first_row = below_header[0]
    if layout.overflows(first_row):
        refuse_ragged_rows(layout)
    return max(width, len(first_row))


def _path_with_content(stored: Stored, content: bytes) -> Path | None:
    """Return the file's path if it holds just this content, but for a byte-order mark."""
    if stored.content == content or stored.content.removeprefix(codecs.BOM_UTF8) == content:
        return stored.path
    return None


def _needs_exact_rounding(content: bytes) -> bool:
    """Return whether the start of the text has a number that this version of pandas could round wrongly."""
    return _ROUNDS_ROUGHLY and _LONG_NUMBER.search(content[: 2**16]) is not None


class _Parser(NamedTuple):
    """A `_Parser` has pandas read the rows below the header, into columns that are named by their positions.

    Attributes:
        layout: The text and its layout.
        width: The number of cells in the widest row that is allowed.
        decimal: The decimal mark.
        path: A file that holds the same text, if there is one.
        needs_exact_rounding: Whether pandas must use its slower conversion, which rounds as Python does.
    """

    layout: Layout
    width: int
    decimal: str
    path: Path | None
    needs_exact_rounding: bool

    def read(self, text_columns: list[int]) -> pd.DataFrame:
        """Return all the rows, with the columns at these positions kept as text."""
        text_types: dict[int, type] = dict.fromkeys(text_columns, str)
        try:
            if len(self.layout.content) > _LARGE_FILE:
                # Chunks that were left to find their own types could differ, and pandas would warn of that.
                first_rows = self._read_csv(text_types, row_limit=HEAD_ROWS)
                chunk_types = _types_for_chunks(first_rows) | text_types
                # If a later row does not fit those types, the file is read in one piece after all.
                with contextlib.suppress(ValueError):
                    return self._read_csv(chunk_types, in_chunks=True)
            return self._read_csv(text_types)
        except (ValueError, OverflowError) as error:
            refuse_ragged_rows(self.layout)
            message = f"The file cannot be split into cells; a quotation mark may be left open. {error}"
            raise DataError(message) from None

    def _read_csv(self, dtypes: dict[int, type], in_chunks: bool = False, row_limit: int | None = None) -> pd.DataFrame:
        content = self.layout.content
        source: Path | io.BytesIO = io.BytesIO(content)
        if in_chunks and self.path is not None:
            # Pandas can read the chunks of a file on several cores.
            source = self.path
        separator = self.layout.separator
        if separator == " ":
            separator = r"\s+"
        precision_option = {}
        if self.needs_exact_rounding:
            precision_option["float_precision"] = "round_trip"
        return pd.read_csv(
            source,
            compression=None,
            sep=separator,
            names=range(self.width),
            index_col=False,
            skiprows=self.layout.header + 1,
            nrows=row_limit,
            skip_blank_lines=False,
            skipinitialspace=b" " in content,  # It slows pandas by a quarter.
            decimal=self.decimal,
            na_values=MISSING,
            keep_default_na=False,
            dtype=dtypes,
            low_memory=in_chunks,
            **precision_option,
        )


def _types_for_chunks(first_rows: pd.DataFrame) -> dict[int, type]:
    """Return the types in which every chunk is to be read, as the first rows suggest them.

    A column that is full of words is left to pandas, which reads it twice as fast untold.
    """
    dtypes: dict[int, type] = {}
    for position, series in first_rows.items():
        if series.dtype.kind in "iuf" and series.count():
            dtypes[position] = float
        elif series.hasnans or series.dtype == bool:
            dtypes[position] = str
    return dtypes


def _lost_its_spelling(series: pd.Series) -> bool:
    """Return whether the column must be read again as text.

    Pandas rounds long ids, and gives objects of several types for some columns.
    """
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) not in ("string", "boolean", "empty")
    if series.dtype.kind != "f":
        return False
    values = series.to_numpy()
    # The extremes clear most columns without a temporary array.
    greatest = np.fmax.reduce(values, initial=0)
    least = np.fmin.reduce(values, initial=0)
    if max(greatest, -least) < LARGEST_EXACT:
        return False
    return bool((np.isfinite(values) & (np.abs(values) >= LARGEST_EXACT)).any())


def _may_be_ragged(frame: pd.DataFrame, layout: Layout, width: int) -> bool:
    """Return whether some row may have had too few cells or too many, so that each must be looked at."""
    # Pandas fills a short row with missing values, and a missing right end would pass for censoring.
    last_named = max(layout.named_width() - 1, 0)
    if frame[last_named].isna().any():
        line_count = len(frame) + layout.header + 1
        separators_if_full = (width - 1) * line_count
        if _count_separators(layout) != separators_if_full:
            return True
    beyond_last_column = frame.iloc[:, len(layout.names) :]
    return beyond_last_column.notna().any(axis=None)


def _count_separators(layout: Layout) -> int | None:
    """Return the number of separators in the text.

    It is `None` if quotation marks or runs of spaces keep the count from telling how many cells there are.
    """
    if b'"' in layout.content or layout.separator == " " or not layout.separator.isascii():
        return None
    byte_values = np.frombuffer(layout.content, np.uint8)
    return int(np.count_nonzero(byte_values == ord(layout.separator)))

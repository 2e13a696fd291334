"""Delimited text. The layout is worked out from the first lines, and pandas reads the rest."""

import codecs
import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import MISSING, folded, marks_shown
from jaxmpl.tables.formats.encodings import as_utf8
from jaxmpl.tables.sheet import Reading, Sheet, Stored, find_header, require_room, tidy_name

_SEPARATORS = "\t;|, "
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_HEAD_ROWS, _WORTH_PARTS = 500, 2**20

# Before 3.1, pandas can round a long number differently from Python, unless it takes twice the time.
_ROUNDS_ROUGHLY = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_LONG_NUMBER = re.compile(rb"[\d.,]{17}(?<=\d{8})|\d[eE][-+]?\d\d")


def read_delimited(stored: Stored, reading: Reading) -> Sheet:
    """Columns of plain numbers come back as numbers, and all others as text."""
    raw, path = stored
    content, separator = as_utf8(raw, reading.encoding), reading.separator
    if hint := re.match(rb'(?:\xef\xbb\xbf)?"?sep=(.)"?\r?\n', content):
        separator, content = separator or hint[1].decode(), content[hint.end() - 1 :]
    separator = _SEPARATOR_NAMES.get(separator, separator) if separator else _find_separator(content)
    if len(separator) != 1 or separator in '\n"':
        raise DataError(f"`separator` must be one character, 'tab' or 'space'; not {separator!r}.")
    head = list(itertools.islice(_rows(content, separator), _HEAD_ROWS))
    header = find_header(head, reading.header_row)
    names, body = list(map(tidy_name, head[header])), [row for row in head[header + 1 :] if any(row)]
    # R's write.table leaves out the name of its column of row names.
    if body and all(len(row) == len(names) + 1 for row in body) and _are_row_names(body, separator, content):
        names = ["", *names]

    shown, unclear = marks_shown(cell.strip() for row in body for cell in row)
    decimal = reading.decimal or (shown.pop() if len(shown) == 1 else None)
    # Until the decimal mark is known, 1.234 must not be read as a number.
    undecided = (
        decimal is None and (shown or separator in ";\t") and (unclear or len(head) == _HEAD_ROWS) and b"." in content
    )
    text = set(map(folded, reading.text))
    width = max(map(len, [names, *(row for row in body if not any(row[len(names) :]))]))
    as_stored = raw == content or raw.removeprefix(codecs.BOM_UTF8) == content
    exactly = {"float_precision": "round_trip"} if _ROUNDS_ROUGHLY and _LONG_NUMBER.search(content[: 2**16]) else {}
    if width > 20:
        # Each empty line becomes a row of that width.
        require_room(cells=width * content.count(b"\n"))

    # Pandas refuses a row that is too long, unless it is the first. That one it would cut short.
    first = next(iter(head[header + 1 :]), [])
    if any(first[len(names) :]):
        _refuse_ragged(content, separator, header, names)
    width = max(width, len(first))

    def parsed(dtypes: dict[int, Any], in_parts: bool = False, rows: int | None = None) -> pd.DataFrame:
        return pd.read_csv(
            # Pandas can read the parts of a file on several cores.
            path if path and as_stored and in_parts else io.BytesIO(content),
            compression=None,
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            index_col=False,
            skiprows=header + 1,
            nrows=rows,
            skip_blank_lines=False,
            skipinitialspace=b" " in content,  # It slows pandas by a quarter.
            decimal=decimal or ".",
            na_values=MISSING,
            keep_default_na=False,
            dtype=dtypes,
            low_memory=in_parts,
            **exactly,
        )

    def read(as_text: list[int]) -> pd.DataFrame:
        """Parts that were left to find their own types could differ, and pandas would warn of that."""
        texts = dict.fromkeys(as_text, str)
        try:
            if len(content) > _WORTH_PARTS:
                dtypes = _types_of_parts(parsed(texts, rows=_HEAD_ROWS)) | texts
                with contextlib.suppress(ValueError):
                    return parsed(dtypes, in_parts=True)
            return parsed(texts)
        except (ValueError, OverflowError) as error:
            _refuse_ragged(content, separator, header, names)
            message = f"The file cannot be split into cells; a quotation mark may be left open. {error}"
            raise DataError(message) from None

    as_text = [at for at, name in enumerate(names) if undecided or folded(name) in text]
    frame = read(as_text)
    if spoiled := [at for at, series in frame.items() if _lost_its_spelling(series)]:
        frame = read([*as_text, *spoiled])
    frame.index = frame.index + header + 2
    last = max((at for at, name in enumerate(names) if name), default=0)
    # pandas fills a short row with missing values, and a missing right end would pass for censoring.
    if_full = (width - 1) * (len(frame) + header + 1)
    short = frame[last].isna().any() and _count_separators(content, separator) != if_full
    if short or frame.iloc[:, len(names) :].notna().any(axis=None):
        _refuse_ragged(content, separator, header, names)
    return Sheet(frame.iloc[:, : len(names)].set_axis(names, axis=1), decimal)


def _types_of_parts(start: pd.DataFrame) -> dict[Any, Any]:
    """From the first rows. A column that is full of words is left to pandas, which reads it twice as fast untold."""
    numeric = {at: float for at, series in start.items() if series.dtype.kind in "iuf" and series.count()}
    return {at: str for at, series in start.items() if series.hasnans or series.dtype == bool} | numeric


def _lost_its_spelling(series: pd.Series) -> bool:
    """Pandas rounds long ids, and gives objects of several types for some columns."""
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) not in ("string", "boolean", "empty")
    if series.dtype.kind != "f":
        return False
    values = series.to_numpy()
    large = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0)) >= 2**53
    return large and bool((np.isfinite(values) & (np.abs(values) >= 2**53)).any())


def _rows(content: bytes, separator: str) -> Iterator[list[str]]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig", newline="\n")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise DataError(f"The file cannot be split into cells; a quotation mark may be left open ({error}).") from None


def _find_separator(content: bytes) -> str:
    """The one that cuts the most rows into one number of cells, and some row into about as many names."""
    shares, head = {}, content[: 2**16].decode("utf-8-sig", errors="ignore").encode()
    for separator in _SEPARATORS:
        rows = [row for row in itertools.islice(_rows(head, separator), 200) if any(row)]
        later = collections.Counter(map(len, rows[len(rows) // 2 :]))
        for usual, count in later.most_common(1):
            named = (row for row in rows if len(row) > 1 and abs(len(row) - usual) <= 1)
            if usual > 1 and any(re.search(r"[^\W\d]", "".join(row[1:])) for row in named):
                shares[separator] = round(count / later.total(), 1)
    if " " in shares:
        # Names and dates have spaces in them, so spaces separate only where nothing else does.
        shares[" "] -= 0.45
    # With none, the rows are ragged; or the file has one column, and a comma in it is part of a cell.
    first_line = head.lstrip().partition(b"\n")[0].decode()
    fallback = next((separator for separator in _SEPARATORS[:-1] if separator in first_line), "\t")
    return max(shares, key=lambda separator: shares[separator], default=fallback)


def _count_separators(content: bytes, separator: str) -> int | None:
    """`None` if quotation marks or runs of spaces keep the count from telling how many cells there are."""
    if b'"' in content or separator == " " or not separator.isascii():
        return None
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord(separator)))


def _are_row_names(body: list[list[str]], separator: str, content: bytes) -> bool:
    """Distinct first cells. A comma after every row, or one decimal comma in each, also makes a cell too many."""
    firsts = [row[0] for row in body]
    counted = firsts == [str(number) for number in range(1, len(body) + 1)]
    # The rows of a subset, or of a sorted frame, keep their numbers, which R quotes.
    numbered = counted or (all(map(str.isdigit, firsts)) and f'\n"{firsts[0]}",'.encode() in content)
    return len(set(firsts)) == len(body) and any(row[-1] for row in body) and (numbered or separator != ",")


def _refuse_ragged(content: bytes, separator: str, header: int, names: list[str]) -> None:
    needed = max((at + 1 for at, name in enumerate(names) if name), default=0)
    for number, row in itertools.islice(enumerate(_rows(content, separator), 1), header + 1, None):
        if any(map(str.strip, row)) and (len(row) < needed or any(row[len(names) :])):
            raise DataError(
                f"Row {number} has {len(row)} cells, but there are {len(names)} columns, with {separator!r} between. "
                "Complete or remove the row, or put quotes around a cell that holds that character; or give "
                "`separator` or `header_row`."
            )

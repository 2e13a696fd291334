"""Delimited text. The layout is worked out from the first lines, and pandas reads the rest."""

import codecs
import collections
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmpl.errors import DataError, DataWarning, warn
from jaxmpl.tables.cells import MISSING, folded, marks_shown
from jaxmpl.tables.sheet import Reading, Sheet, find_header, tidy_name

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;|, "
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_HEAD_ROWS = 500
_SLICE = 2**16


def read_delimited(raw: bytes, reading: Reading, path: Path | None) -> Sheet:
    """Columns of plain numbers come back as numbers, and all others as text.

    `path` is a regular file that holds `raw`, if there is one: pandas can read a file on several cores.
    """
    content, separator = _as_utf8(raw, reading.encoding), reading.separator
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
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                path if path and as_stored else io.BytesIO(content),
                compression=None,
                sep=r"\s+" if separator == " " else separator,
                names=range(width),
                index_col=False,
                skiprows=header + 1,
                skip_blank_lines=False,
                skipinitialspace=b" " in content,  # It slows pandas by a quarter.
                decimal=decimal or ".",
                na_values=MISSING,
                keep_default_na=False,
                dtype={at: str for at, name in enumerate(names) if undecided or folded(name) in text},
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        _refuse_ragged(content, separator, header, names)
        raise DataError(f"The file cannot be split into cells; a quotation mark may be left open. {error}") from None
    frame.index = frame.index + header + 2
    last = max((at for at, name in enumerate(names) if name), default=0)
    # pandas fills a short row with missing values, and a missing right end would pass for censoring.
    if_full = (width - 1) * (len(frame) + header + 1)
    short = frame[last].isna().any() and _count_separators(content, separator) != if_full
    if short or frame.iloc[:, len(names) :].notna().any(axis=None):
        _refuse_ragged(content, separator, header, names)
    return Sheet(frame.iloc[:, : len(names)].set_axis(names, axis=1), decimal)


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    """With a line feed in every line end. Plain ASCII is not copied, and so may keep a byte-order mark."""
    marked = encoding is None and content.startswith(codecs.BOM_UTF8)
    plain = marked and np.frombuffer(content, np.uint8)[len(codecs.BOM_UTF8) :].max(initial=0) < 128
    encoding = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if encoding is None and 4 * abs(even - odd) > len(content[:400]):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if not plain and (encoding is not None or not (content.isascii() or b"\0" in content)):
        content = _decoded(content, encoding).lstrip("\ufeff").encode()
    content = content.rstrip(b"\x1a\0")
    if b"\0" in content:
        raise DataError("This is not a text, Excel, Parquet, Stata or SAS file. If it is text, give its `encoding`.")
    if b"\r" in content and _has_a_lone_return(content):
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _has_a_lone_return(content: bytes) -> bool:
    """Looked for in slices that fit the cache and overlap by a byte."""
    codes = np.frombuffer(content, np.uint8)
    parts = (codes[start : start + _SLICE + 1] for start in range(0, len(codes), _SLICE))
    return content.endswith(b"\r") or any(((part[:-1] == ord("\r")) & (part[1:] != ord("\n"))).any() for part in parts)


def _decoded(content: bytes, encoding: str | None) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no `encoding` called {encoding!r}. Try 'utf-8', 'cp1252' or 'cp1250'.") from None
    except UnicodeError:
        if encoding is not None:
            raise DataError(f"The file is not valid {encoding} text. Give another `encoding`.") from None
    text = _decoded(content, "cp1252")
    if word := re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text):
        warn(
            f"The file is not UTF-8, and was read as Windows-1252. If {word[0]!r} is wrong, give its `encoding`.",
            DataWarning,
        )
    return text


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

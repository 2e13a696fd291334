"""This module works out the layout of delimited text from its first lines: the separator, the header and the names."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.sheet import Reading, find_header, tidy_name

# The layout is worked out from so many rows.
HEAD_ROWS = 500

# A separator that is found by trial is one of these, or a space. In a tie, the earlier wins.
_SEPARATORS = "\t;|,"
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

# Excel allows a first line such as `sep=;`.
_SEPARATOR_HINT = re.compile(rb'(?:\xef\xbb\xbf)?"?sep=(.)"?\r?\n')

# Each separator is tried on at most so many bytes and rows.
_TRIAL_BYTES = 2**16
_TRIAL_ROWS = 200

# Names and dates have spaces in them, so spaces separate only where nothing else does.
_HANDICAP_OF_SPACE = 0.45


class Layout(NamedTuple):
    """A `Layout` is delimited text, with what its first lines show about the table in it.

    Attributes:
        content: The text in UTF-8. A first line that named the separator has been emptied.
        separator: The character between cells. A space stands for any run of spaces and tabs.
        head: The cells of the first `HEAD_ROWS` rows.
        header: The position, from 0, of the row of names.
        names: The name of each column, which is empty for a column that has none.
        body: The rows of `head` that are below the header and not empty.
    """

    content: bytes
    separator: str
    head: list[list[str]]
    header: int
    names: list[str]
    body: list[list[str]]

    def named_width(self) -> int:
        """Return the number of columns up to the last that has a name, which is how many cells a row needs."""
        return max((position + 1 for position, name in enumerate(self.names) if name), default=0)

    def overflows(self, row: list[str]) -> bool:
        """Return whether the row has something in a cell beyond the last column."""
        return any(row[len(self.names) :])


def find_layout(content: bytes, reading: Reading) -> Layout:
    """Return the layout of text in UTF-8. The user's options come before anything that the text shows."""
    separator = reading.separator
    hint = _SEPARATOR_HINT.match(content)
    if hint:
        separator = separator or hint[1].decode()
        # The line feed stays, so that the rows keep their numbers.
        content = content[hint.end() - 1 :]
    if not separator:
        separator = _find_separator(content)
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '\n"':
        raise DataError(f"`separator` must be one character, 'tab' or 'space'; not {separator!r}.")

    head = list(itertools.islice(_split_rows(content, separator), HEAD_ROWS))
    header = find_header(head, reading.header_row)
    names = list(map(tidy_name, head[header]))
    body = [row for row in head[header + 1 :] if any(row)]

    # R's write.table leaves out the name of its column of row names.
    lacks_one_name = bool(body) and all(len(row) == len(names) + 1 for row in body)
    if lacks_one_name and _begins_with_row_names(body, separator, content):
        names = ["", *names]
    return Layout(content=content, separator=separator, head=head, header=header, names=names, body=body)


def refuse_ragged_rows(layout: Layout) -> None:
    """Raise `DataError` for the first row of the whole text that has too few cells or too many."""
    needed_width = layout.named_width()
    numbered_rows = enumerate(_split_rows(layout.content, layout.separator), start=1)
    for number, row in itertools.islice(numbered_rows, layout.header + 1, None):
        is_filled = any(map(str.strip, row))
        if is_filled and (len(row) < needed_width or layout.overflows(row)):
            raise DataError(
                f"Row {number} has {len(row)} cells, but there are {len(layout.names)} columns, with "
                f"{layout.separator!r} between. Complete or remove the row, or put quotes around a cell that holds "
                "that character; or give `separator` or `header_row`."
            )


def _split_rows(content: bytes, separator: str) -> Iterator[list[str]]:
    """Yield the cells of each row, as text."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig", newline="\n")
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise DataError(f"The file cannot be split into cells; a quotation mark may be left open ({error}).") from None


def _find_separator(content: bytes) -> str:
    """Return the separator that cuts the most rows into one number of cells, and some row into about as many names."""
    # The cut may fall inside a character, whose remaining bytes are dropped.
    sample = content[:_TRIAL_BYTES].decode("utf-8-sig", errors="ignore").encode()
    shares = {}
    for separator in _SEPARATORS + " ":
        share = _share_of_regular_rows(sample, separator)
        if share is not None:
            shares[separator] = share
    if " " in shares:
        shares[" "] -= _HANDICAP_OF_SPACE
    if shares:
        return max(shares, key=lambda separator: shares[separator])

    # With none, the rows are ragged; or the file has one column, and a comma in it is part of a cell.
    first_line = sample.lstrip().partition(b"\n")[0].decode()
    for separator in _SEPARATORS:
        if separator in first_line:
            return separator
    return "\t"


def _share_of_regular_rows(sample: bytes, separator: str) -> float | None:
    """Return the share of rows, to the nearest tenth, that this separator cuts into the usual number of cells.

    Only the later half of the rows counts, since a title may come first. The share is `None` if the separator gives
    no table: if the usual row is one cell, or if no row of about the usual width could be the header.
    """
    rows = [row for row in itertools.islice(_split_rows(sample, separator), _TRIAL_ROWS) if any(row)]
    if not rows:
        return None
    widths = collections.Counter(map(len, rows[len(rows) // 2 :]))
    usual_width, count = widths.most_common(1)[0]
    if usual_width <= 1 or not any(_could_be_header(row, usual_width) for row in rows):
        return None
    return round(count / widths.total(), 1)


def _could_be_header(row: list[str], usual_width: int) -> bool:
    """Return whether the row has about the usual width, and a letter in some cell after the first."""
    if len(row) <= 1 or abs(len(row) - usual_width) > 1:
        return False
    return re.search(r"[^\W\d]", "".join(row[1:])) is not None


def _begins_with_row_names(body: list[list[str]], separator: str, content: bytes) -> bool:
    """Return whether the first cells, in rows that have one cell too many, are R's row names.

    Those are distinct. A comma after every row, or one decimal comma in each, also makes a cell too many.
    """
    first_cells = [row[0] for row in body]
    are_distinct = len(set(first_cells)) == len(body)
    last_column_is_used = any(row[-1] for row in body)
    if not (are_distinct and last_column_is_used):
        return False
    if separator != ",":
        return True
    if first_cells == [str(number) for number in range(1, len(body) + 1)]:
        return True
    # The rows of a subset, or of a sorted frame, keep their numbers, which R quotes.
    return all(map(str.isdigit, first_cells)) and f'\n"{first_cells[0]}",'.encode() in content

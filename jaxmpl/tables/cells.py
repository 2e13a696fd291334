"""This module knows how people spell what is in a cell: numbers, missing values, open ends and levels."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

# The usual spellings of a missing value. "None" is not among them: it is a level of many a factor.
MISSING = ("", ".", "NA", "na", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "NaT")

# The reader of workbooks puts this in a cell whose formula has no stored result.
UNCALCULATED = "#UNCALCULATED!"

# This matches that text, and the errors that a spreadsheet itself shows.
SPREADSHEET_ERROR = re.compile(
    r"#(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|FIELD|UNCALCULATED|WERT|BEZUG|ZAHL)!|#NAME\?|#{3,}"
)

_DELETE_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\xad"))
_SPACERS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"

# Under each decimal mark, these characters may stand between thousands.
_THOUSANDS_MARKS = {".": "," + _SPACERS, ",": "." + _SPACERS}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number that is written with this decimal mark."""
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{_THOUSANDS_MARKS[decimal]}]\d{{3}})+"
    mantissa = rf"(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)"
    exponent = r"(?:[eE][-+]?\d+)?"
    infinite = r"(?i:inf|infinity|∞)"
    return re.compile(rf"[-+−]?(?:{mantissa}{exponent}|{infinite})", re.ASCII)


def _translation_for_float(decimal: str) -> dict[int, str | None]:
    """Return the table that respells a number with this decimal mark, so that `float` can read it."""
    deletions = dict.fromkeys(_THOUSANDS_MARKS[decimal])
    return str.maketrans({**deletions, decimal: ".", "−": "-", "∞": "inf"})


_NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}
_TRANSLATIONS = {decimal: _translation_for_float(decimal) for decimal in ".,"}


def as_number(text: str, decimal: str) -> float | None:
    """Return the number that the text spells under this decimal mark, or `None` if it spells none.

    The other mark, a space or an apostrophe may stand between thousands.
    """
    if not _NUMBER_PATTERNS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TRANSLATIONS[decimal]))


def is_number(text: str) -> bool:
    """Return whether the text spells a number under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())


class DecimalMarks(NamedTuple):
    """A `DecimalMarks` says what some texts reveal about their decimal mark.

    Attributes:
        shown: Each mark that is the only one under which some text is a number.
        ambiguous_text: The first text, such as 1,234, that the two marks read as different numbers.
    """

    shown: set[str]
    ambiguous_text: str | None


def decimal_marks(texts: Iterable[str]) -> DecimalMarks:
    """Return what the numbers among these texts reveal about the decimal mark."""
    shown = set()
    ambiguous_text = None
    for text in texts:
        if "," not in text and "." not in text:
            continue
        possible_marks = [decimal for decimal, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(text)]
        if len(possible_marks) == 1:
            shown.add(possible_marks[0])
        elif possible_marks and ambiguous_text is None:
            ambiguous_text = text
    return DecimalMarks(shown=shown, ambiguous_text=ambiguous_text)


def is_mostly_numbers(numeric: np.ndarray, codes: np.ndarray) -> bool:
    """Return whether at least half of the cells that have a value are numbers.

    Args:
        numeric: For each distinct value, whether it is a number.
        codes: For each cell, the position of its value in `numeric`, or -1 if it is missing.
    """
    if not numeric.any():
        return False
    counts = np.bincount(codes.astype(int) + 1, minlength=len(numeric) + 1)[1:]
    return bool(2 * counts[numeric].sum() >= counts.sum())


def is_empty(cell: object) -> bool:
    """Return whether the cell is missing, or holds nothing but spaces."""
    if not pd.api.types.is_scalar(cell):
        return False
    return pd.isna(cell) or not str(cell).strip()


def tidied(text: str) -> str:
    """Return the text as a reader sees it.

    Spaces around it and invisible characters are removed, and a space that looks like an ordinary one becomes one.
    """
    if text.isascii():
        return text.strip()
    visible = unicodedata.normalize("NFC", text).translate(_DELETE_INVISIBLE)
    return re.sub(r"[^\S\t\n\r]", " ", visible).strip()


def tidied_if_text(value: object) -> object:
    """Return text `tidied`, and any other value as it is."""
    if isinstance(value, str):
        return tidied(value)
    return value


def folded(name: object) -> str:
    """Return a key by which names are compared without regard to letter case or spaces."""
    return "".join(str(name).casefold().split())


def lookalikes(levels: pd.Index) -> list[object]:
    """Return the first group of levels that differ only in case, spaces, the width of letters or a final stop."""
    keys = levels.map(_lookalike_key)
    repeated_keys = keys[keys.duplicated()]
    if len(repeated_keys) == 0:
        return []
    return levels[keys == repeated_keys[0]].tolist()


def _lookalike_key(level: object) -> str:
    in_ordinary_width = unicodedata.normalize("NFKC", str(level))
    return folded(in_ordinary_width).rstrip(".")

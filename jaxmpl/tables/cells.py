"""How people spell numbers, missing values and open ends."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

# "None" is not among them: it is a level of many a factor.
MISSING = ("", ".", "NA", "na", "N/A", "n/a", "#N/A", "#NA", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "NaT")

# What a workbook's reader puts in a cell whose formula has no stored result; and a spreadsheet's own errors.
UNCALCULATED = "#UNCALCULATED!"
SPREADSHEET_ERROR = re.compile(
    r"#(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|FIELD|UNCALCULATED|WERT|BEZUG|ZAHL)!|#NAME\?|#{3,}"
)

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\xad"))
_INFINITE = r"(?i:inf|infinity|∞)"
_SPACERS = " '’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"


def _pattern(decimal: str) -> str:
    mark, other = re.escape(decimal), "," if decimal == "." else "."
    grouped = rf"[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+"
    return rf"[-+−]?(?:(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][-+]?\d+)?|{_INFINITE})"


_NUMBER = {decimal: re.compile(_pattern(decimal), re.ASCII) for decimal in ".,"}
_TO_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(other + _SPACERS), decimal: ".", "−": "-", "∞": "inf"})
    for decimal, other in (".,", ",.")
}


def as_number(text: str, decimal: str) -> float | None:
    """The value under this decimal mark, with the other mark or a space between thousands; `None` if it has none."""
    return float(text.translate(_TO_PLAIN[decimal])) if _NUMBER[decimal].fullmatch(text) else None


def is_number(text: str) -> bool:
    """Under either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def marks_shown(texts: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that some text can only be read with; and a text, such as 1,234, that both read differently."""
    shown, unclear = set(), None
    for text in texts:
        if "," in text or "." in text:
            fits = [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                shown.add(fits[0])
            elif fits:
                unclear = unclear or text
    return shown, unclear


def is_mostly_numbers(numeric: np.ndarray, codes: np.ndarray) -> bool:
    """Whether at least half of the cells that have a value are numbers. `codes` index `numeric`, or are -1."""
    if not numeric.any():
        return False
    counts = np.bincount(codes.astype(int) + 1, minlength=len(numeric) + 1)[1:]
    return bool(2 * counts[numeric].sum() >= counts.sum())


def is_empty(cell: object) -> bool:
    """Missing, or nothing but spaces."""
    return pd.api.types.is_scalar(cell) and (pd.isna(cell) or not str(cell).strip())


def tidied(text: str) -> str:
    """Without spaces around it, and with none that a reader could not tell from an ordinary one, or from nothing."""
    if text.isascii():
        return text.strip()
    return re.sub(r"[^\S\t\n\r]", " ", unicodedata.normalize("NFC", text).translate(_INVISIBLE)).strip()


def folded(name: object) -> str:
    """Without regard to letter case or spaces."""
    return "".join(str(name).casefold().split())


def lookalikes(levels: pd.Index) -> list[object]:
    """The first levels that differ only in case, spaces, the width of letters or a final stop."""
    keys = levels.map(lambda level: folded(unicodedata.normalize("NFKC", str(level))).rstrip("."))
    repeated = keys[keys.duplicated()]
    return levels[keys == repeated[0]].tolist() if len(repeated) else []

"""The file named on the command line."""

import sys
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import as_number, folded
from jaxmpl.tables.reader import read_sheet
from jaxmpl.tables.sheet import Reading, Sheet


def reading_of(options: dict[str, Any]) -> Reading:
    """The reader's share of a command's options."""
    return Reading(**{name: options[name] for name in Reading._fields if options[name] is not None})


def open_sheet(file: str, reading: Reading) -> Sheet:
    """`-` is standard input."""
    if file == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise DataError("Nothing is piped to standard input. Give the name of a file.")
    return read_sheet(sys.stdin.buffer if file == "-" else file, reading)


def matching(typed: Any, values: Iterable[Any]) -> Any:
    """The one of `values` that `typed` spells, as text in any case or as a number; or else `typed` itself."""
    known = [value for value in values if not pd.isna(value)]
    number = as_number(str(typed), ".")
    tests = (
        lambda value: value == typed,
        lambda value: folded(value) == folded(typed),
        lambda value: number is not None and as_number(str(value), ".") == number,
    )
    return next((found[0] for test in tests if len(found := list(filter(test, known))) == 1), typed)

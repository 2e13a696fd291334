"""Opening the files that a command names, and matching what the user typed with what they hold."""

import sys
from collections.abc import Hashable, Iterable

import pandas as pd

from jaxmpl.cli.options import Arguments
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import as_number, folded
from jaxmpl.tables.reader import read_sheet
from jaxmpl.tables.sheet import Reading, Sheet


def reading_of(arguments: Arguments) -> Reading:
    """Return those of a command's options that say how to read its file."""
    specified = {name: arguments[name] for name in Reading._fields if arguments[name] is not None}
    return Reading(**specified)


def reading_for_history(reading: Reading) -> Reading:
    """Return how to read the file of `--history`. The sheet and the row of names describe the main file alone."""
    return reading._replace(sheet=None, header_row=None)


def open_sheet(file: str, reading: Reading) -> Sheet:
    """Return the cells of a file. The name `-` stands for standard input."""
    if file != "-":
        return read_sheet(file, reading)
    if sys.stdin is None or sys.stdin.isatty():
        raise DataError("Nothing is piped to standard input. Give the name of a file.")
    return read_sheet(sys.stdin.buffer, reading)


def matching_value(spelling: Hashable, values: Iterable[Hashable]) -> Hashable:
    """Return the one of `values` that `spelling` stands for, or `spelling` itself if it picks out no single one.

    An exact match comes first, then the same text in any case, and then the same number.
    """
    candidates = [value for value in values if not pd.isna(value)]
    equal = [value for value in candidates if value == spelling]
    if len(equal) == 1:
        return equal[0]

    same_text = [value for value in candidates if folded(value) == folded(spelling)]
    if len(same_text) == 1:
        return same_text[0]

    number = as_number(str(spelling), ".")
    if number is not None:
        same_number = [value for value in candidates if as_number(str(value), ".") == number]
        if len(same_number) == 1:
            return same_number[0]
    return spelling

"""Opening the files that a command names, and matching what the user typed with what they hold."""

import sys
from collections.abc import Hashable, Iterable

import pandas as pd

from jaxmpl.cli.options import Arguments
from jaxmpl.frames.layout import Layout
from jaxmpl.runtime.errors import DataError
from jaxmpl.tables.cells import as_number, folded
from jaxmpl.tables.column_types import typed
from jaxmpl.tables.columns import column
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


def typed_as_in_fit(sheet: Sheet, reading: Reading, wanted: list[str], layouts: list[Layout]) -> pd.DataFrame:
    """Return the wanted columns, with the levels of the factors spelled as in the fit."""
    name_in_file = {name: column(sheet.frame, name, "the model or --keep").name for name in wanted}
    levels_in_fit = {name: levels for layout in layouts for name, levels in layout.levels().items()}
    levels_of_factor = {name_in_file[name]: levels for name, levels in levels_in_fit.items() if name in name_in_file}
    frame = typed(sheet, reading, set(name_in_file.values()), list(levels_of_factor))
    for name, levels in levels_of_factor.items():
        frame[name] = numbers_as_levels(frame[name], levels)
    return frame


def numbers_as_levels(factor: pd.Series, levels: list[Hashable]) -> pd.Series:
    """Replace each number by the level that it spells.

    A file that happens to hold only the levels 1 and 2 has numbers, where the fit had text.
    """
    factor = factor.astype(object)
    numbers = [value for value in factor.dropna().unique() if not isinstance(value, str)]
    level_of_number = {number: matching_value(number, levels) for number in numbers}
    values = [level_of_number.get(value, value) for value in factor]
    return pd.Series(values, index=factor.index, dtype=object)

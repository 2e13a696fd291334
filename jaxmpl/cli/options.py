"""The options that several commands share, and the reading of lists."""

import inspect
import shlex
from collections.abc import Callable
from typing import Annotated, Any

import typer

from jaxmpl.runtime.errors import DataError


def in_panel(panel: str) -> Callable[..., Any]:
    """Options that the help shows together."""
    return lambda text, *names, **more: typer.Option(*names, help=text, rich_help_panel=panel, **more)


_reading = in_panel("Reading the file, where it is ambiguous")

File = Annotated[str, typer.Argument(help="Text, Excel, Parquet, Stata, SAS, SPSS or R. - reads standard input.")]
Sheet = Annotated[str | None, _reading("The sheet of a workbook, or the table in an R or a SAS transport file.")]
Encoding = Annotated[str | None, _reading("Such as cp1250.")]
Separator = Annotated[str | None, _reading("One character, tab or space.")]
Decimal = Annotated[str | None, _reading("The mark of decimals: . or ,")]
HeaderRow = Annotated[int | None, _reading("The number of the row of names.")]
Missing = Annotated[list[str] | None, _reading("A code for a missing value, in every column. May be repeated.")]
Text = Annotated[list[str] | None, _reading("A column of numbers that is a factor. May be repeated.")]
DayFirst = Annotated[bool | None, _reading("How to read 01/02/2020.", "--day-first/--month-first")]


def items(text: str | None, convert: Callable[[str], Any], option: str) -> Any:
    """A list that has commas or spaces between its items."""
    try:
        return None if text is None else [convert(item) for item in text.replace(",", " ").split()]
    except ValueError:
        kind = "whole numbers" if convert is int else "numbers"
        raise DataError(f"{option} takes {kind} with commas between; not {text!r}.") from None


def command_line(command: Callable[..., Any], options: dict[str, Any]) -> str:
    """The call again, as a shell would take it, with only the options that differ from their defaults."""
    words = ["jaxmpl", command.__name__]
    for name, parameter in inspect.signature(command).parameters.items():
        value, flag = options[name], f"--{name.replace('_', '-')}"
        if name == "file":
            words.append(value)
        elif isinstance(value, bool) and value != parameter.default:
            words.append(flag if value else "--month-first")
        elif value != parameter.default:
            words += [word for own in (value if isinstance(value, list) else [value]) for word in (flag, str(own))]
    return shlex.join(words)


def labels_from(texts: list[str] | None) -> dict[Any, str]:
    """Of `--label`. A colon may be part of a column's name, so both readings are kept."""
    labels: dict[Any, str] = {}
    for text in texts or ():
        key, equals, label = (part.strip() for part in text.partition("="))
        if not (key and equals and label):
            raise DataError(f"--label takes COLUMN=TEXT, or COLUMN:LEVEL=TEXT; not {text!r}.")
        labels[key] = labels[tuple(key.split(":", 1)) if ":" in key else key] = label
    return labels


def units_from(texts: list[str] | None) -> dict[str, Any]:
    """Of `--per`."""
    units = {}
    for text in texts or ():
        name, _, unit = text.rpartition("=")
        try:
            step, *words = unit.split(maxsplit=1)
            units[name.strip()] = (float(step), *words)
        except ValueError:
            raise DataError(
                f"--per takes COLUMN=NUMBER, and then any words, as in 'age=10 years'; not {text!r}."
            ) from None
    return units

"""The options that several commands share, and the reading of options that hold more than one value."""

import inspect
import shlex
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer
from typer.models import OptionInfo

from jaxmpl.runtime.errors import DataError

Item = TypeVar("Item")

# The value of each parameter of a command, by its name. The command's signature in `app.py` gives their types.
Arguments = Mapping[str, Any]

# The text to print for a column, or for a pair of a column and one of its levels.
Labels = dict[str | tuple[str, ...], str]

# For a column, the step of its ratio, and perhaps the words for its unit.
Units = dict[str, tuple[float] | tuple[float, str]]


def in_panel(panel: str) -> Callable[..., OptionInfo]:
    """Return a function that declares options which the help shows together, under the title `panel`."""

    def option(help_text: str, *flags: str, **settings: Any) -> OptionInfo:
        return typer.Option(*flags, help=help_text, rich_help_panel=panel, **settings)

    return option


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

DATES = "Or dates"
VISITS = "Visits"
_times = in_panel("Times")
_dates = in_panel(DATES)
_visits = in_panel(VISITS)

Left = Annotated[str | None, _times("The last time known to be free of the event.", show_default="left")]
Right = Annotated[str | None, _times("The first time known to be after it.", show_default="right")]
NoEventCode = Annotated[float | None, _times("A value of --right, such as 9999, for no event.")]
Time = Annotated[str | None, _times("Instead, an exact or right-censored time.")]
Event = Annotated[str | None, _times("Whether --time is an event: 0/1, true/false or yes/no.")]
EventValue = Annotated[str | None, _times("The value of --event for an event, in another coding.")]
Entry = Annotated[str | None, _times("When the row came under observation.")]
Origin = Annotated[str | None, _dates("The date from which time counts.")]
LastNegative = Annotated[str | None, _dates("The last check without the event.")]
FirstPositive = Annotated[str | None, _dates("The first check with it.")]
LastFollowUp = Annotated[str | None, _dates("The last contact.")]
Status = Annotated[str | None, _dates("Whether the event had happened by then, or by the --visit.")]
StatusValues = Annotated[str | None, _dates("POSITIVE,NEGATIVE[,MISSED] in another coding. Join several by |.")]
Id = Annotated[str | None, _visits("The column that names each subject.")]
Visit = Annotated[str | None, _visits("In a file with a row a visit: its time or date. Needs --id and --status.")]
FirstVisit = Annotated[str, _visits("If it is positive: flag, entry or left-censored.")]


def parse_list(text: str, convert: Callable[[str], Item], flag: str) -> list[Item]:
    """Return the items of a list that has commas or spaces between them. `flag` names the option in an error."""
    try:
        return [convert(item) for item in text.replace(",", " ").split()]
    except ValueError:
        kind = "whole numbers" if convert is int else "numbers"
        raise DataError(f"{flag} takes {kind} with commas between; not {text!r}.") from None


def parse_labels(texts: list[str] | None) -> Labels:
    """Return the labels that the uses of `--label` give."""
    labels: Labels = {}
    for text in texts or ():
        name, _, label = text.partition("=")
        name = name.strip()
        label = label.strip()
        if not name or not label:
            raise DataError(f"--label takes COLUMN=TEXT, or COLUMN:LEVEL=TEXT; not {text!r}.")
        # A colon may be part of a column's name, so both readings are kept.
        labels[name] = label
        if ":" in name:
            column, level = name.split(":", 1)
            labels[column, level] = label
    return labels


def parse_units(texts: list[str] | None) -> Units:
    """Return the steps of the ratios that the uses of `--per` give."""
    units: Units = {}
    for text in texts or ():
        name, _, unit = text.rpartition("=")
        try:
            number, *words = unit.split(maxsplit=1)
            step = float(number)
        except ValueError:
            raise DataError(
                f"--per takes COLUMN=NUMBER, and then any words, as in 'age=10 years'; not {text!r}."
            ) from None
        units[name.strip()] = (step, words[0]) if words else (step,)
    return units


def parse_transition_formulas(texts: list[str] | None) -> dict[str, str]:
    """Return the formulas that the uses of `--transition-formula` give, by the name of the transition."""
    formulas = {}
    for text in texts or ():
        name, _, formula = text.partition("=")
        name = name.strip()
        formula = formula.strip()
        if not name or not formula:
            raise DataError(f"--transition-formula takes NAME=FORMULA, as in 'death_ill=age'; not {text!r}.")
        if name in formulas:
            raise DataError(f"--transition-formula names {name!r} twice. Keep one.")
        formulas[name] = formula
    return formulas


def flag_of(name: str) -> str:
    """Return the option that stands for a parameter of a command, or for the keyword of the same name."""
    return "--" + name.replace("_", "-")


def command_line(command: Callable[..., None], arguments: Arguments) -> str:
    """Return the call as a shell would take it, with only the options that differ from their defaults."""
    words = ["jaxmpl", command.__name__]
    for name, parameter in inspect.signature(command).parameters.items():
        value = arguments[name]
        if name == "file":
            words.append(value)
        elif value != parameter.default:
            words += _option_words(name, value)
    return shlex.join(words)


def _option_words(name: str, value: object) -> list[str]:
    """Return the words that give an option this value."""
    flag = flag_of(name)
    if value is True:
        return [flag]
    if value is False:
        # Every other switch is false by default, so it is never spelled out as false.
        return ["--month-first"]
    if not isinstance(value, list):
        return [flag, str(value)]
    words = []
    for item in value:
        words += [flag, str(item)]
    return words

"""Errors and warnings as a user of the command should see them."""

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from jaxmpl.cli.options import flag_of
from jaxmpl.runtime.errors import ConvergenceWarning, DataError, DataWarning

# The keywords whose option has the same name, as the alternatives of a regular expression.
_KEYWORDS = (
    "left|right|time|event|entry|strata|cluster|weights|offset|covariance|basis|knots|order|smoothing|event_value"
    "|no_event_code|max_iterations|tolerance|level|seed|times|kind|given|origin|last_negative|first_positive"
    "|last_follow_up|status|status_values|unit|sheet|encoding|separator|decimal|header_row|missing|text"
    "|family|designs|methods|replicates|id|visit|history|history_time|first_visit"
    "|frailty|frailty_distribution|frailty_entry|cure|susceptible|by|weight_type"
    "|cause|censored|effects_on|end|died|death|last_contact|clock|start|plot_kind|firth|horizon|time_unit"
    "|distribution"
)


def in_flags(message: object) -> str:
    """Return a message with Python's keywords spelled as the command's options, and with no control character."""
    text = str(message)
    text = text.replace("firth=True", "--firth")
    text = text.replace("day_first=True or day_first=False", "--day-first or --month-first")
    text = re.sub(r"solver=jaxmpl.Newton\(max_iterations=(\d+)\)", r"--max-iterations \1", text)
    text = re.sub(
        r'\b(?P<keyword>weight_type|frailty_entry|frailty|cluster|effects_on|clock)="(?P<value>[^"]*)"',
        _as_flag_and_value,
        text,
    )
    text = text.replace("`units`", "--per")
    text = re.sub(r"frailty_distribution=jaxmpl.Frailty\('\w+', nodes=(\d+)\)", r"--frailty-nodes \1", text)
    text = re.sub(rf"`(?P<quoted>{_KEYWORDS})=?`|\b(?P<assigned>no_event_code|event_value|decimal)=", _as_flag, text)
    return "".join(" " if unicodedata.category(letter) == "Cc" else letter for letter in text)


def _as_flag_and_value(match: re.Match[str]) -> str:
    return f"{flag_of(match['keyword'])} {match['value']}"


def _as_flag(match: re.Match[str]) -> str:
    if match["quoted"]:
        return flag_of(match["quoted"])
    # A value follows, so a space takes the place of the equals sign.
    return flag_of(match["assigned"]) + " "


@contextlib.contextmanager
def without_traceback() -> Iterator[None]:
    """Print jaxmpl's errors and warnings as plain lines. Bad input ends with status 2, and Ctrl-C with 130."""
    with _plain_warnings():
        try:
            yield
        except DataError as error:
            typer.echo(f"Error: {in_flags(error)}", err=True)
            raise typer.Exit(2) from None
        except MemoryError:
            typer.echo("Error: There is not enough memory for this.", err=True)
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            typer.echo("Stopped.", err=True)
            raise typer.Exit(130) from None


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print every warning of jaxmpl's, even a repeated one, without its line of code. Others stay as they are."""
    with warnings.catch_warnings():
        show_as_usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *details: Any) -> None:
            if issubclass(category, DataWarning | ConvergenceWarning):
                typer.echo(f"Warning: {in_flags(message)}", err=True)
            else:
                show_as_usual(message, category, *details)

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("always", DataWarning)
        warnings.simplefilter("always", ConvergenceWarning)
        yield

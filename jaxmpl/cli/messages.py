"""Errors and warnings as a user of the command should see them."""

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from jaxmpl.runtime.errors import ConvergenceWarning, DataError, DataWarning

_KEYWORDS = (
    "left|right|time|event|entry|strata|cluster|weights|offset|covariance|basis|knots|order|smoothing|event_value"
    "|no_event_code|max_iterations|tolerance|level|seed|times|kind|given|origin|last_negative|first_positive"
    "|last_follow_up|status|status_values|unit|sheet|encoding|separator|decimal|header_row|missing|text"
    "|family|designs|methods|replicates|id|visit|history|history_time|first_visit"
    "|frailty|frailty_distribution|cure|susceptible|by|weight_type"
)


def in_flags(message: object) -> str:
    """Python's keywords as the command's options, and no control character."""
    text = str(message).replace("day_first=True or day_first=False", "--day-first or --month-first")
    text = re.sub(r"solver=jaxmpl.Newton\(max_iterations=(\d+)\)", r"--max-iterations \1", text)
    text = re.sub(r'\b(weight_type|frailty|cluster)="([^"]*)"', _flag_and_value, text)
    text = text.replace("`units`", "--per")
    text = re.sub(r"frailty_distribution=jaxmpl.Frailty\('\w+', nodes=(\d+)\)", r"--frailty-nodes \1", text)
    text = re.sub(rf"`({_KEYWORDS})=?`|\b(no_event_code|event_value|decimal)=", _flag, text)
    return "".join(" " if unicodedata.category(letter) == "Cc" else letter for letter in text)


def _flag_and_value(match: re.Match[str]) -> str:
    return f"--{match[1].replace('_', '-')} {match[2]}"


def _flag(match: re.Match[str]) -> str:
    return "--" + (match[1] or match[2] + " ").replace("_", "-")


@contextlib.contextmanager
def without_traceback() -> Iterator[None]:
    """Bad input ends with status 2, and Ctrl-C with 130."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def plainly(message: Warning | str, category: type[Warning], *details: Any) -> None:
            if issubclass(category, DataWarning | ConvergenceWarning):
                typer.echo(f"Warning: {in_flags(message)}", err=True)
            else:
                show(message, category, *details)

        warnings.showwarning = plainly  # type: ignore[assignment]
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        try:
            yield
        except (DataError, MemoryError) as error:
            cause = in_flags(error) if isinstance(error, DataError) else "There is not enough memory for this."
            typer.echo(f"Error: {cause}", err=True)
            raise typer.Exit(2) from None
        except KeyboardInterrupt:
            typer.echo("Stopped.", err=True)
            raise typer.Exit(130) from None

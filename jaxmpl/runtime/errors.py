"""The exception and the warnings that jaxmpl raises, and the ways in which it speaks to the user."""

import contextlib
import difflib
import inspect
import sys
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple


class DataError(ValueError):
    """The input cannot be fitted. The message names the cause and the remedy.

    `status` is the word that `fit_many` gives a group with this fault.
    """

    def __init__(self, *args: object, status: str = "INVALID_DATA") -> None:
        super().__init__(*args)
        self.status = status


class DataWarning(UserWarning):
    """Part of the input was left out, or looks like a mistake."""


class ConvergenceWarning(UserWarning):
    """A fit is not to be trusted. The message says why."""


class Record(NamedTuple):
    """The warnings given so far, and the texts in them that name rows, each with what to say in its place."""

    messages: list[str]
    names: dict[str, str]


_records: ContextVar[tuple[Record, ...]] = ContextVar("records", default=())
_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


@contextlib.contextmanager
def recording() -> Iterator[list[str]]:
    """Note each warning as it is given, for a report. That holds no row's label, which may identify a subject."""
    token = _records.set((*_records.get(), record := Record([], {})))
    try:
        yield record.messages
    finally:
        _records.reset(token)


def private(text: str, instead: str) -> str:
    """The text, which a recorded warning will replace."""
    for record in _records.get():
        record.names[text] = instead
    return text


def without_names(message: str) -> str:
    """As it is recorded."""
    names = {text: instead for record in _records.get() for text, instead in record.names.items()}
    for text in sorted(names, key=len, reverse=True):
        message = message.replace(f": {text}.", ".").replace(text, names[text])
    return message


def warn(message: str, category: type[Warning]) -> None:
    """A warning that points at the user's own line."""
    for record in _records.get():
        record.messages.append(without_names(message))
    if (gathered := _gathered.get()) is not None:
        gathered.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxmpl", "numpy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Keep back jaxmpl's own warnings in this thread. Python's filters, which all threads share, are not touched."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


@contextlib.contextmanager
def passing_line(text: str) -> Iterator[None]:
    """Show `text` meanwhile, in a terminal or a notebook, and then wipe it. A log or a pipe gets nothing."""

    def show(line: str) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"):
                print(line, end="", file=sys.stderr, flush=True)

    show(text)
    try:
        yield
    finally:
        show(f"\r{' ' * len(text)}\r")


def check_choice(name: str, value: Any, choices: Sequence[str], otherwise: str = "") -> None:
    """Raise `DataError` unless `value` is one of `choices`."""
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join([*map(repr, choices), *([otherwise] if otherwise else [])])
        close = difflib.get_close_matches(str(value).lower(), choices, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise DataError(f"`{name}` must be one of {listed}; not {value!r}.{hint}")


def printable(name: Any) -> str:
    """Control characters spelled out, so that they cannot act on a terminal."""
    return "".join(repr(letter)[1:-1] if unicodedata.category(letter) == "Cc" else letter for letter in str(name))
